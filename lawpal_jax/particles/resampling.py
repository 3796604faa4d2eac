"""Weights and resampling. Arrays have a row for each particle and a column for each block."""

import math

import jax.numpy as jnp
from jax import Array


def log_normalise(log_weights: Array) -> tuple[Array, Array]:
    """The log of each column's sum, and the normalised log weights: equal, if all are zero."""
    peak = jnp.max(log_weights, axis=0)
    alive = peak > -jnp.inf
    shifted = log_weights - jnp.where(alive, peak, 0.0)
    log_sum = jnp.log(jnp.sum(jnp.exp(shifted), axis=0))
    return peak + log_sum, jnp.where(alive, shifted - log_sum, -math.log(len(log_weights)))


def effective_size(log_weights: Array) -> Array:
    return 1 / jnp.sum(jnp.exp(2 * log_weights), axis=0)


def systematic(weights: Array, uniform: Array) -> Array:
    """Ancestors at the points (i + level) / count, in linear time."""
    count, blocks = weights.shape
    cumulative = jnp.cumsum(weights, axis=0)
    ends = jnp.ceil(cumulative / cumulative[-1] * count - uniform).astype(jnp.int32)
    # A point's ancestor is the number of particles whose share ends at or before it.
    ended = jnp.zeros((count, blocks), jnp.int32).at[ends, jnp.arange(blocks)].add(1, mode="drop")
    return jnp.minimum(jnp.cumsum(ended, axis=0), count - 1)
