"""Counts cannot exceed a closed population."""

from graphlib import CycleError, TopologicalSorter

import jax.numpy as jnp
from jax import Array

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.scope import Arrays, Scope


def _has_cycle(model: Model) -> bool:
    order: TopologicalSorter[str | None] = TopologicalSorter()
    for transfer in model.structure.transfers.values():
        order.add(transfer.target, transfer.source)
    try:
        order.prepare()
    except CycleError:
        return True
    return False


def head_count(state: Arrays) -> Array:
    return sum((people.sum() for people in state.values()), jnp.zeros(()))


def refuse_excess(model: Model, name: str, count: Array, population: Array, scope: Scope) -> None:
    """Record a fault where a count is more than the whole population could have caused."""
    channel = model.structure.channels[name]
    is_open = any(item.phase == "inflow" for item in model.structure.transfers.values())
    unbounded = channel.stream.spurious is not None or model.initial_distribution == "poisson"
    if is_open or unbounded or (channel.is_incidence and _has_cycle(model)):
        return
    chances = len(channel.members) if channel.is_incidence else 1
    scope.require(
        count <= chances * (population + 0.5), f"A count in {name!r} is above the population"
    )
