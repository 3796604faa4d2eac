"""Take a traced program apart, and run its pieces.

JAX traces a function to a jaxpr, which is a list of equations. An equation applies a primitive
operation, with its ``params``, to its ``invars``, and defines its ``outvars``. An input, called an
atom, is a variable or a literal. Its ``aval`` is its shape and dtype. Loops, branches and calls
hold further jaxprs among their ``params``.

Throughout this package, ``known`` maps variables to their values, and ``argnums`` are the positions
of the arguments in which a derivative is taken.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params
from jax.interpreters import ad

Result = TypeVar("Result")


def distinct_variables(atoms: Iterable[Any]) -> list[Any]:
    """The variables among the atoms, in order, without literals or repeats."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def variables_read_by(equations: Sequence[Any]) -> list[Any]:
    return distinct_variables(atom for equation in equations for atom in equation.invars)


def variables_made_by(equations: Sequence[Any], wanted: Iterable[Any]) -> list[Any]:
    """The variables among the ``wanted`` that these equations define."""
    made = {var for equation in equations for var in equation.outvars}
    return [var for var in distinct_variables(wanted) if var in made]


def inner_equations(equation: Any) -> list[Any]:
    """The equations directly inside a loop, a call, or any branch of a condition."""
    return [inner for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns]


def scan_sections(params: Mapping[str, Any]) -> tuple[int, int]:
    """The positions among a scan's inputs at which its constants end, and its carry ends."""
    # Releases of JAX describe a scan's inputs in two ways.
    if "ft_in" in params:
        num_consts, num_carry, _ = map(len, params["ft_in"].unpack())
    else:
        num_consts, num_carry = params["num_consts"], params["num_carry"]
    return num_consts, num_consts + num_carry


def walk_equations(equations: Sequence[Any]) -> Iterator[Any]:
    """The equations, and those inside their loops, branches and calls."""
    for equation in equations:
        yield equation
        yield from walk_equations(inner_equations(equation))


def descendants(equations: Sequence[Any], roots: Iterable[Any]) -> set[Any]:
    """The ``roots``, and every variable that depends on one of them."""
    dependents = set(roots)
    for equation in equations:
        if not dependents.isdisjoint(distinct_variables(equation.invars)):
            dependents.update(equation.outvars)
    return dependents


def ancestors(equations: Sequence[Any], leaves: Iterable[Any]) -> list[Any]:
    """The equations that are needed to compute the ``leaves``, and any with effects, in order."""
    needed, kept = set(distinct_variables(leaves)), []
    for equation in reversed(equations):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(distinct_variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def run_equations(
    jaxpr: Jaxpr, equations: Sequence[Any], known: Mapping[Any, Any], wanted: Sequence[Any]
) -> list[Any]:
    """Evaluate some of a jaxpr's equations from ``known`` values, and return the ``wanted``.

    With no equations, it looks the ``wanted`` up, and they may be literals.
    """
    inputs = [
        var for var in distinct_variables([*variables_read_by(equations), *wanted]) if var in known
    ]
    part = jaxpr.replace(
        constvars=[],
        invars=inputs,
        outvars=list(wanted),
        eqns=list(equations),
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return list(eval_jaxpr(part, (), *(known[var] for var in inputs)))


def as_function_of(
    function: Callable[..., Result], args: Sequence[jax.Array], argnums: Sequence[int]
) -> Callable[..., Result]:
    """``function`` as a function of the arguments at ``argnums``, the others being ``args``."""

    def restricted(*varied: jax.Array) -> Result:
        replaced = dict(zip(argnums, varied, strict=True))
        return function(*(replaced.get(index, arg) for index, arg in enumerate(args)))

    return restricted


def active_argnums(tangents: Sequence[Any]) -> tuple[int, ...]:
    """The positions of the tangents that are not symbolic zeros.

    JAX may give an integer a tangent of zeros, of dtype float0, which is left out too.
    """
    return tuple(
        place
        for place, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero | ad.Zero) and tangent.dtype != jax.dtypes.float0
    )


def jvp_skipping_zeros(
    function: Callable[..., Result], primals: Sequence[jax.Array], tangents: Sequence[Any]
) -> tuple[Result, Result]:
    """``jax.jvp``, with no work for the tangents that are symbolic zeros."""
    argnums = active_argnums(tangents)
    varied, nonzero_tangents = (
        [values[place] for place in argnums] for values in (primals, tangents)
    )
    return jax.jvp(as_function_of(function, primals, argnums), varied, nonzero_tangents)


def traced_derivative(jaxpr: Jaxpr, equation: Any) -> Any:
    """Trace the rule of a ``custom_jvp`` or ``custom_vjp`` equation, and return its jaxpr."""
    avals = [atom.aval for atom in equation.invars]
    # Values that the function closes over come first, and have no derivative.
    argnums = [
        place
        for place, aval in enumerate(avals)
        if place >= equation.params["num_consts"] and jnp.issubdtype(aval.dtype, jnp.inexact)
    ]
    inputs = [Var(aval) for aval in avals]
    lone_equation = [equation.replace(invars=inputs)]

    def float_results(*args: jax.Array) -> list[jax.Array]:
        results = run_equations(
            jaxpr, lone_equation, dict(zip(inputs, args, strict=True)), equation.outvars
        )
        return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

    def derivative(args: list[jax.Array], seeds: list[jax.Array]) -> Any:
        function, varied = as_function_of(float_results, args, argnums), [args[i] for i in argnums]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, varied, seeds)
        values, pull_back = jax.vjp(function, *varied)
        return values, pull_back(seeds)

    if equation.primitive.name == "custom_jvp_call":
        seeds = [avals[place] for place in argnums]
    else:
        seeds = [v.aval for v in equation.outvars if jnp.issubdtype(v.aval.dtype, jnp.inexact)]
    return jax.make_jaxpr(derivative)(avals, seeds)
