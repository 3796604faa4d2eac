"""The low-rank filter's update, which changes only the latent variables, one count at a time.

``reports.py`` writes a true count as H = h + a^T z + b^T w + an independent error. The belief about
z is normal, with covariance S. Given z, each block's w is normal too, with mean c + A z and
covariance T.

    S   SharedLatent.covariance    (rank, rank)
    c   LocalLatent.intercept      (block, local)
    A   LocalLatent.coefficients   (block, local, rank)
    T   LocalLatent.covariance     (block, local, local)

Let H have the current mean h and variance V. Its rule gives the mean E and variance W after the
report, as in ``moment/update.py``. These are summarised as

    score = (E - h) / V,        precision = (V - W) / V^2

Every mean then moves by the score times its covariance with H. Every covariance falls by the
precision times the product of two such covariances. With a for the total loadings on z, which
include A^T b:

    mean of z += score S a,        S -= precision (S a) (S a)^T

``_assimilate_layer`` has the update of w. The variables themselves are touched only once, after all
the counts. See docs/moment.md.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.low_rank.covariance import Covariance
from lawpal_jax.filters.low_rank.layout import LowRankLayout
from lawpal_jax.filters.low_rank.reports import Reports
from lawpal_jax.filters.moment.layout import soft_floor
from lawpal_jax.filters.moment.rules import Rule, add_variance_floor
from lawpal_jax.model.reporting.law import CountUpdate
from lawpal_jax.numerics.derivatives import transposed
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.numerics.xla.fusion import fused
from lawpal_jax.numerics.xla.scan import scan_or_call, split_scan
from lawpal_jax.shapes import Float

# The knee of ``soft_floor``, as a share of a true count's predicted mean. The step's earlier counts
# lower that mean freely down to here.
_KNEE = 0.1


class SharedLatent(NamedTuple):
    """The normal belief about the shared latent variables z."""

    mean: Float[Array, " rank"]
    covariance: Float[Array, "rank rank"]


class LocalLatent(NamedTuple):
    """The belief about each block's w given z, whose mean is ``intercept + coefficients @ z``."""

    intercept: Float[Array, "block local"]
    coefficients: Float[Array, "block local rank"]
    covariance: Float[Array, "block local local"]


class Latent(NamedTuple):
    """The belief about z and, if there are local directions, about w."""

    shared: SharedLatent
    local: LocalLatent | None


class Gains(NamedTuple):
    """What each count did to the latent variables, which the smoother replays on errors."""

    score: Array
    precision: Array
    variance: Array
    """V, the true count's variance just before its report was assimilated."""
    loadings: Array
    """a, the true count's coefficients on z, including those that act through w."""
    cross_covariance: Array
    """S a, its covariances with z."""
    local_loadings: Array | None = None
    """b, its coefficients on its block's w."""
    local_gain: Array | None = None
    """k = T b / u, as in ``_assimilate_layer``."""


def prior_latent(covariance: Covariance) -> Latent:
    """The latent variables before any count: they have mean 0, and z and w are independent."""
    assert covariance.shared is not None
    weights = covariance.shared.weights[0]
    shared = SharedLatent(jnp.zeros(len(weights)), weights)
    if covariance.local is None:
        return Latent(shared, None)
    local_weights = covariance.local.weights
    coefficients = jnp.zeros((*local_weights.shape[:2], len(weights)))
    return Latent(
        shared, LocalLatent(jnp.zeros(local_weights.shape[:2]), coefficients, local_weights)
    )


def _assimilate_count(
    rule: Rule, before: SharedLatent, row: tuple[Reports, Array]
) -> tuple[SharedLatent, tuple[Gains, Array, CountUpdate, Array]]:
    """Update z by one count, as the body of a scan.

    ``row`` has the count, and the shift b^T c in its mean that comes from its block. The outputs
    are its gains, the shift in its mean that came from z, and what ``Rule.update`` gave.
    """
    report, local_shift = row
    cross_covariance = (before.covariance * report.shared_loadings).sum(1)
    shift = (report.shared_loadings * before.mean).sum()
    if rule.is_log_normal:
        mean = report.mean * jnp.exp(jnp.clip(ratio(local_shift + shift, report.mean), -50, 50))
    else:
        mean = soft_floor(_KNEE * report.mean, report.mean + local_shift + shift)
    variance = add_variance_floor(
        mean, report.independent_variance + (report.shared_loadings * cross_covariance).sum()
    )
    arguments = report.reported, mean, variance, report.values, report.outliers
    if rule.is_log_normal:
        # A log-normal amount's sd is a share of its mean, so it moves as the mean does.
        arguments = *arguments[:2], variance * ratio(mean, report.mean) ** 2, *arguments[3:]
    # The laws work on arrays, so the scalars get an axis and lose it again.
    update, genuine_probability = jax.tree.map(
        lambda array: array[0], rule.update(*jax.tree.map(lambda array: array[None], arguments))
    )
    inverse_variance = ratio(1.0 * report.seen, variance)
    if rule.is_log_normal:
        # The update is of the standard normal behind H, whose prior has mean 0 and variance 1.
        score = update.mean * inverse_variance * jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
        precision = (1 - update.variance) * inverse_variance
    else:
        score = (update.mean - mean) * inverse_variance
        precision = (1 - update.variance * inverse_variance) * inverse_variance
    after = SharedLatent(
        before.mean + score * cross_covariance,
        before.covariance - precision * cross_covariance * cross_covariance[:, None],
    )
    gains = Gains(score, precision, variance, report.shared_loadings, cross_covariance)
    return after, (gains, shift, update, genuine_probability)


def update_intercept(before: Array, gains: Gains, scores: Array, shifts: Array) -> Array:
    """Update each block's intercept by one count: c += k (score + precision * shift).

    ``shifts`` has a^T times the mean of z, as it was when each count was assimilated.
    """
    assert gains.local_gain is not None
    return before + gains.local_gain * (scores + gains.precision * shifts)[:, None]


def _assimilate_layer(
    rule: Rule, before: Latent, reports: Reports
) -> tuple[Latent, tuple[Gains, CountUpdate, Array]]:
    """Update z and w by one layer of counts, which are independent given z.

    First w is integrated out, which leaves each true count with the variance v given z. The counts
    then update z in turn. Last, each block's w given z is updated by its one count:

        u = 1 - precision (V - v),        k = T b / u
        A -= precision k a^T,        T -= precision k (T b)^T

    u is the share of the report's variance that z leaves unexplained.
    """
    local = before.local
    loadings = reports.local_loadings
    local_shifts = jnp.zeros_like(reports.mean)
    if local is not None and loadings is not None:
        cross_covariance = (local.covariance * loadings[:, None]).sum(-1)
        local_shifts = (loadings * local.intercept).sum(-1)
        variance_given_z = reports.independent_variance + (loadings * cross_covariance).sum(-1)
        total_loadings = reports.shared_loadings + (loadings[..., None] * local.coefficients).sum(1)
        reports = reports._replace(
            independent_variance=variance_given_z,
            shared_loadings=total_loadings,
            local_loadings=None,
        )
    shared, (gains, shifts, *results) = fused(
        partial(split_scan, partial(_assimilate_count, rule)),
        before.shared,
        (reports, local_shifts),
    )
    if local is not None and loadings is not None:
        # The floor keeps u positive. It is reached only where z has a negative variance, and a
        # count widens the belief.
        floor = jnp.clip(ratio(reports.independent_variance, gains.variance), 1e-6, 1.0) / 2
        unexplained_share = jnp.maximum(
            1 - gains.precision * (gains.variance - reports.independent_variance), floor
        )
        gains = gains._replace(
            local_loadings=loadings, local_gain=cross_covariance / unexplained_share[:, None]
        )
        gain = (gains.precision[:, None] * cross_covariance / unexplained_share[:, None])[..., None]
        local = LocalLatent(
            update_intercept(local.intercept, gains, gains.score, shifts),
            local.coefficients - gain * gains.loadings[:, None],
            local.covariance - gain * cross_covariance[:, None],
        )
    return Latent(shared, local), (gains, *results)


def assimilate(
    rule: Rule, before: Latent, layers: Reports
) -> tuple[Latent, tuple[Gains, CountUpdate, Array]]:
    """Update the latent variables by a batch's counts, layer by layer.

    Also returns, by layer and count: the gains, the rule's update, and the probability that the
    count is no outlier.
    """
    return scan_or_call(partial(_assimilate_layer, rule), before, layers)


def posterior_covariance(layout: LowRankLayout, before: Covariance, latent: Latent) -> Covariance:
    """The variables' covariance after the counts, from the updated latent variables.

    Since w now depends on z, the shared directions gain A^T times the local ones. The diagonal is
    not updated, so the result is wrong for the true counts that were reported. The next step
    empties those.
    """
    assert before.shared is not None
    shared = before.shared._replace(weights=latent.shared.covariance[None])
    if before.local is None or latent.local is None:
        return before._replace(shared=shared)
    through_blocks = transposed(latent.local.coefficients) @ before.local.directions
    directions = shared.directions + jax.vmap(layout.local_to_whole, 1, 1)(through_blocks)
    return before._replace(
        shared=shared._replace(directions=directions),
        local=before.local._replace(weights=latent.local.covariance),
    )


def change_in_mean(
    layout: LowRankLayout, after: Covariance, shared: Array, intercept: Array | None
) -> Float[Array, "1 variable"]:
    """The change in the packed mean, from the mean of z and the intercept c.

    Those multiply the shared and the local directions. ``after`` must come from
    ``posterior_covariance``, so that its shared directions include the effect of z through w.
    """
    assert after.shared is not None
    change = (shared[:, None] * after.shared.directions).sum(1)
    if after.local is None or intercept is None:
        return change
    return change + layout.local_to_whole((intercept[..., None] * after.local.directions).sum(1))
