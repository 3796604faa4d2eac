"""Update a mean and a covariance by a stream's counts, one at a time: the docs' "Update"."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.filters.moment.packing import Packing, Parts, named, own_jacobians
from lawpal_jax.filters.moment.records import (
    DISPERSION,
    belief_in_probability,
    weigh_record,
    with_probabilities,
    with_records,
)
from lawpal_jax.filters.moment.rules import Rule, rule_for, with_least_dispersion
from lawpal_jax.filters.moment.state import Moments, StateLayout
from lawpal_jax.filters.moment.strong_noise import POWER, following, moved_on_log_scale, rescaled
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
from lawpal_jax.shapes import PyTree


class Assimilated(NamedTuple):
    moments: Moments
    terms: Array
    expected: Array
    probability: tuple[Array, Array] | None
    """For a thinning: the mean and variance of q."""
    truth: tuple[Array, Array]
    """The true counts' mean and variance, before these reports."""
    for_smoother: StreamUpdate


class Weighed(NamedTuple):
    """What taking in one count found."""

    update: CountUpdate
    genuine: Array
    """The chance that the count is no outlier."""
    innovation: Innovation | None
    """Only a filter in detail finds it."""


class Entry(NamedTuple):
    """One count in each block. Its true count is ``row @ variables + offset``."""

    row: Array
    offset: Array
    probability_row: Array | None
    """Picks the count's q from the variables, if it is among them."""
    seen: Array
    reported: Array
    values: Arrays
    outliers: Contamination | None


def _innovation(
    entry: Entry, gain: Array, variance: Array, change: tuple[Array, Array], scales: tuple
) -> Innovation:
    """``change`` has the shift in the true count's mean, and the factor on its variance.

    ``scales`` has the factors on the errors that the true count does not explain, and on the rest.
    """
    (shift, factor), (unexplained, explained) = change, scales
    # Below this variance the information would overflow.
    is_informative = entry.seen.astype(bool) & (variance > jnp.finfo(variance.dtype).tiny ** 0.4)
    precision = ratio(1.0 * is_informative, variance * is_informative)
    shift, factor = jnp.where(is_informative, shift, 0.0), jnp.where(is_informative, factor, 1.0)
    loading = (factor[:, None] * explained - unexplained) * gain
    unexplained = jnp.broadcast_to(unexplained, gain.shape)
    return Innovation(entry.row, shift * precision, (1 - factor) * precision, unexplained, loading)


def updated_by(
    layout: StateLayout,
    weigh: Callable[[Array, Array], tuple[CountUpdate, Array]],
    before: Moments,
    entry: Entry,
    is_log_normal: bool = False,
) -> tuple[Moments, Weighed]:
    """``weigh`` takes the true count's mean and variance, and gives what ``Rule.update`` does."""
    row, seen = entry.row, entry.seen
    column = (before.covariance * row[:, None, :]).sum(-1)
    mean = jnp.maximum((before.mean * row).sum(-1) + entry.offset, 0.0)
    variance = with_least_dispersion(mean, (column * row).sum(-1))
    update, genuine = weigh(mean, variance)
    # A correlation far above 1 is rounding error, which a tiny variance would blow up.
    is_real = column**2 <= 4 * before.variance * variance[:, None]
    gain = ratio(jnp.where(is_real & seen[:, None].astype(bool), column, 0.0), variance[:, None])
    is_count, is_relative = layout.counts(before), layout.has_relative_errors
    is_scaled = is_log_normal or layout.has_strong_noise or is_relative
    power = 1.0 if is_relative and not is_log_normal else POWER
    if is_log_normal:
        sd = jnp.sqrt(jnp.where(mean > 0, variance, 1.0))
        after = moved_on_log_scale(before, gain * sd[:, None], update, is_count)
    else:
        change = gain[:, :, None] * (gain * (update.variance - variance)[:, None])[:, None, :]
        linear = before.mean + gain * (update.mean - mean)[:, None]
        after = Moments(linear, symmetric(before.covariance + change))
        after = layout.constrained(before, after, is_relative)
        if is_scaled:
            explained = gain[:, :, None] * (gain * update.variance[:, None])[:, None, :]
            after = rescaled(before, after, explained, is_count, power)
    if not layout.detailed:
        return after, Weighed(update, genuine, None)
    scales = following(before.mean, after.mean, is_count, power) if is_scaled else 1.0
    if is_log_normal:
        effects = (update.mean * sd, update.variance), (scales, scales)
    else:
        effects = (update.mean - mean, ratio(update.variance, variance)), (scales, 1.0)
    return after, Weighed(update, genuine, _innovation(entry, gain, variance, *effects))


def _one_count(
    layout: StateLayout, rule: Rule, before: Moments, entry: Entry
) -> tuple[Moments, Weighed]:
    values = entry.values
    if entry.probability_row is not None:
        column = (before.covariance * entry.row[:, None, :]).sum(-1)
        values = values | belief_in_probability(before, entry.probability_row, column)
    weigh = partial(rule.update, entry.reported, values=values, outliers=entry.outliers)
    return updated_by(layout, weigh, before, entry, rule.is_log_normal)


def _true_means(moments: Moments, rows: Array, offsets: Array) -> Array:
    return (rows * moments.mean[:, None, :]).sum(-1) + offsets


def _picking(moments: Moments, first: int, count: int) -> Array:
    """Rows that pick a run of the variables, in each block."""
    blocks, width = moments.mean.shape
    return jnp.broadcast_to(jnp.eye(width)[first : first + count], (blocks, count, width))


def true_rows(
    layout: StateLayout,
    name: str,
    counts: Packing,
    before: Moments,
    reporting_given: Callable[[Array], Reporting] | None,
) -> tuple[Array, Array]:
    """The true counts as linear functions of the variables, by block: their slopes and offsets.

    Where reporting reads a variable, its effect on the report's mean is put down to the true count.
    """
    (key,), channel = counts.shapes, layout.model.structure.channels[name]

    def truth(parts: Parts) -> Parts:
        if channel.is_incidence:
            return {key: parts["window", name]}
        return {key: gather(layout.model, name, named("state", parts))}

    matrix = layout.linear_map(truth, counts)
    rows = jnp.broadcast_to(matrix, (layout.count, *matrix.shape))
    if reporting_given is None:
        return rows, jnp.zeros(rows.shape[:2])

    def expected(true: Array, variables: Array) -> Array:
        law, values, *_ = reporting_given(variables)
        return counts.pack({key: law.moments(true, values)[0]})

    true = truth(layout.variables.unpack(before.mean))[key]
    _, rise = jax.jvp(lambda x: expected(x, before.mean), (true,), (jnp.ones_like(true),))
    _, pull_back = jax.vjp(partial(expected, true), before.mean)
    extra = ratio(own_jacobians(pull_back, rise)[0], rise[..., None])
    return rows + extra, -(extra * before.mean[:, None, :]).sum(-1)


def count_packing(layout: StateLayout, name: str) -> Packing:
    return layout.packing({("count", name): layout.model.structure.channels[name].axes})


def entries_of(counts: Packing, observation: Observation, values: Arrays, *rows: PyTree) -> Entry:
    """With a first axis for the count. ``rows`` are the first three fields, by block."""
    ((key, (shape, _)),), (seen, count, reporting) = counts.shapes.items(), observation
    values = values | {ENTRY: jnp.asarray(np.arange(np.prod(shape)).reshape(shape), float)}
    rest = jax.tree.map(
        lambda value: counts.pack({key: value}), (1.0 * seen, count, values, reporting.outliers)
    )
    return jax.tree.map(lambda array: jnp.swapaxes(array, 0, 1), Entry(*rows, *rest))


def assimilated(
    after: Moments,
    counts: Packing,
    observation: Observation,
    truth: tuple[Array, Array],
    by_entry: Weighed,
    appended: Array | None = None,
) -> Assimilated:
    (key,), (seen, _, reporting) = counts.shapes, observation
    law, values = reporting.law, reporting.values
    update, genuine = jax.tree.map(lambda array: counts.unpack(array.T)[key], by_entry[:2])
    expected = reporting.recorded(predict_report(law, *truth, values).mean)
    probability = law._probability_moments(values) if isinstance(law, Thinning) else None
    if probability is not None and isinstance(law, RandomThinning):
        probability = mixture_moments(seen * genuine, update.probability, probability)
    terms, for_smoother = (
        jnp.where(seen, update.term, 0.0),
        StreamUpdate(by_entry.innovation, appended),
    )
    return Assimilated(after, terms, expected, probability, truth, for_smoother)


def assimilate(
    layout: StateLayout,
    name: str,
    before: Moments,
    observation: Observation,
    reporting_given: Callable[[Array], Reporting] | None,
    closed_form: bool,
) -> Assimilated:
    """``reporting_given`` maps the variables to the reporting, if that depends on them."""
    reporting, counts, key = observation.reporting, count_packing(layout, name), ("count", name)

    def packed(value: ArrayLike) -> Array:
        return counts.pack({key: value})

    rows, offsets = true_rows(layout, name, counts, before, reporting_given)
    true_mean = counts.unpack(_true_means(before, rows, offsets))[key]
    true_variance = counts.unpack(((rows @ before.covariance) * rows).sum(-1))[key]
    law = reporting.law
    values, contrast = law._one_at_a_time(true_mean, reporting.values)
    if contrast is not None:
        of_packed = jax.vmap(
            lambda own: packed(contrast.of_errors(counts.unpack(own)[key])), -1, -1
        )
        contrasted = of_packed(rows)
        rows, offsets = contrasted, _true_means(before, rows - contrasted, offsets)

    moments, width, probability_rows, appended = before, layout.variables.width, None, None
    rule = rule_for(layout.model, name, law, closed_form)
    if reporting.is_blurred and reporting.misreporting is None and isinstance(law, RandomThinning):
        # Two moments would lose the shape of q's law, however large the population.
        values = values | {SPURIOUS: jnp.asarray(reporting.spurious)}
        rule = rule._replace(weigh=type(law)._update_with_spurious)
    elif isinstance(law, Thinning) and reporting.is_blurred:
        kinds = jnp.eye(1) if reporting.misreporting is None else reporting.misreporting.T
        mixing = jnp.kron(kinds, jnp.eye(counts.width // len(kinds)))
        spurious = 0.0 if reporting.spurious is None else reporting.spurious
        prior = law._probability_moments(values)
        truth, q, doubt, spurious = map(packed, (true_mean, *prior, spurious))
        moments = with_records(before, rows, truth, mixing, q, doubt, spurious)
        if isinstance(law, RandomThinning):
            moments = with_probabilities(moments, truth, mixing, q, doubt)
            probability_rows = _picking(moments, width + counts.width, counts.width)
            values = values | {DISPERSION: ratio(excess_of(true_mean, true_variance), true_mean)}
            rule = rule._replace(weigh=weigh_record)
        else:
            values = reporting.given_probability(jnp.ones(())).values
        # The records follow the true counts, and their probabilities follow no variable.
        extra = moments.mean.shape[1] - width - counts.width
        appended = jnp.pad((mixing * q[:, None, :]) @ rows, ((0, 0), (0, extra), (0, 0)))
        rows, offsets = _picking(moments, width, counts.width), 0 * offsets

    entries = entries_of(counts, observation, values, rows, offsets, probability_rows)
    moments, found = scan_or_call(partial(_one_count, layout, rule), moments, entries)
    after = Moments(moments.mean[:, :width], moments.covariance[:, :width, :width])
    return assimilated(after, counts, observation, (true_mean, true_variance), found, appended)
