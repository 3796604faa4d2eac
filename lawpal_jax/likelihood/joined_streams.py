"""Convert between a model's streams and the single array that a NumPyro site needs.

That array has a row for each time at which any stream reports.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.data.alignment import Grid, grid_for, report_shape, stream_counts
from lawpal_jax.data.counts import Counts
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.streams import stream_shape
from lawpal_jax.shapes import Float


def joined_shape(model: Model, data: Counts) -> tuple[int, ...]:
    """The shape of one row. A single stream keeps its axes, and several are flattened together."""
    shapes = [report_shape(model, data, name) for name in model.streams]
    return shapes[0] if len(shapes) == 1 else (sum(map(math.prod, shapes)),)


def join_streams(model: Model, data: Counts) -> Array:
    """All the streams' counts as one array, with NaN where a stream does not report."""
    grid = grid_for(model, data)
    if len(model.streams) == 1:
        return jnp.asarray(stream_counts(model, data, next(iter(model.streams))))
    columns = []
    for name, steps in grid.steps.items():
        values = stream_counts(model, data, name).reshape(*data.batch_shape, len(steps), -1)
        rows = np.minimum(np.searchsorted(steps, grid.report_steps), len(steps) - 1)
        reported = (steps[rows] == grid.report_steps)[:, None]
        columns.append(jnp.where(reported, values[..., rows, :], jnp.nan))
    return jnp.concatenate(columns, axis=-1)


def split_streams(model: Model, like: Counts, joined: Array) -> Counts:
    """Undo ``join_streams``, with the schedule of ``like``. ``joined`` may have leading axes."""
    names = list(model.streams)
    if len(names) == 1:
        return like.evolve(values={names[0]: joined}, columns={})
    grid, values, offset = grid_for(model, like), {}, 0
    for name in names:
        shape = stream_shape(model, name)
        rows = np.searchsorted(grid.report_steps, grid.steps[name])
        block = joined[..., rows, offset : offset + math.prod(shape)]
        values[name], offset = block.reshape(*block.shape[:-1], *shape), offset + math.prod(shape)
    return like.evolve(values=values, columns={})


def terms_by_report(grid: Grid, terms: Float[Array, " step"]) -> Float[Array, " report"]:
    """Keep the terms of the steps that have a report.

    A term of minus infinity in any other step, from an invalid model, passes to the next report.
    """
    steps = grid.report_steps
    if len(steps) == len(terms):
        return terms
    faults_so_far = jnp.cumsum(terms == -jnp.inf)[steps]
    return jnp.where(jnp.diff(faults_so_far, prepend=0) > 0, -jnp.inf, terms[steps])
