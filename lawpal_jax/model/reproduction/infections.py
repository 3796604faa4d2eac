"""Which flows of a model are new infections, and which compartments are infected or at risk."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import held_values, transfer_values
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.structure import Structure
from lawpal_jax.numerics.concrete import Floats, is_concrete
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.numerics.xla.tracing import outside_any_trace

Edges = list[tuple[str, str]]


class Roles(NamedTuple):
    infections: tuple[str, ...]
    shedding: tuple[str, ...]
    """Inflows by which cases fill a reservoir. They carry an infection on, and are no new one."""
    infected: tuple[str, ...]
    susceptible: tuple[str, ...]
    idle: tuple[str, ...]
    """Flows that could be infections at values which were not known when the roles were found."""


def values_at(model: Model, phases: Iterable[str], state: Arrays, scope: Scope, t: Array) -> Arrays:
    """The transfers' rates or probabilities, with held values taken afresh."""
    inner, values = scope.child(held_values(model, state, scope, t)), Arrays()
    for phase in phases:
        values |= transfer_values(model, phase, state, inner, t)
    scope.absorb(inner.faults)
    return values


def _rises_with(model: Model, values: Arrays, t: Array) -> dict[str, Arrays]:
    """For each compartment and flow: whether more people in the one speed up the other."""
    structure = model.structure
    ones = {name: jnp.ones(structure.shape(axes)) for name, axes in structure.compartments.items()}
    _, slopes = jax.linearize(
        lambda x: values_at(model, ("flow", "inflow"), x, Scope(values), t), ones
    )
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


def _reachable(start: Iterable[str], edges: Edges) -> set[str]:
    found = set(start)
    while more := {end for begin, end in edges if begin in found} - found:
        found |= more
    return found


def _reversed(edges: Edges) -> Edges:
    return [(end, begin) for begin, end in edges]


def find_roles(
    model: Model, values: Mapping[str, Floats], times: np.ndarray, named: tuple[str, ...] | None
) -> Roles:
    """An infection is a flow that speeds up with a compartment which its own target leads to.

    ``values`` have a row for each of the times at which the roles must hold.
    """
    require_known("flow", named or (), model.structure.flows, "infections")
    rises, everything = _probed(model, values, times), model.structure.transfers
    transfers = {n: t for n, t in everything.items() if t.phase == "flow" and t.target}
    inflows = {n: str(t.target) for n, t in everything.items() if t.phase == "inflow"}
    # Nobody is infected by their own compartment.
    causes = {
        name: [c for c, flows in rises.items() if flows[name] and c != everything[name].source]
        for name in (*transfers, *inflows)
    }
    candidates = [
        name
        for name in causes
        if causes[name]
        if (name in transfers if named is None else everything[name].declared in named)
    ]
    moves = [(str(t.source), str(t.target)) for n, t in transfers.items() if n not in candidates]
    infectious = [cause for name in candidates for cause in causes[name]]

    # Births rise with everyone, but lead to a case only by way of the susceptibles.
    at_risk = {everything[name].source for name in candidates}
    fills = [(c, end) for n, end in inflows.items() if n not in candidates for c in causes[n]]
    carriers = _reachable(infectious, [e for e in _reversed(moves + fills) if e[1] not in at_risk])
    edges = moves + [edge for edge in fills if edge[1] in carriers - at_risk]

    upstream = _reachable(infectious, _reversed(edges))
    infections = [name for name in candidates if everything[name].target in upstream]
    entered = [str(everything[name].target) for name in infections]
    infected = upstream & _reachable(entered, edges)
    susceptible = {str(transfers[name].source) for name in infections if name in transfers}
    if not infections or susceptible & infected:
        raise InputError(
            "Cannot tell which flows are new infections: their rates must rise with an infected "
            "compartment, and their sources must not be infected. Name them with infections."
        )
    caused = [n for n, end in inflows.items() if end in infected and infected & set(causes[n])]
    if named is None:  # Those who are born infected are new cases too.
        infections += [name for name in caused if inflows[name] in _reachable(entered, moves)]
    idle = [
        name
        for name in causes
        if not is_concrete(values) and not causes[name]
        if everything[name].declared in (named or ())
        or (named is None and everything[name].source in susceptible)
        or inflows.get(name) in carriers - at_risk
    ]
    shedding = [name for name in caused if name not in infections]
    return Roles(*map(tuple, (infections, shedding, sorted(infected), sorted(susceptible), idle)))


def _hosts(structure: Structure, roles: Roles) -> list[tuple[str, ...]]:
    """The compartments of each population at risk, such as people and mosquitoes."""
    flows = [t for t in structure.transfers.values() if t.phase == "flow" and t.target]
    edges = [(str(flow.source), str(flow.target)) for flow in flows]
    edges += _reversed(edges)
    hosts = {tuple(sorted(_reachable([name], edges))) for name in roles.susceptible}
    if len(hosts) != 1:
        return sorted(hosts)
    # A compartment apart holds the immune, unless it is filled from outside, as water is.
    filled = [str(t.target) for t in structure.transfers.values() if t.phase == "inflow"]
    apart = _reachable(filled, edges) - set(*hosts)
    return [tuple(name for name in structure.people if name not in apart)]


def all_susceptible(model: Model, state: Arrays, roles: Roles) -> Arrays:
    """Scale up each population's susceptible compartments until they hold everyone in it."""
    structure = model.structure
    result = state | {name: jnp.zeros_like(state[name]) for name in roles.infected}
    for host in _hosts(structure, roles):
        axes = {name: structure.people[name] for name in host}
        shared = set(structure.strata).intersection(*axes.values())
        extra = {n: tuple(i for i, a in enumerate(axes[n]) if a not in shared) for n in host}
        everyone = sum(state[name].sum(extra[name]) for name in host)
        at_risk = sum(state[name].sum(extra[name]) for name in host if name in roles.susceptible)
        for name in host:
            factor = jnp.expand_dims(ratio(everyone, at_risk), extra[name])
            result[name] = state[name] * factor * (name in roles.susceptible)
    return result
