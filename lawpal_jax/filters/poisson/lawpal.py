"""LawPAL's rules, which integrate PAL's update over a random reporting probability.

For each count, with arrays in the shape of its stream:

    y   count       the report
    z   intensity   the predicted mean of its true count
    q               the reporting probability, drawn afresh for each count with density p(q)

Each rule approximates the term, and the mean and variance of q given y:

    term = log integral of Poisson(y; q z) p(q) dq

The true count's mean then becomes y + (1 - E[q | y]) z. The rules differ only in how they take the
integral, which is computed in ``numerics/thinning.py`` or ``numerics/quadrature.py``.

See Whitehouse (2025), https://arxiv.org/abs/2505.06935, and docs/methods.md.
"""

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
    """Turn an integral over q into a ``Rule``, which also deals with missing counts.

    ``integral(count, intensity, reporting)`` returns the term with the moments of q, and the
    expected part of the count that is true events. That is all of it, unless some reports are
    spurious.
    """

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
def truncated_laplace_rule(
    count: Array, intensity: Array, reporting: Reporting
) -> tuple[Integral, Array]:
    """Integrate by a Laplace approximation within [0, 1]. This is the method ``lawpal``."""
    return confined_rule(count, intensity, **reporting.values), count


@_as_update_rule
def gaussian_laplace_rule(
    count: Array, intensity: Array, reporting: Reporting
) -> tuple[Integral, Array]:
    """Integrate by Laplace's method on the whole line, as the method ``lawpal-gaussian`` does.

    It ignores the bounds on q, so its estimate of q can exceed 1.
    """
    return gaussian_rule(count, intensity, **reporting.values), count


@_as_update_rule
def quadrature_rule(count: Array, intensity: Array, reporting: Reporting) -> tuple[Integral, Array]:
    """Integrate numerically, on nodes that the law places. This is ``lawpal-quadrature``."""
    assert isinstance(reporting.law, RandomThinning)
    nodes = reporting.law._nodes(count, intensity, reporting.values, reporting.spurious)
    return integrate_poisson(count, intensity, reporting.spurious, nodes)
