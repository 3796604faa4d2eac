"""The structure of a pytree as JSON, so that its leaves can be stored by their paths.

That JSON is called a skeleton. Dicts, lists and tuples come back as they were. A class of the
user's is code, which no file holds. Unless the reader gives an example, it comes back as a dict or
a named tuple with the same fields.
"""

from collections import namedtuple
from collections.abc import Mapping
from typing import Any

import jax

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.numerics.trees import Trees, by_path, from_paths, is_tree, structure_of
from lawpal_jax.shapes import PyTree


def _skeleton(tree: PyTree) -> Any:
    """A tree's structure as JSON: a dict for each container, and 0 for each leaf."""
    if not is_tree(tree):
        return None if tree is None else 0
    children = jax.tree.flatten_with_path(tree, lambda node: node is not tree)[0]
    keys = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    is_plain = type(tree) is dict and all(isinstance(key, int | str) for key in tree)
    return {
        "kind": "namedtuple" if hasattr(tree, "_fields") else type(tree).__name__,
        "keys": sorted(tree) if is_plain else keys,
        "children": [_skeleton(child) for _, child in children],
    }


def _example(skeleton: Any) -> PyTree:
    """A tree with a skeleton's structure, and 0 at each leaf."""
    if not isinstance(skeleton, Mapping):
        return skeleton
    kind, keys, children = skeleton["kind"], skeleton["keys"], map(_example, skeleton["children"])
    if kind == "namedtuple":
        return namedtuple("Tree", keys)(*children)
    if kind in ("list", "tuple"):
        return list(children) if kind == "list" else tuple(children)
    return dict(zip(keys, children, strict=True))


def skeletons(params: Mapping[str, PyTree]) -> dict[str, Any]:
    """The skeleton of each parameter that is a tree, by name."""
    return {name: _skeleton(value) for name, value in params.items() if is_tree(value)}


def example_trees(stored: Mapping[str, Any], like: Mapping[str, PyTree] | None) -> Trees:
    """An example tree for each stored skeleton, by name.

    It is the user's tree from ``like`` if that has the name, which must then have the same paths.
    """
    if not isinstance(like, Mapping | None):
        raise InputError("like must be a dict by name, such as {'net': weights}.")
    rebuilt = {name: _example(skeleton) for name, skeleton in stored.items()}
    supplied = {name: tree for name, tree in (like or {}).items() if is_tree(tree)}
    require_known("tree", supplied, rebuilt, "like")
    differences = set(by_path(supplied)) ^ set(by_path({name: rebuilt[name] for name in supplied}))
    for path in sorted(differences):
        raise InputError(f"{path!r} is in only one of the stored tree and the one in like.")
    return rebuilt | supplied


def gather_into_trees(leaves: Mapping[str, Any], trees: Mapping[str, PyTree]) -> Trees:
    """Rebuild parameters from their leaves by path, with the structures of the example ``trees``.

    A leaf that belongs to no tree stays as it is. The parameters keep their order.
    """
    branches = {path: branch for branch in structure_of(trees) for path in branch.paths}
    params: Trees = {}
    for path, leaf in leaves.items():
        if path not in branches:
            params[path] = leaf
        elif branches[path].name not in params:
            params |= from_paths((branches[path],), leaves)
    return params
