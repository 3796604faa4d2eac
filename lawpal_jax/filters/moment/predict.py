"""Carry a mean and a covariance through one step, by linearising the declared dynamics."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from lawpal_jax.filters.moment.layout import Layout
from lawpal_jax.filters.moment.noise import move_noise, noise_covariance, noise_parts
from lawpal_jax.filters.moment.packing import (
    Packing,
    Parts,
    as_parts,
    block_jacobians,
    select_group,
)
from lawpal_jax.filters.moment.state import Moments, StateLayout, diagonal
from lawpal_jax.filters.moment.strong_noise import add_cross_terms
from lawpal_jax.model.dynamics import (
    Mover,
    NudgedMover,
    Splits,
    Substep,
    departures,
    held_values,
    initial_state,
    nth,
    over_substeps,
    settle_checked,
    substep,
)
from lawpal_jax.model.noise.draws import (
    central_noise,
    drawn_afresh,
    noise_moments,
    open_step,
    with_memory,
)
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import gather
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.derivatives import sandwich, symmetric, weighted_square
from lawpal_jax.numerics.safe import ratio


def initial_moments(layout: StateLayout, scope: Scope, opening_scope: Scope) -> Moments:
    """``opening`` has the first covariates too."""
    model, variables, structure = layout.model, layout.variables, layout.model.structure
    layout.require_small()
    state = initial_state(model, scope)
    random_compartments = [name for name in structure.people if name not in structure.real]
    people = variables.pack({("state", name): state[name] for name in random_compartments})
    noise = {name: noise_moments(model, name, None, opening_scope) for name in with_memory(model)}
    means, *sds_and_shares = noise_parts("carried", noise)
    covariance = noise_covariance(variables, *sds_and_shares)
    covariance += diagonal(people * (model.initial_distribution != "exact"))
    if model.initial_distribution == "multinomial":
        shared = structure.shared_axes
        cells = np.arange(np.prod(structure.shape(shared), dtype=int)).reshape(
            structure.shape(shared)
        )
        group_numbers = {
            name: np.expand_dims(cells, [i for i, axis in enumerate(axes) if axis not in shared])
            for name, axes in structure.people.items()
        }
        groups = variables.pack(as_parts("state", group_numbers), default=-1.0)
        people_in_same_group = (groups[:, :, None] == groups[:, None, :]) * people[:, None, :]
        covariance -= ratio(people, people_in_same_group.sum(-1))[..., None] * people_in_same_group
    return Moments(variables.pack(as_parts("state", state) | means), symmetric(covariance))


def begin_step(
    layout: StateLayout, before: Moments, scope: Scope, now: Timeline
) -> tuple[Moments, Array]:
    """Empty what each step fills anew, move its noise, and fix its held values."""
    open_step(layout.model, select_group("state", layout.variables.unpack(before.mean)), scope, now)
    model = layout.model
    variables = layout.variables
    opening_scope = scope.child(nth(now.drivers, 0))
    lasting = {key: 1.0 for key in variables.shapes if key[0] in ("state", "carried")}
    open_windows = as_parts("window", {name: 1.0 * ~opens for name, opens in now.opens.items()})
    kept = variables.pack({**lasting, **open_windows})
    noise = {
        name: noise_moments(model, name, {}, opening_scope) for name in drawn_afresh(model, "step")
    }
    means, *sds_and_shares = noise_parts("step noise", noise)
    covariance = before.covariance * kept[:, :, None] * kept[:, None, :]
    mean, jacobian = before.mean * kept, diagonal(kept)
    if noise:
        mean = mean + variables.pack(means)
        covariance = covariance + noise_covariance(variables, *sds_and_shares)
    if layout.carried.width:
        (mean, covariance), jacobian = move_noise(
            layout, Moments(mean, covariance), jacobian, opening_scope
        )
    scope.absorb(opening_scope.faults)
    if not model.held:
        return Moments(mean, covariance), jacobian

    def set_held_values(packed: Array) -> Array:
        return variables.pack(
            with_held_values(layout, variables.unpack(packed), opening_scope, now.start)
        )

    mean, pull_back = jax.vjp(set_held_values, mean)
    (held_jacobian,) = block_jacobians(pull_back, mean)
    return Moments(mean, sandwich(held_jacobian, covariance)), held_jacobian @ jacobian


def with_held_values(layout: Layout, parts: Parts, opening_scope: Scope, t: Array) -> Parts:
    model = layout.model
    inner = opening_scope.child(
        central_noise(model, opening_scope.child()) | layout.multipliers(parts)
    )
    return parts | as_parts("held", held_values(model, select_group("state", parts), inner, t))


def expected_substep(
    layout: Layout,
    scope: Scope,
    t: Array,
    parts: Parts,
    noise: Arrays,
    mover: Mover,
    with_rates: Callable[[Arrays], Arrays] = dict,
) -> tuple[Parts, Arrays, Arrays]:
    """The variables after a sub-step with this noise, its flows, and its faults."""
    model = layout.model
    inner = scope.child(layout.multipliers(parts) | noise | select_group("held", parts))
    move = substep(model, select_group("state", parts), inner, t, mover, with_rates)
    increments = as_parts(
        "window", {name: gather(model, name, move.flows) for name in select_group("window", parts)}
    )
    increments |= as_parts("flow", move.flows)
    increments |= as_parts(
        "substep noise", {name: value / model.substeps for name, value in noise.items()}
    )
    after = parts | as_parts(
        "state", settle_checked(model, layout.mask_derivatives_between_blocks(move), inner)
    )
    after |= {key: parts[key] + increment for key, increment in increments.items() if key in parts}
    return after, move.flows, inner.faults


def packed_substep(
    layout: StateLayout,
    packings: tuple[Packing, Packing, Packing],
    scope: Scope,
    t: Array,
    *packed: Array,
) -> tuple[Array, tuple[Arrays, Splits, Arrays]]:
    """The variables after a sub-step, given those before it, its noise, and errors in its flows."""
    parts, noise, flow_errors = (
        packing.unpack(array) for packing, array in zip(packings, packed, strict=True)
    )
    mover = NudgedMover(layout.model, select_group("flow", flow_errors))
    after, flows, faults = expected_substep(
        layout, scope, t, parts, select_group("substep noise", noise), mover
    )
    return packings[0].pack(after), (flows, mover.splits, faults)


def _exit_effects(layout: StateLayout, flow_jacobian: Array, splits: Splits) -> tuple[Array, Array]:
    """For each cell that people leave: the mean effect of one person's move, and the people."""
    structure = layout.model.structure
    cells = layout.packing(
        {
            (str(i), source): structure.compartments[source]
            for i, source in enumerate(splits.sources)
        }
    )

    def mean_effects(row: Array) -> Array:
        by_flow = select_group("flow", layout.flows.unpack(row))
        means = [
            sum(
                departures(structure.transfers[name], by_flow[name] * probability)
                for name, probability in probabilities.items()
            )
            for probabilities in splits.chances
        ]
        return cells.pack(dict(zip(cells.shapes, means, strict=True)))

    effects = jax.vmap(mean_effects, 1, 1)(flow_jacobian)
    people = cells.pack(dict(zip(cells.shapes, splits.people, strict=True)))
    return effects, people


class Linearised(NamedTuple):
    """A sub-step near the mean."""

    mean: Array
    jacobian: Array
    added_covariance: Array
    """The covariance that chance and noise add."""
    noise_jacobian: Array
    flow_jacobian: Array


def linearised_substep(layout: StateLayout, before: Moments, scope: Scope, t: Array) -> Linearised:
    model = layout.model
    noise = {name: noise_moments(model, name, {}, scope) for name in drawn_afresh(model, "substep")}
    means, sds, shares = noise_parts("substep noise", noise)
    packings = layout.variables, layout.substep_noise, layout.flows
    step = partial(packed_substep, layout, packings, scope, t)
    expansion_point = layout.substep_noise.pack(means), layout.flows.pack({})
    mean, pull_back, extras = jax.vjp(step, before.mean, *expansion_point, has_aux=True)
    flows, splits, faults = extras
    scope.absorb(faults)
    if model.structure.real and model.noise:
        mean = add_cross_terms(
            lambda x: step(x, *expansion_point)[0], before, mean, layout.nonnegative_mask(before)
        )
    jacobian, noise_jacobian, flow_jacobian = block_jacobians(pull_back, mean)
    added_covariance = weighted_square(flow_jacobian, layout.flows.pack(as_parts("flow", flows)))
    if splits.sources:
        added_covariance -= weighted_square(*_exit_effects(layout, flow_jacobian, splits))
    if shares:
        added_covariance += sandwich(
            noise_jacobian, noise_covariance(layout.substep_noise, sds, shares)
        )
    elif noise:
        added_covariance += weighted_square(noise_jacobian, layout.substep_noise.pack(sds) ** 2)
    return Linearised(mean, jacobian, added_covariance, noise_jacobian, flow_jacobian)


def predict(
    layout: StateLayout, before: Moments, scope: Scope, now: Timeline
) -> tuple[Moments, Array]:
    """The moments at the step's end, and their mean's slope in the mean before it."""

    def body(carry: tuple[Moments, Array], inputs: Substep) -> tuple[tuple[Moments, Array], Arrays]:
        (moments, jacobian_so_far), (_, t, drivers) = carry, inputs
        inner = scope.child(drivers)
        mean, jacobian, added_covariance, *_ = linearised_substep(layout, moments, inner, t)
        after = Moments(mean, symmetric(sandwich(jacobian, moments.covariance) + added_covariance))
        return (
            after,
            jacobian @ jacobian_so_far if layout.detailed else jacobian_so_far,
        ), inner.faults

    (mean, covariance), jacobian = begin_step(layout, before, scope, now)
    after_opening = Moments(mean, symmetric(covariance)), jacobian
    ((mean, covariance), jacobian), faults = over_substeps(layout.model, body, after_opening, now)
    scope.absorb(faults)
    return Moments(mean, covariance), jacobian
