"""Proposals for the reporting probability, and unbiased weights for a count."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.model.stochastic import draw_probability, draw_records
from lawpal_jax.model.streams import Reporting
from lawpal_jax.numerics.densities import log_beta_function, log_binomial, log_poisson
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio, xlogy
from lawpal_jax.numerics.special import SQRT_TWO_PI
from lawpal_jax.numerics.thinning import expand, flat_beyond, unconfined_mode, unit_mass


def _near_the_mode(
    count: Array, intensity: Array, mean: Array, sd: Array, sampler: Sampler
) -> tuple[Array, Array]:
    """A logistic on [0, 1] around the Laplace approximation. Its tails bound the weights."""
    sd = flat_beyond(sd)
    mode = unconfined_mode(count, intensity, mean, sd * sd)
    point, scale, slope, *_ = expand(count, intensity, mean, sd, mode)
    skew = 1 + 1 / (1 + count * count)
    sharpness = jnp.sqrt(3 / (scale * scale * skew) + slope * slope)
    low, high = jax.nn.sigmoid(-point * sharpness), jax.nn.sigmoid((1 - point) * sharpness)
    level = low + (high - low) * sampler.uniform(point.shape)
    q = jnp.clip(point + jnp.log(level / (1 - level)) / sharpness, 0.0, 1.0)
    proposal = level * (1 - level) * sharpness / (high - low)
    prior_height = 1 / (SQRT_TWO_PI * sd * unit_mass(mean, sd))
    return q, jnp.log(prior_height / proposal) - (q - mean) ** 2 * (0.5 / (sd * sd))


def _conjugate(
    count: Array, intensity: Array, mean: Array, size: Array, sampler: Sampler
) -> tuple[Array, Array]:
    temper = jnp.maximum(1 - ratio(count, intensity), 1 / (1 + count))
    a, b = mean * size, (1 - mean) * size
    hits, misses = temper * count, temper * jnp.maximum(intensity - count, 0.0)
    eps = jnp.finfo(hits.dtype).eps
    q = jnp.clip(sampler.beta(a + hits, b + misses), eps**4, 1 - eps)
    constant = log_beta_function(a + hits, b + misses) - log_beta_function(a, b)
    return q, constant - xlogy(hits, q) - xlogy(misses, 1 - q)


def propose_probability(
    count: Array,
    intensity: Array,
    reporting: Reporting,
    sampler: Sampler,
    trials: Array | None = None,
) -> tuple[Array, ArrayLike]:
    """Draw q given a count of mean q * intensity. Returns it and log(prior / proposal).

    The count is binomial if ``trials`` is given, and otherwise Poisson.
    """
    if reporting.spread is None or reporting.misreporting is not None:
        return draw_probability(reporting, count.shape, sampler), 0.0
    if trials is not None:
        # A binomial count says as much about q as a Poisson count this many times larger.
        gain = (trials + 1) / (jnp.maximum(trials - count, 0.0) + 1)
        count, intensity = count * gain, intensity * gain
    propose = _conjugate if reporting.is_beta else _near_the_mode
    return propose(count, intensity, reporting.mean, reporting.spread, sampler)


def weigh_counts(
    seen: Array, count: Array, truth: Array, reporting: Reporting, sampler: Sampler
) -> Array:
    """The log of an unbiased estimate of the counts' probability, given the true counts."""
    log_weight = jnp.zeros_like(count)
    if reporting.misreporting is not None:
        # Draw the wrong records blindly. The right ones are then binomial.
        q = draw_probability(reporting, count.shape, sampler)
        right = jnp.diag(reporting.misreporting).reshape(-1, *[1] * (count.ndim - 1))
        wrong = sampler.binomial(truth, q * (1 - right))
        off_diagonal = reporting.misreporting * (1 - jnp.eye(len(count)))
        count, truth = count - draw_records(wrong, off_diagonal, sampler).sum(1), truth - wrong
        log_weight, count = jnp.where(count < 0, -jnp.inf, 0.0), jnp.maximum(count, 0.0)
        chance = jnp.minimum(ratio(q * right, 1 - q * (1 - right)), 1.0)
        reporting = reporting._replace(mean=chance, spread=None, misreporting=None)
    if reporting.spurious is not None:
        expected, most = jnp.maximum(reporting.mean, 0.01) * truth, jnp.minimum(count, truth)
        share = ratio(expected, expected + reporting.spurious)
        genuine = sampler.binomial(most, share)
        log_weight += log_poisson(count - genuine, reporting.spurious) - log_binomial(
            genuine, most, share
        )
        count = genuine
    q, log_ratio = propose_probability(count, truth, reporting, sampler, truth)
    return jnp.where(seen, log_weight + log_ratio + log_binomial(count, truth, q), 0.0).sum()
