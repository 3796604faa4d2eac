"""The next-generation matrix of a declared model, by automatic differentiation."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import (
    Exits,
    ExpectedMover,
    Move,
    departures,
    exit_chances,
    held_values,
    settle,
    transfer_values,
    widen,
)
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.numerics.concrete import Floats, is_concrete
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.numerics.xla.tracing import outside_any_trace


class Roles(NamedTuple):
    infections: tuple[str, ...]
    infected: tuple[str, ...]
    susceptible: tuple[str, ...]
    idle: tuple[str, ...]
    """Flows that could be infections at values which were not known when the roles were found."""


def _values(model: Model, phase: str, state: Arrays, scope: Scope, t: Array) -> Arrays:
    inner = scope.child(held_values(model, state, scope, t))
    values = transfer_values(model, phase, state, inner, t)
    scope.absorb(inner.faults)
    return values


def _rises_with(model: Model, values: Arrays, t: Array) -> dict[str, Arrays]:
    """For each compartment and flow: whether more people in the one speed up the other."""
    structure = model.structure
    ones = {name: jnp.ones(structure.shape(axes)) for name, axes in structure.compartments.items()}
    _, slopes = jax.linearize(lambda x: _values(model, "flow", x, Scope(values), t), ones)
    return {
        name: {
            flow: jnp.any(slope > 0)
            for flow, slope in slopes({n: one * (n == name) for n, one in ones.items()}).items()
        }
        for name in ones
    }


@partial(jax.jit, static_argnums=0)
def _ever_rises_with(model: Model, values: Arrays, times: Array) -> dict[str, Arrays]:
    found = jax.lax.map(lambda row: _rises_with(model, *row), (values, times))
    return jax.tree.map(jnp.any, found)


def _probed(model: Model, values: Mapping[str, Floats], times: np.ndarray) -> dict[str, Arrays]:
    """A flow may be off at some times or values, so try the given ones and arbitrary ones."""
    rng, rows = np.random.default_rng(0), {}
    for name, given in values.items():
        arbitrary = np.broadcast_to(rng.uniform(0.2, 0.45, given.shape[1:]), given.shape)
        own = given if is_concrete(given) else arbitrary
        rows[name] = np.concatenate([arbitrary[:1], arbitrary, own])
    moments = np.concatenate([[0.0], times, times])
    return outside_any_trace(lambda: jax.device_get(_ever_rises_with(model, rows, moments)))


def has_unknown_infections(model: Model, scope: Scope, t: Array, roles: Roles) -> Array:
    """Whether a flow that seemed idle is an infection here, as traced parameters can make it."""
    rises = _rises_with(model, dict(scope), t).values() if roles.idle else ()
    return jnp.any(jnp.array([flows[name] for flows in rises for name in roles.idle], bool))


def _reachable(start: Iterable[str], edges: list[tuple[str, str]]) -> set[str]:
    found = set(start)
    while more := {end for begin, end in edges if begin in found} - found:
        found |= more
    return found


def find_roles(
    model: Model, values: Mapping[str, Floats], times: np.ndarray, named: tuple[str, ...] | None
) -> Roles:
    """An infection is a flow that speeds up with a compartment which its own target leads to.

    ``values`` have a row for each of the times at which the roles must hold.
    """
    rises = _probed(model, values, times)
    transfers = {
        n: t for n, t in model.structure.transfers.items() if t.phase == "flow" and t.target
    }
    for name, transfer in transfers.items():  # Nobody is infected by their own compartment.
        rises[str(transfer.source)][name] = np.False_  # type: ignore[assignment]
    candidates = [name for name in transfers if any(flows[name] for flows in rises.values())]
    if named is not None:
        require_known("flow", named, model.structure.flows, "infections")
        candidates = [name for name in candidates if transfers[name].declared in named]
    edges = [(str(t.source), str(t.target)) for n, t in transfers.items() if n not in candidates]
    infectious = [name for name, flows in rises.items() if any(flows[c] for c in candidates)]
    upstream = _reachable(infectious, [(end, begin) for begin, end in edges])
    infections = [name for name in candidates if transfers[name].target in upstream]
    infected = upstream & _reachable((str(transfers[name].target) for name in infections), edges)
    susceptible = {str(transfers[name].source) for name in infections}
    if not infections or susceptible & infected:
        raise InputError(
            "Cannot tell which flows are new infections: their rates must rise with an infected "
            "compartment, and their sources must not be infected. Name them with infections."
        )
    idle = [
        name
        for name, own in transfers.items()
        if not is_concrete(values) and name not in candidates
        if (own.source in susceptible if named is None else own.declared in named)
    ]
    return Roles(
        tuple(infections), tuple(sorted(infected)), tuple(sorted(susceptible)), tuple(idle)
    )


def all_susceptible(model: Model, state: Arrays, roles: Roles) -> Arrays:
    """Scale up each stratum's susceptible compartments until they hold everyone in it."""
    shared, compartments = model.structure.shared_axes, model.structure.people
    queues, state = (
        {n: state[n] for n in model.structure.queues},
        {n: state[n] for n in compartments},
    )
    extra = {
        n: tuple(i for i, a in enumerate(axes) if a not in shared)
        for n, axes in compartments.items()
    }
    everyone = sum(people.sum(extra[name]) for name, people in state.items())
    at_risk = sum(state[name].sum(extra[name]) for name in roles.susceptible)
    return queues | {
        name: people
        * jnp.expand_dims(ratio(everyone, at_risk), extra[name])
        * (name in roles.susceptible)
        for name, people in state.items()
    }


def _hazards(model: Model, values: Arrays) -> Arrays:
    transfers = model.structure.transfers
    return {n: v * model.dt if transfers[n].is_rate else -jnp.log1p(-v) for n, v in values.items()}


def _exits(
    model: Model, phase: str, values: Arrays, scope: Scope, continuous: bool
) -> dict[str, Exits]:
    exits = exit_chances(model, phase, values, scope)
    if continuous:
        hazards, transfers = _hazards(model, values), model.structure.transfers
        for source, (chances, _) in exits.items():
            total = sum(departures(transfers[name], hazards[name]) for name in chances)
            exits[source] = Exits({name: hazards[name] for name in chances}, 1 - jnp.asarray(total))
    return exits


def _moved(model: Model, stayed: Arrays, flows: Arrays) -> Arrays:
    transfers = model.structure.transfers
    idle = {name: jnp.zeros(model.structure.shape(item.axes)) for name, item in transfers.items()}
    return settle(model, Move(stayed, idle | flows))


def spectral_radius(
    model: Model, state: Arrays, scope: Scope, t: Array, roles: Roles, continuous: bool
) -> Array:
    """The mean infections that one case causes, were the state and the time to stand still."""
    transfers, nobody = model.structure.transfers, jax.tree.map(jnp.zeros_like, state)
    present, unflatten = ravel_pytree({name: state[name] for name in roles.infected})

    def infected_part(full: Arrays) -> Array:
        return ravel_pytree({name: full[name] for name in roles.infected})[0]

    def progression(phase: str) -> Callable[[Array], Array]:
        exits = _exits(model, phase, _values(model, phase, state, scope, t), scope, continuous)

        def progress(infected: Array) -> Array:
            stayed, flows = nobody | unflatten(infected), Arrays()
            for source in set(roles.infected) & set(exits):
                moved, stayed[source] = ExpectedMover().split(source, stayed[source], exits[source])
                flows |= moved
            return infected_part(_moved(model, stayed, flows))

        return progress

    def new_infections(infected: Array) -> Array:
        values = _values(model, "flow", state | unflatten(infected), scope.child(), t)
        # A rate's hazard is linear in the infectives, where its probability saturates.
        hazards = _hazards(model, {name: values[name] for name in roles.infections})
        flows = {n: widen(state[str(transfers[n].source)], h) * h for n, h in hazards.items()}
        return infected_part(_moved(model, nobody, flows))

    slopes = jnp.maximum(jax.jacfwd(new_infections)(present), 0.0)
    # Share the actual infections among the present cases. That corrects the slope where the rate
    # is not linear in them, as when it divides by a population that includes them.
    caused, linear = new_infections(present) - new_infections(0 * present), slopes @ present
    births = slopes * jnp.where((linear > 0) & (caused > 0), ratio(caused, linear), 1.0)[:, None]
    survival, moves = (jax.jacfwd(progression(phase))(present) for phase in ("death", "flow"))
    identity = jnp.eye(len(present))
    if continuous:
        leaving = 2 * identity - moves - survival
    else:
        births, leaving = births @ survival, identity - moves @ survival
    matrix = jnp.linalg.solve(leaving.T, births.T)
    finite = jnp.all(jnp.isfinite(matrix))
    radius = jnp.max(jnp.linalg.eigvals(jnp.where(finite, matrix, 0.0)).real)
    return jnp.where(finite, radius, jnp.inf)
