"""Digests that tie stored work to the model, data, settings and release that produced it."""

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
"""Whether stored work came from the present computation.

After "uncertain" or "other release", the caller must compute stored numbers again and compare.
"""


def fingerprint(value: object) -> str:
    """A digest of nested values and arrays, which is the same in every process."""

    def encode(item: object) -> object:
        if not hasattr(item, "shape"):
            return repr(item)
        array = np.asarray(item, dtype=float)
        # NaNs can differ in their bits, and so can 0.0 and -0.0. Each gets one form.
        canonical = np.where(np.isnan(array), np.nan, array + 0.0)
        return [array.shape, hashlib.sha256(canonical.tobytes()).hexdigest()]

    return hashlib.sha256(json.dumps(value, default=encode, sort_keys=True).encode()).hexdigest()


def release() -> str:
    """The versions of this package and its libraries. Identities are comparable only within one."""
    return f"lawpal-jax {__version__}, {software()}"


def stamp(identity: Identity) -> dict[str, str]:
    """The identity's digest and the release, to store with work for ``sameness`` to judge later."""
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
