"""One run of a particle filter, with each step's particles shared among the CPU's cores.

XLA gives a compiled loop to one core. So here Python loops over the steps, and each of the
``Stages`` is compiled separately. Threads move the particles in groups, and the resampling and
weighting are done for all at once. The draws are those of ``driver.sweep``, however many cores
there are.
"""

import math
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.numerics.parallel import core_count, threads
from lawpal_jax.numerics.placement import full_precision
from lawpal_jax.numerics.random.rejection import GROUP
from lawpal_jax.numerics.xla.cache.in_memory import jit_for_model
from lawpal_jax.particles.driver import (
    Cloud,
    Initialised,
    ParticleKernel,
    ParticleStep,
    Resampled,
    Stages,
    StepRecord,
    Sweep,
    assemble_sweep,
    lanes_at_once,
)
from lawpal_jax.progress import report_progress
from lawpal_jax.shapes import Int, PyTree

Kept = Literal["terms", "moments", "mean trace"]
"""What a run keeps of each step, besides the terms, the ESS and the faults.

That is nothing more, or the filtered means and variances, or the unweighted mean of the particles'
traces.
"""
_RunArguments = tuple[Arrays, Arrays, Array]
"""The parameters, the data's constants and the key."""


def _stages(model: Model, kernel: ParticleKernel, run: _RunArguments) -> Stages:
    return Stages(kernel, model, Scope.from_parameters(*run[:2]), run[2])


@jit_for_model(0, 1)
def _initialise(
    model: Model, kernel: ParticleKernel, run: _RunArguments, aligned: Aligned
) -> Initialised:
    """Draw the first particles, and refuse any parameter that the model never reads."""
    stages = _stages(model, kernel, run)
    initial = stages.initialise(aligned)
    # Tracing one particle's step reads all the parameters that any step does.
    first = nth(initial.cloud.particles, np.s_[:1]), jnp.zeros((1, 1), int), jnp.arange(1)
    jax.eval_shape(lambda: stages.move(*first, jnp.array(0), nth(initial.inputs, 0)))
    stages.scope.refuse_unread()
    return initial


@jit_for_model(0, 1)
def _resample(
    model: Model, kernel: ParticleKernel, run: _RunArguments, cloud: Cloud, step: PyTree
) -> Resampled:
    """Choose a step's ancestors. ``step`` is its index and its inputs."""
    return _stages(model, kernel, run).resample(cloud, *step)


@jit_for_model(0, 1, 2)
def _move(
    model: Model,
    kernel: ParticleKernel,
    kept: Kept,
    run: _RunArguments,
    particles: PyTree,
    ancestors: Array,
    step: PyTree,
    lanes: Array,
) -> tuple[ParticleStep, Arrays]:
    """Move the group of particles with the indices ``lanes``, and drop what is not to be kept."""
    outcome, faults = _stages(model, kernel, run).move(particles, ancestors[lanes], lanes, *step)
    if kept != "moments":
        outcome = outcome._replace(means=({}, {}, {}), variances=None)
    return outcome._replace(trace=outcome.trace if kept == "mean trace" else None), faults


@jit_for_model(0, 1)
def _weigh(
    model: Model,
    kernel: ParticleKernel,
    run: _RunArguments,
    resampled: Resampled,
    groups: list[PyTree],
) -> tuple[Cloud, StepRecord]:
    """Join the moved groups, without their padding, and weigh all the particles."""
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts)[: kernel.particles], *groups)
    cloud, record = _stages(model, kernel, run).weigh(resampled, *joined)
    traces = jax.tree.map(lambda trace: trace.mean(0), record.traces)
    return cloud, record._replace(ancestors=None, traces=traces)


def _particle_groups(model: Model, count: int) -> Int[np.ndarray, "group lane"]:
    """The particles' indices, with a row for each group, and about as many groups for each core.

    A group's size is a multiple of the samplers' ``GROUP``, unless it holds all the particles. The
    last row is padded with repeats of the last particle.
    """
    rounds = math.ceil(count / (lanes_at_once(model, count) * core_count()))
    size = min(GROUP * math.ceil(count / (GROUP * rounds * core_count())), count)
    return np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)


def sweep_on_cores(
    kernel: ParticleKernel, model: Model, params: Arrays, aligned: Aligned, key: Array, kept: Kept
) -> Sweep:
    """Filter all the steps as ``sweep`` does, but on all the cores, and without keeping ancestors.

    The arguments must not be traced.
    """
    run, records = jax.device_put((params, aligned.constants, key)), []
    groups = list(map(jnp.asarray, _particle_groups(model, kernel.particles)))

    def move_group(*arguments: PyTree) -> PyTree:
        with full_precision():
            return jax.block_until_ready(_move(model, kernel, kept, run, *arguments))

    with threads() as submit, full_precision():
        initial = _initialise(model, kernel, run, aligned)
        cloud, inputs = initial.cloud, jax.device_get(initial.inputs)
        steps = len(jax.tree.leaves(inputs)[0])
        for index in range(steps):
            step = index, nth(inputs, index)
            resampled = _resample(model, kernel, run, cloud, step)
            move = partial(move_group, cloud.particles, resampled.ancestors, step)
            tasks = [submit(partial(move, lanes)) for lanes in groups]
            cloud, record = _weigh(model, kernel, run, resampled, [task.result() for task in tasks])
            records.append(jax.device_get(record))
            report_progress((index + 1) / steps)
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *records)
    return jax.jit(assemble_sweep)(initial._replace(inputs=None), stacked, cloud)
