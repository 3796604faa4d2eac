"""Read counts from wide or long tables, and from line lists."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from lawpal_jax.data.calendar import Moment, as_numbers, days_in
from lawpal_jax.data.cells import (
    has_numbers,
    is_weekly,
    parse_measurements,
    parse_numbers,
    parse_times,
)
from lawpal_jax.data.counts import Counts, real_streams
from lawpal_jax.data.schedule import Window
from lawpal_jax.data.tables import Source, Table, read_table
from lawpal_jax.errors import REAL_VALUED_ADVICE, InputError, LawpalWarning, require_known
from lawpal_jax.model.parts import Names, as_names
from lawpal_jax.model.timeline import MOST_STEPS

_TIME_HEADERS = ("date", "time", "week", "day", "t")
_LABELLED = re.compile(r"(.+?)\[(.+)\]")

ColumnChoice = Names | Mapping[str, Names] | None


class _Series(NamedTuple):
    times: np.ndarray
    values: np.ndarray
    labels: tuple[str, ...] | None


def read_counts(
    source: Source,
    *,
    time: str | None = None,
    columns: ColumnChoice = None,
    strata: Names = (),
    where: Mapping[str, Any] | None = None,
    first: Moment | None = None,
    last: Moment | None = None,
    window: Window | Mapping[str, Window] | None = None,
    start: Moment | None = None,
    unit: str = "day",
    dated: Literal["end", "start"] = "end",
    cumulative: bool = False,
    negative: Literal["error", "missing"] = "error",
    date_format: str | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    real: bool | Names = False,
) -> Counts:
    """Read counts from CSV, TSV, R's text and binary files, xlsx, Parquet or a data frame.

    Args:
        source: A path, or a data frame.
        time: The column of dates, weeks or numbers. By default, the one named like a time.
        columns: The columns of counts; or a mapping from each stream to its column, or to its
            columns in the order of its strata. By default, every column of numbers is a stream,
            and columns named like ``cases[child]`` join into one.
        strata: In a long table, the columns that hold the strata's labels.
        where: Keep the rows with these values, such as ``{"region": "North"}``.
        first: The earliest time to keep.
        last: The latest time to keep.
        window: As for ``Counts``.
        start: As for ``Counts``.
        unit: As for ``Counts``.
        dated: Whether a row carries the last day of its window or the first.
        cumulative: Whether the numbers are running totals.
        negative: What a negative count, or a falling total, becomes.
        date_format: A ``strptime`` format, for dates that are ambiguous.
        weeks: The system that numbers the weeks, where ISO and MMWR differ.
        thousands: The character that groups digits, where that is ambiguous.
        encoding: The text's encoding, if it is not recognised.
        sheet: The sheet of a workbook, or the data frame of an R file, that has several.
        real: As for ``Counts``.
    """
    require_known("dated", [dated], ("end", "start"))
    require_known("negative", [negative], ("error", "missing"))
    table = keep_matching(read_table(source, encoding, sheet), where)
    time = time_column(table, time)
    if time is None:
        times: np.ndarray = np.arange(1.0, len(table.lines) + 1)
    else:
        times = parse_times(table, time, date_format, weeks)
        if window is None and is_weekly(table, time, weeks) and not cumulative:
            window = 7 / days_in(unit)
    # Totals are differenced before the cut, so that the first row kept has its own count.
    kept = np.flatnonzero(_within(times, None if cumulative else first, last, table))
    table, times = table.select(kept), times[kept]
    keys = [time, *as_names(strata), *(where or {})]
    series, streams = {}, _streams(table, columns, keys)
    measured = real_streams(real, streams)
    for name, (headers, labels) in streams.items():
        parsed = [
            parse_measurements(table, header, thousands)
            if name in measured
            else _parse_counts(table, header, times, thousands, negative)
            for header in headers
        ]
        plain = labels is None and len(headers) == 1
        one = _Series(times, parsed[0] if plain else np.stack(parsed, axis=1), labels)
        one = _widen(table, one, as_names(strata)) if strata else one
        series[name] = _differences(table, name, one, negative) if cumulative else one
    windows = {name: window.get(name) if isinstance(window, Mapping) else window for name in series}
    require_known("stream", window if isinstance(window, Mapping) else (), series, "window")
    try:
        if cumulative:
            series, windows = _cut_totals(table, series, windows, first, start, unit)
        counts = _assemble(series, windows, start, unit, dated, sorted(measured))
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None
    if not cumulative:
        _warn_if_cumulative(table, counts)
    return counts


def keep_matching(table: Table, where: Mapping[str, Any] | None) -> Table:
    for column, value in (where or {}).items():
        cells = table[column]
        require_known("value", [str(value)], dict.fromkeys(cells), f"{table.source}, {column!r}")
        table = table.select([row for row, cell in enumerate(cells) if cell == str(value)])
    return table


def time_column(table: Table, time: str | None) -> str | None:
    """The header of the times. A lone column of counts has none."""
    if time is not None:
        table[time]
        return table.find(time)
    exact = [header for name in _TIME_HEADERS if (header := table.find(name))]
    alike = [h for h in table.columns if re.search(r"(?i)(\b|_)(date|week|time)(\b|_)", h)]
    if exact or len(alike) == 1:
        return (exact or alike)[0]
    if len(table.columns) == 1:
        return None
    raise InputError(
        f"{table.source}: no column is clearly the time. Name one of "
        f"{', '.join(table.columns)} with time."
    )


def _within(
    times: np.ndarray, first: Moment | None, last: Moment | None, table: Table
) -> np.ndarray:
    numbers, dated = as_numbers(times)
    inside = np.ones(len(times), dtype=bool)
    for bound, side in ((first, 1), (last, -1)):
        if bound is not None:
            number, is_date = as_numbers(bound)
            if is_date != dated:
                raise InputError(f"{table.source}: {bound!r} is not of the same kind as its times.")
            inside &= side * (numbers - number) >= 0
    if not inside.any():
        raise InputError(f"{table.source} has no rows from {first} to {last}.")
    return inside


def _streams(
    table: Table, columns: ColumnChoice, keys: Sequence[str | None]
) -> dict[str, tuple[list[str], tuple[str, ...] | None]]:
    """Each stream's headers, and their labels if the headers carry any."""
    labelled: dict[str, dict[str, str]] = {}
    for header in table.columns:
        if match := _LABELLED.fullmatch(header):
            labelled.setdefault(match[1], {})[match[2]] = header
    if columns is None:
        taken = [table.find(key) for key in keys if key]
        numeric = [h for h, cells in table.columns.items() if h not in taken and has_numbers(cells)]
        columns = list(dict.fromkeys(m[1] if (m := _LABELLED.fullmatch(h)) else h for h in numeric))
        if not columns:
            raise InputError(f"{table.source} has no column of counts.")
    chosen = columns if isinstance(columns, Mapping) else {n: n for n in as_names(columns)}
    return {
        name: (list(labelled[headers].values()), tuple(labelled[headers]))
        if isinstance(headers, str) and headers in labelled
        else (list(as_names(headers)), None)
        for name, headers in chosen.items()
    }


def _parse_counts(
    table: Table, column: str, times: np.ndarray, thousands: str | None, negative: str
) -> np.ndarray:
    numbers = parse_numbers(table, column, thousands)
    for row in np.flatnonzero((np.floor(numbers) < numbers) | np.isinf(numbers))[:1]:
        advice = f"{REAL_VALUED_ADVICE}; read_counts also needs real=True."
        raise table.error(row, column, f"{table[column][row]!r} is not a whole number. {advice}")
    for row in np.flatnonzero(numbers < 0)[: int(negative == "error")]:
        raise table.error(
            row,
            column,
            f"the count at {times[row]} is negative ({numbers[row]:g}). Correct it, leave it "
            "blank, or give negative='missing'.",
        )
    return np.where(numbers < 0, np.nan, numbers)


def _labels(table: Table, strata: Sequence[str]) -> list[str]:
    for column in strata:
        if "" in table[column]:
            raise table.error(table[column].index(""), column, "the label is blank.")
    return [",".join(cells) for cells in zip(*(table[column] for column in strata), strict=True)]


def _widen(table: Table, series: _Series, strata: Sequence[str]) -> _Series:
    if series.values.ndim > 1:
        raise InputError(f"{table.source}: with strata, each stream takes a single column.")
    labels = _labels(table, strata)
    places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    times, rows = np.unique(series.times, return_inverse=True)
    values, filled = np.full((len(times), len(places)), np.nan), set()
    for row, cell in enumerate(zip(rows, (places[label] for label in labels), strict=True)):
        if cell in filled:
            raise table.error(row, strata[0], f"a second report for {labels[row]!r} at that time.")
        values[cell] = series.values[row]
        filled.add(cell)
    return _Series(times, values, tuple(places))


def _differences(table: Table, name: str, totals: _Series, negative: str) -> _Series:
    order = np.argsort(totals.times, kind="stable")
    times, values = totals.times[order], totals.values[order]
    # After a blank total, the next rise covers both windows.
    reported = ~np.isnan(values).reshape(len(values), -1).all(1)
    if reported.any():
        times, values = times[reported], values[reported]
    rises = np.diff(values, axis=0, prepend=0)
    for row in np.argwhere(rises < 0)[: int(negative == "error"), 0]:
        raise InputError(
            f"{table.source}: the total of {name!r} falls at {times[row]}. Correct it, leave it "
            "blank, or give negative='missing'."
        )
    return _Series(times, np.where(rises < 0, np.nan, rises), totals.labels)


def _cut_totals(
    table: Table,
    series: dict[str, _Series],
    windows: Any,
    first: Moment | None,
    start: Moment | None,
    unit: str,
) -> tuple[dict[str, _Series], dict[str, Any]]:
    if any(window not in (None, "accumulate") for window in windows.values()):
        raise InputError("Running totals set their own windows. Leave window out.")
    whole = _assemble(series, dict.fromkeys(series, "accumulate"), None, unit, "end", True)
    cut, lengths = {}, {}
    for name, (times, values, labels) in series.items():
        kept, schedule = _within(times, first, None, table), whole.schedules[name]
        if start is not None and whole.calendar.model_times(start) < schedule.starts[0]:
            values[0] = np.nan  # The first total includes the burn-in, so it is only a baseline.
        cut[name] = _Series(times[kept], values[kept], labels)
        lengths[name] = (schedule.times - schedule.starts)[kept]
    return cut, lengths


def _assemble(
    series: dict[str, _Series],
    windows: dict[str, Any],
    start: Moment | None,
    unit: str,
    dated: str,
    real: bool | Names = False,
) -> Counts:
    values = {name: one.values for name, one in series.items()}
    times = {name: one.times for name, one in series.items()}
    if dated == "start":
        for name, moments in times.items():
            if isinstance(windows[name], str) or np.ndim(windows[name]):
                raise InputError("With dated='start', the windows must be of one length.")
            schedule = Counts(
                values[name], moments, window=windows[name], unit=unit, real=True
            ).schedules
            length = float(schedule["cases"].times[0] - schedule["cases"].starts[0])
            days = np.timedelta64(round(length * days_in(unit)) - 1, "D")
            times[name] = moments + (days if moments.dtype.kind == "M" else length)
    counts = Counts(values, times, window=windows, start=start, unit=unit, real=real)
    counts.columns = {name: one.labels for name, one in series.items() if one.labels}
    return counts


def _warn_if_cumulative(table: Table, counts: Counts) -> None:
    for name, values in counts.values.items():
        complete = values[~np.isnan(values).reshape(len(values), -1).any(1)]
        rises = np.diff(complete.reshape(len(complete), values[0].size), axis=0)
        if len(rises) >= 7 and np.all(rises >= 0) and np.sum(rises.any(1)) >= 5:
            message = f"{table.source}: {name!r} never falls. For running totals, give cumulative."
            warnings.warn(message, LawpalWarning, stacklevel=3)


def read_line_list(
    source: Source,
    *,
    time: str | None = None,
    stream: str = "cases",
    strata: Names = (),
    where: Mapping[str, Any] | None = None,
    first: Moment | None = None,
    last: Moment | None = None,
    window: float = 1,
    start: Moment | None = None,
    unit: str = "day",
    date_format: str | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Counts:
    """Count a table with one row per event into windows. A window without events counts 0.

    The first window opens on ``first``, or on the earliest event, and the last closes on
    ``last``, or on the latest. If that cuts it short, it is kept as a shorter window. The other
    arguments are ``read_counts``'s.
    """
    table = keep_matching(read_table(source, encoding, sheet), where)
    time = time_column(table, time) or next(iter(table.columns))
    moments = parse_times(table, time, date_format, weeks)
    kept = np.flatnonzero(_within(moments, first, last, table))
    table, (numbers, dated) = table.select(kept), as_numbers(moments[kept])
    scale = days_in(unit) if dated else 1
    length = window * scale
    tick = 7 if is_weekly(table, time, weeks) else 1
    if not (length > 0 and length % tick == 0) or np.any(numbers % 1):
        raise InputError(
            f"A line list needs whole times, and a window that is a multiple of {tick}."
        )
    opening = (numbers.min() if first is None else float(as_numbers(first)[0])) - tick
    closing = numbers.max() if last is None else float(as_numbers(last)[0])
    if closing - opening > MOST_STEPS // 10 * length:
        row = int(np.argmax(np.abs(numbers - np.median(numbers))))
        raise table.error(row, time, f"{table[time][row]!r} lies far from the other times.")
    ends = np.minimum(np.arange(opening + length, closing + length, length), closing)
    labels = _labels(table, as_names(strata)) if strata else [""] * len(numbers)
    names, places = np.unique(labels, return_inverse=True)
    values = np.zeros((len(ends), len(names)))
    np.add.at(values, (np.searchsorted(ends, numbers), places), 1)
    times = ends.astype(np.int64).astype("datetime64[D]") if dated else ends
    one = _Series(
        times, values if strata else values[:, 0], tuple(map(str, names)) if strata else None
    )
    lengths = np.diff(ends, prepend=opening) / scale
    return _assemble({stream: one}, {stream: lengths}, start, unit, "end")
