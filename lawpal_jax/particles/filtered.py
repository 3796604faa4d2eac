"""Particles over the noise, each of which carries a deterministic filter.

These are PAL-SMC (Whitehouse, Whiteley and Rimella 2023) and its multinomial counterpart
(Whiteley and Rimella 2021).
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

# A trial step is only a guess. A floor on it keeps every particle's chance above zero.
_LEAST_AUXILIARY_WEIGHT = -1e4


@dataclass(frozen=True)
class FilterParticles(ParticleKernel):
    look_ahead: bool = False
    """Resample by a trial of the coming step, and divide that weight out again."""
    inner: ClassVar[type[PoissonFilter]] = MultinomialFilter

    @property
    def is_perturbable(self) -> bool:
        return not self.look_ahead and self.block_stratum is None

    def start(
        self, model: Model, scope: Scope, shared: Timeline, sampler: Sampler
    ) -> tuple[Population, Array]:
        state, windows = initial_state(model, scope), empty_windows(model, shared)
        return Population(state, windows, start_noise(model, scope, shared, sampler)), jnp.zeros(())

    def _intensities(self, model: Model, scope: Scope, particle: Population) -> Intensities:
        return Intensities(
            particle.state, particle.windows, initial_state(model, scope.tracking(set()))
        )

    def log_weight(self, model: Model, record: Record) -> Array:
        return record.term

    def step(
        self, model: Model, particle: Population, scope: Scope, inputs: Aligned, sampler: Sampler
    ) -> ParticleStep:
        def drawn_update(
            seen: Array, count: Array, intensity: Array, reporting: Reporting
        ) -> Update:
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
        return jnp.where(trial > _LEAST_AUXILIARY_WEIGHT, trial, _LEAST_AUXILIARY_WEIGHT)

    def finish_path(
        self,
        model: Model,
        scope: Scope,
        first: Population,
        last: Population,
        trace: tuple[Move, Arrays],
        sampler: Sampler,
    ) -> Path:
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
        return self.blocks_of(model).of_streams(record.count_terms)
