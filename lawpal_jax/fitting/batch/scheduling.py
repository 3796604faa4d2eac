"""Hand chunks to threads or to Dask workers, and yield each as it finishes."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import lru_cache
from threading import Lock
from typing import TYPE_CHECKING

import jax

from lawpal_jax.fitting.batch.jobs import Job, UnitResult
from lawpal_jax.fitting.batch.units import Unit
from lawpal_jax.numerics.parallel import core_count

if TYPE_CHECKING:
    from distributed import Client

_UNPACKING = Lock()


def on_threads(job: Job, chunks: list[list[Unit]]) -> Iterator[dict[str, UnitResult]]:
    # Several devices share each chunk. A second thread then only overlaps Python's part.
    pool = ThreadPoolExecutor(core_count() if jax.local_device_count() == 1 else 2)
    try:
        for future in as_completed([pool.submit(job.run, chunk) for chunk in chunks]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


@lru_cache(maxsize=4)
def _unpacked(message: bytes) -> Job:
    """A worker keeps one model object for all of a job's chunks, and so compiles once."""
    return pickle.loads(message)


def _run_on_worker(message: bytes, units: list[Unit]) -> dict[str, UnitResult]:
    with _UNPACKING:
        job = _unpacked(message)
    return job.run(units)


def on_cluster(
    job: Job, chunks: list[list[Unit]], client: Client
) -> Iterator[dict[str, UnitResult]]:
    """Dask gives a dead worker's chunks to the others. Pickle is its transport: none is stored."""
    import cloudpickle
    import distributed

    message = cloudpickle.dumps(job)
    futures = [client.submit(_run_on_worker, message, chunk, pure=False) for chunk in chunks]
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()
            future.release()
    finally:
        client.cancel(futures)
