"""Decide how a batch is cut into chunks, and how many lanes a device gives each.

A chunk is the units in one piece of work. Lanes are the positions that a device evaluates side by
side, in one call. Both are limited by the budget of memory, through ``plan_for``.
"""

import sys
from functools import partial
from typing import NamedTuple

from lawpal_jax.fitting.algorithms import SAMPLERS
from lawpal_jax.fitting.pipeline.units import Job
from lawpal_jax.fitting.run.planning import Hardware, Plan, plan_for
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.evaluation import gains_from_lanes
from lawpal_jax.fitting.target.stack import Stack

# On a CPU, a chunk has enough units to spread Python's overhead, and few enough that all the cores
# get some.
_CPU_WITHOUT_LANES = Plan(lanes=1, chunk=64)
# Lanes pay for their longer compilation from this many units, if a position has at most this many
# entries. A search then moves many lanes at once, among the units of a larger chunk.
MIN_UNITS_FOR_LANES = 128
_MAX_ENTRIES_FOR_LANES = 16
_CPU_WITH_LANES = Plan(lanes=2048, chunk=1024)
# The lanes are about the threads that a large card runs at once, and a chunk has enough units to
# fill them several times.
_ON_ACCELERATOR = Plan(lanes=2**15, chunk=2**13)
# The host's share of the work is done by several threads, each with a chunk on the device.
_CHUNKS_PER_ACCELERATOR = 8
# The most numbers in the host's array of a chunk's draws.
_MAX_VALUES_DRAWN = 2**28
# The most numbers in the host's array of the positions at which a check evaluates the density.
_MAX_VALUES_CHECKED = 2**24


class Layout(NamedTuple):
    """The sizes in which a batch's work is done."""

    chunk: int
    """The number of units in a chunk."""
    capacity: int
    """The number of units that a compiled program has room for. Many batch sizes share one."""
    lanes: int = 1
    """How many positions are evaluated in one call."""
    per_accelerator: int = 1
    """How many chunks each accelerator works on at a time."""


def _next_power_of_two(least: int) -> int:
    """The smallest power of two that is at least ``least``."""
    return 1 << (least - 1).bit_length()


def _even_chunk_size(units: int, most: int, workers: int) -> int:
    """A chunk size of at most ``most`` that gives every worker about the same number of chunks."""
    chunks_per_worker = -(-units // (most * workers))
    return -(-units // (workers * chunks_per_worker))


def _cpu_layout(
    template: LogDensity, job: Job, units: int, memory: float | None, hardware: Hardware
) -> Layout:
    """The layout on CPUs. A posterior is a chunk by itself, and only many small fits use lanes.

    Lanes change the rounding. Whether they are used depends on neither the machine nor the budget,
    so the results do not either.
    """
    plan = partial(plan_for, template.estimator, template.aligned, memory=memory, hardware=hardware)
    chunk = plan(units, cpu=_CPU_WITHOUT_LANES).chunk
    if job.settings["algorithm"] in SAMPLERS and not job.shared:
        return Layout(1, 1)
    is_large = units >= MIN_UNITS_FOR_LANES and template.space.size <= _MAX_ENTRIES_FOR_LANES
    if job.shared or not (is_large and gains_from_lanes(Stack.of([template]))):
        return Layout(chunk, chunk)
    capacity = plan(sys.maxsize, cpu=_CPU_WITH_LANES._replace(lanes=1)).chunk
    # With at least two chunks each, a slow one leaves the other workers less idle.
    chunk = _even_chunk_size(units, capacity, 2 * hardware.at_once * hardware.machines)
    return Layout(chunk, capacity, capacity * _CPU_WITH_LANES.lanes // _CPU_WITH_LANES.chunk)


def _accelerator_layout(
    template: LogDensity, job: Job, units: int, memory: float | None, hardware: Hardware
) -> Layout:
    """The layout on GPUs, with sizes rounded to powers of two so that batches share programs."""
    settings, size = job.settings, template.space.size
    budgeted = plan_for(
        template.estimator, template.aligned, sys.maxsize, memory, _CPU_WITHOUT_LANES, hardware
    )
    most_lanes = min(_ON_ACCELERATOR.lanes, budgeted.lanes, max(_MAX_VALUES_CHECKED // size**2, 1))
    rounded_down = _next_power_of_two(most_lanes + 1) // 2
    lanes = min(rounded_down, _next_power_of_two(units * settings["starts"]))
    most_units = min(
        _ON_ACCELERATOR.chunk,
        budgeted.chunk,
        max(_MAX_VALUES_CHECKED // size**3, _CPU_WITHOUT_LANES.chunk),
    )
    if not (is_sampled := settings["algorithm"] in SAMPLERS and not job.shared):
        most_units = max(min(most_units, budgeted.chunk // _CHUNKS_PER_ACCELERATOR), 1)
    else:
        # Each iteration of each chain leaves a record of 2 size + 7 numbers.
        numbers_per_unit = (
            settings["chains"] * (settings["warmup"] + settings["draws"]) * (2 * size + 7)
        )
        most_units = max(
            min(
                most_units, most_lanes // settings["chains"], _MAX_VALUES_DRAWN // numbers_per_unit
            ),
            1,
        )
    chunk = _even_chunk_size(
        units, most_units, 1 if job.shared else hardware.devices * hardware.machines
    )
    capacity = min(_next_power_of_two(chunk), most_units)
    return Layout(chunk, capacity, lanes, 1 if is_sampled else _CHUNKS_PER_ACCELERATOR)


def choose_layout(
    template: LogDensity, job: Job, units: int, memory: float | None, hardware: Hardware
) -> Layout:
    """The layout of a batch on this hardware.

    Raises ``InputError`` if not even one unit fits in the memory.
    """
    arrange = _accelerator_layout if hardware.is_accelerated else _cpu_layout
    return arrange(template, job, units, memory, hardware)
