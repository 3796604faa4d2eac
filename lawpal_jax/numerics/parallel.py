"""Threads and progress bars for long runs."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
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
    wide = not in_float32()

    def call(item: Any) -> Item:
        with jax.enable_x64(wide):  # The caller's setting may be local to its thread.
            return function(item)

    pool = ThreadPoolExecutor(max(core_count(), jax.local_device_count()))
    try:
        return list(pool.map(call, items))
    finally:
        if on_exit is not None:
            on_exit()
        pool.shutdown(cancel_futures=True)


@contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """A bar on standard error. Yields the function that advances it."""
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True, force_jupyter=False)
    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    with Progress(*columns, console=console, redirect_stdout=False) as bar:
        yield partial(bar.advance, bar.add_task(label, total=total))
