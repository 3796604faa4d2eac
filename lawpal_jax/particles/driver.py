"""The sequential Monte Carlo loop that every particle method runs on."""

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
from lawpal_jax.shapes import Float, PyTree

# The most entries in an array of one compartment, for the particles that move together on a CPU.
_MOST_IN_CACHE = 8192

Summary = tuple[Arrays, Arrays, Arrays]
"""States, flows and noise."""
Path = tuple[Arrays, Arrays, Arrays, Arrays]
"""The first state, and each step's states, flows and noise."""


class ParticleStep(NamedTuple):
    """One particle's step."""

    particle: PyTree
    log_weight: Array
    """A scalar, or a value for each block."""
    means: PyTree
    variances: PyTree
    """Within the particle, where it carries a distribution. Otherwise None."""
    trace: PyTree
    """What a sampled path needs from this step."""


@dataclass(frozen=True)
class ParticleKernel(ABC):
    """A proposal and its weights, written for one particle."""

    particles: int = 1000
    resample_below: float = 0.5
    """Resample when the ESS falls below this share of the particles. At 1, always."""
    is_auxiliary_noisy: ClassVar[bool] = True
    """If not, the next auxiliary weight undoes a step's weights, and the ESS is resampling's."""
    trace_compression: ClassVar[int] = 1
    """How many of a trace's values fit in the memory of one float."""

    def __post_init__(self) -> None:
        require_count("particles", self.particles, least=2)
        if not (isinstance(self.resample_below, int | float) and 0 <= self.resample_below <= 1):
            raise InputError(f"resample_below must lie in [0, 1], not {self.resample_below!r}.")

    @property
    def block_stratum(self) -> str | None:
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
        """Whole people drawn from a particle, from which to simulate on."""
        raise InputError("Forecasts are for compartmental models.")

    def prepare(self, model: Model, scope: Scope, aligned: Aligned) -> tuple[PyTree, PyTree]:
        """Work that all particles share: for the start, and for each step along a first axis."""
        return aligned.timeline, aligned

    @abstractmethod
    def start(
        self, model: Model, scope: Scope, shared: PyTree, sampler: Sampler
    ) -> tuple[PyTree, Array]:
        """A particle at time 0, and its log weight."""

    @abstractmethod
    def step(
        self, model: Model, particle: PyTree, scope: Scope, inputs: PyTree, sampler: Sampler
    ) -> ParticleStep: ...

    def auxiliary_weight(
        self, model: Model, particle: PyTree, scope: Scope, inputs: PyTree, sampler: Sampler
    ) -> Array | None:
        """A log weight for resampling that looks ahead. It is divided out again after the step."""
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
        """The first state, states, flows and noise along one particle's ancestry."""
        states, flows, noise = trace
        return first, states, flows, noise


class Cloud(NamedTuple):
    particles: PyTree
    log_weights: Array
    """Normalised over the particles, with a column for each block."""


class StepRecord(NamedTuple):
    """What one step of the filter found."""

    terms: Array
    ess: Array
    """Both by block."""
    means: PyTree
    variances: PyTree
    faults: Arrays
    ancestors: Array | None
    traces: PyTree


class Sweep(NamedTuple):
    terms_by_block: Float[Array, "step block"]
    ess_by_block: Float[Array, "step block"]
    means: PyTree
    variances: PyTree
    faults: Arrays
    ancestors: Array | None
    traces: PyTree
    first: PyTree
    last: Cloud

    @property
    def terms(self) -> Array:
        return self.terms_by_block.sum(1)


def lanes_at_once(model: Model, count: int) -> int:
    """On a CPU, the particles of a large model go in groups whose arrays stay in the cache."""
    largest = max(
        math.prod(model.structure.shape(a)) for a in model.structure.compartments.values()
    )
    lanes = GROUP * max(_MOST_IN_CACHE // (largest * GROUP), 1)
    return count if on_accelerator() or model.is_individual or count < 2 * lanes else lanes


def _map_particles(
    function: Callable[[PyTree, Scope, Sampler], PyTree],
    model: Model,
    scope: Scope,
    sampler: Sampler,
    particles: PyTree,
    lanes: Array,
) -> tuple[PyTree, Arrays]:
    """Map ``function(particle, scope, sampler)``. Also returns each particle's faults."""

    def one(row: tuple[PyTree, Array]) -> PyTree:
        inner = scope.child()
        return function(row[0], inner, Sampler(sampler.seed, row[1])), inner.faults

    if (at_once := lanes_at_once(model, len(lanes))) < len(lanes):
        return map_in_lanes(one, (particles, lanes), at_once)
    return jax.vmap(one)((particles, lanes))


def _faults_of_live_particles(faults: Arrays, log_weights: Array) -> Arrays:
    """A negative amount only kills a particle, unless it kills them all."""
    alive = jnp.any(log_weights > -jnp.inf, axis=1)
    faults |= {text: jnp.all(flags | ~alive) for text, flags in negative_amounts(faults).items()}
    return {complaint: jnp.any(flags & alive) for complaint, flags in faults.items()}


def _broadcast_to_leaf(per_block: Array, leaf: Array, axis: int | None) -> Array:
    """Shape a (particles, blocks) array to broadcast against a leaf."""
    shape = [len(per_block)] + [-1 if index == axis else 1 for index in range(leaf.ndim - 1)]
    return per_block.reshape(shape)


def select(particles: PyTree, ancestors: Array, axes: PyTree) -> PyTree:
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
    """Ancestors, the log weights that keep the estimate unbiased, and the ESS of the choice."""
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
    cloud: Cloud
    terms: Array
    faults: Arrays
    inputs: PyTree
    """For each step, along a first axis."""


class Resampled(NamedTuple):
    """The particles that go on to a step."""

    ancestors: Array
    log_weights: Array
    ess: Array | None
    """That of the choice, where it says more than that of the step's own weights."""
    faults: Arrays


@dataclass(frozen=True)
class Stages:
    """The parts of one run. A scan joins them, or else the host, which shares out ``move``.

    Each draw is fixed by the key, the step and the particle, so both ways give the same result.
    """

    kernel: ParticleKernel
    model: Model
    scope: Scope
    key: Array

    def samplers(self, index: Array | int) -> tuple[Sampler, Sampler, Sampler]:
        """For a step's auxiliary weights, its resampling and its moves."""
        root = Sampler(words_from_key(self.key))
        root.reserved(1)  # The first particles have this draw.
        draws = root.fork(index)
        return draws.fork(0), draws.reserved(1), draws.fork(0)

    def initialise(self, aligned: Aligned) -> Initialised:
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
        def call(particle: PyTree, scope: Scope, sampler: Sampler) -> PyTree:
            return method(self.model, particle, scope, now, sampler)

        return _map_particles(call, self.model, self.scope, *others)

    def resample(self, cloud: Cloud, index: Array, now: PyTree) -> Resampled:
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
        """Step the children of these ancestors. ``lanes`` has their places among all."""
        chosen = select(
            particles, ancestors, self.kernel.blocks_of(self.model).positions(particles)
        )
        return self._for_each(self.kernel.step, now, self.samplers(index)[2], chosen, lanes)

    def weigh(
        self, resampled: Resampled, outcome: ParticleStep, faults: Arrays
    ) -> tuple[Cloud, StepRecord]:
        """A block whose particles all die gets minus infinity, and goes on with equal weights."""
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
        axes = self.kernel.blocks_of(self.model).positions(outcome.means)
        moments = _weighted_moments(outcome, log_weights, axes)
        record = StepRecord(terms, ess, *moments, inner.faults, resampled.ancestors, outcome.trace)
        return Cloud(outcome.particle, log_weights), record


def assemble_sweep(initial: Initialised, records: StepRecord, last: Cloud) -> Sweep:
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

    The product of the terms is an unbiased estimate of the likelihood, unless blocks are used.
    """
    stages = Stages(kernel, model, Scope.over(params, aligned.constants), key)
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


def draw_members(cloud: Cloud, count: int, sampler: Sampler) -> Array:
    """Independent picks by weight, with a column for each block."""
    totals = jnp.cumsum(jnp.exp(cloud.log_weights), axis=0)
    uniforms = sampler.uniform((count, totals.shape[1])) * totals[-1]
    return jax.vmap(jnp.searchsorted, 1, 1)(totals, uniforms)


def trace_back(run: Sweep, member: Array) -> tuple[PyTree, PyTree, PyTree]:
    """One last particle's first ancestor, itself, and the traces along its line."""

    def backward_step(index: Array, row: PyTree) -> tuple[Array, PyTree]:
        ancestors, trace = row
        parent = ancestors[index, 0].astype(index.dtype)
        return parent, jax.tree.map(lambda leaf: leaf[index], trace)

    origin, traces = jax.lax.scan(backward_step, member, (run.ancestors, run.traces), reverse=True)
    first = jax.tree.map(lambda leaf: leaf[origin], run.first)
    return first, jax.tree.map(lambda leaf: leaf[member], run.last.particles), traces
