"""Corrections to the linear update and prediction, for noise that multiplies the state.

Under such noise, a variable's sd follows its mean. A linear update ignores that: after a count far
below the prediction, it lowers the means and leaves most of the covariance as it was. There are
three corrections, in the symbols of ``update.py``.

``rescale_covariance`` scales the covariance R = P - K K^T V, which the true count does not explain:

    P' = D R D + K K^T W,        D = diag(m' / m)^(3/4)

``weigh_log_normal`` and ``update_on_log_scale`` take a real amount as log-normal, and make the
update on the log scale.

``add_cross_terms`` adds second-order terms to the predicted mean.

See docs/moment.md.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.filters.moment.state import Moments
from lawpal_jax.model.reporting.law import CountUpdate, ObservationLaw
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.counts.summation import posterior_on_nodes
from lawpal_jax.numerics.derivatives import as_one_operation, symmetric
from lawpal_jax.numerics.safe import as_float, asinh, ratio
from lawpal_jax.shapes import Float

# An sd follows its mean to the power 1/2 under demographic stochasticity, and 1 under a multiplier.
# This value lies between. docs/moment.md names the models on which it was chosen.
SCALING_POWER = 0.75
# In people: means far below this are all alike, so their ratios say nothing.
_NEGLIGIBLE_MEAN = 1e-3
# For the integral over a standard normal: the rounds that find the posterior, the nodes in each of
# them, the nodes of the final rule, and the half-width of the first range in sds.
_SEARCHES, _SEARCH_NODES, _NODES, _FIRST_HALF_WIDTH = 4, 16, 32, 7.0
# A change in a mean's logarithm is eased beyond about this size, by an inverse sinh.
_MAX_LOG_STEP = 10.0


def _outer(values: Array) -> Array:
    return values[:, :, None] * values[:, None, :]


def error_scales(
    before: Array, after: Array, is_count: np.ndarray, power: float = SCALING_POWER
) -> Array:
    """The diagonal of D: the factor (after / before)^power on each variable's error.

    It is 1 for variables that can be negative.
    """
    old, new = (jnp.where(is_count, mean, 0.0) + _NEGLIGIBLE_MEAN for mean in (before, after))
    change = jnp.where((old > 0) & (new > 0), new / old, 1.0)
    return change if power == 1 else jnp.exp(power * jnp.log(change))


def rescale_covariance(
    before: Moments, after: Moments, explained: Array, is_count: np.ndarray, power: float
) -> Moments:
    """Scale the covariance that a count leaves unexplained, so that it follows the new means.

    ``explained`` is K K^T W, which is the part of ``after.covariance`` that stays as it is.
    """
    scales = error_scales(before.mean, after.mean, is_count, power)
    unexplained = after.covariance - explained
    return Moments(after.mean, symmetric(unexplained * _outer(scales) + explained))


def _integrate_over_normal(log_likelihood: Callable[[Array], Array], like: Array) -> CountUpdate:
    """Integrate a likelihood over a standard normal z, by the trapezoid rule.

    Returns the log of the integral, and the posterior mean and variance of z, in the shape of
    ``like``. The posterior can be far narrower than the prior, so coarse grids first close in on
    it.
    """

    def posterior_on_grid(
        centre: Array, half_width: Array, count: int
    ) -> tuple[Array, Array, Array]:
        z = centre + half_width * as_float(np.linspace(-1, 1, count))[:, None]
        log_width = jnp.log(2 * half_width / (count - 1) / math.sqrt(2 * math.pi))
        return posterior_on_nodes(log_width - z * z / 2 + jax.vmap(log_likelihood)(z), z)

    def narrow(span: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        log_mass, mean, variance = jax.lax.stop_gradient(posterior_on_grid(*span, _SEARCH_NODES))
        # A mean near the edge suggests mass beyond it, so the range then only moves. Otherwise it
        # becomes 6 sds, plus a margin, since a coarse grid can understate the sd.
        is_inside = jnp.abs(mean - span[0]) < 0.8 * span[1]
        half_width = jnp.where(is_inside, 6 * jnp.sqrt(variance) + span[1] / 6, span[1])
        return (jnp.where(log_mass > -jnp.inf, mean, span[0]), half_width), None

    first = jnp.zeros_like(like), jnp.full_like(like, _FIRST_HALF_WIDTH)
    span = jax.lax.stop_gradient(jax.lax.scan(narrow, first, length=_SEARCHES)[0])
    log_mass, mean, variance = posterior_on_grid(*span, _NODES)
    is_possible = log_mass > -jnp.inf
    return CountUpdate(
        log_mass, jnp.where(is_possible, mean, 0.0), jnp.where(is_possible, variance, 1.0)
    )


def _log_sd(mean: Array, variance: Array) -> Array:
    """The sd of an amount's logarithm, to first order: its sd over its mean."""
    return jnp.where(mean > 0, ratio(jnp.sqrt(jnp.where(mean > 0, variance, 1.0)), mean), 0.0)


def weigh_log_normal(
    law: ObservationLaw, count: Array, mean: Array, variance: Array, values: Arrays
) -> CountUpdate:
    """Weigh a report of a log-normal amount, as a ``Weigh`` function.

    The amount is mean * exp(s z - s^2 / 2), where s is the sd of its logarithm and z is a standard
    normal. The result has the posterior mean and variance of z.
    """
    sd = _log_sd(mean, variance)

    def log_likelihood(z: Array) -> Array:
        return law.log_prob(count, mean * jnp.exp(jnp.minimum(sd * (z - sd / 2), 50.0)), values)

    return as_one_operation(lambda: _integrate_over_normal(log_likelihood, mean))


def update_on_log_scale(
    before: Moments,
    loading: Float[Array, "block variable"],
    normal: CountUpdate,
    is_amount: np.ndarray,
) -> Moments:
    """Update the moments by a Kalman update of the amounts' logarithms.

    ``normal`` has the posterior mean u and variance w of the standard normal z, and ``loading`` has
    the variables' covariances c with z. With b = c / m, an amount has

        log(m' / m) = b u + b^2 (w - 1) / 2

    A variable that can be negative moves by c u. The covariance becomes D (P + c c^T (w - 1)) D.
    """
    shift, variance_change = normal.mean[:, None], normal.variance[:, None] - 1
    log_loading = ratio(jnp.where(is_amount, loading, 0.0), before.mean)
    change = log_loading * (shift + log_loading * variance_change / 2)
    change = _MAX_LOG_STEP * asinh(change / _MAX_LOG_STEP)
    mean = jnp.where(is_amount, before.mean * jnp.exp(change), before.mean + loading * shift)
    covariance = before.covariance + _outer(loading) * variance_change[..., None]
    return Moments(mean, symmetric(covariance * _outer(jnp.exp(SCALING_POWER * change))))


def add_cross_terms(
    step: Callable[[Array], Array], before: Moments, after: Array, is_amount: np.ndarray
) -> Array:
    """Add to a sub-step's mean the second-order terms of pairs of variables, such as S and I.

    ``step`` is the sub-step's function g, and ``after`` is g at the mean. There must be just one
    block. The addition is

        sum over i > j of P_ij d^2 g / (dx_i dx_j)

    An amount that this would lower by the share d is divided by 1 + d instead, and so stays
    positive.
    """
    identity = np.eye(before.mean.shape[1])

    def second_derivative(unit: Array, column: Array) -> Array:
        def first_derivative(x: Array) -> Array:
            return jax.jvp(step, (x,), (unit[None],))[1]

        return jax.jvp(first_derivative, (before.mean,), (column[None],))[1]

    change = jax.vmap(second_derivative)(
        as_float(identity), before.covariance[0] * np.tri(len(identity), k=-1)
    ).sum(0)
    falls = is_amount & (change < 0)
    return after + jnp.where(
        falls, ratio(change * after, after - jnp.where(falls, change, 0.0)), change
    )
