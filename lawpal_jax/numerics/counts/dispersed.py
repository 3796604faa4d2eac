"""A count with any mean and variance, seen through binomial thinning.

Every function works elementwise, on

    h   mean     the mean of the true count H
    d   excess   its dispersion beyond a Poisson count's: variance / mean - 1
    q   q        the probability that each event is reported
    y   count    the reported count

H is negative binomial for d > 0, Poisson for d = 0, and for d < 0 binomial, with size h / -d and
probability -d. One formula covers all three, and is smooth through d = 0:

    Pr(y | q) = q^y (1 + q d)^(-y - h / d) * prod_{j < y} (h + j d) / y!

``thin`` gives the log of the factor before the ``*``, and ``log_constant`` that of the factor after
it. The unreported H - y is in the same family, with mean u:

    u = (1 - q) (h + d y) / (1 + q d),    Var[H | y, q] = u (1 + d) / (1 + q d)

See "Update" in docs/moment.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.numerics.safe import ratio
from lawpal_jax.numerics.special import (
    SQRT_TWO_PI,
    polynomial,
    stirling_error_of_inverse,
    vector_log,
)

# Taylor's series of log(1 + x) / x, and of its derivative.
_LOG_SERIES = tuple((-1) ** order / (order + 1) for order in range(7))
_DERIVATIVE_SERIES = tuple(order * term for order, term in enumerate(_LOG_SERIES))[1:]
# For a smaller |x|, log(1 + x) would lose digits, and the series are used.
_SERIES_BELOW = 0.005
# In trials: the width of the softplus by which a binomial's size is raised to reach a count.
_SOFTPLUS_WIDTH = 0.2


class Thinned(NamedTuple):
    """What a reported count says about the true one, for a known reporting probability q."""

    log_kernel: Array
    """The part of the count's log probability that depends on q."""
    mean: Array
    """The mean of the true count, given the reported one."""
    variance: Array
    """The variance of the true count, given the reported one."""


def log1p_and_quotient(x: Array) -> tuple[Array, Array]:
    """log(1 + x), and the quotient log(1 + x) / x, which is 1 at x = 0."""
    small = jnp.abs(x) < _SERIES_BELOW
    safe_x = jnp.where(small, 1.0, x)
    quotient = jnp.where(
        small, polynomial(_LOG_SERIES, jnp.where(small, x, 0.0)), vector_log(1 + safe_x) / safe_x
    )
    return x * quotient, quotient


def quotient_derivative(x: Array, quotient: Array) -> Array:
    """The derivative of log(1 + x) / x, given that ``quotient``."""
    small = jnp.abs(x) < _SERIES_BELOW
    by_series = polynomial(_DERIVATIVE_SERIES, jnp.where(small, x, 0.0))
    return jnp.where(small, by_series, (1 / (1 + x) - quotient) / jnp.where(small, 1.0, x))


def feasible_excess(count: Array, mean: Array, excess: Array) -> Array:
    """Raise a negative excess, smoothly and only as needed, until the count is possible.

    A binomial cannot exceed its size N = h / -d. So N becomes y + w softplus((N - y) / w), for a
    small width w. A count above N then gets a finite penalty, and a gradient.
    """
    # With N more than 40 widths above y, the softplus would change it by less than rounding.
    needs_raising = (excess < 0) & (-excess * (count + 40 * _SOFTPLUS_WIDTH) > mean)
    trials = mean / jnp.where(needs_raising, -excess, 1.0)
    raised_trials = count + _SOFTPLUS_WIDTH * jax.nn.softplus((trials - count) / _SOFTPLUS_WIDTH)
    return jnp.where(needs_raising, -ratio(mean, raised_trials), excess)


def rising_factors(count: Array, mean: Array, excess: Array) -> tuple[Array, Array, Array, Array]:
    """The factors h + j d for 0 < j < y, as an increasing arithmetic sequence.

    Returns their number n = y - 1, their spacing |d|, the lowest of them, and the term that would
    follow the highest, low + n |d|.
    """
    factors, spacing = count - 1, jnp.where(excess < 0, -excess, excess)
    low = mean + jnp.where(excess < 0, factors * excess, excess)
    return factors, spacing, low, low + factors * spacing


def log_constant(
    count: Array, mean: Array, excess: Array, log: Callable[[Array], Array] = jnp.log
) -> Array:
    """The part of a count's log probability that is free of q: log(prod_{j < y} (h + j d) / y!).

    The product is a ratio of gamma functions whose arguments grow without bound as d nears 0, so it
    is written in Stirling's form. With n, low and high from ``rising_factors``, g = n |d| / low,
    and e the error of Stirling's formula, the log of the product over 0 < j < y is

        n (log(high) + log(1 + g) / g - 1) - log(1 + g) / 2 + e(high / |d|) - e(low / |d|).

    The result is 0 if y or h is 0. For long arrays, pass ``vector_log`` as ``log``.
    """
    usable = (count > 0) & (mean > 0)
    count, mean, excess = (jnp.where(usable, x, 1.0) for x in (count, mean, excess))
    factors, spacing, low, high = rising_factors(count, mean, excess)
    log_growth, quotient = log1p_and_quotient(factors * ratio(spacing, low))
    stirling = stirling_error_of_inverse(ratio(spacing, high)) - stirling_error_of_inverse(
        ratio(spacing, low)
    )
    inverse_count = 1 / count
    value = log(mean * inverse_count * jnp.sqrt(inverse_count) / SQRT_TWO_PI) + factors * (
        log(high * inverse_count) + quotient
    )
    stirling -= stirling_error_of_inverse(inverse_count)
    return jnp.where(usable, value + 1 - log_growth / 2 + stirling, 0.0)


def thin(count: Array, mean: Array, excess: Array, q: Array) -> Thinned:
    """Condition the true count on a report of ``count``, made with the known probability q.

    The log kernel is y log(q / (1 + q d)) - h q log(1 + q d) / (q d), which is finite at d = 0.
    """
    log_inflation, quotient = log1p_and_quotient(q * excess)
    inverse_inflation = 1 / (1 + q * excess)
    unreported = (1 - q) * (mean + excess * count) * inverse_inflation
    log_kernel = (
        count * (vector_log(jnp.where(q > 0, q, 1.0)) - log_inflation) - mean * q * quotient
    )
    log_kernel = jnp.where((count > 0) & ((mean <= 0) | (q <= 0)), -jnp.inf, log_kernel)
    return Thinned(log_kernel, count + unreported, unreported * (1 + excess) * inverse_inflation)


def relative_information(count: Array, mean: Array, excess: Array) -> Array:
    """Roughly how much a count tells about q, as a multiple of what a Poisson count would.

    Scale a count and its mean by this, and the quadrature window for a Poisson count suits them.
    For d >= 0, the ratio of the log-likelihoods' curvatures at their peak is h / (h + d y). For a
    binomial it is the trials over the failures. The result errs towards less, and so towards a wide
    window, since the tails may be heavier than a Poisson's.
    """
    share = ratio(mean, mean + jnp.maximum(excess, 0.0) * count)
    trials = ratio(mean, jnp.maximum(-excess, 0.0))
    failures = jnp.maximum(trials - jnp.minimum(count, mean), 0.0)
    return jnp.where(
        excess < 0, jnp.maximum(trials / (3 + jnp.sqrt(failures)) ** 2, 1.0), share / (2 - share)
    )


def excess_of(mean: Array, variance: Array) -> Array:
    """The excess dispersion d = variance / mean - 1, or 0 where the mean is 0."""
    return jnp.where(mean > 0, ratio(variance, mean) - 1, 0.0)


def log_negative_binomial(count: Array, mean: Array, excess: Array) -> Array:
    """The log probability of a count with this mean and excess: binomial if that is negative."""
    return log_constant(count, mean, excess) + thin(count, mean, excess, jnp.ones(())).log_kernel


def two_point_rule(mean: Array, variance: Array) -> tuple[tuple[Array, Array], Array]:
    """Two-point Gaussian quadrature for the gamma distribution with this mean and variance.

    Returns the lower and the higher node, and the weight of the higher. With the gamma's scale
    s = variance / mean, the nodes are mean + s +- sqrt(s (mean + s)). The lower one is found from
    their product, mean (mean + s), since the difference would cancel.
    """
    scale = ratio(variance, mean)
    has_variance = scale * (mean + scale) > 0
    half_gap = jnp.where(
        has_variance, jnp.sqrt(jnp.where(has_variance, scale * (mean + scale), 1.0)), 0.0
    )
    high = mean + scale + half_gap
    return (ratio(mean * (mean + scale), high), high), ratio(
        variance, 2 * half_gap * (half_gap + scale)
    )
