"""Make ``Counts`` from rows that each report the count of one window.

``count_rows`` is the way in, and puts the work of this folder's other modules in order.
``line_lists.py`` shares its last step, ``build_counts``.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import format_option, warn
from lawpal_jax.data.calendar import DAYS_IN, Calendar, TimePoint
from lawpal_jax.data.counts import Counts, real_streams
from lawpal_jax.data.files.limits import check_cell_limit
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers import grouping
from lawpal_jax.data.readers.averages import ask_if_averaged, averages_to_counts
from lawpal_jax.data.readers.columns import StreamColumns, choose_streams, parse_streams
from lawpal_jax.data.readers.false_zeros import without_false_zeros
from lawpal_jax.data.readers.revisions import ask_if_additions, version_history, with_version_column
from lawpal_jax.data.readers.rows import Rows
from lawpal_jax.data.readers.totals import difference_totals, warn_if_cumulative
from lawpal_jax.data.schedule import Schedule, Window
from lawpal_jax.data.times.row_times import Times
from lawpal_jax.data.times.windows import (
    complete_time_grid,
    days_in_model_unit,
    model_time_per_number,
    monday_ambiguity,
    place_windows,
    warn_of_unstated_unit,
    window_for_numbers,
)
from lawpal_jax.errors import InputError, require_known


class StreamCounts(NamedTuple):
    """One stream's data, in the form that ``Counts`` takes."""

    ends: np.ndarray
    """The end of each report's window, as a date or a model time."""
    values: np.ndarray
    """The counts, of shape (reports,) or (reports, strata)."""
    window: Window
    labels: tuple[str, ...] | None
    """The strata's labels, if the table gives them."""


@contextmanager
def errors_naming(source: str) -> Iterator[None]:
    """Within the block, put the source's name in front of the message of any ``InputError``."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def model_start(times: Times, options: Options) -> TimePoint | None:
    """The option ``start`` as a date, or converted from the table's numbers to the model's time."""
    if options.start is None or times.is_dated:
        return options.start
    return times.bound("start", options.start) * model_time_per_number(times, options)


def build_counts(series: Mapping[str, StreamCounts], options: Options) -> Counts:
    """Make the ``Counts`` of these streams, with the model's start moved back by ``lead_in``."""
    counts = Counts(
        {name: stream.values for name, stream in series.items()},
        {name: stream.ends for name, stream in series.items()},
        window={name: stream.window for name, stream in series.items()},
        start=options.start,
        unit=str(options.unit),
        real=options.real,
    )
    counts.columns = {name: stream.labels for name, stream in series.items() if stream.labels}
    if options.start is not None or not (lead := options.lead_in):
        return counts
    # The dates stay as they are, so an earlier origin puts every window later in the model's time.
    shifted = {
        name: Schedule(schedule.times + lead, schedule.starts + lead, schedule.is_settled)
        for name, schedule in counts.schedules.items()
    }
    origin, unit = counts.calendar.origin, counts.calendar.unit
    return counts.evolve(
        schedules=shifted, calendar=Calendar(origin - lead * DAYS_IN[unit or "day"], unit)
    )


def _handle_negatives(
    rows: Rows,
    positions: np.ndarray | None,
    headers: list[str],
    values: np.ndarray,
    options: Options,
) -> np.ndarray:
    """Refuse negative counts, or make them missing, as the option ``negative`` says.

    If the values have been summed on a ``Grid``, ``positions`` has each row's position in it, so
    that the error can point to a row. It is None if there is still a value for each row.
    """
    is_negative = values < 0
    if not is_negative.any():
        return values
    if options.negative == "missing":
        return np.where(is_negative, np.nan, values)
    position, column = np.argwhere(is_negative.reshape(-1, len(headers)))[0]
    row = int(position if positions is None else np.argmax(positions == position))
    raise rows.table.error(
        row,
        headers[column],
        f"the {'sum' if options.add_up else 'count'} at {rows.times.describe(row)} is negative "
        f"({values[is_negative][0]:g}). Correct it, leave it blank, or give "
        f"{format_option('negative', 'missing')}.",
    )


def _fill_absent_with_zeros(
    times: Times, values: np.ndarray, window: Window, options: Options
) -> tuple[Times, np.ndarray]:
    """Add a count of 0 at each time that has no row, and return all the times and counts."""
    grid = complete_time_grid(times, window, options)
    check_cell_limit(len(grid) * values[0].size, "With the absent rows, it")
    filled = np.zeros((len(grid), *values.shape[1:]))
    filled[np.searchsorted(grid, times.values if times.is_dated else times.values.round(9))] = (
        values
    )
    return replace(times, values=grid), filled


def _counts_from_totals(
    name: str, times: Times, totals: StreamCounts, options: Options, source: str
) -> StreamCounts:
    """Turn a stream's running totals into counts, and keep those from the option ``first`` on."""
    # Totals are differenced before the cut, so that the first row kept has its own count.
    first_kept = int(np.argmax(times.within(options.first, None, "It")))
    increments = difference_totals(
        name, totals.ends, totals.values, totals.window, first_kept, options
    )
    is_kept = times.select(increments.rows).within(options.first, None, "It")
    if increments.begins_midway and is_kept[0]:
        warn(
            f"{source}: the totals of {name!r} begin midway, so the first window is missing. "
            f"{format_option('first_total', 'baseline')} confirms that, and "
            f"{format_option('first_total', 'count')} puts the first total in it."
        )
    ends = totals.ends[increments.rows]
    return StreamCounts(
        ends[is_kept], increments.values[is_kept], increments.lengths[is_kept], totals.labels
    )


def _refuse_conflicting_options(options: Options, streams: Mapping[str, object]) -> None:
    """Refuse a window for an unknown stream, and any option that running totals rule out."""
    if isinstance(options.window, Mapping):
        require_known("stream", options.window, streams, "window")
    if not options.cumulative:
        return
    if any(not isinstance(options.window_of(name), str | None) for name in streams):
        raise InputError(
            f"Running totals set their own windows. Leave {format_option('window')} out."
        )
    if options.absent == "zero":
        raise InputError(
            f"A running total is not 0 where absent. Leave {format_option('absent')} out."
        )


def _drop_bad_early_totals(
    rows: Rows, streams: Mapping[str, StreamColumns], options: Options
) -> Rows:
    """Drop the totals before ``first``, except for the last of them, if any cannot be parsed.

    Only that last total is needed, since the first count is the increase from it. The earlier ones
    serve only to check it, so a bad cell among them should not stop the file from being read.
    """
    times = rows.times.values
    early = times[~rows.times.within(options.first, None, rows.table.source)]
    if not early.size or (is_needed := times >= early.max()).all():
        return rows
    try:
        parse_streams(rows.table.keep(~is_needed), streams, options)
    except InputError:
        return rows.keep(is_needed)
    return rows


def count_rows(rows: Rows, options: Options) -> Counts:
    """Make ``Counts`` from a table's rows and their times.

    The steps, of which most depend on an option, are these:

    1. Keep the rows from ``first`` to ``last``, and choose the columns of each stream.
    2. Keep the newest version of each count, or add up its versions, and parse the numbers.
    3. For each stream, sum the rows by time and stratum, deal with negative counts and absent rows,
       place the windows, and take the differences of running totals.
    4. Build the ``Counts``, and scale any averages to their windows.
    5. Warn of numbers that look like averages or running totals, and deal with false zeros.
    """
    options = with_version_column(rows, options) if options.asks_for_versions else options
    # Running totals are cut at ``first`` only later, once they have been differenced.
    source, first = rows.table.source, None if options.cumulative else options.first
    if first is not None or options.last is not None:
        rows = rows.keep(rows.times.within(first, options.last, source))
    streams = choose_streams(rows.table, rows.times.headers, options)
    with errors_naming(source):
        _refuse_conflicting_options(options, streams)
    if options.cumulative and options.first is not None:
        rows = _drop_bad_early_totals(rows, streams, options)
    count_headers = [header for stream in streams.values() for header in stream.headers]
    history = None
    if options.latest is not None:
        history = version_history(rows, count_headers, options)
        rows = history.rows.keep(history.is_newest)
    # Unless the user named the columns, a supposed count may be a label, such as a district's code.
    grid = grouping.locate_rows(rows, count_headers if options.columns else [], options)
    if history is not None and options.revisions == "add":
        additions = parse_streams(history.rows.table, streams, options)
        parsed = {name: history.sum_versions(values) for name, values in additions.items()}
    else:
        parsed = parse_streams(rows.table, streams, options)
    measured = real_streams(options.real, streams) & set(parsed)
    if history is not None and options.revisions is None:
        for name in (name for name in parsed if name not in measured):
            ask_if_additions(history, streams[name].headers[0], options)
    if options.add_up:
        grouping.refuse_double_counting(
            rows, grid, next(iter(parsed.values())), count_headers, options
        )
    options = replace(options, start=model_start(rows.times, options), real=sorted(measured))
    warn_of_unstated_unit(rows.times, options, source)
    if ambiguity := monday_ambiguity(rows.times, options):
        warn(f"{source}: {ambiguity} They are read as ends.")
    needs_grid = grid.labels or options.add_up or options.cumulative or options.absent == "zero"
    series = {}
    for name, values in parsed.items():
        times, stream = rows.times, streams[name]
        window = window_for_numbers(times, options.window_of(name), options)
        if needs_grid:
            values = grouping.sum_on_grid(rows, grid, values, options)
            times = replace(times, values=grid.times)
        if name not in measured:
            positions = grid.positions if needs_grid else None
            values = _handle_negatives(rows, positions, stream.headers, values, options)
        with errors_naming(source):
            if options.absent == "zero":
                times, values = _fill_absent_with_zeros(times, values, window, options)
            ends, window = place_windows(times, None if options.cumulative else window, options)
            series[name] = StreamCounts(ends, values, window, grid.labels or stream.labels)
            if options.cumulative:
                series[name] = _counts_from_totals(
                    stream.display_name(name), times, series[name], options, source
                )
    days_in_unit = days_in_model_unit(rows.times, options)
    with errors_naming(source):
        if options.per in DAYS_IN:
            averages = build_counts(series, replace(options, real=True))
            counts = averages_to_counts(averages, measured, days_in_unit, options)
            counts.check()
        else:
            counts = build_counts(series, options)
    for name in () if options.cumulative else series:
        display_name = streams[name].display_name(name)
        if options.per is None and name not in measured:
            ask_if_averaged(source, display_name, counts, name, days_in_unit)
        warn_if_cumulative(source, display_name, counts[name])
    return without_false_zeros(counts, options.false_zeros, source)
