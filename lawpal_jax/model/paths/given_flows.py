"""Replaying a sub-step with given flows, as far as there are people to take them.

``GivenMover`` moves whole people. Real amounts always move by their expectations, so
``with_given_amounts`` corrects their flows afterwards.
"""

from collections.abc import Collection
from functools import reduce

import jax.numpy as jnp
from jax import Array

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import (
    Exits,
    ExpectedMover,
    Move,
    PerCompartmentMover,
    cap_at_available,
    departures,
    state_after,
    with_destination_axis,
)
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.safe import ratio


def _per_source(people: Array, amount: Array) -> Array:
    """An amount summed over its axis of destinations, if it has one beyond those of ``people``."""
    return amount.sum(-1) if amount.ndim > people.ndim else amount


class GivenMover(PerCompartmentMover):
    """Moves the ``wanted`` people, and records the probabilities and means that the model gave.

    The compartments named by ``in_expectation`` lose their expected flows instead.
    """

    def __init__(self, wanted: Arrays, in_expectation: Collection[str] = ()) -> None:
        self.wanted, self.in_expectation = wanted, in_expectation
        self.splits: dict[tuple[str, ...], tuple[Array, Exits]] = {}
        """The people and the exit probabilities of each compartment, by the names of its exits."""
        self.inflow_means, self.numbers = Arrays(), Arrays()

    def split(self, source: str, people: Array, exits: Exits) -> tuple[Arrays, Array]:
        if source in self.in_expectation:
            return ExpectedMover().split(source, people, exits)
        self.splits[tuple(exits.probabilities)] = people, exits
        moved, left = Arrays(), people
        for name in exits.probabilities:
            moved[name] = cap_at_available(left, self.wanted[name])
            left -= _per_source(people, moved[name])
        # Where nobody can stay, those who are left over take the likeliest exit.
        must_leave = exits.is_exhaustive | (exits.stay <= 0)
        probabilities = [
            c.max(-1) if c.ndim > people.ndim else c for c in exits.probabilities.values()
        ]
        highest = reduce(jnp.maximum, probabilities)
        for name, probability in exits.probabilities.items():
            is_likeliest = probability == with_destination_axis(highest, probability)
            extra = cap_at_available(
                left, is_likeliest * with_destination_axis(must_leave * left, probability)
            )
            moved[name] += extra
            left -= _per_source(people, extra)
        return moved, left

    def inflow(self, name: str, mean: Array) -> Array:
        self.inflow_means[name] = mean
        return self.wanted[name]

    def fixed_number(self, name: str, per_step: Array, index: Array, substeps: int) -> Array:
        self.numbers[name] = per_step
        return self.wanted[name]


def with_given_amounts(model: Model, move: Move, wanted: Arrays) -> Move:
    """Replace the flows of real amounts, which no mover decides, with the wanted ones.

    If that would overdraw a compartment, the changes to all its exits are scaled down to fit.
    """
    structure = model.structure
    changes = {
        name: amount - move.flows[name]
        for name, amount in wanted.items()
        if structure.is_real(structure.transfers[name])
    }
    stayed = dict(move.stayed)
    for source in structure.real:
        exits = {
            n: structure.transfers[n] for n in changes if structure.transfers[n].source == source
        }
        extra_outflow = sum(
            (departures(transfer, changes[n]) for n, transfer in exits.items()), jnp.zeros(())
        )
        available = jnp.maximum(stayed[source], 0.0)
        share = jnp.where(extra_outflow > available, ratio(available, extra_outflow), 1.0)
        changes |= {
            name: changes[name] * with_destination_axis(share, changes[name]) for name in exits
        }
        stayed[source] -= extra_outflow * share
    return Move(
        stayed, move.flows | {name: move.flows[name] + change for name, change in changes.items()}
    )


def clipped_state_after(model: Model, move: Move) -> Arrays:
    """The state after a replayed move, with any real amount that rounding left below 0 set to 0."""
    state = state_after(model, move)
    return state | {name: jnp.maximum(state[name], 0.0) for name in model.structure.real}
