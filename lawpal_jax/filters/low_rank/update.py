"""Take in a step's counts one at a time, by updating the latent numbers alone.

A count whose true value has variance V moves every mean by its covariance with that value times a
``score``, and lowers every covariance likewise by a ``precision``. In the docs' "Update" these are
(E - h) / V and (V - W) / V^2. The variables themselves are touched only once, at the end.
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

# As a share of a count's predicted mean: where earlier counts of the step stop lowering it freely.
_KNEE = 0.1


class SharedLatent(NamedTuple):
    """The belief about z."""

    mean: Float[Array, " rank"]
    covariance: Float[Array, "rank rank"]


class LocalLatent(NamedTuple):
    """The belief about each block's w given z, whose mean is ``intercept + slopes @ z``."""

    intercept: Float[Array, "block local"]
    coefficients: Float[Array, "block local rank"]
    covariance: Float[Array, "block local local"]


class Latent(NamedTuple):
    shared: SharedLatent
    local: LocalLatent | None


class Gains(NamedTuple):
    """What each count did to the latent numbers."""

    score: Array
    precision: Array
    variance: Array
    loadings: Array
    """The true count's slopes in z, with those that act through w."""
    cross_covariance: Array
    """Its covariances with z."""
    local_loadings: Array | None = None
    local_gain: Array | None = None
    """Its covariances with w given z, over the share of its report's variance that z leaves."""


def prior_latent(covariance: Covariance) -> Latent:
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
    """The row has the shift that the count's mean owes to its block. Returns z's shift too."""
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
    if rule.is_log_normal:  # Its sd is a share of its mean, and moves with that.
        arguments = *arguments[:2], variance * ratio(mean, report.mean) ** 2, *arguments[3:]
    # The laws work on arrays.
    update, genuine_probability = jax.tree.map(
        lambda array: array[0], rule.update(*jax.tree.map(lambda array: array[None], arguments))
    )
    inverse_variance = ratio(1.0 * report.seen, variance)
    if rule.is_log_normal:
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
    """``shifts`` are those that z had given each true count when it was taken in."""
    assert gains.local_gain is not None
    return before + gains.local_gain * (scores + gains.precision * shifts)[:, None]


def _assimilate_layer(
    rule: Rule, before: Latent, reports: Reports
) -> tuple[Latent, tuple[Gains, CountUpdate, Array]]:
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
        # The floor is met only where z has a negative variance and a count widens the belief.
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
    """Also returns, by layer and count, the chance that each is no outlier."""
    return scan_or_call(partial(_assimilate_layer, rule), before, layers)


def posterior_covariance(layout: LowRankLayout, before: Covariance, latent: Latent) -> Covariance:
    """It is wrong for the true counts that were seen, which the next step empties."""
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
    """From the mean of z, and the intercept of w."""
    assert after.shared is not None
    change = (shared[:, None] * after.shared.directions).sum(1)
    if after.local is None or intercept is None:
        return change
    return change + layout.local_to_whole((intercept[..., None] * after.local.directions).sum(1))
