"""How each of JAX's operations passes labels from its operands' entries to its results'.

A label is an integer on each entry of an array, such as the number of its group. A result's entry
gets the greatest label among the entries on which it can depend. A rule may give too great a label,
and must never give too small a one. The values of indices are taken to be unknown.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

Labels = NDArray[np.int_]
Params = Mapping[str, Any]
Shape = tuple[int, ...]
Rule = Callable[..., Labels | list[Labels]]
"""Takes an operation's parameters, the shape of its first result, and its operands' labels."""

INDEPENDENT = -1
"""The label of an entry that does not depend on the argument."""

_ENTRYWISE = """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp conj
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    igamma igammac integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg
    nextafter not or polygamma pow pvary real reduce_precision rem reshard round rsqrt select_n
    sharding_constraint sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()
_REDUCTIONS = """argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum""".split()
_CUMULATIVE = "cumlogsumexp cummax cummin cumprod cumsum".split()
_SCATTERS = "scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub".split()


def carry_axes(labels: Labels, kept: Mapping[int, int], shape: Shape) -> Labels:
    """Labels of the given shape, where ``kept`` maps some of the operand's axes to the result's.

    Along the operand's other axes the labels are mixed, by taking the greatest. Along the result's
    other axes they are repeated.
    """
    mixed = tuple(axis for axis in range(labels.ndim) if axis not in kept)
    places = [kept[axis] for axis in sorted(kept)]
    ordered = np.transpose(labels.max(mixed, initial=INDEPENDENT), np.argsort(places))
    added = [axis for axis in range(len(shape)) if axis not in places]
    return np.broadcast_to(np.expand_dims(ordered, added), shape)


def _other_axes(rank: int, *taken: int) -> list[int]:
    return [axis for axis in range(rank) if axis not in taken]


def _places(axes: list[int], first: int = 0) -> dict[int, int]:
    """Map each of these axes to its position in a result, counting from ``first``."""
    return {axis: place for place, axis in enumerate(axes, first)}


def _entrywise(params: Params, shape: Shape, *operands: Labels) -> Labels:
    return np.broadcast_to(reduce(np.maximum, operands), shape)


def everything_mixed(params: Params, shape: Shape, *operands: Labels) -> Labels:
    """The rule for an unknown operation: every entry may depend on every operand's entries."""
    greatest = max((labels.max(initial=INDEPENDENT) for labels in operands), default=INDEPENDENT)
    return np.broadcast_to(greatest, shape)


def _reduction(params: Params, shape: Shape, operand: Labels) -> Labels:
    return carry_axes(operand, _places(_other_axes(operand.ndim, *params["axes"])), shape)


def _cumulative(params: Params, shape: Shape, operand: Labels) -> Labels:
    return carry_axes(operand, {a: a for a in _other_axes(operand.ndim, params["axis"])}, shape)


def _dot(params: Params, shape: Shape, *operands: Labels) -> Labels:
    """The rule for ``dot_general``, whose result has batch axes, then each side's free axes."""
    contracted, batches = params["dimension_numbers"]
    first, parts = len(batches[0]), []
    for operand, summed, batch in zip(operands, contracted, batches, strict=True):
        free = _other_axes(operand.ndim, *summed, *batch)
        parts.append(carry_axes(operand, _places(batch) | _places(free, first), shape))
        first += len(free)
    return np.maximum(*parts)


def _reshape(params: Params, shape: Shape, operand: Labels) -> Labels:
    order = params["dimensions"]
    return (operand if order is None else operand.transpose(order)).reshape(shape)


def _slice(params: Params, shape: Shape, operand: Labels) -> Labels:
    strides = params["strides"] or [1] * operand.ndim
    return operand[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(params: Params, shape: Shape, operand: Labels, filling: Labels) -> Labels:
    sources, targets = [], []
    for size, full, (low, _, gap) in zip(
        operand.shape, shape, params["padding_config"], strict=True
    ):
        places = low + (gap + 1) * np.arange(size)
        sources.append(np.flatnonzero((places >= 0) & (places < full)))
        targets.append(places[sources[-1]])
    result = np.full(shape, filling)
    result[np.ix_(*targets)] = operand[np.ix_(*sources)]
    return result


def _whole_axes(window: Shape, operand: Shape) -> dict[int, int]:
    """The axes that a window spans in full. There it must start at 0, whatever its index says."""
    return {axis: axis for axis, size in enumerate(window) if size == operand[axis]}


def _dynamic_slice(params: Params, shape: Shape, operand: Labels, *starts: Labels) -> Labels:
    window = carry_axes(operand, _whole_axes(shape, operand.shape), shape)
    return np.maximum(window, everything_mixed(params, shape, *starts))


def _dynamic_update(
    params: Params, shape: Shape, operand: Labels, update: Labels, *starts: Labels
) -> Labels:
    window = carry_axes(update, _whole_axes(update.shape, shape), shape)
    return _entrywise(params, shape, operand, window, everything_mixed(params, shape, *starts))


def _aligned_axes(
    whole: Shape,
    pieces: Shape,
    window_axes: Shape,
    dropped: Shape,
    batch_axes: Shape,
    index_batch_axes: Shape,
) -> dict[int, int]:
    """Map the axes that a gather or a scatter leaves intact, from the ``whole`` to the ``pieces``.

    They are the batch axes, and those that a window spans in full.
    """
    windows = zip(_other_axes(len(whole), *dropped, *batch_axes), window_axes, strict=True)
    kept = {axis: place for axis, place in windows if whole[axis] == pieces[place]}
    indexed = _other_axes(len(pieces), *window_axes)
    return kept | {a: indexed[i] for a, i in zip(batch_axes, index_batch_axes, strict=True)}


def _gather(params: Params, shape: Shape, operand: Labels, indices: Labels) -> Labels:
    axes = params["dimension_numbers"]
    kept = _aligned_axes(
        operand.shape,
        shape,
        axes.offset_dims,
        axes.collapsed_slice_dims,
        axes.operand_batching_dims,
        axes.start_indices_batching_dims,
    )
    return np.maximum(carry_axes(operand, kept, shape), everything_mixed(params, shape, indices))


def _scatter(
    params: Params, shape: Shape, operand: Labels, indices: Labels, updates: Labels
) -> Labels:
    axes = params["dimension_numbers"]
    kept = _aligned_axes(
        shape,
        updates.shape,
        axes.update_window_dims,
        axes.inserted_window_dims,
        axes.operand_batching_dims,
        axes.scatter_indices_batching_dims,
    )
    placed = carry_axes(updates, {place: axis for axis, place in kept.items()}, shape)
    return _entrywise(params, shape, operand, placed, everything_mixed(params, shape, indices))


RULES: dict[str, Rule] = {
    "broadcast_in_dim": lambda p, shape, x: carry_axes(
        x, dict(enumerate(p["broadcast_dimensions"])), shape
    ),
    "concatenate": lambda p, shape, *parts: np.concatenate(parts, p["dimension"]),
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda p, shape, x: np.flip(x, p["dimensions"]),
    "slice": _slice,
    "split": lambda p, shape, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, shape, x: x.reshape(shape),
    "stack": lambda p, shape, *parts: np.stack(parts, p["axis"]),
    "tile": lambda p, shape, x: np.tile(x, p["reps"]),
    "transpose": lambda p, shape, x: x.transpose(p["permutation"]),
    "unstack": lambda p, shape, x: list(np.moveaxis(x, p["axis"], 0)),
}
RULES |= dict.fromkeys(_ENTRYWISE, _entrywise)
RULES |= dict.fromkeys(_REDUCTIONS, _reduction)
RULES |= dict.fromkeys(_CUMULATIVE, _cumulative)
RULES |= dict.fromkeys(_SCATTERS, _scatter)
