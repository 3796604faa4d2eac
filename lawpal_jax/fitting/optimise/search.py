"""Maximise from every start of every unit at once, by BFGS.

Each start is a lane. A small search moves its lanes in NumPy, which needs no compiling. A large one
moves them on the device, by the same code. A library's optimiser would be compiled with its own
copies of the likelihood, which takes longer than a whole small search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.fitting.optimise import bfgs
from lawpal_jax.fitting.optimise.bfgs import Lanes, SearchSettings
from lawpal_jax.fitting.target.evaluation import Evaluator, Point, Resident, Surface, unpacked
from lawpal_jax.numerics.placement import working_on
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.progress import reached
from lawpal_jax.shapes import Bool, Float, Int

# The most entries in the inverse Hessians of the lanes that are held at once.
_MAX_HESSIAN_ENTRIES = 2**23
# The moves that a device makes between looks from the host.
_MOVES_PER_SYNC = 12
Trail = list[tuple[np.ndarray, Point]]
"""Points that a search tried, and the unit of each."""


class Optima(NamedTuple):
    """By unit and start, with each unit's highest first."""

    ends: Point
    iterations: Int[np.ndarray, "units starts"]

    @classmethod
    def in_order(cls, ends: Point, iterations: np.ndarray) -> "Optima":
        order = np.arange(len(iterations))[:, None], np.argsort(-ends.value, 1, kind="stable")
        return cls(ends.take(order), iterations[order])

    @property
    def best(self) -> Point:
        return Point(*(column[:, 0].copy() for column in self.ends))


def _advance_on_host(
    surface: Surface, lanes: Lanes, units: np.ndarray, settings: SearchSettings, trail: Trail | None
) -> Lanes:
    tried = surface(lanes.trial, units)
    if trail is not None:
        trail.append((units, tried))
    return bfgs.advance_lanes(lanes, tried, settings)


@program("the search")
def _compiled_advance(
    settings: SearchSettings, lanes: Lanes, stack_rows: Array, rows: Array
) -> tuple[Lanes, tuple[Array, Array, Array], Array]:
    """The lanes, the arguments of their next evaluation, and whose rows that will have.

    An evaluation has the lanes that are moving in its first rows, and a CPU skips the others.
    """
    tried = unpacked(rows[jnp.cumsum(lanes.is_moving) - 1], lanes.position.shape[1])[0]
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
    """Queue the likelihood and the move in turn. The host waits only for the last."""
    device_chunk = evaluator.device_chunk
    count = len(units)
    assert device_chunk is not None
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
        advance = _compiled_advance.given(settings)
        stack_rows = jax.device_put(stack_rows)
    for _ in range(_MOVES_PER_SYNC):
        rows, _ = device_chunk.queue(*request)
        evaluations.append((order, rows, request[2]))
        lanes, request, order = advance(lanes, stack_rows, rows, waits=False)
    if trail is not None:
        size = evaluator.space.size
        for order, rows, moving_count in jax.device_get(evaluations):
            trail.append((units[order[:moving_count]], unpacked(rows[:moving_count], size)[0]))
    return jax.device_get(lanes).take(np.s_[:count])


def _measure_inverse_hessian(
    surface: Surface, lanes: Lanes, units: np.ndarray, settings: SearchSettings
) -> Lanes:
    """Measure it by differences, so that the next step is Newton's. Its signs are made right."""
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
    """A guess, from the searches that have ended or else from the number of parameters."""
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
    """``starts`` has an axis of units and one of starts. An impossible start stays where it is.

    ``inverse`` is a first guess at each unit's inverse Hessian, in the free entries. The points
    that are tried are added to any ``trail``.
    """
    units, count, size = starts.position.shape
    eps = float(np.finfo(starts.position.dtype).eps)
    is_free = np.ones(size, bool) if is_free is None else is_free
    settings = SearchSettings(is_free, 20 * eps, min(max_iterations, np.iinfo(np.int32).max))
    device_chunk: Resident | None = getattr(surface, "device_chunk", None)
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
                reached((first + len(lane_units) * _estimated_progress(lanes)) / (units * count))
        ends.put(index, Point(*lanes[:3]))
        iterations[index] = lanes.iterations
    return Optima.in_order(ends, iterations)


def best_given(
    surface: Surface, is_held: np.ndarray, position: np.ndarray, max_iterations: int = 500
) -> Point:
    """One unit's optimum from ``position``, with some entries held there."""
    return search(surface, surface(position[None, None]), max_iterations, ~is_held).best.take(0)
