"""What each stream counts, and the reporting that applies to it at one time.

``gather`` sums flows or compartments into a stream's true counts, and ``scatter`` goes the other
way. ``reporting_at`` evaluates the stream's law and its other arguments at the end of a step.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.errors import InputError
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import held_values, nth
from lawpal_jax.model.parts import Value
from lawpal_jax.model.reporting.law import ReportContext
from lawpal_jax.model.reporting.outliers import Contamination
from lawpal_jax.model.reporting.stream import Reporting, outliers_of
from lawpal_jax.model.reporting.thinning import Thinning
from lawpal_jax.model.scope import Arrays, Scope, rounding_slack
from lawpal_jax.model.timeline import Timeline


def stream_shape(model: Model, name: str) -> tuple[int, ...]:
    return model.structure.shape(model.structure.channels[name].axes)


def case_streams(model: Model) -> list[str]:
    """The names of the incidence streams whose reports are whole numbers."""
    channels = model.structure.channels.items()
    return [name for name, channel in channels if channel.is_incidence and channel.law.is_discrete]


def gather(model: Model, name: str, amounts: Mapping[str, Array]) -> Array:
    """Sum flows or compartments into the true counts behind a stream."""
    return model.structure.gather(model.structure.channels[name], amounts)


def scatter(model: Model, name: str, per_count: Array) -> Arrays:
    """Copy each count's value to every entry of a flow or compartment that it sums, by member."""
    channel = model.structure.channels[name]
    per_count = jnp.broadcast_to(per_count, stream_shape(model, name))
    result = {}
    for index, cell in enumerate(channel.cells):
        value = per_count[index] if channel.has_categories else per_count
        for member in cell:
            axes, pooled = model.structure.member_axes(channel, member)
            full = model.structure.shape(axes)
            result[member] = jnp.broadcast_to(jnp.expand_dims(value, pooled), full)
    return result


def counts_single_entry(model: Model, name: str, now: Timeline) -> bool:
    """Whether each count sees a single entry of one compartment, or of one flow in one move."""
    channel = model.structure.channels[name]
    is_one_move = not channel.is_incidence or (model.substeps == 1 and name not in now.opens)
    return is_one_move and not channel.pooled and all(len(c) == 1 for c in channel.cells)


def empty_windows(model: Model, timeline: Timeline) -> Arrays:
    """A true count of 0 for each stream whose windows span several steps."""
    return {name: jnp.zeros(stream_shape(model, name)) for name in timeline.opens}


def window_so_far(name: str, windows: Arrays, now: Timeline) -> Array | float:
    """The true count that earlier steps put in a stream's window, or 0 if one opens now."""
    return jnp.where(now.opens[name], 0.0, windows[name]) if name in windows else 0.0


def _report_weight(model: Model, name: str, p: Scope, now: Timeline) -> Array | None:
    """The weekday's weight times the report's completeness, or None if the stream has neither."""
    declared, factor = model.streams[name].weekday, now.completeness.get(name)
    if declared is None:
        return factor
    what = f"A weekday weight of stream {name!r}"
    checked = p.positive(p.evaluate(declared, (7,), what, p, now.start + model.step), what)
    weights = jnp.broadcast_to(checked, (7,))
    today = jnp.sum(weights * (jnp.arange(7) == now.weekday)) / weights.mean()
    return today if factor is None else factor * today


def _misreporting_matrix(declared: Value, context: ReportContext) -> Array:
    """Evaluate a stream's misreporting matrix, and check that it is row-stochastic."""
    name, kinds, p, t = context.stream, context.shape[0], context.p, context.t
    what, square = f"The misreporting matrix of stream {name!r}", (kinds, kinds)
    matrix = p.evaluate(declared, square, what, p, t)
    if matrix.shape != square:
        raise InputError(f"{what} has shape {matrix.shape}, and needs {square}.")
    stochastic = (matrix >= 0) & (jnp.abs(matrix.sum(1, keepdims=True) - 1) <= rounding_slack())
    complaint = f"{what} is not stochastic: rows must be non-negative and sum to 1"
    return p.checked(matrix, stochastic, complaint, 1 / kinds)


def latent_values(model: Model, before: Arrays, scope: Scope, now: Timeline) -> Arrays:
    """The latent values that reporting may read: each noise's mean over a step, and held values.

    ``before`` is the state at the step's start, and the drivers in ``now`` must include the noise.
    """
    held = held_values(model, before, scope.child(nth(now.drivers, 0)), now.start)
    return {name: now.drivers[name].mean(0) for name in model.noise} | held


def reporting_at(model: Model, name: str, scope: Scope, now: Timeline, hidden: Arrays) -> Reporting:
    """Evaluate and check a stream's reporting at the end of a step.

    Its functions read the covariates of the last sub-step, and the latent values in ``hidden``.
    """
    stream, p = model.streams[name], scope.child(nth(now.drivers, -1) | hidden)
    shape, t = stream_shape(model, name), now.start + model.step
    channel = model.structure.channels[name]
    held = {key: value for key, value in hidden.items() if key in model.held}
    context = ReportContext(
        name, shape, p, t, _report_weight(model, name, p, now), held, axes=channel.axes
    )
    law, values = channel.law._at(context)
    reporting = Reporting(law, values, undefined=context.undefined)
    if stream.spurious is not None:
        what = f"The mean of spurious reports in stream {name!r}"
        spurious = context.checked_value(stream.spurious, constraints.nonnegative, what)
        # Spurious reports are added to a thinned count. Other laws add them to their mean.
        if isinstance(law, Thinning):
            reporting = reporting._replace(spurious=spurious)
        else:
            reporting = reporting._replace(values=values | {"spurious": spurious})
    if stream.misreporting is not None:
        reporting = reporting._replace(
            misreporting=_misreporting_matrix(stream.misreporting, context)
        )
    if (outliers := outliers_of(stream)) is not None:
        what = f"of outliers in stream {name!r}"
        share = context.checked_value(
            outliers.share, constraints.unit_interval, f"The share {what}"
        )
        scale = context.checked_value(outliers.scale, constraints.positive, f"The scale {what}")
        reporting = reporting._replace(outliers=Contamination(share, scale))
    scope.absorb(p.faults)
    return reporting


def is_plainly_thinned(model: Model, name: str) -> bool:
    """Whether a stream is thinning alone, with no misreporting, spurious reports or outliers."""
    channel = model.structure.channels[name]
    extras = channel.stream.misreporting, channel.stream.spurious, channel.stream.outliers
    return isinstance(channel.law, Thinning) and all(extra is None for extra in extras)
