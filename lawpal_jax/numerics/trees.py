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
"""Parameters by name."""


def _is_leaf(node: object) -> bool:
    """These are pytrees to JAX, but in a tree of priors or supports each stands for one array."""
    return isinstance(node, Distribution | Constraint)


def is_tree(value: object) -> bool:
    return not (value is None or _is_leaf(value) or jax.tree_util.all_leaves([value]))


def _array_shape(value: object) -> tuple[int, ...] | None:
    """None unless NumPy would read the value as one array."""
    if type(value) not in (list, tuple):
        return None if is_tree(value) else getattr(value, "shape", ())
    assert isinstance(value, list | tuple)
    shapes = {_array_shape(item) for item in value} or {()}
    shape = shapes.pop()
    return None if shapes or shape is None else (len(value), *shape)


def _flatten_with_paths(name: str, tree: PyTree) -> tuple[list[tuple[str, Any]], PyTreeDef]:
    if not is_tree(tree):
        return [(name, tree)], jax.tree.structure(0)
    leaves, treedef = jax.tree.flatten_with_path(tree, _is_leaf)
    paths = (jax.tree_util.keystr(keys, simple=True, separator=".") for keys, _ in leaves)
    return [
        (f"{name}.{path}", leaf) for path, (_, leaf) in zip(paths, leaves, strict=True)
    ], treedef


def as_parameter(name: str, value: object, is_known_tree: bool = False) -> PyTree:
    """An array of floats, or a tree of them. Lists that NumPy reads as one array are an array."""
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
    """Every leaf, in the order of the parameters."""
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
    """Unlike ``jax.tree.map``, this keeps the parameters in their order."""
    return {name: jax.tree.map(function, tree) for name, tree in params.items()}


def in_numpy(params: Mapping[str, PyTree]) -> Trees:
    return map_leaves(lambda leaf: np.array(leaf, float), params)


def repeated(params: Mapping[str, PyTree], count: int) -> Trees:
    """The same values in each row of a new first axis."""
    return map_leaves(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), params)


class Branch(NamedTuple):
    """One parameter, without its values."""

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


def nested(structure: Structure, leaves: Mapping[str, Any]) -> Trees:
    """The inverse of ``by_path``."""
    return {
        name: jax.tree.unflatten(treedef, [leaves[path] for path in paths])
        for name, treedef, paths in structure
    }


def for_each_leaf(branch: Branch, tree: PyTree, what: str) -> dict[str, Any]:
    """By path, from a tree of priors or supports. One for a sub-tree serves each of its leaves."""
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
