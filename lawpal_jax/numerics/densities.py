"""Log probabilities of counts, written as deviances so that large counts do not cancel."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.numerics.safe import ratio, xlogy
from lawpal_jax.numerics.special import SQRT_TWO_PI, log_gamma, stirling_error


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
