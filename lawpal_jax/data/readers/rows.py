"""Choose a table's rows, and give each its time."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import spell, warn
from lawpal_jax.data.calendar import month_end
from lawpal_jax.data.files.opening import Source, read_table
from lawpal_jax.data.files.table import RowError, Table, as_text
from lawpal_jax.data.options import Labels, Options, Unstated
from lawpal_jax.data.times.axis import Times
from lawpal_jax.data.times.finding import dated_headers, one_row_per_time, time_columns
from lawpal_jax.data.times.parsing import read_times, undated_rows
from lawpal_jax.errors import InputError, require_known
from lawpal_jax.model.parts import as_names

# More bad times than this are a wrong format, and no slip.
_MAX_BAD_TIMES = 20


class Rows(NamedTuple):
    table: Table
    times: Times

    def select(self, rows: np.ndarray) -> "Rows":
        return Rows(self.table.select(rows), self.times.select(rows))

    def keep(self, mask: np.ndarray) -> "Rows":
        return self if mask.all() else self.select(np.flatnonzero(mask))


def as_cells(labels: Labels) -> list[str]:
    is_single = isinstance(labels, str) or not isinstance(labels, Collection)
    return [as_text(label) for label in ([labels] if is_single else labels)]  # type: ignore[union-attr]


def _rows_with_labels(table: Table, column: str, labels: Labels) -> np.ndarray:
    cells, codes = table[column].coded
    code_by_cell, wanted = {cell: code for code, cell in enumerate(cells)}, []
    for label in as_cells(labels):
        label = (
            f"{label}.0" if label not in code_by_cell and f"{label}.0" in code_by_cell else label
        )
        parts = [part.strip() for part in label.split(",")]
        wanted += (
            parts
            if label not in code_by_cell and all(map(code_by_cell.__contains__, parts))
            else [label]
        )
    require_known("value", wanted, code_by_cell, f"{table.source}, {column!r}")
    is_wanted = np.zeros(len(cells), dtype=bool)
    is_wanted[[code_by_cell[label] for label in wanted]] = True
    return is_wanted[codes]


def open_table(source: Source, options: Options) -> Table:
    """The rows that ``where`` keeps and ``exclude`` spares."""
    table = read_table(source, options.encoding, options.sheet)
    is_kept = np.ones(len(table), dtype=bool)
    for column, labels in (options.where or {}).items():
        is_kept &= _rows_with_labels(table, column, labels)
    for column, labels in (options.exclude or {}).items():
        is_kept &= ~_rows_with_labels(table, column, labels)
    if not is_kept.any():
        filters = " and ".join(
            spell(name) for name in ("where", "exclude") if getattr(options, name)
        )
        raise InputError(f"{table.source} has no row that fits all of {filters}.")
    return table.keep(is_kept)


def named_columns(options: Options) -> list[str]:
    columns = options.columns or ()
    groups = columns.values() if isinstance(columns, Mapping) else [columns]
    return [name for group in groups for name in as_names(group)]


def _as_whole_months(rows: Rows) -> Rows:
    table, times = rows
    if not times.is_dated or times.period not in (None, "month"):
        raise InputError(f"{table.source}: {spell('window', 'month')} needs dates or months.")
    ends = month_end(times.values)
    if len(np.unique(ends)) < len(np.unique(times.values)):
        raise InputError(
            f"{table.source}: {spell('window', 'month')} is for a row a month, and these rows have "
            "several dates in a month. Leave it out."
        )
    return Rows(table, Times(ends, times.headers, "month", are_ends=True))


def _warn_of_unused_week_column(rows: Rows, options: Options) -> None:
    """A model in weeks may rest on a column that counts them from 1, beside one of dates."""
    (table, times), header = rows, rows.table.find("week")
    is_unit_unstated = (
        isinstance(options.unit, Unstated) and options.time is None and times.is_dated
    )
    if is_unit_unstated and header and header not in times.headers and not table.find("date"):
        numbers = table[header].plain_integers
        if numbers is not None and numbers[0] == numbers.min() == 1:
            warn(
                f"{table.source}: the time is {times.headers[0]!r}, in days, and not {header!r}. "
                f"For a model in weeks, give {spell('unit', 'week')}. "
                f"{spell('unit', 'day')} confirms days."
            )


def _is_outside_range(times: Times, is_read: np.ndarray, options: Options) -> np.ndarray:
    """Which unread rows lie outside ``first`` and ``last``, going by the rows around them."""
    numbers = times.values.astype(float)
    steps = np.diff(numbers)
    steps = steps[steps != 0]
    # A table of several places starts again with each, so not every step goes the same way.
    if not steps.size or 0.2 < np.mean(steps > 0) < 0.8:
        return np.zeros_like(is_read)
    is_rising, spacing = np.mean(steps > 0) > 0.5, np.median(np.abs(steps))
    end = np.inf if is_rising else -np.inf
    padded, read_so_far = np.concatenate([[-end], numbers, [end]]), np.cumsum(is_read)
    earlier, later = (padded[read_so_far], padded[read_so_far + 1])[:: 1 if is_rising else -1]
    first = -np.inf if options.first is None else times.bound("first", options.first)
    last = np.inf if options.last is None else times.bound("last", options.last)
    is_before = (earlier < first) & (later < first + spacing)
    return is_before | ((later > last) & (earlier > last - spacing))


def _attach_times(table: Table, headers: tuple[str, ...], options: Options) -> Rows:
    """The rows and their times. A bad time is an error, unless its row is left out anyway."""
    is_read, rows_by_error = np.ones(len(table), dtype=bool), dict[RowError, np.ndarray]()
    while True:
        readable = table.keep(is_read)
        try:
            rows = Rows(readable, read_times(readable, headers, options))
            break
        except RowError as error:
            if options.first is None and options.last is None:
                raise
            row, codes = np.flatnonzero(is_read)[error.row], [table[h].coded[1] for h in headers]
            rows_by_error[error] = np.all([column == column[row] for column in codes], axis=0)
            is_read &= ~rows_by_error[error]
            if len(rows_by_error) > _MAX_BAD_TIMES or not is_read.any():
                raise next(iter(rows_by_error)) from None
    if rows_by_error:
        is_outside = _is_outside_range(rows.times, is_read, options)
        for row_error, has_error in rows_by_error.items():
            if not is_outside[has_error].all():
                raise row_error
        warn(
            f"{table.source}, row {table.lines[~is_read][0]}: this time cannot be read. The rows "
            "around it place it outside the times chosen, so it is left out"
            f"{', as are others like it' * (np.sum(~is_read) > 1).item()}."
        )
    return rows


def timed_counts(table: Table, options: Options) -> Rows:
    """Rows of counts, from a table whose times run down it or across it."""
    named = named_columns(options)
    count_headers = [header for header in map(table.find, named) if header]
    if options.time is None and not count_headers and (time_headers := dated_headers(table)):
        table, time = one_row_per_time(table, time_headers, named[0] if named else "cases")
        options = replace(options, time=time)
    count_headers += [header for header in table.columns if header.partition("[")[0] in named]
    rows = _attach_times(table, time_columns(table, options, count_headers), options)
    _warn_of_unused_week_column(rows, options)
    return (
        _as_whole_months(rows)
        if isinstance(options.window, str) and options.window == "month"
        else rows
    )


def timed_events(table: Table, options: Options) -> Rows:
    """The rows of a line list that have a time. The others are counted in a warning."""
    headers = time_columns(table, options) or tuple(table.columns)
    undated = undated_rows(table, headers, frozenset(as_cells(options.missing)))
    if undated.all():
        raise InputError(f"{table.source}: no row has a time in {headers[-1]!r}.")
    if count := int(undated.sum()):
        verb = "has no {} and is" if count == 1 else "have no {} and are"
        warn(
            f"{table.source}: {count:,} row{'s' * (count > 1)} of {len(table):,} "
            f"{verb.replace('{}', repr(headers[-1]))} left out, from row {table.lines[undated][0]}."
        )
    table = table.keep(~undated)
    return Rows(table, read_times(table, headers, options))
