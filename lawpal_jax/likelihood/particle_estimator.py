"""The estimator of the particle methods.

The filters themselves are in ``particles/``, and are described in docs/particles.md. This module
connects them to the ``Estimator`` interface.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import InputError
from lawpal_jax.filters.driver import Belief, Paths
from lawpal_jax.likelihood.estimators import Estimator, nan_if_impossible
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.parameters import Prepared
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.stochastic import Population
from lawpal_jax.numerics.memory import require_memory_for_particles
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.xla.sharding import jit_on_any_mesh
from lawpal_jax.particles.driver import (
    ParticleKernel,
    Path,
    draw_particle_indices,
    select_ancestors,
    sweep,
    trace_back,
)
from lawpal_jax.particles.pal_smc import FilterParticles


class ParticleResult(NamedTuple):
    """What a particle filter found. Arrays have a row for each step."""

    log_likelihood: Array
    """The logarithm of an estimate of the likelihood."""
    terms: Array
    """Each step's part of the log-likelihood."""
    times: Array
    """The time at the end of each step."""
    ess: Array
    """The effective sample size after each step. It is 0 where all the particles died."""
    filtered: Belief
    """States and flows given the counts so far."""
    faults: Arrays
    """For each way in which the model can be invalid, whether it is at each step."""


@dataclass(frozen=True)
class ParticleEstimator(Estimator):
    """The estimator of a particle filter, whose log-likelihood is random and has no gradient."""

    kernel: ParticleKernel
    is_random: ClassVar[bool] = True

    @property
    def is_multinomial(self) -> bool:
        return type(self.kernel) is FilterParticles

    @property
    def blocks(self) -> str | None:
        return self.kernel.block_stratum

    def stored_per_value(self, aligned: Aligned) -> int:
        return self.kernel.particles

    def require_memory_for_run(self, aligned: Aligned) -> None:
        require_memory_for_particles(
            self.kernel.particles, self.model._values_per_step(aligned.constants), 0
        )

    def total(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> Array:
        """The sum of the terms. It has no jit of its own, and so reuses the code of ``terms``."""
        return self.terms(params, aligned, key).sum()

    @jit_on_any_mesh(0)
    def terms(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> Array:
        assert key is not None
        return sweep(self.kernel, self.model, without_gradient(params), aligned, key).terms

    @jit_on_any_mesh(0)
    def terms_by_block(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> Array:
        assert key is not None
        return sweep(self.kernel, self.model, without_gradient(params), aligned, key).terms_by_block

    @jit_on_any_mesh(0)
    def details(
        self, params: Prepared, aligned: Aligned, key: Array | None = None
    ) -> ParticleResult:
        assert key is not None
        run = sweep(self.kernel, self.model, without_gradient(params), aligned, key)
        times, belief = aligned.timeline.start + self.model.step, Belief(*run.means, *run.variances)
        return ParticleResult(
            run.terms.sum(), run.terms, times, run.ess_by_block.min(1), belief, run.faults
        )

    @jit_on_any_mesh(0, 4)
    def paths(self, params: Prepared, aligned: Aligned, key: Array, count: int) -> Paths:
        """Draw ``count`` of one run's last particles by weight, and trace back their ancestors."""
        if self.blocks is not None:
            raise InputError(
                "Blocks have separate ancestries, so there are no whole paths to sample."
            )
        times = aligned.timeline.start + self.model.step
        stored_particles = self.kernel.particles // self.kernel.trace_compression
        require_memory_for_particles(
            stored_particles + count, self.model._values_per_step(aligned.constants), len(times)
        )
        run = sweep(self.kernel, self.model, params, aligned, key)
        sampler = Sampler(words_from_key(jax.random.fold_in(key, 1)))
        chosen_particles, seed = (
            draw_particle_indices(run.last, count, sampler)[:, 0],
            sampler.fork(0).seed,
        )

        def trace_path(particle: Array, lane: Array) -> Path:
            lineage = trace_back(run, particle)
            return self.kernel.finish_path(self.model, Scope(params), *lineage, Sampler(seed, lane))

        paths = jax.vmap(trace_path)(chosen_particles, jnp.arange(count))
        return Paths(times, *nan_if_impossible(run.terms.sum(), paths))

    def last_population(
        self, params: Prepared, aligned: Aligned, key: Array
    ) -> tuple[Population, Array]:
        run = sweep(self.kernel, self.model, params, aligned, key)
        sampler = Sampler(words_from_key(jax.random.fold_in(key, 1)))
        axes = self.kernel.blocks_of(self.model).block_axes(run.last.particles)
        particle = nth(
            select_ancestors(run.last.particles, draw_particle_indices(run.last, 1, sampler), axes),
            0,
        )
        return self.kernel.population(self.model, Scope(params), particle, sampler), run.terms.sum()


@jax.custom_jvp
def without_gradient(params: Prepared) -> Arrays:
    """Return the parameters unchanged, but raise an error if JAX differentiates through them."""
    return params


@without_gradient.defjvp
def _refuse_gradient(primals: tuple[Arrays], tangents: tuple[Arrays]) -> NoReturn:
    raise InputError(
        "A particle method's estimate has no useful gradient. Use a deterministic one."
    )
