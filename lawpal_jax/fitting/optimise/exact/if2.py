"""Iterated filtering, IF2, which maximises the exact likelihood without a gradient.

The algorithm is that of Ionides et al. (2015), https://doi.org/10.1073/pnas.1410597112. Each
particle carries a position as well as a state, and the particles' positions are the "swarm". In
pass m of M through the data, counted from 0, each position takes a random walk:

    position <- position + walk_sd * 0.1^(m / M) * N(0, I)      at the start, and in each step

Resampling favours the positions that explain the counts, and each pass begins with the swarm that
the last one ended with. As the walk cools, the swarm gathers at the maximum, and its mean is the
estimate. An entry that only sets the initial state is perturbed only at the start of a pass.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.identity import run_identity, within_noise
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.scope import Arrays, Scope, any_fault
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.parallel import in_parallel
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.xla.cache.identity import Identity
from lawpal_jax.numerics.xla.cache.in_memory import jit_for_model
from lawpal_jax.numerics.xla.tracing import depends_on_input
from lawpal_jax.particles.driver import ParticleKernel, ParticleStep, sweep
from lawpal_jax.particles.resampling import systematic
from lawpal_jax.shapes import Bool, Float, PyTree
from lawpal_jax.storage.checkpoints import Checkpoint, State, in_rounds

# The perturbations shrink geometrically, to this share of their first size.
_FINAL_COOLING = 0.1


@dataclass(frozen=True, eq=False)
class _PerturbedKernel(ParticleKernel):
    """A particle kernel whose particles are pairs of a position and a state.

    It perturbs the position, and then runs the kernel of ``density`` with those parameters. Invalid
    parameters kill only their particle.
    """

    density: Any = None
    swarm: Any = None
    """Each particle's position at the start of the pass."""
    initial_sd: Any = None
    """For each entry, the sd of the perturbation at the start."""
    step_sd: Any = None
    """For each entry, the sd of the perturbation in each step."""

    def _scope(self, position: Array) -> Scope:
        return Scope(self.density.fixed | self.density.constrain(position))

    def start(
        self, model: Model, scope: Scope, shared: Timeline, sampler: Sampler
    ) -> tuple[Any, Array]:
        perturbation = self.initial_sd * sampler.normal((self.density.space.size,))
        position = self.swarm[sampler.lane] + perturbation
        particle_scope = self._scope(position)
        particle, log_weight = self.density.estimator.kernel.start(
            model, particle_scope, shared, sampler
        )
        is_invalid = any_fault(particle_scope.faults)
        return (position, particle), jnp.where(is_invalid, -jnp.inf, log_weight)

    def step(
        self,
        model: Model,
        particle: tuple[Array, PyTree],
        scope: Scope,
        inputs: Aligned,
        sampler: Sampler,
    ) -> ParticleStep:
        position = particle[0] + self.step_sd * sampler.normal((self.density.space.size,))
        particle_scope = self._scope(position)
        after, log_weight, *_ = self.density.estimator.kernel.step(
            model, particle[1], particle_scope, inputs, sampler
        )
        is_invalid = any_fault(particle_scope.faults) | jnp.isnan(log_weight)
        log_weight = jnp.where(is_invalid, -jnp.inf, log_weight)
        return ParticleStep((position, after), log_weight, (), None, ())


def _acts_on_steps(density: LogDensity, position: np.ndarray) -> Bool[np.ndarray, " size"]:
    """Whether each entry affects the model's steps, and not only its initial state.

    The model is traced to see which parameters it reads. A step also reads the initial state, for
    the size of the population, but that read is not recorded.
    """
    kernel, model = density.estimator.kernel, density.estimator.model
    read_at_start, read_in_step = set[str](), set[str]()
    names = [branch.name for branch in density.space.structure]

    def probe(position: Array, aligned: Aligned) -> None:
        params, seed = density.fixed | density.constrain(position), jax.random.key(0)
        sampler = partial(Sampler, words_from_key(seed))
        particle, _ = kernel.start(model, Scope(params, read_at_start), aligned.timeline, sampler())

        def step(changed: Arrays) -> PyTree:
            scope = Scope(params | changed, read_in_step)
            return kernel.step(model, particle, scope, nth(aligned, 0), sampler())[:2]

        step({})
        # A step reads all of a noise's arguments to check them, though some only set its start.
        read_in_both = read_at_start & read_in_step & set(names)
        without_effect = {n for n in read_in_both if not depends_on_input(step, {n: params[n]})}
        read_in_step.difference_update(without_effect)

    jax.eval_shape(probe, position, density.aligned)
    return np.isin(density.space.entry_paths, density.space.paths_of(read_in_step))


@jit_for_model()
def _one_pass(
    density: LogDensity,
    swarm: Float[Array, "particles size"],
    initial_sd: Array,
    step_sd: Array,
    key: Array,
) -> tuple[Array, Array]:
    """Filter once, and return the resampled swarm and the log-likelihood under perturbation.

    If all the particles die, the swarm stays as it was.
    """
    inner = density.estimator.kernel
    kernel = _PerturbedKernel(
        inner.particles, inner.resample_below, density, swarm, initial_sd, step_sd
    )
    run = sweep(kernel, density.estimator.model, {}, density.aligned, key)
    uniform = jax.random.uniform(jax.random.fold_in(key, 1), (1,))
    resampled = run.last.particles[0][systematic(jnp.exp(run.last.log_weights), uniform)[:, 0]]
    return jnp.where(run.terms.sum() > -jnp.inf, resampled, swarm), run.terms.sum()


def run_if2(
    density: LogDensity,
    starts: Float[np.ndarray, "starts size"],
    iterations: int,
    walk_sd: Float[np.ndarray, " size"],
    seed: int,
    checkpoint: Path | None,
    progress: bool,
) -> tuple[Float[np.ndarray, "starts size"], Float[np.ndarray, "starts passes"]]:
    """Run IF2 from each start, and return the estimates and each pass's log-likelihood.

    Those log-likelihoods are of the perturbed model.
    """
    kernel, root_key = density.estimator.kernel, jax.random.key(seed)
    if not kernel.is_perturbable:
        raise InputError(
            "IF2 takes a compartmental model, and a method without blocks, look_ahead or the "
            "moment proposal. Give algorithm='refine'."
        )
    acts_on_steps = _acts_on_steps(density, starts[0])
    # An initial value is perturbed once in a pass, so by as much as the others are in all its
    # steps.
    initial_value_factor = np.sqrt(len(density.aligned.timeline.start))
    sds = np.where(acts_on_steps, walk_sd, initial_value_factor * walk_sd), walk_sd * acts_on_steps

    def run_pass(state: State, index: int, number: int) -> tuple[np.ndarray, float]:
        cooling = _FINAL_COOLING ** (index / iterations)
        initial_sd, step_sd = ((sd * cooling).astype(starts.dtype) for sd in sds)
        key = jax.random.fold_in(jax.random.fold_in(root_key, number), index)
        return jax.device_get(_one_pass(density, state["swarms"][number], initial_sd, step_sd, key))

    def advance(state: State, index: int) -> tuple[State, int]:
        swarms, values = zip(
            *in_parallel(partial(run_pass, state, index), range(len(starts))), strict=True
        )
        trace = np.column_stack([state["trace"], values])
        return {"swarms": np.stack(swarms), "trace": trace}, index + 1

    first = {
        "swarms": np.repeat(starts[:, None], kernel.particles, 1),
        "trace": np.zeros((len(starts), 0)),
    }

    def identify() -> Identity:
        identity = run_identity([density], "if2", starts, iterations, walk_sd, seed)
        if identity.is_certain:
            return identity
        # The model's code could not be identified, but the first pass shows most changes to it.
        return run_identity([density], identity.digest, run_pass(first, 0, 0)[1])

    def matches_stored_state(state: State) -> bool:
        """Whether fresh passes agree with a checkpoint's last log-likelihood."""
        done = state["trace"].shape[1]
        if state["swarms"].shape != first["swarms"].shape or done > iterations:
            return False
        return within_noise(
            state["trace"][0, -1], [run_pass(state, done + i, 0)[1] for i in range(5)]
        )

    resumable = Checkpoint(checkpoint, identify, matches_stored_state)
    last = in_rounds("IF2", iterations, advance, first, resumable, progress)
    return last["swarms"].mean(1), last["trace"]
