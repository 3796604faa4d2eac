"""Named arrays as the rows of one matrix, with a row for each block."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.numerics.xla.dependence.diagonal import diagonal_blocks
from lawpal_jax.shapes import Float

Key = tuple[str, str]
"""A group, such as "state", and a name within it."""
Parts = dict[Key, Array]
Shape = tuple[int, ...]
Item = TypeVar("Item")
Outputs = Float[Array, "block output"]
Jacobian = Float[Array, "block output input"]


class Packing:
    """``shapes`` gives each array's shape, and the positions of the axes that make the blocks."""

    def __init__(self, shapes: dict[Key, tuple[Shape, Shape]], blocks: int) -> None:
        self.shapes, self.blocks = shapes, blocks
        widths = [math.prod(shape) // blocks for shape, _ in shapes.values()]
        self.ends, self.width = np.cumsum(widths, dtype=int), sum(widths)

    def pack(self, parts: Mapping[Key, ArrayLike], default: float = 0.0) -> Array:
        rows = []
        for key, (shape, axes) in self.shapes.items():
            array = jnp.broadcast_to(parts.get(key, default), shape)
            rows.append(array.transpose(_blocks_first(shape, axes)).reshape(self.blocks, -1))
        return jnp.concatenate(rows, axis=1) if rows else jnp.zeros((self.blocks, 0))

    def unpack(self, matrix: Array) -> Parts:
        parts, pieces = {}, jnp.split(matrix, self.ends[:-1], axis=1)
        for (key, (shape, axes)), piece in zip(self.shapes.items(), pieces, strict=False):
            order = _blocks_first(shape, axes)
            parts[key] = piece.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))
        return parts

    def where(self, predicate: Callable[[Key], bool]) -> np.ndarray:
        """Which columns belong to keys for which this holds."""
        return self.per_column([predicate(key) for key in self.shapes]).astype(bool)

    def per_column(self, per_key: Sequence[float]) -> np.ndarray:
        return np.repeat(per_key, np.diff(self.ends, prepend=0))

    def mask(self, *groups: str) -> np.ndarray:
        return self.where(lambda key: key[0] in groups)


class BlocksLast(Packing):
    """The transposed matrix, with a column for each block."""

    def pack(self, parts: Mapping[Key, ArrayLike], default: float = 0.0) -> Array:
        rows = []
        for key, (shape, axes) in self.shapes.items():
            array = jnp.broadcast_to(parts.get(key, default), shape)
            rows.append(array.transpose(_blocks_last(shape, axes)).reshape(-1, self.blocks))
        return jnp.concatenate(rows) if rows else jnp.zeros((0, self.blocks))

    def unpack(self, matrix: Array) -> Parts:
        parts, pieces = {}, jnp.split(matrix, self.ends[:-1])
        for (key, (shape, axes)), piece in zip(self.shapes.items(), pieces, strict=False):
            order = _blocks_last(shape, axes)
            parts[key] = piece.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))
        return parts


def _blocks_last(shape: Shape, axes: Shape) -> list[int]:
    return [*(axis for axis in range(len(shape)) if axis not in axes), *axes]


def _blocks_first(shape: Shape, axes: Shape) -> list[int]:
    return [*axes, *(axis for axis in range(len(shape)) if axis not in axes)]


def as_parts(group: str, arrays: Mapping[str, Item]) -> dict[Key, Item]:
    return {(group, name): array for name, array in arrays.items()}


def select_group(group: str, parts: Parts) -> dict[str, Array]:
    return {name: array for (part_group, name), array in parts.items() if part_group == group}


def block_jacobians(
    pull_back: Callable[[Array], tuple[Array, ...]], outputs: Outputs
) -> tuple[Jacobian, ...]:
    """Each block's derivatives with respect to its own inputs, in one pass for all blocks."""
    blocks, width = outputs.shape
    seeds = jnp.eye(width)[:, None, :] * jnp.ones(blocks)[:, None]
    return jax.vmap(pull_back if blocks == 1 else diagonal_blocks(pull_back), out_axes=1)(seeds)
