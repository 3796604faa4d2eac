"""Digests that tie stored work to its inputs."""

import hashlib
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from lawpal_jax._version import __version__
from lawpal_jax.errors import LawpalWarning
from lawpal_jax.numerics.xla.cache.identity import Identity
from lawpal_jax.numerics.xla.cache.installation import software

Sameness = Literal["same", "different", "uncertain", "other release"]
"""The last two leave it to the stored numbers, which must be computed again."""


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
    """What an identity depends on, besides the model, the data and the settings."""
    return f"lawpal-jax {__version__}, {software()}"


def stamp(identity: Identity) -> dict[str, str]:
    """What stored work keeps, so that ``sameness`` can judge it later."""
    return {"identity": identity.digest, "release": release()}


def sameness(stored: Mapping[str, Any], identity: Identity) -> Sameness:
    """Whether stored work came from this computation, as far as its stamp can tell."""
    if stored.get("release") != release():
        return "other release"
    if stored["identity"] != identity.digest:
        return "different"
    return "same" if identity.is_certain else "uncertain"


def warn_of_other_release(path: Path) -> None:
    warnings.warn(
        f"{path} is from another release of lawpal-jax or JAX. Its values agree with this model "
        "and these data, so the run goes on from it.",
        LawpalWarning,
        stacklevel=3,
    )
