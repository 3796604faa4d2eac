"""Results as values that JSON accepts."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def to_json_values(value: object) -> Any:
    """Convert a value to numbers, lists and dicts for JSON. NaN and infinity become None."""
    if isinstance(value, Mapping):
        return {key: to_json_values(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [to_json_values(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
