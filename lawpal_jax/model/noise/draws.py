"""A model's process noise in each step: its checked arguments, its moments, and draws of it.

``noise_moments`` gives the means and sds that the deterministic filters need. ``start_noise`` and
``draw_noise`` draw from them, for the simulator and the particle filters. A noise's arguments may
read the state at the step's start, which ``open_step`` must put in the scope first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.errors import InputError
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import (
    held_values,
    initial_state,
    nth,
    transfer_values,
    user_compartments,
    with_destination_axis,
)
from lawpal_jax.model.empty_compartments import evaluate_at_empty
from lawpal_jax.model.noise.process import LEVEL, MULTIPLIER
from lawpal_jax.model.scope import (
    Arrays,
    Compartments,
    Scope,
    explain_unreadable,
    reads_state,
    rounding_slack,
)
from lawpal_jax.model.structure import Axes, block_position
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import as_float

Carried = dict[str, Arrays]
"""For each noise with a memory, the variables that it carries."""


class NoiseMoments(NamedTuple):
    """The mean and sd of each of one noise's variables, with the shape of the noise's strata."""

    means: Arrays
    sds: Arrays
    shared: Array | None
    """The share of the variance that the strata have in common, or None if they are independent."""


def noise_axes(model: Model, name: str) -> Axes:
    return model.structure.ordered(model.noise[name].strata, f"Noise {name!r}")


def noise_shape(model: Model, name: str) -> tuple[int, ...]:
    return model.structure.shape(noise_axes(model, name))


def noise_block(model: Model, name: str, blocks: str | None) -> int | None:
    """The position of the blocks' stratum among a noise's axes, or None without blocks."""
    if blocks is not None and model.noise[name].shared is not None:
        raise InputError(f"Noise {name!r} has a shared part, which blocks={blocks!r} would drop.")
    return block_position(noise_axes(model, name), blocks, name)


def noises_with_memory(model: Model) -> list[str]:
    """The names of the noises that carry variables from step to step."""
    return [name for name, noise in model.noise.items() if noise.carries]


def white_noises(model: Model, per: str) -> list[str]:
    """The names of the noises without a memory that are drawn per ``"step"`` or ``"substep"``."""
    return [name for name, noise in model.noise.items() if not noise.carries and noise.per == per]


def open_step(model: Model, state: Arrays, scope: Scope, now: Timeline) -> None:
    """Put a step's first state and its time in the scope, for noise whose arguments read them."""
    scope.step_start = user_compartments(model, state), now.start


def _step_start(model: Model, scope: Scope) -> tuple[Compartments, Array]:
    """The state and the time that ``open_step`` set, or else the expected state at time 0."""
    return scope.step_start or (
        user_compartments(model, initial_state(model, scope)),
        jnp.zeros(()),
    )


def _changes_any_flow(model: Model, name: str, cells: Array, scope: Scope) -> Array:
    """Whether doubling these cells of a noise changes any flow, at the step's first state."""
    (x, t), transfers = _step_start(model, scope), model.structure.transfers
    state = {compartment: x[compartment] for compartment in model.structure.compartments}
    ones = {other: jnp.ones(noise_shape(model, other)) for other in model.noise}

    def flows(multiplier: Array) -> Arrays:
        inner, amounts = scope.child(ones | {name: multiplier}), Arrays()
        inner = inner.child(held_values(model, state, inner, t))
        for phase in ("death", "flow", "number", "inflow"):
            for flow, rate in transfer_values(model, phase, state, inner, t).items():
                source = transfers[flow].source
                amounts[flow] = rate * (
                    with_destination_axis(state[source], rate) if source else 1.0
                )
        return amounts

    usual, doubled = jax.lax.stop_gradient((flows(ones[name]), flows(ones[name] + cells)))
    changes = jnp.array(False)
    for flow, people in usual.items():
        changes |= jnp.any(jnp.abs(doubled[flow] - people) > rounding_slack() * jnp.abs(people))
    return changes


def _evaluate_argument(
    model: Model, name: str, argument: str, support: constraints.Constraint, scope: Scope
) -> tuple[Array, Array | None]:
    """The checked value of a noise's argument, and where an empty compartment leaves it undefined.

    The second is None for an argument that does not read the state. An undefined entry is a fault
    only if the noise changes a flow there.
    """
    declared, what = getattr(model.noise[name], argument), f"The {argument} of noise {name!r}"
    shape = () if argument == "shared" else noise_shape(model, name)
    with explain_unreadable(what, [*model.held, *model.noise]):
        if not reads_state(declared):
            return scope.within(scope.evaluate(declared, shape, what, scope), support, what), None
        x, t = _step_start(model, scope)
        value, is_undefined = evaluate_at_empty(
            lambda x: scope.evaluate(declared, shape, what, Compartments(x), scope, t), x, support
        )
    scope.require(
        ~_changes_any_flow(model, name, is_undefined, scope),
        f"{what} is undefined where a compartment is empty, and the noise still changes a flow "
        "there. Keep it valid, for example by adding 1 to the count",
    )
    return scope.within(value, support, what), is_undefined


def noise_moments(model: Model, name: str, state: Arrays | None, scope: Scope) -> NoiseMoments:
    """A noise's moments after a step from its carried ``state``, or at time 0 if that is None.

    ``state`` is empty for a noise without a memory, and ``scope`` must have the covariates. Where
    an empty compartment leaves an argument undefined, the noise has no variance, and what it
    carries stays as it was.
    """
    noise, shape = model.noise[name], noise_shape(model, name)
    supports = dict(noise.supports)
    if noise.shared is not None:
        supports["shared"] = constraints.unit_interval
    arguments = {
        key: _evaluate_argument(model, name, key, support, scope)
        for key, support in supports.items()
    }
    values = {key: arguments[key][0] for key in noise.supports}
    dt = model.dt if name in white_noises(model, "substep") else model.step
    moments = noise.start(values) if state is None else noise.step(state, values, dt)
    variables = noise.carries or (MULTIPLIER,)
    if set(moments) != set(variables):
        raise InputError(
            f"Noise {name!r} must give a mean and an sd for {variables}, not {tuple(moments)}."
        )
    means, sds = (
        {key: jnp.broadcast_to(as_float(moments[key][index]), shape) for key in variables}
        for index in (0, 1)
    )
    for _, is_undefined in arguments.values():
        if is_undefined is not None:
            sds = {key: jnp.where(is_undefined, 0.0, sd) for key, sd in sds.items()}
            means |= {k: jnp.where(is_undefined, old, means[k]) for k, old in (state or {}).items()}
    return NoiseMoments(means, sds, None if noise.shared is None else arguments["shared"][0])


def central_noise(model: Model, scope: Scope) -> Arrays:
    """A typical value of each multiplier: its mean or, with a memory, its median at time 0."""
    return {
        name: jnp.exp(noise_moments(model, name, None, scope).means[LEVEL])
        if noise.carries
        else noise_moments(model, name, {}, scope).means[MULTIPLIER]
        for name, noise in model.noise.items()
    }


def _draw_variables(model: Model, name: str, moments: NoiseMoments, sampler: Sampler) -> Arrays:
    draw = model.noise[name].draw
    return {
        key: draw(mean, moments.sds[key], moments.shared, sampler)
        for key, mean in moments.means.items()
    }


def start_noise(model: Model, scope: Scope, timeline: Timeline, sampler: Sampler) -> Carried:
    """Draw the variables at time 0 of each noise with a memory."""
    at_start = scope.child(nth(timeline.drivers, (0, 0)))
    carried = {
        name: _draw_variables(model, name, noise_moments(model, name, None, at_start), sampler)
        for name in noises_with_memory(model)
    }
    scope.absorb(at_start.faults)
    return carried


def _draw_each_substep(
    model: Model, name: str, scope: Scope, now: Timeline, sampler: Sampler
) -> Array:
    """Draw a noise's multiplier for every sub-step of a step, along a first axis."""

    def draw_one(substep_sampler: Sampler, drivers: Arrays) -> tuple[Array, Arrays]:
        inner = scope.child(drivers)
        moments = noise_moments(model, name, {}, inner)
        return _draw_variables(model, name, moments, substep_sampler)[MULTIPLIER], inner.faults

    multipliers, faults = sampler.map(draw_one, now.drivers, model.substeps)
    scope.absorb(faults)
    return multipliers


def draw_noise(
    model: Model, before: Carried, scope: Scope, now: Timeline, sampler: Sampler
) -> tuple[Carried, Arrays]:
    """Draw a step's noise. Returns the carried variables, and every multiplier by sub-step."""
    at_start = scope.child(nth(now.drivers, 0))
    moved = {
        name: _draw_variables(
            model, name, noise_moments(model, name, before.get(name, {}), at_start), sampler
        )
        for name in (*noises_with_memory(model), *white_noises(model, "step"))
    }
    scope.absorb(at_start.faults)
    per_step = {
        n: variables[MULTIPLIER] if n not in before else jnp.exp(variables[LEVEL])
        for n, variables in moved.items()
    }
    multipliers = {n: jnp.broadcast_to(v, (model.substeps, *v.shape)) for n, v in per_step.items()}
    for name in white_noises(model, "substep"):
        multipliers[name] = _draw_each_substep(model, name, scope, now, sampler)
    return {name: moved[name] for name in before}, multipliers
