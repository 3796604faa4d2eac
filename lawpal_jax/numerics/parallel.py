"""Spread work over the CPU's cores with threads, and over its vector units with batches."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.numerics.safe import in_float32
from lawpal_jax.progress import showing_progress
from lawpal_jax.shapes import PyTree

Item = TypeVar("Item")
# How many members of a batch a CPU runs at once: few enough that their intermediate arrays stay in
# the cache.
CPU_LANES = 32


def core_count() -> int:
    """The number of cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_CORES: ContextVar[int | None] = ContextVar("cores", default=None)


def usable_cores() -> int:
    """The number of cores that this task should use: all, unless ``using_cores`` set a share."""
    return _CORES.get() or core_count()


@contextmanager
def using_cores(count: int) -> Iterator[None]:
    """Make ``usable_cores`` return ``count`` within the block."""
    token = _CORES.set(count)
    try:
        yield
    finally:
        _CORES.reset(token)


@contextmanager
def threads(count: int | None = None) -> Iterator[Callable[[Callable[[], Item]], Future[Item]]]:
    """Open a pool of threads, and yield the function that submits a task to it.

    By default there is a thread for each usable core. Tasks inherit the caller's context variables,
    JAX precision and default device.
    """
    is_float64, device = not in_float32(), jax.default_device.value

    def call(task: Callable[[], Item]) -> Item:
        # The caller's settings may be local to its thread.
        with jax.enable_x64(is_float64), jax.default_device(device):
            return task()

    pool = ThreadPoolExecutor(count or usable_cores())
    is_interrupted = False
    try:
        yield lambda task: pool.submit(copy_context().run, call, task)
    except KeyboardInterrupt:
        is_interrupted = True
        raise
    finally:
        # A running task cannot be cancelled, and may be a long compilation. After Ctrl-C it is left
        # to end by itself, so that the caller can save its checkpoint at once.
        pool.shutdown(wait=not is_interrupted, cancel_futures=True)


def in_parallel(function: Callable[[Any], Item], items: Iterable[Any]) -> list[Item]:
    """Map a function over items on threads. Compiled code releases the GIL, so they overlap."""
    with threads() as submit:
        return [future.result() for future in [submit(partial(function, item)) for item in items]]


@contextmanager
def in_background(*tasks: Callable[[], object]) -> Iterator[None]:
    """Run tasks that prepare for later work, such as compiling, while the block runs.

    Their errors are ignored, since the later work will raise them again.
    """

    def run_quietly() -> None:
        for task in tasks:
            with suppress(Exception), showing_progress(False):
                task()

    with threads(1) as submit:
        submit(run_quietly)
        yield


def run_concurrently(*tasks: Callable[[], Any]) -> list[Any]:
    """Run tasks on threads, and return their results. If several fail, raise the first's error."""
    return in_parallel(lambda task: task(), tasks)


def map_in_lanes(function: Callable[[Any], Any], rows: PyTree, lanes: int) -> PyTree:
    """Map a function over the first axis of ``rows``, vectorised over ``lanes`` rows at a time.

    This is ``lax.map`` with a batch size, except that the last batch is padded, so that no second
    program is compiled for a remainder.
    """
    count = len(jax.tree.leaves(rows)[0])

    def split_into_batches(array: Array) -> Array:
        filler = jnp.broadcast_to(array[-1:], (-count % lanes, *array.shape[1:]))
        return jnp.concatenate([array, filler]).reshape(-1, lanes, *array.shape[1:])

    results = jax.lax.map(jax.vmap(function), jax.tree.map(split_into_batches, rows))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:count], results)
