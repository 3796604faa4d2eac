"""Steer a step's random moves towards its counts."""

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
from lawpal_jax.particles.report_weights import propose_probability

# The linear approximation behind a tilt is not trusted beyond this factor, either way.
_STRONGEST_TILT = 10.0


def as_odds(tilt: Array) -> Array:
    return jnp.clip(jnp.nan_to_num(1 + tilt, nan=1.0), 1 / _STRONGEST_TILT, _STRONGEST_TILT)


def direct_flows(model: Model, now: Timeline) -> dict[str, str]:
    """The transfers that can be drawn exactly given their count, and the stream of each."""
    found: dict[str, str] = {}
    for name, channel in model.structure.channels.items():
        if (
            channel.is_incidence
            and is_plainly_thinned(model, name)
            and counts_one_thing(model, name, now)
        ):
            transfers = model.structure.transfers
            members = {member: transfers[member] for member in channel.members}
            if not any(m in found or t.across or t.phase == "number" for m, t in members.items()):
                found |= dict.fromkeys(channel.members, name)
    return found


def flow_observations(
    model: Model, direct: dict[str, str], observations: dict[str, Observation]
) -> dict[str, Observation]:
    def for_member(flow: str, stream: str) -> Observation:
        def own(value: Array) -> Array:
            return scatter(model, stream, value)[flow]

        seen, count, reporting = observations[stream]
        reporting = reporting._replace(values=jax.tree.map(own, reporting.values))
        return Observation(own(seen), own(count), reporting)

    return {flow: for_member(flow, stream) for flow, stream in direct.items()}


def _chance_variance(model: Model, move: Move, effects: Arrays) -> Array:
    """The variance of the sum of effect times flow, under one sub-step's multinomial draws."""
    structure = model.structure
    total = sum(jnp.sum(move.flows[name] * effect**2) for name, effect in effects.items())
    for source, people in move.stayed.items():
        for phase in ("flow", "death", "report"):
            exits = structure.exits(source, phase).items()
            people = people + sum(departures(item, move.flows[name]) for name, item in exits)
            pull = sum(departures(item, move.flows[name] * effects[name]) for name, item in exits)
            total -= jnp.sum(ratio(jnp.square(pull) * 1.0, people))
    return jnp.maximum(total, 0.0)


def tilts(
    model: Model,
    before: Population,
    scope: Scope,
    now: Timeline,
    observations: dict[str, Observation],
) -> Arrays:
    """Odds multipliers for each transfer in each sub-step.

    To first order, they move the flows' means to their means given the counts.
    """

    def predict(nudges: Arrays) -> tuple[Arrays, tuple[Arrays, Move]]:
        state, moves = advance(
            model, before.state, scope.child(), now, lambda i: NudgedMover(model, nth(nudges, i))
        )
        truth = true_counts(model, state, moves, before.windows, now, scope.child())
        reports = {n: s.reporting.moments(truth[n])[0] for n, s in observations.items()}
        return reports, (truth, moves)

    structure = model.structure
    none = {
        n: jnp.zeros((model.substeps, *structure.shape(t.axes)))
        for n, t in structure.transfers.items()
    }
    reports, pull_back, expected = jax.vjp(predict, none, has_aux=True)
    truth, moves = expected
    direction, rise, curvature = {}, jnp.zeros(()), jnp.zeros(())
    for name, (seen, count, reporting) in observations.items():
        true = truth[name]
        (_, noise), (slope, _) = jax.jvp(reporting.moments, (true,), (jnp.ones_like(true),))
        residual, variance = (
            jnp.where(seen, count - reports[name], 0.0),
            noise + slope**2 * true + 1e-6,
        )
        if reporting.outliers is not None:
            # A count that is probably wild should not steer the step.
            roughly = -(residual**2 / (variance + 1) + jnp.log(2 * jnp.pi * (variance + 1))) / 2
            residual *= reporting.outliers.mix(count, roughly, reporting.law.is_discrete)[1]
        direction[name] = residual / variance
        rise += jnp.sum(direction[name] * residual)
        curvature += jnp.sum(direction[name] ** 2 * noise)
    (effects,) = pull_back(direction)
    curvature += jax.vmap(lambda move, effect: _chance_variance(model, move, effect))(
        moves, effects
    ).sum()

    return jax.tree.map(lambda effect: as_odds(effect * ratio(rise, curvature)), effects)


def _or_one(value: Array) -> Array:
    return jnp.where(value > 0, value, 1.0)


class GuidedMover(RandomMover):
    """Draws seen flows given their counts and tilts the rest. It keeps the log weight owed."""

    def __init__(
        self, sampler: Sampler, observations: dict[str, Observation], odds: Arrays | None
    ) -> None:
        super().__init__(sampler)
        self.observations, self.odds, self.tally = observations, odds, jnp.zeros(())

    def _given_count(self, name: str, people: Array, chance: Array) -> Array:
        seen, count, _ = observation = self.observations[name]
        q, log_ratio = propose_probability(observation, people * chance, self.sampler, people)
        q, reported = jnp.where(seen, q, 0.0), jnp.minimum(count, people)
        self.tally += jnp.where(
            seen, log_ratio + log_binomial(count, people, chance * q), 0.0
        ).sum()
        missed = jnp.minimum(ratio(chance * (1 - q), 1 - chance * q), 1.0)
        return reported + self.sampler.binomial(people - reported, missed)

    def split(self, source: str, people: Array, exits: Exits) -> tuple[Arrays, Array]:
        def total(chances: Arrays) -> Array:
            return sum(
                (c.sum(-1) if c.ndim > people.ndim else c for c in chances.values()), exits.stay
            )

        chances, moved = dict(exits.chances), {}
        for name in [name for name in chances if name in self.observations]:
            remaining = total(chances)
            moved[name] = self._given_count(
                name, people, jnp.minimum(ratio(chances.pop(name), remaining), 1.0)
            )
            people = people - moved[name]
        tilted = chances if self.odds is None else {n: c * self.odds[n] for n, c in chances.items()}
        others, stayed = super().split(source, people, exits._replace(chances=tilted))
        if self.odds is not None and chances:
            self.tally += jnp.sum(
                people * vector_log(_or_one(ratio(total(tilted), total(chances))))
            )
            self.tally -= sum(
                jnp.sum(others[name] * vector_log(self.odds[name])) for name in others
            )
        return moved | others, stayed

    def enter(self, name: str, mean: Array) -> Array:
        if name in self.observations:
            seen, count, _ = observation = self.observations[name]
            q, log_ratio = propose_probability(observation, mean, self.sampler)
            self.tally += jnp.where(seen, log_ratio + log_poisson(count, mean * q), 0.0).sum()
            return count + self.sampler.poisson(mean * jnp.where(seen, 1 - q, 1.0))
        if self.odds is None:
            return self.sampler.poisson(mean)
        arrived = self.sampler.poisson(mean * self.odds[name])
        self.tally += jnp.sum(mean * (self.odds[name] - 1) - arrived * vector_log(self.odds[name]))
        return arrived
