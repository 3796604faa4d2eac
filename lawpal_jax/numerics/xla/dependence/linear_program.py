"""A traced linear function, with the groups that each of its values comes from and goes to.

The entries of the function's arguments and results are divided into groups, such as towns. An
intermediate entry's source is the group of the arguments that it depends on, and its destination is
the group of the results that depend on it. Either may be ``INDEPENDENT``, for none, or ``MIXED``,
for several.

Sources are found by passing labels through the program, and destinations by passing them through
its transpose. A use of a value is varying if it depends on the arguments, and is not a constant
coefficient.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.numerics.xla.dependence.groups import Equation, Jaxpr, propagate
from lawpal_jax.numerics.xla.dependence.rules import INDEPENDENT, Labels, carry_axes
from lawpal_jax.shapes import PyTree

MIXED = -2
"""The group of an entry that belongs to several."""
_MAX_LABEL = np.iinfo(np.int32).max

Use = tuple[int, int]
"""One use of a value as an operand: the index of the operation, and the operand's position."""
Groups = Callable[[PyTree], PyTree]
"""Maps a tree of arrays to a like tree that has the group of each entry."""


class Operation(NamedTuple):
    """An equation, whose operands and results are numbered throughout the program."""

    equation: Equation
    operands: list[int]
    results: list[int]


class LinearProgram:
    """A traced function as one flat list of operations, on values that are numbered.

    Jitted calls are inlined, except those whose names are in ``kept_calls``.
    """

    def __init__(self, traced: Jaxpr, kept_calls: Collection[str] = ()) -> None:
        self._kept_calls = kept_calls
        self._numbers, self.constants = count(), dict[int, Any]()
        self.operations: list[Operation] = []
        self.inputs = [next(self._numbers) for _ in traced.in_avals]
        self.outputs = self._inline_calls(traced, self.inputs)

    def _constant(self, value: object) -> int:
        self.constants[number := next(self._numbers)] = value
        return number

    def _inline_calls(self, traced: Jaxpr, inputs: list[int]) -> list[int]:
        """Append a jaxpr's operations, and return the numbers of its results."""
        jaxpr, bound = traced.jaxpr, [*map(self._constant, traced.consts), *inputs]
        known = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), bound, strict=True))

        def numbers(atoms: Sequence[Any]) -> list[int]:
            return [known[id(a)] if id(a) in known else self._constant(a.val) for a in atoms]

        for equation in jaxpr.eqns:
            operands = numbers(equation.invars)
            if equation.primitive.name == "jit" and equation.params["name"] not in self._kept_calls:
                results = self._inline_calls(equation.params["jaxpr"], operands)
            else:
                results = [next(self._numbers) for _ in equation.outvars]
                self.operations.append(Operation(equation, operands, results))
            known |= zip(map(id, equation.outvars), results, strict=True)
        return numbers(jaxpr.outvars)

    def run(self, inputs: Sequence[Array], alter: Callable[[Use, Any], Any]) -> list[Array]:
        """Evaluate the program, with each operand replaced by ``alter(use, value)``."""
        values = self.constants | dict(zip(self.inputs, inputs, strict=True))
        for index, (equation, operands, results) in enumerate(self.operations):
            arguments = [alter((index, place), values[n]) for place, n in enumerate(operands)]
            primitive = equation.primitive
            outputs = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
            values |= zip(
                results, outputs if primitive.multiple_results else [outputs], strict=True
            )
        return [values[number] for number in self.outputs]

    def varying_uses(self) -> dict[Use, Any]:
        """The shape and dtype of each operand that is a float and depends on the inputs."""
        varying, uses = set(self.inputs), {}
        for index, (equation, operands, results) in enumerate(self.operations):
            for place, (number, atom) in enumerate(zip(operands, equation.invars, strict=True)):
                if number in varying and jnp.issubdtype(atom.aval.dtype, jnp.inexact):
                    uses[index, place] = atom.aval
                    varying.update(results)
        return uses


def groups_after(
    rule: Callable[[list[Labels]], list[Labels]], groups: list[Labels]
) -> list[Labels]:
    """The group on which each entry of a rule's results depends, or ``MIXED`` if on several.

    ``rule`` maps its operands' labels to its results', and gives the greatest label behind each
    entry. Running it again with the groups numbered backwards gives the least. The entry has one
    group if the two agree.
    """

    def to_labels(group: Labels, labels: Labels) -> Labels:
        return np.select([group == MIXED, group == INDEPENDENT], [_MAX_LABEL, INDEPENDENT], labels)

    greatest = rule([to_labels(group, group) for group in groups])
    least = rule([to_labels(group, _MAX_LABEL // 2 - group) for group in groups])
    return [
        np.where((high == _MAX_LABEL // 2 - low) | (high == INDEPENDENT), high, MIXED)
        for high, low in zip(greatest, least, strict=True)
    ]


def destinations_of(
    program: LinearProgram, traced: Jaxpr, groups: list[Labels]
) -> dict[Use, Labels]:
    """The destination of each entry of each varying operand, given the results' ``groups``.

    A perturbation is added to each such operand. The VJP in those perturbations leads from the
    results back to them, so labels that pass through it show which results each one reaches.
    """
    uses = program.varying_uses()

    def zeros(avals: PyTree) -> PyTree:
        return jax.tree.map(lambda aval: jnp.zeros(aval.shape, aval.dtype), avals)

    def perturbed(additions: list[Array]) -> list[Array]:
        added = dict(zip(uses, additions, strict=True))
        return program.run(
            zeros(traced.in_avals), lambda use, x: x + added[use] if use in added else x
        )

    transposed = jax.make_jaxpr(
        lambda cotangents: jax.vjp(perturbed, zeros(list(uses.values())))[1](cotangents)
    )
    rule = partial(propagate, transposed(traced.out_avals))
    return dict(zip(uses, groups_after(rule, groups), strict=True))


def diagonal_of_matrix(
    equation: Equation, side: int, sources: Labels, destinations: Labels
) -> tuple[np.ndarray, Labels] | None:
    """Find the entries of a matrix that link a group to itself, in a product that mixes groups.

    The matrix is operand number ``side`` of a ``dot_general``. ``sources`` are those of the other
    operand, and ``destinations`` are those of the result. Returns a mask for the matrix and the
    groups of the masked product, or None if one entry of the matrix serves several groups.
    """
    contracted, batches = equation.params["dimension_numbers"]
    shape, other = equation.invars[side].aval.shape, 1 - side
    free = [axis for axis in range(len(shape)) if axis not in (*contracted[side], *batches[side])]
    first = destinations.ndim - len(free) if side else len(batches[0])
    paired = zip(
        (*contracted[other], *batches[other]), (*contracted[side], *batches[side]), strict=True
    )
    of_result = dict(enumerate(batches[side])) | dict(enumerate(free, first))

    def on_matrix(groups: Labels, axes: dict[int, int]) -> Labels:
        return groups_after(lambda labels: [carry_axes(labels[0], axes, shape)], [groups])[0]

    read, written = on_matrix(sources, dict(paired)), on_matrix(destinations, of_result)
    return None if MIXED in read or MIXED in written else (read == written, destinations)


def destinations_by_value(
    program: LinearProgram, destinations: dict[Use, Labels]
) -> dict[int, Labels]:
    """The destinations of each value's entries, over all its uses as an operand."""
    by_value: dict[int, Labels] = {}
    for (index, place), reached in destinations.items():
        number = program.operations[index].operands[place]
        pair = [reached, by_value.get(number, reached)]
        by_value[number] = groups_after(lambda labels: [np.maximum(*labels)], pair)[0]
    return by_value


def apply_mask(keep: np.ndarray | bool, value: Array) -> Array:
    """The value, with 0 wherever ``keep`` is false. A mask that is all true costs nothing."""
    if np.all(keep):
        return value
    return jnp.where(keep, value, 0) if np.any(keep) else jnp.zeros_like(value)
