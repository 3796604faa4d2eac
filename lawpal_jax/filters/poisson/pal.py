"""The Poisson approximate likelihood (PAL), whose step the other Poisson filters share.

The cells are taken as independent Poisson counts, so the belief is just their means, or
intensities. Each step has two parts.

1. Predict. Evaluate the flows' probabilities at the means, and move the means by them.
2. Update by the counts: first by the incidence streams, and then by the prevalence streams.

For one count:

    y   count       the report
    q               its reporting probability
    z   intensity   the predicted mean of its true count, over the whole window
    a   amounts     the mean of a flow or a cell that is part of that true count

The term and the update are

    term = log Poisson(y; q z),        a <- a (1 - q + y / z)

Of an incidence window, only the last sub-step's flows are corrected, and with them the compartments
that they enter. Nothing upstream changes. ``update.py`` has the general form.

LawPAL and the multinomial filter predict in the same way, and differ in how they weigh the counts.
See Whitehouse, Whiteley and Rimella (2023), https://doi.org/10.1093/jrsssb/qkad065, and
docs/methods.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.driver import Belief, Record, ReportingEstimate
from lawpal_jax.filters.observations import head_count, observe_stream
from lawpal_jax.filters.poisson.smoother import backward_pass, expected_shares, multinomial_shares
from lawpal_jax.filters.poisson.update import Rule, Update, apply_update, poisson_update
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import (
    ExpectedMover,
    Move,
    advance,
    by_declared_name,
    initial_state,
    nth,
    state_after,
    step_totals,
)
from lawpal_jax.model.reporting.thinning import Thinning
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.simulation import declared_flows
from lawpal_jax.model.stochastic import Population
from lawpal_jax.model.streams import empty_windows, gather, latent_values, window_so_far
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.random.samplers import Sampler


class Intensities(NamedTuple):
    """The Poisson filters' carry."""

    state: Arrays
    """Each compartment's mean."""
    windows: Arrays
    """The mean true count so far, for each stream whose windows span several steps."""
    initial: Arrays
    """The means at time 0, which give the size of the population."""


class CorrectedMeans(NamedTuple):
    """The result of updating by all the incidence streams, or by all the prevalence streams."""

    term: Array
    amounts: Arrays
    """The corrected means: of the last sub-step's flows, or of the compartments."""
    stayers: Arrays
    """For incidence: the means of those who took no flow in that sub-step."""
    known: Arrays
    """Each corrected amount's mean less its variance: the part that the reports made certain."""
    updates: dict[str, Update]
    """The update by each stream."""


class StepCounts(NamedTuple):
    """One step's counts, with all that is needed to weigh them."""

    model: Model
    scope: Scope
    now: Timeline
    counts: Arrays
    initial: Arrays
    """The mean state at time 0."""
    hidden: Arrays
    """The multipliers and held values that reporting may read."""

    def weigh(self, name: str, intensity: Array, rule: Rule | None) -> tuple[Array, Array, Update]:
        """Check a stream's counts, and return which are present, their values and their update."""
        counts, population = self.counts[name], head_count(self.initial)
        observation = observe_stream(
            self.model, name, counts, population, self.scope, self.now, self.hidden
        )
        observation.reporting.require_defined(intensity, self.scope, observation.seen)
        return observation.seen, observation.reported, poisson_update(observation, intensity, rule)


def streams_of_kind(model: Model, incidence: bool) -> list[str]:
    """The names of the incidence streams or, if ``incidence`` is false, of the prevalence ones."""
    return [name for name, c in model.structure.channels.items() if c.is_incidence == incidence]


@dataclass(frozen=True)
class PoissonFilter:
    """The PAL filter. With a ``rule`` for a random reporting probability, it is LawPAL."""

    rule: Rule | None = None
    can_report_above_one: bool = field(default=False, repr=False)
    carries_covariance = False

    def start(self, model: Model, scope: Scope, timeline: Timeline) -> Intensities:
        state = initial_state(model, scope)
        return Intensities(state, empty_windows(model, timeline), state)

    def weigh(
        self,
        step_counts: StepCounts,
        window_totals: Mapping[str, Array | float],
        amounts: Arrays,
        stayers: Arrays,
    ) -> CorrectedMeans:
        """Update the means by the streams of one kind, one stream after another.

        Args:
            step_counts: The step's counts.
            window_totals: For each stream to use, the mean true count that its window held before
                the last sub-step. That is 0 for prevalence.
            amounts: The means that the streams count: the last sub-step's flows, or the state.
            stayers: The means of those who took no flow. Only the multinomial filter changes them.
        """
        model, term, known, updates = step_counts.model, jnp.zeros(()), Arrays(), {}
        for name, window_total in window_totals.items():
            intensity = window_total + gather(model, name, amounts)
            *_, updates[name] = step_counts.weigh(name, intensity, self.rule)
            corrected, newly_known = apply_update(
                model, name, step_counts.now, amounts, intensity, updates[name]
            )
            amounts, term = amounts | corrected, term + updates[name].terms.sum()
            known |= newly_known
        return CorrectedMeans(term, amounts, stayers, known, updates)

    def variances(self, model: Model, uncertain: Belief, initial: Arrays) -> Belief:
        """Return the belief with this filter's variances, given one with Poisson variances.

        The variances in ``uncertain`` are the part of each mean that no report made certain. For
        Poisson counts, that is already the variance.
        """
        return uncertain

    def step(
        self, model: Model, carry: Intensities, scope: Scope, now: Timeline, counts: Arrays
    ) -> tuple[Intensities, Record]:
        # Predict. The moves have a row for each sub-step.
        predicted, moves = advance(model, carry.state, scope, now, lambda _: ExpectedMover())
        hidden = latent_values(model, carry.state, scope, now)
        step_counts = StepCounts(model, scope, now, counts, carry.initial, hidden)
        last_move = nth(moves, -1)
        before_last = {name: amounts[:-1].sum(0) for name, amounts in moves.flows.items()}
        window_totals = {
            name: window_so_far(name, carry.windows, now) + gather(model, name, before_last)
            for name in streams_of_kind(model, incidence=True)
        }
        # Update the last sub-step's flows, and then the compartments that they lead to.
        by_incidence = self.weigh(step_counts, window_totals, last_move.flows, last_move.stayed)
        last_move = Move(by_incidence.stayers, by_incidence.amounts)
        prevalence_totals = dict.fromkeys(streams_of_kind(model, incidence=False), 0.0)
        by_prevalence = self.weigh(
            step_counts, prevalence_totals, state_after(model, last_move), {}
        )
        windows = {
            name: window_totals[name] + gather(model, name, last_move.flows)
            for name in carry.windows
        }

        corrected = jax.tree.map(
            lambda old, new: jnp.concatenate([old[:-1], new[None]]), moves, last_move
        )
        updates = by_incidence.updates | by_prevalence.updates
        record = Record(
            by_incidence.term + by_prevalence.term,
            self.belief(model, predicted, step_totals(moves), carry.initial),
            self.belief(
                model,
                by_prevalence.amounts,
                step_totals(corrected),
                carry.initial,
                known_states=_known_arrivals(model, last_move, by_incidence.known)
                | by_prevalence.known,
                known_flows=by_incidence.known,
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
        return Intensities(by_prevalence.amounts, windows, carry.initial), record

    def in_detail(self) -> "PoissonFilter":
        return self

    def smooth(self, model: Model, last: Intensities, history: Move) -> tuple[Arrays, Belief]:
        first, states, moves = backward_pass(model, last.state, history, expected_shares(model))
        as_beliefs = jax.vmap(lambda state, flows: self.belief(model, state, flows, last.initial))
        return by_declared_name(model, first), as_beliefs(states, moves.flows)

    def draw_last(self, model: Model, last: Intensities, sampler: Sampler) -> Population:
        """Draw each cell and each open window as a Poisson count with its final mean."""
        state, windows = jax.tree.map(sampler.poisson, (last.state, last.windows))
        return Population(state, windows, {})

    def draw_path(
        self, model: Model, last: Intensities, history: Move, sampler: Sampler
    ) -> tuple[Arrays, Arrays, Arrays]:
        """Draw one history backwards: the initial state, the later states and the flows."""
        end = self.draw_last(model, last, sampler).state
        first, states, moves = backward_pass(
            model, end, history, multinomial_shares(model, sampler)
        )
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
        """Build a ``Belief``, by the user's names, from the means of the state and the flows.

        ``known_states`` and ``known_flows`` are the parts of those means that have no variance.
        """

        def uncertain_part(means: Arrays, known: Arrays | None) -> Arrays:
            return {
                n: jnp.maximum(mean - (known or {}).get(n, 0.0), 0.0) for n, mean in means.items()
            }

        poisson_belief = Belief(
            by_declared_name(model, state),
            declared_flows(model, flows),
            {},
            by_declared_name(model, uncertain_part(state, known_states)),
            declared_flows(model, uncertain_part(flows, known_flows)),
            {},
        )
        return self.variances(model, poisson_belief, initial)


def _known_arrivals(model: Model, last: Move, known: Arrays) -> Arrays:
    """The number in each cell who are known to have arrived, given the known part of each flow.

    ``last`` only supplies the shapes.
    """
    zeros = jax.tree.map(jnp.zeros_like, last)
    return state_after(model, Move(zeros.stayed, zeros.flows | known))
