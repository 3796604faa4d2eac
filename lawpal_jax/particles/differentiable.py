"""Particles whose draws have derivatives, so that one run gives the likelihood's gradient.

A continuous draw is a smooth function of its parameters and of a fixed shock. A count X with mean m
and variance v is not. With d for a derivative in the parameters, its expected effect has two
estimators:

    score      the log weight's derivative gains (X - m) dm / v, by Fisher's identity
    pathwise   X itself moves by dm + (X - m) dv / (2 v), as a normal variate would

The first is exact, but its variance grows with the count. The second has little variance, but fails
near 0. So a count takes the share v^2 / (v^2 + 9) of its derivative pathwise, and the rest by its
score. No value changes: every term that is added here is 0, and has only a derivative.

The pathwise estimator also needs the later weights to be smooth in X. A report that nearly fixes X
is not. So v is then scaled down in that share, to 0 where everyone is reported.

``gradient.py`` collects the derivatives. See docs/particles.md, and Poyiadjis, Doucet and Singh
(2011), https://doi.org/10.1093/biomet/asq062.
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

# The variance at which a count takes half of its derivative pathwise.
_EVEN_VARIANCE = 3.0
# The true count at which a report's sharpness is judged. Far larger ones are smooth in any case.
_TYPICAL_COUNT = 10.0
# A gamma's shape is raised by this, so that hardly any of its draws is rejected.
_ADDED_SHAPE = 2


def _derivative_of(value: ArrayLike) -> Array:
    """An array of zeros that has the value's derivative."""
    return as_float(value) - stop_gradient(as_float(value))


def _pathwise_share(variance: Array) -> Array:
    """The share of its derivative that a count with this variance takes pathwise."""
    return stop_gradient(variance**2 / (variance**2 + _EVEN_VARIANCE**2))


class _DifferentiableSampler(Sampler):
    """A sampler whose gamma draws are differentiable in their shape."""

    def log_gamma(self, shape: ArrayLike) -> Array:
        """Draw the log of a gamma variate, with the derivative that it has at a fixed shock.

        Marsaglia and Tsang's draw is b r^3, where b = shape - 1/3 and r = 1 + normal / sqrt(9 b).
        With the normal held fixed, its logarithm has the derivative (1.5 / r - 0.5) / b. That
        ignores rejections, so the draw is made at a raised shape, and is lowered by

            Gamma(a) = Gamma(a + 1) * uniform^(1 / a)

        See Naesseth et al. (2017), https://arxiv.org/abs/1610.05683.
        """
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
    """The count itself, but any gradient that reaches it and is not finite becomes 0.

    A rate such as I^0.97 has an infinite derivative at 0, which must not spread to other cells.
    """
    return count


_with_finite_gradient.defvjp(
    lambda count: (count, None),
    lambda _, gradient: (jnp.where(jnp.isfinite(gradient), gradient, 0.0),),
)


def _differentiable_count(
    count: Array, trials: ArrayLike, probability: Array, variance: Array, share: Array
) -> tuple[Array, Array]:
    """Give a binomial count its pathwise derivative, and return it with its score term.

    ``share`` of the derivative through the probability is pathwise, and the rest is in the score
    term, which belongs in the log weight. The derivative through the trials is all pathwise. For a
    Poisson count, pass one trial, and the mean as the probability.
    """
    standardised = stop_gradient(ratio(count - trials * probability, variance))
    mean_change = stop_gradient(as_float(trials)) * _derivative_of(probability)
    pathwise = mean_change + standardised * _derivative_of(variance) / 2
    count += stop_gradient(probability) * _derivative_of(trials) + share * pathwise
    return _with_finite_gradient(count), (1 - share) * standardised * mean_change


def _report_smoothness(observations: dict[str, Observation]) -> Array:
    """The factor on a count's variance in ``_pathwise_share``, which is lower for sharp reports.

    Let s be the least share of a typical Poisson count's variance that remains once it is reported.
    The factor is (2 s)^2, up to 1.
    """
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
    """A guided mover whose counts have derivatives.

    Its ``log_weight`` has two rows: the log weight, and the log weight plus the draws' score terms.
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
        self.log_weight, self.smoothness = jnp.stack([self.log_weight] * 2), smoothness
        # For each flow: its mean, and the derivative of its log odds that is left to the score.
        self._leaving: dict[str, tuple[Array, Array]] = {}

    def _share(self, variance: Array) -> Array:
        return _pathwise_share(self.smoothness * variance)

    def _add_score(self, by_block: Array) -> None:
        self.log_weight += jnp.stack([jnp.zeros_like(by_block), by_block])

    def _add_at_source(self, name: str, score: Array) -> None:
        """Add a flow's score terms to the blocks that its people leave."""
        transfer = self.blocks.model.structure.transfers[name]
        self._add_score(self.blocks.total(score, transfer.axes[: score.ndim], name))

    def _add_at_target(self, name: str, score: Array) -> None:
        """Add a flow's score terms to the blocks that its people reach, if they change block."""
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

    def by_label(self, name: str, sampler: Sampler, people: Array, probabilities: Array) -> Array:
        """Share a flow's people among their destinations, by a multinomial with derivatives."""
        counts = super().by_label(name, sampler, *stop_gradient((people, probabilities)))
        mean, log_odds_change = self._leaving.get(
            name, (stop_gradient(people), jnp.zeros_like(people))
        )
        shares, people = (
            ratio(probabilities, probabilities.sum(-1, keepdims=True)),
            people[..., None],
        )
        share = self._share((people * shares * (1 - shares)).max(-1, keepdims=True))
        by_score = (1 - share) * ratio(_derivative_of(shares), stop_gradient(shares))
        self._add_at_source(name, counts * by_score)
        # A destination's score covers both draws: whether to leave, and where to go.
        residual = counts - mean[..., None] * stop_gradient(shares)
        self._add_at_target(name, residual * (by_score + log_odds_change[..., None]))
        shift = stop_gradient(people) * _derivative_of(shares)
        return _with_finite_gradient(
            counts + stop_gradient(shares) * _derivative_of(people) + share * shift
        )

    def fixed_number(self, name: str, per_step: Array, index: Array, substeps: int) -> Array:
        """Draw a sub-step's part of a given number of people, with the derivative of its mean."""
        drawn = super().fixed_number(name, stop_gradient(per_step), index, substeps)
        return drawn + _derivative_of(per_step) / substeps


@dataclass(frozen=True)
class DifferentiableParticles(ExactParticles):
    """Exact particles with derivatives.

    A step's log weight includes the score terms of its draws, and its trace is those terms alone.
    """

    def mover_factory(self, indirect: dict[str, Observation]) -> Callable[..., GuidedMover]:
        return partial(_DifferentiableMover, _report_smoothness(indirect))

    def start(
        self, model: Model, scope: Scope, shared: Timeline, sampler: Sampler
    ) -> tuple[Population, Array]:
        """Draw a particle at time 0, with derivatives in the initial means.

        Random counts are differentiated as Poisson ones, even if the start is multinomial. An exact
        start, which is only rounded, and real amounts take the derivative of their means.
        """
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
