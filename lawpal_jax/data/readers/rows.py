"""Open a table, choose its rows by their labels, and give each row its time.

``open_table`` applies the options ``where`` and ``exclude``. Then ``read_count_rows``, or
``read_event_rows`` for a line list, finds and parses the time, and returns ``Rows``.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import format_option, warn
from lawpal_jax.data.calendar import month_end
from lawpal_jax.data.files.opening import Source, read_table
from lawpal_jax.data.files.table import RowError, Table, as_text
from lawpal_jax.data.options import Labels, Options, Unstated
from lawpal_jax.data.times.finding import dated_headers, one_row_per_time, time_columns
from lawpal_jax.data.times.parsing import read_times, undated_rows
from lawpal_jax.data.times.row_times import Times
from lawpal_jax.errors import InputError, require_known
from lawpal_jax.model.parts import as_names

# More distinct unreadable times than this point to a wrong format, and not to typing errors.
_MAX_BAD_TIMES = 20


class Rows(NamedTuple):
    """A table, and the time of each of its rows."""

    table: Table
    times: Times

    def select(self, rows: np.ndarray) -> "Rows":
        """The rows at these indices."""
        return Rows(self.table.select(rows), self.times.select(rows))

    def keep(self, mask: np.ndarray) -> "Rows":
        """The rows at which ``mask`` is true."""
        return self if mask.all() else self.select(np.flatnonzero(mask))


def as_cells(labels: Labels) -> list[str]:
    """One label or several, as a list of the texts that a table's cells would have."""
    is_single = isinstance(labels, str) or not isinstance(labels, Collection)
    return [as_text(label) for label in ([labels] if is_single else labels)]  # type: ignore[union-attr]


def _rows_with_labels(table: Table, column: str, labels: Labels) -> np.ndarray:
    """Whether each row has one of these labels in a column. A label that no row has is an error.

    If no cell equals it, the label 1 also matches the cell 1.0, and "a,b" matches both a and b.
    """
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
    """Read a table, and keep the rows that match all of ``where`` and none of ``exclude``."""
    table = read_table(source, options.encoding, options.sheet)
    is_kept = np.ones(len(table), dtype=bool)
    for column, labels in (options.where or {}).items():
        is_kept &= _rows_with_labels(table, column, labels)
    for column, labels in (options.exclude or {}).items():
        is_kept &= ~_rows_with_labels(table, column, labels)
    if not is_kept.any():
        filters = " and ".join(
            format_option(name) for name in ("where", "exclude") if getattr(options, name)
        )
        raise InputError(f"{table.source} has no row that fits all of {filters}.")
    return table.keep(is_kept)


def named_columns(options: Options) -> list[str]:
    """Every name of a column in the option ``columns``, as one flat list."""
    columns = options.columns or ()
    groups = columns.values() if isinstance(columns, Mapping) else [columns]
    return [name for group in groups for name in as_names(group)]


def _as_whole_months(rows: Rows) -> Rows:
    """Let each row stand for the month of its date, for ``window="month"``.

    So 2024-01-15 becomes all of January. Two different dates in one month are an error.
    """
    table, times = rows
    if not times.is_dated or times.period not in (None, "month"):
        raise InputError(
            f"{table.source}: {format_option('window', 'month')} needs dates or months."
        )
    ends = month_end(times.values)
    if len(np.unique(ends)) < len(np.unique(times.values)):
        raise InputError(
            f"{table.source}: {format_option('window', 'month')} is for a row a month, and these "
            "rows have several dates in a month. Leave it out."
        )
    return Rows(table, Times(ends, times.headers, "month", are_ends=True))


def _warn_of_unused_week_column(rows: Rows, options: Options) -> None:
    """Warn if dates were taken as the time, although a column ``week`` counts from 1 beside them.

    The user may have meant that column as the time of a model in weeks, and dates are counted in
    days.
    """
    (table, times), header = rows, rows.table.find("week")
    is_unit_unstated = (
        isinstance(options.unit, Unstated) and options.time is None and times.is_dated
    )
    if is_unit_unstated and header and header not in times.headers and not table.find("date"):
        numbers = table[header].plain_integers
        if numbers is not None and numbers[0] == numbers.min() == 1:
            warn(
                f"{table.source}: the time is {times.headers[0]!r}, in days, and not {header!r}. "
                f"For a model in weeks, give {format_option('unit', 'week')}. "
                f"{format_option('unit', 'day')} confirms days."
            )


def _is_outside_range(times: Times, is_read: np.ndarray, options: Options) -> np.ndarray:
    """Whether each unread row lies outside ``first`` to ``last``, going by the rows around it.

    ``is_read`` marks the rows whose times could be parsed, and ``times`` has only those. An unread
    row is placed between the nearest read rows above and below it. That needs a table in order, in
    which at least 80% of the changes of time go the same way. Otherwise the result is all false.
    """
    numbers = times.values.astype(float)
    steps = np.diff(numbers)
    steps = steps[steps != 0]
    # A table of several places starts again with each, so not every step goes the same way.
    if not steps.size or 0.2 < np.mean(steps > 0) < 0.8:
        return np.zeros_like(is_read)
    is_rising, spacing = np.mean(steps > 0) > 0.5, np.median(np.abs(steps))
    end = np.inf if is_rising else -np.inf
    padded, read_so_far = np.concatenate([[-end], numbers, [end]]), np.cumsum(is_read)
    above, below = padded[read_so_far], padded[read_so_far + 1]
    earlier, later = (above, below) if is_rising else (below, above)
    first = -np.inf if options.first is None else times.bound("first", options.first)
    last = np.inf if options.last is None else times.bound("last", options.last)
    # If the later neighbour is the first row in the range, the unread row is still before it.
    is_before = (earlier < first) & (later < first + spacing)
    return is_before | ((later > last) & (earlier > last - spacing))


def _attach_times(table: Table, headers: tuple[str, ...], options: Options) -> Rows:
    """Parse the rows' times. A bad time is an error, unless ``first`` or ``last`` excludes its row.

    The parser stops at the first bad time. So the rows with that time are set aside, and it runs
    again, until the rest can be read. Those rows are then placed by their neighbours.
    """
    is_read, rows_by_error = np.ones(len(table), dtype=bool), dict[RowError, np.ndarray]()
    while True:
        readable = table.keep(is_read)
        try:
            rows = Rows(readable, read_times(readable, headers, options))
            break
        except RowError as error:
            if options.first is None and options.last is None:
                raise
            row = np.flatnonzero(is_read)[error.row]
            codes = [table[header].coded[1] for header in headers]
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


def read_count_rows(table: Table, options: Options) -> Rows:
    """Give each row of a table of counts its time, after reshaping any times across the top."""
    named = named_columns(options)
    count_headers = [header for header in map(table.find, named) if header]
    if options.time is None and not count_headers and (time_headers := dated_headers(table)):
        table, time = one_row_per_time(table, time_headers, named[0] if named else "cases")
        options = replace(options, time=time)
    # The name "cases" also stands for columns such as "cases[child]".
    count_headers += [header for header in table.columns if header.partition("[")[0] in named]
    rows = _attach_times(table, time_columns(table, options, count_headers), options)
    _warn_of_unused_week_column(rows, options)
    return (
        _as_whole_months(rows)
        if isinstance(options.window, str) and options.window == "month"
        else rows
    )


def read_event_rows(table: Table, options: Options) -> Rows:
    """Give each row of a line list its time. Rows without one are left out, with a warning."""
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
