"""Finding which flows are new infections, and which compartments are infected or at risk.

A declaration does not say, so this is inferred in two stages. First, automatic differentiation
shows which compartments speed up which flows. Then a search of the graph of flows picks the
infections: those that speed up with a compartment to which their own target leads. The infected
compartments lie on the way from such a target to such a compartment. The result, ``Roles``, holds
only names, so it can be a static argument of compiled code.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import held_values, initial_state, transfer_values
from lawpal_jax.model.identity.declared import declared_by_draws
from lawpal_jax.model.noise.draws import noise_shape
from lawpal_jax.model.parts import Names, as_names
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.structure import Transfer
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.concrete import Floats, is_concrete
from lawpal_jax.numerics.safe import as_float
from lawpal_jax.numerics.trees import map_leaves
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.numerics.xla.tracing import outside_any_trace

Edges = list[tuple[str, str]]
"""A directed graph of compartments, as (from, to) pairs."""
# Each compartment is tried at these shares of the population, and also nearly empty and with one
# person.
_TRIAL_SHARES = (0.01, 0.1, 0.5)
_UNCLEAR = (
    "Cannot tell which flows are new infections: their rates must rise with an infected "
    "compartment, and their sources must not be infected. Name them with infections."
)


class Roles(NamedTuple):
    """The transfers and the compartments that play each part in transmission, by name."""

    infections: tuple[str, ...]
    """The transfers that are new infections."""
    shedding: tuple[str, ...]
    """Inflows by which cases fill a reservoir. They carry an infection on, and are no new one."""
    infected: tuple[str, ...]
    """The compartments that an infection passes through, up to the last that is infectious."""
    susceptible: tuple[str, ...]
    """The compartments that infections leave."""
    undetermined: tuple[str, ...]
    """Flows that rose with nothing, but might be infections once traced values are known."""


def transfer_values_at(
    model: Model, phases: Iterable[str], state: Arrays, scope: Scope, t: Array
) -> Arrays:
    """The values of the transfers in these phases, with held values computed from this state."""
    inner, values = scope.child(held_values(model, state, scope, t)), Arrays()
    for phase in phases:
        values |= transfer_values(model, phase, state, inner, t)
    scope.absorb(inner.faults)
    return values


def _find_rising_flows(model: Model, values: Arrays, t: Array) -> dict[str, Arrays]:
    """For each compartment, and then each flow: whether more people in it speed the flow up.

    A rate may saturate, or start at a threshold, so each compartment is tried at several sizes. The
    others are as at time 0, but not empty, since a rate need not make sense far from the model's
    own states.
    """
    first = initial_state(model, Scope(values))
    population = sum(first[name].sum() for name in model.structure.people)
    # The size of a nearly empty compartment: one person, or less in a population of under 1,000,
    # whose amounts may be shares.
    least = jnp.where(population > 0, jnp.minimum(1.0, population / 1000), 1.0)
    baseline = {name: jnp.maximum(people, least) for name, people in first.items()}

    def rises(chosen: Arrays, size: Array) -> Arrays:
        """Whether each flow's rate rises with the chosen compartment, when that has this size."""
        state = {name: jnp.where(chosen[name], size, people) for name, people in baseline.items()}
        direction = {
            name: chosen[name] * jnp.ones_like(people) for name, people in baseline.items()
        }
        _, derivatives = jax.jvp(
            lambda x: transfer_values_at(model, ("flow", "inflow"), x, Scope(values), t),
            (state,),
            (direction,),
        )
        return {flow: jnp.any(derivative > 0) for flow, derivative in derivatives.items()}

    sizes = as_float([least, 1.0, *(least + share * population for share in _TRIAL_SHARES)])
    # One trial for each pair of a compartment and a size.
    chosen = dict(
        zip(baseline, np.eye(len(baseline), dtype=bool).repeat(len(sizes), 1), strict=True)
    )
    is_rising = jax.lax.map(lambda trial: rises(*trial), (chosen, jnp.tile(sizes, len(baseline))))
    is_rising = {flow: flags.reshape(len(baseline), -1).any(1) for flow, flags in is_rising.items()}
    return {
        name: {flow: flags[i] for flow, flags in is_rising.items()}
        for i, name in enumerate(baseline)
    }


@program("the search for infections", (0,), declared_by_draws, is_brief=True)
def _find_ever_rising_flows(
    model: Model, values: Mapping[str, Floats], times: Floats
) -> dict[str, Arrays]:
    """``_find_rising_flows``, true where it holds for any row of the values and times."""
    by_row = jax.lax.map(lambda row: _find_rising_flows(model, *row), (values, times))
    return jax.tree.map(jnp.any, by_row)


def _probe_flows(
    model: Model, values: Mapping[str, Floats], times: np.ndarray
) -> dict[str, Arrays]:
    """For each compartment and flow: whether the flow rises with it at any values that are tried.

    A flow may be off at some times or values. So the trials are arbitrary values at time 0,
    arbitrary values at each of the times, and the given values at each of the times. Traced values
    are not known yet, so arbitrary ones replace them.
    """
    rng = np.random.default_rng(0)

    def trial_rows(value: Floats) -> np.ndarray:
        # Values in this range are valid as rates and as probabilities alike.
        arbitrary = np.broadcast_to(rng.uniform(0.2, 0.45, value.shape[1:]), value.shape)
        actual = value if is_concrete(value) else arbitrary
        return np.concatenate([arbitrary[:1], arbitrary, actual])

    rows, trial_times = map_leaves(trial_rows, values), np.concatenate([[0.0], times, times])
    return outside_any_trace(lambda: _find_ever_rising_flows(model, rows, trial_times))


def has_unknown_infections(model: Model, scope: Scope, t: Array, roles: Roles) -> Array:
    """Whether any undetermined flow rises with a compartment at these values, so ``roles`` fail."""
    rises = _find_rising_flows(model, dict(scope), t).values() if roles.undetermined else ()
    return jnp.any(jnp.array([flows[name] for flows in rises for name in roles.undetermined], bool))


def reachable(start: Iterable[str], edges: Edges) -> set[str]:
    """The nodes that can be reached from ``start`` along the edges, including ``start`` itself."""
    reached = set(start)
    while more := {end for begin, end in edges if begin in reached} - reached:
        reached |= more
    return reached


def _reversed(edges: Edges) -> Edges:
    return [(end, begin) for begin, end in edges]


def _moves_and_inflows(model: Model) -> tuple[dict[str, Transfer], dict[str, str]]:
    """The flows from one compartment to another, and each inflow's target."""
    transfers = model.structure.transfers.items()
    return (
        {
            name: transfer
            for name, transfer in transfers
            if transfer.phase == "flow" and transfer.target
        },
        {name: str(transfer.target) for name, transfer in transfers if transfer.phase == "inflow"},
    )


def find_roles(
    model: Model, values: Mapping[str, Floats], times: np.ndarray, named: tuple[str, ...] | None
) -> Roles:
    """Find the infections, and the infected and susceptible compartments.

    ``values`` have a row for each of the times at which the roles must hold. ``named`` lists the
    flows that the user gave as infections, if any.
    """
    require_known("flow", named or (), model.structure.flows, "infections")
    rises, all_transfers = _probe_flows(model, values, times), model.structure.transfers
    transfers, inflows = _moves_and_inflows(model)
    # Nobody is infected by their own compartment.
    causes = {
        name: [c for c, flows in rises.items() if flows[name] and c != all_transfers[name].source]
        for name in (*transfers, *inflows)
    }
    if named is not None:
        choices = [[name for name in causes if all_transfers[name].declared in named]]
    else:
        # A branching process has no susceptibles, and its cases flow in. Inflows of people come
        # before those of amounts, which may fill a reservoir.
        people = [name for name, end in inflows.items() if end not in model.structure.real]
        choices = [list(transfers), people, list(inflows)]
    for choice in choices:
        candidates = [name for name in choice if causes[name]]
        if roles := _roles_from_candidates(model, causes, candidates, named, is_concrete(values)):
            return roles
    raise InputError(_UNCLEAR)


def roles_at(
    model: Model,
    params: Mapping[str, Floats],
    covariates: Mapping[str, Floats],
    times: np.ndarray,
    infections: Names | None = None,
) -> Roles:
    """Find the roles at these times, with each noise at 1. ``covariates`` have a row for each."""

    def repeated(value: Floats) -> Floats:
        repeat: Callable[..., Floats] = np.broadcast_to if is_concrete(value) else jnp.broadcast_to
        return repeat(value, (len(times), *np.shape(value)))

    noise = {name: np.ones(noise_shape(model, name)) for name in model.noise}
    values = map_leaves(repeated, {**params, **noise})
    named = None if infections is None else as_names(infections)
    return find_roles(model, {**values, **covariates}, times, named)


def roles_over_timeline(
    model: Model, params: Mapping[str, Floats], timeline: Timeline, infections: Names | None = None
) -> Roles:
    """Find the roles that hold at the start of every step of a timeline."""
    covariates = {name: values[:, 0] for name, values in timeline.drivers.items()}
    return roles_at(model, params, covariates, timeline.start, infections)


def _roles_from_candidates(
    model: Model,
    causes: Mapping[str, list[str]],
    candidates: list[str],
    named: tuple[str, ...] | None,
    are_values_known: bool,
) -> Roles | None:
    """The roles if the infections are among ``candidates``, or None if none of those is one.

    ``causes`` lists, for each flow, the compartments that speed it up.
    """
    all_transfers = model.structure.transfers
    transfers, inflows = _moves_and_inflows(model)
    # The ways in which people move on without being infected, and in which cases become parents.
    moves = [(str(t.source), str(t.target)) for n, t in transfers.items() if n not in candidates]
    moves += [
        (str(all_transfers[flow].source), name) for name, flow in model.structure.parents.items()
    ]
    infectious = [cause for name in candidates for cause in causes[name]]

    # An inflow that rises with a compartment, as shedding does, is an edge from it too. Births rise
    # with everyone, but lead to a case only by way of the susceptibles. So such an edge counts only
    # if it ends in a carrier: a compartment that leads to an infectious one without passing through
    # those at risk.
    at_risk = {all_transfers[name].source for name in candidates}
    fills = [(c, end) for n, end in inflows.items() if n not in candidates for c in causes[n]]
    carriers = reachable(infectious, [e for e in _reversed(moves + fills) if e[1] not in at_risk])
    edges = moves + [edge for edge in fills if edge[1] in carriers - at_risk]

    # An infection's target must lead to an infectious compartment.
    upstream = reachable(infectious, _reversed(edges))
    infections = [name for name in candidates if all_transfers[name].target in upstream]
    entered = [str(all_transfers[name].target) for name in infections]
    infected = upstream & reachable(entered, edges)
    susceptible = {str(transfers[name].source) for name in infections if name in transfers}
    if not infections:
        return None
    if susceptible & infected:
        raise InputError(_UNCLEAR)
    # Inflows to infected compartments that rise with the infected: shedding, or infected births.
    caused = [n for n, end in inflows.items() if end in infected and infected & set(causes[n])]
    if named is None:  # Those who are born infected are new cases too.
        cases = reachable(entered, moves)
        infections += [n for n in caused if inflows[n] in cases and n not in infections]
    undetermined = [
        name
        for name in causes
        if not are_values_known and not causes[name]
        if all_transfers[name].declared in (named or ())
        or (named is None and all_transfers[name].source in susceptible)
        or inflows.get(name) in carriers - at_risk
    ]
    shedding = [name for name in caused if name not in infections]
    return Roles(
        infections=tuple(infections),
        shedding=tuple(shedding),
        infected=tuple(sorted(infected)),
        susceptible=tuple(sorted(susceptible)),
        undetermined=tuple(undetermined),
    )
