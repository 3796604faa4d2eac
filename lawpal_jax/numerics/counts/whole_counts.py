"""The probabilities of ``dispersed.py``'s distribution at many counts, for ``summation.py``.

With y the count, h the mean and d the excess,

    log Pr(y) = log(prod_{j < y} (h + j d) / y!) - y log(1 + d) - h log(1 + d) / d.

Its derivative is written out, since automatic differentiation would store a hundred arrays. See
"Update" in docs/moment.md.
"""

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.numerics.counts.dispersed import (
    log1p_and_quotient,
    log_constant,
    quotient_derivative,
    rising_factors,
)
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.numerics.special import stirling_error_derivative, vector_exp, vector_log


@jax.custom_jvp
def _log_mass(count: Array, mean: Array, excess: Array) -> Array:
    """The log probability of a count that is possible. It has no derivative in the count."""
    log_inflation, quotient = log1p_and_quotient(excess)
    return log_constant(count, mean, excess, vector_log) - count * log_inflation - mean * quotient


@_log_mass.defjvp
def _log_mass_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Differentiate the Stirling form in ``log_constant``. Each ``by_x`` is a derivative in x."""
    count, mean, excess = primals
    is_used = (count > 0) & (mean > 0)
    factors, spacing, low, high = rising_factors(*(jnp.where(is_used, x, 1.0) for x in primals))
    inverse_low, inverse_high = ratio(1.0, low), ratio(1.0, high)
    growth = factors * spacing * inverse_low
    quotient = log1p_and_quotient(growth)[1]
    stirling_low, stirling_high = (
        stirling_error_derivative(spacing * inverse) * inverse
        for inverse in (inverse_low, inverse_high)
    )
    # The derivatives of the sum of log(low + j spacing) over j < factors, in low and in spacing.
    by_low = factors * inverse_low * (quotient + spacing * inverse_high / 2)
    by_low += spacing * (stirling_low * inverse_low - stirling_high * inverse_high)
    by_spacing = factors * (
        (factors - 0.5) * inverse_high
        + factors * inverse_low * quotient_derivative(growth, quotient)
    )
    by_spacing += stirling_high * low * inverse_high - stirling_low
    # The chain rule: low is h + d for d >= 0, and otherwise h + factors * d. The spacing is |d|.
    by_mean = jnp.where(is_used, ratio(1.0, mean) + by_low, 0.0)
    by_excess = jnp.where(
        is_used, jnp.where(excess < 0, factors * by_low - by_spacing, by_low + by_spacing), 0
    )
    excess_quotient = log1p_and_quotient(excess)[1]
    by_mean -= excess_quotient
    by_excess -= count / (1 + excess) + mean * quotient_derivative(excess, excess_quotient)
    return _log_mass(*primals), by_mean * tangents[1] + by_excess * tangents[2]


def log_whole_count(count: Array, mean: Array, excess: Array) -> Array:
    """The log probability of each count. The probabilities sum to 1, whatever a binomial's size.

    A binomial's size, h / -d, need not be whole, and its formula then fails to sum to 1. That
    matters only if counts can come near the size. There it becomes a mixture of the two binomials
    with the nearest whole sizes, weighted so as to keep the mean.
    """
    probability = jnp.where(excess < 0, -excess, 0.0)
    # The mixture is used in full below 20 expected failures, and fades out by 30. mean_gap is the
    # distance between its two components' means.
    is_near_size = mean * (1 - probability) < 30 * probability
    size = jnp.where(is_near_size, mean, 0.0) / jnp.where(is_near_size, probability, 1.0)
    fraction = size - jnp.floor(size)
    mean_gap = jnp.where(
        is_near_size, jnp.clip((30 - size * (1 - probability)) / 10, 0.0, 1.0) * probability, 0.0
    )
    tolerance = 8 * jnp.finfo(fraction.dtype).eps

    def log_mass(component_mean: Array) -> Array:
        clipped_mean = jnp.maximum(component_mean, 0.0)
        # The count must not exceed the component's size, to within rounding.
        is_within_size = count * probability <= clipped_mean * (1 + tolerance) + 1e-6 * probability
        is_possible = is_within_size & ((clipped_mean > 0) | (count <= 0))
        return jnp.where(
            is_possible,
            _log_mass(jnp.where(is_possible, count, 0.0), clipped_mean, excess),
            -jnp.inf,
        )

    lower, upper = log_mass(mean - mean_gap * fraction), log_mass(mean + mean_gap * (1 - fraction))
    peak = jax.lax.stop_gradient(jnp.maximum(lower, upper))
    peak = jnp.where(peak > -jnp.inf, peak, 0.0)
    mass = (1 - fraction) * vector_exp(lower - peak) + fraction * vector_exp(upper - peak)
    return jnp.where(mass > 0, peak + vector_log(jnp.where(mass > 0, mass, 1.0)), -jnp.inf)
