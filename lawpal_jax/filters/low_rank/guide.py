"""The backward information filter at a low rank, which guides particles through a large model.

It does the job of ``moment/guide.py``, in square-root form. The log-likelihood of the counts to
come is taken as

    -|t - R d|^2 / 2

    d   deviation   (variable,)       the deviation of the variables from the filter's path
    R   rows        (row, variable)
    t   target      (row,)

Each count adds a row. The rows are then projected back to as many as the filter has shared
directions, so as to be right for deviations in those directions, which is where the particles
spread.

A stage takes d to J d + G s, with standard normal shocks s. Going back through it integrates them
out:

    C C^T = I + (R G) (R G)^T,        R <- C^-1 R J,        t <- C^-1 t

See docs/particles.md and docs/moment.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.filters.driver import Record, run_filter
from lawpal_jax.filters.low_rank.covariance import inverse_cholesky
from lawpal_jax.filters.low_rank.errors import History
from lawpal_jax.filters.low_rank.kernel import LowRankFilter
from lawpal_jax.filters.low_rank.layout import LowRankLayout
from lawpal_jax.filters.low_rank.stages import LinearMap, SubstepJacobian, step_shocks
from lawpal_jax.filters.moment.guide import (
    AffineMap,
    Guide,
    report_moments,
    residuals_and_precisions,
)
from lawpal_jax.filters.moment.packing import Parts, as_parts, select_group
from lawpal_jax.filters.moment.state import StateLayout
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.noise.process import MULTIPLIER
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.shapes import Float, PyTree


class _FutureLikelihood(NamedTuple):
    """The log-likelihood of the counts to come, as R and t."""

    rows: Parts
    """R, as named arrays that each have a first axis for the row."""
    target: Float[Array, " row"]


def _matvec(rows: Parts, vector: Parts) -> Array:
    """Multiply R by a vector, where both are held as named arrays."""
    return jax.vmap(lambda row: ravel_pytree(row)[0])(rows) @ ravel_pytree(vector)[0]


def _combine_rows(matrix: Array, rows: PyTree) -> PyTree:
    """Multiply rows, which are held as a tree of arrays, by a matrix on the left."""
    return jax.tree.map(lambda leaf: jnp.tensordot(matrix, leaf, 1), rows)


def _whitening_matrix(gram: Array) -> Array:
    """C^-1, where C is the Cholesky factor of one Gram matrix."""
    return inverse_cholesky(gram[None], jnp.diagonal(gram)[None])[0]


def _add_counts(
    layout: LowRankLayout,
    later: _FutureLikelihood,
    history: History,
    reports: Callable[[Parts], tuple[Array, Array]],
    counts: Arrays,
) -> _FutureLikelihood:
    """Add a step's counts to the likelihood of the later ones, and project back to the same rank.

    ``reports`` maps the variables to the reports' means and variances. In ``later`` the deviation
    is from the step's filtered mean, and in the result it is from the predicted mean.
    """
    mean, jacobian, variance = jax.linearize(reports, history.filtered, has_aux=True)
    residual, precision = residuals_and_precisions(layout.model, counts, mean, variance)

    def stacked(deviation: Parts) -> Array:
        """Multiply a deviation by the old rows, and by a new row for each count."""
        return jnp.concatenate(
            [_matvec(later.rows, deviation), jnp.sqrt(precision) * jacobian(deviation)]
        )

    zeros, shared = layout.zeros(layout.axes), history.update.posterior.shared
    assert shared is not None
    directions = shared.directions[:, : shared.basis.shape[1]]
    # Keep only the combinations of rows that a deviation along a shared direction can change.
    images = jax.vmap(lambda row: stacked(zeros | layout.whole.unpack(row)), 1)(directions)
    projection = _whitening_matrix(images @ images.T) @ images
    (rows,) = jax.vmap(jax.vjp(stacked, zeros)[1])(projection)
    target = projection @ jnp.concatenate([later.target, jnp.sqrt(precision) * residual])
    correction = jax.tree.map(jnp.subtract, history.filtered, history.predicted)
    return _FutureLikelihood(rows, target + _matvec(rows, correction))


def _backward_step(
    layout: LowRankLayout, after: _FutureLikelihood, jacobian: LinearMap, shocks: Parts
) -> tuple[_FutureLikelihood, Array, Parts]:
    """Take the likelihood back through a stage.

    ``shocks`` are zeros in the shapes of the stage's shocks. Returns the likelihood before the
    stage, C^-1, and C^-1 R G.
    """
    rows, shock_rows = jax.vmap(jax.vjp(jacobian, layout.zeros(layout.axes), shocks)[1])(after.rows)
    flat = jax.vmap(lambda row: ravel_pytree(row)[0], axis_size=len(after.target))(shock_rows)
    whitening = _whitening_matrix(jnp.eye(len(flat)) + flat @ flat.T)
    before = _FutureLikelihood(_combine_rows(whitening, rows), whitening @ after.target)
    return before, whitening, _combine_rows(whitening, shock_rows)


def low_rank_guides(kernel: LowRankFilter, model: Model, scope: Scope, aligned: Aligned) -> Guide:
    """Run the low-rank filter forwards and this filter backwards, and return every step's guide.

    The arrays have a row for each step. Where the result is not finite it is set to 0, so that it
    does not steer. The guides pack their variables as the full filter does.
    """

    def keep(record: Record) -> PyTree:
        return record.for_smoother, record.hidden

    kernel = kernel.in_detail()
    shapes, initial = kernel.initial(model, scope.child(), aligned.timeline)
    layout, full_layout = kernel.layout(model, shapes), StateLayout(model, None, shapes, False)
    history, hidden = run_filter(
        kernel, model, scope.given(), aligned._replace(constants={}), keep
    ).outputs
    zeros, (opening_shocks, substep_shocks) = layout.zeros(layout.axes), step_shocks(layout)

    rank = history.before.shared.basis.shape[2]

    def as_affine_map(centre: Parts, future: _FutureLikelihood, effects: Array) -> AffineMap:
        """The map from the variables to ``effects.T @ (t - R d)``."""
        rows = jax.vmap(full_layout.variables.pack)(future.rows)[:, 0]
        return AffineMap(
            full_layout.variables.pack(centre)[0], future.target @ effects, effects.T, rows
        )

    def substep(
        after: _FutureLikelihood, row: tuple[SubstepJacobian, Parts]
    ) -> tuple[_FutureLikelihood, AffineMap]:
        """Go back through a sub-step, and find the gradient in its noise and its flows."""
        (jacobian, centre), shocks = row, nth(substep_shocks, 0)
        before, whitening, shock_rows = _backward_step(layout, after, jacobian, shocks)
        noise_shocks = {key: zero for key, zero in shocks.items() if key[0] != "flow"}
        _, pull_back = jax.vjp(
            lambda flow_errors: jacobian.given_flow_errors(zeros, noise_shocks, flow_errors),
            select_group("flow", shocks),
        )
        (flow_rows,) = _combine_rows(whitening, jax.vmap(pull_back)(after.rows))
        # The guide needs gradients in the noise, and not in its shock, so they are divided by its
        # sd. A shock of 1 moves the noise's mean over the step by sd / substeps.
        unit_response = jacobian(zeros, shocks | jax.tree.map(jnp.ones_like, noise_shocks))
        noise_rows = {
            ("substep noise", name): ratio(
                shock_rows["shock", f"{name}.{MULTIPLIER}"], model.substeps * response
            )
            for name, response in select_group("substep noise", unit_response).items()
        }
        effects = jax.vmap(
            lambda noise, flows: jnp.hstack(
                [full_layout.substep_noise.pack(noise), full_layout.flows.pack(flows)]
            )[0]
        )(noise_rows, as_parts("flow", flow_rows))
        return before, as_affine_map(centre, before, effects)

    def step(
        later: _FutureLikelihood, row: tuple[History, Arrays, Parts, Aligned]
    ) -> tuple[_FutureLikelihood, Guide]:
        history, hidden, centre, (now, counts, _) = row
        linear_step = history.linear_step

        def reports(parts: Parts) -> tuple[Array, Array]:
            return report_moments(layout, parts, scope.child(), now, hidden)

        at_end = _add_counts(layout, later, history, reports, counts)
        after_opening, substeps = jax.lax.scan(
            substep, at_end, (linear_step.substeps, linear_step.centres), reverse=True
        )
        at_start, _, shock_rows = _backward_step(
            layout, after_opening, linear_step.opening, opening_shocks
        )
        # Given the counts, the shocks' mean is shock_rows.T @ (t - R d). G turns that into a shift
        # in the variables.
        shifts = jax.vmap(
            lambda shock_row: full_layout.variables.pack(linear_step.opening(zeros, shock_row))[0],
            axis_size=rank,
        )(shock_rows)
        gradient = as_affine_map(
            centre, at_start, jax.vmap(full_layout.variables.pack)(at_start.rows)[:, 0]
        )
        guide = Guide(gradient, as_affine_map(centre, at_start, shifts), substeps, shapes)
        is_finite = jnp.isfinite(gradient.value.sum())
        return jax.tree.map(lambda array: jnp.where(is_finite, array, 0.0), (at_start, guide))

    starts = jax.tree.map(
        lambda initial_mean, rest: jnp.concatenate([initial_mean[None], rest[:-1]]),
        initial.mean,
        history.filtered,
    )
    no_later_counts = _FutureLikelihood(layout.zeros(layout.axes, rank), jnp.zeros(rank))
    rows = history, hidden, starts, aligned._replace(constants={})
    return jax.lax.scan(step, no_later_counts, rows, reverse=True)[1]
