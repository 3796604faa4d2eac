"""A forecast as the table that one hub asks for."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lawpal_jax.analysis.forecast.hub_rules import (
    OUTPUT_COLUMNS,
    Choices,
    Task,
    choose_task,
    read_tasks,
    require_rules,
)
from lawpal_jax.data.calendar import ONE_DAY, Moment, as_dates, as_numbers, month_end
from lawpal_jax.errors import InputError, require_count

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_END_COLUMNS = ("target_end_date", "target_date")
_DAYS_IN = {"day": 1, "week": 7}
# In days, from the last report to the round.
_LONGEST_WAIT = 28


def _day(moment: Moment | np.ndarray) -> str:
    numbers, is_dated = as_numbers(np.atleast_1d(moment))  # type: ignore[arg-type]
    if not is_dated:
        raise InputError(f"A hub's file needs dates, and {moment} is none.")
    return str(np.datetime_as_string(as_dates(numbers)[0], "D"))


def _wanted(task: Task, reference: str, last: str) -> tuple[np.ndarray, np.ndarray]:
    """Each horizon from 0 that the hub allows, and any that it requires; and their last days."""
    if "horizon" not in task.ids:
        raise InputError(f"The hub's target {task.target!r} has no horizon.")
    (required, allowed), start = task.ids["horizon"], np.datetime64(reference)
    wanted = np.array(sorted({h for h in allowed if h >= 0} | set(required)))
    if task.time_unit in _DAYS_IN:
        ends, longest = start + wanted * _DAYS_IN[task.time_unit] * ONE_DAY, _LONGEST_WAIT
    else:
        ends, longest = month_end(start, wanted), 3 * 31
    days = np.datetime_as_string(ends, "D")
    if days[0] <= last:
        raise InputError(
            f"The data run to {last}, so they already hold horizon {wanted[0]} of the round on "
            f"{reference}. Give a later reference date, or end the data earlier."
        )
    if (wait := (start - np.datetime64(last)).astype(int)) > longest:
        raise InputError(
            f"The data end on {last}, {wait} days before the round on {reference}, and the limit "
            f"is {longest}. Give newer data, or an earlier reference date."
        )
    return wanted, days


def hub_horizon(
    tasks: str | Path,
    last_report: Moment,
    reference_date: Moment | None = None,
    target: str | None = None,
) -> int:
    """How far a forecast must reach for a hub's round. It refuses a date that is not allowed.

    Args:
        tasks: The hub's ``tasks.json``.
        last_report: The date of the newest count.
        reference_date: The round. By default, the first after the last report.
        target: The hub's target, if it has several of counts.

    Returns:
        The days from the last report to the end of the hub's furthest horizon.
    """
    last, date = _day(last_report), None if reference_date is None else _day(reference_date)
    _, days = _wanted(*choose_task(read_tasks(tasks), target, date, last), last)
    return int((np.datetime64(days[-1]) - np.datetime64(last)).astype(int))


def _horizons(task: Task, reference: str, last: str, times: np.ndarray) -> dict[int, str]:
    (wanted, days), known = _wanted(task, reference, last), np.datetime_as_string(times, "D")
    if days[-1] > known[-1]:
        raise InputError(
            f"The round on {reference} needs a forecast to {days[-1]}, and this one ends on "
            f"{known[-1]}. Give a longer horizon, or an earlier reference date."
        )
    if (
        not np.isin(days, known).all()
        or not np.isin(known[(known >= days[0]) & (known <= days[-1])], days).all()
    ):
        raise InputError(
            f"The hub's {task.time_unit}s end on {days[0]} and so on, and the reports on "
            f"{', '.join(known[:2])}. Fit counts over the hub's own windows."
        )
    return dict(zip(wanted.tolist(), days.tolist(), strict=True))


def _sample_count(task: Task, asked: int, available: int) -> int:
    if task.needs("sample") or "quantile" not in task.outputs:
        asked = asked or task.outputs["sample"]["output_type_id_params"]["min_samples_per_task"]
    require_count("samples", asked, least=0, most=available)
    return asked


def _sample_ids(rows: pd.DataFrame, task: Task, count: int) -> pd.Series:
    """Numbers that run on from one of the hub's compound tasks to the next."""
    rule = task.outputs.get("sample", {}).get("output_type_id_params", {})
    compound = list(rule.get("compound_taskid_set") or ())
    groups = rows.groupby(compound, dropna=False).ngroup() if compound else 0
    return (groups * count + rows["sample"] + 1).astype(str)


def _with_task_ids(
    array: xr.DataArray, task: Task, given: dict[str, str], horizons: dict[int, str]
) -> pd.DataFrame:
    rows = array.to_dataframe("value").reset_index()
    days = np.datetime_as_string(rows["time"].values, "D")
    rows["horizon"] = np.array(list(horizons))[np.searchsorted(list(horizons.values()), days)]
    for name, (_, allowed) in task.ids.items():
        if name in _END_COLUMNS:
            rows[name] = days
        elif name not in rows and (name in given or len(allowed) < 2):
            rows[name] = given.get(name, allowed[0] if allowed else None)
        elif name not in rows:
            raise InputError(f"The hub needs the column {name!r}. Give the model such a stratum.")
    for axis in set(map(str, array.dims[2:])) - set(task.ids):
        raise InputError(f"The hub has no column for the stratum {axis!r}. Sum over it.")
    return rows


def submission(
    counts: xr.DataArray,
    origin: np.ndarray,
    tasks: str | Path,
    reference_date: Moment | None,
    target: str | None,
    location: str,
    samples: int,
) -> pd.DataFrame:
    """``counts`` are by sample, time and stratum."""
    import pandas as pd

    last, date = _day(origin), None if reference_date is None else _day(reference_date)
    task, date = choose_task(read_tasks(tasks), target, date, last)
    horizons = _horizons(task, date, last, counts["time"].values)
    counts = counts.sel(time=np.array(list(horizons.values()), counts["time"].dtype))
    given = {**task.keys, str(task.round_column): date, "location": location}
    tables, samples = [], _sample_count(task, samples, counts.sizes["sample"])
    if "quantile" in task.outputs:
        levels = Choices.of(task.outputs["quantile"]["output_type_id"])
        quantiles = counts.quantile(
            levels.required or levels.allowed, "sample", method="inverted_cdf"
        )
        rows = _with_task_ids(quantiles, task, given, horizons)
        ids = [f"{level:.10g}" for level in rows["quantile"]]
        tables.append(rows.assign(output_type="quantile", output_type_id=ids))
    if samples:
        rows = _with_task_ids(counts[:samples], task, given, horizons)
        tables.append(
            rows.assign(output_type="sample", output_type_id=_sample_ids(rows, task, samples))
        )
    table = pd.concat(tables, ignore_index=True)[[*task.ids, *OUTPUT_COLUMNS]]
    table = table if np.any(table["value"] % 1) else table.astype({"value": int})
    require_rules(table, task)
    return table
