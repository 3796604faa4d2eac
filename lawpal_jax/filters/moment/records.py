"""Counts with wrong or spurious records, which join the variables: the docs' "Update"."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.moment.state import Moments, diagonal
from lawpal_jax.model.reporting.law import CountUpdate
from lawpal_jax.model.reporting.thinning import RandomThinning, update_by_rule
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.counts.dispersed import (
    feasible_excess,
    information_share,
    log_negative_binomial,
)
from lawpal_jax.numerics.derivatives import transposed
from lawpal_jax.numerics.quadrature import Nodes, normalise, weighted_moments
from lawpal_jax.numerics.safe import ratio

# A record owes at least this share of its mean to its own q, which keeps the nodes in range.
_LEAST_SHARE = 1e-4
Q_MOMENTS = "mean of q", "variance of q", "covariance with q"
DISPERSION = "dispersion"
"""Where a record's values hold (variance - mean) / mean^2 of the true count of its own kind."""


def _append_variables(
    moments: Moments, mean: Array, cross_covariance: Array, new_covariance: Array
) -> Moments:
    return Moments(
        jnp.concatenate([moments.mean, mean], 1),
        jnp.block(
            [[moments.covariance, cross_covariance], [transposed(cross_covariance), new_covariance]]
        ),
    )


def append_records(
    moments: Moments,
    rows: Array,
    true_mean: Array,
    mixing: Array,
    q: Array,
    q_variance: Array,
    spurious: Array,
) -> Moments:
    """Append the recorded counts, whose first two moments are exact, to the variables."""
    cross_covariance = moments.covariance @ transposed(rows)
    recording_probabilities = mixing * q[:, None, :]
    record_means = (recording_probabilities * true_mean[:, None, :]).sum(-1) + spurious
    true_covariance = rows @ cross_covariance
    second_moment = true_mean**2 + (true_covariance * jnp.eye(rows.shape[1])).sum(-1)
    variance_by_kind = q_variance * second_moment - true_mean * (q_variance + q * q)
    new_covariance = (
        recording_probabilities @ true_covariance @ transposed(recording_probabilities)
        + (mixing * variance_by_kind[:, None, :]) @ mixing.T
        + diagonal(record_means)
    )
    return _append_variables(
        moments,
        record_means,
        cross_covariance @ transposed(recording_probabilities),
        new_covariance,
    )


def append_probabilities(
    recorded: Moments, true_mean: Array, mixing: Array, q: Array, q_variance: Array
) -> Moments:
    """Append each count's random q, after the records."""
    before_records = recorded.mean.shape[1] - q.shape[1]
    cross_covariance = jnp.pad(
        mixing * (true_mean * q_variance)[:, None, :], ((0, 0), (before_records, 0), (0, 0))
    )
    return _append_variables(recorded, q, cross_covariance, diagonal(q_variance))


def current_q_moments(before: Moments, row: Array, column: Array) -> Arrays:
    """``row`` picks a record's own q, and ``column`` has the record's covariances."""
    parts = before.mean, before.variance, column
    return {name: (part * row).sum(-1) for name, part in zip(Q_MOMENTS, parts, strict=True)}


def _integrate_over_q(
    law: RandomThinning, count: Array, mean: Array, variance: Array, values: Arrays
) -> CountUpdate:
    q_mean, q_variance, covariance = (values[name] for name in Q_MOMENTS)
    prior_mean, prior_variance = law._probability_moments(values)
    # Given q, the record's mean is mean * (1 + (q - centre) / span).
    q_scale = q_mean / jnp.clip(
        ratio(ratio(covariance, q_variance) * q_mean, mean), _LEAST_SHARE, 1.0
    )
    relative_variance = ratio(ratio(q_variance, q_scale), q_scale)
    # Of its variance beyond a Poisson's, what the other kinds add does not fall with q.
    extra_variance = variance - mean - relative_variance * mean**2
    same_kind_variance = values[DISPERSION] * ratio(mean, q_scale) ** 2 * (q_mean**2 + q_variance)
    other_kinds_variance = jnp.maximum(extra_variance - same_kind_variance, 0.0)
    excess = ratio(extra_variance - other_kinds_variance, mean * (1 + relative_variance))
    # Earlier records tilt q's law as a Poisson count would, to the moments that they left it.
    tilt_rate = ratio(q_mean - prior_mean, prior_variance)
    earlier_count = ratio(
        jnp.maximum(1 - ratio(q_variance, prior_variance), 0.0), relative_variance
    )

    def tilted_nodes(weight: Array) -> tuple[Nodes, Array]:
        """Placed for the record too, at this weight. Also returns its mean's factor at each."""
        exposure = earlier_count - tilt_rate * q_scale
        intensity = ratio(jnp.maximum(exposure, 0.0) + weight * mean + 1e-6, q_scale)
        pseudo_count = earlier_count + jnp.maximum(-exposure, 0.0) + weight * count + 1e-6
        q, log_weights = law._nodes(pseudo_count, intensity, values, intensity * (q_scale - q_mean))
        deviation = q - q_mean[..., None]
        relative_change = jnp.maximum(
            ratio(deviation, q_scale[..., None]), jnp.finfo(q.dtype).eps - 1
        )
        tilt = (
            earlier_count[..., None] * (jnp.log1p(relative_change) - relative_change)
            + tilt_rate[..., None] * deviation
        )
        return Nodes(q, log_weights + tilt), 1 + relative_change

    share = information_share(count, mean, jnp.maximum(excess, -0.999))
    weight = 1 / (
        1 / jnp.maximum(share, 1e-12)
        + 2 * other_kinds_variance / (1 + count + 4 * jnp.sqrt(other_kinds_variance))
    )
    (q, log_weights), factor = tilted_nodes(jax.lax.stop_gradient(weight))
    counts, means = count[..., None], mean[..., None] * factor
    excesses = excess[..., None] * factor + ratio(other_kinds_variance[..., None], means)
    excesses = feasible_excess(counts, means, jnp.maximum(excesses, 1e-6 - 1))
    log_joint, posterior_weights = normalise(
        log_weights + log_negative_binomial(counts, means, excesses)
    )
    log_normaliser, _ = normalise(tilted_nodes(jnp.zeros(()))[0].log_weights)
    return CountUpdate(
        log_joint - log_normaliser,
        count,
        jnp.zeros_like(count),
        weighted_moments(posterior_weights, q),
    )


def weigh_record(
    law: RandomThinning, count: Array, mean: Array, variance: Array, values: Arrays
) -> CountUpdate:
    """Integrate over a record's own q, whose shape two moments would lose at any population."""
    names = [*Q_MOMENTS, DISPERSION, *law.supports]
    return update_by_rule(partial(_integrate_over_q, law), names, count, mean, variance, values)
