"""Digests that tie stored work to its inputs."""

import hashlib
import json
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np

from lawpal_jax._version import __version__
from lawpal_jax.errors import LawpalWarning


def fingerprint(value: object) -> str:
    """A digest of nested values and arrays, which is the same in every process."""

    def encode(item: object) -> object:
        if not hasattr(item, "shape"):
            return repr(item)
        array = np.asarray(item, dtype=float)
        canonical = np.where(np.isnan(array), np.nan, array + 0.0)
        return [array.shape, hashlib.sha256(canonical.tobytes()).hexdigest()]

    return hashlib.sha256(json.dumps(value, default=encode, sort_keys=True).encode()).hexdigest()


def release() -> str:
    """What a digest of computed numbers depends on, besides the inputs."""
    return f"lawpal-jax {__version__}, JAX {version('jax')}"


def warn_of_other_release(path: Path) -> None:
    warnings.warn(
        f"{path} is from another release of lawpal-jax or JAX. Its values agree with this model "
        "and these data, so the run goes on from it.",
        LawpalWarning,
        stacklevel=3,
    )
