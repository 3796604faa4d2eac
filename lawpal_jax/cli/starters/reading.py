"""Read a file of counts, or a line list, for ``init``.

This builds on the readers in ``data/``, but is stricter. Wherever the starter would have to guess
at the file's layout, it stops with an error that names the flag to give.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lawpal_jax.cli.starters.answers import SHARE_KINDS, Signal, signals_for
from lawpal_jax.cli.starters.overview import ParsedSignal
from lawpal_jax.cli.starters.template_fields import share_scale
from lawpal_jax.data.advice import format_alternatives, format_option, join_names, line_list_remedy
from lawpal_jax.data.calendar import are_month_starts
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.numbers import parse_measurements
from lawpal_jax.data.options import Options, Unstated
from lawpal_jax.data.readers import line_lists
from lawpal_jax.data.readers.columns import (
    gap_rules,
    likely_counts,
    looks_like_line_list,
    names_a_person,
)
from lawpal_jax.data.readers.counting import count_rows
from lawpal_jax.data.readers.revisions import holds_dates, holds_report_dates, with_version_column
from lawpal_jax.data.readers.rows import Rows, open_table, read_count_rows, read_event_rows
from lawpal_jax.data.schedule import uneven_advice
from lawpal_jax.data.times.windows import monday_ambiguity
from lawpal_jax.data.times.words import header_matches, mentions_part
from lawpal_jax.data.versions import Versions
from lawpal_jax.errors import InputError
from lawpal_jax.model.parts import as_names
from lawpal_jax.model.timeline import MAX_STEPS

# Words in a header that mark a date of onset, in English, German, and Spanish or Portuguese.
_ONSET_PATTERN = r"onset|symptom|erkrankung|refdatum|sintomas"


def _only_column(rows: Rows, options: Options) -> str:
    """The file's one column of counts, or else of percentages. None or several is an error."""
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
            f"{rows.table.source} has the counts {join_names(names)}. Choose one, as in "
            f"{format_option('columns', names[0])}, or repeat that flag to fit several "
            f"together.{advice}"
        )
    return names[0]


def _require_clear_times(rows: Rows, options: Options) -> None:
    """Refuse times that do not say where each window lies, and how many days it covers.

    The starter needs both, since it counts events by the day.
    """
    table, times = rows
    if times.headers and not times.is_dated and times.period is None:
        header = times.headers[0]
        if not mentions_part(header, "day") and header.casefold() not in ("time", "t"):
            raise InputError(
                f"{table.source}: {header!r} does not say what its numbers count. "
                f"Give {format_alternatives('time_unit', 'day', 'week')}."
            )
    if ambiguity := monday_ambiguity(times, options):
        raise InputError(f"{table.source}: {ambiguity}")
    is_window_unstated = (
        times.period is None and isinstance(options.dated, Unstated) and not options.window
    )
    if is_window_unstated and times.is_dated and not times.are_starts and not options.cumulative:
        dates = np.unique(times.values)
        if are_month_starts(dates.astype(float)):
            raise InputError(
                f"{table.source}: the reports' windows are unclear. {uneven_advice(dates)}"
            )


def is_by_onset(parsed: ParsedSignal) -> bool:
    """Whether the header of the time column says that its dates are those of onset."""
    return any(header_matches(header, _ONSET_PATTERN) for header in parsed.times.headers)


def _with_report_dates(table: Table, options: Options) -> Options:
    """The options, with a line list's columns of onset and report dates filled in.

    A column that looks like report dates is taken as such if it stands beside the dates of the
    events. Several such columns are an error, and ``--reported none`` turns the search off.
    """
    if options.reported not in (None, "none"):
        return options
    reports = [header for header in table.columns if holds_report_dates(table, header)]
    onsets = [
        header
        for header in table.columns
        if header_matches(header, _ONSET_PATTERN) and holds_dates(table, header)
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
            f"Give {format_alternatives('reported', *reports, 'none')}."
        )
    return replace(options, time=time, reported=reports[0]) if reports else options


def _require_values(parsed: ParsedSignal, rows: Rows) -> None:
    """Refuse a column without values, a measurement that is all zeros, or a share out of range."""
    column, table = str(parsed.signal.column), rows.table
    if np.isnan(parsed.values).all() or not (parsed.signal.is_count or np.nansum(parsed.values)):
        problem = "no values" if np.isnan(parsed.values).all() else "nothing but zeros"
        raise InputError(
            f"{table.source}: {format_option('columns', column)} has {problem}. Leave it out."
        )
    if parsed.signal.kind.value not in SHARE_KINDS or not np.any(
        (parsed.values < 0) | (parsed.values > share_scale(parsed))
    ):
        return
    cells = parse_measurements(
        table, table.header(column), parsed.options.thousands, gap_rules(parsed.options)
    )
    # The error points at the cell that lies furthest outside the range.
    row = int(np.nanargmax(np.abs(cells - share_scale(parsed) / 2)))
    problem = (
        f"a share must lie between 0 and {share_scale(parsed)}. "
        "If these are counts, give --counted cases."
    )
    raise table.error(row, table.header(column), problem)


def _read_counts(
    table: Table, signals: list[Signal], rows: Rows, options: Options
) -> list[ParsedSignal]:
    """Read the signals' columns, and refuse any that has strata or unusable values."""
    columns = {signal.stream: str(signal.column) for signal in signals}
    real = [signal.stream for signal in signals if not signal.is_count]
    options = replace(options, columns=columns, real=real)
    counts = Versions(table, None, options).at() if options.latest else count_rows(rows, options)
    parsed_signals = [ParsedSignal(counts, rows.times, options, signal) for signal in signals]
    for parsed in parsed_signals:
        if parsed.values.ndim > 1:
            column = parsed.signal.column
            example = format_option(
                "columns", f"{column}[{counts.columns[parsed.signal.stream][0]}]"
            )
            raise InputError(
                f"{table.source}: {column!r} has strata, and this model has none. Give {example}."
            )
        _require_values(parsed, rows)
    return parsed_signals


def _is_weekly_share(parsed: ParsedSignal) -> bool:
    """Whether the signal is a share that appears on only one weekday, in a file of daily rows.

    Such a share covers its whole week. A weekly sample of wastewater, by contrast, is of its day.
    """
    gaps = np.diff(parsed.schedule.times[~np.isnan(parsed.values)])
    is_weekly = gaps.size > 1 and not np.any(gaps % 7)
    return parsed.signal.kind.value in SHARE_KINDS and parsed.usual_length == 1 and is_weekly


def read_signals(
    data: Path, flag_options: dict[str, Any], counted: Sequence[str]
) -> list[ParsedSignal]:
    """Read each signal of a file. A line list gives one signal, which has no column.

    ``flag_options`` has the reading flags, as ``as_options`` gives them, and ``counted`` has the
    values of ``--counted``.
    """
    flag_options = dict(flag_options)
    columns, is_line_list = flag_options.pop("column", None), flag_options.pop("line_list", False)
    options = Options(columns=columns, **flag_options)
    table = open_table(data, options)
    count_options = sorted(set(flag_options) - line_lists.OPTIONS)
    if is_line_list and (columns or count_options):
        raise InputError(
            "A line list takes no "
            f"{format_option(count_options[0] if count_options else 'columns')}."
        )
    is_line_list |= options.reported is not None
    may_be_line_list = not columns and not count_options
    if is_line_list or (
        may_be_line_list and looks_like_line_list(table, _with_report_dates(table, options))
    ):
        (signal,) = signals_for([None], counted, data.stem)
        options = replace(_with_report_dates(table, options), stream=signal.stream)
        rows = read_event_rows(table, options)
        _require_clear_times(rows, replace(options, dated="end"))
        return [ParsedSignal(line_lists.count_events(rows, options), rows.times, options, signal)]
    rows = read_count_rows(table, options)
    options = with_version_column(rows, replace(options, false_zeros=options.false_zeros or "auto"))
    _require_clear_times(rows, options)
    signals = signals_for(columns or [_only_column(rows, options)], counted, data.stem)
    parsed_signals = _read_counts(table, signals, rows, options)
    weekly = {parsed.signal.stream: 7 for parsed in parsed_signals if _is_weekly_share(parsed)}
    if weekly and options.window is None:
        return _read_counts(table, signals, rows, replace(options, window=weekly))
    return parsed_signals


def step_for(parsed_signals: list[ParsedSignal], source: Path) -> int:
    """The model's step: the longest whole number of days on which all the windows start and end."""
    edges = np.concatenate([np.append(r.schedule.times, r.schedule.starts) for r in parsed_signals])
    if np.any(edges % 1):
        raise InputError(
            f"{source}: the model steps by whole days, and these times do not. "
            "Use dates, or name another column with --time."
        )
    if not all(parsed.schedule.is_settled for parsed in parsed_signals):
        raise InputError(
            f"{source}: the reports are not evenly spaced. "
            f"{uneven_advice(parsed_signals[0].counts.index)}"
        )
    if edges.min() < 0 or edges.max() > MAX_STEPS:
        raise InputError(
            f"{source}: the windows must lie within {MAX_STEPS:,} days after the model's start."
        )
    return int(np.gcd.reduce(edges.astype(int)))
