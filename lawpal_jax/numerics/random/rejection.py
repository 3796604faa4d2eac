"""Exact samplers for one binomial, Poisson or gamma variate.

Each takes ``draw``, which maps an attempt's number to fresh bits. The count samplers invert
the distribution below a mean of 10, and use transformed rejection above it (Hormann 1993).
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from lawpal_jax.numerics.densities import log_poisson
from lawpal_jax.numerics.random.bits import Words, coarse_uniform, fine_uniform, normal_quantile
from lawpal_jax.numerics.special import stirling_error

Draw = Callable[[Array], Words]

_INVERSION_BELOW = 10.0


def _first_accepted(draw: Draw, attempt: Callable[[Array, Array], Any], like: Array) -> Array:
    def again(state: PyTree) -> PyTree:
        words = draw(state[0])
        return state[0] + 1, *attempt(coarse_uniform(words.high), coarse_uniform(words.low))

    start = (jnp.uint32(0), jnp.zeros_like(like), jnp.array(False))
    return lax.while_loop(lambda state: ~state[2], again, start)[1]


def _invert(draw: Draw, log_at_zero: Array, next_ratio: Callable[[Array], Array]) -> Array:
    """Search the upper tail, so that a tiny chance of any event is not rounded away."""
    level, above_zero = fine_uniform(draw(jnp.uint32(0))), -jnp.expm1(log_at_zero)
    negligible = above_zero * (jnp.finfo(level.dtype).eps * 1e-2)

    def step(state: PyTree) -> PyTree:
        count, mass, tail = state
        mass = mass * next_ratio(count)
        return count + 1, mass, tail - mass

    start = (jnp.zeros_like(level), jnp.exp(log_at_zero), above_zero)
    return lax.while_loop(lambda s: (level < s[2]) & (s[1] > negligible), step, start)[0]


def _small_binomial(draw: Draw, trials: Array, chance: Array) -> Array:
    chance = jnp.where(trials * chance < _INVERSION_BELOW, chance, 0.0)
    odds = chance / (1 - chance)
    count = _invert(draw, trials * jnp.log1p(-chance), lambda k: odds * (trials - k) / (k + 1))
    return jnp.minimum(count, trials)


def _large_binomial(draw: Draw, trials: Array, chance: Array) -> Array:
    # Under vmap both branches run, and each must end whatever the other's input.
    usable = trials * chance >= _INVERSION_BELOW
    trials, chance = jnp.where(usable, trials, 40.0), jnp.where(usable, chance, 0.5)
    sd = jnp.sqrt(trials * chance * (1 - chance))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * chance
    mode = jnp.floor((trials + 1) * chance)

    def under_the_mass(count: Array, edge: Array, height: Array) -> Array:
        gap, left, right = count - mode, mode + 1, trials - mode + 1
        log_ratio = (
            gap * jnp.log(chance * right / ((1 - chance) * left))
            - (count + 0.5) * jnp.log1p(gap / left)
            - (trials - count + 0.5) * jnp.log1p(-gap / right)
            + (stirling_error(left) + stirling_error(right))
            - (stirling_error(count + 1) + stirling_error(trials - count + 1))
        )
        hat = (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)
        return (count >= 0) & (count <= trials) & (jnp.log(height * hat) <= log_ratio)

    def attempt(position: Array, height: Array) -> PyTree:
        edge = jnp.minimum(position, 1 - position)
        offset = (2 * a / edge + b) * (position - 0.5) + (trials * chance - mode) + 0.5
        count = mode + jnp.floor(offset)
        surely = (edge >= 0.07) & (height <= 0.92 - 4.2 / b)
        return count, lax.cond(surely, lambda *_: surely, under_the_mass, count, edge, height)

    return _first_accepted(draw, attempt, trials)


def binomial(draw: Draw, trials: Array, probability: Array) -> Array:
    chance = jnp.minimum(probability, 1 - probability)
    count = lax.cond(
        trials * chance < _INVERSION_BELOW,
        lambda: _small_binomial(draw, trials, chance),
        lambda: _large_binomial(draw, trials, chance),
    )
    return jnp.where(probability > 0.5, trials - count, count)


def _large_poisson(draw: Draw, mean: Array) -> Array:
    mean = jnp.maximum(mean, _INVERSION_BELOW)
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    whole = jnp.floor(mean)

    def under_the_mass(count: Array, edge: Array, height: Array) -> Array:
        hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
        safe = jnp.maximum(count, 1.0)
        # log1p keeps the test exact for means near the precision's limit.
        log_mass = safe * jnp.log1p((mean - safe) / safe) + safe - mean + log_poisson(safe, safe)
        return (count >= 0) & (jnp.log(height * hat) <= jnp.where(count > 0, log_mass, -mean))

    def attempt(position: Array, height: Array) -> PyTree:
        edge = jnp.minimum(position, 1 - position)
        count = whole + jnp.floor((2 * a / edge + b) * (position - 0.5) + (mean - whole) + 0.43)
        surely = (edge >= 0.07) & (height <= 0.9277 - 3.6224 / (b - 2))
        return count, lax.cond(surely, lambda *_: surely, under_the_mass, count, edge, height)

    return _first_accepted(draw, attempt, mean)


def poisson(draw: Draw, mean: Array) -> Array:
    small = jnp.minimum(mean, _INVERSION_BELOW)
    return lax.cond(
        mean < _INVERSION_BELOW,
        lambda: _invert(draw, -small, lambda k: small / (k + 1)),
        lambda: _large_poisson(draw, mean),
    )


def log_gamma_variate(draw: Draw, shape: Array) -> Array:
    """The log of a Gamma(shape, 1) variate (Marsaglia and Tsang 2000)."""
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(position: Array, height: Array) -> PyTree:
        normal = normal_quantile(position)
        step = normal / jnp.sqrt(9 * d)
        log_cube = 3 * jnp.log1p(step)
        bound = normal * normal / 2 + d * (log_cube - step * (3 + step * (3 + step)))
        return jnp.log(d) + log_cube, (step > -1) & (jnp.log(height) < bound)

    value = _first_accepted(lambda number: draw(number + 1), attempt, shape)
    return lax.cond(
        shape < 1, lambda: value + jnp.log(fine_uniform(draw(jnp.uint32(0)))) / shape, lambda: value
    )
