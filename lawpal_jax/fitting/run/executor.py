"""Executors, which map a function over pieces of work, locally or on a Dask cluster."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import jax

from lawpal_jax.fitting.run.pickling import (
    explaining_missing_modules,
    pickle_for_workers,
    run_pickled_task,
)
from lawpal_jax.fitting.run.planning import Hardware
from lawpal_jax.model.declaration import Model
from lawpal_jax.numerics.parallel import threads, usable_cores, using_cores
from lawpal_jax.numerics.placement import on_accelerator, working_on
from lawpal_jax.numerics.safe import in_float32

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")


class Executor:
    """Runs pieces of work on this machine's threads.

    The pieces go to its devices in turn, unless the caller has set a default device.
    """

    is_remote = False

    def hardware(self) -> Hardware:
        return Hardware.here()

    def concurrency(self) -> int:
        """How many pieces run at once."""
        return usable_cores()

    def as_finished(
        self, function: Callable[[Any], Result], pieces: Sequence[Any], per_accelerator: int = 1
    ) -> Iterator[tuple[int, Result]]:
        """Yield each piece's index and result, in the order in which they finish.

        An accelerator has at most ``per_accelerator`` threads feeding it.
        """
        chosen_device = jax.default_device.value
        devices = (
            jax.local_devices()
            if chosen_device is None and jax.local_device_count() > 1
            else [None]
        )
        thread_count = max(usable_cores(), len(devices))
        if on_accelerator():
            thread_count = min(thread_count, len(devices) * per_accelerator)
        cores_per_piece = max(usable_cores() // max(min(thread_count, len(pieces)), 1), 1)

        def run(number: int) -> tuple[int, Result]:
            with working_on(devices[number % len(devices)]), using_cores(cores_per_piece):
                return number, function(pieces[number])

        with threads(thread_count) as submit:
            for future in as_completed([submit(partial(run, n)) for n in range(len(pieces))]):
                yield future.result()

    def map(self, function: Callable[[Any], Result], pieces: Sequence[Any]) -> list[Result]:
        """The function's result for each piece, in the order of the pieces."""
        results = dict(self.as_finished(function, pieces))
        return [results[number] for number in range(len(pieces))]


def _worker_hardware() -> Hardware:
    """The hardware of the Dask worker that runs this, within its limits on threads and memory."""
    import distributed

    worker, here = distributed.get_worker(), Hardware.here()
    worker_limit = None if here.is_accelerated else worker.memory_manager.memory_limit
    return here._replace(
        cores=worker.state.nthreads, memory=min(here.memory, worker_limit or math.inf)
    )


class Cluster(Executor):
    """Runs pieces of work for one model on Dask's workers.

    If a worker dies, Dask gives its pieces to the others.
    """

    is_remote = True

    def __init__(self, client: Client, model: Model) -> None:
        self._client = client
        self._model = model
        (self._pickled_model,) = pickle_for_workers([model])

    def hardware(self) -> Hardware:
        """The hardware of one worker, which is taken to be like the rest. This waits for one."""
        with explaining_missing_modules():
            hardware = self._client.submit(_worker_hardware, pure=False).result()
        return hardware._replace(machines=max(len(self._client.nthreads()), 1))

    def concurrency(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def as_finished(
        self, function: Callable[[Any], Result], pieces: Sequence[Any], per_accelerator: int = 1
    ) -> Iterator[tuple[int, Result]]:
        import distributed

        tasks = pickle_for_workers([partial(function, piece) for piece in pieces], self._model)
        submit = partial(self._client.submit, run_pickled_task, self._pickled_model, pure=False)
        numbers = {submit(task, not in_float32()): number for number, task in enumerate(tasks)}
        try:
            with explaining_missing_modules():
                for future in distributed.as_completed(numbers, loop=self._client.loop):
                    yield numbers[future], future.result()
                    future.release()
        finally:
            self._client.cancel(list(numbers))


LOCAL_EXECUTOR = Executor()
"""The default executor: this machine."""
