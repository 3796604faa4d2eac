"""The moment filter's update for a stream with misreporting or spurious reports.

A record, or recorded count, is then no simple thinning of one true count. So the records join the
variables, with their exact first two moments, and are observed without error. In each block:

    h       true_mean         (count,)         the means of the true counts H
    S       true_covariance   (count, count)   their covariance
    q, v    q, q_variance     (count,)         the reporting probabilities' means and variances
    M_ji    mixing            (count, count)   the probability that kind i is recorded as kind j
    k       spurious          (count,)         the mean number of spurious reports

With B = M diag(q), the records R have

    E[R] = B h + k
    Cov(R) = B S B^T + M diag(v E[H^2] - h (v + q^2)) M^T + diag(E[R])
    Cov(x, R) = Cov(x, H) B^T,  for the other variables x

If q is random it joins the variables too, and each record is integrated over the q of its kind. See
docs/moment.md.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.moment.state import Moments, diagonal
from lawpal_jax.model.reporting.law import CountUpdate
from lawpal_jax.model.reporting.thinning import RandomThinning, update_by_quadrature
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.counts.dispersed import (
    feasible_excess,
    log_negative_binomial,
    relative_information,
)
from lawpal_jax.numerics.derivatives import transposed
from lawpal_jax.numerics.quadrature import Nodes, normalise, weighted_moments
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.shapes import Float

# At least this share of a record's mean is taken to be proportional to the q of its kind. That
# keeps the quadrature's nodes in range.
_MIN_SHARE = 1e-4
Q_MOMENTS = "mean of q", "variance of q", "covariance with q"
"""The keys under which a record's ``values`` hold the current moments of its q."""
DISPERSION = "dispersion"
"""The key for (variance - mean) / mean^2 of the true count of the record's kind."""


def _append_variables(
    moments: Moments,
    mean: Float[Array, "block new"],
    cross_covariance: Float[Array, "block variable new"],
    new_covariance: Float[Array, "block new new"],
) -> Moments:
    """Append variables, given their means and their covariances with the old and the new."""
    return Moments(
        jnp.concatenate([moments.mean, mean], 1),
        jnp.block(
            [[moments.covariance, cross_covariance], [transposed(cross_covariance), new_covariance]]
        ),
    )


def append_records(
    moments: Moments,
    rows: Float[Array, "block count variable"],
    true_mean: Float[Array, "block count"],
    mixing: Float[Array, "count count"],
    q: Float[Array, "block count"],
    q_variance: Float[Array, "block count"],
    spurious: Float[Array, "block count"],
) -> Moments:
    """Append the records to the variables, with the moments at the top of this file.

    ``rows`` times the variables gives the true counts.
    """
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
    """Append each count's random q after the records. Cov(R_j, q_i) is M_ji h_i v_i."""
    before_records = recorded.mean.shape[1] - q.shape[1]
    cross_covariance = jnp.pad(
        mixing * (true_mean * q_variance)[:, None, :], ((0, 0), (before_records, 0), (0, 0))
    )
    return _append_variables(recorded, q, cross_covariance, diagonal(q_variance))


def current_q_moments(before: Moments, row: Array, column: Array) -> Arrays:
    """The mean and variance of a record's q, and its covariance with the record, as ``Q_MOMENTS``.

    ``row`` picks that q from the variables, and ``column`` has the record's covariances with them.
    """
    parts = before.mean, before.variance, column
    return {name: (part * row).sum(-1) for name, part in zip(Q_MOMENTS, parts, strict=True)}


def _integrate_over_q(
    law: RandomThinning, count: Array, mean: Array, variance: Array, values: Arrays
) -> CountUpdate:
    """Weigh a record with this mean and variance, by quadrature over its q.

    Given q, the record is taken as negative binomial or binomial, with

        f = 1 + (q - q_mean) / q_scale
        E[R | q] = mean f
        Var[R | q] = mean f + excess mean f^2 + other_kinds_variance

    The constants are chosen to match the record's variance and its covariance with q. The record is
    then known, so the result has the count as its mean, and a variance of 0.
    """
    q_mean, q_variance, covariance = (values[name] for name in Q_MOMENTS)
    prior_mean, prior_variance = law._probability_moments(values)
    # The regression of the record on q has the coefficient mean / q_scale.
    q_scale = q_mean / jnp.clip(
        ratio(ratio(covariance, q_variance) * q_mean, mean), _MIN_SHARE, 1.0
    )
    relative_variance = ratio(ratio(q_variance, q_scale), q_scale)
    # Split the variance that is neither Poisson nor due to q. The part from the record's own kind
    # falls with q, and the part from the other kinds does not.
    extra_variance = variance - mean - relative_variance * mean**2
    same_kind_variance = values[DISPERSION] * ratio(mean, q_scale) ** 2 * (q_mean**2 + q_variance)
    other_kinds_variance = jnp.maximum(extra_variance - same_kind_variance, 0.0)
    excess = ratio(extra_variance - other_kinds_variance, mean * (1 + relative_variance))
    # Earlier records have already changed the moments of q. Its prior is tilted to about those
    # moments, by the likelihood of an imagined Poisson count.
    tilt_rate = ratio(q_mean - prior_mean, prior_variance)
    earlier_count = ratio(
        jnp.maximum(1 - ratio(q_variance, prior_variance), 0.0), relative_variance
    )

    def tilted_nodes(weight: Array) -> tuple[Nodes, Array]:
        """Return nodes for the tilted prior of q, and the factor f at each.

        The record, times ``weight``, also has a say in where the nodes are placed.
        """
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

    # The more the record varies beyond a Poisson count, the less it should narrow the nodes.
    share = relative_information(count, mean, jnp.maximum(excess, -0.999))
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
    # The tilted prior is not normalised, so its integral is divided out.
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
    """Weigh a record by integrating over its random q, as a ``Weigh`` function.

    Two moments alone would lose the shape of q's distribution, however large the population.
    """
    names = [*Q_MOMENTS, DISPERSION, *law.supports]
    return update_by_quadrature(
        partial(_integrate_over_q, law), names, count, mean, variance, values
    )
