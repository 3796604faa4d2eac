"""Find whether a forecast depends on a parameter that the data do not inform.

Such a parameter is set by its prior alone. Dependence is measured over the futures, by the squared
rank (Spearman) correlation between the parameter and the last forecast report.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from lawpal_jax.shapes import Float

if TYPE_CHECKING:
    import xarray as xr

# About the share of the forecast's variance that a parameter must explain to be named. A lower one
# would give more notes on priors that hardly matter.
_MIN_SQUARED_CORRELATION = 0.03


def _standardised_ranks(
    columns: Float[np.ndarray, "draws columns"],
) -> Float[np.ndarray, "draws columns"]:
    """Each column's ranks, scaled to a mean of 0 and an sd of 1. Ties share a rank."""
    ranks = np.apply_along_axis(lambda column: np.searchsorted(np.sort(column), column), 0, columns)
    return (ranks - ranks.mean(0)) / np.maximum(ranks.std(0), 1e-12)


def prior_notes(draws: Mapping[str, np.ndarray], counts: Mapping[str, xr.DataArray]) -> list[str]:
    """A note that names the uninformed parameters which move the forecast, or an empty list.

    ``draws`` has those parameters' values in each future. One matters if it moves the last report's
    level, or its distance from the median.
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
        # With no dependence, a correlation of n draws has an sd of 1 / sqrt(n). So 16 / n asks for
        # four sds.
        if (correlations**2).max() > max(_MIN_SQUARED_CORRELATION, 16 / len(last_totals)):
            names.append(name)
    note = (
        f"The forecast rests on the prior of {' and '.join(names)}, which the data do not inform. "
        "Check that prior."
    )
    return [note] if names else []
