"""The Poisson filters' update: what a stream's counts say about their true counts.

With arrays in the shape of the stream:

    y_j    count                    the reports
    z_i    intensity                the means of the true counts, which are taken as Poisson
    q_i                             the reporting probabilities
    G_ij   reporting.misreporting   the probability that a report of kind i is recorded as kind j
    k_j    reporting.spurious       the mean number of spurious reports

For a fixed q, the reports are independent Poisson counts, and

    m_j = sum_i z_i q_i G_ij + k_j
    term_j = log Poisson(y_j; m_j)
    E[true count i | y] = z_i (1 - q_i) + z_i q_i sum_j G_ij y_j / m_j

Without misreporting or spurious reports, the last is z (1 - q) + y. An ``Update`` holds its two
parts, and ``apply_update`` passes them on to the flows or the compartments.

See Whitehouse, Whiteley and Rimella (2023), https://doi.org/10.1093/jrsssb/qkad065, and
docs/methods.md.
"""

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
from lawpal_jax.model.streams import counts_single_entry, is_plainly_thinned, scatter
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.densities import log_poisson
from lawpal_jax.numerics.quadrature import mixture_moments
from lawpal_jax.numerics.safe import ratio


class Update(NamedTuple):
    """A stream's update. Each true count's mean becomes ``intensity * unreported + reported``."""

    terms: Array
    """Each count's log-likelihood, or 0 if it is missing."""
    unreported: Array
    """The factor on the predicted mean. For a plain thinning it is 1 - q."""
    reported: Array
    """The expected number of true events behind the reports. For a plain thinning it is y."""
    expected: Array
    """The reports' predicted means, m."""
    probability: Array
    """A thinning's reporting probability, given the count. Under other laws it is 0."""
    probability_variance: Array
    intensity: Array
    """The true counts' predicted means, z."""


Rule = Callable[[Array, Array, Array, Reporting], Update]
"""The update for a random reporting probability, from (seen, count, intensity, reporting)."""


def fixed_update(seen: Array, count: Array, intensity: Array, reporting: Reporting) -> Update:
    """The update for a known reporting probability, by the equations at the top of this file.

    An event whose report would go into a missing count is treated as unreported.
    """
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
    """The update for a law that is no thinning, given a true count that is Poisson.

    The law gives the true count's mean given the report. No event is then known to have happened,
    so the whole change goes into the factor ``unreported``.
    """
    law, values, zero = reporting.law, reporting.values, jnp.zeros_like(intensity)
    term, mean, *_ = law.update(
        count, intensity, intensity, law._one_at_a_time(intensity, values)[0]
    )
    expected = predict_report(law, intensity, intensity, values).mean
    unreported = jnp.where(seen, ratio(mean, intensity), 1.0)
    return Update(jnp.where(seen, term, 0.0), unreported, zero, expected, zero, zero, intensity)


def _mix_with_outliers(observation: Observation, update: Update, outliers: Contamination) -> Update:
    """Allow for outliers, by averaging the update with no update at all.

    The update's weight is the probability, given the count, that it is no outlier.
    """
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
    """The update by one stream's counts, whatever its law.

    ``rule`` is used only if the stream has a random reporting probability.
    """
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
    """Correct the flows or compartments that a stream counts.

    An amount a is the share s = a / z of its true count, and gets that share of the reports:

        corrected = a * unreported + s * reported

    Also returns each one's mean less its variance, s^2 * reported - a^2 Var(q). Reported events are
    known, but for how they fall among the amounts, and an uncertain q adds variance. The first part
    counts only where every report is a true event.
    """
    reports_are_true_events = is_plainly_thinned(model, name)
    unreported, reported, total, q_variance = (
        scatter(model, name, value)
        for value in (update.unreported, update.reported, intensity, update.probability_variance)
    )
    corrected, known = {}, {}
    for member, unreported_factor in unreported.items():
        amount = amounts[member]
        share = 1.0 if counts_single_entry(model, name, now) else ratio(amount, total[member])
        corrected[member] = amount * unreported_factor + share * reported[member]
        # A missing count leaves the amount, and so its variance, as it was.
        variance_from_q = jnp.where(unreported_factor == 1, 0.0, amount**2 * q_variance[member])
        known[member] = (
            share**2 * reported[member] if reports_are_true_events else 0.0
        ) - variance_from_q
    return corrected, known
