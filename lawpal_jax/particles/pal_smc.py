"""Particles that sample only the noise, while each carries a Poisson or multinomial filter.

Those filters cannot integrate over process noise. So each particle draws the noise from the model,
and any random reporting probability q from a proposal. Given those draws, it takes one step of the
deterministic filter. Its log weight is

    the filter's term + log prior(q) - log proposal(q)

A particle is stored as a ``Population``, but its state holds the filter's means. The estimate is
unbiased for the filter's approximate likelihood, and not for the exact model's.

These are PAL-SMC, of Whitehouse, Whiteley and Rimella (2023),
https://doi.org/10.1093/jrsssb/qkad065, and its multinomial counterpart, of Whiteley and Rimella
(2021), https://arxiv.org/abs/2006.13700. See docs/particles.md.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.filters.driver import Record
from lawpal_jax.filters.observations import Observation
from lawpal_jax.filters.poisson.multinomial import MultinomialFilter
from lawpal_jax.filters.poisson.pal import Intensities, PoissonFilter
from lawpal_jax.filters.poisson.update import Update, fixed_update
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import Move, initial_state
from lawpal_jax.model.noise.draws import draw_noise, start_noise
from lawpal_jax.model.reporting.stream import Reporting
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.stochastic import Population
from lawpal_jax.model.streams import empty_windows
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.particles.driver import ParticleKernel, ParticleStep, Path
from lawpal_jax.particles.report_weights import propose_probability

# A trial step is only a guess. A floor on its log weight keeps every particle's probability of
# being resampled above zero.
_MIN_AUXILIARY_WEIGHT = -1e4


@dataclass(frozen=True)
class FilterParticles(ParticleKernel):
    """The kernel of the method ``multinomial-smc``, and the base of that of ``pal-smc``."""

    look_ahead: bool = False
    """Whether to resample by a trial of the coming step, whose weight is then divided out again."""
    inner: ClassVar[type[PoissonFilter]] = MultinomialFilter
    """The class of the filter that each particle carries."""

    @property
    def is_perturbable(self) -> bool:
        return not self.look_ahead and self.block_stratum is None

    def start(
        self, model: Model, scope: Scope, shared: Timeline, sampler: Sampler
    ) -> tuple[Population, Array]:
        state, windows = initial_state(model, scope), empty_windows(model, shared)
        return Population(state, windows, start_noise(model, scope, shared, sampler)), jnp.zeros(())

    def _intensities(self, model: Model, scope: Scope, particle: Population) -> Intensities:
        """A particle as the inner filter's carry."""
        return Intensities(
            particle.state, particle.windows, initial_state(model, scope.tracking(set()))
        )

    def log_weight(self, model: Model, record: Record) -> Array:
        """The particle's log weight, from the inner filter's record of the step."""
        return record.term

    def step(
        self, model: Model, particle: Population, scope: Scope, inputs: Aligned, sampler: Sampler
    ) -> ParticleStep:
        def drawn_update(
            seen: Array, count: Array, intensity: Array, reporting: Reporting
        ) -> Update:
            """Draw q near what the count says, and then update as if q were known."""
            q, log_ratio = propose_probability(
                Observation(seen, count, reporting), intensity, sampler
            )
            update = fixed_update(seen, count, intensity, reporting.given_probability(q))
            return update._replace(terms=update.terms + jnp.where(seen, log_ratio, 0.0))

        carried, noise = draw_noise(model, particle.noise, scope, inputs.timeline, sampler)
        now = inputs.timeline._replace(drivers=inputs.timeline.drivers | noise)
        before = self._intensities(model, scope, particle)
        after, record = self.inner(drawn_update).step(model, before, scope, now, inputs.counts)
        belief, multipliers = record.filtered, jax.tree.map(lambda values: values.mean(0), noise)
        return ParticleStep(
            Population(after.state, after.windows, carried),
            self.log_weight(model, record),
            (belief.states, belief.flows, multipliers),
            (
                belief.state_variances,
                belief.flow_variances,
                jax.tree.map(jnp.zeros_like, multipliers),
            ),
            (record.for_smoother, multipliers),
        )

    def auxiliary_weight(
        self, model: Model, particle: Population, scope: Scope, inputs: Aligned, sampler: Sampler
    ) -> Array | None:
        if not self.look_ahead:
            return None
        trial = self.step(model, particle, scope.child(), inputs, sampler).log_weight
        return jnp.where(trial > _MIN_AUXILIARY_WEIGHT, trial, _MIN_AUXILIARY_WEIGHT)

    def finish_path(
        self,
        model: Model,
        scope: Scope,
        first: Population,
        last: Population,
        trace: tuple[Move, Arrays],
        sampler: Sampler,
    ) -> Path:
        """Draw whole people backwards through the filtered moves along a particle's ancestry."""
        moves, noise = trace
        intensities = self._intensities(model, scope, last)
        return *self.inner().draw_path(model, intensities, moves, sampler), noise

    def population(
        self, model: Model, scope: Scope, particle: Population, sampler: Sampler
    ) -> Population:
        drawn = self.inner().draw_last(model, self._intensities(model, scope, particle), sampler)
        return drawn._replace(noise=particle.noise)


@dataclass(frozen=True)
class PoissonParticles(FilterParticles):
    """The kernel of the method ``pal-smc``, whose particles each carry PAL."""

    blocks: str | None = None
    """A stratum whose labels are resampled separately. That is biased if they interact."""
    inner: ClassVar[type[PoissonFilter]] = PoissonFilter

    def start(
        self, model: Model, scope: Scope, shared: Timeline, sampler: Sampler
    ) -> tuple[Population, Array]:
        return super().start(model, scope, shared, sampler)[0], self.blocks_of(model).zeros()

    def log_weight(self, model: Model, record: Record) -> Array:
        if self.blocks is None:
            return record.term
        return self.blocks_of(model).sum_streams(record.count_terms)
