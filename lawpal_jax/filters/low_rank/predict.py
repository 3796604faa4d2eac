"""Carry the covariance through a stage of a step, and bring it back to its form."""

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
    inverse_cholesky,
    project_difference,
    starting_basis,
    truncated_difference,
    truncated_sum,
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
from lawpal_jax.numerics.xla.dependence.own_part import MIXED, own_part
from lawpal_jax.numerics.xla.scan import scan_or_call
from lawpal_jax.shapes import PyTree

Sources = tuple[Parts, Parts]
"""Errors in the variables before a stage, and its shocks."""


def restrict_to_blocks(
    layout: LowRankLayout, jacobian: Callable[..., Parts]
) -> Callable[..., Parts]:
    """The part of a slope by which each block's errors and shocks reach that block itself."""
    axes = layout.axes | layout.flow_axes | noise_shock_axes(layout.model, [*layout.model.noise])

    def labels(stratum: str, path: tuple, array: Array) -> np.ndarray:
        strata = axes[path[-1].key]
        if not layout.is_local(strata):
            return np.full(array.shape, MIXED)
        return np.indices(array.shape)[strata.index(stratum)]

    for stratum in layout.form.blocks or ():
        jacobian = own_part(jacobian, partial(jax.tree.map_with_path, partial(labels, stratum)))
    return jacobian


def _propagate_without_blocks(layout: LowRankLayout, before: Covariance, stage: Stage) -> Excess:
    """The excess where there are no blocks.

    Independent Poisson counts stay so when people move at fixed rates. So the excess gains only
    what noise adds, and what chance adds where a rate responds to the state. Both act through a
    few combinations of shocks and Poisson errors: those with the most effect on the last basis.
    For each, the excess gains what the full slope gives beyond the slope at fixed rates.
    """
    packing, old, rank = layout.whole, before.shared, layout.rank
    assert old is not None
    importance, zeros = layout.importance(packing, stage.mean), layout.zeros(layout.axes)
    poisson = packing.unpack(before.poisson)
    # No rate reads a queue or a window.
    people = {k: zeros[k] for k in as_parts("state", layout.model.structure.people)}
    shocks = _process_noise_shocks(stage)

    def with_full_jacobian(given: Parts, shocks: Parts) -> Vector:
        return packing.pack(stage.jacobian(zeros | given, stage.shocks | shocks))

    def at_fixed_rates(given: Parts, _: Parts) -> Vector:
        return packing.pack(stage.at_fixed_rates(people_in(layout, zeros | given)))

    def strongest_source(test: Vector) -> tuple[Sources, Array, Array]:
        _, pull_back = jax.vjp(
            lambda *source: with_full_jacobian(*source) - at_fixed_rates(*source), people, shocks
        )
        gradients = error_gradient, shock_gradient = pull_back(test)
        direction = (
            {key: poisson[key] * part for key, part in error_gradient.items()},
            shock_gradient,
        )
        return direction, ravel_pytree(direction)[0], ravel_pytree(gradients)[0]

    # Two of the directions are left for what earlier steps gave.
    count = max(rank - 2, min(rank, 2))
    tests = importance * old.basis[:, :count]
    sources, flat_sources, gradients = jax.vmap(strongest_source, 1)(tests)
    gram = (gradients @ flat_sources.T)[None]
    # Where no rate responds, the effects are only rounding error beside the Poisson variance.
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
    rows = jnp.concatenate(
        [starting_basis(packing, rank), full * importance, fixed * importance], axis=1
    )
    weights = block_diag(jnp.zeros((rank, rank)), old.weights[0], precision, -precision)
    return truncated_sum(rows, weights[None], importance, rank)


def _propagated_matvec(
    layout: LowRankLayout, before: Covariance, stage: Stage, vector: Parts
) -> Parts:
    """The product of J P J' + G G' with a vector."""
    zeros, tracked = layout.zeros(layout.axes), layout.zeros(layout.tracked_axes)

    def forward(errors: Parts, shocks: Parts) -> Parts:
        after = stage.jacobian(zeros | errors, shocks)
        return {key: after[key] for key in tracked}

    error_gradient, shock_gradient = jax.vjp(forward, tracked, stage.shocks)[1](tracked | vector)
    return forward(before.matvec(layout, error_gradient), shock_gradient)


def _packed_operators(packing: Packing, *operators: Callable[[Parts], Parts]) -> Difference:
    return lambda row: tuple(packing.pack(operator(packing.unpack(row))) for operator in operators)  # type: ignore[return-value]


def _propagate_with_blocks(
    layout: LowRankLayout, mean: Parts, before: Covariance, stage: Stage
) -> Covariance:
    """Each block keeps smooth patterns of its own excess. What crosses between them is shared."""
    whole, local, poisson = layout.whole, layout.local, layout.poisson_variances(stage.mean)
    propagated = partial(_propagated_matvec, layout, before, stage)
    poisson_only = partial(Covariance(poisson).matvec, layout)
    importance = layout.importance(whole, stage.mean)
    if before.local is None:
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
        within_block = _propagated_matvec(layout, before._replace(shared=None), block_stage, vector)
        return jax.tree.map(jnp.add, within_block, Covariance(outside).matvec(layout, vector))

    patterns, start = layout.smooth_patterns(local), starting_basis(whole, layout.rank)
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
    """The covariance after a stage. ``mean`` is that before it."""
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
    return {key: zero for key, zero in stage.shocks.items() if "shock" in key[0]}


def initial_covariance(layout: LowRankLayout, stage: Stage) -> Covariance:
    shocks, unravel = ravel_pytree(_process_noise_shocks(stage))
    if layout.form.blocks is None and shocks.size <= layout.rank:
        # Each shock can have a direction of its own, so no truncation need be compiled.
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
    """The slopes of a whole step."""

    opening: LinearMap
    substeps: SubstepJacobian
    """Stacked, with a first axis for the sub-step, as its shocks are."""
    closing: LinearMap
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
    """The mean and the covariance at the step's end, and the step's slopes."""
    model = layout.model
    open_step(model, select_group("state", mean), scope, now)
    opening = opening_stage(layout, mean, scope, now)
    # Truncation is most of the cost, so a lone sub-step shares the opening's.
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
