"""Steer a step's random moves towards its counts."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.observations import Observation
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import Exits, Move, NudgedMover, advance, departures, nth
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.stochastic import Population, RandomMover, true_counts
from lawpal_jax.model.streams import counts_one_thing, is_plainly_thinned, scatter
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.densities import log_binomial, log_poisson
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.numerics.special import vector_log
from lawpal_jax.particles.blocks import Blocks
from lawpal_jax.particles.report_weights import propose_probability

# The linear approximation behind a tilt is not trusted beyond this factor, either way.
_STRONGEST_TILT = 10.0


def as_odds(tilt: Array) -> Array:
    return jnp.clip(jnp.nan_to_num(1 + tilt, nan=1.0), 1 / _STRONGEST_TILT, _STRONGEST_TILT)


def direct_flows(model: Model, now: Timeline) -> dict[str, str]:
    """The transfers that can be drawn exactly given their count, and the stream of each."""
    streams: dict[str, str] = {}
    for name, channel in model.structure.channels.items():
        if (
            channel.is_incidence
            and is_plainly_thinned(model, name)
            and counts_one_thing(model, name, now)
        ):
            transfers = model.structure.transfers
            members = {member: transfers[member] for member in channel.members}
            if not any(m in streams or t.across or t.phase == "number" for m, t in members.items()):
                streams |= dict.fromkeys(channel.members, name)
    return streams


def flow_observations(
    model: Model, direct: dict[str, str], observations: dict[str, Observation]
) -> dict[str, Observation]:
    def for_member(flow: str, stream: str) -> Observation:
        def on_flow(value: Array) -> Array:
            return scatter(model, stream, value)[flow]

        seen, count, reporting = observations[stream]
        reporting = reporting._replace(values=jax.tree.map(on_flow, reporting.values))
        return Observation(on_flow(seen), on_flow(count), reporting)

    return {flow: for_member(flow, stream) for flow, stream in direct.items()}


def _demographic_variance(blocks: Blocks, move: Move, effects: Arrays) -> Array:
    """The variance of the sum of effect times flow, under one sub-step's multinomial draws."""
    structure = blocks.model.structure
    total = sum(
        blocks.sum_flow(name, move.flows[name] * effect**2) for name, effect in effects.items()
    )
    for source, people in move.stayed.items():
        for phase in ("flow", "death", "report"):
            exits = structure.exits(source, phase).items()
            people = people + sum(departures(item, move.flows[name]) for name, item in exits)
            total_effect = sum(
                departures(item, move.flows[name] * effects[name]) for name, item in exits
            )
            total -= blocks.sum_cells(source, ratio(jnp.square(total_effect) * 1.0, people))
    return jnp.maximum(total, 0.0)


def guiding_odds(
    blocks: Blocks,
    before: Population,
    scope: Scope,
    now: Timeline,
    observations: dict[str, Observation],
) -> Arrays:
    """Odds multipliers for each transfer in each sub-step.

    To first order, they move the flows' means to their means given the counts. Each block
    has its own strength.
    """
    model = blocks.model

    def predict(flow_errors: Arrays) -> tuple[Arrays, tuple[Arrays, Move]]:
        state, moves = advance(
            model,
            before.state,
            scope.child(),
            now,
            lambda i: NudgedMover(model, nth(flow_errors, i)),
        )
        true_by_stream = true_counts(model, state, moves, before.windows, now, scope.child())
        reports = {n: s.reporting.moments(true_by_stream[n])[0] for n, s in observations.items()}
        return reports, (true_by_stream, moves)

    structure = model.structure
    zero_errors = {
        n: jnp.zeros((model.substeps, *structure.shape(t.axes)))
        for n, t in structure.transfers.items()
    }
    reports, pull_back, expected = jax.vjp(predict, zero_errors, has_aux=True)
    true_by_stream, moves = expected
    scores, predicted_gain, curvature = {}, blocks.zeros(), blocks.zeros()
    for name, (seen, count, reporting) in observations.items():
        true = true_by_stream[name]
        (_, report_variance), (derivative, _) = jax.jvp(
            reporting.moments, (true,), (jnp.ones_like(true),)
        )
        residual = jnp.where(seen, count - reports[name], 0.0)
        variance = report_variance + derivative**2 * true + 1e-6
        if reporting.outliers is not None:
            # A count that is probably wild should not steer the step.
            normal_log_density = (
                -(residual**2 / (variance + 1) + jnp.log(2 * jnp.pi * (variance + 1))) / 2
            )
            _, genuine_probability = reporting.outliers.mix(
                count, normal_log_density, reporting.law.is_discrete
            )
            residual *= genuine_probability
        scores[name] = residual / variance
        predicted_gain += blocks.sum_counts(name, scores[name] * residual)
        curvature += blocks.sum_counts(name, scores[name] ** 2 * report_variance)
    (effects,) = pull_back(scores)
    curvature += jax.vmap(partial(_demographic_variance, blocks))(moves, effects).sum(0)
    step_size = ratio(predicted_gain, curvature)
    return {
        name: as_odds(effect * blocks.broadcast_along(step_size, structure.transfers[name].axes))
        for name, effect in effects.items()
    }


def _positive_or_one(value: Array) -> Array:
    return jnp.where(value > 0, value, 1.0)


class GuidedMover(RandomMover):
    """Draws seen flows given their counts and tilts the rest. It keeps the log weight owed."""

    def __init__(
        self,
        blocks: Blocks,
        sampler: Sampler,
        observations: dict[str, Observation],
        odds: Arrays | None,
    ) -> None:
        super().__init__(sampler)
        self.blocks, self.observations, self.odds = blocks, observations, odds
        self.tally = blocks.zeros()

    def _draw_given_count(self, name: str, people: Array, probability: Array) -> Array:
        seen, count, _ = observation = self.observations[name]
        q, log_ratio = propose_probability(observation, people * probability, self.sampler, people)
        q, reported = jnp.where(seen, q, 0.0), jnp.minimum(count, people)
        log_weights = log_ratio + log_binomial(count, people, probability * q)
        self.tally += self.blocks.sum_flow(name, jnp.where(seen, log_weights, 0.0))
        unreported_probability = jnp.minimum(ratio(probability * (1 - q), 1 - probability * q), 1.0)
        draw = self.sampler, people - reported, unreported_probability
        return reported + self.binomials({name: draw})[name]

    def _total_probability(self, people: Array, exits: Exits) -> Array:
        probabilities = (c.sum(-1) if c.ndim > people.ndim else c for c in exits.chances.values())
        return sum(probabilities, exits.stay)

    def split_all(self, people: Arrays, exits: dict[str, Exits]) -> Move:
        """The flows that are counted come first, and the rest are drawn from those who are left."""
        people, observed_flows, untilted = dict(people), Arrays(), dict(exits)
        for source, name in [
            (s, n) for s in exits for n in exits[s].chances if n in self.observations
        ]:
            probabilities = dict(untilted[source].chances)
            remaining = self._total_probability(people[source], untilted[source])
            probability = jnp.minimum(ratio(probabilities.pop(name), remaining), 1.0)
            observed_flows[name] = self._draw_given_count(name, people[source], probability)
            people[source] -= observed_flows[name]
            untilted[source] = untilted[source]._replace(chances=probabilities)
        if (odds := self.odds) is None:
            stayed, flows = super().split_all(people, untilted)
            return Move(stayed, observed_flows | flows)
        tilted = {
            source: ways_out._replace(
                chances={name: c * odds[name] for name, c in ways_out.chances.items()}
            )
            for source, ways_out in untilted.items()
        }
        stayed, flows = super().split_all(people, tilted)
        for source in [source for source, ways_out in untilted.items() if ways_out.chances]:
            after, before = (
                self._total_probability(people[source], all_exits[source])
                for all_exits in (tilted, untilted)
            )
            log_normaliser = vector_log(_positive_or_one(ratio(after, before)))
            self.tally += self.blocks.sum_cells(source, people[source] * log_normaliser)
        for name, amount in flows.items():
            self.tally -= self.blocks.sum_flow(name, amount * vector_log(odds[name]))
        return Move(stayed, observed_flows | flows)

    def enter(self, name: str, mean: Array) -> Array:
        if name in self.observations:
            seen, count, _ = observation = self.observations[name]
            q, log_ratio = propose_probability(observation, mean, self.sampler)
            log_weights = log_ratio + log_poisson(count, mean * q)
            self.tally += self.blocks.sum_flow(name, jnp.where(seen, log_weights, 0.0))
            return count + self.poisson(name, mean * jnp.where(seen, 1 - q, 1.0))
        if self.odds is None:
            return self.poisson(name, mean)
        arrived = self.poisson(name, mean * self.odds[name])
        log_weights = mean * (self.odds[name] - 1) - arrived * vector_log(self.odds[name])
        self.tally += self.blocks.sum_flow(name, log_weights)
        return arrived
