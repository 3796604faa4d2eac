"""What one count says about the events behind it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.streams import Reporting, counts_one_thing, scatter
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.densities import log_poisson
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.numerics.thinning import truncated_moments


class Update(NamedTuple):
    """For each count: the true total becomes ``intensity * unreported + reported``."""

    terms: Array
    unreported: Array
    reported: Array
    expected: Array
    probability: Array
    probability_variance: Array
    intensity: Array


Rule = Callable[[Array, Array, Array, Reporting], Update]
"""The update under random reporting, from (seen, count, intensity, reporting)."""


def prior_moments(reporting: Reporting) -> tuple[Array, Array]:
    mean, spread = reporting.mean, reporting.spread
    if spread is None:
        return mean, jnp.zeros_like(mean)
    if reporting.is_beta:
        return mean, mean * (1 - mean) / (spread + 1)
    return truncated_moments(mean, spread)


def expected_reports(intensity: Array, probability: Array, reporting: Reporting) -> Array:
    expected = intensity * probability
    if reporting.misreporting is not None:
        expected = jnp.tensordot(reporting.misreporting.T, expected, 1)
    return expected if reporting.spurious is None else expected + reporting.spurious


def fixed_update(seen: Array, count: Array, intensity: Array, reporting: Reporting) -> Update:
    q = jnp.broadcast_to(reporting.mean, intensity.shape)
    expected = expected_reports(intensity, q, reporting)
    terms = jnp.where(seen, log_poisson(count, expected), 0.0)
    caught, reported = seen * q, count
    if reporting.misreporting is not None:
        caught = q * jnp.tensordot(reporting.misreporting, seen.astype(q.dtype), 1)
        reported = q * intensity * jnp.tensordot(reporting.misreporting, ratio(count, expected), 1)
    elif reporting.spurious is not None:
        reported = count * ratio(q * intensity, expected)
    return Update(terms, 1 - caught, reported, expected, q, jnp.zeros_like(q), intensity)


def correct(
    model: Model, name: str, now: Timeline, amounts: Arrays, intensity: Array, update: Update
) -> tuple[Arrays, Arrays]:
    """Rescale the flows or compartments behind a stream.

    Also returns how much less than its mean each one's variance is: reported events are known.
    """
    stream = model.streams[name]
    is_exact = stream.misreporting is None and stream.spurious is None
    unreported, reported, total, doubt = (
        scatter(model, name, value)
        for value in (update.unreported, update.reported, intensity, update.probability_variance)
    )
    corrected, known = {}, {}
    for member, kept in unreported.items():
        amount = amounts[member]
        share = 1.0 if counts_one_thing(model, name, now) else ratio(amount, total[member])
        corrected[member] = amount * kept + share * reported[member]
        # A gap in the data leaves the amount, and so its variance, as it was.
        blur = jnp.where(kept == 1, 0.0, amount**2 * doubt[member])
        known[member] = (share**2 * reported[member] if is_exact else 0.0) - blur
    return corrected, known
