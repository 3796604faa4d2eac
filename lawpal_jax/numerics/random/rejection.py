"""Exact samplers for binomial, Poisson, hypergeometric and gamma variates, on flat arrays.

- Binomial and Poisson variates with a mean below 10 are drawn by inverting the distribution
  function. Larger ones use Hormann's (1993) transformed rejection:
  https://doi.org/10.1080/00949659308811496 and https://doi.org/10.1016/0167-6687(93)90997-4.
- Hypergeometric variates use Stadlober's (1990) ratio of uniforms:
  https://doi.org/10.1016/0377-0427(90)90349-5.
- Gamma variates use Marsaglia and Tsang's (2000) method: https://doi.org/10.1145/358407.358414.

Each ``_try_`` function makes one attempt. It turns the uniform variate u into a proposal, tests
that with the uniform variate v, and returns the proposal or ``_REJECTED``. The numerical constants
in those functions, and the names a, b and d, are the papers'.

An element's bits depend only on the seed, its index, the call's counter and the attempt's number.
So its draw is the same however the elements are grouped, and on any device.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from lawpal_jax.numerics.random.bits import (
    Words,
    coarse_uniform,
    fine_uniform,
    normal_quantile,
    threefry,
)
from lawpal_jax.numerics.safe import as_float, one_minus_exp
from lawpal_jax.numerics.special import (
    SQRT_TWO_PI,
    stirling_error,
    vector_exp,
    vector_log,
    vector_log1p,
)
from lawpal_jax.numerics.xla.fusion import fused
from lawpal_jax.shapes import PyTree

# Hormann's methods hold only from this mean up.
_INVERSION_BELOW = 10.0
_REJECTED = -jnp.inf
# How many elements a CPU draws at a time. ``_retry_rejected`` needs them to fit in two 32-bit
# masks.
GROUP = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Source:
    """A separate stream of random bits for each element of an array."""

    seed: Words
    element: Array
    """Each element's index, which is the cipher's first counter."""
    counter: Array
    """The cipher's second counter, to which the attempt's number is added."""
    is_group: bool = field(default=False, metadata={"static": True})
    """Whether the elements are one of the groups of ``GROUP`` in which a CPU draws."""

    def bits(self, attempt: Array | int) -> Words:
        return threefry(self.seed, self.element, self.counter + attempt)


def _only_if_any(is_wanted: Array, draw: Callable[[], Array]) -> Array:
    """``draw()`` if any element wants it, and otherwise zeros, without the work."""
    return lax.cond(is_wanted.any(), draw, lambda: jnp.zeros(is_wanted.shape))


def _retry_rejected(
    make_attempt: Callable[..., Array], rows: tuple[Source, tuple[Array, ...]], draws: Array
) -> Array:
    """Retry the rejected ``draws`` of one group, one element at a time, until all are accepted.

    The elements still to do are the set bits of two 32-bit masks, ``low`` and ``high``.
    """
    halves = (draws == _REJECTED).reshape(2, -1).astype(jnp.uint32)
    masks = (halves << jnp.arange(GROUP // 2, dtype=jnp.uint32)).sum(1, dtype=jnp.uint32)

    def attempt_next(state: PyTree) -> PyTree:
        draws, low, high, attempt_number = state
        mask = jnp.where(low > 0, low, high)
        # x & -x keeps the lowest set bit, and the number of bits below it is its position.
        lowest_bit = mask & -mask
        index = lax.population_count(lowest_bit - 1) + jnp.where(low > 0, 0, GROUP // 2).astype(
            mask.dtype
        )
        row = jax.tree.map(lambda array: lax.dynamic_index_in_dim(array, index, 0, False), rows)
        value = make_attempt(attempt_number, *row)
        accepted_bit = jnp.where(value == _REJECTED, jnp.uint32(0), lowest_bit)
        return (
            lax.dynamic_update_index_in_dim(draws, value, index, 0),
            jnp.where(low > 0, low - accepted_bit, low),
            jnp.where(low > 0, high, high - accepted_bit),
            jnp.where(value == _REJECTED, attempt_number + 1, 1),
        )

    initial = draws, masks[0], masks[1], jnp.uint32(1)
    return lax.while_loop(lambda state: (state[1] | state[2]) > 0, attempt_next, initial)[0]


def _first_accepted(
    attempt: Callable[..., Array], source: Source, is_wanted: Array, *values: Array
) -> Array:
    """For each element, the first result of ``attempt(u, v, *values)`` that is not rejected.

    Elements that are not wanted give 0.
    """
    # Made outside the branch below, these bits are stored. XLA would otherwise make them several
    # times.
    first_bits = source.bits(0)

    def make_attempt(
        attempt_number: Array | int, element_source: Source, values: tuple[Array, ...]
    ) -> Array:
        return attempt(*map(coarse_uniform, element_source.bits(attempt_number)), *values)

    def draw_one(row: PyTree) -> Array:
        draw, element_source, values = row
        return lax.while_loop(
            lambda state: state[1] == _REJECTED,
            lambda state: (state[0] + 1, make_attempt(state[0], element_source, values)),
            (jnp.uint32(0), draw),
        )[1]

    def draw_all() -> Array:
        if source.is_group:
            # Most pass at the first attempt, so a group makes that one all at once.
            first_draws = jnp.where(
                is_wanted, attempt(*map(coarse_uniform, first_bits), *values), 0.0
            )
            return _retry_rejected(make_attempt, (source, values), first_draws)
        rows = jnp.where(is_wanted, _REJECTED, 0.0), source, values
        # A CPU takes the elements in turn, so that none waits for the one with most rejections.
        return lax.platform_dependent(
            rows, cpu=partial(lax.map, draw_one), default=jax.vmap(draw_one)
        )

    return _only_if_any(is_wanted, draw_all)


def in_groups(sampler: Callable[..., Array], source: Source, *values: Array) -> Array:
    """Return ``sampler(source, *values)``. A CPU draws ``GROUP`` elements at a time, in one kernel.

    Each group skips the algorithms that none of its elements needs, so elements with similar
    parameters should be adjacent.
    """
    count = len(source.element)

    def split_into_groups(array: Array) -> Array:
        # 1 is a valid value for every argument.
        return jnp.pad(array, (0, -count % GROUP), constant_values=1).reshape(-1, GROUP)

    def group_by_group(rows: PyTree) -> Array:
        groups = jax.tree.map(split_into_groups, (replace(rows[0], is_group=True), *rows[1:]))
        return lax.map(lambda arguments: sampler(*arguments), groups)

    def on_cpu(rows: PyTree) -> Array:
        if count < GROUP:
            return fused(lambda: sampler(*rows))
        # XLA must not fuse the padding with whatever computes the arguments. That is slow, and if
        # it includes the cipher, LLVM may compile without end. The kernel's boundary keeps them
        # apart, and the barrier does so where the fast path is off.
        stored = lax.optimization_barrier(rows)
        return fused(lambda: group_by_group(stored)).ravel()[:count]

    return lax.platform_dependent(
        (source, *values), cpu=on_cpu, default=lambda arguments: sampler(*arguments)
    )


def _by_inversion(
    source: Source,
    is_wanted: Array,
    mean: Array,
    hazard: Callable[..., Array],
    next_ratio: Callable[..., Array],
    *values: Array,
) -> Array:
    """Draw a count X by inversion: the least k for which Pr(X > k) is at most a uniform variate.

    Searching the upper tail keeps a tiny probability of any event from being rounded away.
    ``hazard(*values)`` is -log Pr(X = 0), and ``next_ratio(k, *values)`` is
    Pr(X = k + 1) / Pr(X = k). Elements that are not wanted give 0.
    """

    bits = source.bits(0)

    def search() -> Array:
        uniform = fine_uniform(bits)
        minus_log_mass_at_zero = jnp.where(is_wanted, hazard(*values), 0.0)
        above_zero = one_minus_exp(minus_log_mass_at_zero)
        # Rounding may keep the tail above the variate for ever, so a vanishing mass ends the search
        # too.
        negligible = above_zero * (jnp.finfo(uniform.dtype).eps * 1e-2)

        def is_searching(state: PyTree) -> Array:
            return (state[2] > 0) & (state[1] > negligible)

        def step(state: PyTree) -> PyTree:
            count, mass, tail_minus_uniform = state
            mass = jnp.where(is_searching(state), mass * next_ratio(count, *values), 0.0)
            return count + is_searching(state), mass, tail_minus_uniform - mass

        start = jnp.zeros_like(uniform), vector_exp(-minus_log_mass_at_zero), above_zero - uniform
        return lax.while_loop(lambda state: is_searching(state).any(), step, start)[0]

    # Pr(X > 0) is at most the mean, so a uniform variate above that gives 0 without a search.
    return _only_if_any(is_wanted & (as_float(bits.high) * 2.0**-32 < mean), search)


def _try_binomial(u: Array, v: Array, trials: Array, probability: Array) -> Array:
    """One attempt of Hormann's transformed rejection, for a probability of at most 1/2."""
    sd = jnp.sqrt(trials * probability * (1 - probability))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * probability
    mode, edge = jnp.floor((trials + 1) * probability), jnp.minimum(u, 1 - u)
    from_mode = jnp.floor((2 * a / edge + b) * (u - 0.5) + (trials * probability - mode) + 0.5)
    count, left, right = mode + from_mode, mode + 1, trials - mode + 1

    # log(Pr(count) / Pr(mode)), in Stirling's form.
    log_ratio = (
        from_mode * vector_log(probability * right / ((1 - probability) * left))
        - (count + 0.5) * vector_log1p(from_mode / left)
        - (trials - count + 0.5) * vector_log1p(-from_mode / right)
        + (stirling_error(left) + stirling_error(right))
        - (stirling_error(count + 1) + stirling_error(trials - count + 1))
    )
    hat = (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)
    is_accepted = (count >= 0) & (count <= trials) & (vector_log(v * hat) <= log_ratio)
    is_in_squeeze = (edge >= 0.07) & (v <= 0.92 - 4.2 / b)
    return jnp.where(is_in_squeeze | is_accepted, count, _REJECTED)


def binomial(source: Source, trials: Array, probability: Array) -> Array:
    """Binomial variates. Whichever of successes and failures is the rarer is drawn."""
    p_rarer = jnp.minimum(probability, 1 - probability)
    is_small = trials * p_rarer < _INVERSION_BELOW

    def draw() -> Array:
        small = _by_inversion(
            source,
            is_small,
            trials * p_rarer,
            lambda n, p: -n * vector_log1p(-p),
            lambda k, n, p: p * (n - k) / ((1 - p) * (k + 1)),
            trials,
            p_rarer,
        )
        large = _first_accepted(_try_binomial, source, ~is_small, trials, p_rarer)
        return jnp.where(is_small, jnp.minimum(small, trials), large)

    count = _only_if_any((trials > 0) & (p_rarer > 0), draw)
    return jnp.where(probability > 0.5, trials - count, count)


def _try_poisson(u: Array, v: Array, mean: Array) -> Array:
    """One attempt of Hormann's transformed rejection, for a mean of at least 10."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    floor_of_mean, edge = jnp.floor(mean), jnp.minimum(u, 1 - u)
    count = floor_of_mean + jnp.floor(
        (2 * a / edge + b) * (u - 0.5) + (mean - floor_of_mean) + 0.43
    )
    hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
    nonzero_count = jnp.maximum(count, 1.0)
    # log1p keeps the test exact for means near the precision's limit.
    log_mass = (
        nonzero_count * vector_log1p((mean - nonzero_count) / nonzero_count)
        + nonzero_count
        - mean
        - stirling_error(nonzero_count)
    )
    scaled = v * hat * jnp.where(count > 0, SQRT_TWO_PI * jnp.sqrt(nonzero_count), 1.0)
    is_accepted = (count >= 0) & (vector_log(scaled) <= jnp.where(count > 0, log_mass, -mean))
    is_in_squeeze = (edge >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2))
    return jnp.where(is_in_squeeze | is_accepted, count, _REJECTED)


def poisson(source: Source, mean: Array) -> Array:
    is_small = mean < _INVERSION_BELOW
    small = _by_inversion(source, is_small, mean, lambda m: m, lambda k, m: m / (k + 1), mean)
    return jnp.where(is_small, small, _first_accepted(_try_poisson, source, ~is_small, mean))


def _try_hypergeometric(u: Array, v: Array, total: Array, marked: Array, picked: Array) -> Array:
    """One attempt of Stadlober's ratio of uniforms.

    At most half of the total may be marked, and at most half may be picked.
    """
    mean = picked * marked / total
    variance = mean * (1 - marked / total) * (total - picked) / jnp.maximum(total - 1, 1.0)
    width = 2 * math.sqrt(2 / math.e) * jnp.sqrt(variance + 0.5) + 3 - 2 * math.sqrt(3 / math.e)
    count = jnp.floor(mean + 0.5 + width * (u - 0.5) / v)
    is_possible = (count >= 0) & (count <= jnp.minimum(marked, picked))
    mode = jnp.floor((picked + 1) * (marked + 1) / (total + 2))
    from_mode = jnp.where(is_possible, count - mode, 0.0)

    def log_factorial_ratio(cell: Array, change: Array) -> Array:
        """log((cell + change)! / cell!), less change * (log(cell + 1) - 1)."""
        stirling = stirling_error(cell + 1 + change) - stirling_error(cell + 1)
        return (cell + change + 0.5) * vector_log1p(change / (cell + 1)) + stirling

    # The probability is inversely proportional to the factorials of the four cells of the table of
    # marked by picked. ``odds`` restores the terms that log_factorial_ratio leaves out.
    both, neither = mode, total - marked - picked + mode
    only_marked, only_picked = marked - mode, picked - mode
    odds = (both + 1) * (neither + 1) / ((only_marked + 1) * (only_picked + 1))
    log_factorials = (
        log_factorial_ratio(both, from_mode)
        + log_factorial_ratio(neither, from_mode)
        + log_factorial_ratio(only_marked, -from_mode)
        + log_factorial_ratio(only_picked, -from_mode)
    )
    is_accepted = 2 * vector_log(v) <= -log_factorials - from_mode * vector_log(odds)
    return jnp.where(is_possible & is_accepted, count, _REJECTED)


def hypergeometric(source: Source, total: Array, marked: Array, picked: Array) -> Array:
    """How many marked items are among ``picked``, taken from ``total`` without replacement."""
    # By symmetry, draw for the smaller side of each split, and convert back at the end.
    few_marked, few_picked = (jnp.minimum(size, total - size) for size in (marked, picked))
    is_random = (few_marked > 0) & (few_picked > 0)
    count = _first_accepted(
        _try_hypergeometric, source, is_random, jnp.maximum(total, 1.0), few_marked, few_picked
    )
    count = jnp.where(few_marked < marked, few_picked - count, count)
    return jnp.where(few_picked < picked, marked - count, count)


def _try_log_gamma(u: Array, v: Array, d: Array) -> Array:
    """One attempt of Marsaglia and Tsang's method, for the shape d + 1/3.

    The proposal is d c, where c = (1 + x / sqrt(9 d))^3 for a standard normal x. It is accepted if
    log(v) < x^2 / 2 + d (log(c) - (c - 1)). The result is log(c).
    """
    normal = normal_quantile(u)
    scaled_normal = normal / jnp.sqrt(9 * d)
    log_cube = 3 * vector_log1p(scaled_normal)
    bound = normal * normal / 2 + d * (
        log_cube - scaled_normal * (3 + scaled_normal * (3 + scaled_normal))
    )
    return jnp.where((scaled_normal > -1) & (vector_log(v) < bound), log_cube, _REJECTED)


def log_gamma_variate(source: Source, shape: Array) -> Array:
    """The log of a Gamma(shape, 1) variate.

    For a shape below 1 it draws with shape + 1, and multiplies by U^(1 / shape). The uniform U
    takes the stream's first bits, so the attempts start from the next.
    """
    d, next_counter = jnp.where(shape < 1, shape + 1, shape) - 1 / 3, source.counter + 1
    log_cube = _first_accepted(_try_log_gamma, replace(source, counter=next_counter), shape > 0, d)
    log_boost = _only_if_any(
        shape < 1,
        lambda: jnp.where(shape < 1, vector_log(fine_uniform(source.bits(0))) / shape, 0.0),
    )
    return vector_log(d) + log_cube + log_boost
