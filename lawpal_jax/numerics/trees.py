"""Parameters that are pytrees, such as a network's weights.

Each leaf is named by its path, as in ``net.layers.0.weight``. A parameter that is one array is a
tree with one leaf, whose path is the parameter's name.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint

from lawpal_jax.errors import InputError
from lawpal_jax.numerics.concrete import as_array
from lawpal_jax.shapes import PyTree

Trees = dict[str, PyTree]
"""Parameters by name. Each is an array, or a pytree of arrays."""


def _is_leaf(node: object) -> bool:
    """Whether a node is a prior or a support. JAX sees pytrees, but each stands for one array."""
    return isinstance(node, Distribution | Constraint)


def is_tree(value: object) -> bool:
    """Whether a value is a container, as opposed to None, an array, a prior or a support."""
    return not (value is None or _is_leaf(value) or jax.tree_util.all_leaves([value]))


def _array_shape(value: object) -> tuple[int, ...] | None:
    """The shape of the one array that NumPy would read the value as, or None if there is none."""
    if type(value) not in (list, tuple):
        return None if is_tree(value) else getattr(value, "shape", ())
    assert isinstance(value, list | tuple)
    shapes = {_array_shape(item) for item in value} or {()}
    shape = shapes.pop()
    return None if shapes or shape is None else (len(value), *shape)


def _flatten_with_paths(name: str, tree: PyTree) -> tuple[list[tuple[str, Any]], PyTreeDef]:
    """A parameter's leaves, each with its dotted path, and its tree's structure."""
    if not is_tree(tree):
        return [(name, tree)], jax.tree.structure(0)
    leaves, treedef = jax.tree.flatten_with_path(tree, _is_leaf)
    paths = (jax.tree_util.keystr(keys, simple=True, separator=".") for keys, _ in leaves)
    return [
        (f"{name}.{path}", leaf) for path, (_, leaf) in zip(paths, leaves, strict=True)
    ], treedef


def as_parameter(name: str, value: object, is_known_tree: bool = False) -> PyTree:
    """Convert a value to an array of floats, or to a tree of them.

    Nested lists that NumPy reads as one array become that array, unless ``is_known_tree``.
    """
    if not is_known_tree and _array_shape(value) is not None:
        return as_array(name, value)
    leaves, treedef = _flatten_with_paths(name, value)
    for path in [path for path, leaf in leaves if callable(leaf) and not _is_leaf(leaf)]:
        raise InputError(
            f"Parameter {path!r} is a function, and must be a number or an array. Of an Equinox "
            "module, pass the first part of eqx.partition(module, eqx.is_inexact_array)."
        )
    return jax.tree.unflatten(treedef, [as_array(path, leaf) for path, leaf in leaves])


def as_parameters(params: Mapping[str, object] | None) -> Trees:
    return {name: as_parameter(name, value) for name, value in (params or {}).items()}


def by_path(params: Mapping[str, PyTree]) -> dict[str, Any]:
    """Flatten parameters to a dict of their leaves by path, in the order of the parameters."""
    leaves: dict[str, Any] = {}
    for name, tree in params.items():
        for path, leaf in _flatten_with_paths(name, tree)[0]:
            if path in leaves:
                raise InputError(
                    f"Two parameters have the path {path!r}. To fix or share one leaf of a tree, "
                    "make it a parameter of its own."
                )
            leaves[path] = leaf
    return leaves


def map_leaves(function: Callable[[Any], Any], params: Mapping[str, PyTree]) -> Trees:
    """Apply a function to each leaf. Unlike ``jax.tree.map``, it keeps the parameters' order."""
    return {name: jax.tree.map(function, tree) for name, tree in params.items()}


def in_numpy(params: Mapping[str, PyTree]) -> Trees:
    """A copy of the parameters, with NumPy arrays of floats as their leaves."""
    return map_leaves(lambda leaf: np.array(leaf, float), params)


def repeat_parameters(params: Mapping[str, PyTree], count: int) -> Trees:
    """The parameters, repeated ``count`` times along a new first axis."""
    return map_leaves(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), params)


class Branch(NamedTuple):
    """The structure of one parameter: its name, its tree and its leaves' paths, without values."""

    name: str
    treedef: PyTreeDef
    paths: tuple[str, ...]


Structure = tuple[Branch, ...]


def structure_of(params: Mapping[str, PyTree]) -> Structure:
    flattened = {name: _flatten_with_paths(name, tree) for name, tree in params.items()}
    return tuple(
        Branch(name, treedef, tuple(path for path, _ in leaves))
        for name, (leaves, treedef) in flattened.items()
    )


def from_paths(structure: Structure, leaves: Mapping[str, Any]) -> Trees:
    """Rebuild parameters from their leaves by path. It is the inverse of ``by_path``."""
    return {
        name: jax.tree.unflatten(treedef, [leaves[path] for path in paths])
        for name, treedef, paths in structure
    }


def for_each_leaf(branch: Branch, tree: PyTree, what: str) -> dict[str, Any]:
    """The prior or support of each leaf of a parameter, by path, from a ``tree`` of them.

    One that is given for a sub-tree serves each of its leaves. ``what`` names the kind in errors.
    """
    by_prefix, by_leaf = by_path({branch.name: tree}), {}
    for path in branch.paths:
        prefixes = [prefix for prefix in by_prefix if f"{path}.".startswith(f"{prefix}.")]
        if not prefixes:
            raise InputError(
                f"The start has {path!r}, and there is no {what} for it. Give the two trees "
                "the same shape."
            )
        by_leaf[path] = by_prefix[max(prefixes, key=len)]
    for prefix in by_prefix:
        if not any(f"{path}.".startswith(f"{prefix}.") for path in branch.paths):
            raise InputError(f"There is a {what} for {prefix!r}, which the start does not have.")
    return by_leaf
