"""Spread work over the cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from lawpal_jax.numerics.safe import in_float32

Item = TypeVar("Item")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(
    function: Callable[[Any], Item], items: Iterable[Any], on_exit: Callable[[], None] | None = None
) -> list[Item]:
    """Map on a thread for each core or device. Compiled code runs without Python's lock.

    ``on_exit`` is called before waiting for the threads, so that an interrupt can stop them.
    """
    is_float64 = not in_float32()

    def call(item: Any) -> Item:
        with jax.enable_x64(is_float64):  # The caller's setting may be local to its thread.
            return function(item)

    pool = ThreadPoolExecutor(max(core_count(), jax.local_device_count()))
    try:
        return list(pool.map(call, items))
    finally:
        if on_exit is not None:
            on_exit()
        pool.shutdown(cancel_futures=True)
