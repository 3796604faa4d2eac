"""Carry a mean and a covariance through one step, by linearising the declared dynamics."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.filters.moment.packing import keyed, named, own_jacobians
from lawpal_jax.filters.moment.state import Moments, StateLayout, noise_names
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import (
    NudgedMover,
    departures,
    held_values,
    initial_state,
    nth,
    over_substeps,
    settle,
    substep,
)
from lawpal_jax.model.noise.draws import gamma_shapes, walk_scales
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import gather
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.derivatives import sandwich, transposed, weighted_square
from lawpal_jax.numerics.safe import ratio


def diagonal(values: Array) -> Array:
    return values[..., None] * jnp.eye(values.shape[-1])


def initial_moments(layout: StateLayout, scope: Scope) -> Moments:
    model, variables, structure = layout.model, layout.variables, layout.model.structure
    state = initial_state(model, scope)
    people = variables.pack(keyed("state", state))
    spread = keyed("walk", {name: s.initial**2 for name, s in walk_scales(model, scope).items()})
    covariance = diagonal(variables.pack(spread) + people * (model.initial_distribution != "exact"))
    if model.initial_distribution == "multinomial":
        shared = structure.shared_axes
        cells = np.arange(np.prod(structure.shape(shared), dtype=int)).reshape(
            structure.shape(shared)
        )
        numbers = {
            name: np.expand_dims(cells, [i for i, axis in enumerate(axes) if axis not in shared])
            for name, axes in structure.people.items()
        }
        groups = variables.pack(keyed("state", numbers), default=-1.0)
        together = (groups[:, :, None] == groups[:, None, :]) * people[:, None, :]
        covariance -= ratio(people, together.sum(-1))[..., None] * together
    return Moments(people, covariance)


def _multipliers(parts: Any) -> Arrays:
    return named("gamma", parts) | {
        name: jnp.exp(level) for name, level in named("walk", parts).items()
    }


def _open_step(
    layout: StateLayout, before: Moments, scope: Scope, now: Timeline
) -> tuple[Moments, Array]:
    """Empty what each step fills anew, draw its noise, and fix its held values."""
    model, variables = layout.model, layout.variables
    lasting = {key: 1.0 for key in variables.shapes if key[0] in ("state", "walk")}
    kept = variables.pack(
        lasting | keyed("window", {n: 1.0 * ~opens for n, opens in now.opens.items()})
    )
    shapes = gamma_shapes(model, scope)
    added = keyed("gamma", {name: 1 / shapes[name] for name in noise_names(model, "step")})
    added |= keyed("walk", {name: s.per_step**2 for name, s in walk_scales(model, scope).items()})
    mean = before.mean * kept + variables.mask("gamma")
    covariance = before.covariance * kept[:, :, None] * kept[:, None, :] + diagonal(
        variables.pack(added)
    )
    if not model.held:
        return Moments(mean, covariance), diagonal(kept)

    def hold(packed: Array) -> Array:
        parts = variables.unpack(packed)
        calm = named(
            "substep noise", layout.substep_noise.unpack(layout.substep_noise.pack({}, 1.0))
        )
        inner = scope.child(nth(now.drivers, 0) | calm | _multipliers(parts))
        return variables.pack(
            parts | keyed("held", held_values(model, named("state", parts), inner, now.start))
        )

    mean, pull_back = jax.vjp(hold, mean)
    (slope,) = own_jacobians(pull_back, mean.shape, layout.count > 1)
    return Moments(mean, sandwich(slope, covariance)), slope * kept[:, None, :]


def _expected_substep(
    layout: StateLayout, scope: Scope, t: Array, packed: Array, substep_noise: Array, nudges: Array
) -> Any:
    """The variables after a sub-step, as a function of its noise and of errors in its flows."""
    model, parts = layout.model, layout.variables.unpack(packed)
    noise = named("substep noise", layout.substep_noise.unpack(substep_noise))
    inner = scope.child(_multipliers(parts) | noise | named("held", parts))
    mover = NudgedMover(model, named("flow", layout.flows.unpack(nudges)))
    move = substep(model, named("state", parts), inner, t, mover)
    gains = keyed(
        "window", {name: gather(model, name, move.flows) for name in named("window", parts)}
    )
    if layout.detailed:
        gains |= keyed("flow", move.flows) | keyed(
            "substep noise", {n: v / model.substeps for n, v in noise.items()}
        )
    after = (
        parts
        | keyed("state", settle(model, move))
        | {key: parts[key] + gain for key, gain in gains.items()}
    )
    return layout.variables.pack(after), (move.flows, mover.splits, inner.faults)


@lru_cache(maxsize=32)
def _blocks_interact(model: Model, blocks: str, held: Any, shapes: Any) -> bool:
    """Whether a sub-step couples the blocks, found by seeing where a NaN perturbation spreads."""
    layout = StateLayout(model, blocks, dict(held), False)
    inputs = [
        packing.pack({}, 0.3) for packing in (layout.variables, layout.substep_noise, layout.flows)
    ]

    @jax.jit
    def leaks(chosen: Array) -> Array:
        scope = Scope({name: jnp.full(shape, 0.3) for name, shape in shapes})
        tangents = [jnp.where(chosen[:, None], jnp.nan, 0 * packed) for packed in inputs]
        _, change = jax.jvp(
            lambda *x: _expected_substep(layout, scope, jnp.zeros(()), *x)[0], inputs, tangents
        )
        return jnp.any(jnp.isnan(change) & ~chosen[:, None])

    # Any two blocks differ in some bit of their numbers.
    bits = [(np.arange(layout.count) >> bit) % 2 for bit in range(layout.count.bit_length())]
    return any(bool(leaks(bit == side)) for bit in bits for side in (0, 1))


def _is_coupled(layout: StateLayout, scope: Scope) -> bool:
    if layout.count == 1:
        return False
    with jax.core.eval_context():
        return _blocks_interact(
            layout.model, layout.blocks, tuple(layout.held.items()), scope.shapes()
        )


def _exit_columns(layout: StateLayout, effects: Array, splits: Any) -> tuple[Array, Array]:
    """For each cell that people leave: the mean effect of one person's move, and the people."""
    structure = layout.model.structure
    cells = layout.packing(
        {
            (str(i), source): structure.compartments[source]
            for i, source in enumerate(splits.sources)
        }
    )

    def per_person(effect: Array) -> Array:
        by_flow = named("flow", layout.flows.unpack(effect))
        means = [
            sum(
                departures(structure.transfers[name], by_flow[name] * chance)
                for name, chance in chances.items()
            )
            for chances in splits.chances
        ]
        return cells.pack(dict(zip(cells.shapes, means, strict=True)))

    return jax.vmap(per_person, 1, 1)(effects), cells.pack(
        dict(zip(cells.shapes, splits.people, strict=True))
    )


def predict(
    layout: StateLayout, before: Moments, scope: Scope, now: Timeline
) -> tuple[Moments, Array]:
    """The moments at the step's end, and their mean's slope in the mean before it."""
    shapes = gamma_shapes(layout.model, scope)
    noise_variance = layout.substep_noise.pack(
        keyed("substep noise", {n: 1 / shape for n, shape in shapes.items()})
    )

    def body(carry: tuple[Moments, Array], inputs: Any) -> Any:
        ((mean, covariance), slope_so_far), (_, t, drivers) = carry, inputs
        inner = scope.child(drivers)
        mean, pull_back, (flows, splits, faults) = jax.vjp(
            lambda *x: _expected_substep(layout, inner, t, *x),
            *(mean, layout.substep_noise.pack({}, 1.0), layout.flows.pack({})),
            has_aux=True,
        )
        slope, by_noise, by_flow = own_jacobians(pull_back, mean.shape, _is_coupled(layout, inner))
        covariance = sandwich(slope, covariance)
        covariance += weighted_square(by_flow, layout.flows.pack(keyed("flow", flows)))
        if splits.sources:
            covariance -= weighted_square(*_exit_columns(layout, by_flow, splits))
        if layout.substep_noise.width:
            covariance += weighted_square(by_noise, noise_variance)
        return (
            Moments(mean, covariance),
            slope @ slope_so_far if layout.detailed else slope_so_far,
        ), faults

    ((mean, covariance), slope), faults = over_substeps(
        layout.model, body, _open_step(layout, before, scope, now), now
    )
    scope.absorb(faults)
    return Moments(mean, (covariance + transposed(covariance)) / 2), slope
