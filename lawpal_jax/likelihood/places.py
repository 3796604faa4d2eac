"""Helpers for messages about single blocks of a model, which are usually places."""

import warnings
from collections.abc import Sequence

import numpy as np

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import LawpalWarning
from lawpal_jax.model.declaration import Model
from lawpal_jax.numerics.concrete import is_concrete
from lawpal_jax.shapes import Int

_MAX_NAMES_LISTED = 10


def abbreviated_list(names: Sequence[str]) -> str:
    """Join the first few names with commas, and say how many more there are."""
    others = (
        f", and {len(names) - _MAX_NAMES_LISTED:,} more" if len(names) > _MAX_NAMES_LISTED else ""
    )
    return ", ".join(names[:_MAX_NAMES_LISTED]) + others


def counts_by_block(model: Model, aligned: Aligned, stratum: str) -> Int[np.ndarray, " block"]:
    """How many counts each label of the stratum has, in the streams that have that axis."""
    total = np.zeros(len(model.strata[stratum]), int)
    for name, counts in aligned.counts.items():
        if stratum in (axes := model.structure.channels[name].axes):
            by_label = np.moveaxis(~np.isnan(counts), axes.index(stratum) - len(axes), 0)
            total += by_label.reshape(len(total), -1).sum(1)
    return total


def warn_of_unseen_blocks(model: Model, aligned: Aligned, stratum: str) -> None:
    """Warn of blocks that have no counts when others do. The cause is often a misspelt label."""
    if not is_concrete(aligned.counts):
        return
    counts = counts_by_block(model, aligned, stratum)
    if not counts.any():
        return
    if unseen := [repr(model.strata[stratum][index]) for index in np.flatnonzero(counts == 0)]:
        warnings.warn(
            f"There are no counts for {stratum} {abbreviated_list(unseen)}. Each such block "
            "follows the model alone, and adds nothing to the log-likelihood.",
            LawpalWarning,
            stacklevel=4,
        )
