"""LawPAL's rules for a random reporting probability (Whitehouse 2025)."""

from collections.abc import Callable
from functools import wraps

import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.poisson.update import Rule, Update, expected_reports, prior_moments
from lawpal_jax.model.streams import Reporting
from lawpal_jax.numerics.quadrature import beta_nodes, integrate_poisson, normal_nodes
from lawpal_jax.numerics.thinning import Thinning, confined_rule, gaussian_rule


def _integrating(integral: Callable[[Array, Array, Reporting], tuple[Thinning, Array]]) -> Rule:
    """Make a rule of an integral over q, which also gives the count's part from real events."""

    @wraps(integral)
    def rule(seen: Array, count: Array, intensity: Array, reporting: Reporting) -> Update:
        posterior, reported = integral(count, intensity, reporting)
        prior_mean, prior_variance = prior_moments(reporting)
        return Update(
            jnp.where(seen, posterior.term, 0.0),
            jnp.where(seen, 1 - posterior.mean, 1.0),
            reported,
            expected_reports(intensity, prior_mean, reporting),
            jnp.where(seen, posterior.mean, prior_mean),
            jnp.where(seen, posterior.variance, prior_variance),
            intensity,
        )

    return rule


@_integrating
def closed_form(count: Array, intensity: Array, reporting: Reporting) -> tuple[Thinning, Array]:
    assert reporting.spread is not None
    return confined_rule(count, intensity, reporting.mean, reporting.spread), count


@_integrating
def unconfined(count: Array, intensity: Array, reporting: Reporting) -> tuple[Thinning, Array]:
    assert reporting.spread is not None
    return gaussian_rule(count, intensity, reporting.mean, reporting.spread), count


@_integrating
def by_quadrature(count: Array, intensity: Array, reporting: Reporting) -> tuple[Thinning, Array]:
    assert reporting.spread is not None
    place = beta_nodes if reporting.is_beta else normal_nodes
    background = jnp.zeros(()) if reporting.spurious is None else reporting.spurious
    nodes = place(count, intensity, reporting.mean, reporting.spread, background)
    return integrate_poisson(count, intensity, reporting.spurious, nodes)
