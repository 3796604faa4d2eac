"""The sequential Monte Carlo loop that every particle method runs on.

A ``ParticleKernel`` says how one particle starts and moves, and what weight it gets. This module
does the rest, for N particles:

    W   Cloud.log_weights           (particle, block)   the weights, which sum to 1 in each block
    u   kernel.auxiliary_weight     (particle, block)   an optional look ahead, and otherwise 1
    a   Resampled.ancestors         (particle, block)   the index of each particle's parent
    w   ParticleStep.log_weight     (particle, block)   the weight that a move earns

All the weights are held as logarithms. There is one block, unless the kernel names a stratum. Each
step has three stages.

1. Resample, if the effective sample size (ESS) is low. Ancestors are drawn with probabilities p,
   proportional to W u. A child of particle a gets the weight W_a / (N p_a), which is 1 / N without
   u.
2. Move each particle by the kernel's proposal. Its w is the probability of the step's counts, times
   the model's density of the move over the proposal's.
3. Weigh. The step's term is log(sum_i W_i w_i), and the new weights are W w, normalised.

Without blocks, the exponential of the terms' sum is an unbiased estimate of the likelihood.

A lane is a particle's index. Together with the key and the step, it fixes the particle's random
draws. ``sweep`` is the way in. See docs/particles.md.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import InputError, require_count
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.real_valued import negative_amounts
from lawpal_jax.model.scope import Arrays, Scope, any_fault
from lawpal_jax.model.simulation import with_initial_faults
from lawpal_jax.model.stochastic import Population
from lawpal_jax.numerics.parallel import map_in_lanes
from lawpal_jax.numerics.placement import on_accelerator
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.rejection import GROUP
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.particles.blocks import Blocks
from lawpal_jax.particles.resampling import effective_size, log_normalise, systematic
from lawpal_jax.shapes import Float, Int, PyTree

# On a CPU, particles move in groups. This is the most entries that a group should have in the array
# of one compartment.
_MAX_ENTRIES_IN_CACHE = 8192

Summary = tuple[Arrays, Arrays, Arrays]
"""The states, flows and noise of one step, by the names that the user gave."""
Path = tuple[Arrays, Arrays, Arrays, Arrays]
"""The first state, and each step's states, flows and noise."""


class ParticleStep(NamedTuple):
    """The result of moving one particle through one step."""

    particle: PyTree
    log_weight: Array
    """The log of the weight w that the move earns: a scalar, or a value for each block."""
    means: PyTree
    """The values whose weighted means and variances the filter reports, such as a ``Summary``."""
    variances: PyTree
    """Their variances within the particle, if it carries a distribution. Otherwise None."""
    trace: PyTree
    """What a sampled path needs from this step."""


@dataclass(frozen=True)
class ParticleKernel(ABC):
    """A proposal and its weights, written for one particle."""

    particles: int = 1000
    resample_below: float = 0.5
    """Resample when the ESS falls below this share of the particles. At 1, always."""
    is_auxiliary_noisy: ClassVar[bool] = True
    """Whether the auxiliary weight is only a noisy guess.

    If it is not, the next step's auxiliary weight largely undoes this step's uneven weights. So the
    ESS that is reported is then that of the resampling probabilities.
    """
    trace_compression: ClassVar[int] = 1
    """How many of a trace's values fit in the memory of one float."""

    def __post_init__(self) -> None:
        require_count("particles", self.particles, least=2)
        if not (isinstance(self.resample_below, int | float) and 0 <= self.resample_below <= 1):
            raise InputError(f"resample_below must lie in [0, 1], not {self.resample_below!r}.")

    @property
    def block_stratum(self) -> str | None:
        """The stratum whose labels are the blocks, or None."""
        return getattr(self, "blocks", None)

    def blocks_of(self, model: Model) -> Blocks:
        return Blocks(model, self.block_stratum)

    @property
    def is_perturbable(self) -> bool:
        """Whether each particle can carry its own parameters, as IF2 needs."""
        return False

    def population(
        self, model: Model, scope: Scope, particle: PyTree, sampler: Sampler
    ) -> Population:
        """Draw whole people from a particle, from which to simulate a forecast."""
        raise InputError("Forecasts are for compartmental models.")

    def prepare(self, model: Model, scope: Scope, aligned: Aligned) -> tuple[PyTree, PyTree]:
        """Do the work that all particles share, once for the whole run.

        Returns ``shared`` for ``start``, and the ``inputs`` for ``step`` with a row for each step.
        """
        return aligned.timeline, aligned

    @abstractmethod
    def start(
        self, model: Model, scope: Scope, shared: PyTree, sampler: Sampler
    ) -> tuple[PyTree, Array]:
        """Draw a particle at time 0, and return it with its log weight."""

    @abstractmethod
    def step(
        self, model: Model, particle: PyTree, scope: Scope, inputs: PyTree, sampler: Sampler
    ) -> ParticleStep:
        """Move one particle through one step, and weigh it by the step's counts."""

    def auxiliary_weight(
        self, model: Model, particle: PyTree, scope: Scope, inputs: PyTree, sampler: Sampler
    ) -> Array | None:
        """The log of u, which favours particles that suit the coming counts, or None for no u.

        It only affects which particles are resampled, and is divided out of their weights again.
        """
        return None

    def finish_path(
        self,
        model: Model,
        scope: Scope,
        first: PyTree,
        last: PyTree,
        trace: PyTree,
        sampler: Sampler,
    ) -> Path:
        """Build a path from one line of ancestors, as ``trace_back`` returns it."""
        states, flows, noise = trace
        return first, states, flows, noise


class Cloud(NamedTuple):
    """All the particles, along the first axis of each array, and their weights."""

    particles: PyTree
    log_weights: Float[Array, "particle block"]
    """Normalised, so that each block's weights sum to 1."""


class StepRecord(NamedTuple):
    """The output of one step of the filter."""

    terms: Float[Array, " block"]
    ess: Float[Array, " block"]
    """The effective sample size."""
    means: PyTree
    """The weighted means of the particles' ``means``. ``variances`` has their total variances."""
    variances: PyTree
    faults: Arrays
    ancestors: Int[Array, "particle block"] | None
    traces: PyTree
    """Every particle's ``trace``."""


class Sweep(NamedTuple):
    """The result of one run: the fields of ``StepRecord`` stacked by step, and both ends."""

    terms_by_block: Float[Array, "step block"]
    ess_by_block: Float[Array, "step block"]
    means: PyTree
    variances: PyTree
    faults: Arrays
    ancestors: Array | None
    traces: PyTree
    first: PyTree
    """The particles at time 0."""
    last: Cloud

    @property
    def terms(self) -> Array:
        """Each step's log-likelihood term, summed over the blocks."""
        return self.terms_by_block.sum(1)


def lanes_at_once(model: Model, count: int) -> int:
    """How many of ``count`` particles to move side by side.

    On a CPU, the particles of a large compartmental model go in groups whose arrays stay in the
    cache. Otherwise they all move at once.
    """
    largest = max(
        math.prod(model.structure.shape(a)) for a in model.structure.compartments.values()
    )
    lanes = GROUP * max(_MAX_ENTRIES_IN_CACHE // (largest * GROUP), 1)
    return count if on_accelerator() or model.is_individual or count < 2 * lanes else lanes


def _map_particles(
    function: Callable[[PyTree, Scope, Sampler], PyTree],
    model: Model,
    scope: Scope,
    sampler: Sampler,
    particles: PyTree,
    lanes: Array,
) -> tuple[PyTree, Arrays]:
    """Apply ``function(particle, scope, sampler)`` to each particle, with independent draws.

    Returns the results and the faults, each with a first axis for the particle.
    """

    def one(row: tuple[PyTree, Array]) -> PyTree:
        inner = scope.child()
        return function(row[0], inner, Sampler(sampler.seed, row[1])), inner.faults

    if (at_once := lanes_at_once(model, len(lanes))) < len(lanes):
        return map_in_lanes(one, (particles, lanes), at_once)
    return jax.vmap(one)((particles, lanes))


def _faults_of_live_particles(faults: Arrays, log_weights: Array) -> Arrays:
    """Reduce each fault to one flag, which is set if any particle with some weight has that fault.

    A negative amount is an exception. It only kills its particle, and is a fault only if every live
    particle has it.
    """
    alive = jnp.any(log_weights > -jnp.inf, axis=1)
    faults |= {text: jnp.all(flags | ~alive) for text, flags in negative_amounts(faults).items()}
    return {complaint: jnp.any(flags & alive) for complaint, flags in faults.items()}


def _broadcast_to_leaf(per_block: Array, leaf: Array, axis: int | None) -> Array:
    """Shape a (particle, block) array to broadcast against a leaf.

    ``axis`` is the blocks' axis in one particle's part of the leaf, or None without blocks.
    """
    shape = [len(per_block)] + [-1 if index == axis else 1 for index in range(leaf.ndim - 1)]
    return per_block.reshape(shape)


def select_ancestors(
    particles: PyTree, ancestors: Int[Array, "particle block"], axes: PyTree
) -> PyTree:
    """Copy each particle from its ancestor. With blocks, each block has a separate ancestor.

    ``axes`` comes from ``Blocks.block_axes``.
    """
    if axes is None:
        return jax.tree.map(lambda leaf: leaf[ancestors[:, 0]], particles)
    return jax.tree.map(
        lambda leaf, axis: jnp.take_along_axis(leaf, _broadcast_to_leaf(ancestors, leaf, axis), 0),
        particles,
        axes,
    )


def _weighted_moments(
    outcome: ParticleStep, log_weights: Array, axes: PyTree
) -> tuple[PyTree, PyTree]:
    """The weighted mean and variance over the particles of each of their ``means``.

    The variance includes the mean variance within a particle, if they have one.
    """

    def average(tree: PyTree) -> PyTree:
        def average_leaf(leaf: Array, axis: int | None = None) -> Array:
            weights = _broadcast_to_leaf(jnp.exp(log_weights), leaf, axis)
            return jnp.sum(jnp.where(weights > 0, weights * leaf, 0.0), axis=0)

        return (
            jax.tree.map(average_leaf, tree)
            if axes is None
            else jax.tree.map(average_leaf, tree, axes)
        )

    means = average(outcome.means)
    squared_deviations = jax.tree.map(lambda leaf, mean: (leaf - mean) ** 2, outcome.means, means)
    if outcome.variances is not None:
        squared_deviations = jax.tree.map(jnp.add, squared_deviations, outcome.variances)
    return means, average(squared_deviations)


def _resample(
    kernel: ParticleKernel, cloud: Cloud, auxiliary_weight: Array | None, uniform: Array
) -> tuple[Array, Array, Array]:
    """Resample the blocks whose ESS is low. The others keep their particles and weights.

    Returns the ancestors, the log weights that keep the estimate unbiased, and the ESS of the
    resampling probabilities. ``uniform`` has one uniform draw for each block.
    """
    count, log_weights = kernel.particles, cloud.log_weights
    log_probabilities = log_weights
    if auxiliary_weight is not None:
        _, log_probabilities = log_normalise(log_weights + auxiliary_weight.reshape(count, -1))
    picked = systematic(jnp.exp(log_probabilities), uniform)
    corrected = jnp.full_like(log_weights, -math.log(count))
    if auxiliary_weight is not None:
        corrected += jnp.take_along_axis(log_weights - log_probabilities, picked, 0)
    ess = effective_size(log_probabilities)
    should_resample = (kernel.resample_below == 1) | (ess < kernel.resample_below * count)
    ancestors = jnp.where(should_resample, picked, jnp.arange(count)[:, None])
    return ancestors, jnp.where(should_resample, corrected, log_weights), ess


class Initialised(NamedTuple):
    """The state of a run before its first step."""

    cloud: Cloud
    terms: Array
    """The log of the first particles' mean weight, which is added to the first step's term."""
    faults: Arrays
    inputs: PyTree
    """The kernel's inputs, with a row for each step."""


class Resampled(NamedTuple):
    """The result of resampling: which particles go on to a step, and with what weights."""

    ancestors: Int[Array, "particle block"]
    log_weights: Float[Array, "particle block"]
    ess: Array | None
    """The ESS of the resampling probabilities, if that is the one to report. Otherwise None."""
    faults: Arrays


@dataclass(frozen=True)
class Stages:
    """The stages of one run, as separate functions: initialise, then resample, move and weigh.

    ``sweep`` joins them by a scan. ``all_cores.py`` joins them in Python, and shares out ``move``.
    Each draw is fixed by the key, the step and the particle, so both ways give the same result.
    """

    kernel: ParticleKernel
    model: Model
    scope: Scope
    key: Array

    def samplers(self, index: Array | int) -> tuple[Sampler, Sampler, Sampler]:
        """Independent samplers for a step's auxiliary weights, its resampling and its moves."""
        root = Sampler(words_from_key(self.key))
        root.reserve(1)  # Skip the call that ``initialise`` makes.
        draws = root.fork(index)
        return draws.fork(0), draws.reserve(1), draws.fork(0)

    def initialise(self, aligned: Aligned) -> Initialised:
        """Draw and weigh the particles at time 0, and prepare every step's inputs."""
        kernel, model, count = self.kernel, self.model, self.kernel.particles
        shared, inputs = kernel.prepare(model, self.scope, aligned)
        (first, log_weights), faults = _map_particles(
            lambda _, inner, sampler: kernel.start(model, inner, shared, sampler),
            model,
            self.scope,
            Sampler(words_from_key(self.key)).fork(0),
            None,
            jnp.arange(count),
        )
        self.scope.absorb(_faults_of_live_particles(faults, jnp.zeros((count, 1))))
        terms, log_weights = log_normalise(log_weights.reshape(count, -1) - math.log(count))
        return Initialised(Cloud(first, log_weights), terms, self.scope.faults, inputs)

    def _for_each(self, method: Callable[..., PyTree], now: PyTree, *others: PyTree) -> PyTree:
        """Apply one of the kernel's methods to each particle.

        ``others`` are the sampler, the particles and their lanes.
        """

        def call(particle: PyTree, scope: Scope, sampler: Sampler) -> PyTree:
            return method(self.model, particle, scope, now, sampler)

        return _map_particles(call, self.model, self.scope, *others)

    def resample(self, cloud: Cloud, index: Array, now: PyTree) -> Resampled:
        """Choose the ancestors for the step with this index, whose inputs are ``now``."""
        kernel, (trial, draws, _) = self.kernel, self.samplers(index)
        auxiliary, faults = self._for_each(
            kernel.auxiliary_weight, now, trial, cloud.particles, jnp.arange(kernel.particles)
        )
        uniform = draws.uniform(cloud.log_weights.shape[1:])
        ancestors, log_weights, ess = _resample(kernel, cloud, auxiliary, uniform)
        use_resampling_ess = auxiliary is not None and not kernel.is_auxiliary_noisy
        faults = _faults_of_live_particles(faults, cloud.log_weights)
        return Resampled(ancestors, log_weights, ess if use_resampling_ess else None, faults)

    def move(
        self, particles: PyTree, ancestors: Array, lanes: Array, index: Array, now: PyTree
    ) -> tuple[ParticleStep, Arrays]:
        """Move one child of each of these ancestors through the step. Also returns their faults.

        ``lanes`` has the children's indices among all the particles.
        """
        chosen = select_ancestors(
            particles, ancestors, self.kernel.blocks_of(self.model).block_axes(particles)
        )
        return self._for_each(self.kernel.step, now, self.samplers(index)[2], chosen, lanes)

    def weigh(
        self, resampled: Resampled, outcome: ParticleStep, faults: Arrays
    ) -> tuple[Cloud, StepRecord]:
        """Compute the step's terms, and return the newly weighted particles and the step's record.

        A block whose particles all have weight 0 gets minus infinity, and goes on with equal
        weights.
        """
        inner, log_weights = self.scope.child(), resampled.log_weights
        inner.absorb(resampled.faults)
        inner.absorb(_faults_of_live_particles(faults, log_weights))
        increments = outcome.log_weight.reshape(len(log_weights), -1)
        inner.require(
            (increments < jnp.inf) | (log_weights == -jnp.inf), "A particle's weight is NaN"
        )
        terms, log_weights = log_normalise(
            jnp.where(increments < jnp.inf, log_weights + increments, -jnp.inf)
        )
        terms = jnp.where(any_fault(inner.faults), -jnp.inf, terms)
        ess = effective_size(log_weights) if resampled.ess is None else resampled.ess
        axes = self.kernel.blocks_of(self.model).block_axes(outcome.means)
        moments = _weighted_moments(outcome, log_weights, axes)
        record = StepRecord(terms, ess, *moments, inner.faults, resampled.ancestors, outcome.trace)
        return Cloud(outcome.particle, log_weights), record


def assemble_sweep(initial: Initialised, records: StepRecord, last: Cloud) -> Sweep:
    """Build a ``Sweep`` from the stacked records, adding the terms and faults of time 0."""
    steps = len(records.terms)
    terms = records.terms + jnp.where(jnp.arange(steps)[:, None] == 0, initial.terms, 0.0)
    terms = jnp.where(any_fault(initial.faults), -jnp.inf, terms)
    records = records._replace(
        terms=terms,
        ess=jnp.where(terms > -jnp.inf, records.ess, 0.0),
        faults=with_initial_faults(records.faults, initial.faults, steps),
    )
    return Sweep(*records, initial.cloud.particles, last)


def sweep(
    kernel: ParticleKernel, model: Model, params: Arrays, aligned: Aligned, key: Array
) -> Sweep:
    """Filter all the steps. Under jit, only the parts that the caller uses take any memory.

    The exponential of the terms' sum is an unbiased estimate of the likelihood, unless blocks are
    used.
    """
    stages = Stages(kernel, model, Scope.from_parameters(params, aligned.constants), key)
    initial, lanes = stages.initialise(aligned), jnp.arange(kernel.particles)

    def step(cloud: Cloud, indexed: PyTree) -> tuple[Cloud, StepRecord]:
        resampled = stages.resample(cloud, *indexed)
        return stages.weigh(
            resampled, *stages.move(cloud.particles, resampled.ancestors, lanes, *indexed)
        )

    steps = jnp.arange(len(jax.tree.leaves(initial.inputs)[0]))
    last, records = jax.lax.scan(step, initial.cloud, (steps, initial.inputs))
    stages.scope.refuse_unread()
    return assemble_sweep(initial, records, last)


def draw_particle_indices(cloud: Cloud, count: int, sampler: Sampler) -> Int[Array, "draw block"]:
    """Draw the indices of ``count`` particles by weight, independently in each block."""
    totals = jnp.cumsum(jnp.exp(cloud.log_weights), axis=0)
    uniforms = sampler.uniform((count, totals.shape[1])) * totals[-1]
    return jax.vmap(jnp.searchsorted, 1, 1)(totals, uniforms)


def trace_back(run: Sweep, member: Array) -> tuple[PyTree, PyTree, PyTree]:
    """Follow the ancestry of the last particle with index ``member`` back to time 0.

    Returns its ancestor at time 0, the particle itself, and its ancestors' traces with a row for
    each step. The run must have no blocks.
    """

    def backward_step(index: Array, row: PyTree) -> tuple[Array, PyTree]:
        ancestors, trace = row
        parent = ancestors[index, 0].astype(index.dtype)
        return parent, jax.tree.map(lambda leaf: leaf[index], trace)

    origin, traces = jax.lax.scan(backward_step, member, (run.ancestors, run.traces), reverse=True)
    first = jax.tree.map(lambda leaf: leaf[origin], run.first)
    return first, jax.tree.map(lambda leaf: leaf[member], run.last.particles), traces
