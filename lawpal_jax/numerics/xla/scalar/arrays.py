"""JAX's operations that move or combine entries, applied to NumPy object arrays of nodes.

NumPy does the rearranging while the graph is built, so it costs nothing when the program runs.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from lawpal_jax.numerics.xla.scalar.graph import Graph, Node

Params = dict[str, Any]
# For each reduction, its binary operation and the value of an empty reduction.
_REDUCTIONS = {
    "reduce_sum": ("add", 0),
    "reduce_prod": ("mul", 1),
    "reduce_max": ("max", -np.inf),
    "reduce_min": ("min", np.inf),
    "reduce_and": ("and", 1),
    "reduce_or": ("or", 0),
}


def node_array(nodes: Sequence[Node], shape: tuple[int, ...]) -> np.ndarray:
    """An object array of the given shape that holds these nodes."""
    return np.fromiter(nodes, object, len(nodes)).reshape(shape)


def map_nodes(function: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
    """Apply a function entry by entry to arrays of nodes, with broadcasting."""
    entries = np.broadcast(*arrays)
    return node_array([function(*nodes) for nodes in entries], entries.shape)


def _broadcast(params: Params, array: np.ndarray) -> np.ndarray:
    sizes = dict(zip(params["broadcast_dimensions"], array.shape, strict=True))
    shape = [sizes.get(axis, 1) for axis in range(len(params["shape"]))]
    return np.broadcast_to(array.reshape(shape), params["shape"])


def slices_of(params: Params) -> tuple[slice, ...]:
    """The Python slices for the parameters of a ``slice`` equation."""
    strides = params["strides"] or [1] * len(params["start_indices"])
    return tuple(map(slice, params["start_indices"], params["limit_indices"], strides))


def _pad(params: Params, array: np.ndarray, filler: np.ndarray) -> np.ndarray:
    for axis, (low, high, between) in enumerate(params["padding_config"]):
        places = low + np.arange(array.shape[axis]) * (between + 1)
        size = low + high + len(places) + max(len(places) - 1, 0) * between
        rows, inside = np.moveaxis(array, axis, 0), (places >= 0) & (places < size)
        padded = np.full((size, *rows.shape[1:]), filler[()], object)
        padded[places[inside]] = rows[inside]
        array = np.moveaxis(padded, 0, axis)
    return array


# Operations that only move entries. Each takes its equation's parameters, and then its operands.
REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, *arrays: np.concatenate(arrays, p["dimension"]),
    "copy": lambda p, array: array,
    "pad": _pad,
    "reshape": lambda p, a: a.transpose(p["dimensions"] or range(a.ndim)).reshape(p["new_sizes"]),
    "rev": lambda p, array: np.flip(array, p["dimensions"]),
    "slice": lambda p, array: array[(*slices_of(p), ...)],
    "split": lambda p, array: np.split(array, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, array: array.squeeze(p["dimensions"]),
    "stack": lambda p, *arrays: np.stack(arrays, p["axis"]),
    "tile": lambda p, array: np.tile(array, p["reps"]),
    "transpose": lambda p, array: array.transpose(p["permutation"]),
    "unstack": lambda p, a: [np.asarray(row, object) for row in np.moveaxis(a, p["axis"], 0)],
}


def _reduce_pairwise(combine: Callable[[Node, Node], Node], nodes: Sequence[Node]) -> Node:
    """Combine nodes in a balanced tree, which has less latency than a chain."""
    if len(nodes) <= 3:
        return reduce(combine, nodes)
    half = len(nodes) // 2
    return combine(_reduce_pairwise(combine, nodes[:half]), _reduce_pairwise(combine, nodes[half:]))


def _group_axes(array: np.ndarray, *groups: Sequence[int]) -> np.ndarray:
    """Reshape an array to one axis for all the axes in no group, and then one for each group."""
    free = [axis for axis in range(array.ndim) if not any(axis in group for group in groups)]
    sizes = [math.prod(array.shape[axis] for axis in group) for group in (free, *groups)]
    return array.transpose([axis for group in (free, *groups) for axis in group]).reshape(sizes)


def reduce_or_contract(
    graph: Graph,
    apply: Callable[..., Node],
    name: str,
    params: Params,
    arrays: Sequence[np.ndarray],
    dtype: np.dtype,
) -> list[Node] | None:
    """The flat entries of a reduction or of a matrix product, or None for any other operation.

    ``apply(op, *nodes)`` builds one scalar operation.
    """
    if name in _REDUCTIONS:
        op, neutral = _REDUCTIONS[name]
        rows = _group_axes(arrays[0], params["axes"])
        if not rows.shape[1]:
            return [graph.constant(neutral, dtype)] * len(rows)
        return [_reduce_pairwise(partial(apply, op), row) for row in rows]
    if name != "dot_general":
        return None
    contracted, batch = params["dimension_numbers"]
    # Each operand gets the axes (batch, free, contracted).
    left, right = (
        map_nodes(lambda node: graph.convert(node, dtype), _group_axes(*operand_and_axes)).swapaxes(
            0, 1
        )
        for operand_and_axes in zip(arrays, batch, contracted, strict=True)
    )

    def inner_product(row: np.ndarray, column: np.ndarray) -> Node:
        products = (apply("mul", a, b) for a, b in zip(row, column, strict=True))
        terms = [product for product in products if not product.equals(0)]
        return _reduce_pairwise(partial(apply, "add"), terms or [graph.constant(0, dtype)])

    return [
        inner_product(row, col) for a, b in zip(left, right, strict=True) for row in a for col in b
    ]
