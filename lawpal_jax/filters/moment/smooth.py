"""Rauch, Tung and Striebel's backward pass, on the filter's own linearisation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.driver import Belief
from lawpal_jax.filters.moment.state import Moments, StateLayout
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.derivatives import transposed
from lawpal_jax.numerics.safe import ratio


class History(NamedTuple):
    before: Moments
    slope: Array
    predicted: Moments


def standardised(moments: Moments) -> tuple[Array, Array, Array]:
    """The sds, and the eigenvalues and eigenvectors of the correlations."""
    sd = jnp.sqrt(jnp.maximum(moments.variance, 0.0))
    inverse = jnp.where(sd > 1e-100, ratio(1.0, sd), 0.0)
    values, vectors = jnp.linalg.eigh(
        moments.covariance * inverse[:, :, None] * inverse[:, None, :]
    )
    return sd, values, vectors


def _pseudo_inverse(moments: Moments) -> Array:
    """Conservation of people makes the covariance singular."""
    sd, values, vectors = standardised(moments)
    scaled = vectors * jnp.where(sd > 1e-100, ratio(1.0, sd), 0.0)[..., None]
    firm = values > jnp.finfo(values.dtype).eps ** 0.5
    return (scaled * jnp.where(firm, ratio(1.0, values), 0.0)[:, None, :]) @ transposed(scaled)


def smooth(layout: StateLayout, last: Moments, history: History) -> tuple[Arrays, Belief]:
    def back(after: Moments, step: History) -> tuple[Moments, Belief]:
        before, slope, predicted = step
        gain = before.covariance @ transposed(slope) @ _pseudo_inverse(predicted)
        mean = before.mean + (gain * (after.mean - predicted.mean)[:, None, :]).sum(-1)
        change = gain @ (after.covariance - predicted.covariance) @ transposed(gain)
        return layout.constrained(before, Moments(mean, before.covariance + change)), layout.belief(
            after
        )

    first, beliefs = jax.lax.scan(back, last, history, reverse=True)
    return layout.belief(first).states, beliefs
