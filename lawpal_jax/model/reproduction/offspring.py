"""Superspreading: each case causes a negative binomial number of others.

A case's individual reproduction number is gamma, with mean R and shape k, and its offspring are
Poisson given that (Lloyd-Smith et al. 2005, https://doi.org/10.1038/nature04153). So n cases
together cause

    Poisson(R n G) infections, where G is gamma with mean 1 and shape k n.

The cases of the last step, the parents, are counted in a separate compartment, which gives n. G is
then ordinary process noise, and the infections are an ordinary flow or inflow.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from jax import Array

from lawpal_jax.errors import InputError
from lawpal_jax.model.noise.gamma import GammaNoise
from lawpal_jax.model.parts import Flow, Inflow, Value
from lawpal_jax.model.scope import Arrays, Scope, check_value


@dataclass(frozen=True, eq=False)
class Offspring:
    """New infections, of which each case causes a negative binomial number.

    They come in the step after the case takes the flow ``of``, and have that case's strata. The
    generation time is therefore one step more than the time from infection to that flow. The
    model must have one sub-step.

    Args:
        of: The flow that every case takes once, such as its onset.
        target: The compartment that the newly infected enter.
        mean: The mean offspring of a case, R. A function takes ``(x, p, t)``.
        dispersion: The negative binomial's k, so that the variance is R + R^2 / k. Below 1, a few
            cases cause most of the spread. A function takes ``(x, p, t)``.
        source: The compartment of the susceptibles. Without it they never run out, and the model
            is a branching process.
        population: With ``source``: the people among whom the contacts fall.

    Examples:
        >>> flows = {
        ...     "onset": lp.Flow("E", None, 0.2),
        ...     "infection": lp.Offspring("onset", "E", mean="R", dispersion="k"),
        ... }
        >>> model = lp.Model(["E"], {"E": 1}, flows, {"cases": lp.Incidence("onset")})
        >>> round(float(lp.r0(model, {"R": 1.5, "k": 0.3})), 3)
        1.5
    """

    of: str
    target: str
    mean: Value
    dispersion: Value
    _: KW_ONLY
    source: str | None = None
    population: Value | None = None


def parents_name(flow: str) -> str:
    """The name of the compartment that counts the parents of an ``Offspring`` flow."""
    return f"{flow} parents"


def multiplier_name(flow: str) -> str:
    """The name of the noise G of an ``Offspring`` flow."""
    return f"{flow}_superspreading"


def _argument_function(flow: str, offspring: Offspring, name: str) -> Callable[..., Array]:
    """Check one of an ``Offspring``'s arguments, and return it as a function of (x, p, t)."""
    declared, what = getattr(offspring, name), f"The {name} of flow {flow!r}"
    check_value(declared, "x, p, t", what)
    return lambda x, p, t: p.evaluate(declared, x[parents_name(flow)].shape, what, x, p, t)


def as_ordinary_flow(flow: str, offspring: Offspring, dt: float) -> Flow | Inflow:
    """``Offspring`` as an inflow of rate R n G / dt, or a flow at that rate over the population."""
    if (offspring.source is None) != (offspring.population is None):
        raise InputError(f"Flow {flow!r} needs both a source and a population, or neither.")
    mean, population = (
        _argument_function(flow, offspring, name) for name in ("mean", "population")
    )

    def rate(x: Arrays, p: Scope, t: Array) -> Array:
        contacts = mean(x, p, t) * x[parents_name(flow)] * p[multiplier_name(flow)] / dt
        return contacts if offspring.source is None else contacts / population(x, p, t)

    if offspring.source is None:
        return Inflow(offspring.target, rate)
    return Flow(offspring.source, offspring.target, rate)


def superspreading_noise(flow: str, offspring: Offspring, strata: tuple[str, ...]) -> GammaNoise:
    """The gamma multiplier G, whose shape is the dispersion times the number of parents."""
    dispersion = _argument_function(flow, offspring, "dispersion")
    what = f"The dispersion of flow {flow!r}"

    def shape(x: Arrays, p: Scope, t: Array) -> Array:
        return p.positive(dispersion(x, p, t), what) * x[parents_name(flow)]

    return GammaNoise(shape, strata=strata)
