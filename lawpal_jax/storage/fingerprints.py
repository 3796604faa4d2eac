"""Digests that tie stored work to its inputs."""

import hashlib
import json
from typing import Any

import numpy as np


def fingerprint(value: Any) -> str:
    """A digest of nested values and arrays, which is the same in every process."""

    def encode(item: Any) -> Any:
        if not hasattr(item, "shape"):
            return repr(item)
        array = np.asarray(item, dtype=float)
        canonical = np.where(np.isnan(array), np.nan, array + 0.0)
        return [array.shape, hashlib.sha256(canonical.tobytes()).hexdigest()]

    return hashlib.sha256(json.dumps(value, default=encode, sort_keys=True).encode()).hexdigest()
