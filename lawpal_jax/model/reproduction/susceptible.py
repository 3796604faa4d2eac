"""The state in which nobody is infected or immune, at which R0 is taken.

``all_susceptible`` builds it from the initial state, in two stages. First, everyone in each host
population joins its susceptible compartments. Then, among susceptible compartments that differ only
in their protection, as with a leaky vaccine, everyone joins the one most at risk. People keep their
strata. See ``docs/models.md``.
"""

import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import departures
from lawpal_jax.model.reproduction.infections import Edges, Roles, reachable, transfer_values_at
from lawpal_jax.model.reproduction.next_generation import probe_infections, substep_hazards
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.structure import Structure
from lawpal_jax.numerics.safe import ratio

Group = tuple[str, ...]
"""The names of some compartments."""


def _connected_groups(starts: Iterable[str], edges: Edges) -> list[Group]:
    """The connected components of the graph that hold ``starts``, ignoring the edges' direction."""
    both_ways = edges + [(end, begin) for begin, end in edges]
    return sorted({tuple(sorted(reachable([name], both_ways))) for name in starts})


def _host_populations(structure: Structure, roles: Roles) -> list[Group]:
    """The compartments of each population at risk, such as people and mosquitoes."""
    flows = [t for t in structure.transfers.values() if t.phase in ("flow", "number") and t.target]
    edges = [(str(flow.source), str(flow.target)) for flow in flows]
    hosts = _connected_groups(roles.susceptible, edges)
    if len(hosts) != 1:
        return hosts
    # With one host, a compartment that no flow joins to it is taken to hold its immune people. The
    # exception is one that an inflow fills, such as a reservoir of water.
    filled = [str(t.target) for t in structure.transfers.values() if t.phase == "inflow"]
    apart = {name for group in _connected_groups(filled, edges) for name in group} - set(*hosts)
    return [tuple(name for name in structure.people if name not in apart)]


def _protection_groups(structure: Structure, roles: Roles) -> list[Group]:
    """Groups of susceptible compartments whose infections enter the same compartment.

    The members of a group are taken to differ only in their degree of protection.
    """
    infections = [structure.transfers[name] for name in roles.infections]
    edges = [(flow.source, str(flow.target)) for flow in infections if flow.source]
    groups = [
        tuple(name for name in group if name in roles.susceptible)
        for group in _connected_groups(roles.susceptible, edges)
    ]
    return [group for group in groups if len(group) > 1]


def _unshared_axes(structure: Structure, group: Group) -> dict[str, tuple[int, ...]]:
    """For each compartment, the positions of the strata that another of the group lacks."""
    axes = {name: structure.people[name] for name in group}
    shared = set(structure.strata).intersection(*axes.values())
    return {n: tuple(i for i, axis in enumerate(axes[n]) if axis not in shared) for n in group}


def _pool_into(structure: Structure, state: Arrays, group: Group, receivers: Arrays) -> Arrays:
    """Move all of a group's people into its receiving compartments, keeping their shared strata.

    ``receivers`` has a mask for each compartment that receives, over the strata that the group
    shares. Receivers keep their proportions, or share evenly if all are empty.
    """
    unshared = _unshared_axes(structure, group)

    def total(amounts: Arrays) -> Array:
        """The sum over these compartments, in each cell of the shared strata."""
        return jnp.asarray(sum(amount.sum(unshared[name]) for name, amount in amounts.items()))

    def spread(name: str, shared: Array) -> Array:
        """Broadcast an array over the shared strata to the shape of one compartment."""
        return jnp.broadcast_to(jnp.expand_dims(shared, unshared[name]), state[name].shape)

    everyone = total({name: state[name] for name in group})
    receives = {
        name: spread(name, jnp.broadcast_to(t, everyone.shape)) for name, t in receivers.items()
    }
    is_empty = total({name: state[name] * mask for name, mask in receives.items()}) == 0
    weights = {
        n: jnp.where(spread(n, is_empty), 1.0, state[n]) * mask for n, mask in receives.items()
    }
    factor = ratio(everyone, total(weights))
    return state | {name: weights.get(name, 0.0) * spread(name, factor) for name in group}


def _infection_hazards(model: Model, state: Arrays, scope: Scope, t: Array, roles: Roles) -> Arrays:
    """The hazard that a probe of infections adds, in each cell of each susceptible compartment."""
    transfers, probe = model.structure.transfers, probe_infections(model, state)
    seeded = state | {name: state[name] + probe for name in roles.infected}
    before, after = (
        substep_hazards(model, transfer_values_at(model, ["flow"], people, scope.child(), t))
        for people in (state, seeded)
    )
    risks = {name: jnp.zeros_like(state[name]) for name in roles.susceptible}
    for name in roles.infections:
        if source := transfers[name].source:
            risks[source] += departures(transfers[name], after[name] - before[name])
    return jax.lax.stop_gradient(risks)


def _least_protected(structure: Structure, state: Arrays, group: Group, risks: Arrays) -> Arrays:
    """For each compartment of a group, a mask of where it is the one most at risk.

    An empty compartment that people can flow into is passed over: a higher risk there is acquired,
    as by an earlier infection or in hospital.
    """
    unshared, ranks = _unshared_axes(structure, group), Arrays()
    entered = {t.target for t in structure.transfers.values() if t.source not in (None, t.target)}
    for name in group:
        is_acquired = (name in entered) & (state[name].sum(unshared[name]) == 0)
        ranks[name] = jnp.where(is_acquired, -math.inf, risks[name].mean(unshared[name]))
    highest = jnp.max(jnp.stack(list(ranks.values())), axis=0)
    return {name: rank == highest for name, rank in ranks.items()}


def all_susceptible(model: Model, state: Arrays, scope: Scope, t: Array, roles: Roles) -> Arrays:
    """The state with everyone's infection and immunity taken away, whether full or partial."""
    structure = model.structure
    for host in _host_populations(structure, roles):
        receivers = {name: jnp.array(True) for name in host if name in roles.susceptible}
        state = _pool_into(structure, state, host, receivers)
    state = state | {name: jnp.zeros_like(state[name]) for name in roles.infected}
    if groups := _protection_groups(structure, roles):
        risks = _infection_hazards(model, state, scope, t, roles)
        for group in groups:
            receivers = _least_protected(structure, state, group, risks)
            state = _pool_into(structure, state, group, receivers)
    return state
