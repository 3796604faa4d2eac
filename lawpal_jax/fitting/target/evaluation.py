"""Evaluate the densities of many units at many positions, with one compiled program.

Optimisers and samplers call an ``Evaluator``, which takes NumPy positions and returns their values
and gradients as a ``Point``. It divides the units into chunks. Each chunk is a ``DeviceChunk``,
which keeps its data on a device and calls the compiled ``_evaluate_rows``. A "row" is one unit at
one position. Every call has the same number of rows, padded if need be, so that one compilation
serves any number of them.
"""

import copy
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache, cached_property
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.fitting.run.executor import LOCAL_EXECUTOR, Executor
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.stack import Stack
from lawpal_jax.likelihood.estimators import Pointwise
from lawpal_jax.numerics.concrete import Floats
from lawpal_jax.numerics.memory import current_device
from lawpal_jax.numerics.parallel import CPU_LANES, in_parallel, usable_cores
from lawpal_jax.numerics.placement import map_rows, on_accelerator
from lawpal_jax.numerics.xla.fusion import fused
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.numerics.xla.scan import with_invariants_hoisted
from lawpal_jax.shapes import Float, Int

# Limits on one call that takes its rows in turn: the rows, and the numbers that they give in all.
_MAX_ROWS_PER_CALL = 128
_MAX_NUMBERS_PER_CALL = 2**16
# Work that takes less time than this is not worth sharing among threads.
_MIN_SECONDS_FOR_THREADS = 0.004
# Longer work is cut into pieces, so that control returns to Python about this often.
_MAX_SECONDS_PER_CALL = 0.25


class Point(NamedTuple):
    """Positions, with the log density and its gradient at each.

    The arrays are NumPy's or JAX's. They have the same leading axes, and the first is usually the
    unit. An impossible position has a value of minus infinity.
    """

    position: Float[Any, "*batch size"]
    value: Float[Any, "*batch"]
    gradient: Float[Any, "*batch size"]

    def take(self, index: Any) -> "Point":
        """The points at a NumPy index into the leading axes."""
        return Point(*(column[index] for column in self))

    def put(self, index: Any, other: "Point") -> None:
        """Overwrite the points at a NumPy index, in place."""
        for column, values in zip(self, other, strict=True):
            column[index] = values


Evaluation = tuple[Point, Pointwise]


class Surface(Protocol):
    """A function that gives the log density and its gradient at positions, for several units.

    ``units`` says which unit each position belongs to, and broadcasts over their leading axes. By
    default, the first axis of the positions is the unit.
    """

    def __call__(
        self,
        positions: Float[np.ndarray, "*batch size"],
        units: Int[np.ndarray, "..."] | None = ...,
    ) -> Point: ...


def unit_indices(positions: np.ndarray, units: np.ndarray | None) -> np.ndarray:
    """The unit of each position: ``units``, or if that is None, the index on the first axis."""
    return (
        np.arange(len(positions)).reshape(-1, *[1] * (positions.ndim - 2))
        if units is None
        else units
    )


def select_units(surface: Surface, chosen: np.ndarray) -> Surface:
    """A surface over the chosen units alone, renumbered from 0."""

    def selected(positions: np.ndarray, units: np.ndarray | None = None) -> Point:
        return surface(positions, chosen[unit_indices(positions, units)])

    return selected


def traced_evaluation(density: LogDensity, has_gradient: bool = True) -> Callable[..., Evaluation]:
    """Build ``evaluate(unit, position)``, for use inside a compiled loop.

    ``unit`` is any ``LogDensity`` with the same priors as ``density``. A point without a finite
    gradient counts as impossible. Without ``has_gradient``, the gradient is given as 0.
    """
    log_prior = with_invariants_hoisted(density.space.log_prior, jnp.zeros(density.space.size))

    def evaluate(unit: LogDensity, position: Array) -> Evaluation:
        def log_density(position: Array) -> tuple[Array, Pointwise]:
            params = unit.fixed | unit.constrain(position)
            total, pointwise = unit.estimator.total_and_pointwise(params, unit.aligned)
            return log_prior(position) + total, pointwise

        if has_gradient:
            value, pull_back, pointwise = jax.vjp(log_density, position, has_aux=True)
            # Without the barrier, XLA repeats forward work in the backward pass.
            (gradient,) = jax.lax.optimization_barrier(pull_back)(jnp.ones_like(value))
        else:
            (value, pointwise), gradient = log_density(position), jnp.zeros_like(position)
        is_usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        value, gradient = jnp.where(is_usable, value, -jnp.inf), jnp.where(is_usable, gradient, 0.0)
        return Point(position, value, gradient), pointwise

    return lambda unit, position: fused(lambda position: evaluate(unit, position), position)


def pack_evaluation(point: Point, pointwise: Pointwise) -> Any:
    """Pack one evaluation into a vector, which a loop can store or select in one operation.

    The order is the position, the gradient, the value, ``reporting_above_one`` and the terms.
    """
    hstack = np.hstack if isinstance(point.position, np.ndarray) else jnp.hstack
    return hstack([point.position, point.gradient, point.value, *pointwise[::-1]])


def without_terms(pointwise: Pointwise) -> Pointwise:
    """Empty the terms, so that ``pack_evaluation`` gives a shorter vector."""
    return pointwise._replace(terms=pointwise.terms[:0])


def unpack_evaluation(rows: Any, size: int) -> Evaluation:
    """Undo ``pack_evaluation`` along the last axis, for positions of ``size`` entries."""
    point = Point(rows[..., :size], rows[..., 2 * size], rows[..., size : 2 * size])
    return point, Pointwise(rows[..., 2 * size + 2 :], rows[..., 2 * size + 1])


def rows_per_call(width: int) -> int:
    """The rows in one call, for a CPU that runs them in turn. Each row gives ``width`` numbers."""
    return int(np.clip(_MAX_NUMBERS_PER_CALL // width, 2, _MAX_ROWS_PER_CALL))


def gains_from_lanes(stack: Stack) -> bool:
    """Whether vectorising over rows pays on a CPU.

    It does for a filter that is too small to fill the vector registers by itself.
    """
    kernel = getattr(stack.density.estimator, "kernel", None)
    return not getattr(kernel, "carries_covariance", True) and stack.is_small()


@program(
    "the likelihood", (1,), Stack.declared, Stack.preferred_device, lambda stack: stack.is_brief
)
def _evaluate_rows(
    stack: Stack,
    has_gradient: bool,
    units: Int[Array, " rows"],
    positions: Float[Array, "rows size"],
    count: Array,
) -> tuple[Array, Array]:
    """Evaluate the first ``count`` rows, and return them packed, and their terms separately.

    The later rows are padding, and their results may be anything. A CPU skips them.
    """
    call_size, size = positions.shape
    group_size = CPU_LANES if stack.lanes > 1 and gains_from_lanes(stack) else 1

    def evaluate_all() -> tuple[Array, Array]:
        evaluate = traced_evaluation(stack.density, has_gradient)

        def evaluate_row(number: Array) -> tuple[Array, Floats]:
            point, pointwise = evaluate(stack.unit(units[number]), positions[number])
            return pack_evaluation(point, without_terms(pointwise)), pointwise.terms

        def add_group(number: Array, outputs: tuple[Array, Array]) -> tuple[Array, Array]:
            first = number * group_size
            new = (
                jax.vmap(evaluate_row)(first + jnp.arange(group_size))
                if group_size > 1
                else evaluate_row(first)
            )
            return jax.tree.map(
                lambda old, values: jax.lax.dynamic_update_index_in_dim(old, values, first, 0),
                outputs,
                new,
            )

        if on_accelerator():
            return map_rows(evaluate_row, jnp.arange(call_size))
        blank = jnp.zeros((call_size, 2 * size + 2)), jnp.zeros((call_size, stack.steps))
        return jax.lax.fori_loop(0, -(-count // group_size), add_group, blank)

    return evaluate_all() if on_accelerator() else fused(evaluate_all)


@cache
def _device_lock(device: jax.Device) -> threading.Lock:
    """A lock by which chunks take turns on an accelerator, and so share its working memory."""
    return threading.Lock()


class DeviceChunk:
    """One chunk of units, kept on its device, with the compiled program that evaluates it.

    ``call_size`` is the number of rows in every call, and ``seconds_per_row`` is the best time so
    far.
    """

    def __init__(self, stack: Stack, has_gradient: bool) -> None:
        self.stack, self.has_gradient, self.seconds_per_row = stack, has_gradient, np.inf
        self.is_accelerated, self.device = (
            stack.is_accelerated(),
            stack.preferred_device() or current_device(),
        )
        self._is_compiled = False
        sequential_size = rows_per_call(2 * stack.density.space.size + 2 + stack.steps)
        self.call_size = (
            sequential_size if stack.lanes == 1 else CPU_LANES * -(-stack.lanes // CPU_LANES)
        )

    def __reduce__(self) -> tuple[type, tuple[Stack, bool]]:
        """Pickle only the stack, for a Dask worker to place and compile for itself."""
        return DeviceChunk, (self.stack, self.has_gradient)

    @cached_property
    def _call(self) -> Callable[..., tuple[Array, Array]]:
        return _evaluate_rows.bind(self.stack, self.has_gradient)

    def queue(self, units: Floats, positions: Floats, count: ArrayLike) -> tuple[Array, Array]:
        """Start ``_evaluate_rows`` on ``call_size`` rows, and return without waiting for it."""
        if not self._is_compiled:  # Compile outside the lock, so that other chunks can run.
            self._call(units, positions, count, runs=False)
            self._is_compiled = True
        with _device_lock(self.device) if self.is_accelerated else nullcontext():
            return self._call(units, positions, count, waits=False)

    def rows(self, units: np.ndarray, positions: np.ndarray, keeps_terms: bool) -> np.ndarray:
        """Evaluate any number of rows, in as many calls as that takes, and return them packed."""
        results, began = [], time.perf_counter()
        for first in range(0, len(units), self.call_size):
            count = min(self.call_size, len(units) - first)
            rows = np.minimum(np.arange(first, first + self.call_size), len(units) - 1)
            parts = self.queue(units[rows], positions[rows], np.int32(count))[: 1 + keeps_terms]
            results.append(np.hstack([np.asarray(part)[:count] for part in parts]))
        self.seconds_per_row = min(self.seconds_per_row, (time.perf_counter() - began) / len(units))
        return np.concatenate(results)


def _evaluate_piece(piece: tuple[DeviceChunk, np.ndarray, np.ndarray, bool]) -> np.ndarray:
    return piece[0].rows(*piece[1:])


class Evaluator:
    """A compiled ``Surface`` over the densities of units that have the same shapes and priors.

    The units are held in chunks of ``capacity``. A single fit has one chunk of one unit.
    """

    def __init__(
        self,
        densities: Stack | Sequence[LogDensity],
        capacity: int = 1,
        executor: Executor = LOCAL_EXECUTOR,
        has_gradient: bool = True,
    ) -> None:
        self._full_stack = stack = (
            densities if isinstance(densities, Stack) else Stack.of(densities)
        )
        self.capacity, self.executor, self._stack_rows = capacity, executor, np.arange(len(stack))
        self.space, self.dtype = stack.density.space, np.dtype(jnp.result_type(float))
        self._chunks = [
            DeviceChunk(stack.chunk(first, capacity), has_gradient)
            for first in range(0, len(stack), capacity)
        ]

    def __len__(self) -> int:
        return len(self._stack_rows)

    @property
    def stack(self) -> Stack:
        return self._full_stack.take(self._stack_rows)

    def density(self, unit: int = 0) -> LogDensity:
        return self._full_stack.unit(self._stack_rows[unit])

    @property
    def is_accelerated(self) -> bool:
        return self._chunks[0].is_accelerated

    @property
    def device_chunk(self) -> DeviceChunk | None:
        """The only chunk, if it is local and has enough lanes to repay compiling a search."""
        is_one = len(self._chunks) == 1 and not self.executor.is_remote
        return self._chunks[0] if is_one and self._full_stack.lanes > 1 else None

    def stack_rows(self, units: np.ndarray) -> np.ndarray:
        """These units' rows in the stack from which this evaluator was first made."""
        return self._stack_rows[units if len(self) > 1 else 0 * units].astype(np.int32)

    def take(self, units: Sequence[int] | np.ndarray) -> "Evaluator":
        """An evaluator of some of the units, renumbered from 0. It shares this one's chunks."""
        selected = copy.copy(self)
        selected._stack_rows = self._stack_rows[units]
        return selected

    def replace_fields(self, has_gradient: bool = True, **parts: object) -> "Evaluator":
        """An evaluator with some fields of the densities replaced.

        If their shapes stay the same, it reuses the compiled program.
        """
        return Evaluator(
            self.stack.replace_fields(**parts), self.capacity, self.executor, has_gradient
        )

    def _max_rows_per_piece(self, count: int) -> int:
        """How many of ``count`` rows go to one thread, or to one of Dask's workers."""
        chunk, workers = self._chunks[0], self.executor.concurrency()
        if self.executor.is_remote:
            return -(-count // workers)
        is_worth_threads = _MIN_SECONDS_FOR_THREADS < chunk.seconds_per_row * count < np.inf
        if chunk.is_accelerated or not is_worth_threads:
            return count
        return int(np.clip(_MAX_SECONDS_PER_CALL / chunk.seconds_per_row, 1, -(-count // workers)))

    def evaluate_with_terms(
        self,
        positions: Float[np.ndarray, "*batch size"],
        units: np.ndarray | None = None,
        keeps_terms: bool = True,
    ) -> Evaluation:
        """Evaluate the positions, and return each step's term as well as the points.

        ``units`` is as for a ``Surface``. If there is only one unit, all the positions belong to
        it.
        """
        leading, size = positions.shape[:-1], self.space.size
        stack_rows = self.stack_rows(
            unit_indices(positions, units) if len(self) > 1 else np.array(0)
        )
        chunk_numbers, rows_in_chunk = np.divmod(
            np.broadcast_to(stack_rows, leading).ravel(), self.capacity
        )
        flat = positions.reshape(-1, size).astype(self.dtype)
        piece_size = self._max_rows_per_piece(len(rows_in_chunk))
        if len(self._chunks) == 1 and piece_size == len(flat) and not self.executor.is_remote:
            rows = self._chunks[0].rows(rows_in_chunk, flat, keeps_terms)
            return unpack_evaluation(rows.reshape(*leading, -1), size)
        # Group the rows by chunk, cut each group into pieces, and restore the order at the end.
        order = np.argsort(chunk_numbers, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(chunk_numbers[order])) + 1)
        piece_indices = [
            group[first : first + piece_size]
            for group in groups
            for first in range(0, len(group), piece_size)
        ]
        pieces = [
            (self._chunks[chunk_numbers[i[0]]], rows_in_chunk[i], flat[i], keeps_terms)
            for i in piece_indices
        ]
        local_map: Callable[..., Any] = (
            in_parallel if piece_size < len(flat) and usable_cores() > 1 else map
        )
        run = self.executor.map if self.executor.is_remote else local_map
        rows = np.concatenate([*run(_evaluate_piece, pieces)])[np.argsort(order, kind="stable")]
        return unpack_evaluation(rows.reshape(*leading, -1), size)

    def __call__(self, positions: np.ndarray, units: np.ndarray | None = None) -> Point:
        return self.evaluate_with_terms(positions, units, keeps_terms=False)[0]
