"""Add steps that count for nothing, so that series of different lengths share compiled code."""

import jax
import numpy as np

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.model.timeline import Timeline


def room_for(steps: int) -> int:
    """A length to pad to: 24, 48, 80, 112 and so on, and for long series an eighth more at most."""
    if steps <= 24:
        return 24
    spacing = max(32, 2 ** (steps.bit_length() - 4))
    return steps + (16 - steps) % spacing


def padded_timeline(timeline: Timeline, length: int | None = None) -> Timeline:
    """The last step repeats, so that no function is called at a time that it does not cover."""
    steps = len(timeline.start)
    rows = np.arange(length or room_for(steps))
    longer = jax.tree.map(lambda array: np.asarray(array)[np.minimum(rows, steps - 1)], timeline)
    return longer._replace(is_real=rows < steps)


def padded(aligned: Aligned, length: int | None = None) -> Aligned:
    timeline, counts = padded_timeline(aligned.timeline, length), {}
    for name, array in aligned.counts.items():
        missing_rows = np.full((len(timeline.start) - len(array), *array.shape[1:]), np.nan)
        counts[name] = np.concatenate([array, missing_rows])
    return Aligned(timeline, counts, aligned.constants)
