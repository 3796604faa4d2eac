"""What to tell the user about single blocks, which are usually places."""

import warnings
from collections.abc import Sequence

import numpy as np

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import LawpalWarning
from lawpal_jax.model.declaration import Model
from lawpal_jax.numerics.concrete import is_concrete

_MAX_NAMES_LISTED = 10


def some_of(names: Sequence[str]) -> str:
    others = (
        f", and {len(names) - _MAX_NAMES_LISTED:,} more" if len(names) > _MAX_NAMES_LISTED else ""
    )
    return ", ".join(names[:_MAX_NAMES_LISTED]) + others


def counts_by_block(model: Model, aligned: Aligned, stratum: str) -> np.ndarray:
    """How many counts each label has, in the streams that tell the labels apart."""
    total = np.zeros(len(model.strata[stratum]), int)
    for name, counts in aligned.counts.items():
        if stratum in (axes := model.structure.channels[name].axes):
            by_label = np.moveaxis(~np.isnan(counts), axes.index(stratum) - len(axes), 0)
            total += by_label.reshape(len(total), -1).sum(1)
    return total


def warn_of_unseen_blocks(model: Model, aligned: Aligned, stratum: str) -> None:
    """A place with no counts, among some that have them, is often a misspelt label."""
    if not is_concrete(aligned.counts):
        return
    counts = counts_by_block(model, aligned, stratum)
    if not counts.any():
        return
    if unseen := [repr(model.strata[stratum][index]) for index in np.flatnonzero(counts == 0)]:
        warnings.warn(
            f"There are no counts for {stratum} {some_of(unseen)}. Each such block follows the "
            "model alone, and adds nothing to the log-likelihood.",
            LawpalWarning,
            stacklevel=4,
        )
