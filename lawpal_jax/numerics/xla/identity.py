"""Text that is the same in two processes only if they would compile the same code."""

import dataclasses
import hashlib
import os
import platform
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path

import jax
import jaxlib
import numpy as np
import numpyro
from jax.tree_util import PyTreeDef
from numpyro.distributions import Distribution

_PACKAGE = Path(__file__).parents[2]
_VERSIONED = (_PACKAGE.name, "builtins", "jax", "numpy", "numpyro")
_IDLE_SETTINGS = ("cache", "dump", "log", "traceback")


class UnknownCodeError(Exception):
    """The value holds code whose version cannot be told."""


def is_versioned(item: type | Callable[..., object]) -> bool:
    return (item.__module__ or "").partition(".")[0] in _VERSIONED


def _name(item: type | Callable[..., object]) -> str:
    if not is_versioned(item) or "<" in item.__qualname__:
        raise UnknownCodeError
    return f"{item.__module__}.{item.__qualname__}"


def describe(value: object, stand_in: Callable[[object], str | None]) -> str:
    """``stand_in`` may give the text for any part."""

    def parts(*items: object) -> str:
        return f"({','.join(describe(item, stand_in) for item in items)})"

    if (text := stand_in(value)) is not None:
        return text
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
        digest = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
        return f"{value.dtype}{value.shape}{digest}"
    if isinstance(value, PyTreeDef):
        node = value.node_data()
        if node is not None and issubclass(node[0], Distribution):
            raise UnknownCodeError  # The order of its leaves differs between processes.
        return parts(node, *value.children())
    if isinstance(value, type) or hasattr(value, "__code__"):
        return _name(value)  # type: ignore[arg-type]
    kind = _name(type(value))
    if isinstance(value, tuple | list):
        return kind + parts(*value)
    if isinstance(value, set | frozenset):
        return kind + parts(*sorted(describe(item, stand_in) for item in value))
    if isinstance(value, Mapping):
        return kind + parts(*value.items())
    if dataclasses.is_dataclass(value):
        return kind + parts(*(getattr(value, field.name) for field in dataclasses.fields(value)))
    raise UnknownCodeError


@cache
def _installation() -> str:
    source = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source.update(path.read_bytes())
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = sorted({x for x in lines if x.startswith(("flags", "Features", "model"))})
    except OSError:
        processor = []
    versions = [library.__version__ for library in (jax, jaxlib, np, numpyro)]
    system = platform.python_version(), platform.machine(), processor or platform.node()
    return repr((source.hexdigest(), versions, system))


def environment() -> str:
    """The package's source, its libraries, the processor, and their settings."""
    settings = {
        name: value
        for name, value in sorted(jax.config.values.items())
        if not any(word in name for word in _IDLE_SETTINGS)
    }
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LAWPAL_FUSE")]
    return repr((_installation(), settings, flags))
