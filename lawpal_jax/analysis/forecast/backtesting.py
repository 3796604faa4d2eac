"""Score a forecast from an earlier date against the counts that followed, beside a naive one.

``workflow/backtests.py`` refits at each origin, and calls these functions to hide the later counts
and to make the table's rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.analysis.forecast import scores
from lawpal_jax.analysis.forecast.result import Forecast, time_labels
from lawpal_jax.analysis.plotting.canvas import split_series
from lawpal_jax.data.counts import Counts
from lawpal_jax.model.timeline import TIME_SLACK
from lawpal_jax.shapes import Float

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def hide_counts_after(data: Counts, time: float) -> Counts:
    """The data, with every count after ``time`` made missing.

    The shapes stay the same, so fitting compiles nothing new.
    """
    values = {name: np.array(array) for name, array in data.values.items()}
    for name, array in values.items():
        array[data.schedules[name].times > time + TIME_SLACK] = np.nan
    return data.evolve(values=values)


def naive_samples(
    past: Float[np.ndarray, " reports"], horizon: int, draws: int, rng: np.random.Generator
) -> Float[np.ndarray, "draws horizon"]:
    """Samples of the baseline forecast: a random walk from the last count, never below 0.

    Its steps are the series' past changes, drawn with either sign. With fewer than two counts,
    every sample is NaN.
    """
    known = past[~np.isnan(past)]
    if len(known) < 2:
        return np.full((draws, horizon), np.nan)
    changes = rng.choice(np.diff(known), (draws, horizon)) * rng.choice([-1, 1], (draws, horizon))
    return np.maximum(known[-1] + changes.cumsum(1), 0)


def _score_series(
    series: str,
    future: xr.DataArray,
    observed: xr.DataArray,
    past: xr.DataArray,
    rng: np.random.Generator,
) -> Iterator[dict[str, Any]]:
    """Yield one series' scores at every horizon, as columns: the model's, then the baseline's."""
    actual = observed.reindex(time=future["time"]).values
    baseline = naive_samples(past.values, len(actual), len(future), rng)
    for label, samples in (("model", future.values), ("baseline", baseline)):
        yield {
            "series": series,
            "forecaster": label,
            "horizon": np.arange(1, len(actual) + 1),
            "time": time_labels(future["time"]),
            "observed": actual,
            "median": np.median(samples, axis=0),
            "wis": scores.weighted_interval_score(actual, samples),
            "crps": scores.crps(actual, samples),
            "covered_50": scores.coverage(actual, samples, 0.5),
            "covered_90": scores.coverage(actual, samples, 0.9),
            "covered_95": scores.coverage(actual, samples, 0.95),
        }


def score_forecast(
    forecast: Forecast,
    truth: Mapping[str, xr.DataArray],
    common_columns: dict[str, Any],
    rng: np.random.Generator,
    **where: str,
) -> Iterator[dict[str, Any]]:
    """Yield the columns of the backtest's table for each series and forecaster.

    ``truth`` has each stream's eventual counts, and ``common_columns`` go into every row. ``where``
    selects labels of the forecast, such as one unit of a batch.
    """
    for name, observed in truth.items():
        future, past = (
            arrays[name].sel(where, drop=True) for arrays in (forecast.counts, forecast.history)
        )
        parts = (split_series(array, ("sample", "time")) for array in (future, observed, past))
        for (title, samples), (_, actual), (_, earlier) in zip(*parts, strict=True):
            yield from (
                common_columns | row for row in _score_series(title, samples, actual, earlier, rng)
            )


def summarise_backtest(table: pd.DataFrame) -> pd.DataFrame:
    """Mean scores and coverage by horizon and overall, on counts that both forecasters scored."""
    import pandas as pd

    model, naive = (
        table[table["forecaster"] == forecaster].reset_index()
        for forecaster in ("model", "baseline")
    )
    both = model.assign(baseline=naive["wis"]).dropna(subset="baseline")

    def summarise(group: pd.DataFrame) -> dict[str, float]:
        summary = {
            "counts": len(group),
            "wis": group["wis"].mean(),
            "baseline": group["baseline"].mean(),
        }
        summary["relative_wis"] = (
            summary["wis"] / summary["baseline"] if summary["baseline"] else np.nan
        )
        return summary | {name: group[name].mean() for name in ("covered_50", "covered_95")}

    rows = {str(horizon): summarise(group) for horizon, group in both.groupby("horizon")} | {
        "all": summarise(both)
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("horizon")
