"""The moment filter's update by a stream's counts, which it assimilates one at a time.

Each array has a first axis for the block, and all the blocks take one count at once.

    m      before.mean         (variable,)
    P      before.covariance   (variable, variable)
    r      entry.row           (variable,)   the true count is H = r^T x + offset
    h, V   mean, variance      scalars       the predicted mean and variance of H
    E, W   update              scalars       its mean and variance given the report
    K      gain                (variable,)   P r / V

The stream's ``Rule`` gives the term, E and W. The other variables are taken to depend linearly on
H, so

    m' = m + K (E - h),        P' = P + K K^T (W - V)

P' is a conditional covariance plus K K^T W, so it is positive semi-definite. The means are then
constrained to stay valid, and under strong noise the covariance is rescaled.

``assimilate`` is the way in, and ``update_by_count`` has these equations. See docs/moment.md.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.filters.moment.packing import Packing, Parts, block_jacobians, select_group
from lawpal_jax.filters.moment.records import (
    DISPERSION,
    append_probabilities,
    append_records,
    current_q_moments,
    weigh_record,
)
from lawpal_jax.filters.moment.rules import Rule, add_variance_floor, rule_for
from lawpal_jax.filters.moment.state import Moments, StateLayout
from lawpal_jax.filters.moment.strong_noise import (
    SCALING_POWER,
    error_scales,
    rescale_covariance,
    update_on_log_scale,
)
from lawpal_jax.filters.observations import Observation
from lawpal_jax.filters.smoothing.adjoint import Innovation, StreamUpdate
from lawpal_jax.model.reporting.custom import ENTRY
from lawpal_jax.model.reporting.law import (
    CountUpdate,
    predict_report,
)
from lawpal_jax.model.reporting.outliers import Contamination
from lawpal_jax.model.reporting.stream import Reporting
from lawpal_jax.model.reporting.thinning import SPURIOUS, RandomThinning, Thinning
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.streams import gather
from lawpal_jax.numerics.counts.dispersed import excess_of
from lawpal_jax.numerics.derivatives import symmetric
from lawpal_jax.numerics.quadrature import mixture_moments
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.numerics.xla.scan import scan_or_call
from lawpal_jax.shapes import Float, PyTree


class StreamResult(NamedTuple):
    """The result of the update by one stream. Its counts' arrays have the stream's shape."""

    moments: Moments
    """The variables' moments after the update."""
    terms: Array
    expected: Array
    """The reports' predicted means."""
    probability: tuple[Array, Array] | None
    """For a thinning: the mean and variance of q."""
    true_moments: tuple[Array, Array]
    """The true counts' mean and variance, before these reports."""
    for_smoother: StreamUpdate


class CountResult(NamedTuple):
    """The result of weighing one count in each block."""

    update: CountUpdate
    genuine_probability: Array
    """The probability, given the count, that it is no outlier."""
    innovation: Innovation | None
    """What the smoother needs. It is None unless the filter is detailed."""


class Entry(NamedTuple):
    """One count in each block. Its true count is ``row @ variables + offset``."""

    row: Float[Array, "block variable"]
    offset: Float[Array, " block"]
    probability_row: Float[Array, "block variable"] | None
    """Picks the count's q from the variables, if it is among them."""
    seen: Float[Array, " block"]
    """1 where the count is present, and 0 where it is missing."""
    reported: Float[Array, " block"]
    values: Arrays
    """The arguments of the stream's law, for this count."""
    outliers: Contamination | None


def _innovation(
    entry: Entry, gain: Array, variance: Array, change: tuple[Array, Array], scales: tuple
) -> Innovation:
    """Describe the update by one count as a linear map on errors, for the smoother.

    ``change`` has the shift E - h in the true count's mean, and the factor W / V on its variance.
    The score is then (E - h) / V, and the information is (V - W) / V^2.

    ``scales`` has the factors by which the update rescaled two parts of each error: the part that
    the true count does not explain, and the part that it does.
    """
    (shift, factor), (unexplained, explained) = change, scales
    # Below this variance the information would overflow, so the count is treated as missing.
    is_informative = entry.seen.astype(bool) & (variance > jnp.finfo(variance.dtype).tiny ** 0.4)
    precision = ratio(1.0 * is_informative, variance * is_informative)
    shift, factor = jnp.where(is_informative, shift, 0.0), jnp.where(is_informative, factor, 1.0)
    loading = (factor[:, None] * explained - unexplained) * gain
    unexplained = jnp.broadcast_to(unexplained, gain.shape)
    return Innovation(entry.row, shift * precision, (1 - factor) * precision, unexplained, loading)


def update_by_count(
    layout: StateLayout,
    weigh: Callable[[Array, Array], tuple[CountUpdate, Array]],
    before: Moments,
    entry: Entry,
    is_log_normal: bool = False,
) -> tuple[Moments, CountResult]:
    """Update the moments by one count in each block, by the equations at the top of this file.

    ``weigh`` takes h and V, and returns what ``Rule.update`` does. A missing count has a gain of 0.
    """
    row, seen = entry.row, entry.seen
    cross_covariance = (before.covariance * row[:, None, :]).sum(-1)
    mean = jnp.maximum((before.mean * row).sum(-1) + entry.offset, 0.0)
    variance = add_variance_floor(mean, (cross_covariance * row).sum(-1))
    update, genuine_probability = weigh(mean, variance)
    # A correlation above 2 is rounding error, which a tiny variance would blow up.
    is_plausible = cross_covariance**2 <= 4 * before.variance * variance[:, None]
    gain = ratio(
        jnp.where(is_plausible & seen[:, None].astype(bool), cross_covariance, 0.0),
        variance[:, None],
    )
    is_count, is_relative = layout.nonnegative_mask(before), layout.has_relative_errors
    is_scaled = is_log_normal or layout.has_strong_noise or is_relative
    power = 1.0 if is_relative and not is_log_normal else SCALING_POWER
    if is_log_normal:
        sd = jnp.sqrt(jnp.where(mean > 0, variance, 1.0))
        after = update_on_log_scale(before, gain * sd[:, None], update, is_count)
    else:
        covariance_change = (
            gain[:, :, None] * (gain * (update.variance - variance)[:, None])[:, None, :]
        )
        linear_mean = before.mean + gain * (update.mean - mean)[:, None]
        after = Moments(linear_mean, symmetric(before.covariance + covariance_change))
        after = layout.constrain(before, after, is_relative)
        if is_scaled:
            explained = gain[:, :, None] * (gain * update.variance[:, None])[:, None, :]
            after = rescale_covariance(before, after, explained, is_count, power)
    if not layout.detailed:
        return after, CountResult(update, genuine_probability, None)
    scales = error_scales(before.mean, after.mean, is_count, power) if is_scaled else 1.0
    if is_log_normal:
        effects = (update.mean * sd, update.variance), (scales, scales)
    else:
        effects = (update.mean - mean, ratio(update.variance, variance)), (scales, 1.0)
    innovation = _innovation(entry, gain, variance, *effects)
    return after, CountResult(update, genuine_probability, innovation)


def _assimilate_count(
    layout: StateLayout, rule: Rule, before: Moments, entry: Entry
) -> tuple[Moments, CountResult]:
    """Update by one entry under a stream's rule, as the body of a scan."""
    values = entry.values
    if entry.probability_row is not None:
        cross_covariance = (before.covariance * entry.row[:, None, :]).sum(-1)
        values = values | current_q_moments(before, entry.probability_row, cross_covariance)
    weigh = partial(rule.update, entry.reported, values=values, outliers=entry.outliers)
    return update_by_count(layout, weigh, before, entry, rule.is_log_normal)


def _true_means(
    moments: Moments,
    rows: Float[Array, "block count variable"],
    offsets: Float[Array, "block count"],
) -> Float[Array, "block count"]:
    """The mean of each true count, which is its row times the mean, plus its offset."""
    return (rows * moments.mean[:, None, :]).sum(-1) + offsets


def _selection_rows(moments: Moments, first: int, count: int) -> Array:
    """Rows that pick ``count`` consecutive variables, from index ``first``, in each block."""
    blocks, width = moments.mean.shape
    return jnp.broadcast_to(jnp.eye(width)[first : first + count], (blocks, count, width))


def observation_rows(
    layout: StateLayout,
    name: str,
    counts: Packing,
    before: Moments,
    reporting_given: Callable[[Array], Reporting] | None,
) -> tuple[Float[Array, "block count variable"], Float[Array, "block count"]]:
    """A stream's true counts as linear functions of the variables: their rows and offsets.

    Reporting may read a variable, such as a noise. Its effect on the report's mean is then
    linearised, and is treated as the change in the true count that would have the same effect:

        extra row = (d report / d variables) / (d report / d true count)

    The offset makes that change 0 at the mean.
    """
    (key,), channel = counts.shapes, layout.model.structure.channels[name]

    def true_counts(parts: Parts) -> Parts:
        if channel.is_incidence:
            return {key: parts["window", name]}
        return {key: gather(layout.model, name, select_group("state", parts))}

    matrix = layout.linear_map(true_counts, counts)
    rows = jnp.broadcast_to(matrix, (layout.block_count, *matrix.shape))
    if reporting_given is None:
        return rows, jnp.zeros(rows.shape[:2])

    def report_mean(true: Array, variables: Array) -> Array:
        law, values, *_ = reporting_given(variables)
        return counts.pack({key: law.moments(true, values)[0]})

    true = true_counts(layout.variables.unpack(before.mean))[key]
    _, derivative_in_count = jax.jvp(
        lambda x: report_mean(x, before.mean), (true,), (jnp.ones_like(true),)
    )
    _, pull_back = jax.vjp(partial(report_mean, true), before.mean)
    extra_rows = ratio(
        block_jacobians(pull_back, derivative_in_count)[0], derivative_in_count[..., None]
    )
    return rows + extra_rows, -(extra_rows * before.mean[:, None, :]).sum(-1)


def count_packing(layout: StateLayout, name: str) -> Packing:
    """The packing of one stream's counts, with a row for each block."""
    return layout.packing({("count", name): layout.model.structure.channels[name].axes})


def count_entries(
    counts: Packing, observation: Observation, values: Arrays, *rows: PyTree
) -> Entry:
    """Arrange a stream's counts as entries to scan over, with a first axis for the count.

    ``rows`` are the first three fields of an ``Entry``, each with axes for the block and the count.
    """
    ((key, (shape, _)),), (seen, count, reporting) = counts.shapes.items(), observation
    # A custom law is told which entry of its stream each count is.
    values = values | {ENTRY: jnp.asarray(np.arange(np.prod(shape)).reshape(shape), float)}
    other_fields = jax.tree.map(
        lambda value: counts.pack({key: value}), (1.0 * seen, count, values, reporting.outliers)
    )
    return jax.tree.map(lambda array: jnp.swapaxes(array, 0, 1), Entry(*rows, *other_fields))


def stream_result(
    after: Moments,
    counts: Packing,
    observation: Observation,
    true_moments: tuple[Array, Array],
    by_entry: CountResult,
    appended: Array | None = None,
) -> StreamResult:
    """Collect the results for a stream's counts, stacked by the scan, into the stream's shape."""
    (key,), (seen, _, reporting) = counts.shapes, observation
    law, values = reporting.law, reporting.values
    update, genuine_probability = jax.tree.map(
        lambda array: counts.unpack(array.T)[key], by_entry[:2]
    )
    expected = reporting.recorded(predict_report(law, *true_moments, values).mean)
    probability = law._probability_moments(values) if isinstance(law, Thinning) else None
    if probability is not None and isinstance(law, RandomThinning):
        probability = mixture_moments(seen * genuine_probability, update.probability, probability)
    terms = jnp.where(seen, update.term, 0.0)
    for_smoother = StreamUpdate(by_entry.innovation, appended)
    return StreamResult(after, terms, expected, probability, true_moments, for_smoother)


def assimilate(
    layout: StateLayout,
    name: str,
    before: Moments,
    observation: Observation,
    reporting_given: Callable[[Array], Reporting] | None,
    closed_form: bool,
) -> StreamResult:
    """Update the moments by all the counts of one stream.

    ``reporting_given`` maps the packed variables to the stream's reporting. It is None unless the
    reporting reads a noise or a held value.
    """
    reporting, counts, key = observation.reporting, count_packing(layout, name), ("count", name)

    def pack(value: ArrayLike) -> Array:
        return counts.pack({key: value})

    rows, offsets = observation_rows(layout, name, counts, before, reporting_given)
    true_mean = counts.unpack(_true_means(before, rows, offsets))[key]
    true_variance = counts.unpack(((rows @ before.covariance) * rows).sum(-1))[key]
    law = reporting.law
    values, contrast = law._one_at_a_time(true_mean, reporting.values)
    # A share of a total also depends on the other true counts. Their errors are treated as part of
    # this true count's error, and its mean stays as it is.
    if contrast is not None:
        apply_contrast = jax.vmap(
            lambda errors: pack(contrast.of_errors(counts.unpack(errors)[key])), -1, -1
        )
        contrasted = apply_contrast(rows)
        rows, offsets = contrasted, _true_means(before, rows - contrasted, offsets)

    moments, width, probability_rows, appended = before, layout.variables.width, None, None
    rule = rule_for(layout.model, name, law, closed_form)
    if (
        reporting.has_false_records
        and reporting.misreporting is None
        and isinstance(law, RandomThinning)
    ):
        # The law integrates over q itself. A record's two moments would lose the shape of q's
        # distribution, however large the population.
        values = values | {SPURIOUS: jnp.asarray(reporting.spurious)}
        rule = rule._replace(weigh=type(law)._update_with_spurious)
    elif isinstance(law, Thinning) and reporting.has_false_records:
        # The records join the variables for the length of this update, as in ``records.py``.
        kinds = jnp.eye(1) if reporting.misreporting is None else reporting.misreporting.T
        mixing = jnp.kron(kinds, jnp.eye(counts.width // len(kinds)))
        spurious = 0.0 if reporting.spurious is None else reporting.spurious
        prior = law._probability_moments(values)
        packed_mean, q, q_variance, spurious = map(pack, (true_mean, *prior, spurious))
        moments = append_records(before, rows, packed_mean, mixing, q, q_variance, spurious)
        if isinstance(law, RandomThinning):
            moments = append_probabilities(moments, packed_mean, mixing, q, q_variance)
            probability_rows = _selection_rows(moments, width + counts.width, counts.width)
            values = values | {DISPERSION: ratio(excess_of(true_mean, true_variance), true_mean)}
            rule = rule._replace(weigh=weigh_record)
        else:
            # The records are observed in full, which is a thinning with q = 1.
            values = reporting.given_probability(jnp.ones(())).values
        # For the smoother: the records depend on the variables through the true counts, and the
        # probabilities do not depend on them at all.
        extra = moments.mean.shape[1] - width - counts.width
        appended = jnp.pad((mixing * q[:, None, :]) @ rows, ((0, 0), (0, extra), (0, 0)))
        rows, offsets = _selection_rows(moments, width, counts.width), 0 * offsets

    entries = count_entries(counts, observation, values, rows, offsets, probability_rows)
    moments, by_entry = scan_or_call(partial(_assimilate_count, layout, rule), moments, entries)
    # Drop any variables that were appended.
    after = Moments(moments.mean[:, :width], moments.covariance[:, :width, :width])
    return stream_result(after, counts, observation, (true_mean, true_variance), by_entry, appended)
