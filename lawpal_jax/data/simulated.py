"""The public ``simulate``, which draws an outbreak and returns its reports as ``Counts``.

``model/simulation.py`` draws the trajectory. This module chooses the steps to simulate, and keeps
the counts at the steps where a report is due.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.data.alignment import (
    Data,
    Grid,
    as_counts,
    blank_counts_at_every_step,
    column_labels,
    describe_step,
    grid_for,
)
from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError, require_count, require_seed
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parameters import prepare_parameters, raise_first_fault
from lawpal_jax.model.parts import Parameters
from lawpal_jax.model.scope import Arrays, any_fault
from lawpal_jax.model.simulation import Trajectory, trajectory_of
from lawpal_jax.model.timeline import build_timeline
from lawpal_jax.numerics.concrete import Floats, is_concrete
from lawpal_jax.numerics.placement import on_host_if_small

Seed: TypeAlias = int | Array
"""A whole number, or a JAX random key."""


class Simulation(NamedTuple):
    """One simulated outbreak. Arrays have a row for each step, and are keyed by name."""

    data: Counts
    """The reports, ready to fit."""
    times: Array
    """The time at the end of each step."""
    initial: dict[str, Array]
    """The state at time 0."""
    states: dict[str, Array]
    """The number in each compartment at the step's end."""
    flows: dict[str, Array]
    """How many took each flow in the step."""
    reporting: dict[str, Array]
    """Each stream's reporting probability at the step."""
    noise: dict[str, Array]
    """The mean over the step of the multiplier that each noise process gives."""
    ok: Array
    """False if the model gave an invalid value under jit. Results are NaN from that step on."""


def as_key(seed: Seed) -> Array:
    """A JAX random key, from either a key or a whole number."""
    if isinstance(seed, jax.Array) and (seed.ndim or not jnp.issubdtype(seed.dtype, jnp.integer)):
        return seed
    if is_concrete(seed):
        require_seed(seed)
    return jax.random.key(seed)


def simulate(
    model: Model,
    params: Parameters,
    key: Seed,
    steps: int | None = None,
    *,
    like: Data | None = None,
) -> Simulation:
    """Draw one outbreak from the exact model. It runs under jit and vmap.

    Args:
        model: The model.
        params: Its parameters, by name.
        key: A JAX random key, or a whole number as a seed.
        steps: The number of steps, each of which gets a report.
        like: In place of ``steps``: data whose times and windows the reports take.

    Returns:
        The reports as ``data``, and the hidden states and flows behind them.

    Examples:
        >>> sir = lp.load_config("sir")
        >>> lp.simulate(sir.model, sir.params, key=0, steps=30).data
        Counts(cases: (30,); time 1 to time 30)
    """
    params = prepare_parameters(model, params)
    if (steps is None) == (like is None):
        raise InputError("simulate needs either steps or like.")
    like = like if like is None or isinstance(like, Counts) else as_counts(model, like)
    constants = model._constants({} if like is None else like.covariates)
    if like is None:
        require_count("steps", steps)
        assert steps is not None
        like = blank_counts_at_every_step(model, steps)
        timeline = build_timeline(model.covariates, model.step, model.substeps, steps)
        grid = Grid(timeline, dict.fromkeys(model.streams, np.arange(steps)))
    else:
        grid = grid_for(model, like)
    arguments = params, constants, grid.timeline, as_key(key)
    # A small simulation runs on the CPU, even if there is an accelerator.
    with on_host_if_small(model._values_per_step(constants) / model.substeps, arguments):
        return _assemble_simulation(model, like, grid, constants, *trajectory_of(model, *arguments))


def _assemble_simulation(
    model: Model,
    like: Counts,
    grid: Grid,
    constants: Mapping[str, Floats],
    initial: Arrays,
    path: Trajectory,
) -> Simulation:
    """Build a ``Simulation`` from a trajectory, keeping its counts at the report times of ``like``.

    Outside jit, an invalid value from the model is an error. Under jit it makes ``ok`` False.
    """
    if is_concrete(path.faults):
        raise_first_fault(path.faults, partial(describe_step, model, like))
    labels = {n: column_labels(model, n) for n in model.streams if path.counts[n].ndim > 1}
    data = Counts.assemble(
        {name: path.counts[name][rows] for name, rows in grid.steps.items()},
        {name: like.schedules[name] for name in model.streams},
        like.calendar,
        like.columns if constants else labels,
        like.covariates,
        like.completeness,
        model.real_streams,
    )
    times = jnp.asarray(grid.timeline.start + model.step)
    ok = ~any_fault(path.faults)
    return Simulation(data, times, initial, path.states, path.flows, path.reporting, path.noise, ok)
