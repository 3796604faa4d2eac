"""The estimator of the block particle filter, for models of many coupled places.

All the places move together by the exact model, but each block (usually a place) is weighted and
resampled by its counts alone. See Rebeschini and van Handel (2015),
https://arxiv.org/abs/1301.6585, and docs/places.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.filters.driver import Belief
from lawpal_jax.likelihood.particle_estimator import ParticleEstimator, without_gradient
from lawpal_jax.model.parameters import Prepared
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.stochastic import Population
from lawpal_jax.numerics.concrete import is_concrete
from lawpal_jax.numerics.placement import on_accelerator
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.xla.sharding import jit_on_any_mesh
from lawpal_jax.particles.all_cores import Kept, sweep_on_cores
from lawpal_jax.particles.driver import Sweep, draw_particle_indices, select_ancestors, sweep
from lawpal_jax.shapes import Float


class BlockParticleResult(NamedTuple):
    """What the block particle filter found. Arrays have a row for each step."""

    log_likelihood: Array
    """The sum of all the terms. It approximates the log-likelihood."""
    terms: Array
    """Each step's part of the log-likelihood."""
    times: Array
    """The time at the end of each step."""
    ess: Array
    """The smallest effective sample size of any block, after each step."""
    filtered: Belief
    """States and flows given the counts so far."""
    faults: Arrays
    """For each way in which the model can be invalid, whether it is at each step."""
    terms_by_block: Array
    """The terms, with a column for each block. Minus infinity where all its particles died."""
    ess_by_block: Array
    """The effective sample size, with a column for each block."""


@dataclass(frozen=True)
class BlockParticleEstimator(ParticleEstimator):
    """A particle estimator that reports on each block, and can spread one run over the cores."""

    @jit_on_any_mesh(0, 4)
    def _compiled_sweep(self, params: Prepared, aligned: Aligned, key: Array, kept: Kept) -> Sweep:
        """Run the filter as one compiled scan, and drop what ``kept`` does not ask for."""
        run = sweep(self.kernel, self.model, without_gradient(params), aligned, key)
        traces = (
            jax.tree.map(lambda trace: trace.mean(1), run.traces) if kept == "mean trace" else None
        )
        run = run._replace(ancestors=None, traces=traces)
        return run if kept == "moments" else run._replace(means=None, variances=None)

    def run(self, params: Prepared, aligned: Aligned, key: Array | None, kept: Kept) -> Sweep:
        """Run the filter once, and keep of each step what ``kept`` names.

        It uses all the CPU's cores, unless it is on an accelerator or inside a caller's jit.
        """
        assert key is not None
        # Inside a jit, device_put(0) is a tracer even if all the arguments are constants.
        if on_accelerator() or not is_concrete((params, aligned, key, jax.device_put(0))):
            return self._compiled_sweep(params, aligned, key, kept)
        return sweep_on_cores(self.kernel, self.model, params, aligned, key, kept)

    def terms(self, params: Prepared, aligned: Aligned, key: Array | None = None) -> Array:
        return self.run(params, aligned, key, "terms").terms

    def terms_by_block(
        self, params: Prepared, aligned: Aligned, key: Array | None = None
    ) -> Float[Array, "step block"]:
        return self.run(params, aligned, key, "terms").terms_by_block

    def details(  # type: ignore[override]
        self, params: Prepared, aligned: Aligned, key: Array | None = None
    ) -> BlockParticleResult:
        run = self.run(params, aligned, key, "moments")
        return BlockParticleResult(
            run.terms.sum(),
            run.terms,
            aligned.timeline.start + self.model.step,
            run.ess_by_block.min(1),
            Belief(*run.means, *run.variances),
            run.faults,
            run.terms_by_block,
            run.ess_by_block,
        )

    def draw_populations(self, run: Sweep, key: Array, count: int) -> Population:
        """Draw ``count`` states from after a run's last step.

        Within a draw, each block comes from a particle that is chosen by that block's weights.
        """
        chosen_particles = draw_particle_indices(run.last, count, Sampler(words_from_key(key)))
        axes = self.kernel.blocks_of(self.model).block_axes(run.last.particles)
        return select_ancestors(run.last.particles, chosen_particles, axes)
