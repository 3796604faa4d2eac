"""Pad a series to a standard length, so that series of different lengths share compiled code.

JAX compiles anew for each shape of array. The added steps have only missing counts, so they add
nothing to the log-likelihood, and the timeline marks them as padding.
"""

import jax
import numpy as np

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.model.timeline import Timeline


def padded_length(steps: int) -> int:
    """The standard length to which a series of ``steps`` steps is padded: 24, 48, 80, 112, ...

    The lengths are 32 apart at first. From 512 steps the spacing grows with the series, and adds at
    most an eighth. A wider spacing would save compilations, but waste more steps in each run.
    """
    if steps <= 24:
        return 24
    spacing = max(32, 2 ** (steps.bit_length() - 4))
    # Round up to the next length of the form 16 + k * spacing.
    return steps + (16 - steps) % spacing


def padded_timeline(timeline: Timeline, length: int | None = None) -> Timeline:
    """Extend a timeline to ``length`` steps, by default the next standard length.

    The last step is repeated, so that the model's functions are never called at a time that they
    do not cover.
    """
    steps = len(timeline.start)
    rows = np.arange(length or padded_length(steps))
    longer = jax.tree.map(lambda array: np.asarray(array)[np.minimum(rows, steps - 1)], timeline)
    return longer._replace(is_unpadded=rows < steps)


def padded(aligned: Aligned, length: int | None = None) -> Aligned:
    """Extend aligned data with missing counts to ``length``, by default the next standard one."""
    timeline, counts = padded_timeline(aligned.timeline, length), {}
    for name, array in aligned.counts.items():
        missing_rows = np.full((len(timeline.start) - len(array), *array.shape[1:]), np.nan)
        counts[name] = np.concatenate([array, missing_rows])
    return Aligned(timeline, counts, aligned.constants)
