"""Take a traced program apart, and run its pieces."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import jax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

Result = TypeVar("Result")


def variables(atoms: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def reads(equations: Sequence[Any]) -> list[Any]:
    return variables(atom for equation in equations for atom in equation.invars)


def made_by(equations: Sequence[Any], wanted: Iterable[Any]) -> list[Any]:
    made = {var for equation in equations for var in equation.outvars}
    return [var for var in variables(wanted) if var in made]


def with_nested(equations: Sequence[Any]) -> Iterator[Any]:
    """The equations, and those inside their loops, branches and calls."""
    for equation in equations:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from with_nested(inner.eqns)


def descendants(equations: Sequence[Any], roots: Iterable[Any]) -> set[Any]:
    found = set(roots)
    for equation in equations:
        if not found.isdisjoint(variables(equation.invars)):
            found.update(equation.outvars)
    return found


def ancestors(equations: Sequence[Any], leaves: Iterable[Any]) -> list[Any]:
    """The equations that the leaves need, in order."""
    needed, kept = set(variables(leaves)), []
    for equation in reversed(equations):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def run_part(
    jaxpr: Jaxpr, equations: Sequence[Any], known: Mapping[Any, Any], wanted: Sequence[Any]
) -> list[Any]:
    """Evaluate some of a program's equations, given the values that they read."""
    inputs = [var for var in variables([*reads(equations), *wanted]) if var in known]
    part = jaxpr.replace(
        constvars=[],
        invars=inputs,
        outvars=list(wanted),
        eqns=list(equations),
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return list(eval_jaxpr(part, (), *(known[var] for var in inputs)))


def of_some(
    function: Callable[..., Result], args: Sequence[jax.Array], moving: Sequence[int]
) -> Callable[..., Result]:
    """The function of the arguments at these positions, with the others held."""

    def partly(*varied: jax.Array) -> Result:
        replaced = dict(zip(moving, varied, strict=True))
        return function(*(replaced.get(index, arg) for index, arg in enumerate(args)))

    return partly
