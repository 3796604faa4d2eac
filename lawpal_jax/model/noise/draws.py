"""A model's noise at one time: its moments, and draws of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.errors import InputError
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import initial_state, nth, visible
from lawpal_jax.model.noise.process import LEVEL, MULTIPLIER
from lawpal_jax.model.scope import Arrays, Scope, reads_state, unable_to_read
from lawpal_jax.model.structure import Axes, block_position
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import as_float

Carried = dict[str, Arrays]
"""For each noise with a memory, the variables that it carries."""


class NoiseMoments(NamedTuple):
    """One noise's variables, each with the shape of its strata."""

    means: Arrays
    sds: Arrays
    shared: Array | None


def noise_axes(model: Model, name: str) -> Axes:
    return model.structure.ordered(model.noise[name].strata, f"Noise {name!r}")


def noise_shape(model: Model, name: str) -> tuple[int, ...]:
    return model.structure.shape(noise_axes(model, name))


def noise_block(model: Model, name: str, blocks: str | None) -> int | None:
    if blocks is not None and model.noise[name].shared is not None:
        raise InputError(f"Noise {name!r} has a shared part, which blocks={blocks!r} would drop.")
    return block_position(noise_axes(model, name), blocks, name)


def with_memory(model: Model) -> list[str]:
    return [name for name, noise in model.noise.items() if noise.carries]


def drawn_afresh(model: Model, per: str) -> list[str]:
    return [name for name, noise in model.noise.items() if not noise.carries and noise.per == per]


def open_step(model: Model, state: Arrays, scope: Scope, now: Timeline) -> None:
    """Let the noise of a step see the state at its start."""
    scope.opening = visible(model, state), now.start


def noise_moments(model: Model, name: str, state: Arrays | None, scope: Scope) -> NoiseMoments:
    """After a step from ``state``, or at time 0 if that is None. ``scope`` has the covariates."""
    noise, shape = model.noise[name], noise_shape(model, name)

    def checked(argument: str, support: constraints.Constraint, own: tuple[int, ...]) -> Array:
        what = f"The {argument} of noise {name!r}"
        value, arguments = getattr(noise, argument), (scope,)
        if reads_state(value):
            x, t = scope.opening or (visible(model, initial_state(model, scope)), jnp.zeros(()))
            arguments = x, scope, t  # type: ignore[assignment]
        with unable_to_read(what, [*model.held, *model.noise]):
            return scope.within(scope.evaluate(value, own, what, *arguments), support, what)

    values = {key: checked(key, support, shape) for key, support in noise.supports.items()}
    shared = None if noise.shared is None else checked("shared", constraints.unit_interval, ())
    dt = model.dt if name in drawn_afresh(model, "substep") else model.step
    found = noise.start(values) if state is None else noise.step(state, values, dt)
    variables = noise.carries or (MULTIPLIER,)
    if set(found) != set(variables):
        raise InputError(
            f"Noise {name!r} must give a mean and an sd for {variables}, not {tuple(found)}."
        )
    means, sds = (
        {key: jnp.broadcast_to(as_float(found[key][index]), shape) for key in variables}
        for index in (0, 1)
    )
    return NoiseMoments(means, sds, shared)


def central_noise(model: Model, scope: Scope) -> Arrays:
    """Each multiplier without chance: its mean, or for noise with a memory its first median."""
    return {
        name: jnp.exp(noise_moments(model, name, None, scope).means[LEVEL])
        if noise.carries
        else noise_moments(model, name, {}, scope).means[MULTIPLIER]
        for name, noise in model.noise.items()
    }


def _draw(model: Model, name: str, moments: NoiseMoments, sampler: Sampler) -> Arrays:
    draw = model.noise[name].draw
    return {
        key: draw(mean, moments.sds[key], moments.shared, sampler)
        for key, mean in moments.means.items()
    }


def start_noise(model: Model, scope: Scope, timeline: Timeline, sampler: Sampler) -> Carried:
    opening = scope.child(nth(timeline.drivers, (0, 0)))
    carried = {
        name: _draw(model, name, noise_moments(model, name, None, opening), sampler)
        for name in with_memory(model)
    }
    scope.absorb(opening.faults)
    return carried


def _draw_each_substep(
    model: Model, name: str, scope: Scope, now: Timeline, sampler: Sampler
) -> Array:
    def one(own: Sampler, drivers: Arrays) -> tuple[Array, Arrays]:
        inner = scope.child(drivers)
        moments = noise_moments(model, name, {}, inner)
        return _draw(model, name, moments, own)[MULTIPLIER], inner.faults

    multipliers, faults = sampler.map(one, now.drivers, model.substeps)
    scope.absorb(faults)
    return multipliers


def draw_noise(
    model: Model, before: Carried, scope: Scope, now: Timeline, sampler: Sampler
) -> tuple[Carried, Arrays]:
    """Move what is carried, and return it with every multiplier in each sub-step of a step."""
    opening = scope.child(nth(now.drivers, 0))
    moved = {
        name: _draw(model, name, noise_moments(model, name, before.get(name, {}), opening), sampler)
        for name in (*with_memory(model), *drawn_afresh(model, "step"))
    }
    scope.absorb(opening.faults)
    held = {
        n: own[MULTIPLIER] if n not in before else jnp.exp(own[LEVEL]) for n, own in moved.items()
    }
    multipliers = {n: jnp.broadcast_to(v, (model.substeps, *v.shape)) for n, v in held.items()}
    for name in drawn_afresh(model, "substep"):
        multipliers[name] = _draw_each_substep(model, name, scope, now, sampler)
    return {name: moved[name] for name in before}, multipliers
