"""The backward information filter on the moment filter's linearised model.

It gives a normal approximation to the likelihood of the counts to come, as a function of the
variables at each sub-step. Everything is in terms of the gap from the filter's own path.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.filters.moment.kernel import MomentFilter
from lawpal_jax.filters.moment.layout import Layout, Shapes
from lawpal_jax.filters.moment.packing import Parts, select_group
from lawpal_jax.filters.moment.predict import begin_step, linearised_substep
from lawpal_jax.filters.moment.state import Moments, StateLayout
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import Substep, over_substeps
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import gather, reporting_at
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.xla.fusion import fused
from lawpal_jax.shapes import PyTree

_LONGEST_UNROLLED = 12

Information = tuple[Array, Array]
"""The slope of a log-likelihood, and minus its curvature."""


class AffineMap(NamedTuple):
    """Values that are linear in the variables."""

    centre: Array
    value: Array
    precision: Array
    basis: Array | None = None
    """If given, they depend only on these combinations of the variables."""

    def at(self, variables: Array) -> Array:
        deviation = variables - self.centre
        if self.basis is not None:
            deviation = self.basis @ deviation
        if len(deviation) > _LONGEST_UNROLLED:
            return self.value - self.precision @ deviation
        # For a cloud of particles, XLA would hand a short sum to a library that is far slower.
        return self.value - sum(self.precision[:, i] * deviation[i] for i in range(len(deviation)))


class Guide(NamedTuple):
    """What the counts from one step on ask of it."""

    gradient: AffineMap
    """Their log-likelihood's slope in the variables, at the step's start."""
    opening_shift: AffineMap
    """The mean change that they imply in the variables, as the step's own noise is drawn."""
    substep_gradients: AffineMap
    """For each sub-step: their log-likelihood's slope in its noise, then in its flows."""
    shapes: Shapes


class _Stage(NamedTuple):
    centre: Array
    jacobian: Array
    added_covariance: Array
    readout: Array
    """Maps the slope in the variables after it to what its pull gives."""


def report_moments(
    layout: Layout, parts: Parts, scope: Scope, now: Timeline, hidden: Arrays
) -> tuple[Array, Array]:
    """The mean and the variance of each of a step's reports, given the variables."""
    model, by_stream = layout.model, []
    for name, channel in model.structure.channels.items():
        states = select_group("state", parts)
        true = parts["window", name] if channel.is_incidence else gather(model, name, states)
        moments = reporting_at(model, name, scope, now, hidden).moments(true)
        by_stream.append([jnp.broadcast_to(moment, true.shape).ravel() for moment in moments])
    means, variances = map(jnp.concatenate, zip(*by_stream, strict=True))
    return means, variances


def residuals_and_precisions(
    model: Model, counts: Arrays, mean: Array, variance: Array
) -> tuple[Array, Array]:
    flat = jnp.concatenate([counts[name].ravel() for name in model.streams])
    residual = jnp.nan_to_num(flat - mean)
    # A count that the filter could not meet is probably wild, and should not pull hard.
    floor = 0.25 if not model.real_streams else 1e-30
    widened_variance = jnp.maximum(variance, residual**2 / 9) + floor
    return residual, jnp.where(jnp.isnan(flat), 0.0, 1 / widened_variance)


def _count_information(
    layout: StateLayout, filtered: Array, scope: Scope, inputs: Aligned, hidden: Arrays
) -> Information:
    """Of one step's counts, taken as normal around the filtered mean."""

    def reports(variables: Array) -> tuple[Array, Array]:
        parts = layout.variables.unpack(variables[None])
        return report_moments(layout, parts, scope, inputs.timeline, hidden)

    moments, (jacobian, _) = reports(filtered), jax.jacfwd(reports)(filtered)
    residual, precision = residuals_and_precisions(layout.model, inputs.counts, *moments)
    weighted = jacobian.T * precision
    return weighted @ residual, weighted @ jacobian


def _backward_step(after: Information, stage: _Stage) -> tuple[Information, AffineMap]:
    discount = jnp.eye(len(stage.added_covariance)) + after[1] @ stage.added_covariance
    solved = jnp.linalg.solve(discount, jnp.column_stack(after))
    gradient, precision = solved[:, 0], solved[:, 1:] @ stage.jacobian
    readout_map = AffineMap(stage.centre, stage.readout @ gradient, stage.readout @ precision)
    precision_before = stage.jacobian.T @ precision
    return (stage.jacobian.T @ gradient, (precision_before + precision_before.T) / 2), readout_map


def full_covariance_guides(model: Model, scope: Scope, aligned: Aligned) -> Guide:
    """Arrays have a row for each step. Where the moment filter fails, they ask for nothing."""
    kernel = MomentFilter()
    start = kernel.start(model, scope.child(), aligned.timeline)
    layout, zero_covariance = kernel.layout(model, start.shapes), 0 * start.moments.covariance

    def forward(carry: PyTree, inputs: Aligned) -> tuple[PyTree, PyTree]:
        inner, now = scope.child(), inputs.timeline
        after, record = kernel.step(model, carry, inner, now, inputs.counts)

        def substep(mean: Array, row: Substep) -> tuple[Array, _Stage]:
            moments = Moments(mean, carry.moments.covariance)
            linearised = linearised_substep(layout, moments, inner.child(row[2]), row[1])
            readout = jnp.concatenate(
                [linearised.noise_jacobian[0], linearised.flow_jacobian[0]], 1
            ).T
            return linearised.mean, _Stage(
                mean[0], linearised.jacobian[0], linearised.added_covariance[0], readout
            )

        (mean, added_covariance), jacobian = begin_step(
            layout, Moments(carry.moments.mean, zero_covariance), inner, now
        )
        opening = _Stage(
            carry.moments.mean[0], jacobian[0], added_covariance[0], added_covariance[0]
        )
        predicted, stages = over_substeps(model, substep, mean, now)
        filtered = after.moments.mean[0]
        of_counts = _count_information(layout, filtered, inner, inputs, record.hidden or {})
        return after, (opening, stages, of_counts, filtered - predicted[0])

    def backward(later: Information, row: PyTree) -> tuple[Information, Guide]:
        opening, stages, of_counts, correction = row
        precision = later[1] + of_counts[1]
        at_end = later[0] + of_counts[0] + precision @ correction, precision
        after_opening, substeps = jax.lax.scan(_backward_step, at_end, stages, reverse=True)
        at_start, opening_shift = _backward_step(after_opening, opening)
        guide = Guide(AffineMap(opening.centre, *at_start), opening_shift, substeps, start.shapes)
        is_finite = jnp.isfinite(at_start[0].sum() + at_start[1].sum())
        return jax.tree.map(lambda array: jnp.where(is_finite, array, 0.0), (at_start, guide))

    rows = fused(lambda: jax.lax.scan(forward, start, aligned._replace(constants={}))[1])
    no_later_counts = zero_covariance[0, 0], zero_covariance[0]
    return jax.lax.scan(backward, no_later_counts, rows, reverse=True)[1]
