"""The guided proposal, which steers a step's random flows towards that step's counts.

Flows that are drawn blindly seldom match a large count, so few particles would survive. There are
two remedies, and the log weight corrects exactly for both.

A flow is direct if a count y is a plain thinning, with probability q, of that flow alone in one
sub-step. If each of n people takes it with probability p, it is drawn exactly given the count:

    flow = y + Binomial(n - y, p (1 - q) / (1 - p q)),        weight = Binomial(y; n, p q)

Any other flow k is tilted. Its probability p_k is multiplied by a factor o_k, and the exits from
its cell are normalised again. If x_k people then take it, the cell's log weight is

    n log(p_stay + sum_k p_k o_k) - sum_k x_k log(o_k)

``guiding_odds`` chooses the factors, and ``GuidedMover`` makes the draws. See docs/particles.md.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.observations import Observation
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import Exits, Move, PerturbedMover, advance, departures, nth
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.stochastic import Population, RandomMover, true_counts
from lawpal_jax.model.streams import counts_single_entry, is_plainly_thinned, scatter
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.densities import log_binomial, log_poisson
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.numerics.special import vector_log
from lawpal_jax.particles.blocks import Blocks
from lawpal_jax.particles.report_weights import propose_probability

# The linear approximation behind a tilt is not trusted beyond this factor, either way.
_MAX_TILT = 10.0


def as_odds(tilt: Array) -> Array:
    """Turn a tilt into the factor 1 + tilt on a flow's odds, within safe limits. NaN gives 1."""
    return jnp.clip(jnp.nan_to_num(1 + tilt, nan=1.0), 1 / _MAX_TILT, _MAX_TILT)


def direct_flows(model: Model, now: Timeline) -> dict[str, str]:
    """Map each transfer that can be drawn exactly given its count to the stream that counts it."""
    streams: dict[str, str] = {}
    for name, channel in model.structure.channels.items():
        if (
            channel.is_incidence
            and is_plainly_thinned(model, name)
            and counts_single_entry(model, name, now)
        ):
            transfers = model.structure.transfers
            members = {member: transfers[member] for member in channel.members}
            if not any(m in streams or t.across or t.phase == "number" for m, t in members.items()):
                streams |= dict.fromkeys(channel.members, name)
    return streams


def flow_observations(
    model: Model, direct: dict[str, str], observations: dict[str, Observation]
) -> dict[str, Observation]:
    """For each direct transfer, its stream's observation, rearranged into the transfer's shape."""

    def for_member(flow: str, stream: str) -> Observation:
        def on_flow(value: Array) -> Array:
            return scatter(model, stream, value)[flow]

        seen, count, reporting = observations[stream]
        reporting = reporting._replace(values=jax.tree.map(on_flow, reporting.values))
        return Observation(on_flow(seen), on_flow(count), reporting)

    return {flow: for_member(flow, stream) for flow, stream in direct.items()}


def _demographic_variance(blocks: Blocks, move: Move, effects: Arrays) -> Array:
    """The variance a^T C a of the sum of effect times flow, in one sub-step, for each block.

    With F for the flows' means in ``move``, it is sum(F a^2), less sum(F a)^2 / n over the exits of
    each cell of n people.
    """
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
    """The factor on the odds of each transfer in each sub-step, for these indirect streams.

    To first order, the factors move the flows' means to their means given the counts. The step is
    taken once with expected flows, which gives

        r   residual          each count less its predicted mean
        R   report_variance   its variance given its true count
        s   scores            r over the count's variance, if its true count were Poisson
        a   effects           the gradient in the flows of s^T (the reports' means)

    The factors are 1 + step_size * a. With C for the flows' covariance, that shifts their means by
    about step_size * C a. Each block has a separate step size:

        step_size = s^T r / (s^T diag(R) s + a^T C a)
    """
    model = blocks.model

    def predict(flow_errors: Arrays) -> tuple[Arrays, tuple[Arrays, Move]]:
        state, moves = advance(
            model,
            before.state,
            scope.child(),
            now,
            lambda i: PerturbedMover(model, nth(flow_errors, i)),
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
            # A count that is probably an outlier should not steer the step. A rough normal density
            # is enough to judge that.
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
    """A mover for one sub-step, which draws direct flows given their counts and tilts the rest.

    Attributes:
        observations: The counts of the direct flows, by transfer.
        odds: The factor on each transfer's odds, or None to tilt nothing.
        log_weight: The log weight of the draws so far, for each block.
    """

    def __init__(
        self,
        blocks: Blocks,
        sampler: Sampler,
        observations: dict[str, Observation],
        odds: Arrays | None,
    ) -> None:
        super().__init__(sampler)
        self.blocks, self.observations, self.odds = blocks, observations, odds
        self.log_weight = blocks.zeros()

    def _draw_given_count(self, name: str, people: Array, probability: Array) -> Array:
        """Draw a direct flow given its count, whose log probability is added to ``log_weight``.

        A random q is first drawn from its proposal. A missing count is treated as q = 0, which
        leaves the model's binomial.
        """
        seen, count, _ = observation = self.observations[name]
        q, log_ratio = propose_probability(observation, people * probability, self.sampler, people)
        q, reported = jnp.where(seen, q, 0.0), jnp.minimum(count, people)
        log_weights = log_ratio + log_binomial(count, people, probability * q)
        self.log_weight += self.blocks.sum_flow(name, jnp.where(seen, log_weights, 0.0))
        unreported_probability = jnp.minimum(ratio(probability * (1 - q), 1 - probability * q), 1.0)
        draw = self.sampler, people - reported, unreported_probability
        return reported + self.binomials({name: draw})[name]

    def _total_probability(self, people: Array, exits: Exits) -> Array:
        """The sum of the probabilities of staying and of each exit.

        It differs from 1 once some exits are removed or tilted.
        """
        probabilities = (
            c.sum(-1) if c.ndim > people.ndim else c for c in exits.probabilities.values()
        )
        return sum(probabilities, exits.stay)

    def split_all(self, people: Arrays, exits: dict[str, Exits]) -> Move:
        """Draw every exit: the direct flows first, and then the rest from those who are left."""
        people, observed_flows, untilted = dict(people), Arrays(), dict(exits)
        for source, name in [
            (s, n) for s in exits for n in exits[s].probabilities if n in self.observations
        ]:
            probabilities = dict(untilted[source].probabilities)
            remaining = self._total_probability(people[source], untilted[source])
            probability = jnp.minimum(ratio(probabilities.pop(name), remaining), 1.0)
            observed_flows[name] = self._draw_given_count(name, people[source], probability)
            people[source] -= observed_flows[name]
            untilted[source] = untilted[source]._replace(probabilities=probabilities)
        if (odds := self.odds) is None:
            stayed, flows = super().split_all(people, untilted)
            return Move(stayed, observed_flows | flows)
        tilted = {
            source: ways_out._replace(
                probabilities={name: c * odds[name] for name, c in ways_out.probabilities.items()}
            )
            for source, ways_out in untilted.items()
        }
        stayed, flows = super().split_all(people, tilted)
        for source in [source for source, ways_out in untilted.items() if ways_out.probabilities]:
            after, before = (
                self._total_probability(people[source], all_exits[source])
                for all_exits in (tilted, untilted)
            )
            log_normaliser = vector_log(_positive_or_one(ratio(after, before)))
            self.log_weight += self.blocks.sum_cells(source, people[source] * log_normaliser)
        for name, amount in flows.items():
            self.log_weight -= self.blocks.sum_flow(name, amount * vector_log(odds[name]))
        return Move(stayed, observed_flows | flows)

    def inflow(self, name: str, mean: Array) -> Array:
        """Draw a Poisson inflow, given its count if it is direct, and otherwise perhaps tilted.

        Given a count y it is y + Poisson(mean (1 - q)), with the weight Poisson(y; mean q). Tilted
        by o, it is x ~ Poisson(mean o), with the log weight mean (o - 1) - x log(o).
        """
        if name in self.observations:
            seen, count, _ = observation = self.observations[name]
            q, log_ratio = propose_probability(observation, mean, self.sampler)
            log_weights = log_ratio + log_poisson(count, mean * q)
            self.log_weight += self.blocks.sum_flow(name, jnp.where(seen, log_weights, 0.0))
            return count + self.poisson(name, mean * jnp.where(seen, 1 - q, 1.0))
        if self.odds is None:
            return self.poisson(name, mean)
        arrived = self.poisson(name, mean * self.odds[name])
        log_weights = mean * (self.odds[name] - 1) - arrived * vector_log(self.odds[name])
        self.log_weight += self.blocks.sum_flow(name, log_weights)
        return arrived
