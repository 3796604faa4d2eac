"""The next-generation matrix of a declared model, by automatic differentiation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from lawpal_jax.errors import InputError
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import (
    Exits,
    ExpectedMover,
    Move,
    departures,
    exit_chances,
    new_parents,
    settle,
    widen,
)
from lawpal_jax.model.reproduction.infections import Roles, values_at
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.shapes import Float

# A trace of infection: past a rate's guard against zero, and too little to bend the rate.
_TRACE_SHARE, _LARGEST_TRACE = 1e-7, 1e-3


def trace_of_infection(model: Model, state: Arrays) -> Array:
    size = sum(state[name].sum() for name in model.structure.people)
    return jnp.clip(_TRACE_SHARE * size, _TRACE_SHARE, _LARGEST_TRACE)


def hazards_of(model: Model, values: Arrays) -> Arrays:
    transfers = model.structure.transfers
    return {n: v * model.dt if transfers[n].is_rate else -jnp.log1p(-v) for n, v in values.items()}


def _exits(
    model: Model, phase: str, values: Arrays, scope: Scope, continuous: bool
) -> dict[str, Exits]:
    exits = exit_chances(model, phase, values, scope)
    if continuous:
        hazards, transfers = hazards_of(model, values), model.structure.transfers
        for source, (chances, *_) in exits.items():
            total = sum(departures(transfers[name], hazards[name]) for name in chances)
            exits[source] = Exits({name: hazards[name] for name in chances}, 1 - jnp.asarray(total))
    return exits


def _idle(model: Model) -> Arrays:
    transfers = model.structure.transfers
    return {name: jnp.zeros(model.structure.shape(item.axes)) for name, item in transfers.items()}


def _moved(model: Model, stayed: Arrays, flows: Arrays) -> Arrays:
    return settle(model, Move(stayed, _idle(model) | flows))


def _slopes(function: Callable[[Array], Array], present: Array, trace: Array) -> Array:
    """The Jacobian, from the side of more cases.

    At no cases, autodiff halves the slope of ``maximum(I, 0)`` and loses that of ``where(I > 0)``.
    """
    points = jnp.maximum(present, trace * jnp.arange(3)[:, None])
    here, near, further = jax.vmap(jax.jacfwd(function))(points)
    is_straight = jnp.isclose(near, further, rtol=1e-3, atol=0)
    return jnp.where(is_straight & ~jnp.isclose(here, near, rtol=1e-2, atol=0), near, here)


def _largest_eigenvalue(matrix: Array) -> Array:
    finite = jnp.all(jnp.isfinite(matrix))
    largest = jnp.max(jnp.linalg.eigvals(jnp.where(finite, matrix, 0.0)).real)
    return jnp.where(finite, largest, jnp.inf)


class NextGeneration(NamedTuple):
    """A sub-step changes the infected by (F - V) times themselves (Diekmann et al. 2010)."""

    births: Float[Array, "infected infected"]
    """F: the new infections that a case in each compartment causes."""
    leaving: Float[Array, "infected infected"]
    """V: what it loses by moving on, recovering and dying."""

    def spectral_radius(self) -> Array:
        """The mean infections that one case causes: the largest eigenvalue of F V^-1."""
        return _largest_eigenvalue(jnp.linalg.solve(self.leaving.T, self.births.T))

    def log_growth(self) -> Array:
        """The rise in the logarithm of the number infected over a sub-step, in discrete time."""
        return jnp.log1p(_largest_eigenvalue(self.births - self.leaving))


def next_generation(
    model: Model, state: Arrays, scope: Scope, t: Array, roles: Roles, continuous: bool
) -> NextGeneration:
    """As it would be, were the state and the time to stand still."""
    transfers, nobody = model.structure.transfers, jax.tree.map(jnp.zeros_like, state)
    for transfer in transfers.values():
        if transfer.phase == "number" and transfer.source in roles.infected:
            raise InputError(
                f"Flow {transfer.declared!r} takes a number of people from {transfer.source!r}, so "
                "a case has no rate of leaving it, and no reproduction number."
            )
    present, unflatten = ravel_pytree({name: state[name] for name in roles.infected})

    def infected_part(full: Arrays) -> Array:
        return ravel_pytree({name: full[name] for name in roles.infected})[0]

    def progression(phase: str) -> Callable[[Array], Array]:
        exits = _exits(model, phase, values_at(model, [phase], state, scope, t), scope, continuous)

        def progress(infected: Array) -> Array:
            stayed, flows = nobody | unflatten(infected), Arrays()
            for source in set(roles.infected) & set(exits):
                moved, stayed[source] = ExpectedMover().split(source, stayed[source], exits[source])
                flows |= moved
            parents = new_parents(model, _idle(model) | flows) if phase == "flow" else {}
            return infected_part(_moved(model, stayed | parents, flows))

        return progress

    def added_by(names: tuple[str, ...], infected: Array, scope: Scope) -> Array:
        phases = dict.fromkeys(transfers[name].phase for name in names)
        values = values_at(model, phases, state | unflatten(infected), scope, t)
        # A rate's hazard is linear in the infectives, where its probability saturates.
        flows = hazards_of(model, {name: values[name] for name in names})
        for name, hazard in flows.items():
            if source := transfers[name].source:
                flows[name] = widen(state[source], hazard) * hazard
        return infected_part(_moved(model, nobody, flows))

    def per_case(names: tuple[str, ...]) -> Array:
        def added(infected: Array) -> Array:
            return added_by(names, infected, scope.child())

        added_by(names, jnp.maximum(present, trace), scope)  # A negative rate shows only here.
        slopes = jnp.maximum(_slopes(added, present, trace), 0.0)
        # Share the actual infections among the present cases. That corrects the slope where the
        # rate is not linear in them, as when it divides by a population that includes them.
        caused, linear = added(present) - added(0 * present), slopes @ present
        return slopes * jnp.where((linear > 0) & (caused > 0), ratio(caused, linear), 1.0)[:, None]

    trace = trace_of_infection(model, state)
    births = per_case(roles.infections)
    survival, moves = (jax.jacfwd(progression(phase))(present) for phase in ("death", "flow"))
    moves += per_case(roles.shedding) if roles.shedding else 0.0
    identity = jnp.eye(len(present))
    if continuous:
        leaving = 2 * identity - moves - survival
    else:
        births, leaving = births @ survival, identity - moves @ survival
    return NextGeneration(births, leaving)
