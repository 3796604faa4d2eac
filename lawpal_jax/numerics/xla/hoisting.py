"""A scan whose loop holds only the recursion.

A filter's step is written whole, but most of it does not feed the next step. What depends on
neither the carry nor the inputs is computed once, and what does not lie between one carry and
the next is computed for all steps at once, before or after the loop.
"""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from lawpal_jax.numerics.xla.jaxprs import (
    ancestors,
    descendants,
    distinct_variables,
    run_equations,
    scan_sections,
    variables_made_by,
    variables_read_by,
    walk_equations,
)
from lawpal_jax.numerics.xla.tested import user_code_is_tested
from lawpal_jax.numerics.xla.user_code import is_user_code
from lawpal_jax.shapes import PyTree


def _must_stay_sequential(jaxpr: Jaxpr) -> bool:
    """Whether a step has effects, whose order matters, or a callback that cannot be vectorised."""
    return bool(jaxpr.effects) or any(
        equation.params.get("vmap_method", "") is None for equation in walk_equations(jaxpr.eqns)
    )


def split_scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: PyTree,
    inputs: PyTree,
    scan: Callable[..., tuple[Any, Any]] = jax.lax.scan,
) -> tuple[Any, Any]:
    """Return ``scan(step, carry, inputs)``, with only the recursion left inside the loop.

    The step's equations fall into four groups:

    - ``once``: those that depend on neither the carry nor the row of inputs.
    - ``before``: those that the next carry needs, and that depend on the row but not on the carry.
    - ``within``: those that the next carry needs, and that depend on the carry.
    - ``after``: the rest, which only the outputs need.

    ``before`` and ``after`` are vectorised over the steps. Only ``within`` is scanned.
    """
    rows = jax.tree.leaves(inputs)
    length = len(rows[0])
    row = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), inputs)
    traced, (carry_shape, output_shape) = jax.make_jaxpr(step, return_shape=True)(carry, row)
    jaxpr, carry_size = traced.jaxpr, len(jax.tree.leaves(carry))
    if _must_stay_sequential(jaxpr) or not user_code_is_tested(jaxpr.eqns):
        return scan(step, carry, inputs)
    carried = jaxpr.invars[:carry_size]
    next_carry = jaxpr.outvars[:carry_size]
    outputs = jaxpr.outvars[carry_size:]

    equations = ancestors(jaxpr.eqns, jaxpr.outvars)
    stateful, varying = descendants(equations, carried), descendants(equations, jaxpr.invars)
    recursion = {id(equation) for equation in ancestors(equations, next_carry)}
    once, before, within, after = (list[Any]() for _ in range(4))
    for equation in equations:
        sources = distinct_variables(equation.invars)
        if id(equation) not in recursion and not varying.isdisjoint(sources):
            after.append(equation)
        elif not stateful.isdisjoint(sources):
            within.append(equation)
        else:
            (once if varying.isdisjoint(sources) else before).append(equation)

    def run_for_all_steps(group: Sequence[Any], wanted: Sequence[Any]) -> list[Any]:
        """Run equations for all steps at once, from ``invariants`` and ``stacked``."""

        def run_for_one_step(*values: Array) -> list[Any]:
            return run_equations(
                jaxpr, group, invariants | dict(zip(stacked, values, strict=True)), wanted
            )

        return jax.vmap(run_for_one_step, axis_size=length)(*stacked.values())

    late_reads = distinct_variables([*variables_read_by(after), *outputs])
    loop_reads = distinct_variables([*variables_read_by(within), *next_carry])
    # Values by variable: ``invariants`` are the same in all steps, and ``stacked`` have a row for
    # each.
    invariants = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    hoisted = variables_made_by(once, [*variables_read_by(before), *loop_reads, *late_reads])
    invariants |= zip(hoisted, run_equations(jaxpr, once, invariants, hoisted), strict=True)
    stacked = dict(zip(jaxpr.invars[carry_size:], rows, strict=True))
    precomputed = variables_made_by(before, [*loop_reads, *late_reads])
    stacked |= zip(precomputed, run_for_all_steps(before, precomputed), strict=True)
    scanned = [var for var in loop_reads if var in stacked]
    saved = [var for var in late_reads if var in carried] + variables_made_by(within, late_reads)

    def body(state: list[Any], values: list[Any]) -> tuple[list[Any], list[Any]]:
        known = invariants | dict(zip([*carried, *scanned], [*state, *values], strict=True))
        results = run_equations(jaxpr, within, known, [*next_carry, *saved])
        return results[:carry_size], results[carry_size:]

    last, saved_rows = scan(body, jax.tree.leaves(carry), [stacked[v] for v in scanned], length)
    stacked |= zip(saved, saved_rows, strict=True)
    return (
        jax.tree.unflatten(jax.tree.structure(carry_shape), last),
        jax.tree.unflatten(jax.tree.structure(output_shape), run_for_all_steps(after, outputs)),
    )


def with_scans_split(traced: ClosedJaxpr, *args: Array) -> list[Array]:
    """Evaluate a traced program, with each outermost scan split as by ``split_scan``.

    The user's scans, reversed scans and scans without inputs are left as they are.
    """
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *args], strict=True))
    done = 0
    for is_split, group in groupby(jaxpr.eqns, _is_scan_over_rows):
        equations = list(group)
        done += len(equations)
        if not is_split:
            wanted = variables_made_by(
                equations, [*variables_read_by(jaxpr.eqns[done:]), *jaxpr.outvars]
            )
            known |= zip(wanted, run_equations(jaxpr, equations, known, wanted), strict=True)
            continue
        for equation in equations:
            inputs = run_equations(jaxpr, [], known, equation.invars)
            known |= zip(equation.outvars, _split_equation(equation, inputs), strict=True)
    return run_equations(jaxpr, [], known, jaxpr.outvars)


def _is_scan_over_rows(equation: Any) -> bool:
    """Whether an equation is a forward scan of the package's, with inputs to scan over."""
    if equation.primitive.name != "scan" or equation.params["reverse"] or is_user_code(equation):
        return False
    return scan_sections(equation.params)[1] < len(equation.invars)


def _split_equation(equation: Any, inputs: list[Array]) -> list[Array]:
    """Evaluate a scan's equation by ``split_scan``."""
    consts_end, carry_end = scan_sections(equation.params)

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = jaxpr_as_fun(equation.params["jaxpr"])(*inputs[:consts_end], *carry, *row)
        return results[: len(carry)], results[len(carry) :]

    last, stacked = split_scan(step, inputs[consts_end:carry_end], inputs[carry_end:])
    return [*last, *stacked]


def with_invariants_hoisted(function: Callable[[Any], Any], example: Array) -> Callable[[Any], Any]:
    """The same function of one array, with all work that does not depend on it done in advance.

    ``example`` gives the array's shape and dtype.
    """
    traced = jax.make_jaxpr(function)(example)
    jaxpr, varying = traced.jaxpr, descendants(traced.jaxpr.eqns, traced.jaxpr.invars)
    later = [equation for equation in jaxpr.eqns if not varying.isdisjoint(equation.outvars)]
    once = [equation for equation in jaxpr.eqns if varying.isdisjoint(equation.outvars)]
    known = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    wanted = variables_made_by(once, [*variables_read_by(later), *jaxpr.outvars])
    known |= zip(wanted, run_equations(jaxpr, once, known, wanted), strict=True)
    return lambda array: run_equations(
        jaxpr, later, known | {jaxpr.invars[0]: array}, jaxpr.outvars
    )[0]
