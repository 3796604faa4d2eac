"""Exact random variates for arrays, under jit and vmap. Invalid arguments give NaN.

A ``Sampler`` takes the place of a JAX key, and needs no splitting. Each draw is a function of the
seed and two counters. The first numbers the element, across all lanes. The second numbers the call,
and the attempt within it. The algorithms are in ``rejection.py``.

Counts are returned as floats. No gradient passes through the variates of ``rejection.py``.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.scipy.special import erf, erfinv
from jax.typing import ArrayLike

from lawpal_jax.numerics.random import rejection
from lawpal_jax.numerics.random.bits import Words, fine_uniform, normal_quantile, threefry
from lawpal_jax.numerics.safe import as_float
from lawpal_jax.numerics.xla.fusion import entry_by_entry
from lawpal_jax.shapes import Float, PyTree

# The second counter's low bits number a draw's attempts, and the bits above them number the call.
_ATTEMPT_BITS = 12


def largest_count() -> float:
    """The number up to which floats of the current precision hold every whole number exactly."""
    return 2.0 ** (jnp.finfo(jnp.result_type(float)).nmant + 1)


def _elementwise(sampler: Callable[..., Array]) -> Callable[..., Array]:
    """Wrap a sampler of ``rejection.py`` as a function of flat arrays, with a rule for ``vmap``.

    The rule joins a batch into one longer array. A branch that no element needs is then still
    skipped, where ``vmap`` would compute both sides.
    """

    @jax.jit
    def draw_flat(high: Array, low: Array, element: Array, counter: Array, *values: Array) -> Array:
        return rejection.in_groups(
            sampler, rejection.Source(Words(high, low), element, counter), *values
        )

    @custom_vmap
    def flat(*arguments: Array) -> Array:
        return entry_by_entry(draw_flat, *arguments)

    @flat.def_vmap
    def batched(size: int, mapped: Sequence[bool], *arguments: Array) -> tuple[Array, bool]:
        # One entry has similar parameters in all members of the batch, so those are made adjacent.
        joined = [jnp.broadcast_to(array, (size, array.shape[-1])).T.ravel() for array in arguments]
        return flat(*joined).reshape(-1, size).T, True

    return flat


_binomial = _elementwise(rejection.binomial)
_poisson = _elementwise(rejection.poisson)
_hypergeometric = _elementwise(rejection.hypergeometric)
_log_gamma = _elementwise(rejection.log_gamma_variate)


class Sampler:
    """A source of independent draws, for use within one trace.

    Each call advances a counter, so build a new one, from ``fork``, inside a loop's body.
    Samplers that differ in ``lane`` are independent: a particle passes its index.
    """

    def __init__(self, seed: Words, lane: ArrayLike = 0) -> None:
        self.seed, self.lane, self._calls = seed, lane, 0

    def fork(self, index: ArrayLike) -> "Sampler":
        """An independent sampler for iteration ``index`` of a loop."""
        return type(self)(threefry(self.seed, index, self._next_counter()), self.lane)

    def map(
        self, function: Callable[["Sampler", PyTree], PyTree], rows: PyTree, count: int
    ) -> PyTree:
        """Vectorise ``function(sampler, row)`` over ``count`` rows, with independent draws."""

        def for_row(index: Array, row: PyTree) -> PyTree:
            row_sampler = type(self)(self.seed, self.lane * count + index)
            row_sampler._calls = self._calls
            result = function(row_sampler, row)
            self._calls = row_sampler._calls
            return result

        return jax.vmap(for_row)(jnp.arange(count), rows)

    def reserve(self, calls: int) -> "Sampler":
        """Split off a sampler that owns this one's next ``calls`` calls, which this one then skips.

        Those draws are the same whenever they are made, so code can reorder them.
        """
        sampler = type(self)(self.seed, self.lane)
        sampler._calls, self._calls = self._calls, self._calls + calls
        return sampler

    def calls_of(self, draw: Callable[["Sampler"], PyTree]) -> int:
        """How many calls ``draw`` makes of its sampler. It is traced, and nothing is drawn."""
        probe = Sampler(self.seed, self.lane)
        jax.eval_shape(lambda: draw(probe))
        return probe._calls

    def key(self) -> Array:
        """A JAX random key, for draws by other libraries."""
        words = jnp.stack(threefry(self.seed, self.lane, self._next_counter()))
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def _next_counter(self) -> Array:
        self._calls += 1
        return jnp.uint32(self._calls << _ATTEMPT_BITS)

    def _elements(self, shape: tuple[int, ...]) -> Array:
        """An index for each entry of an array of this shape, distinct from those of other lanes."""
        size = math.prod(shape)
        first = jnp.asarray(self.lane).astype(jnp.uint32) * jnp.uint32(size)
        return (first + jnp.arange(size, dtype=jnp.uint32)).reshape(shape)

    def _draw(self, sampler: Callable[..., Array], valid: Array, *values: Array) -> Array:
        """Broadcast and flatten the parameters, and draw. Entries not ``valid`` give NaN."""
        shape = valid.shape
        safe = [lax.stop_gradient(jnp.where(valid, value, 1.0)) for value in values]
        arguments = (*self.seed, self._elements(shape), self._next_counter(), *safe)
        flat = [jnp.broadcast_to(argument, shape).ravel() for argument in arguments]
        return jnp.where(valid, sampler(*flat).reshape(shape), jnp.nan)

    def uniform(self, shape: tuple[int, ...] = ()) -> Array:
        return fine_uniform(threefry(self.seed, self._elements(shape), self._next_counter()))

    def normal(self, shape: tuple[int, ...] = ()) -> Array:
        return normal_quantile(self.uniform(shape))

    def unit_normal(self, mean: Array, sd: Array) -> Array:
        """A normal variate truncated to [0, 1], for a mean inside it."""
        width = sd * math.sqrt(2)
        low, high = erf(-mean / width), erf((1 - mean) / width)
        erf_value = low + (high - low) * self.uniform(low.shape)
        return jnp.clip(mean + width * erfinv(erf_value), 0.0, 1.0)

    def binomial(self, trials: ArrayLike, probability: ArrayLike) -> Array:
        n, p = as_float(trials), as_float(probability)
        return self._draw(_binomial, (n >= 0) & (n <= largest_count()) & (p >= 0) & (p <= 1), n, p)

    def poisson(self, mean: ArrayLike) -> Array:
        rate = as_float(mean)
        return self._draw(_poisson, (rate >= 0) & (rate <= largest_count() / 2), rate)

    def hypergeometric(self, total: ArrayLike, marked: ArrayLike, picked: ArrayLike) -> Array:
        """How many marked items are among ``picked``, taken from ``total`` without replacement."""
        size, first, second = as_float(total), as_float(marked), as_float(picked)
        is_valid = (jnp.minimum(first, second) >= 0) & (jnp.maximum(first, second) <= size)
        return self._draw(
            _hypergeometric, is_valid & (size <= largest_count()), size, first, second
        )

    def log_gamma(self, shape: ArrayLike) -> Array:
        """The log of a Gamma(shape, 1) variate. With a small shape the variate would underflow."""
        a = as_float(shape)
        return self._draw(_log_gamma, (a > 0) & (a < jnp.inf), a)

    def beta(self, a: Array, b: Array) -> Array:
        a, b = jnp.broadcast_arrays(a, b)
        # X / (X + Y) for gamma variates X and Y, from their logarithms.
        return jax.nn.sigmoid(self.log_gamma(a) - self.log_gamma(b))

    def multinomial(
        self, trials: Array, weights: Float[Array, "categories ..."]
    ) -> Float[Array, "categories ..."]:
        """Split ``trials`` over the first axis of ``weights``, which need not sum to 1.

        Each category takes a binomial draw from the trials that the earlier ones left.
        """
        remaining = lax.cumsum(weights, axis=0, reverse=True)
        conditional_probabilities = jnp.where(
            remaining == 0, 0.0, jnp.minimum(weights / remaining, 1.0)
        )

        def draw_category(trials_left: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            drawn = self.fork(item[0]).binomial(trials_left, item[1])
            return trials_left - drawn, drawn

        start = jnp.broadcast_to(trials, weights.shape[1:])
        trials_left, drawn = lax.scan(
            draw_category, start, (jnp.arange(len(weights) - 1), conditional_probabilities[:-1])
        )
        return jnp.concatenate([drawn, trials_left[None]])


class _Joined(Sampler):
    """A sampler of flat arrays that concatenate what each of several samplers would draw."""

    def __init__(self, parts: Sequence[Sampler], shapes: Sequence[tuple[int, ...]]) -> None:
        super().__init__(parts[0].seed, parts[0].lane)
        self._parts = list(zip(parts, shapes, strict=True))

    def _next_counter(self) -> Array:
        counters = [
            jnp.full(math.prod(shape), sampler._next_counter()) for sampler, shape in self._parts
        ]
        return jnp.concatenate(counters)

    def _elements(self, shape: tuple[int, ...]) -> Array:
        return jnp.concatenate(
            [sampler._elements(part_shape).ravel() for sampler, part_shape in self._parts]
        )


def in_one_call(
    draw: Callable[..., PyTree], arguments: Mapping[str, tuple[Sampler, *tuple[PyTree, ...]]]
) -> dict[str, PyTree]:
    """Compute ``draw(sampler, *arrays)`` for each named set of arguments, in a single call.

    The sets are concatenated, so ``draw`` is compiled once, and the draws are those of separate
    calls. It must work entry by entry, on arrays that all broadcast to the shape of the first.
    """
    if len(arguments) < 2:
        return {name: draw(*call) for name, call in arguments.items()}
    shapes = [jnp.shape(call[1]) for call in arguments.values()]
    starts = np.cumsum([0, *map(math.prod, shapes)])

    def join(*arrays: Array) -> Array:
        return jnp.concatenate(list(map(jnp.ravel, map(jnp.broadcast_to, arrays, shapes))))

    def take_part(index: int, array: Array) -> Array:
        return array[starts[index] : starts[index + 1]].reshape(shapes[index])

    sampler = _Joined([call[0] for call in arguments.values()], shapes)
    draws = draw(sampler, *jax.tree.map(join, *(call[1:] for call in arguments.values())))
    return {name: jax.tree.map(partial(take_part, i), draws) for i, name in enumerate(arguments)}
