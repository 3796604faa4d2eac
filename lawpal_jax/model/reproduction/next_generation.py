"""The next-generation matrix of a declared model, by automatic differentiation.

Let z be the cells of all infected compartments as one vector (``present``). With everything else
held fixed, a sub-step is linear in z, and has three square matrices:

- S (``survival``) is the effect of deaths.
- M (``moves``) is the effect of the flows out of infected compartments, and of shedding.
- B holds the new infections that one case in each cell causes.

Deaths come first, so z' = (B + M) S z = z + (F - V) z, with

    F = B S,    V = I - M S

In continuous time, hazards replace probabilities and the phases act at once, so F = B and V = (I -
M) + (I - S). Either way, the reproduction number is the spectral radius of F V^-1. See Diekmann,
Heesterbeek and Roberts (2010), https://doi.org/10.1098/rsif.2009.0386.
"""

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
    exit_probabilities,
    new_parents,
    state_after,
    with_destination_axis,
)
from lawpal_jax.model.reproduction.infections import Roles, transfer_values_at
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.shapes import Float

# A probe is this share of the population, up to this many people. It must be large enough to pass a
# rate's guard against zero, and small enough that the rate is still linear.
_PROBE_SHARE, _MAX_PROBE_SIZE = 1e-7, 1e-3


def probe_infections(model: Model, state: Arrays) -> Array:
    """A tiny number of infected people, with which to probe how the rates respond to cases."""
    size = sum(state[name].sum() for name in model.structure.people)
    return jnp.clip(_PROBE_SHARE * size, _PROBE_SHARE, _MAX_PROBE_SIZE)


def substep_hazards(model: Model, values: Arrays) -> Arrays:
    """Each transfer's cumulative hazard over a sub-step: rate * dt, or -log(1 - probability)."""
    transfers = model.structure.transfers
    return {n: v * model.dt if transfers[n].is_rate else -jnp.log1p(-v) for n, v in values.items()}


def _exits_in_phase(
    model: Model, phase: str, values: Arrays, scope: Scope, continuous: bool
) -> dict[str, Exits]:
    """The exit probabilities of one phase or, in continuous time, the hazards in their place."""
    exits = exit_probabilities(model, phase, values, scope)
    if continuous:
        hazards, transfers = substep_hazards(model, values), model.structure.transfers
        for source, (probabilities, *_) in exits.items():
            total = sum(departures(transfers[name], hazards[name]) for name in probabilities)
            exits[source] = Exits(
                {name: hazards[name] for name in probabilities}, 1 - jnp.asarray(total)
            )
    return exits


def _zero_flows(model: Model) -> Arrays:
    transfers = model.structure.transfers
    return {name: jnp.zeros(model.structure.shape(item.axes)) for name, item in transfers.items()}


def _state_after(model: Model, stayed: Arrays, flows: Arrays) -> Arrays:
    """The state made of those who stayed and the arrivals by these flows, with all others at 0."""
    return state_after(model, Move(stayed, _zero_flows(model) | flows))


def _one_sided_jacobian(function: Callable[[Array], Array], present: Array, probe: Array) -> Array:
    """The Jacobian of ``function`` at ``present``, taken from the side of more cases.

    At no cases, autodiff halves the derivative of ``maximum(I, 0)`` and loses that of
    ``where(I > 0)``. So the Jacobian is also taken with at least one probe of cases in each cell,
    and with at least two. Where those agree to 0.1%, and differ by over 1% from that at
    ``present``, the function has a kink there, and the entry at one probe is used.
    """
    points = jnp.maximum(present, probe * jnp.arange(3)[:, None])
    here, near, further = jax.vmap(jax.jacfwd(function))(points)
    is_linear = jnp.isclose(near, further, rtol=1e-3, atol=0)
    has_kink = is_linear & ~jnp.isclose(here, near, rtol=1e-2, atol=0)
    return jnp.where(has_kink, near, here)


def _largest_eigenvalue(matrix: Array) -> Array:
    """The largest real part of an eigenvalue, or infinity if the matrix is not finite."""
    finite = jnp.all(jnp.isfinite(matrix))
    largest = jnp.max(jnp.linalg.eigvals(jnp.where(finite, matrix, 0.0)).real)
    return jnp.where(finite, largest, jnp.inf)


class NextGeneration(NamedTuple):
    """The matrices F and V, such that a sub-step changes the infected z by (F - V) z."""

    new_infections: Float[Array, "infected infected"]
    """F: entry (i, j) is the new infections in cell i that one case in cell j causes."""
    transitions: Float[Array, "infected infected"]
    """V: the net loss from cell i, for one case in cell j, by moving on, recovering and dying."""

    def spectral_radius(self) -> Array:
        """The mean infections that one case causes: the largest eigenvalue of F V^-1."""
        return _largest_eigenvalue(jnp.linalg.solve(self.transitions.T, self.new_infections.T))

    def log_growth(self) -> Array:
        """The rise in the logarithm of the number infected over a sub-step, in discrete time."""
        return jnp.log1p(_largest_eigenvalue(self.new_infections - self.transitions))


def next_generation(
    model: Model, state: Arrays, scope: Scope, t: Array, roles: Roles, continuous: bool
) -> NextGeneration:
    """Linearise the infected compartments' dynamics, with the state and the time held fixed."""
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
        """The linear map by which one phase's exits, at their present rates, move the infected."""
        exits = _exits_in_phase(
            model, phase, transfer_values_at(model, [phase], state, scope, t), scope, continuous
        )

        def progress(infected: Array) -> Array:
            stayed, flows = nobody | unflatten(infected), Arrays()
            for source in set(roles.infected) & set(exits):
                moved, stayed[source] = ExpectedMover().split(source, stayed[source], exits[source])
                flows |= moved
            parents = new_parents(model, _zero_flows(model) | flows) if phase == "flow" else {}
            return infected_part(_state_after(model, stayed | parents, flows))

        return progress

    def added_by(names: tuple[str, ...], infected: Array, scope: Scope) -> Array:
        """What these transfers add to the infected cells, if their rates see ``infected``."""
        phases = dict.fromkeys(transfers[name].phase for name in names)
        values = transfer_values_at(model, phases, state | unflatten(infected), scope, t)
        # A rate's hazard is linear in the infectives, where its probability saturates.
        flows = substep_hazards(model, {name: values[name] for name in names})
        for name, hazard in flows.items():
            if source := transfers[name].source:
                flows[name] = with_destination_axis(state[source], hazard) * hazard
        return infected_part(_state_after(model, nobody, flows))

    def per_case(names: tuple[str, ...]) -> Array:
        """The matrix of what these transfers add to each infected cell, for each present case."""

        def added(infected: Array) -> Array:
            return added_by(names, infected, scope.child())

        added_by(names, jnp.maximum(present, probe), scope)  # A negative rate shows only here.
        jacobian = jnp.maximum(_one_sided_jacobian(added, present, probe), 0.0)
        # Scale each row so that the present cases cause the actual infections. That corrects the
        # Jacobian where the rate is not linear in them, as when it divides by a population that
        # includes them.
        caused, linear = added(present) - added(0 * present), jacobian @ present
        return (
            jacobian * jnp.where((linear > 0) & (caused > 0), ratio(caused, linear), 1.0)[:, None]
        )

    probe = probe_infections(model, state)
    new_infections = per_case(roles.infections)
    survival, moves = (jax.jacfwd(progression(phase))(present) for phase in ("death", "flow"))
    moves += per_case(roles.shedding) if roles.shedding else 0.0
    identity = jnp.eye(len(present))
    if continuous:
        transitions = 2 * identity - moves - survival
    else:
        new_infections, transitions = new_infections @ survival, identity - moves @ survival
    return NextGeneration(new_infections, transitions)
