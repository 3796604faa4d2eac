"""The backward information filter, which tells particles where the later counts lie.

It approximates the log-likelihood of all the counts to come by a quadratic in the variables, at
each sub-step. ``particles/twisted.py`` uses that to tilt its draws. The model is linearised along
the moment filter's path, and each report is taken as normal.

    d   (variable,)            the deviation of the variables from that path
    g   (variable,)            the gradient of the log-likelihood at d = 0
    L   (variable, variable)   its precision, which is minus its Hessian

So the log-likelihood is g^T d - d^T L d / 2, plus a constant. Reports with residuals r, precisions
w and Jacobian H add

    H^T diag(w) r to g,        H^T diag(w) H to L

A stage is the opening of a step, or one sub-step. It maps d to J d + Normal(0, Q). Going back
through it integrates out that noise:

    g <- J^T (I + L Q)^-1 g,        L <- J^T (I + L Q)^-1 L J

See docs/particles.md, and Guarniero, Johansen and Lee (2017),
https://doi.org/10.1080/01621459.2016.1222291.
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
from lawpal_jax.shapes import Float, PyTree

# Up to this many columns, a matrix times a vector is written out as a sum. See ``AffineMap.at``.
_MAX_UNROLLED_COLUMNS = 12

Information = tuple[Array, Array]
"""The gradient g of a log-likelihood, and its precision L."""


class AffineMap(NamedTuple):
    """The function ``value - precision @ (variables - centre)``.

    The gradient of a quadratic log-likelihood has this form, and so has any linear function of that
    gradient. In general ``precision`` is just minus the Jacobian.
    """

    centre: Float[Array, " variable"]
    value: Float[Array, " output"]
    precision: Float[Array, "output input"]
    basis: Float[Array, "input variable"] | None = None
    """If given, the deviation from the centre is first multiplied by this matrix."""

    def at(self, variables: Array) -> Array:
        """Evaluate the function at one particle's packed variables."""
        deviation = variables - self.centre
        if self.basis is not None:
            deviation = self.basis @ deviation
        if len(deviation) > _MAX_UNROLLED_COLUMNS:
            return self.value - self.precision @ deviation
        # Mapped over many particles, XLA would hand a short product to a library that is far slower
        # than this sum.
        return self.value - sum(self.precision[:, i] * deviation[i] for i in range(len(deviation)))


class Guide(NamedTuple):
    """The log-likelihood of the counts from one step on, in the forms that steer that step.

    Each map is a function of a particle's variables.
    """

    gradient: AffineMap
    """Its gradient in the variables, at the step's start."""
    opening_shift: AffineMap
    """The shift that those counts imply in the means of the noise that is drawn at the start."""
    substep_gradients: AffineMap
    """With a row for each sub-step: its gradient in that sub-step's noise, then in its flows."""
    shapes: Shapes
    """What is needed to build the ``StateLayout`` in which the variables are packed."""


class _Stage(NamedTuple):
    """The opening of a step, or one sub-step, linearised: d becomes J d + Normal(0, Q)."""

    centre: Float[Array, " variable"]
    """The mean before the stage, at which it is linearised."""
    jacobian: Float[Array, "variable variable"]
    added_covariance: Float[Array, "variable variable"]
    readout: Float[Array, "output variable"]
    """Maps the gradient in the variables after the stage to what the ``Guide`` holds for it.

    For the opening it is Q. For a sub-step it is the transposed Jacobians in the noise and the
    flows.
    """


def report_moments(
    layout: Layout, parts: Parts, scope: Scope, now: Timeline, hidden: Arrays
) -> tuple[Array, Array]:
    """The mean and variance of a step's reports given the variables, with all streams flattened."""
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
    """The residuals r and precisions w of a step's reports. Both are 0 for a missing count."""
    flat = jnp.concatenate([counts[name].ravel() for name in model.streams])
    residual = jnp.nan_to_num(flat - mean)
    # The floor keeps the precision finite. It is an sd of a half, unless some stream is
    # real-valued.
    floor = 0.25 if not model.real_streams else 1e-30
    # A count that the filter could not meet is probably an outlier, and should not steer hard. So
    # no residual is taken to be more than 3 sds.
    widened_variance = jnp.maximum(variance, residual**2 / 9) + floor
    return residual, jnp.where(jnp.isnan(flat), 0.0, 1 / widened_variance)


def _count_information(
    layout: StateLayout, filtered: Array, scope: Scope, inputs: Aligned, hidden: Arrays
) -> Information:
    """The gradient and precision of one step's log-likelihood, at the filtered mean."""

    def reports(variables: Array) -> tuple[Array, Array]:
        parts = layout.variables.unpack(variables[None])
        return report_moments(layout, parts, scope, inputs.timeline, hidden)

    moments, (jacobian, _) = reports(filtered), jax.jacfwd(reports)(filtered)
    residual, precision = residuals_and_precisions(layout.model, inputs.counts, *moments)
    weighted = jacobian.T * precision
    return weighted @ residual, weighted @ jacobian


def _backward_step(after: Information, stage: _Stage) -> tuple[Information, AffineMap]:
    """Take g and L back through a stage. Also returns the stage's map for the ``Guide``.

    That map is readout @ (I + L Q)^-1 (g - L J d), with the g and L from after the stage.
    """
    discount = jnp.eye(len(stage.added_covariance)) + after[1] @ stage.added_covariance
    solved = jnp.linalg.solve(discount, jnp.column_stack(after))
    gradient, precision = solved[:, 0], solved[:, 1:] @ stage.jacobian
    readout_map = AffineMap(stage.centre, stage.readout @ gradient, stage.readout @ precision)
    precision_before = stage.jacobian.T @ precision
    return (stage.jacobian.T @ gradient, (precision_before + precision_before.T) / 2), readout_map


def full_covariance_guides(model: Model, scope: Scope, aligned: Aligned) -> Guide:
    """Run the moment filter forwards and this filter backwards, and return every step's guide.

    The arrays have a row for each step. Where the result is not finite it is set to 0, so that it
    does not steer.
    """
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

        # From a covariance of 0, the opening gives just the covariance Q that it adds.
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
        # Both parts are expanded about the filtered mean. The stages end at the predicted mean, so
        # the expansion moves there.
        at_end = later[0] + of_counts[0] + precision @ correction, precision
        after_opening, substeps = jax.lax.scan(_backward_step, at_end, stages, reverse=True)
        at_start, opening_shift = _backward_step(after_opening, opening)
        guide = Guide(AffineMap(opening.centre, *at_start), opening_shift, substeps, start.shapes)
        is_finite = jnp.isfinite(at_start[0].sum() + at_start[1].sum())
        return jax.tree.map(lambda array: jnp.where(is_finite, array, 0.0), (at_start, guide))

    rows = fused(lambda: jax.lax.scan(forward, start, aligned._replace(constants={}))[1])
    no_later_counts = zero_covariance[0, 0], zero_covariance[0]
    return jax.lax.scan(backward, no_later_counts, rows, reverse=True)[1]
