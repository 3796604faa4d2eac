"""Prove from a traced function that no group of its entries affects another group.

Each entry of the argument is labelled with its group, and ``rules.py`` passes the labels through
the operations. An operation without a rule is taken to mix all its entries.

This reads the traced program's attributes and imports none of JAX's internals, so it does not
depend on the fast path.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

from lawpal_jax.numerics.xla.dependence.rules import (
    INDEPENDENT,
    RULES,
    Labels,
    Params,
    Shape,
    everything_mixed,
)
from lawpal_jax.shapes import PyTree

Jaxpr: TypeAlias = Any
Equation: TypeAlias = Any
Atom: TypeAlias = Any

# Operations that only call a program, and the parameter that holds it.
_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}


def keeps_groups_apart(
    function: Callable[[Array], PyTree], example: Array, groups: Callable[[Shape], Labels | None]
) -> bool:
    """Whether each entry of the results is sure to depend only on its own group's arguments.

    ``groups`` takes the shape of the argument or of a result, and numbers each entry's group
    from 0. It gives None for a result that may depend on no group. Whatever the function closes
    over counts as unknown, so True holds for all its values.
    """
    traced, argument_groups = jax.make_jaxpr(function)(example), groups(example.shape)
    assert argument_groups is not None

    def reads_no_later_group(numbers: Labels) -> bool:
        """Whether no result depends on a group that comes after its own in this numbering."""
        for labels in propagate(traced, [np.broadcast_to(numbers[argument_groups], example.shape)]):
            result_groups = groups(labels.shape)
            if np.any(labels > (INDEPENDENT if result_groups is None else numbers[result_groups])):
                return False
        return True

    # A label keeps only the greatest source, so the least is found by numbering backwards.
    numbers = np.arange(argument_groups.max() + 1)
    return reads_no_later_group(numbers) and reads_no_later_group(numbers[::-1])


def propagate(program: Jaxpr, arguments: Sequence[Labels]) -> list[Labels]:
    """The labels of a program's results, given those of its arguments."""
    jaxpr: Jaxpr = getattr(program, "jaxpr", program)
    known = {id(var): labels for var, labels in zip(jaxpr.invars, arguments, strict=True)}

    def labels_of(atom: Atom) -> Labels:
        shape = getattr(atom.aval, "shape", ())
        return known[id(atom)] if id(atom) in known else np.broadcast_to(INDEPENDENT, shape)

    for equation in jaxpr.eqns:
        if equation.effects:
            # An effect, such as a write to a mutable array, can pass values on unseen.
            return [everything_mixed({}, labels_of(v).shape, *arguments) for v in jaxpr.outvars]
        if any(id(atom) in known for atom in equation.invars):
            results = labels_after(equation, [labels_of(atom) for atom in equation.invars])
            known |= zip(map(id, equation.outvars), map(np.asarray, results), strict=True)
    return [labels_of(atom) for atom in jaxpr.outvars]


def labels_after(equation: Equation, operands: list[Labels]) -> list[Labels]:
    """The labels of one equation's results, given those of its operands."""
    name, params = equation.primitive.name, equation.params
    shapes = [getattr(var.aval, "shape", ()) for var in equation.outvars]
    try:
        results = _by_rule(name, params, shapes, operands)
    except (AttributeError, LookupError, TypeError, ValueError):
        # There is no rule, or another JAX gives the operation other parameters.
        results = []
    if [np.shape(labels) for labels in results] == shapes:
        return results
    return [everything_mixed(params, shape, *operands) for shape in shapes]


def _by_rule(
    name: str, params: Params, shapes: list[Shape], operands: list[Labels]
) -> list[Labels]:
    if name in _CALLS:
        return propagate(params[_CALLS[name]], operands)
    if name == "scan":
        return _scan(params, operands)
    if name == "cond":
        index, *others = operands
        branches = [propagate(branch, others) for branch in params["branches"]]
        return [
            np.maximum(np.max(by_branch, axis=0), index)
            for by_branch in zip(*branches, strict=True)
        ]
    results = RULES[name](params, shapes[0], *operands)
    return results if isinstance(results, list) else [results]


def _scan(params: Params, operands: list[Labels]) -> list[Labels]:
    """Follow each iteration of a scan, so that a map over the groups keeps them apart."""
    if "ft_in" in params:
        num_consts, num_carry, _ = map(len, params["ft_in"].unpack())
    else:
        num_consts, num_carry = params["num_consts"], params["num_carry"]
    carry, order = operands[num_consts : num_consts + num_carry], -1 if params["reverse"] else 1
    rows: list[list[Labels]] = []
    before: list[Labels] | None = None
    for iteration in range(params["length"])[::order]:
        inputs = [
            *operands[:num_consts],
            *carry,
            *(array[iteration] for array in operands[num_consts + num_carry :]),
        ]
        # Labels soon stop changing in a long loop, and the last results can then be reused.
        if before is None or not all(map(np.array_equal, inputs, before)):
            results = propagate(params["jaxpr"], inputs)
        before, carry = inputs, results[:num_carry]
        rows.append(results[num_carry:])
    return [*carry, *(np.stack(array[::order]) for array in zip(*rows, strict=True))]
