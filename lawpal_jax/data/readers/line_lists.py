"""Make ``Counts`` from a line list, which has a row for each event, by counting the rows by window.

Times are whole numbers here: days since 1970, or the table's own numbers. The windows are given by
their ``edges``, and window i holds the times t with edges[i] < t <= edges[i + 1]. So the edges 0,
7, 14 count the days 1 to 7, and 8 to 14.
"""

from dataclasses import replace

import numpy as np

from lawpal_jax.data.advice import format_option
from lawpal_jax.data.calendar import DAYS_IN, MONTHS_IN, as_dates, month_end
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.files.limits import check_cell_limit
from lawpal_jax.data.late_reports import with_completeness
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers.counting import StreamCounts, build_counts, errors_naming, model_start
from lawpal_jax.data.readers.grouping import stratum_codes
from lawpal_jax.data.readers.report_dates import (
    end_at_today,
    estimate_completeness,
    select_reported,
)
from lawpal_jax.data.readers.rows import Rows
from lawpal_jax.data.schedule import window_lengths
from lawpal_jax.data.times.row_times import Times
from lawpal_jax.data.times.windows import model_time_per_number, warn_of_unstated_unit
from lawpal_jax.errors import InputError, require_known
from lawpal_jax.model.parts import as_names
from lawpal_jax.model.timeline import MAX_STEPS

# ISO weeks end on Sunday, and the CDC's MMWR weeks on Saturday. These are days since 1970 modulo 7,
# in which 0 is a Thursday.
_LAST_WEEKDAY = {"iso": 3, "mmwr": 2}
OPTIONS = frozenset(
    """time stream strata where exclude first last window start unit missing date_format weeks year
    time_unit encoding sheet reported as_of lead_in""".split()
)
"""The reading options that apply to a line list."""


def _resolve_window(times: Times, options: Options) -> float | str:
    """Turn the option ``window`` into either a length or the name of a calendar period.

    A length is in days if the times are dates, and otherwise in the table's own numbers. Such
    windows are laid out from the first time, whereas a period, such as "week" or "month", follows
    the calendar. If the table's times name whole weeks or months, no window can be shorter.
    """
    window = 1 if options.window is None else options.window
    period = times.period if times.are_ends and times.period != "day" else None
    if isinstance(window, str):
        require_known(format_option("window"), [window], [*DAYS_IN, *MONTHS_IN])
        if not times.is_dated or period not in (None, window):
            raise InputError(
                f"The times cannot be counted by {window}. Leave {format_option('window')} out."
            )
        return 1 if window == "day" else 7 if window == period == "week" else window
    length = window_lengths(window, 1).item()  # type: ignore[arg-type]
    if length == 1 and (period or not times.is_dated):  # The default: as fine as the times are.
        return 7 if period == "week" else period or 1
    length = round(length / model_time_per_number(times, options), 9)
    resolution = 7 if period else 1
    if not length or length % resolution or period in MONTHS_IN:
        raise InputError(
            f"A line list needs a window that is a whole number of its {times.period or 'step'}s."
        )
    return "week" if length == 7 and options.weeks and not period else length


def _window_edges(
    window: float | str, low: float, high: float, resolution: int, options: Options
) -> np.ndarray:
    """The last time before the first window, followed by the last time of each window.

    The windows cover the times from ``low`` to ``high``, and the last is cut short at ``high``. If
    they are calendar periods, the first is whole unless the option ``first`` falls within it.

    ``resolution`` is the span that each time in the table stands for: 1 for a day or a number, 7
    for a whole week, and 0 for months or longer, whose lengths vary.
    """
    if window == "week":
        first_edge = low - 1 - (low - 1 - _LAST_WEEKDAY[options.weeks or "iso"]) % 7
        edges = np.arange(first_edge, high + 7, 7)
    elif isinstance(window, str):
        months, first_month = MONTHS_IN[window], as_dates(low).astype("datetime64[M]")
        # The last month of each period, starting with the period before ``low``. No month has fewer
        # than 28 days, so this reaches past ``high``, and the surplus is cut off below.
        month_offsets = (
            np.arange(-1, (high - low) / 28 + 2 * months, months) - first_month.astype(int) % months
        )
        edges = month_end(first_month, month_offsets).astype(float)
        edges = edges[: np.searchsorted(edges, high) + 1]
    else:
        return np.minimum(np.arange(low - resolution, high + window, window), high)
    earliest_edge = None if options.first is None or resolution != 1 else low - 1
    return np.clip(edges, earliest_edge, high)


def count_events(rows: Rows, options: Options) -> Counts:
    """Count a line list's rows by window and stratum.

    The option ``reported`` names a column with the day on which each event was reported. The counts
    then run to the last day of report, unless ``as_of`` or ``last`` is earlier. They also carry
    their completeness: the share of each count that is in so far, as estimated from the delays.
    """
    source, event_days = rows.table.source, None
    if options.reported is not None:
        rows, report_days, today = select_reported(rows, options)
        event_days = rows.times.values.astype(float)
        options = end_at_today(options, rows.times, today)
    elif options.as_of is not None:
        raise InputError(
            f"For a line list, {format_option('as_of')} needs {format_option('reported')}."
        )
    table, times = rows = rows.keep(rows.times.within(options.first, options.last, source))
    numbers, scale = times.values.astype(float), model_time_per_number(times, options)
    low = numbers.min() if options.first is None else times.bound("first", options.first)
    high = numbers.max() if options.last is None else times.bound("last", options.last)
    with errors_naming(source):
        window = _resolve_window(times, options)
        if np.any(np.append(numbers, [low, high]) % 1):
            raise InputError("A line list needs whole times.")
    resolution = 1
    if times.are_ends and times.period == "week":
        # Move both limits inwards, to the weekday on which the table's weeks end.
        low, high = low + (numbers[0] - low) % 7, high - (high - numbers[0]) % 7
        resolution = 7
    elif times.are_ends and times.period in MONTHS_IN:
        resolution = 0
    # Such a long span suggests a mistyped time, so the error names the one furthest from the rest.
    if high - low > MAX_STEPS // 10 * (7 if isinstance(window, str) else window):
        row = int(np.argmax(np.abs(numbers - np.median(numbers))))
        cell = table[times.headers[-1]][row]
        problem = (
            f"the times span over {MAX_STEPS // 10:,} windows, and {cell!r} lies furthest out."
        )
        raise table.error(row, times.headers[-1], f"{problem} Check it for a typing error.")
    edges, strata = _window_edges(window, low, high, resolution, options), as_names(options.strata)
    labels, codes = (
        stratum_codes(table, strata) if strata else ([""], np.zeros(len(table), np.int64))
    )
    shape, order = (len(edges) - 1, len(labels)), np.argsort(labels)
    check_cell_limit(shape[0] * shape[1], f"{source}, by time and stratum,")
    # Each row's index in the flattened array of windows by strata.
    cell_indices = np.searchsorted(edges[1:], numbers) * shape[1] + codes
    values = np.bincount(cell_indices, minlength=shape[0] * shape[1]).reshape(shape)[:, order]
    stream = StreamCounts(
        as_dates(edges[1:]) if times.is_dated else edges[1:] * scale,
        values if strata else values[:, 0],
        np.diff(edges) / (DAYS_IN[options.unit] if times.is_dated else 1 / scale),
        tuple(sorted(labels)) if strata else None,
    )
    warn_of_unstated_unit(times, options, source)
    with errors_naming(source):
        start = model_start(times, options)
        counts = build_counts({options.stream: stream}, replace(options, start=start))
    if event_days is None:
        return counts
    return with_completeness(
        counts, options.stream, *estimate_completeness(event_days, report_days, today, edges)
    )
