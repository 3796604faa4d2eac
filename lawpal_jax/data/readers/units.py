"""Split a long table into units, each of which may fail alone."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lawpal_jax.data.calendar import are_month_starts
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers.rows import Rows, open_table, timed_counts, timed_events
from lawpal_jax.data.times.windows import model_time_per_number
from lawpal_jax.errors import InputError


def rows_by_unit(table: Table, column: str) -> dict[str, np.ndarray]:
    labels, codes = table[column].coded
    if "" in labels:
        raise table.cell_error(column, labels.index(""), "the unit is blank.")
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(labels, groups, strict=True))


def _with_common_window(rows: Rows, groups: dict[str, np.ndarray], options: Options) -> Options:
    """Settle the window from all the units, not from each one's few rows."""
    has_period = rows.times.is_dated and rows.times.period
    if has_period or options.window is not None or options.cumulative:
        return options
    numbers = rows.times.values.astype(float)
    gaps = np.concatenate([np.diff(np.unique(numbers[unit_rows])) for unit_rows in groups.values()])
    is_monthly = rows.times.is_dated and are_month_starts(np.unique(numbers))
    if not gaps.size or np.any(gaps % gaps.min()) or is_monthly:
        return options
    if options.absent == "zero" and gaps.min() not in (1, 7):  # Then the shortest proves nothing.
        return options
    return replace(options, window=gaps.min() * model_time_per_number(rows.times, options))


def split_units(
    table: Table, by: str, options: Options, is_line_list: bool
) -> tuple[dict[str, Rows | InputError], Options]:
    """Each unit's rows or the reason that it has none, and the options for counting them."""
    read_rows = timed_events if is_line_list else timed_counts
    table, all_rows = open_table(table, options), None
    with suppress(InputError):  # Then each unit is read alone, and the one at fault fails.
        all_rows = read_rows(table, options)
    groups = rows_by_unit(table if all_rows is None else all_rows.table, by)
    units: dict[str, Rows | InputError] = {
        label: InputError(f"{table.source}: none of its rows has a time.")
        for label in table[by].distinct
        if label not in groups
    }
    if all_rows is not None and not is_line_list:
        options = _with_common_window(all_rows, groups, options)
    for label, unit_rows in groups.items():
        try:
            units[label] = (
                read_rows(table.select(unit_rows), options)
                if all_rows is None
                else all_rows.select(unit_rows)
            )
        except InputError as error:
            units[label] = error
    return units, options
