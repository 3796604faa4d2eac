"""The categorical approximate likelihood, which runs a separate filter for each individual.

The filter carries pi_n, individual n's probabilities of each state given the reports so far, as an
array of shape (states, individuals). Rates are evaluated with these probabilities in place of
everyone's unknown state. With the transition matrix K_n and the emission probabilities e_n of
``declaration.py``, and * for the product entry by entry, a step is

    u_n = (pi_n K_n(pi)) * e_n        (``joint``)
    pi_n' = u_n / sum(u_n)            (``after``)

and adds sum_n log sum(u_n) to the log-likelihood. It is exact if individuals do not interact. See
``docs/individuals.md``.
"""

from dataclasses import dataclass
from typing import Any, NoReturn

import jax
from jax import Array

from lawpal_jax.errors import InputError
from lawpal_jax.filters.driver import Belief, Record
from lawpal_jax.filters.poisson.smoother import backward_pass, expected_shares
from lawpal_jax.individual.declaration import (
    STREAM,
    emission_probabilities,
    exits_at,
    initial_probabilities,
    propagate,
    reporting_probabilities,
)
from lawpal_jax.model.dynamics import ExpectedMover, Move
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import log_or_minus_infinity, ratio

# If states times individuals is more than this, the gradient recomputes each step's intermediate
# arrays, to save the memory of storing them.
_MAX_STORED_PROBABILITIES = 20_000


def _bernoulli_belief(states: Arrays, flows: Arrays) -> Belief:
    """The means p and variances p (1 - p) of being in each state, and of making each move."""
    state_variances, flow_variances = jax.tree.map(lambda mean: mean * (1 - mean), (states, flows))
    return Belief(states, flows, {}, state_variances, flow_variances, {})


@dataclass(frozen=True)
class CategoricalFilter:
    """This module's filter, as a ``SmoothingKernel`` for ``filters/driver.py``."""

    carries_covariance = False
    can_report_above_one = False

    def in_detail(self) -> "CategoricalFilter":
        return self

    def start(self, model: Any, scope: Scope, timeline: Timeline) -> Array:
        return initial_probabilities(model, scope)

    def step(
        self, model: Any, carry: Array, scope: Scope, now: Timeline, counts: Arrays
    ) -> tuple[Array, Record]:
        def by_name(array: Array) -> Arrays:
            return dict(zip(model.compartments, array, strict=True))

        def predict_and_update(before: Array) -> tuple[Array, Record, Arrays]:
            inner = scope.child()
            exits = exits_at(model, before, inner, now.start)
            predicted = propagate(model, exits, before)
            reporting = reporting_probabilities(model, inner, now.start + 1)
            joint = predicted * emission_probabilities(model, counts[STREAM], reporting, inner)
            likelihoods = sum(joint[1:], joint[0])
            after, terms = ratio(joint, likelihoods), log_or_minus_infinity(likelihoods)
            # The smoother needs the probability of each move from state i to j, given the report:
            #     P(i -> j | report) = P(i -> j) after[j] / predicted[j]
            stayed, flows = by_name(before), Arrays()
            for source in exits:
                moved, stayed[source] = ExpectedMover().split(source, stayed[source], exits[source])
                flows |= moved
            correction = by_name(ratio(after, predicted))
            updated_flows = {
                name: flow * correction[model.structure.transfers[name].target]
                for name, flow in flows.items()
            }
            move = Move(
                {name: people * correction[name] for name, people in stayed.items()}, updated_flows
            )
            beliefs = (
                _bernoulli_belief(by_name(predicted), flows),
                _bernoulli_belief(by_name(after), updated_flows),
            )
            expected = {STREAM: (predicted * reporting).sum(1)}
            # The smoother expects an axis of sub-steps, and here a step has just one.
            history = jax.tree.map(lambda array: array[None], move)
            return (
                after,
                Record(terms.sum(), *beliefs, expected, {}, {}, {STREAM: terms}, history),
                inner.faults,
            )

        if carry.size > _MAX_STORED_PROBABILITIES:
            after, record, faults = jax.checkpoint(predict_and_update, prevent_cse=False)(carry)
        else:
            after, record, faults = predict_and_update(carry)
        scope.absorb(faults)
        return after, record

    def smooth(self, model: Any, last: Array, history: Move) -> tuple[Arrays, Belief]:
        """Run the multinomial smoother for each individual, as a population of one."""
        end = dict(zip(model.compartments, last, strict=True))
        smooth_each = jax.vmap(
            lambda state, moves: backward_pass(model, state, moves, expected_shares(model)), -1, -1
        )
        first, states, moves = smooth_each(end, history)
        return first, _bernoulli_belief(states, moves.flows)

    def draw_last(self, model: Any, last: Array, sampler: Sampler) -> NoReturn:
        raise InputError("Forecasts are for compartmental models.")
