"""Each flow's total in each step, from a normal draw: never negative, nor below its reports.

A normal draw of a flow can be negative, or less than the events that were reported. Clipping it
from below alone would raise its mean, so the error is clipped equally on both sides.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.filters.moment.layout import Layout
from lawpal_jax.filters.moment.packing import Parts, select_group
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.streams import is_plainly_thinned, scatter
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.shapes import Bool, Float


class Targets(NamedTuple):
    """The flows that a history should follow, by transfer, with a row for each step."""

    totals: Arrays
    """Each flow's total over the step. It need not be a whole number."""
    reported: Arrays
    """For the flows in ``counted_flows``: the events that are known to have happened."""
    is_observed: Arrays
    """For the same flows: whether a report covers the step."""


def add_bounded_error(least: Array | float, mean: Array, error: Array) -> Array:
    """Add an error to a mean, so that the result is at least ``least``.

    The error is limited to the gap between the two, on both sides, so a symmetric error keeps the
    mean. If the mean itself is below ``least``, the result is ``least``.
    """
    room = jnp.maximum(mean - least, 0.0)
    return least + room + jnp.clip(error, -room, room)


def counted_flows(model: Model) -> dict[str, str]:
    """Map each flow whose reports are all true events of it alone, to a stream that reports it."""
    return {
        flow: name
        for name, channel in model.structure.channels.items()
        if channel.is_incidence and is_plainly_thinned(model, name)
        if not channel.pooled and all(len(cell) == 1 for cell in channel.cells)
        for flow in channel.members
    }


def _targets_within_windows(
    opens: Bool[Array, " step"],
    counts: Float[Array, "step ..."],
    mean: Array,
    error: Array,
    sampler: Sampler,
) -> tuple[Array, Array, Array]:
    """One flow's three fields of ``Targets``, where each report covers several steps.

    Both a window's reported events and its other events are shared among its steps in proportion to
    the drawn flow. ``opens`` says which steps open a window, and ``counts`` is NaN in the steps
    without a report.
    """
    has_report = ~jnp.isnan(counts).reshape(len(counts), -1).all(1)
    begins = (opens | jnp.roll(has_report, 1)).at[0].set(True)
    # The index of each step's window.
    window = jnp.cumsum(begins) - 1

    def sum_by_window(values: Array) -> Array:
        return jax.ops.segment_sum(values, window, len(window))

    # A small part of the mean keeps the shares defined where every step's draw is 0.
    weights = add_bounded_error(0.0, mean, error) + 1e-3 * mean
    count = sum_by_window(jnp.nan_to_num(counts))
    shares = ratio(weights, sum_by_window(weights)[window])
    unreported = add_bounded_error(count, sum_by_window(mean), sum_by_window(error)) - count
    earlier_windows = jnp.cumsum(sum_by_window(shares), 0) - sum_by_window(shares)
    share_so_far = jnp.cumsum(shares, 0) - earlier_windows[window]
    offset = sampler.uniform(count.shape)[window]
    # Systematic rounding: one uniform offset for each window makes whole numbers that sum to its
    # count.
    upper, lower = (
        jnp.floor(count[window] * cumulative + offset)
        for cumulative in (share_so_far, share_so_far - shares)
    )
    is_observed = sum_by_window(1.0 * ~jnp.isnan(counts))[window] > 0
    return upper - lower + shares * unreported[window], upper - lower, is_observed


def flow_targets(
    layout: Layout, means: Parts, errors: Parts, aligned: Aligned, sampler: Sampler
) -> Targets:
    """The targets for every flow among the variables, from their means and one draw of errors.

    ``means`` and ``errors`` have a row for each step.
    """
    model, targets, opens = layout.model, Targets({}, {}, {}), aligned.timeline.opens
    streams = counted_flows(model)
    for name, mean in select_group("flow", means).items():
        error = errors["flow", name]
        if layout.is_signed(("flow", name)):
            targets.totals[name] = mean + error
        elif (stream := streams.get(name)) is None:
            targets.totals[name] = add_bounded_error(0.0, mean, error)
        else:
            counts = jax.vmap(partial(scatter, model, stream))(aligned.counts[stream])[name]
            if stream in opens:
                this_flow = _targets_within_windows(opens[stream], counts, mean, error, sampler)
            else:
                known = jnp.nan_to_num(counts)
                this_flow = add_bounded_error(known, mean, error), known, ~jnp.isnan(counts)
            targets.totals[name], targets.reported[name], targets.is_observed[name] = this_flow
    return targets
