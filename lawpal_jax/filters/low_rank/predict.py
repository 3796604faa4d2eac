"""The low-rank filter's prediction, which moves the covariance and truncates it to its form.

A stage from ``stages.py`` takes the covariance P to

    P' = J P J^T + G G^T

where J is its Jacobian in the variables and G its Jacobian in standard normal shocks. Neither is
formed: automatic differentiation applies them to vectors. The new diagonal D' is the new means of
the counts, and the excess P' - D' must be brought back to a low rank. There are two ways.

Without blocks, let K be the part of J that moves people at fixed rates. Independent Poisson counts
stay so under K, so the flows need no shocks, and the excess X becomes

    X' = J X J^T + G G^T + (J D J^T - K D K^T)

With blocks, the flows have shocks too. Let N be the covariance that results if there is no shared
excess, and no derivative crosses between blocks. Then N - D' is projected on each block's fixed
patterns, and the leading directions of P' - N are the shared excess.

See docs/moment.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from lawpal_jax.filters.low_rank.covariance import (
    Covariance,
    Difference,
    Excess,
    Vector,
    fixed_basis,
    inverse_cholesky,
    project_difference,
    truncated_difference,
    truncated_sum,
    warm_start,
    zero_excess,
)
from lawpal_jax.filters.low_rank.layout import LowRankLayout
from lawpal_jax.filters.low_rank.stages import (
    LinearMap,
    Stage,
    SubstepJacobian,
    closing_jacobian,
    noise_shock_axes,
    opening_stage,
    people_in,
    substep_stage,
)
from lawpal_jax.filters.moment.packing import Packing, Parts, as_parts, select_group
from lawpal_jax.model.dynamics import Substep, over_substeps
from lawpal_jax.model.noise.draws import open_step
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.xla.dependence.within_groups import MIXED, within_groups
from lawpal_jax.numerics.xla.scan import scan_or_call
from lawpal_jax.shapes import PyTree

Sources = tuple[Parts, Parts]
"""Errors in the variables before a stage, and its shocks."""


def restrict_to_blocks(
    layout: LowRankLayout, jacobian: Callable[..., Parts]
) -> Callable[..., Parts]:
    """Keep only the part of a linear map by which each block's inputs reach that same block."""
    axes = layout.axes | layout.flow_axes | noise_shock_axes(layout.model, [*layout.model.noise])

    def labels(stratum: str, path: tuple, array: Array) -> np.ndarray:
        """Each entry's label in the stratum, or ``MIXED`` if the array lies in no block."""
        strata = axes[path[-1].key]
        if not layout.is_local(strata):
            return np.full(array.shape, MIXED)
        return np.indices(array.shape)[strata.index(stratum)]

    for stratum in layout.form.blocks or ():
        jacobian = within_groups(
            jacobian, partial(jax.tree.map_with_path, partial(labels, stratum))
        )
    return jacobian


def _propagate_without_blocks(layout: LowRankLayout, before: Covariance, stage: Stage) -> Excess:
    """The shared excess after a stage, for a form without blocks.

    The excess gains only what process noise adds, and what demographic stochasticity adds where a
    rate responds to the state. Both come from the sources: the Poisson errors and the shocks, with
    covariance Z = diag(D, I). Only a few combinations of them are kept.

    Take some test vectors from the last basis. Let the columns of A be their gradients in the
    sources, through J - K and G. Then Z is replaced by

        Z A (A^T Z A)^-1 A^T Z

    The columns of Z A go forwards beside the old directions. The excess gains what they give under
    J and G, less what they give under K.
    """
    packing, old, rank = layout.whole, before.shared, layout.rank
    assert old is not None
    importance, zeros = layout.importance(packing, stage.mean), layout.zeros(layout.axes)
    poisson = packing.unpack(before.poisson)
    # No rate reads a queue or a window, so only the people's Poisson errors are sources.
    people = {k: zeros[k] for k in as_parts("state", layout.model.structure.people)}
    shocks = _process_noise_shocks(stage)

    def with_full_jacobian(given: Parts, shocks: Parts) -> Vector:
        return packing.pack(stage.jacobian(zeros | given, stage.shocks | shocks))

    def at_fixed_rates(given: Parts, _: Parts) -> Vector:
        return packing.pack(stage.at_fixed_rates(people_in(layout, zeros | given)))

    def strongest_source(test: Vector) -> tuple[Sources, Array, Array]:
        """Return a test vector's column of Z A, the same flattened, and its column of A."""
        _, pull_back = jax.vjp(
            lambda *source: with_full_jacobian(*source) - at_fixed_rates(*source), people, shocks
        )
        gradients = error_gradient, shock_gradient = pull_back(test)
        direction = (
            {key: poisson[key] * part for key, part in error_gradient.items()},
            shock_gradient,
        )
        return direction, ravel_pytree(direction)[0], ravel_pytree(gradients)[0]

    # Leave two of the directions for what earlier steps gave, if the rank allows.
    count = max(rank - 2, min(rank, 2))
    tests = importance * old.basis[:, :count]
    sources, flat_sources, gradients = jax.vmap(strongest_source, 1)(tests)
    gram = (gradients @ flat_sources.T)[None]
    # Where no rate responds, the gradients are only rounding error beside the Poisson variance.
    # This scale keeps the inverse from magnifying them.
    poisson_scale = (layout.poisson_variances(stage.mean) * tests**2).sum()
    scale = jnp.finfo(gram.dtype).eps ** -0.5 * jnp.trace(gram[0]) + poisson_scale
    (whitening,) = inverse_cholesky(gram, jnp.full((1, count), scale))
    precision = whitening.T @ whitening

    old_inputs = jax.vmap(lambda row: (packing.unpack(row), shocks), 1)(old.directions)
    source_inputs = jax.vmap(
        lambda people_errors, shocks: (packing.unpack(0 * importance) | people_errors, shocks)
    )(*sources)
    inputs = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), old_inputs, source_inputs)
    full = jax.vmap(with_full_jacobian, 0, 1)(*inputs)
    fixed = jax.vmap(at_fixed_rates, 0, 1)(*sources)
    rows = jnp.concatenate([warm_start(packing, old), full * importance, fixed * importance], 1)
    weights = block_diag(jnp.zeros((rank, rank)), old.weights[0], precision, -precision)
    return truncated_sum(rows, weights[None], importance, rank)


def _propagated_matvec(
    layout: LowRankLayout, before: Covariance, stage: Stage, vector: Parts
) -> Parts:
    """Multiply J P J^T + G G^T by a vector, with one reverse pass and one forward pass."""
    zeros, tracked = layout.zeros(layout.axes), layout.zeros(layout.tracked_axes)

    def forward(errors: Parts, shocks: Parts) -> Parts:
        after = stage.jacobian(zeros | errors, shocks)
        return {key: after[key] for key in tracked}

    error_gradient, shock_gradient = jax.vjp(forward, tracked, stage.shocks)[1](tracked | vector)
    return forward(before.matvec(layout, error_gradient), shock_gradient)


def _packed_operators(packing: Packing, *operators: Callable[[Parts], Parts]) -> Difference:
    """Turn two linear functions of named arrays into a ``Difference`` on packed rows."""
    return lambda row: tuple(packing.pack(operator(packing.unpack(row))) for operator in operators)  # type: ignore[return-value]


def _propagate_with_blocks(
    layout: LowRankLayout, mean: Parts, before: Covariance, stage: Stage
) -> Covariance:
    """The covariance after a stage, for a form with blocks. ``mean`` is that before the stage.

    Each block keeps smooth patterns of its excess, and what crosses between blocks is shared.
    """
    whole, local, poisson = layout.whole, layout.local, layout.poisson_variances(stage.mean)
    propagated = partial(_propagated_matvec, layout, before, stage)
    poisson_only = partial(Covariance(poisson).matvec, layout)
    importance = layout.importance(whole, stage.mean)
    if before.local is None:
        # The whole model is one block, whose patterns are stored as the shared excess.
        patterns = layout.smooth_patterns(whole)
        return Covariance(
            poisson,
            project_difference(
                _packed_operators(whole, propagated, poisson_only), importance, patterns
            ),
        )

    # Those who arrive from other blocks, or lie in none, are taken as Poisson counts.
    outside = poisson * ~whole.where(lambda key: key in local.shapes)
    if layout.model.structure.moves_across(layout.form.blocks or ()):
        moves = stage.at_fixed_rates, restrict_to_blocks(layout, stage.at_fixed_rates)
        everyone, staying = (local.pack(move(people_in(layout, mean))) for move in moves)
        outside += layout.local_to_whole(everyone - staying)
    block_stage = stage._replace(jacobian=restrict_to_blocks(layout, stage.jacobian))

    def unshared(vector: Parts) -> Parts:
        """Multiply N by a vector."""
        within_block = _propagated_matvec(layout, before._replace(shared=None), block_stage, vector)
        return jax.tree.map(jnp.add, within_block, Covariance(outside).matvec(layout, vector))

    patterns, start = layout.smooth_patterns(local), fixed_basis(whole, layout.rank)
    local_excess = project_difference(
        _packed_operators(local, unshared, poisson_only),
        layout.importance(local, stage.mean),
        patterns,
    )
    return Covariance(
        poisson,
        truncated_difference(_packed_operators(whole, propagated, unshared), importance, start),
        local_excess,
    )


def propagate_covariance(
    layout: LowRankLayout, mean: Parts, before: Covariance, stage: Stage
) -> Covariance:
    """The covariance after a stage, truncated to its form. ``mean`` is that before the stage."""
    if layout.form.blocks is None:
        after = Covariance(
            layout.poisson_variances(stage.mean), _propagate_without_blocks(layout, before, stage)
        )
    else:
        after = _propagate_with_blocks(layout, mean, before, stage)
    occupancies = (
        layout.occupancy(packing, stage.mean) for packing in (layout.whole, layout.local)
    )
    return after.map_directions(*(partial(jnp.multiply, occupancy) for occupancy in occupancies))


def _process_noise_shocks(stage: Stage) -> Parts:
    """Zeros for a stage's shocks of process noise, without those of its people or flows."""
    return {key: zero for key, zero in stage.shocks.items() if "shock" in key[0]}


def initial_covariance(layout: LowRankLayout, stage: Stage) -> Covariance:
    """The covariance at time 0, from the ``initial_stage``."""
    shocks, unravel = ravel_pytree(_process_noise_shocks(stage))
    if layout.form.blocks is None and shocks.size <= layout.rank:
        # Each shock can have a separate direction, so no truncation need be compiled.
        def direction(unit: Array) -> Vector:
            return layout.whole.pack(stage.jacobian({}, stage.shocks | unravel(unit)))

        excess = zero_excess(layout.whole, layout.rank)._replace(
            directions=jax.vmap(direction, 0, 1)(jnp.eye(layout.rank, shocks.size)),
            weights=jnp.eye(layout.rank)[None],
        )
        return Covariance(layout.poisson_variances(stage.mean), excess)
    zeros = layout.zeros(layout.axes)
    local = zero_excess(layout.local, 1) if layout.local.width else None
    before = Covariance(
        layout.poisson_variances(zeros), zero_excess(layout.whole, layout.rank), local
    )
    return propagate_covariance(layout, zeros, before, stage)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearStep:
    """A whole step, linearised: a map from errors before it, and its shocks, to errors after it.

    The shocks are a pair, in the shapes of ``step_shocks``.
    """

    opening: LinearMap
    substeps: SubstepJacobian
    """Stacked, with a first axis for the sub-step, as their shocks are."""
    closing: LinearMap
    """The map from ``closing_jacobian``."""
    centres: Parts
    """The mean at the start of each sub-step."""

    def __call__(self, errors: Parts, shocks: tuple[Parts, Parts]) -> Parts:
        errors, _ = scan_or_call(
            lambda before, row: (row[0](before, row[1]), None),
            self.opening(errors, shocks[0]),
            (self.substeps, shocks[1]),
        )
        return self.closing(errors, {})


def predict(
    layout: LowRankLayout,
    mean: Parts,
    covariance: Covariance,
    scope: Scope,
    now: Timeline,
    counts: Arrays,
) -> tuple[Parts, Covariance, LinearStep]:
    """Predict the mean and the covariance at the step's end. Also returns the linearised step.

    ``counts`` is used only to tell which reports are missing.
    """
    model = layout.model
    open_step(model, select_group("state", mean), scope, now)
    opening = opening_stage(layout, mean, scope, now)
    # Truncation is most of the cost. So a single sub-step is composed with the opening, and the two
    # are truncated once.
    is_composed = model.substeps == 1

    def body(before: tuple[Parts, Covariance], row: Substep) -> tuple[PyTree, PyTree]:
        stage = substep_stage(layout, before[0], inner := scope.child(), row)
        if is_composed:
            after = propagate_covariance(layout, mean, before[1], opening.then(stage))
        else:
            after = propagate_covariance(layout, *before, stage)
        return (stage.mean, after), (stage.jacobian, before[0], inner.faults)

    after_opening = (
        covariance if is_composed else propagate_covariance(layout, mean, covariance, opening)
    )
    (predicted, covariance), (jacobians, centres, faults) = over_substeps(
        model, body, (opening.mean, after_opening), now
    )
    scope.absorb(faults)
    closing = closing_jacobian(layout, predicted, scope, now, counts)
    if layout.shapes.read_by_reports:

        def on_packed(packing: Packing, jacobian: LinearMap) -> Callable[[Vector], Vector]:
            return lambda row: packing.pack(
                jacobian(layout.zeros(layout.axes) | packing.unpack(row), {})
            )

        local_closing = restrict_to_blocks(layout, closing)
        covariance = covariance.map_directions(
            on_packed(layout.whole, closing), on_packed(layout.local, local_closing)
        )
    return predicted, covariance, LinearStep(opening.jacobian, jacobians, closing, centres)
