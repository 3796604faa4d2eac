"""Maximise from every start of every unit at once, by BFGS.

Each start is a lane. This module has the loop that evaluates the lanes' trial points, and
``bfgs.py`` has the rule that advances them. A small search advances its lanes in NumPy, which needs
no compiling. A large one advances them on the device, by the same code.

A library's optimiser would be compiled with more copies of the likelihood inside it, which takes
longer than a whole small search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.fitting.optimise import bfgs
from lawpal_jax.fitting.optimise.bfgs import Lanes, SearchSettings
from lawpal_jax.fitting.target.evaluation import (
    DeviceChunk,
    Evaluator,
    Point,
    Surface,
    unpack_evaluation,
)
from lawpal_jax.numerics.placement import working_on
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.progress import report_progress
from lawpal_jax.shapes import Bool, Float, Int

# The most numbers in the inverse Hessians of all the lanes held at once: 64 MiB in float64.
_MAX_HESSIAN_ENTRIES = 2**23
# How many times a device advances its lanes before the host waits for it and looks at them.
_MOVES_PER_SYNC = 12
Trail = list[tuple[np.ndarray, Point]]
"""The points that a search tried, as pairs of the units' indices and their points."""


class Optima(NamedTuple):
    """Where each search ended, with axes of units and of starts. A unit's highest comes first."""

    ends: Point
    iterations: Int[np.ndarray, "units starts"]

    @classmethod
    def in_order(cls, ends: Point, iterations: np.ndarray) -> "Optima":
        """Sort each unit's searches by their final values, highest first."""
        order = np.arange(len(iterations))[:, None], np.argsort(-ends.value, 1, kind="stable")
        return cls(ends.take(order), iterations[order])

    @property
    def best(self) -> Point:
        """Each unit's highest point."""
        return Point(*(column[:, 0].copy() for column in self.ends))


def _advance_on_host(
    surface: Surface, lanes: Lanes, units: np.ndarray, settings: SearchSettings, trail: Trail | None
) -> Lanes:
    """Evaluate each lane's trial point, and advance the lanes once, in NumPy."""
    tried = surface(lanes.trial, units)
    if trail is not None:
        trail.append((units, tried))
    return bfgs.advance_lanes(lanes, tried, settings)


@program("the search")
def _compiled_advance(
    settings: SearchSettings, lanes: Lanes, stack_rows: Array, rows: Array
) -> tuple[Lanes, tuple[Array, Array, Array], Array]:
    """Advance the lanes once, given the packed evaluations of their trial points in ``rows``.

    Returns the lanes, the arguments of their next evaluation, and the lane of each row in that. The
    moving lanes take an evaluation's first rows, so that a CPU can skip the rest.
    """
    tried = unpack_evaluation(rows[jnp.cumsum(lanes.is_moving) - 1], lanes.position.shape[1])[0]
    lanes = bfgs.advance_lanes(lanes, tried, settings)
    (order,) = jnp.nonzero(lanes.is_moving, size=len(stack_rows))
    request = stack_rows[order], lanes.trial[order], lanes.is_moving.sum(dtype=np.int32)
    return lanes, request, order


def _advance_on_device(
    evaluator: Evaluator,
    lanes: Lanes,
    units: np.ndarray,
    settings: SearchSettings,
    trail: Trail | None,
) -> Lanes:
    """Advance the lanes several times on the device.

    The evaluations and the advances are queued alternately, and the host waits only for the last.
    """
    device_chunk = evaluator.device_chunk
    count = len(units)
    assert device_chunk is not None
    # Pad the lanes to the size of a call, with copies that do not run.
    order = np.minimum(np.arange(device_chunk.call_size), count - 1)
    lanes = Lanes(
        *(
            column.astype(evaluator.dtype) if column.dtype == float else column
            for column in lanes.take(order)
        )
    )
    lanes.is_running[count:] = False
    stack_rows = evaluator.stack_rows(units)[order]
    evaluations = []
    request = stack_rows, lanes.trial, np.int32(count)
    with working_on(device_chunk.device):
        advance = _compiled_advance.bind(settings)
        stack_rows = jax.device_put(stack_rows)
    for _ in range(_MOVES_PER_SYNC):
        rows, _ = device_chunk.queue(*request)
        evaluations.append((order, rows, request[2]))
        lanes, request, order = advance(lanes, stack_rows, rows, waits=False)
    if trail is not None:
        size = evaluator.space.size
        for order, rows, moving_count in jax.device_get(evaluations):
            trail.append(
                (units[order[:moving_count]], unpack_evaluation(rows[:moving_count], size)[0])
            )
    return jax.device_get(lanes).take(np.s_[:count])


def _measure_inverse_hessian(
    surface: Surface, lanes: Lanes, units: np.ndarray, settings: SearchSettings
) -> Lanes:
    """Replace the lanes' BFGS estimates by measured ones, so that their next steps are Newton's.

    The curvature comes from forward differences of the gradient. Its eigenvalues are replaced by
    their absolute values and kept away from 0, so that the step goes uphill and is finite.
    """
    free, gradient_norm = np.flatnonzero(settings.is_free), lanes.gradient_norm(settings)
    widths = settings.resolution**0.4 * np.maximum(np.abs(lanes.position[:, free, None]), 1.0)
    moves = widths * np.eye(len(settings.is_free))[free]
    moved = surface(lanes.position[:, None] + moves, units[:, None])
    matrices = (lanes.gradient[:, None] - moved.gradient)[..., free] / widths
    eigenvalues, eigenvectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    floor = np.clip(gradient_norm, bfgs.GRADIENT_TOLERANCE, 0.01)[:, None]
    eigenvalues = np.maximum(np.abs(eigenvalues), floor)
    inverse = eigenvectors / eigenvalues[:, None] @ eigenvectors.mT
    lanes.inverse_hessian[:, free[:, None], free] = inverse
    everywhere = np.ones(len(units), bool)
    return bfgs.begin_line_search(lanes._replace(needs_curvature=~everywhere), everywhere, settings)


def _estimated_progress(lanes: Lanes) -> float:
    """Guess the share of the iterations that is done, for the progress report.

    The length of a search is guessed from those that have ended, or else from the number of
    entries.
    """
    ended = lanes.iterations[~lanes.is_running & (lanes.iterations > 0)]
    typical = ended.mean() if ended.size else 4 * lanes.position.shape[1] + bfgs.MIN_REVIEW_INTERVAL
    expected = np.maximum(typical, 1.2 * lanes.iterations)
    total = np.where(lanes.is_running, expected, lanes.iterations).sum()
    return float(lanes.iterations.sum() / max(total, 1))


def search(
    surface: Surface,
    starts: Point,
    max_iterations: int = 1000,
    is_free: Bool[np.ndarray, " size"] | None = None,
    inverse_hessian: Float[np.ndarray, "units size size"] | None = None,
    trail: Trail | None = None,
) -> Optima:
    """Run BFGS from each start of each unit.

    Args:
        surface: The log densities to maximise.
        starts: Evaluated points, with axes of units and of starts. An impossible one stays put.
        max_iterations: The limit for each start.
        is_free: Which entries may move. By default, all.
        inverse_hessian: A first guess at each unit's inverse curvature, 0 outside the free entries.
        trail: A list to which every point that is tried is appended.
    """
    units, count, size = starts.position.shape
    eps = float(np.finfo(starts.position.dtype).eps)
    is_free = np.ones(size, bool) if is_free is None else is_free
    settings = SearchSettings(is_free, 20 * eps, min(max_iterations, np.iinfo(np.int32).max))
    device_chunk: DeviceChunk | None = getattr(surface, "device_chunk", None)
    advance: Callable[..., Lanes] = _advance_on_device if device_chunk else _advance_on_host
    ends = Point(*map(np.array, starts))
    iterations = np.zeros((units, count), int)
    lanes_at_once = max(_MAX_HESSIAN_ENTRIES // size**2, 1)
    max_running = device_chunk.call_size if device_chunk else None
    for first in range(0, units * count, lanes_at_once):
        lane_numbers = np.arange(first, min(first + lanes_at_once, units * count))
        lane_units, _ = index = np.divmod(lane_numbers, count)
        with np.errstate(all="ignore"):
            guess = None if inverse_hessian is None else inverse_hessian[lane_units]
            lanes = bfgs.initial_lanes(starts.take(index), settings, guess)
            # Lanes that have ended make room for others that have not begun.
            while (rows := np.flatnonzero(lanes.is_running)[:max_running]).size:
                advanced = advance(surface, lanes.take(rows), lane_units[rows], settings, trail)
                lanes.put(rows, advanced)
                if (rows := np.flatnonzero(lanes.is_running & lanes.needs_curvature)).size:
                    paused = lanes.take(rows)
                    measured = _measure_inverse_hessian(surface, paused, lane_units[rows], settings)
                    lanes.put(rows, measured)
                report_progress(
                    (first + len(lane_units) * _estimated_progress(lanes)) / (units * count)
                )
        ends.put(index, Point(*lanes[:3]))
        iterations[index] = lanes.iterations
    return Optima.in_order(ends, iterations)


def maximise_holding(
    surface: Surface, is_held: np.ndarray, position: np.ndarray, max_iterations: int = 500
) -> Point:
    """Maximise one unit's density from ``position``, keeping the ``is_held`` entries fixed."""
    return search(surface, surface(position[None, None]), max_iterations, ~is_held).best.take(0)
