"""Turn the times that rows carry into the windows that they cover, in the model's time.

``Counts`` dates each report by the end of its window, so ``place_windows`` moves any first days to
last days. Two scales of time appear here:

- The *table's scale* is days if the rows have dates, and otherwise the numbers in its cells.
- The *model's time* is in days or weeks, as the option ``unit`` says. The option ``window`` is on
  this scale, if it is a length.

``model_time_per_number`` converts from the first to the second.
"""

from collections.abc import Sized

import numpy as np

from lawpal_jax.data.advice import format_alternatives, format_option, warn
from lawpal_jax.data.calendar import (
    DAYS_IN,
    MONTHS_IN,
    ONE_DAY,
    as_dates,
    days_in,
    days_in_months,
    month_end,
    months_spanned,
)
from lawpal_jax.data.options import Options, Unstated
from lawpal_jax.data.schedule import Window, window_lengths
from lawpal_jax.data.times.row_times import Times
from lawpal_jax.data.times.words import edge_named
from lawpal_jax.errors import InputError
from lawpal_jax.model.timeline import MAX_STEPS


def model_time_per_number(times: Times, options: Options) -> float:
    """The model time that passes as the table's time goes up by 1, which for dates is a day.

    For a model in weeks, dates give 1/7. For a model in days, weeks numbered 1, 2, 3 give 7. Plain
    numbers give 1 if their period is unknown, or if they come from a column and neither ``unit``
    nor ``time_unit`` is stated, since they are then the model's time.
    """
    if times.is_dated:
        return 1 / days_in(options.unit)
    is_unit_unstated = isinstance(options.unit, Unstated) and not options.time_unit
    if times.period is None or (is_unit_unstated and times.headers):
        return 1.0
    return DAYS_IN[times.period] / days_in(options.unit)


def days_in_model_unit(times: Times, options: Options) -> float:
    """The number of days in one unit of the model's time.

    It is 7 where numbered weeks are taken as the model's time, although ``unit`` does not say so.
    """
    if times.is_dated or times.period not in DAYS_IN:
        return days_in(options.unit)
    return DAYS_IN[times.period] / model_time_per_number(times, options)


def window_for_numbers(times: Times, window: Window, options: Options) -> Window:
    """Turn the window "day" or "week" into a length, for rows that are numbered in days or weeks.

    Any other window is returned as it is.
    """
    if isinstance(window, str) and window in DAYS_IN and not times.is_dated and times.period:
        return DAYS_IN[window] / days_in_model_unit(times, options)
    return window


def warn_of_unstated_unit(times: Times, options: Options, source: str) -> None:
    """Warn if numbered weeks are taken as the model's time because no ``unit`` was given.

    Nothing else tells a model in weeks from one in days, for which they would be 7 times too short.
    """
    is_unit_unstated = isinstance(options.unit, Unstated) and not options.time_unit
    if is_unit_unstated and times.headers and not times.is_dated and times.period == "week":
        warn(
            f"{source}: {times.headers[0]!r} numbers weeks, so the model's time is taken to be in "
            f"weeks. If it is in days, give {format_option('unit', 'day')} for windows of 7 days. "
            f"{format_option('unit', 'week')} confirms weeks."
        )


def monday_ambiguity(times: Times, options: Options) -> str:
    """A message that asks whether the Mondays that label weekly rows start or end them, or "".

    A date is taken as its window's end by default, but few weeks end on a Monday. There is no
    message if the header or the option ``dated`` says which it is.
    """
    is_edge_unstated = (
        isinstance(options.dated, Unstated) and not times.are_ends and not times.are_starts
    )
    if not (is_edge_unstated and times.is_dated and times.period == "week"):
        return ""
    if edge_named(times.headers[-1]) or not np.is_busday(times.values[0], weekmask="Mon"):
        return ""
    return (
        f"{times.headers[-1]!r} does not say whether its Mondays start the weeks or end them. "
        f"Give {format_alternatives('dated', 'start', 'end')}."
    )


def _are_starts(times: Times, options: Options) -> bool:
    """Whether the times are the starts of their windows, as ``dated`` or else the file says.

    Cells that name whole periods, such as 2023-W45, are already dated by their ends.
    """
    stated = times.are_starts if isinstance(options.dated, Unstated) else options.dated == "start"
    return stated and not times.are_ends


def _months_per_row(times: Times, are_starts: bool) -> int:
    """The number of calendar months that each row covers, or 0 if rows are not whole months."""
    if not times.is_dated:
        return 0
    if times.period in MONTHS_IN and (times.are_ends or times.are_starts == are_starts):
        return MONTHS_IN[times.period]
    # If the dates are the first days of months, the days before them end months.
    return months_spanned(times.values.astype(float) - 1) if are_starts else 0


def _lengths_for_starts(times: Times, window: Window, options: Options) -> np.ndarray:
    """The windows' lengths on the table's scale, for rows that carry their first days.

    They come from ``window``, or from the rows' being weeks, or else from the shortest gap.
    """
    if isinstance(window, str) and window not in DAYS_IN:
        raise InputError(
            f"Rows that carry their first day need windows of a known length, not {window!r}. "
            f"Give {format_option('window')} a length, or {format_option('dated', 'end')}."
        )
    if isinstance(window, str):
        return np.asarray(DAYS_IN[window] if times.is_dated else 1)
    if window is not None:
        return window_lengths(window, len(times.values)) / model_time_per_number(times, options)
    if times.is_dated and times.period == "week":
        return np.asarray(7)
    gaps = np.diff(np.unique(times.values.astype(float)))
    shortest = (
        gaps.min() if gaps.size else times.spacing or 1 / model_time_per_number(times, options)
    )
    if isinstance(options.dated, Unstated) and np.any(gaps % shortest):
        raise InputError(
            f"{times.headers[-1]!r} gives first days that are unevenly spaced. Give "
            f"{format_option('window')} a length, or {format_option('dated', 'end')}."
        )
    return np.asarray(shortest)


def place_windows(times: Times, window: Window, options: Options) -> tuple[np.ndarray, Window]:
    """The ends of the rows' windows, as dates or model times, and the ``window`` for ``Counts``.

    If ``window`` is None and the file shows what a row covers, that length is returned in its
    place.
    """
    scale, ends = model_time_per_number(times, options), times.values
    are_starts = _are_starts(times, options)
    has_no_length = window is None or isinstance(window, str)
    if (months := _months_per_row(times, are_starts)) and has_no_length:
        ends = month_end(ends, months - 1) if are_starts else ends
        return ends, window or days_in_months(ends.astype(float), months) / days_in(options.unit)
    if are_starts:
        lengths = _lengths_for_starts(times, window, options)
        if times.is_dated and lengths.max() > MAX_STEPS:
            raise InputError(f"A window of {lengths.max():g} days is too long for a calendar.")
        # Dates are inclusive, so 7 days from the 1st end on the 7th. From the number 1, it is 8.
        ends = ends + ((np.round(lengths).astype(int) - 1) * ONE_DAY if times.is_dated else lengths)
    if not times.is_dated:
        is_lone_row = window is None and len(ends) == 1
        return ends * scale, scale if is_lone_row else window
    if window is None and times.period in DAYS_IN:
        return ends, DAYS_IN[times.period] / days_in(options.unit)
    if window is None and len(ends) == 1 and times.spacing:
        return ends, times.spacing * scale
    return ends, window


def _row_spacing(times: Times, window: Window, options: Options) -> float:
    """The distance between successive rows on the table's scale, if none were absent."""
    if isinstance(window, str) and window in DAYS_IN and times.is_dated:
        return DAYS_IN[window]
    if isinstance(window, Sized):
        raise InputError(f"{format_option('absent', 'zero')} needs windows of one length.")
    if window is not None:
        return float(window_lengths(window, 1)) / model_time_per_number(times, options)
    if times.period in DAYS_IN:
        return DAYS_IN[times.period] if times.is_dated else 1
    if times.spacing or (not times.is_dated and 1 in np.diff(times.values)):
        return times.spacing or 1
    choices = format_alternatives("window", *("day", "week") if times.is_dated else (1,))
    raise InputError(f"With rows absent, the length of a window is unclear. Give {choices}.")


def complete_time_grid(times: Times, window: Window, options: Options) -> np.ndarray:
    """Every time from ``first`` to ``last`` that should have a row, including the absent ones.

    ``times`` must be sorted, and it is an error if one of them is off the grid. With daily rows for
    the 1st and the 4th, the grid is the 1st, 2nd, 3rd and 4th.
    """
    numbers = times.values.astype(float)
    low = numbers[0] if options.first is None else times.bound("first", options.first)
    high = numbers[-1] if options.last is None else times.bound("last", options.last)
    are_starts = _are_starts(times, options)
    months = _months_per_row(times, are_starts)
    # No month has under 28 days, so this makes enough steps. Any extra ones are cut off below.
    step = 28.0 * months or _row_spacing(times, window, options)
    if not (high - low) / step <= MAX_STEPS or (times.is_dated and round(step, 6) % 1):
        raise InputError(
            f"The times must make at most {MAX_STEPS:,} windows, in whole days if they are dates. "
            f"Check them, and {format_option('window')}, for a typing error."
        )
    steps = np.arange(np.floor((low - numbers[0]) / step), (high - numbers[0]) / step + 2)
    if months:
        # A month's first day is found as the day after the end of the month before.
        grid = month_end(times.values[0], steps * months - are_starts).astype(float) + are_starts
    else:
        grid = np.round(numbers[0] + step * steps, 9)
    grid = grid[(grid >= np.round(low, 9)) & (grid <= np.round(high, 9))]
    for row in np.flatnonzero(~np.isin(np.round(numbers, 9), grid))[:1]:
        raise InputError(
            f"{times.describe(row)} is not a whole number of windows after {times.describe(0)}."
        )
    return as_dates(grid) if times.is_dated else grid
