"""Log probabilities of counts, written as deviances so that large counts do not cancel."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.numerics.safe import ratio, xlogy
from lawpal_jax.numerics.special import SQRT_TWO_PI, log_gamma, mills_ratio, stirling_error


def log_poisson(count: Array, mean: Array, times: ArrayLike = 1.0) -> Array:
    """log(times * Poisson(count; mean)). The factor rides on a logarithm already paid for."""
    positive = count > 0
    safe = jnp.where(positive, count, 1.0)
    deviance = xlogy(count, jnp.where(positive, ratio(mean, safe), 1.0)) + (count - mean)
    height = jnp.where(positive, 1 / (SQRT_TWO_PI * jnp.sqrt(safe)), 1.0)
    return deviance + jnp.log(times * height) - jnp.where(positive, stirling_error(safe), 0.0)


def log_binomial(count: Array, trials: Array, probability: Array) -> Array:
    """Two Poisson counts given their sum. Minus infinity where count exceeds trials."""
    rest = jnp.maximum(trials - count, 0.0)
    value = (
        log_poisson(count, trials * probability)
        + log_poisson(rest, trials * (1 - probability))
        - log_poisson(trials, trials)
    )
    return jnp.where((count <= trials) & (count >= 0), value, -jnp.inf)


def log_beta_function(a: Array, b: Array) -> Array:
    return log_gamma(a) + log_gamma(b) - log_gamma(a + b)


def _log_upper_tail(z: Array) -> Array:
    size = jnp.where(z < 0, -z, z)
    far = jnp.log(mills_ratio(size) / SQRT_TWO_PI) - size * size / 2
    return jnp.where(z < 0, jnp.log1p(-jnp.exp(far)), far)


def log_rounded_normal(count: Array, mean: Array, variance: Array) -> Array:
    """A normal variate rounded to the nearest count, with all below 0.5 taken as 0."""
    sd = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
    # Mirror the interval into the upper tail, where its mass does not cancel.
    distance = jnp.where(count > mean, count - mean, mean - count)
    near, far = (_log_upper_tail((distance + side) / sd) for side in (-0.5, 0.5))
    is_flat = (far - near > -(jnp.finfo(sd.dtype).eps ** 0.4)) & (sd > 1)
    between = near + jnp.log(-jnp.expm1(jnp.where(is_flat, -1.0, far - near)))
    density = -((distance / sd) ** 2) / 2 - jnp.log(SQRT_TWO_PI * sd)
    value = jnp.where(count > 0, jnp.where(is_flat, density, between), near)
    return jnp.where(variance > 0, value, jnp.where(distance <= 0.5, 0.0, -jnp.inf))
