"""Normalising weights, the effective sample size, and systematic resampling.

Arrays have a row for each particle and a column for each block. Each column is treated separately.
"""

import math

import jax.numpy as jnp
from jax import Array

from lawpal_jax.shapes import Float, Int


def log_normalise(
    log_weights: Float[Array, "particle block"],
) -> tuple[Float[Array, " block"], Float[Array, "particle block"]]:
    """Return the log of each column's total weight, and the normalised log weights.

    If all of a column's weights are 0, its total is minus infinity, and the weights become equal.
    """
    peak = jnp.max(log_weights, axis=0)
    alive = peak > -jnp.inf
    shifted = log_weights - jnp.where(alive, peak, 0.0)
    log_sum = jnp.log(jnp.sum(jnp.exp(shifted), axis=0))
    return peak + log_sum, jnp.where(alive, shifted - log_sum, -math.log(len(log_weights)))


def effective_size(log_weights: Float[Array, "particle block"]) -> Float[Array, " block"]:
    """The effective sample size 1 / sum(W^2), from normalised log weights."""
    return 1 / jnp.sum(jnp.exp(2 * log_weights), axis=0)


def systematic(
    weights: Float[Array, "particle block"], uniform: Float[Array, " block"]
) -> Int[Array, "particle block"]:
    """Choose N ancestors by systematic resampling, in linear time.

    The particles divide [0, 1) into intervals in proportion to their weights. Ancestor i is the
    particle whose interval holds the point (i + uniform) / N.
    """
    count, blocks = weights.shape
    cumulative = jnp.cumsum(weights, axis=0)
    # For each particle, the index of the first point that lies beyond its interval.
    ends = jnp.ceil(cumulative / cumulative[-1] * count - uniform).astype(jnp.int32)
    # A point's ancestor is the number of particles whose interval ends at or before it.
    ended = jnp.zeros((count, blocks), jnp.int32).at[ends, jnp.arange(blocks)].add(1, mode="drop")
    return jnp.minimum(jnp.cumsum(ended, axis=0), count - 1)
