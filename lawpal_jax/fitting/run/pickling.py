"""Pickle a model and its tasks for Dask's workers, and run them there.

The model is pickled apart from the tasks, so that a worker can reuse one model object, and with it
the compiled code. Pickles are only sent, and never stored.
"""

import io
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from threading import Lock
from types import ModuleType
from typing import cast

import jax

from lawpal_jax.errors import InputError
from lawpal_jax.model.declaration import Model

# Workers have these themselves, so they are not sent even if they are source checkouts.
_LIBRARIES = frozenset({"__main__", "jax", "jaxlib", "lawpal_jax", "numpy", "numpyro", "scipy"})
_UNPICKLING_LOCK = Lock()


def _local_modules() -> list[ModuleType]:
    """The imported modules that are the user's files, such as one beside the model's file."""
    installed = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    installed.append(sysconfig.get_path("platstdlib"))
    return [
        module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and module.__name__ == name
        and name.partition(".")[0] not in _LIBRARIES
        and (file := vars(module).get("__file__") or "").endswith(".py")
        and not any(map(Path(file).is_relative_to, installed))
    ]


@contextmanager
def _pickling_by_value(modules: list[ModuleType]) -> Iterator[None]:
    """A context in which cloudpickle includes these modules' code, and not just their names."""
    import cloudpickle

    added = [m for m in modules if m.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


def _pickle_without_model(value: object, model: Model | None = None) -> bytes:
    """Pickle a value, with a placeholder in place of each reference to ``model``."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> str | None:
            return "model" if model is not None and part is model else None

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def pickle_for_workers(values: Sequence[object], model: Model | None = None) -> list[bytes]:
    """Pickle each value, with the code of the user's modules if that can be pickled.

    References to ``model`` become placeholders, which ``run_pickled_task`` fills in.
    """
    # A user's module may hold a lock or an open file, which cannot be pickled. The second attempt
    # sends no modules, since the workers may have copies.
    for modules in (_local_modules(), []):
        try:
            with _pickling_by_value(modules):
                return [_pickle_without_model(value, model) for value in values]
        except (TypeError, pickle.PicklingError) as error:
            failure = error
    raise InputError(
        f"The model cannot be sent to the workers: {failure}. Move that object into a module "
        "that is installed on them."
    )


@lru_cache(maxsize=4)
def _cached_model(pickled_model: bytes, is_float64: bool) -> Model:
    """Unpickle a model once for each precision, so that a worker's tasks share compiled code."""
    return cast(Model, pickle.loads(pickled_model))


def run_pickled_task(model: bytes, task: bytes, is_float64: bool) -> object:
    """On a worker: unpickle a task, put the model back into it, and call it."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, _: object) -> Model:
            return _cached_model(model, is_float64)

    with jax.enable_x64(is_float64):  # JAX's arrays take the precision in which they are loaded.
        with _UNPICKLING_LOCK:
            function = Unpickler(io.BytesIO(task)).load()
        return function()


@contextmanager
def explaining_missing_modules() -> Iterator[None]:
    """A context that turns a worker's failure to import a module into an error with advice."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"A worker cannot import {error.name!r}, which the model needs. Install it on the "
            "workers, or ship its file with client.upload_file. A file of your own is sent with "
            "the model if it is imported at the top of the model's file."
        ) from None
