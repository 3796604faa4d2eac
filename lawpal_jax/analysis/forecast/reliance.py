"""Whether a forecast rests on a parameter that only its prior sets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

_LEAST_SQUARED_CORRELATION = 0.03


def _standardised_ranks(columns: np.ndarray) -> np.ndarray:
    ranks = np.apply_along_axis(lambda column: np.searchsorted(np.sort(column), column), 0, columns)
    return (ranks - ranks.mean(0)) / np.maximum(ranks.std(0), 1e-12)


def prior_notes(draws: Mapping[str, np.ndarray], counts: Mapping[str, xr.DataArray]) -> list[str]:
    """``draws`` are those behind each future, of the parameters that the data do not inform.

    One matters if it moves the last report's level, or its distance from the median.
    """
    last_totals = np.column_stack(
        [samples.values[:, -1].reshape(len(samples), -1).sum(1) for samples in counts.values()]
    )
    level = _standardised_ranks(last_totals)
    outcomes, names = np.hstack([level, _standardised_ranks(np.abs(level))]), []
    for name, values in draws.items():
        correlations = (
            _standardised_ranks(values.reshape(len(last_totals), -1)).T
            @ outcomes
            / len(last_totals)
        )
        if (correlations**2).max() > max(_LEAST_SQUARED_CORRELATION, 16 / len(last_totals)):
            names.append(name)
    note = (
        f"The forecast rests on the prior of {' and '.join(names)}, which the data do not inform. "
        "Check that prior."
    )
    return [note] if names else []
