"""LawPAL's rules for a random reporting probability (Whitehouse 2025)."""

from collections.abc import Callable
from functools import wraps

import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.poisson.update import Rule, Update
from lawpal_jax.model.reporting.stream import Reporting
from lawpal_jax.model.reporting.thinning import RandomThinning
from lawpal_jax.numerics.quadrature import integrate_poisson
from lawpal_jax.numerics.thinning import Integral, confined_rule, gaussian_rule


def _as_update_rule(integral: Callable[[Array, Array, Reporting], tuple[Integral, Array]]) -> Rule:
    """Make a rule of an integral over q, which also gives the count's part from real events."""

    @wraps(integral)
    def rule(seen: Array, count: Array, intensity: Array, reporting: Reporting) -> Update:
        posterior, reported = integral(count, intensity, reporting)
        prior_mean, prior_variance = reporting.thinning._probability_moments(reporting.values)
        return Update(
            jnp.where(seen, posterior.term, 0.0),
            jnp.where(seen, 1 - posterior.mean, 1.0),
            reported,
            reporting.recorded(intensity * prior_mean),
            jnp.where(seen, posterior.mean, prior_mean),
            jnp.where(seen, posterior.variance, prior_variance),
            intensity,
        )

    return rule


@_as_update_rule
def closed_form(count: Array, intensity: Array, reporting: Reporting) -> tuple[Integral, Array]:
    return confined_rule(count, intensity, **reporting.values), count


@_as_update_rule
def unconfined(count: Array, intensity: Array, reporting: Reporting) -> tuple[Integral, Array]:
    return gaussian_rule(count, intensity, **reporting.values), count


@_as_update_rule
def by_quadrature(count: Array, intensity: Array, reporting: Reporting) -> tuple[Integral, Array]:
    assert isinstance(reporting.law, RandomThinning)
    nodes = reporting.law._nodes(count, intensity, reporting.values, reporting.spurious)
    return integrate_poisson(count, intensity, reporting.spurious, nodes)
