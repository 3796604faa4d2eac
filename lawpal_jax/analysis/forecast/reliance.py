"""Whether a forecast rests on a parameter that only its prior sets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

_LEAST_SHARE = 0.03


def _standard_ranks(columns: np.ndarray) -> np.ndarray:
    ranks = np.apply_along_axis(lambda own: np.searchsorted(np.sort(own), own), 0, columns)
    return (ranks - ranks.mean(0)) / np.maximum(ranks.std(0), 1e-12)


def prior_notes(draws: Mapping[str, np.ndarray], counts: Mapping[str, xr.DataArray]) -> list[str]:
    """``draws`` are those behind each future, of the parameters that the data do not inform.

    One matters if it moves the last report's level, or its distance from the median.
    """
    ends = np.column_stack(
        [own.values[:, -1].reshape(len(own), -1).sum(1) for own in counts.values()]
    )
    level = _standard_ranks(ends)
    outcomes, names = np.hstack([level, _standard_ranks(np.abs(level))]), []
    for name, values in draws.items():
        correlations = _standard_ranks(values.reshape(len(ends), -1)).T @ outcomes / len(ends)
        if (correlations**2).max() > max(_LEAST_SHARE, 16 / len(ends)):
            names.append(name)
    note = (
        f"The forecast rests on the prior of {' and '.join(names)}, which the data do not inform. "
        "Check that prior."
    )
    return [note] if names else []
