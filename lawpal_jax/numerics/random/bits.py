"""Counter-based random bits: Threefry-2x32 (Salmon et al. 2011), on plain integers.

JAX's generator is the same function, but draws whole arrays. A rejection sampler wants one
more number for one element, inside a scalar loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfinv
from jax.typing import ArrayLike

from lawpal_jax.numerics.safe import as_float

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class Words(NamedTuple):
    """Sixty-four bits, as two unsigned 32-bit arrays."""

    high: Array
    low: Array


def words_from_key(key: Array) -> Words:
    """A 64-bit seed, drawn from a JAX random key."""
    high, low = jax.random.bits(key, (2,), jnp.uint32)
    return Words(high, low)


@jax.jit
def threefry(seed: Words, first: ArrayLike, second: ArrayLike) -> Words:
    """The 64 random bits that a seed gives for two 32-bit counters.

    This is the Threefry-2x32 cipher, with 20 rounds, and with the seed as its key. The rotations
    and the constant are the cipher's.
    """
    keys = (seed.high, seed.low, seed.high ^ seed.low ^ np.uint32(0x1BD11BDA))
    high = jnp.asarray(first).astype(jnp.uint32) + keys[0]
    low = jnp.asarray(second).astype(jnp.uint32) + keys[1]
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            high = high + low
            low = ((low << np.uint32(shift)) | (low >> np.uint32(32 - shift))) ^ high
        high = high + keys[group % 3]
        low = low + keys[(group + 1) % 3] + np.uint32(group)
    return Words(high, low)


def _below_one(value: Array) -> Array:
    """Keep a uniform variate from rounding up to 1."""
    return jnp.minimum(value, 1 - jnp.finfo(value.dtype).epsneg)


def coarse_uniform(word: Array) -> Array:
    """A number in (0, 1) from 32 bits."""
    return _below_one((as_float(word) + 0.5) * 2.0**-32)


def fine_uniform(words: Words) -> Array:
    """A number in (0, 1) from 64 bits, so that rare events keep their probability."""
    return _below_one((as_float(words.high) + coarse_uniform(words.low)) * 2.0**-32)


def normal_quantile(probability: Array) -> Array:
    """The standard normal's quantile, kept finite for a probability too small to resolve."""
    return 2**0.5 * erfinv(
        jnp.maximum(2 * probability - 1, jnp.finfo(probability.dtype).epsneg - 1)
    )
