"""Counts from rows that each report a window."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import spell, warn
from lawpal_jax.data.calendar import DAYS_IN, Calendar, Moment
from lawpal_jax.data.counts import Counts, real_streams
from lawpal_jax.data.files.limits import refuse_cells
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers import grouping
from lawpal_jax.data.readers.averages import ask_if_averaged, scaled_to_windows
from lawpal_jax.data.readers.columns import Stream, choose_streams, parse_streams
from lawpal_jax.data.readers.false_zeros import without_false_zeros
from lawpal_jax.data.readers.revisions import ask_if_additions, history_of, with_versions
from lawpal_jax.data.readers.rows import Rows
from lawpal_jax.data.readers.totals import differences, warn_if_cumulative
from lawpal_jax.data.schedule import Schedule, Window
from lawpal_jax.data.times.axis import Times
from lawpal_jax.data.times.windows import (
    days_in_model_unit,
    doubt_about_mondays,
    every_time,
    model_time_per_number,
    place_windows,
    warn_of_unstated_unit,
    window_for_numbers,
)
from lawpal_jax.errors import InputError, require_known


class Series(NamedTuple):
    ends: np.ndarray
    values: np.ndarray
    window: Window
    labels: tuple[str, ...] | None


@contextmanager
def blaming(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def model_start(times: Times, options: Options) -> Moment | None:
    """``start`` is given in the table's own numbers."""
    if options.start is None or times.is_dated:
        return options.start
    return times.bound("start", options.start) * model_time_per_number(times, options)


def assemble(series: Mapping[str, Series], options: Options) -> Counts:
    counts = Counts(
        {name: one.values for name, one in series.items()},
        {name: one.ends for name, one in series.items()},
        window={name: one.window for name, one in series.items()},
        start=options.start,
        unit=str(options.unit),
        real=options.real,
    )
    counts.columns = {name: one.labels for name, one in series.items() if one.labels}
    if options.start is not None or not (lead := options.lead_in):
        return counts
    later = {
        n: Schedule(s.times + lead, s.starts + lead, s.is_settled)
        for n, s in counts.schedules.items()
    }
    origin, unit = counts.calendar.origin, counts.calendar.unit
    return counts.evolve(
        schedules=later, calendar=Calendar(origin - lead * DAYS_IN[unit or "day"], unit)
    )


def _without_negatives(
    rows: Rows, places: np.ndarray | None, headers: list[str], values: np.ndarray, options: Options
) -> np.ndarray:
    """``places`` has each row's cell, if the values have been gathered."""
    negative = values < 0
    if not negative.any():
        return values
    if options.negative == "missing":
        return np.where(negative, np.nan, values)
    place, column = np.argwhere(negative.reshape(-1, len(headers)))[0]
    row = int(place if places is None else np.argmax(places == place))
    raise rows.table.error(
        row,
        headers[column],
        f"the {'sum' if options.add_up else 'count'} at {rows.times.describe(row)} is negative "
        f"({values[negative][0]:g}). Correct it, leave it blank, or give "
        f"{spell('negative', 'missing')}.",
    )


def _with_zeros(
    times: Times, values: np.ndarray, window: Window, options: Options
) -> tuple[Times, np.ndarray]:
    grid = every_time(times, window, options)
    refuse_cells(len(grid) * values[0].size, "With the absent rows, it")
    filled = np.zeros((len(grid), *values.shape[1:]))
    filled[np.searchsorted(grid, times.values if times.is_dated else times.values.round(9))] = (
        values
    )
    return replace(times, values=grid), filled


def _from_totals(name: str, times: Times, totals: Series, options: Options, source: str) -> Series:
    # Totals are differenced before the cut, so that the first row kept has its own count.
    first_kept = int(np.argmax(times.within(options.first, None, "It")))
    rises = differences(name, totals.ends, totals.values, totals.window, first_kept, options)
    kept = times.select(rises.rows).within(options.first, None, "It")
    if rises.begin_midway and kept[0]:
        warn(
            f"{source}: the totals of {name!r} begin midway, so the first window is missing. "
            f"{spell('first_total', 'baseline')} confirms that, and "
            f"{spell('first_total', 'count')} puts the first total in it."
        )
    ends = totals.ends[rises.rows]
    return Series(ends[kept], rises.values[kept], rises.lengths[kept], totals.labels)


def _refuse_rival_options(options: Options, streams: Mapping[str, object]) -> None:
    if isinstance(options.window, Mapping):
        require_known("stream", options.window, streams, "window")
    if not options.cumulative:
        return
    if any(not isinstance(options.window_of(name), str | None) for name in streams):
        raise InputError(f"Running totals set their own windows. Leave {spell('window')} out.")
    if options.absent == "zero":
        raise InputError(f"A running total is not 0 where absent. Leave {spell('absent')} out.")


def _without_bad_early_totals(rows: Rows, streams: Mapping[str, Stream], options: Options) -> Rows:
    """Of the totals before ``first``, only the last is needed. The others just check it."""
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
    options = with_versions(rows, options) if options.asks_for_versions else options
    source, first = rows.table.source, None if options.cumulative else options.first
    if first is not None or options.last is not None:
        rows = rows.keep(rows.times.within(first, options.last, source))
    streams = choose_streams(rows.table, rows.times.headers, options)
    with blaming(source):
        _refuse_rival_options(options, streams)
    if options.cumulative and options.first is not None:
        rows = _without_bad_early_totals(rows, streams, options)
    counted = [header for stream in streams.values() for header in stream.headers]
    history = None
    if options.latest is not None:
        history = history_of(rows, counted, options)
        rows = history.rows.keep(history.is_newest)
    # Labels that are numbers pass for counts until the columns are named.
    cells = grouping.locate(rows, counted if options.columns else [], options)
    if history is not None and options.revisions == "add":
        additions = parse_streams(history.rows.table, streams, options)
        parsed = {name: history.added(values) for name, values in additions.items()}
    else:
        parsed = parse_streams(rows.table, streams, options)
    measured = real_streams(options.real, streams) & set(parsed)
    if history is not None and options.revisions is None:
        for name in (name for name in parsed if name not in measured):
            ask_if_additions(history, streams[name].headers[0], options)
    if options.add_up:
        grouping.refuse_double_counting(rows, cells, next(iter(parsed.values())), counted, options)
    options = replace(options, start=model_start(rows.times, options), real=sorted(measured))
    warn_of_unstated_unit(rows.times, options, source)
    if doubt := doubt_about_mondays(rows.times, options):
        warn(f"{source}: {doubt} They are read as ends.")
    is_gathered = cells.labels or options.add_up or options.cumulative or options.absent == "zero"
    series = {}
    for name, values in parsed.items():
        times, stream = rows.times, streams[name]
        window = window_for_numbers(times, options.window_of(name), options)
        if is_gathered:
            values = grouping.gather(rows, cells, values, options)
            times = replace(times, values=cells.times)
        if name not in measured:
            places = cells.places if is_gathered else None
            values = _without_negatives(rows, places, stream.headers, values, options)
        with blaming(source):
            if options.absent == "zero":
                times, values = _with_zeros(times, values, window, options)
            ends, window = place_windows(times, None if options.cumulative else window, options)
            series[name] = Series(ends, values, window, cells.labels or stream.labels)
            if options.cumulative:
                series[name] = _from_totals(
                    stream.called(name), times, series[name], options, source
                )
    days_in_unit = days_in_model_unit(rows.times, options)
    with blaming(source):
        if options.per in DAYS_IN:
            averages = assemble(series, replace(options, real=True))
            counts = scaled_to_windows(averages, measured, days_in_unit, options)
            counts.check()
        else:
            counts = assemble(series, options)
    for name in () if options.cumulative else series:
        called = streams[name].called(name)
        if options.per is None and name not in measured:
            ask_if_averaged(source, called, counts, name, days_in_unit)
        warn_if_cumulative(source, called, counts[name])
    return without_false_zeros(counts, options.false_zeros, source)
