"""A count with any mean and variance, seen through binomial thinning.

With ``excess = variance / mean - 1``, the count is negative binomial above 0, Poisson at 0 and
binomial below. One formula covers all three, and is smooth through 0.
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

_LOG_SERIES = tuple((-1) ** order / (order + 1) for order in range(7))
_DERIVATIVE_SERIES = tuple(order * term for order, term in enumerate(_LOG_SERIES))[1:]
# In trials: how gently a binomial is stretched to reach a count above its size.
_SOFTPLUS_WIDTH = 0.2


class Thinned(NamedTuple):
    log_kernel: Array
    """The part of the count's log probability that depends on q."""
    mean: Array
    """The true count's, given the reported one."""
    variance: Array


def log1p_and_quotient(x: Array) -> tuple[Array, Array]:
    """log(1 + x), and that over x."""
    small = jnp.abs(x) < 0.005
    safe_x = jnp.where(small, 1.0, x)
    quotient = jnp.where(
        small, polynomial(_LOG_SERIES, jnp.where(small, x, 0.0)), vector_log(1 + safe_x) / safe_x
    )
    return x * quotient, quotient


def quotient_derivative(x: Array, quotient: Array) -> Array:
    """The slope of log(1 + x) / x, given its value."""
    small = jnp.abs(x) < 0.005
    by_series = polynomial(_DERIVATIVE_SERIES, jnp.where(small, x, 0.0))
    return jnp.where(small, by_series, (1 / (1 + x) - quotient) / jnp.where(small, 1.0, x))


def feasible_excess(count: Array, mean: Array, excess: Array) -> Array:
    """Raise a negative excess, smoothly and only as needed, until the count is possible."""
    needs_raising = (excess < 0) & (-excess * (count + 40 * _SOFTPLUS_WIDTH) > mean)
    trials = mean / jnp.where(needs_raising, -excess, 1.0)
    raised_trials = count + _SOFTPLUS_WIDTH * jax.nn.softplus((trials - count) / _SOFTPLUS_WIDTH)
    return jnp.where(needs_raising, -ratio(mean, raised_trials), excess)


def rising_factors(count: Array, mean: Array, excess: Array) -> tuple[Array, Array, Array, Array]:
    """The factors mean + j excess for 0 < j < count: how many, their gap, the lowest and an end."""
    factors, spacing = count - 1, jnp.where(excess < 0, -excess, excess)
    low = mean + jnp.where(excess < 0, factors * excess, excess)
    return factors, spacing, low, low + factors * spacing


def log_constant(
    count: Array, mean: Array, excess: Array, log: Callable[[Array], Array] = jnp.log
) -> Array:
    """The log of the product of (mean + j excess) over j < count, over count!.

    For long arrays, give ``vector_log``.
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
    log_inflation, quotient = log1p_and_quotient(q * excess)
    inverse_inflation = 1 / (1 + q * excess)
    unreported = (1 - q) * (mean + excess * count) * inverse_inflation
    log_kernel = (
        count * (vector_log(jnp.where(q > 0, q, 1.0)) - log_inflation) - mean * q * quotient
    )
    log_kernel = jnp.where((count > 0) & ((mean <= 0) | (q <= 0)), -jnp.inf, log_kernel)
    return Thinned(log_kernel, count + unreported, unreported * (1 + excess) * inverse_inflation)


def information_share(count: Array, mean: Array, excess: Array) -> Array:
    """Scale a count and its mean by this, and a Poisson's quadrature window suits them.

    It errs on the wide side, where the tails are heavier than a Poisson's.
    """
    share = ratio(mean, mean + jnp.maximum(excess, 0.0) * count)
    trials = ratio(mean, jnp.maximum(-excess, 0.0))
    failures = jnp.maximum(trials - jnp.minimum(count, mean), 0.0)
    return jnp.where(
        excess < 0, jnp.maximum(trials / (3 + jnp.sqrt(failures)) ** 2, 1.0), share / (2 - share)
    )


def excess_of(mean: Array, variance: Array) -> Array:
    return jnp.where(mean > 0, ratio(variance, mean) - 1, 0.0)


def log_negative_binomial(count: Array, mean: Array, excess: Array) -> Array:
    """The log probability of a count. It is binomial if the excess is negative."""
    return log_constant(count, mean, excess) + thin(count, mean, excess, jnp.ones(())).log_kernel


def two_point_rule(mean: Array, variance: Array) -> tuple[tuple[Array, Array], Array]:
    """Gauss's two nodes for the gamma with these moments, and the weight of the higher."""
    scale = ratio(variance, mean)
    has_variance = scale * (mean + scale) > 0
    half_gap = jnp.where(
        has_variance, jnp.sqrt(jnp.where(has_variance, scale * (mean + scale), 1.0)), 0.0
    )
    high = mean + scale + half_gap
    return (ratio(mean * (mean + scale), high), high), ratio(
        variance, 2 * half_gap * (half_gap + scale)
    )
