"""What one count says about the events behind it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.observations import Observation
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.reporting.law import predict_report
from lawpal_jax.model.reporting.outliers import Contamination
from lawpal_jax.model.reporting.stream import Reporting
from lawpal_jax.model.reporting.thinning import RandomThinning, Thinning
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.streams import counts_one_thing, is_plainly_thinned, scatter
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.densities import log_poisson
from lawpal_jax.numerics.quadrature import mixture_moments
from lawpal_jax.numerics.safe import ratio


class Update(NamedTuple):
    """For each count: the true total becomes ``intensity * unreported + reported``."""

    terms: Array
    unreported: Array
    reported: Array
    expected: Array
    probability: Array
    """A thinning's reporting probability, given the count. Under other laws it is 0."""
    probability_variance: Array
    intensity: Array


Rule = Callable[[Array, Array, Array, Reporting], Update]
"""The update under random reporting, from (seen, count, intensity, reporting)."""


def fixed_update(seen: Array, count: Array, intensity: Array, reporting: Reporting) -> Update:
    q = jnp.broadcast_to(reporting.values["mean"], intensity.shape)
    expected = reporting.recorded(intensity * q)
    terms = jnp.where(seen, log_poisson(count, expected), 0.0)
    observed_share, reported = seen * q, count
    if reporting.misreporting is not None:
        observed_share = q * jnp.tensordot(reporting.misreporting, seen.astype(q.dtype), 1)
        reported = q * intensity * jnp.tensordot(reporting.misreporting, ratio(count, expected), 1)
    elif reporting.spurious is not None:
        reported = count * ratio(q * intensity, expected)
    return Update(terms, 1 - observed_share, reported, expected, q, jnp.zeros_like(q), intensity)


def law_update(seen: Array, count: Array, intensity: Array, reporting: Reporting) -> Update:
    """Any other law's own update, for a true count that is Poisson."""
    law, values, zero = reporting.law, reporting.values, jnp.zeros_like(intensity)
    term, mean, *_ = law.update(
        count, intensity, intensity, law._one_at_a_time(intensity, values)[0]
    )
    expected = predict_report(law, intensity, intensity, values).mean
    unreported = jnp.where(seen, ratio(mean, intensity), 1.0)
    return Update(jnp.where(seen, term, 0.0), unreported, zero, expected, zero, zero, intensity)


def _mix_with_outliers(observation: Observation, update: Update, outliers: Contamination) -> Update:
    seen, count, reporting = observation
    terms, genuine_probability = outliers.mix(count, update.terms, reporting.law.is_discrete)
    mixed = update._replace(
        terms=jnp.where(seen, terms, 0.0),
        unreported=1 + genuine_probability * (update.unreported - 1),
        reported=genuine_probability * update.reported,
    )
    if not isinstance(reporting.law, Thinning):
        return mixed
    if_genuine = update.probability, update.probability_variance
    mean, variance = mixture_moments(
        genuine_probability, if_genuine, reporting.law._probability_moments(reporting.values)
    )
    return mixed._replace(probability=mean, probability_variance=variance)


def poisson_update(observation: Observation, intensity: Array, rule: Rule | None) -> Update:
    """``rule`` is the filter's for a random reporting probability."""
    seen, count, reporting = observation
    if not isinstance(reporting.law, RandomThinning):
        rule = fixed_update if isinstance(reporting.law, Thinning) else law_update
    assert rule is not None
    update = rule(seen, count, intensity, reporting)
    outliers = reporting.outliers
    return update if outliers is None else _mix_with_outliers(observation, update, outliers)


def apply_update(
    model: Model, name: str, now: Timeline, amounts: Arrays, intensity: Array, update: Update
) -> tuple[Arrays, Arrays]:
    """Rescale the flows or compartments behind a stream.

    Also returns how much less than its mean each one's variance is: reported events are known.
    """
    reports_are_true_events = is_plainly_thinned(model, name)
    unreported, reported, total, q_variance = (
        scatter(model, name, value)
        for value in (update.unreported, update.reported, intensity, update.probability_variance)
    )
    corrected, known = {}, {}
    for member, unreported_factor in unreported.items():
        amount = amounts[member]
        share = 1.0 if counts_one_thing(model, name, now) else ratio(amount, total[member])
        corrected[member] = amount * unreported_factor + share * reported[member]
        # A gap in the data leaves the amount, and so its variance, as it was.
        variance_from_q = jnp.where(unreported_factor == 1, 0.0, amount**2 * q_variance[member])
        known[member] = (
            share**2 * reported[member] if reports_are_true_events else 0.0
        ) - variance_from_q
    return corrected, known
