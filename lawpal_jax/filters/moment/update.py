"""Update a mean and a covariance by a stream's counts, one count at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.moment.packing import named
from lawpal_jax.filters.moment.predict import diagonal
from lawpal_jax.filters.moment.state import Moments, StateLayout
from lawpal_jax.filters.poisson.update import expected_reports, prior_moments
from lawpal_jax.model.streams import Reporting, gather
from lawpal_jax.numerics.derivatives import transposed, with_stored_slopes
from lawpal_jax.numerics.dispersed import feasible_excess, information_share, log_constant, thin
from lawpal_jax.numerics.quadrature import (
    beta_nodes,
    long_tailed_nodes,
    normalise,
    weighted_moments,
)
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.numerics.xla.scan import scan_or_call

# A count's variance is at least this share of its mean, so that a surprise is never divided by 0.
_LEAST_DISPERSION = 1e-6


class CountUpdate(NamedTuple):
    term: Array
    mean: Array
    variance: Array
    probability: Array
    probability_variance: Array


def weigh_count(count: Array, mean: Array, variance: Array, reporting: Reporting) -> CountUpdate:
    """The count's log probability, and the true count's moments given it."""
    excess = feasible_excess(count, mean, jnp.where(mean > 0, ratio(variance, mean) - 1, 0.0))
    constant = log_constant(count, mean, excess)
    if reporting.spread is None:
        kernel, mean, variance = thin(count, mean, excess, reporting.mean)
        return CountUpdate(constant + kernel, mean, variance, reporting.mean, 0 * reporting.mean)
    share = information_share(*jax.lax.stop_gradient((count, mean, excess)))
    setting = count * share, mean * share, reporting.mean, reporting.spread
    if reporting.is_beta:
        points, log_weights = beta_nodes(*setting, jnp.zeros(()))
    else:
        points, log_weights = long_tailed_nodes(*setting, ratio(jnp.maximum(excess, 0.0), mean))
    kernels, means, variances = thin(count[..., None], mean[..., None], excess[..., None], points)
    total, shares = normalise(log_weights + kernels)
    centre, between = weighted_moments(shares, means)
    within = jnp.sum(shares * variances, axis=-1)
    return CountUpdate(
        constant + total, centre, between + within, *weighted_moments(shares, points)
    )


def _one_count(
    layout: StateLayout, is_beta: bool, before: Moments, inputs: Any
) -> tuple[Moments, CountUpdate]:
    row, seen, count, q, spread = inputs
    column = (before.covariance * row).sum(-1)
    mean = jnp.maximum((before.mean * row).sum(-1), 0.0)
    least = max(_LEAST_DISPERSION, 10 * jnp.finfo(mean.dtype).eps) * mean
    variance = jnp.maximum((column * row).sum(-1), 0.0) + least

    def weigh(
        count: Array, mean: Array, variance: Array, q: Array, spread: Any = None
    ) -> CountUpdate:
        return weigh_count(count, mean, variance, Reporting(q, spread, is_beta, None, None))

    update = (
        weigh(count, mean, variance, q)
        if spread is None
        else with_stored_slopes(weigh, count, mean, variance, q, spread)
    )
    # A correlation far above 1 is rounding error, which a tiny variance would blow up.
    is_real = column**2 <= 4 * before.variance * variance[:, None]
    gain = ratio(jnp.where(is_real & seen[:, None].astype(bool), column, 0.0), variance[:, None])
    after = Moments(
        before.mean + gain * (update.mean - mean)[:, None],
        before.covariance
        + gain[:, :, None] * (gain * (update.variance - variance)[:, None])[:, None, :],
    )
    return layout.constrained(before, after), update


def _with_records(
    moments: Moments, rows: Array, mixing: Array, q: Array, doubt: Array, spurious: Array
) -> Moments:
    """Append the recorded counts, whose first two moments are exact, to the variables."""
    truth, across = moments.mean @ rows.T, moments.covariance @ rows.T
    effect = mixing * q[:, None, :]
    records = (effect * truth[:, None, :]).sum(-1) + spurious
    among = rows @ across
    square = truth**2 + (among * jnp.eye(len(rows))).sum(-1)
    independent = doubt * square - truth * (doubt + q * q)
    within = (
        effect @ among @ transposed(effect)
        + (mixing * independent[:, None, :]) @ mixing.T
        + diagonal(records)
    )
    across = across @ transposed(effect)
    return Moments(
        jnp.concatenate([moments.mean, records], 1),
        jnp.block([[moments.covariance, across], [transposed(across), within]]),
    )


class Assimilated(NamedTuple):
    moments: Moments
    terms: Array
    expected: Array
    probability: tuple[Array, Array]
    """The mean and variance of q."""
    truth: tuple[Array, Array]
    """The true counts' mean and variance, before these reports."""


def assimilate(
    layout: StateLayout, name: str, before: Moments, seen: Array, count: Array, reporting: Reporting
) -> Assimilated:
    model, key = layout.model, ("count", name)
    channel = model.structure.channels[name]
    counts = layout.packing({key: channel.axes})

    def truth(parts: Any) -> Any:
        return {
            key: parts["window", name]
            if channel.is_incidence
            else gather(model, name, named("state", parts))
        }

    def packed(value: Any) -> Any:
        return None if value is None else counts.pack({key: value})

    rows, prior = layout.linear_map(truth, counts), prior_moments(reporting)
    true_mean = truth(layout.variables.unpack(before.mean))[key]
    true_variance = counts.unpack(((rows @ before.covariance) * rows).sum(-1))[key]
    expected = expected_reports(true_mean, prior[0], reporting)
    moments, width, q, spread = before, layout.variables.width, reporting.mean, reporting.spread
    is_blurred = reporting.misreporting is not None or reporting.spurious is not None
    if is_blurred:
        layout.refuse_mixed_blocks(name)
        kinds = jnp.eye(1) if reporting.misreporting is None else reporting.misreporting.T
        mixing = jnp.kron(kinds, jnp.eye(counts.width // len(kinds)))
        spurious = 0.0 if reporting.spurious is None else reporting.spurious
        moments = _with_records(before, rows, mixing, *map(packed, (*prior, spurious)))
        rows, q, spread = jnp.eye(width + counts.width)[width:], jnp.ones(()), None

    by_count = jax.tree.map(
        jnp.transpose, (packed(1.0 * seen), packed(count), packed(q), packed(spread))
    )
    moments, updates = scan_or_call(
        lambda m, x: _one_count(layout, reporting.is_beta, m, x), moments, (rows, *by_count)
    )
    term, _, _, *posterior = (counts.unpack(values.T)[key] for values in updates)
    mean, variance = (
        jnp.where(seen & (not is_blurred), new, old)
        for new, old in zip(posterior, prior, strict=True)
    )
    after = Moments(moments.mean[:, :width], moments.covariance[:, :width, :width])
    return Assimilated(
        after, jnp.where(seen, term, 0.0), expected, (mean, variance), (true_mean, true_variance)
    )
