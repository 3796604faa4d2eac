"""Backtests: fit to the data up to each of several origins, forecast, and score the forecasts."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.analysis.forecast.backtesting import hide_counts_after, score_forecast
from lawpal_jax.analysis.forecast.batches import unit_axis
from lawpal_jax.analysis.forecast.result import Forecast, time_labels
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.reading import read_counts
from lawpal_jax.data.versions import Versions
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.results.inference_data import stream_array
from lawpal_jax.numerics.xla.cache.identity import Identity
from lawpal_jax.progress import report_progress, waiting
from lawpal_jax.storage.atomic import require_writable
from lawpal_jax.storage.checkpoints import Checkpoint, State, in_rounds
from lawpal_jax.storage.counts import counts_to_values
from lawpal_jax.storage.fingerprints import fingerprint
from lawpal_jax.workflow.fits import BatchFit, Fit

if TYPE_CHECKING:
    import pandas as pd


def _data_known_at(data: Counts | Mapping[str, Counts] | Versions, origin: Any) -> Any:
    """The data that a fit at ``origin`` may see.

    One data set keeps its shape, with the later counts missing, so that every origin shares one
    compilation. In a mapping, a unit that cannot be cut there is replaced by its error.
    """
    if isinstance(data, Versions):
        return data.at(origin)
    if isinstance(data, Mapping):
        units: dict[str, Counts | InputError] = {}
        for label, counts in data.items():
            try:
                units[label] = counts.until(origin) if isinstance(counts, Counts) else counts
            except InputError as error:
                units[label] = error
        return units
    time = float(data.calendar.model_times(origin))
    if not data.times[0] <= time < data.times[-1]:
        raise InputError(f"The origin {origin} needs reports both by it and after it.")
    return hide_counts_after(data, time)


def _digest(data: Counts | Mapping[Any, Counts | InputError]) -> str:
    """A fingerprint of one data set, or of every unit's."""
    units = {"": data} if isinstance(data, Counts) else data
    return fingerprint(
        [[str(k), counts_to_values(v)] for k, v in units.items() if isinstance(v, Counts)]
    )


def _score_rows(
    fit: Fit | BatchFit,
    forecast: Forecast,
    final: Any,
    common_columns: dict[str, Any],
    rng: np.random.Generator,
) -> Iterator[dict[str, Any]]:
    """Score one origin's forecast against the ``final`` data, for a lone fit or each unit.

    Every row also gets ``common_columns``.
    """
    if isinstance(fit, Fit):
        if any(past.count("time").min() < 2 for past in forecast.history.values()):
            raise InputError("The baseline needs at least two counts before each origin.")
        truth = {n: stream_array(fit.require_model(), final, n) for n in forecast.counts}
        yield from score_forecast(forecast, truth, common_columns | {"status": fit.status}, rng)
        return
    model, labelled = (
        fit._require_inputs()[0],
        {str(label): counts for label, counts in final.items()},
    )
    for label in next(iter(forecast.counts.values()))[unit_axis(model)].values.tolist():
        if isinstance(labelled[label], Counts):
            truth = {n: stream_array(model, labelled[label], n) for n in forecast.counts}
            unit_columns = common_columns | {"unit": label, "status": fit.status[label]}
            yield from score_forecast(
                forecast, truth, unit_columns, rng, **{unit_axis(model): label}
            )


def backtest(
    fitter: Callable[[Any], Fit | BatchFit],
    data: Counts | pd.Series | pd.DataFrame | Mapping[str, Counts] | Versions,
    origins: Sequence[Any],
    horizon: float,
    *,
    draws: int = 1000,
    seed: int = 0,
    checkpoint: str | Path | None = None,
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
        checkpoint: A file that keeps the finished origins. The same call resumes from it. It first
            repeats one origin, to see that the fitter is the same.

    Returns:
        A row for each origin, unit, series, forecaster and later count.
    """
    import pandas as pd

    if not isinstance(data, Counts | Mapping | Versions):
        data = read_counts(data) if isinstance(data, pd.DataFrame) else Counts(data)
    if isinstance(data, Mapping) and not any(
        isinstance(counts, Counts) for counts in data.values()
    ):
        data = Counts(data)
    if not len(origins):
        raise InputError("A backtest needs at least one origin.")
    final: Any = data.at(late_reports=False) if isinstance(data, Versions) else data
    if (path := None if checkpoint is None else Path(checkpoint)) is not None:
        require_writable(path)

    def advance(state: State, done: int) -> tuple[State, int]:
        """Fit, forecast and score at the next origin. The state keeps the random stream's place."""
        report_progress(done / len(origins))
        origin, rng = origins[done], np.random.default_rng()
        rng.bit_generator.state = state["random"]
        with waiting(f"Fitting and forecasting from {origin}"):
            fit = fitter(_data_known_at(data, origin))
            if isinstance(data, Counts) and isinstance(fit, Fit):
                # Drop the hidden counts, so that the forecast starts at the origin.
                fit = replace(fit, data=data.until(origin))
            forecast = fit.forecast(horizon, draws=draws, seed=seed)
        dated = np.array(origin, forecast.origin.dtype) if isinstance(data, Versions) else None
        common_columns = {"origin": time_labels([forecast.origin if dated is None else dated])[0]}
        rows = pd.concat(
            map(pd.DataFrame, _score_rows(fit, forecast, final, common_columns, rng))
        ).to_dict("list")
        return {"random": rng.bit_generator.state, "tables": [*state["tables"], rows]}, done + 1

    def identify() -> Identity:
        """The identity of the data and settings, which is never certain.

        A fitter is any function, so only its results can show that it is the same.
        """
        known = [_digest(_data_known_at(data, origin)) for origin in origins]
        return Identity(
            fingerprint([known, _digest(final), [*map(str, origins)], horizon, draws, seed]), False
        )

    def agrees(state: State) -> bool:
        """Whether the first origin, done again, gives the stored scores."""
        now, then = (run["tables"][0]["crps"] for run in (advance(first_state, 0)[0], state))
        return len(now) == len(then) and np.allclose(now, then, rtol=1e-6, equal_nan=True)

    first_state: State = {"random": np.random.default_rng(seed).bit_generator.state, "tables": []}
    with waiting("The backtest"):
        last = in_rounds(
            "", len(origins), advance, first_state, Checkpoint(path, identify, agrees), False
        )
    table = (
        pd.concat(map(pd.DataFrame, last["tables"]))
        .dropna(subset="observed")
        .reset_index(drop=True)
    )
    if table.empty:
        raise InputError("No count came after these origins, so there is nothing to score.")
    return table
