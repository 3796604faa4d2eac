"""Forecast from earlier origins, and score against what came."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.analysis.forecast import scores
from lawpal_jax.analysis.forecast.result import time_labels
from lawpal_jax.analysis.plotting.canvas import cells
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.reading import read_counts
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.results.fit import Fit
from lawpal_jax.fitting.results.inference_data import stream_array
from lawpal_jax.model.timeline import TIME_SLACK

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def hidden_after(data: Counts, time: float) -> Counts:
    """Later counts become missing. The shape stays, so fitting compiles nothing new."""
    values = {name: np.array(array) for name, array in data.values.items()}
    for name, array in values.items():
        array[data.schedules[name].times > time + TIME_SLACK] = np.nan
    return data.evolve(values=values)


def naive_samples(past: np.ndarray, ahead: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    """The last count, plus past changes drawn with either sign, and never below 0."""
    known = past[~np.isnan(past)]
    if len(known) < 2:
        raise InputError("The baseline needs at least two counts before each origin.")
    changes = rng.choice(np.diff(known), (draws, ahead)) * rng.choice([-1, 1], (draws, ahead))
    return np.maximum(known[-1] + changes.cumsum(1), 0)


def _score_series(
    series: str,
    future: xr.DataArray,
    observed: xr.DataArray,
    past: xr.DataArray,
    rng: np.random.Generator,
) -> Iterator[dict[str, Any]]:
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
        }


def backtest(
    fitter: Callable[[Counts], Fit],
    data: Counts | pd.Series | pd.DataFrame,
    origins: Sequence[Any],
    horizon: float,
    *,
    draws: int = 1000,
    seed: int = 0,
) -> pd.DataFrame:
    """Refit at each origin, forecast, and score beside a naive baseline.

    Args:
        fitter: Fits the data that it is given, in which counts after the origin are missing.
        data: All the counts. A series is the stream ``"cases"``.
        origins: The dates or times of the last report that each fit may see.
        horizon: How far to forecast.
        draws: Futures in each forecast.
        seed: For the forecasts and the baseline.

    Returns:
        A row for each origin, series, forecaster and later count.
    """
    import pandas as pd

    if not isinstance(data, Counts):
        data = read_counts(data) if isinstance(data, pd.DataFrame) else Counts(data)
    rng, tables = np.random.default_rng(seed), []
    for origin in origins:
        time = float(data.calendar.model_times(origin))
        if not data.times[0] <= time < data.times[-1]:
            raise InputError(f"The origin {origin} needs reports both by it and after it.")
        fit = replace(fitter(hidden_after(data, time)), data=data.until(origin))
        forecast = fit.forecast(horizon, draws=draws, seed=seed)
        for name, samples in forecast.counts.items():
            arrays = samples, stream_array(fit.require_model(), data, name), forecast.history[name]
            for parts in zip(*(cells(array, ("sample", "time")) for array in arrays), strict=True):
                future, observed, past = (part for _, part in parts)
                head = {"origin": time_labels([forecast.origin])[0], "status": fit.status}
                tables += [
                    pd.DataFrame(head | row)
                    for row in _score_series(parts[0][0], future, observed, past, rng)
                ]
    if not tables:
        raise InputError("A backtest needs at least one origin.")
    return pd.concat(tables).dropna(subset="observed").reset_index(drop=True)
