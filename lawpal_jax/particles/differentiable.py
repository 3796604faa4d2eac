"""Particles whose draws have derivatives, so that one run gives the likelihood's gradient.

A continuous draw is a smooth function of its parameters and of a fixed shock. A count X with mean m
and variance v is not, and its expected effect has two estimates:

    by its score       the weight's derivative gains (X - m) dm / v (Fisher's identity), or
    along its path     X itself moves by dm + (X - m) dv / (2 v), as a normal variate would.

The first is exact, and its variance grows with the count. The second is steady, and fails near 0.
So a count takes the share v^2 / (v^2 + 9) along its path, and the rest by its score. No value
changes: every term below is 0, and has only a derivative.

A path also needs the later weights to be smooth in X. A report that nearly fixes X is not, so then
v is scaled down, to 0 where everyone is reported.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.filters.observations import Observation
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import arrivals, at_destination, initial_state
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.stochastic import Population
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import as_float, ratio
from lawpal_jax.numerics.special import vector_exp, vector_log
from lawpal_jax.particles.blocks import Blocks
from lawpal_jax.particles.driver import ParticleStep
from lawpal_jax.particles.exact import ExactParticles
from lawpal_jax.particles.guidance import GuidedMover

# The variance at which a count takes half of its derivative along its path.
_EVEN_VARIANCE = 3.0
# The count at which a report's sharpness is judged. Far larger ones are smooth in any case.
_TYPICAL_COUNT = 10.0
# A gamma's shape is raised by this, so that hardly any of its draws is rejected.
_ADDED_SHAPE = 2


def _derivative_of(value: ArrayLike) -> Array:
    """Zero, with the value's derivative."""
    return as_float(value) - stop_gradient(as_float(value))


def _pathwise_share(variance: Array) -> Array:
    return stop_gradient(variance**2 / (variance**2 + _EVEN_VARIANCE**2))


class _DifferentiableSampler(Sampler):
    def log_gamma(self, shape: ArrayLike) -> Array:
        """Marsaglia and Tsang's draw, with the normal behind it held (Naesseth et al. 2017)."""
        shape = as_float(shape)
        raised = super().log_gamma(shape + _ADDED_SHAPE)
        base = stop_gradient(shape) + _ADDED_SHAPE - 1 / 3
        inverse_root = vector_exp((vector_log(base) - raised) / 3)
        raised += _derivative_of(shape) * (1.5 * inverse_root - 0.5) / base
        lowerings = (
            vector_log(self.uniform(shape.shape)) / (shape + k) for k in range(_ADDED_SHAPE)
        )
        return sum(lowerings, raised)


@jax.custom_vjp
def _with_finite_gradient(count: Array) -> Array:
    """A rate such as I^0.97 has an infinite slope at 0, which must not spread to other cells."""
    return count


_with_finite_gradient.defvjp(
    lambda count: (count, None),
    lambda _, gradient: (jnp.where(jnp.isfinite(gradient), gradient, 0.0),),
)


def _differentiable_count(
    count: Array, trials: ArrayLike, probability: Array, variance: Array, share: Array
) -> tuple[Array, Array]:
    """A binomial count with its path, and its score. A Poisson one is one trial at its mean."""
    standardised = stop_gradient(ratio(count - trials * probability, variance))
    mean_change = stop_gradient(as_float(trials)) * _derivative_of(probability)
    pathwise = mean_change + standardised * _derivative_of(variance) / 2
    count += stop_gradient(probability) * _derivative_of(trials) + share * pathwise
    return _with_finite_gradient(count), (1 - share) * standardised * mean_change


def _report_smoothness(observations: dict[str, Observation]) -> Array:
    """The factor on each variance: 1, unless a report leaves under half of a count's own."""
    least_share = jnp.array(0.5)
    for _, count, reporting in observations.values():
        true = jnp.full(count.shape, _TYPICAL_COUNT)
        (_, report_variance), (derivative, _) = jax.jvp(
            reporting.moments, (true,), (jnp.ones_like(true),)
        )
        least_share = jnp.minimum(
            least_share,
            (1 - ratio(derivative**2 * true, report_variance + derivative**2 * true)).min(),
        )
    return stop_gradient((2 * least_share) ** 2)


class _DifferentiableMover(GuidedMover):
    """Its tally has two rows: the log weight, and that with the scores of the draws.

    People who change block matter to the counts at both ends, so both blocks get their score.
    """

    def __init__(
        self,
        smoothness: Array,
        blocks: Blocks,
        sampler: Sampler,
        observations: dict[str, Observation],
        odds: Arrays | None,
    ) -> None:
        super().__init__(blocks, sampler, observations, stop_gradient(odds))
        self.tally, self.smoothness = jnp.stack([self.tally] * 2), smoothness
        # For each flow: its mean, and the change in its log odds that the score must account for.
        self._leaving: dict[str, tuple[Array, Array]] = {}

    def _share(self, variance: Array) -> Array:
        return _pathwise_share(self.smoothness * variance)

    def _add_score(self, by_block: Array) -> None:
        self.tally += jnp.stack([jnp.zeros_like(by_block), by_block])

    def _add_at_source(self, name: str, score: Array) -> None:
        transfer = self.blocks.model.structure.transfers[name]
        self._add_score(self.blocks.total(score, transfer.axes[: score.ndim], name))

    def _add_at_target(self, name: str, score: Array) -> None:
        """Only for people who arrive in another block."""
        blocks, model = self.blocks, self.blocks.model
        transfer = model.structure.transfers[name]
        if blocks.stratum is None or blocks.stratum not in (transfer.across, transfer.shift):
            return
        target, numbers = str(transfer.target), jnp.arange(len(blocks.zeros()), dtype=score.dtype)
        axes = model.structure.compartments[target]
        cells = jnp.broadcast_to(blocks.broadcast_along(numbers, axes), model.structure.shape(axes))
        destination_blocks = at_destination(model, transfer, {target: cells})
        score = jnp.where(
            destination_blocks == blocks.broadcast_along(numbers, transfer.axes), 0.0, score
        )
        self._add_score(blocks.sum_cells(target, arrivals(model, transfer, score)))

    def binomials(self, draws: dict[str, tuple[Sampler, Array, Array]]) -> Arrays:
        counts = super().binomials(draws)
        for name, (_, trials, probability) in draws.items():
            share = self._share(variance := trials * probability * (1 - probability))
            counts[name], score = _differentiable_count(
                counts[name], trials, probability, variance, share
            )
            self._add_at_source(name, score)
            if self.blocks.model.structure.transfers[name].across is None:
                self._add_at_target(name, score)
            log_odds_change = (1 - share) * ratio(
                _derivative_of(probability), stop_gradient(probability * (1 - probability))
            )
            self._leaving[name] = stop_gradient(trials * probability), log_odds_change
        return counts

    def poisson(self, name: str, mean: Array) -> Array:
        count, score = _differentiable_count(
            super().poisson(name, mean), 1.0, mean, mean, self._share(mean)
        )
        self._add_at_source(name, score)
        return count

    def by_label(self, name: str, sampler: Sampler, people: Array, chances: Array) -> Array:
        counts = super().by_label(name, sampler, *stop_gradient((people, chances)))
        mean, log_odds_change = self._leaving.get(
            name, (stop_gradient(people), jnp.zeros_like(people))
        )
        shares, people = ratio(chances, chances.sum(-1, keepdims=True)), people[..., None]
        share = self._share((people * shares * (1 - shares)).max(-1, keepdims=True))
        by_score = (1 - share) * ratio(_derivative_of(shares), stop_gradient(shares))
        self._add_at_source(name, counts * by_score)
        residual = counts - mean[..., None] * stop_gradient(shares)
        self._add_at_target(name, residual * (by_score + log_odds_change[..., None]))
        shift = stop_gradient(people) * _derivative_of(shares)
        return _with_finite_gradient(
            counts + stop_gradient(shares) * _derivative_of(people) + share * shift
        )

    def whole(self, name: str, per_step: Array, index: Array, substeps: int) -> Array:
        drawn = super().whole(name, stop_gradient(per_step), index, substeps)
        return drawn + _derivative_of(per_step) / substeps


@dataclass(frozen=True)
class DifferentiableParticles(ExactParticles):
    """A step's log weight has the scores of its draws, and its trace has those alone."""

    def mover_factory(self, indirect: dict[str, Observation]) -> Callable[..., GuidedMover]:
        return partial(_DifferentiableMover, _report_smoothness(indirect))

    def start(
        self, model: Model, scope: Scope, shared: Timeline, sampler: Sampler
    ) -> tuple[Population, Array]:
        """A multinomial start has the scores of Poisson counts. A rounded one has only paths."""
        differentiable = _DifferentiableSampler(sampler.seed, sampler.lane)
        blocks = self.blocks_of(model)
        drawn, log_weight = super().start(model, scope, shared, differentiable)
        state = {}
        for name, mean in initial_state(model, scope).items():
            count = stop_gradient(drawn.state[name])
            if model.initial_distribution == "exact" or name in model.structure.real:
                state[name] = count + _derivative_of(mean)
            else:
                state[name], score = _differentiable_count(
                    count, 1.0, mean, mean, _pathwise_share(mean)
                )
                log_weight += blocks.sum_cells(name, score)
        return drawn._replace(state=state), log_weight

    def step(
        self, model: Model, particle: Population, scope: Scope, inputs: Aligned, sampler: Sampler
    ) -> ParticleStep:
        differentiable = _DifferentiableSampler(sampler.seed, sampler.lane)
        outcome = super().step(model, particle, scope, inputs, differentiable)
        plain, with_scores = outcome.log_weight
        return outcome._replace(log_weight=with_scores, trace=with_scores - plain)
