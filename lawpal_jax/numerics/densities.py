"""Log probabilities of counts, in forms that stay accurate for large counts and far tails.

The textbook formulas subtract large terms, such as y log(m) and log(y!), and lose digits. Here the
Poisson and the binomial are written with Stirling's formula and the deviance, which is small near
the mean. Every function works elementwise.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.numerics.safe import ratio, xlogy
from lawpal_jax.numerics.special import (
    SQRT_TWO_PI,
    log_gamma,
    mills_ratio,
    stirling_error,
    vector_exp,
    vector_log,
)


def log_poisson(count: Array, mean: Array, factor: ArrayLike = 1.0) -> Array:
    """log(factor * Poisson(count; mean)).

    With y the count, m the mean and e the error of Stirling's formula,

        log Poisson(y; m) = y log(m / y) + y - m - log(sqrt(2 pi y)) - e(y),

    where the last two terms are 0 at y = 0. ``factor`` joins the logarithm of the square root,
    which saves the caller a logarithm.
    """
    positive = count > 0
    nonzero_count = jnp.where(positive, count, 1.0)
    minus_half_deviance = xlogy(count, jnp.where(positive, ratio(mean, nonzero_count), 1.0)) + (
        count - mean
    )
    stirling_factor = jnp.where(positive, 1 / (SQRT_TWO_PI * jnp.sqrt(nonzero_count)), 1.0)
    return (
        minus_half_deviance
        + jnp.log(factor * stirling_factor)
        - jnp.where(positive, stirling_error(nonzero_count), 0.0)
    )


def log_binomial(count: Array, trials: Array, probability: Array) -> Array:
    """log Binomial(count; trials, probability), or minus infinity for an impossible count.

    A binomial is the law of two Poisson counts given their sum:

        Binomial(y; n, p) = Poisson(y; n p) Poisson(n - y; n (1 - p)) / Poisson(n; n)
    """
    failures = jnp.maximum(trials - count, 0.0)
    value = (
        log_poisson(count, trials * probability)
        + log_poisson(failures, trials * (1 - probability))
        - log_poisson(trials, trials)
    )
    return jnp.where((count <= trials) & (count >= 0), value, -jnp.inf)


def log_beta_function(a: Array, b: Array) -> Array:
    return log_gamma(a) + log_gamma(b) - log_gamma(a + b)


def log_rounded_normal(count: Array, mean: Array, variance: Array) -> Array:
    """The log probability that a normal variate rounds to ``count``. All below 0.5 rounds to 0.

    The interval count +- 0.5 is mirrored into the upper tail, where its mass does not cancel.
    ``near`` and ``far`` are its ends, in sds from the mean. Each tail is the density phi times
    Mills' ratio R, so

        mass = phi(near) (R(near) - R(far) phi(far) / phi(near)),

    and phi(near) is kept on the log scale. If the interval contains the mean, the mass is 1 less
    both tails.
    """
    inverse_sd = 1 / jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
    distance = jnp.where(count > mean, count - mean, mean - count)
    near, far = (distance - 0.5) * inverse_sd, (distance + 0.5) * inverse_sd
    contains_mean = near < 0
    near_tail = mills_ratio(jnp.where(contains_mean, -near, near)) / SQRT_TWO_PI
    far_tail = mills_ratio(far) * vector_exp(-distance * inverse_sd * inverse_sd) / SQRT_TWO_PI
    far_tail = jnp.where(count > 0, far_tail, 0.0)
    mass_around_mean = 1 - vector_exp(-near * near / 2) * (near_tail + far_tail)
    mass = jnp.where(contains_mean, mass_around_mean, near_tail - far_tail)
    # The two tails cancel if the interval is tiny beside the sd. The density at the count is then
    # used as its mass.
    is_narrow = (mass < jnp.finfo(mass.dtype).eps ** 0.4 * near_tail) & (inverse_sd < 1)
    z = jnp.where(is_narrow, distance * inverse_sd, jnp.where(contains_mean, 0.0, near))
    value = vector_log(jnp.where(is_narrow, inverse_sd / SQRT_TWO_PI, mass)) - z * z / 2
    return jnp.where(variance > 0, value, jnp.where(distance <= 0.5, 0.0, -jnp.inf))
