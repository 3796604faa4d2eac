"""A forecast's samples, and the tables made from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from lawpal_jax.analysis.plotting.canvas import (
    BLUE,
    Panels,
    cells,
    draw_bands,
    draw_counts,
    finish,
    flagged,
    with_panels,
)
from lawpal_jax.errors import InputError, require_count
from lawpal_jax.fitting.results.status import OK, caution, warn_if_unsound
from lawpal_jax.storage.atomic import write_text
from lawpal_jax.storage.spreadsheets import csv_text

if TYPE_CHECKING:
    import pandas as pd

HUB_LEVELS = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)


def tidy_levels(levels: Sequence[float]) -> np.ndarray:
    """Sorted, and free of the rounding error that ``np.arange`` or float32 leaves."""
    given = np.asarray(levels, dtype=float)
    is_float32 = given.astype(np.float32) == given
    tidy = np.unique(np.where(is_float32 & (given > 1e-4), given.round(6), given.round(10)))
    if not tidy.size or not np.all((tidy > 0) & (tidy < 1)):
        raise InputError(f"Quantile levels must lie between 0 and 1, not {list(levels)}.")
    return tidy


def time_labels(times: npt.ArrayLike) -> np.ndarray:
    times = np.asarray(times)
    is_whole = times.dtype.kind == "f" and np.all(times % 1 == 0)
    return (
        np.datetime_as_string(times, "D")
        if times.dtype.kind == "M"
        else times.astype(int)
        if is_whole
        else times
    )


@dataclass(repr=False, eq=False)
class Forecast:
    """Simulated futures. Each array is an xarray by sample, time and stratum."""

    counts: dict[str, Any]
    """Each stream's reports."""
    states: dict[str, Any]
    """Each compartment, at every step."""
    history: dict[str, Any]
    """Each stream's data, by time and stratum."""
    origin: np.ndarray
    """The date or number of the last report."""
    status: str = OK
    """That of the fit."""

    def __repr__(self) -> str:
        return f"{self.summary().to_string(index=False)}\n{caution(self.status) or ''}".rstrip()

    def quantiles(self, levels: Sequence[float] = HUB_LEVELS) -> dict[str, Any]:
        """For each stream, by quantile, time and stratum. They are counts that were simulated."""
        tidy = tidy_levels(levels)
        return {
            n: c.quantile(tidy, "sample", method="inverted_cdf") for n, c in self.counts.items()
        }

    def summary(self) -> pd.DataFrame:
        """The median and the central 50% and 90% intervals, with a row for each report."""
        import pandas as pd

        levels = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
        label = "date" if np.asarray(self.origin).dtype.kind == "M" else "time"
        table = pd.concat(
            [
                pd.DataFrame(
                    {label: time_labels(part["time"]), "series": title}
                    | dict(zip(levels, part.values.astype(int), strict=True))
                )
                for array in self.quantiles(list(levels.values())).values()
                for title, part in cells(array, ("quantile", "time"))
            ],
            ignore_index=True,
        )
        table.attrs["status"] = self.status
        return table

    def to_hubverse(
        self,
        path: str | Path | None = None,
        *,
        levels: Sequence[float] = HUB_LEVELS,
        samples: int = 0,
        location: str = "all",
        overwrite: bool = False,
    ) -> pd.DataFrame:
        """The hubverse model-output table, which is also written to ``path`` if one is given.

        ``target`` is the stream, ``horizon`` counts its reports from 1, and each stratum has a
        column. A stratum named ``location`` fills that one. If the fit was not sound, a
        file that ends in ``.warning.txt`` says so beside it.

        Args:
            path: A CSV file.
            levels: The quantiles.
            samples: How many whole paths to include as well.
            location: The value of that column.
            overwrite: Whether to replace an existing file.
        """
        import pandas as pd

        require_count(
            "samples", samples, least=0, most=next(iter(self.counts.values())).sizes["sample"]
        )
        tables = []
        for name, quantiles in self.quantiles(levels).items():
            paths = self.counts[name][:samples].assign_coords(sample=np.arange(1, samples + 1))
            for kind, array in (("quantile", quantiles), ("sample", paths))[: 1 + bool(samples)]:
                rows = array.to_dataframe("value").reset_index()
                columns = {
                    "reference_date": time_labels([self.origin])[0],
                    "target": name,
                    "horizon": np.searchsorted(array["time"].values, rows["time"].values) + 1,
                    "target_end_date": time_labels(rows["time"].values),
                    "location": location,
                    **{axis: rows[axis] for axis in array.dims[2:]},
                    "output_type": kind,
                    "output_type_id": [f"{identifier:.10g}" for identifier in rows[kind]],
                    "value": rows["value"].astype(int),
                }
                tables.append(pd.DataFrame(columns))
        table = pd.concat(tables, ignore_index=True)
        table.attrs["status"] = self.status
        warn_if_unsound(self.status)
        if path is not None:
            write_text(Path(path), csv_text(table), overwrite)
            # A hub allows no other column, so the warning lies beside the file.
            beside = Path(f"{path}.warning.txt")
            if words := caution(self.status):
                write_text(beside, words + "\n", overwrite=True)
            else:
                beside.unlink(missing_ok=True)
        return table

    def plot(self, *, history: int = 60, axes: Panels | None = None) -> np.ndarray:
        """The last ``history`` reports, and the forecast's bands."""
        parts = [
            (title, past[-history:], future)
            for name, samples in self.counts.items()
            for (title, past), (_, future) in zip(
                cells(self.history[name], ("time",)),
                cells(samples, ("sample", "time")),
                strict=True,
            )
        ]
        axes, pairs = with_panels(parts, axes)
        for index, (ax, (title, past, future)) in enumerate(pairs):
            draw_counts(ax, past)
            draw_bands(ax, future["time"].values, future.values, BLUE, "forecast")
            ax.set_ylim(bottom=0)
            finish(ax, future["time"].values, title, legend=index == 0)
        return flagged(axes, self.status)
