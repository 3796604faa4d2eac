"""Histories of the exact model given the counts, along the ancestry of a run's last particles.

The run may cover only some of the steps, and may start from a given population. That is how
particles take over from the moment filter near extinction. See docs/paths.md.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.paths.history import History
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.stochastic import Population
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.particles.driver import (
    Cloud,
    Stages,
    StepRecord,
    assemble_sweep,
    draw_particle_indices,
    trace_back,
)
from lawpal_jax.particles.exact import ExactParticles
from lawpal_jax.shapes import Bool, PyTree


def particle_histories(
    kernel: ExactParticles,
    model: Model,
    params: Arrays,
    aligned: Aligned,
    is_filtered: Bool[Array, " step"],
    start: Population | None,
    key: Array,
    count: int,
) -> History:
    """Draw ``count`` histories from one run of the filter, along a first axis.

    In the steps where ``is_filtered`` is false, the particles stay as they are and the terms are 0.
    They all begin as copies of ``start``, if that is given, and otherwise from the model's initial
    distribution.
    """
    stages, lanes = Stages(kernel, model, Scope(params), key), jnp.arange(kernel.particles)
    initial = stages.initialise(aligned)
    if start is not None:
        copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(lanes), *leaf.shape)), start)
        initial = initial._replace(cloud=initial.cloud._replace(particles=copies))

    def filter_step(indexed: PyTree, cloud: Cloud) -> tuple[Cloud, StepRecord]:
        resampled = stages.resample(cloud, *indexed)
        moved = stages.move(cloud.particles, resampled.ancestors, lanes, *indexed)
        cloud, record = stages.weigh(resampled, *moved)
        return cloud, record._replace(means=None, variances=None, traces=record.traces.in_full)

    def step(cloud: Cloud, row: PyTree) -> tuple[Cloud, StepRecord]:
        jitted_step = jax.jit(partial(filter_step, row[1]))  # Traced once for both uses below.
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(jitted_step, cloud)[1])
        unmoved = blank._replace(ancestors=lanes[:, None].astype(blank.ancestors.dtype))
        return jax.lax.cond(row[0], jitted_step, lambda unchanged: (unchanged, unmoved), cloud)

    rows = is_filtered, (jnp.arange(len(is_filtered)), initial.inputs)
    last, records = jax.lax.scan(step, initial.cloud, rows)
    run = assemble_sweep(initial, records, last)

    def history_of(member: Array) -> History:
        first, final, steps = trace_back(run, member)
        return History(first, steps, final, run.terms.sum())

    sampler = Sampler(words_from_key(jax.random.fold_in(key, 1)))
    return jax.vmap(history_of)(draw_particle_indices(last, count, sampler)[:, 0])
