"""The categorical approximate likelihood: a filter for each individual, given the others' means."""

from dataclasses import dataclass
from typing import Any, NoReturn

import jax
from jax import Array

from lawpal_jax.errors import InputError
from lawpal_jax.filters.driver import Belief, Record
from lawpal_jax.filters.poisson.smoother import backward, in_proportion
from lawpal_jax.individual.declaration import (
    STREAM,
    emissions,
    exits_at,
    initial_chances,
    pushed,
    reporting_chances,
)
from lawpal_jax.model.dynamics import ExpectedMover, Move
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import log_or_minus_infinity, ratio

# Past this many probabilities, the gradient recomputes each step in place of storing its parts.
_MOST_STORED = 20_000


def _belief(states: Arrays, flows: Arrays) -> Belief:
    of_states, of_flows = jax.tree.map(lambda chance: chance * (1 - chance), (states, flows))
    return Belief(states, flows, {}, of_states, of_flows, {})


@dataclass(frozen=True)
class CategoricalFilter:
    carries_covariance = False
    can_report_above_one = False

    def in_detail(self) -> "CategoricalFilter":
        return self

    def start(self, model: Any, scope: Scope, timeline: Timeline) -> Array:
        return initial_chances(model, scope)

    def step(
        self, model: Any, carry: Array, scope: Scope, now: Timeline, counts: Arrays
    ) -> tuple[Array, Record]:
        def rows(array: Array) -> Arrays:
            return dict(zip(model.compartments, array, strict=True))

        def whole(before: Array) -> tuple[Array, Record, Arrays]:
            inner = scope.child()
            exits = exits_at(model, before, inner, now.start)
            predicted, chances = (
                pushed(model, exits, before),
                reporting_chances(model, inner, now.start + 1),
            )
            joint = predicted * emissions(model, counts[STREAM], chances, inner)
            totals = sum(joint[1:], joint[0])
            after, terms = ratio(joint, totals), log_or_minus_infinity(totals)
            stayed, flows = rows(before), Arrays()
            for source in exits:
                moved, stayed[source] = ExpectedMover().split(source, stayed[source], exits[source])
                flows |= moved
            change = rows(ratio(after, predicted))
            updated = {
                n: flow * change[model.structure.transfers[n].target] for n, flow in flows.items()
            }
            move = Move({name: people * change[name] for name, people in stayed.items()}, updated)
            beliefs = _belief(rows(predicted), flows), _belief(rows(after), updated)
            expected = {STREAM: (predicted * chances).sum(1)}
            history = jax.tree.map(lambda array: array[None], move)
            return (
                after,
                Record(terms.sum(), *beliefs, expected, {}, {}, {STREAM: terms}, history),
                inner.faults,
            )

        is_large = carry.size > _MOST_STORED
        after, record, faults = (jax.checkpoint(whole, prevent_cse=False) if is_large else whole)(
            carry
        )
        scope.absorb(faults)
        return after, record

    def smooth(self, model: Any, last: Array, history: Move) -> tuple[Arrays, Belief]:
        """Each individual is a population of one, for the multinomial smoother."""
        end = dict(zip(model.compartments, last, strict=True))
        alone = jax.vmap(
            lambda state, moves: backward(model, state, moves, in_proportion(model)), -1, -1
        )
        first, states, moves = alone(end, history)
        return first, _belief(states, moves.flows)

    def draw_last(self, model: Any, last: Array, sampler: Sampler) -> NoReturn:
        raise InputError("Forecasts are for compartmental models.")
