"""The step shared by the filters that carry one expected count for each compartment.

PAL (Whitehouse, Whiteley and Rimella 2023), LawPAL (Whitehouse 2025) and the multinomial filter
(Whiteley and Rimella 2021) predict alike, and differ in how they weigh the counts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.driver import Belief, Record, ReportingEstimate
from lawpal_jax.filters.observations import head_count, observe_stream
from lawpal_jax.filters.poisson.smoother import at_random, backward, in_proportion
from lawpal_jax.filters.poisson.update import Rule, Update, correct, poisson_update
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import (
    ExpectedMover,
    Move,
    advance,
    by_declared_name,
    initial_state,
    nth,
    settle,
    step_totals,
)
from lawpal_jax.model.reporting.thinning import Thinning
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.simulation import declared_flows
from lawpal_jax.model.stochastic import Population
from lawpal_jax.model.streams import carried_over, empty_windows, gather, hidden_values
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.random.samplers import Sampler


class Intensities(NamedTuple):
    state: Arrays
    windows: Arrays
    initial: Arrays


class Evidence(NamedTuple):
    """The outcome of weighing one kind of stream: flows or compartments, and all the rest."""

    term: Array
    amounts: Arrays
    rest: Arrays
    known: Arrays
    updates: dict[str, Update]


class StepCounts(NamedTuple):
    """One step's counts, with all that is needed to weigh them."""

    model: Model
    scope: Scope
    now: Timeline
    counts: Arrays
    initial: Arrays
    hidden: Arrays

    def weigh(self, name: str, intensity: Array, rule: Rule | None) -> tuple[Array, Array, Update]:
        """Which counts of a stream are present, their values, and the Poisson update."""
        counts, population = self.counts[name], head_count(self.initial)
        observation = observe_stream(
            self.model, name, counts, population, self.scope, self.now, self.hidden
        )
        observation.reporting.require_defined(intensity, self.scope, observation.seen)
        return observation.seen, observation.reported, poisson_update(observation, intensity, rule)


def streams_of_kind(model: Model, incidence: bool) -> list[str]:
    return [name for name, c in model.structure.channels.items() if c.is_incidence == incidence]


@dataclass(frozen=True)
class PoissonFilter:
    """PAL. With a ``rule`` for random reporting, it is LawPAL."""

    rule: Rule | None = None
    can_report_above_one: bool = field(default=False, repr=False)
    carries_covariance = False

    def start(self, model: Model, scope: Scope, timeline: Timeline) -> Intensities:
        state = initial_state(model, scope)
        return Intensities(state, empty_windows(model, timeline), state)

    def weigh(
        self,
        reports: StepCounts,
        earlier: Mapping[str, Array | float],
        amounts: Arrays,
        rest: Arrays,
    ) -> Evidence:
        """Update ``amounts`` by each stream in ``earlier``, which holds its window so far."""
        model, term, known, updates = reports.model, jnp.zeros(()), Arrays(), {}
        for name, before in earlier.items():
            intensity = before + gather(model, name, amounts)
            *_, updates[name] = reports.weigh(name, intensity, self.rule)
            corrected, certain = correct(
                model, name, reports.now, amounts, intensity, updates[name]
            )
            amounts, term = amounts | corrected, term + updates[name].terms.sum()
            known |= certain
        return Evidence(term, amounts, rest, known, updates)

    def variances(self, model: Model, uncertain: Belief, initial: Arrays) -> Belief:
        """Turn the uncertain part of each mean into a variance. For a Poisson, it is one."""
        return uncertain

    def step(
        self, model: Model, carry: Intensities, scope: Scope, now: Timeline, counts: Arrays
    ) -> tuple[Intensities, Record]:
        predicted, moves = advance(model, carry.state, scope, now, lambda _: ExpectedMover())
        hidden = hidden_values(model, carry.state, scope, now)
        reports = StepCounts(model, scope, now, counts, carry.initial, hidden)
        last = nth(moves, -1)
        before_last = {name: amounts[:-1].sum(0) for name, amounts in moves.flows.items()}
        earlier = {
            name: carried_over(name, carry.windows, now) + gather(model, name, before_last)
            for name in streams_of_kind(model, incidence=True)
        }
        events = self.weigh(reports, earlier, last.flows, last.stayed)
        last = Move(events.rest, events.amounts)
        snapshots = dict.fromkeys(streams_of_kind(model, incidence=False), 0.0)
        people = self.weigh(reports, snapshots, settle(model, last), {})
        windows = {name: earlier[name] + gather(model, name, last.flows) for name in carry.windows}

        corrected = jax.tree.map(
            lambda old, new: jnp.concatenate([old[:-1], new[None]]), moves, last
        )
        updates = events.updates | people.updates
        record = Record(
            events.term + people.term,
            self.belief(model, predicted, step_totals(moves), carry.initial),
            self.belief(
                model,
                people.amounts,
                step_totals(corrected),
                carry.initial,
                known_states=_known_arrivals(model, last, events.known) | people.known,
                known_flows=events.known,
            ),
            {name: update.expected for name, update in updates.items()},
            {
                name: ReportingEstimate(update.probability, jnp.sqrt(update.probability_variance))
                for name, update in updates.items()
                if isinstance(model.structure.channels[name].law, Thinning)
            },
            {name: (update.intensity, update.intensity) for name, update in updates.items()},
            {name: update.terms for name, update in updates.items()},
            corrected,
            hidden,
        )
        return Intensities(people.amounts, windows, carry.initial), record

    def in_detail(self) -> "PoissonFilter":
        return self

    def smooth(self, model: Model, last: Intensities, history: Move) -> tuple[Arrays, Belief]:
        first, states, moves = backward(model, last.state, history, in_proportion(model))
        describe = jax.vmap(lambda state, flows: self.belief(model, state, flows, last.initial))
        return by_declared_name(model, first), describe(states, moves.flows)

    def draw_last(self, model: Model, last: Intensities, sampler: Sampler) -> Population:
        state, windows = jax.tree.map(sampler.poisson, (last.state, last.windows))
        return Population(state, windows, {})

    def draw_path(
        self, model: Model, last: Intensities, history: Move, sampler: Sampler
    ) -> tuple[Arrays, Arrays, Arrays]:
        """One history: the first state, the later states, and the flows."""
        end = self.draw_last(model, last, sampler).state
        first, states, moves = backward(model, end, history, at_random(model, sampler))
        return (
            by_declared_name(model, first),
            by_declared_name(model, states),
            declared_flows(model, moves.flows),
        )

    def belief(
        self,
        model: Model,
        state: Arrays,
        flows: Arrays,
        initial: Arrays,
        known_states: Arrays | None = None,
        known_flows: Arrays | None = None,
    ) -> Belief:
        def uncertain(means: Arrays, known: Arrays | None) -> Arrays:
            return {
                n: jnp.maximum(mean - (known or {}).get(n, 0.0), 0.0) for n, mean in means.items()
            }

        parts = Belief(
            by_declared_name(model, state),
            declared_flows(model, flows),
            {},
            by_declared_name(model, uncertain(state, known_states)),
            declared_flows(model, uncertain(flows, known_flows)),
            {},
        )
        return self.variances(model, parts, initial)


def _known_arrivals(model: Model, last: Move, known: Arrays) -> Arrays:
    nothing = jax.tree.map(jnp.zeros_like, last)
    return settle(model, Move(nothing.stayed, nothing.flows | known))
