"""Split a long table into units, such as places, for fitting as a batch.

A unit that cannot be read gets an error in place of its rows, so that it does not stop the others.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lawpal_jax.data.calendar import are_month_starts
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers.rows import Rows, open_table, read_count_rows, read_event_rows
from lawpal_jax.data.times.windows import model_time_per_number
from lawpal_jax.errors import InputError


def rows_by_unit(table: Table, column: str) -> dict[str, np.ndarray]:
    """Map each label in a column, in order of appearance, to the indices of its rows."""
    labels, codes = table[column].coded
    if "" in labels:
        raise table.cell_error(column, labels.index(""), "the unit is blank.")
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(labels, groups, strict=True))


def _with_common_window(rows: Rows, groups: dict[str, np.ndarray], options: Options) -> Options:
    """The options, with ``window`` set to the shortest gap between two times of any one unit.

    A unit with few rows might otherwise take a longer gap for its window. The options stay as they
    are if the window is already known, if the numbers are running totals, or if the gaps are
    monthly or uneven.
    """
    has_period = rows.times.is_dated and rows.times.period
    if has_period or options.window is not None or options.cumulative:
        return options
    numbers = rows.times.values.astype(float)
    gaps = np.concatenate([np.diff(np.unique(numbers[unit_rows])) for unit_rows in groups.values()])
    is_monthly = rows.times.is_dated and are_month_starts(np.unique(numbers))
    if not gaps.size or np.any(gaps % gaps.min()) or is_monthly:
        return options
    # If windows without cases have no row, even the shortest gap may span several of them.
    if options.absent == "zero" and gaps.min() not in (1, 7):
        return options
    return replace(options, window=gaps.min() * model_time_per_number(rows.times, options))


def split_units(
    table: Table, by: str, options: Options, is_line_list: bool
) -> tuple[dict[str, Rows | InputError], Options]:
    """Split a table by the labels in the column ``by``, and give each row its time.

    This returns each unit's rows or the error that it raised, and the options for counting them.
    The times are parsed for the whole table at once if possible, so that all units read them alike.
    """
    read_rows = read_event_rows if is_line_list else read_count_rows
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
