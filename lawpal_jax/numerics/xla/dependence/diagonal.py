"""Apply the diagonal blocks of a linear function, exactly, in one pass for all the blocks.

If the function is y_i = sum over j of J_ij x_j, for blocks i and j, this gives J_ii x_i for every
i. A pass for each block would cost the square of their number.

Here an entry of an intermediate value is stored once if it comes from one block alone, or if it
reaches one block alone: only its derivative in that block can matter. Where blocks meet, as in a
product with a matrix, the part that stays within a block is taken. A value that both comes from
several blocks and reaches several, such as a total, is stacked: it gains a first axis, with the
contribution of each block. So the result is exact for any function.

``linear_program.py`` defines sources and destinations. See "Blocks" in docs/moment.md.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.numerics.xla.dependence.groups import Equation, labels_after
from lawpal_jax.numerics.xla.dependence.linear_program import (
    MIXED,
    LinearProgram,
    apply_mask,
    destinations_by_value,
    destinations_of,
    diagonal_of_matrix,
    groups_after,
)
from lawpal_jax.numerics.xla.dependence.rules import INDEPENDENT, Labels
from lawpal_jax.shapes import PyTree


@jax.jit
def off_diagonal_product(
    positions: tuple[Array, Array] | None, entries: Array, array: Array
) -> Array:
    """A matrix with zeros on its diagonal, times an array along its first axis.

    ``entries`` is the dense matrix if ``positions`` is None. Otherwise it has a sparse matrix's
    entries, and ``positions`` has their rows and columns. ``diagonal_blocks`` recognises this call
    by its name, and skips it where it only leads from one block to another.
    """
    if positions is None:
        return jnp.tensordot(entries, array, 1)
    rows, columns = positions
    terms = jnp.expand_dims(entries, range(1, array.ndim)) * array[columns]
    return jax.ops.segment_sum(terms, rows, len(array))


_OFF_DIAGONAL = "off_diagonal_product"


def _positions_along(shape: tuple[int, ...], axis: int) -> Labels:
    """An array of this shape, in which each entry is its own index along ``axis``."""
    return np.broadcast_to(np.indices(shape, sparse=True)[axis], shape)


def _is_along(labels: Labels, axis: int) -> bool:
    """Whether each entry's block is its index along ``axis``, or it has no block."""
    return bool(np.all((labels == _positions_along(labels.shape, axis)) | (labels == INDEPENDENT)))


def _apply_equation(equation: Equation, *operands: Any) -> list[Array]:
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


class _BlockPass:
    """One evaluation of a linear program's diagonal blocks, whose outputs are ``results``.

    Attributes:
        values: Each value, by its number in the program.
        stacked: The numbers of the values that have a first axis of blocks.
        destinations: For each use of a value, the block that each entry reaches.
        reached: The same for each value, over all its uses.
    """

    def __init__(self, traced: Any, argument: Array, axis: int) -> None:
        self.program = program = LinearProgram(traced, [_OFF_DIAGONAL])
        self.blocks = argument.shape[axis]
        wanted = [_positions_along(aval.shape, axis) for aval in traced.out_avals]
        self.destinations = destinations_of(program, traced, wanted)
        self.reached = destinations_by_value(program, self.destinations)
        for number, blocks in zip(program.outputs, wanted, strict=True):
            pair = [blocks, self.reached.get(number, blocks)]
            self.reached[number] = groups_after(lambda labels: [np.maximum(*labels)], pair)[0]
        (first,) = program.inputs
        self.values = program.constants | {first: argument}
        self.sources: dict[int, Labels] = {first: _positions_along(argument.shape, axis)}
        """For a value that is stored once: the block whose derivative each entry is."""
        self.stacked = set[int]()
        for index in range(len(program.operations)):
            self._evaluate(index)
        self.results = [
            self._restrict(*output)[0] for output in zip(program.outputs, wanted, strict=True)
        ]

    def _restrict(self, number: int, destinations: Labels) -> tuple[Array, Labels | None]:
        """The part of a value that matters to these ``destinations``, and its entries' sources.

        Entries that come from one block and reach another become 0. A stacked value is unstacked if
        each entry reaches one block. If it must stay stacked, its sources are None.
        """
        value = self.values[number]
        if number in self.stacked:
            if MIXED in destinations:
                return value, None
            chosen = np.maximum(destinations, 0)[None]
            return jnp.take_along_axis(value, chosen, 0)[0], destinations
        sources = self.sources.get(number, np.full(destinations.shape, INDEPENDENT))
        matters = (destinations == MIXED) | (destinations == sources)
        kept = matters | (sources == INDEPENDENT)
        return apply_mask(kept, value), np.where(matters, sources, INDEPENDENT)

    def _stack_by_block(self, value: Array, sources: Labels | None) -> Array:
        """A value with a first axis of blocks, in which each entry is 0 except under its source."""
        if sources is None:
            return value
        numbers = jnp.expand_dims(jnp.arange(self.blocks), range(1, sources.ndim + 1))
        return jnp.where(numbers == sources, value, 0)

    def _evaluate(self, index: int) -> None:
        """Evaluate one operation: unstacked if possible, and at worst once for each block."""
        equation, operands, results = self.program.operations[index]
        arrays = [self.values[number] for number in operands]
        varying = [place for place in range(len(arrays)) if (index, place) in self.destinations]
        labels: list[Any] = [np.full(atom.aval.shape, INDEPENDENT) for atom in equation.invars]
        for place in varying:
            destinations = self.destinations[index, place]
            arrays[place], labels[place] = self._restrict(operands[place], destinations)
        if not varying:
            self.values |= zip(results, _apply_equation(equation, *arrays), strict=True)
        elif unstacked := self._try_unstacked(equation, arrays, labels, varying, results[0]):
            self.values |= zip(results, unstacked[0], strict=True)
            self.sources |= zip(results, unstacked[1], strict=True)
        elif not self._try_sliced_product(equation, arrays, labels, varying, results[0]):
            for place in varying:
                arrays[place] = self._stack_by_block(arrays[place], labels[place])
            axes = [0 if place in varying else None for place in range(len(arrays))]
            stacked_results = jax.vmap(partial(_apply_equation, equation), axes)(*arrays)
            self.values |= zip(results, stacked_results, strict=True)
            self.stacked.update(results)

    def _try_sliced_product(
        self,
        equation: Equation,
        operands: list[Any],
        labels: list[Any],
        varying: list[int],
        result_number: int,
    ) -> bool:
        """Evaluate a product with a dense matrix, if each block needs just one column or row of it.

        That is so for both products in a path out to other blocks and back, as in commuting.
        Returns whether it applied. ``varying`` has the positions of the operands that depend on the
        argument.
        """
        place, is_product = varying[0], equation.primitive.name == "dot_general"
        if not is_product or equation.invars[1 - place].aval.shape != (self.blocks, self.blocks):
            return False
        contracted, batches = equation.params["dimension_numbers"]
        if batches[0] or len(contracted[0]) != 1:
            return False
        (matrix_axis,) = contracted[1 - place]
        (array_axis,) = contracted[place]
        array = operands[place]

        def for_each_block(axis: int, arrays: Array) -> Array:
            matrices = jnp.expand_dims(jnp.moveaxis(operands[1 - place], axis, 0), axis + 1)
            pair = (matrices, arrays) if place else (arrays, matrices)
            return jax.vmap(partial(_apply_equation, equation))(*pair)[0]

        if labels[place] is not None and _is_along(labels[place], array_axis):
            columns = jnp.expand_dims(jnp.moveaxis(array, array_axis, 0), array_axis + 1)
            self.values[result_number] = for_each_block(matrix_axis, columns)
            self.stacked.add(result_number)
            return True
        free, reached = 0 if place else array.ndim - 2, self.reached.get(result_number)
        if labels[place] is None and reached is not None and _is_along(reached, free):
            rows = for_each_block(1 - matrix_axis, array).squeeze(free + 1)
            self.values[result_number] = jnp.moveaxis(rows, 0, free)
            self.sources[result_number] = reached
            return True
        return False

    def _try_unstacked(
        self,
        equation: Equation,
        operands: list[Any],
        labels: list[Any],
        varying: list[int],
        result_number: int,
    ) -> tuple[list[Array], list[Labels]] | None:
        """An operation's results and their sources, or None if they must be stacked."""
        if any(entry_labels is None for entry_labels in labels):
            return None
        sources = groups_after(partial(labels_after, equation), labels)
        if not any(MIXED in entry_labels for entry_labels in sources):
            return _apply_equation(equation, *operands), sources
        if len(varying) > 1 or len(sources) > 1 or result_number not in self.reached:
            return None
        (place,), reached = varying, self.reached[result_number]
        is_off_diagonal = equation.params.get("name") == _OFF_DIAGONAL
        if is_off_diagonal and _is_along(labels[place], 0) and _is_along(reached, 0):
            zeros = jnp.zeros(reached.shape, operands[place].dtype)
            return [zeros], [np.full(reached.shape, INDEPENDENT)]
        if equation.primitive.name == "dot_general" and (
            diagonal := diagonal_of_matrix(equation, 1 - place, labels[place], reached)
        ):
            return [_product_within_blocks(equation, operands, place, diagonal[0])], [reached]
        return None


def _product_within_blocks(
    equation: Equation, arrays: list[Array], place: int, keep: np.ndarray
) -> Array:
    """A matrix product with only the entries in ``keep``, which are usually the diagonal.

    ``place`` is the position of the operand that is not the matrix.
    """
    matrix, array = arrays[1 - place], arrays[place]
    (contracted, batches), size = equation.params["dimension_numbers"], len(keep)
    if array.ndim == 1 and not batches[0] and contracted[0] and np.array_equal(keep, np.eye(size)):
        return jnp.diagonal(matrix) * array
    operands = {place: array, 1 - place: apply_mask(keep, matrix)}
    return _apply_equation(equation, operands[0], operands[1])[0]


def diagonal_blocks(linear: Callable[[Array], PyTree], axis: int = 0) -> Callable[[Array], PyTree]:
    """The linear function that keeps only the diagonal blocks of ``linear``.

    ``axis`` numbers the blocks, in the argument and in each result.
    """

    def restricted(argument: Array) -> PyTree:
        traced, shapes = jax.make_jaxpr(linear, return_shape=True)(argument)
        results = _BlockPass(traced, argument, axis).results
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return restricted
