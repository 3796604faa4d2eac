"""Forecast from earlier origins, and score against what came."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.analysis.forecast import scores
from lawpal_jax.analysis.forecast.batches import unit_axis
from lawpal_jax.analysis.forecast.result import Forecast, time_labels
from lawpal_jax.analysis.plotting.canvas import cells
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.reading import read_counts
from lawpal_jax.data.versions import Versions
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.batch.result import BatchFit
from lawpal_jax.fitting.results.fit import Fit
from lawpal_jax.fitting.results.inference_data import stream_array
from lawpal_jax.model.timeline import TIME_SLACK
from lawpal_jax.progress import counted, waiting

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
        return np.full((draws, ahead), np.nan)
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
            "covered_95": scores.coverage(actual, samples, 0.95),
        }


def _rows(
    forecast: Forecast,
    truth: Mapping[str, xr.DataArray],
    head: dict[str, Any],
    rng: np.random.Generator,
    **where: str,
) -> Iterator[dict[str, Any]]:
    for name, observed in truth.items():
        future, past = (
            own[name].sel(where, drop=True) for own in (forecast.counts, forecast.history)
        )
        parts = (cells(array, ("sample", "time")) for array in (future, observed, past))
        for (title, ahead), (_, came), (_, before) in zip(*parts, strict=True):
            yield from (head | row for row in _score_series(title, ahead, came, before, rng))


def _known_by(data: Counts | Mapping[str, Counts] | Versions, origin: Any) -> Any:
    if isinstance(data, Versions):
        return data.at(origin)
    if isinstance(data, Mapping):
        units: dict[str, Counts | InputError] = {}
        for label, own in data.items():
            try:
                units[label] = own.until(origin) if isinstance(own, Counts) else own
            except InputError as error:
                units[label] = error
        return units
    time = float(data.calendar.model_times(origin))
    if not data.times[0] <= time < data.times[-1]:
        raise InputError(f"The origin {origin} needs reports both by it and after it.")
    return hidden_after(data, time)


def backtest(
    fitter: Callable[[Any], Fit | BatchFit],
    data: Counts | pd.Series | pd.DataFrame | Mapping[str, Counts] | Versions,
    origins: Sequence[Any],
    horizon: float,
    *,
    draws: int = 1000,
    seed: int = 0,
) -> pd.DataFrame:
    """Refit at each origin, forecast, and score beside a naive baseline.

    Args:
        fitter: Fits the data that it is given, which hold no count from after the origin. For
            units it gets a mapping, and returns a batch.
        data: All the counts; those of each unit; or ``Versions``, so that each fit sees them as
            they were then known, and is scored on the newest. A series is the stream ``"cases"``.
        origins: The dates or times of the last report, or version, that each fit may see.
        horizon: How far to forecast, from the last report.
        draws: Futures in each forecast.
        seed: For the forecasts and the baseline.

    Returns:
        A row for each origin, unit, series, forecaster and later count.
    """
    import pandas as pd

    if not isinstance(data, Counts | Mapping | Versions):
        data = read_counts(data) if isinstance(data, pd.DataFrame) else Counts(data)
    if isinstance(data, Mapping) and not any(isinstance(own, Counts) for own in data.values()):
        data = Counts(data)
    if not len(origins):
        raise InputError("A backtest needs at least one origin.")
    final: Any = data.at(late_reports=False) if isinstance(data, Versions) else data
    rng, rows = np.random.default_rng(seed), list[dict[str, Any]]()
    for origin in counted("The backtest", origins):
        with waiting(f"Fitting and forecasting from {origin}"):
            fit = fitter(_known_by(data, origin))
            if isinstance(data, Counts) and isinstance(fit, Fit):
                fit = replace(fit, data=data.until(origin))
            forecast = fit.forecast(horizon, draws=draws, seed=seed)
        dated = np.array(origin, forecast.origin.dtype) if isinstance(data, Versions) else None
        head = {"origin": time_labels([forecast.origin if dated is None else dated])[0]}
        if isinstance(fit, Fit):
            if any(past.count("time").min() < 2 for past in forecast.history.values()):
                raise InputError("The baseline needs at least two counts before each origin.")
            truth = {n: stream_array(fit.require_model(), final, n) for n in forecast.counts}
            rows += _rows(forecast, truth, head | {"status": fit.status}, rng)
            continue
        model = fit._require_inputs()[0]
        labelled = {str(label): own for label, own in final.items()}
        for label in next(iter(forecast.counts.values()))[unit_axis(model)].values.tolist():
            if isinstance(labelled[label], Counts):
                truth = {n: stream_array(model, labelled[label], n) for n in forecast.counts}
                own = head | {"unit": label, "status": fit.status[label]}
                rows += _rows(forecast, truth, own, rng, **{unit_axis(model): label})
    table = pd.concat(map(pd.DataFrame, rows)).dropna(subset="observed").reset_index(drop=True)
    if table.empty:
        raise InputError("No count came after these origins, so there is nothing to score.")
    return table


def summarise_backtest(table: pd.DataFrame) -> pd.DataFrame:
    """By horizon and in all, over the counts that both forecasters scored."""
    import pandas as pd

    ours, naive = (table[table["forecaster"] == own].reset_index() for own in ("model", "baseline"))
    both = ours.assign(baseline=naive["wis"]).dropna(subset="baseline")

    def row(own: pd.DataFrame) -> dict[str, float]:
        scored = {"counts": len(own), "wis": own["wis"].mean(), "baseline": own["baseline"].mean()}
        scored["relative_wis"] = (
            scored["wis"] / scored["baseline"] if scored["baseline"] else np.nan
        )
        return scored | {name: own[name].mean() for name in ("covered_50", "covered_95")}

    rows = {str(horizon): row(own) for horizon, own in both.groupby("horizon")} | {"all": row(both)}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("horizon")
