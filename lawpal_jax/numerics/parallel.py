"""Spread work over the cores."""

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
from lawpal_jax.progress import talking
from lawpal_jax.shapes import PyTree

Item = TypeVar("Item")
CPU_LANES = 32


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_CORES: ContextVar[int | None] = ContextVar("cores", default=None)


def usable_cores() -> int:
    """All of them, or this task's share where it is one of many."""
    return _CORES.get() or core_count()


@contextmanager
def using_cores(count: int) -> Iterator[None]:
    token = _CORES.set(count)
    try:
        yield
    finally:
        _CORES.reset(token)


@contextmanager
def threads(count: int | None = None) -> Iterator[Callable[[Callable[[], Item]], Future[Item]]]:
    """By default a thread for each usable core. Yields the function that gives them a task."""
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
    """Map on threads. Compiled code runs without Python's lock."""
    with threads() as submit:
        return [future.result() for future in [submit(partial(function, item)) for item in items]]


@contextmanager
def in_background(*tasks: Callable[[], object]) -> Iterator[None]:
    """Prepare for later work while the block runs. That work will meet any fault again."""

    def run_quietly() -> None:
        for task in tasks:
            with suppress(Exception), talking(False):
                task()

    with threads(1) as submit:
        submit(run_quietly)
        yield


def side_by_side(*tasks: Callable[[], Any]) -> list[Any]:
    """Each task's result. An earlier task's error comes first."""
    return in_parallel(lambda task: task(), tasks)


def map_in_lanes(function: Callable[[Any], Any], rows: PyTree, lanes: int) -> PyTree:
    """``lax.map`` in batches, padded so that no second program is compiled for a remainder."""
    count = len(jax.tree.leaves(rows)[0])

    def split_into_batches(array: Array) -> Array:
        filler = jnp.broadcast_to(array[-1:], (-count % lanes, *array.shape[1:]))
        return jnp.concatenate([array, filler]).reshape(-1, lanes, *array.shape[1:])

    results = jax.lax.map(jax.vmap(function), jax.tree.map(split_into_batches, rows))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:count], results)
