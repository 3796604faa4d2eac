"""A dispersed count, thinned by a probability q from a normal truncated to [0, 1].

The count y, its true mean h and its excess d are as in ``dispersed.py``. The normal has mean
``location`` and standard deviation ``sd``. This module integrates

    Pr(y | q) Normal(q; location, sd^2)

over q with 32 Gauss-Legendre nodes, which lie on a new last axis. The posterior moments of q and of
the true count follow from those of

    g = centre - q    and    t = g / (1 + q d),

where ``centre`` is near the posterior's mode, so that the variances do not cancel.

This is most of the moment filter's work under random reporting, so only a few weighted sums run
over the nodes, and the derivatives come from the same weights. With the score of an input x defined
as the derivative of the log integrand in x,

    D_x log(integral) = E[score],    D_x E[f] = Cov(f, score) + E[D_x f].

See "Update" in docs/moment.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.numerics.counts.dispersed import (
    log1p_and_quotient,
    log_constant,
    quotient_derivative,
    relative_information,
)
from lawpal_jax.numerics.derivatives import as_one_operation
from lawpal_jax.numerics.quadrature import LOG_DROP, normal_window
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.numerics.special import SQRT_TWO_PI, vector_exp, vector_log
from lawpal_jax.numerics.thinning import cap_sd, mass_on_unit_interval
from lawpal_jax.shapes import Float

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(32)

Pair = tuple[Array, Array]


class _Window(NamedTuple):
    """Where the nodes lie: q = low + offset (exp(s) - 1), at Gauss-Legendre s in [0, span].

    They are thus densest at the low end, and thin out along a heavy upper tail.
    """

    low: Array
    offset: Array
    span: Array
    centre: Array


def _find_window(count: Array, mean: Array, excess: Array, location: Array, sd: Array) -> _Window:
    """The window that holds the posterior of q.

    It starts from the window of an equally informative Poisson count. Its upper end reaches
    further, since an overdispersed count's likelihood falls only as the power q^(-h / d).
    """
    share, dispersion = (
        relative_information(count, mean, excess),
        ratio(jnp.maximum(excess, 0), mean),
    )
    low, mode, high = normal_window(count * share, mean * share, location, sd, jnp.zeros(()))
    # That power falls by LOG_DROP when log(q) grows by LOG_DROP d / h. The clip keeps
    # (exp(x) - 1) / x, below, from 0 / 0 and from overflow.
    log_widening = jnp.clip(LOG_DROP * dispersion, 1e-3, 30.0)
    # There is no need to go past the point where the prior alone has fallen by LOG_DROP.
    prior_limit = jnp.minimum(jnp.maximum(mode, location) + (2 * LOG_DROP) ** 0.5 * sd, 1.0)
    widened = mode + (high - mode) * (jnp.exp(log_widening) - 1) / log_widening
    high = jnp.maximum(high, jnp.minimum(widened, prior_limit))
    offset = jnp.maximum(mode - low, 1 / (mean * share * dispersion + 1 / high))
    span = jnp.maximum(jnp.log1p((high - low) / offset), jnp.finfo(offset.dtype).tiny)
    return _Window(low, offset, span, mode)


def _sum_over_nodes(terms: Float[Array, "... nodes"]) -> Float[Array, "..."]:
    """Sum over the last axis, folding it in half twice so that additions can run side by side."""
    for _ in range(2):
        terms = jnp.add(*jnp.split(terms, 2, -1))
    return terms.sum(-1)


def _weighted_sums(window: _Window, *arguments: Array) -> tuple[Array, list[list[Array]], Pair]:
    """The sums over the nodes that the integral, the moments and their derivatives need.

    ``arguments`` are the count, mean, excess, location and sd. There are three results:

    - The peak of the log integrand, which is subtracted from it before any sum.
    - A table of sums. Its rows are for 1, t, t^2, g and g^2. Its columns multiply these by 1, and
      by the scores of the mean, the excess, the location and the sd. The last two scores are z and
      z^2, with z = (q - location) / sd, and have yet to be divided by the sd.
    - The sums of minus the derivatives of t and t^2 in the excess.
    """
    low, offset, span, centre, count, mean, excess, location, sd = (
        value[..., None] for value in (*window, *arguments)
    )
    s = span * ((1 + _ABSCISSAE) / 2).astype(span.dtype)
    q = jnp.clip(low + offset * (vector_exp(s) - 1), jnp.finfo(span.dtype).tiny, 1.0)
    x, z = q * excess, (q - location) * (1 / sd)
    (log_inflation, quotient), inverse_inflation = log1p_and_quotient(x), 1 / (1 + x)
    log_integrand = count * (vector_log(q) - log_inflation) - mean * q * quotient - z * z / 2 + s
    # This multiplies by 1, so as to end in a division, whose result XLA stores. It would otherwise
    # compute these values again, one by one, to find their peak.
    log_integrand = (log_integrand * (1 + s)) / (1 + s)
    peak = jax.lax.stop_gradient(log_integrand.max(-1))
    weights = vector_exp(log_integrand - peak[..., None]) * (_WEIGHTS / 2).astype(span.dtype)
    d_quotient = quotient_derivative(x, quotient)
    scores = 1.0, -q * quotient, -q * (count * inverse_inflation + mean * q * d_quotient), z, z * z
    g, t = centre - q, (centre - q) * inverse_inflation
    rows = [weights * power for power in (1.0, t, t * t, g, g * g)]
    direct_terms = (
        _sum_over_nodes(rows[1] * (q * inverse_inflation)),
        2 * _sum_over_nodes(rows[2] * (q * inverse_inflation)),
    )
    return peak, [[_sum_over_nodes(row * score) for score in scores] for row in rows], direct_terms


@jax.custom_jvp
def _integral(window: _Window, *arguments: Array) -> list[Array]:
    """The log of the weighted sum over the nodes, and the posterior means of t, t^2, g and g^2.

    The sum lacks the factors that are free of q, which ``thin_by_normal`` supplies.
    """
    peak, ((total, *_), *rows), _ = as_one_operation(_weighted_sums, window, *arguments)
    return [peak + jnp.log(total), *(row[0] * (1 / total) for row in rows)]


@_integral.defjvp
def _integral_jvp(
    primals: tuple[_Window, Array, Array, Array, Array, Array], tangents: tuple[Array, ...]
) -> tuple[list[Array], list[Array]]:
    peak, (totals, *rows), direct_terms = as_one_operation(_weighted_sums, *primals)
    *_, d_mean, d_excess, d_location, d_sd = tangents
    input_tangents = (d_mean, d_excess, d_location / primals[-1], d_sd / primals[-1])
    inverse_total = 1 / totals[0]

    def directional_derivative(score_sums: list[Array]) -> Array:
        first = score_sums[0] * input_tangents[0]
        return sum(map(jnp.multiply, score_sums[1:], input_tangents[1:]), first) * inverse_total

    means = [row[0] * inverse_total for row in rows]
    # Each mean moves by its covariance with the scores. t and t^2 also depend on the excess
    # directly.
    d_means = [
        directional_derivative(
            [joint - value * score for joint, score in zip(row[1:], totals[1:], strict=True)]
        )
        for row, value in zip(rows, means, strict=True)
    ]
    for row, direct in enumerate(direct_terms):
        d_means[row] -= direct * inverse_total * d_excess
    return [peak + jnp.log(totals[0]), *means], [directional_derivative(totals[1:]), *d_means]


def thin_by_normal(
    count: Array, mean: Array, excess: Array, q: Array, sd: Array
) -> tuple[Array, Array, Array, Pair]:
    """Condition the true count, and the reporting probability, on a report of ``count``.

    Here ``q`` and ``sd`` are the mean and sd of the normal, before it is truncated. Returns the
    count's log probability, the true count's posterior mean and variance, and the probability's
    posterior mean and variance as a pair.
    """
    inputs = jnp.broadcast_arrays(count, mean, excess, q, cap_sd(sd))
    window, sd = _find_window(*jax.lax.stop_gradient(inputs)), inputs[-1]
    log_integral, t, t_squared, g, g_squared = _integral(window, *inputs)
    prefactor = window.span * window.offset / (SQRT_TWO_PI * sd * mass_on_unit_interval(q, sd))
    term = log_constant(count, mean, excess) + log_integral + jnp.log(prefactor)
    # Given q, the unreported count has mean size * u and variance size * u (1 + d u), where
    # u = (1 - q) / (1 + q d) is linear in t. The law of total variance does the rest.
    size, inverse_inflation = mean + excess * count, ratio(1.0, 1 + window.centre * excess)
    u = (1 - window.centre + (1 + excess) * t) * inverse_inflation
    u_variance = ((1 + excess) * inverse_inflation) ** 2 * jnp.maximum(t_squared - t * t, 0.0)
    return (
        jnp.where((count > 0) & (mean <= 0), -jnp.inf, term),
        count + size * u,
        size * ((size + excess) * u_variance + u * (1 + excess * u)),
        (window.centre - g, jnp.maximum(g_squared - g * g, 0.0)),
    )
