"""Data for an individual-based model, from arrays or from a long table of reports.

The result is a ``Counts`` with one stream, which has a row for each step and a column for each
individual. It holds the number of the reported state, or NaN. The individuals' covariates come with
it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lawpal_jax.data.advice import advice_dialect, dialect
from lawpal_jax.data.calendar import TimePoint, TimePoints, as_numbers, days_in
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.files.opening import read_table
from lawpal_jax.data.files.table import MISSING, Table
from lawpal_jax.data.numbers import parse_numbers
from lawpal_jax.data.options import Options
from lawpal_jax.data.times.parsing import read_times
from lawpal_jax.errors import InputError, require_count, unknown_name
from lawpal_jax.individual.declaration import INDEX, STREAM, IndividualModel
from lawpal_jax.model.parts import Names, as_names

MAX_REPORTS = 200_000_000


def _describe_individual(data: Counts, row: Any, column: Any) -> str:
    """The individual and the time of one entry, for an error's message. Row -1 is time 0."""
    name = data.columns[STREAM][column] if data.columns else int(column)
    return f"Individual {name!r} at {data.calendar.describe(row + 1)}"


def _refuse_impossible(model: IndividualModel, data: Counts) -> None:
    """Refuse a history that no chain of the declared flows could give."""
    names = model.compartments
    moves = np.eye(len(names), dtype=bool)
    for transfer in model.structure.transfers.values():
        moves[names.index(str(transfer.source)), names.index(str(transfer.target))] = True
    # Entry (k, i, j) says whether state i can lead to j within k steps. Any state that can be
    # reached at all is reached in fewer steps than there are states.
    reachable_within = np.stack(
        [np.linalg.matrix_power(moves, steps) for steps in range(len(names))]
    )
    # Each individual's latest report so far, or -1 before its first.
    last_state, last_row = np.full((2, data[STREAM].shape[1]), -1)
    for row, reports in enumerate(data[STREAM]):
        who = np.flatnonzero(~np.isnan(reports))
        state, before = reports[who].astype(int), last_state[who]
        gap = np.minimum(row - last_row[who], len(names) - 1)
        for index in np.flatnonzero((before >= 0) & ~reachable_within[gap, before, state])[:1]:
            raise InputError(
                f"{_describe_individual(data, row, who[index])} is {names[state[index]]!r}, "
                f"which cannot follow {names[before[index]]!r} at "
                f"{data.calendar.describe(last_row[who[index]] + 1)}."
            )
        last_state[who], last_row[who] = state, row


def _state_codes(model: IndividualModel, states: np.ndarray, data: Counts) -> np.ndarray:
    """The reported states as their numbers, with NaN where there is no report."""
    if states.dtype.kind in "iuf":
        codes = np.where(states == -1, np.nan, states).astype(float, copy=False)
        unknown = ~np.isnan(codes) & ~np.isin(codes, np.arange(len(model.compartments)))
    else:
        texts, inverse = np.unique(states.astype(str), return_inverse=True)
        numbers = {name: number for number, name in enumerate(model.compartments)}
        codes = np.array(
            [numbers.get(t, np.nan if t.lower() in MISSING else -1) for t in texts], float
        )[inverse]
        codes = codes.reshape(states.shape)
        unknown = codes == -1
    for row, column in np.argwhere(unknown)[:1]:
        raise unknown_name(
            "state",
            str(states[row, column]),
            model.compartments,
            _describe_individual(data, row, column),
        )
    return codes


def individual_data(
    model: IndividualModel,
    states: Any,
    covariates: Mapping[str, Any] | None = None,
    *,
    ids: Sequence[object] | None = None,
    times: TimePoints | None = None,
    unit: str = "day",
) -> Counts:
    """Data for an ``IndividualModel``, from arrays.

    Args:
        model: The model, against whose states and flows the histories are checked.
        states: A row for each step and a column for each individual, holding states' names or
            numbers. None, NaN or -1 means that the individual was not reported.
        covariates: Arrays with a row for each individual.
        ids: The individuals' names.
        times: Each row's date or number, one step apart. By default 1, 2, and so on.
        unit: The length of a step, if the times are dates.

    Returns:
        The reports, with the individuals' covariates.
    """
    states = np.asarray(states)
    if states.ndim != 2 or not states.size:
        raise InputError(
            f"states needs the axes (step, individual), and has the shape {states.shape}."
        )
    require_count("Steps times individuals", states.size, most=MAX_REPORTS)
    steps, size = states.shape
    if INDEX in (covariates or {}):
        raise InputError(
            f"The covariate {INDEX!r} numbers the individuals. Give yours another name."
        )
    data = Counts(
        {STREAM: np.zeros(steps)},
        times,
        unit=unit,
        covariates={**(covariates or {}), INDEX: np.arange(size)},
    )
    if not np.array_equal(data.times, np.arange(1, steps + 1)) or (
        times is not None and np.any(np.diff(as_numbers(times)[0]) < 0)
    ):
        raise InputError("The rows of states must be in order, and one step apart.")
    if ids is not None:
        data.columns = {STREAM: tuple(map(str, ids))}
        if len(set(data.columns[STREAM])) != size or len(ids) != size:
            raise InputError(f"ids needs {size} different names, one for each column of states.")
    for name, values in data.covariates.items():
        if values.shape[:1] != (size,):
            raise InputError(
                f"Covariate {name!r} needs {size} rows, one for each, not {values.shape}."
            )
        for column in np.argwhere(~np.isfinite(values))[:1, 0]:
            raise InputError(
                f"{_describe_individual(data, -1, column)} has no value of the covariate {name!r}."
            )
    data.values[STREAM] = _state_codes(model, states, data)
    _refuse_impossible(model, data)
    return data


def _rows_by_id(table: Table, id: str) -> dict[str, int]:
    """Each individual's row in the table of covariates, after checking that ids are distinct."""
    rows: dict[str, int] = {}
    for row, name in enumerate(table[id]):
        if not name or rows.setdefault(name, row) != row:
            raise table.error(row, id, f"individual {name!r} is blank or listed twice.")
    return rows


def read_individuals(
    model: IndividualModel,
    reports: Any,
    covariates: Any,
    *,
    id: str = "id",
    time: str = "time",
    state: str = "state",
    columns: Names | None = None,
    start: TimePoint | None = None,
    last: TimePoint | None = None,
    unit: str = "day",
    date_format: str | None = None,
) -> Counts:
    """Data for an ``IndividualModel``, from two files or data frames.

    Args:
        model: The model.
        reports: A long table with a row for each report.
        covariates: A table with a row for each individual, reported or not.
        id: The column of names, in both tables.
        time: The column of dates or step numbers.
        state: The column of states.
        columns: The covariates to read. By default, every other column.
        start: The time of the initial state. By default 0, or the step before the first date.
        last: The last time at which reports were possible. By default, that of the last report.
        unit: The length of a step, if the times are dates.
        date_format: A ``strptime`` format, for dates that are ambiguous.

    Returns:
        The reports, with the individuals' covariates.
    """
    people, table = read_table(covariates), read_table(reports)
    rows = _rows_by_id(people, id)
    names = (
        [name for name in people.columns if name != people.find(id)]
        if columns is None
        else as_names(columns)
    )
    with advice_dialect(dialect(), ["date_format"]):
        ends = read_times(table, (table.header(time),), Options(date_format=date_format)).values
    moments, dated = as_numbers(ends)
    scale = days_in(unit) if dated else 1
    # Without a start, time 0 is one step before the first date, or the number 0.
    origin = (moments.min() - scale) * dated if start is None else float(as_numbers(start)[0])
    steps = int(((moments.max() if last is None else float(as_numbers(last)[0])) - origin) // scale)
    require_count("Steps times individuals", max(steps, 1) * len(rows), most=MAX_REPORTS)
    require_count("The number of steps", steps, most=100_000)
    states, already_reported = np.full((steps, len(rows)), np.nan), set()
    numbers = {name: float(number) for number, name in enumerate(model.compartments)}
    for row, (who, when, what) in enumerate(
        zip(table[id], (moments - origin) / scale, table[state], strict=True)
    ):
        subject = f"individual {who!r} at time {table[time][row]}"
        if who not in rows:
            raise table.error(row, id, f"{subject} is not in {people.source}.")
        if when % 1 or not 1 <= when <= steps:
            raise table.error(
                row, time, f"{subject} is not at one of the steps from start to last."
            )
        if (who, when) in already_reported:
            raise table.error(row, time, f"{subject} is reported twice.")
        if what not in numbers and what.lower() not in MISSING:
            raise table.error(row, state, str(unknown_name("state", what, numbers, subject)))
        already_reported.add((who, when))
        states[int(when) - 1, rows[who]] = numbers.get(what, np.nan)
    ends = origin + scale * np.arange(1, steps + 1)
    times = ends.astype(np.int64).astype("datetime64[D]") if dated else ends
    values = {name: parse_numbers(people, name, thousands="'") for name in names}
    return individual_data(model, states, values, ids=list(rows), times=times, unit=unit)
