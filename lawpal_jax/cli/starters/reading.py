"""Read a file as ``init`` does, which asks wherever the starter would otherwise guess."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lawpal_jax.cli.starters.answers import SHARES, Signal, signals_for
from lawpal_jax.cli.starters.fields import out_of
from lawpal_jax.cli.starters.overview import Understood
from lawpal_jax.data.advice import either, line_list_remedy, listing, spell
from lawpal_jax.data.calendar import are_month_starts
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.numbers import parse_measurements
from lawpal_jax.data.options import Options, Unstated
from lawpal_jax.data.readers import line_lists
from lawpal_jax.data.readers.columns import gaps_of, likely_counts, lists_cases, names_a_person
from lawpal_jax.data.readers.counting import count_rows
from lawpal_jax.data.readers.revisions import holds_dates, holds_report_dates, with_versions
from lawpal_jax.data.readers.rows import Rows, open_table, timed_counts, timed_events
from lawpal_jax.data.schedule import uneven_advice
from lawpal_jax.data.times.windows import doubt_about_mondays
from lawpal_jax.data.times.words import mentions, says
from lawpal_jax.data.versions import Versions
from lawpal_jax.errors import InputError
from lawpal_jax.model.parts import as_names
from lawpal_jax.model.timeline import MOST_STEPS

_ONSET = r"onset|symptom|erkrankung|refdatum|sintomas"


def _only_column(rows: Rows, options: Options) -> str:
    percentages = [
        header
        for header, column in rows.table.columns.items()
        if any(cell.endswith("%") for cell in column.sample())
    ]
    names = likely_counts(rows.table, rows.times.headers, options) or percentages
    if not names:
        raise InputError(f"{rows.table.source} has no counts.{line_list_remedy()}")
    if len(names) > 1:
        advice = line_list_remedy() * any(map(names_a_person, names))
        raise InputError(
            f"{rows.table.source} has the counts {listing(names)}. Choose one, as in "
            f"{spell('columns', names[0])}, or repeat that flag to fit several together.{advice}"
        )
    return names[0]


def _require_clear_times(rows: Rows, options: Options) -> None:
    """The model counts events by the day, so it needs each window's place and length in days."""
    table, times = rows
    if times.headers and not times.is_dated and times.period is None:
        header = times.headers[0]
        if not mentions(header, "day") and header.casefold() not in ("time", "t"):
            raise InputError(
                f"{table.source}: {header!r} does not say what its numbers count. "
                f"Give {either('time_unit', 'day', 'week')}."
            )
    if doubt := doubt_about_mondays(times, options):
        raise InputError(f"{table.source}: {doubt}")
    is_open = times.period is None and isinstance(options.dated, Unstated) and not options.window
    if is_open and times.is_dated and not times.are_starts and not options.cumulative:
        dates = np.unique(times.values)
        if are_month_starts(dates.astype(float)):
            raise InputError(
                f"{table.source}: the reports' windows are unclear. {uneven_advice(dates)}"
            )


def is_by_onset(read: Understood) -> bool:
    return any(says(header, _ONSET) for header in read.times.headers)


def _with_report_dates(table: Table, options: Options) -> Options:
    """In a line list, a column of report dates beside that of onsets is what it seems."""
    if options.reported not in (None, "none"):
        return options
    reports = [header for header in table.columns if holds_report_dates(table, header)]
    onsets = [
        header for header in table.columns if says(header, _ONSET) and holds_dates(table, header)
    ]
    time = options.time or (onsets[0] if len(onsets) == len(reports) == 1 else None)
    reports = [
        header for header in reports if time and header not in map(table.find, as_names(time))
    ]
    if options.reported == "none":
        return replace(options, time=time, reported=None)
    if time and not holds_dates(table, table.header(as_names(time)[0])):
        return options
    if len(reports) > 1:
        raise InputError(
            f"{table.source}: several columns could date the reports. "
            f"Give {either('reported', *reports, 'none')}."
        )
    return replace(options, time=time, reported=reports[0]) if reports else options


def _require_values(read: Understood, rows: Rows) -> None:
    column, table = str(read.signal.column), rows.table
    if np.isnan(read.values).all() or not (read.signal.is_count or np.nansum(read.values)):
        problem = "no values" if np.isnan(read.values).all() else "nothing but zeros"
        raise InputError(f"{table.source}: {spell('columns', column)} has {problem}. Leave it out.")
    if read.signal.kind.value not in SHARES or not np.any(
        (read.values < 0) | (read.values > out_of(read))
    ):
        return
    cells = parse_measurements(
        table, table.header(column), read.options.thousands, gaps_of(read.options)
    )
    row = int(np.nanargmax(np.abs(cells - out_of(read) / 2)))
    problem = (
        f"a share must lie between 0 and {out_of(read)}. If these are counts, give --counted cases."
    )
    raise table.error(row, table.header(column), problem)


def _read_counts(
    table: Table, signals: list[Signal], rows: Rows, options: Options
) -> list[Understood]:
    columns = {signal.stream: str(signal.column) for signal in signals}
    real = [signal.stream for signal in signals if not signal.is_count]
    options = replace(options, columns=columns, real=real)
    counts = Versions(table, None, options).at() if options.latest else count_rows(rows, options)
    reads = [Understood(counts, rows.times, options, signal) for signal in signals]
    for read in reads:
        if read.values.ndim > 1:
            column = read.signal.column
            example = spell("columns", f"{column}[{counts.columns[read.signal.stream][0]}]")
            raise InputError(
                f"{table.source}: {column!r} has strata, and this model has none. Give {example}."
            )
        _require_values(read, rows)
    return reads


def _is_weekly_share(read: Understood) -> bool:
    """Unlike a sample of wastewater, a share on one weekday of daily rows is the whole week's."""
    gaps = np.diff(read.schedule.times[~np.isnan(read.values)])
    is_weekly = gaps.size > 1 and not np.any(gaps % 7)
    return read.signal.kind.value in SHARES and read.usual_length == 1 and is_weekly


def read_signals(data: Path, given: dict[str, Any], counted: Sequence[str]) -> list[Understood]:
    """``given`` has the flags as options. A line list gives one signal, without a column."""
    given = dict(given)
    columns, is_line_list = given.pop("column", None), given.pop("line_list", False)
    options = Options(columns=columns, **given)
    table, for_counts = open_table(data, options), sorted(set(given) - line_lists.OPTIONS)
    if is_line_list and (columns or for_counts):
        raise InputError(
            f"A line list takes no {spell(for_counts[0] if for_counts else 'columns')}."
        )
    is_line_list |= options.reported is not None
    is_open = not columns and not for_counts
    if is_line_list or (is_open and lists_cases(table, _with_report_dates(table, options))):
        (signal,) = signals_for([None], counted, data.stem)
        options = replace(_with_report_dates(table, options), stream=signal.stream)
        rows = timed_events(table, options)
        _require_clear_times(rows, replace(options, dated="end"))
        return [Understood(line_lists.count_events(rows, options), rows.times, options, signal)]
    rows = timed_counts(table, options)
    options = with_versions(rows, replace(options, false_zeros=options.false_zeros or "auto"))
    _require_clear_times(rows, options)
    signals = signals_for(columns or [_only_column(rows, options)], counted, data.stem)
    reads = _read_counts(table, signals, rows, options)
    weekly = {read.signal.stream: 7 for read in reads if _is_weekly_share(read)}
    if weekly and options.window is None:
        return _read_counts(table, signals, rows, replace(options, window=weekly))
    return reads


def step_for(reads: list[Understood], source: Path) -> int:
    """The longest whole number of days that divides every window."""
    edges = np.concatenate([np.append(r.schedule.times, r.schedule.starts) for r in reads])
    if np.any(edges % 1):
        raise InputError(
            f"{source}: the model steps by whole days, and these times do not. "
            "Use dates, or name another column with --time."
        )
    if not all(read.schedule.is_settled for read in reads):
        raise InputError(
            f"{source}: the reports are not evenly spaced. {uneven_advice(reads[0].counts.index)}"
        )
    if edges.min() < 0 or edges.max() > MOST_STEPS:
        raise InputError(
            f"{source}: the windows must lie within {MOST_STEPS:,} days after the model's start."
        )
    return int(np.gcd.reduce(edges.astype(int)))
