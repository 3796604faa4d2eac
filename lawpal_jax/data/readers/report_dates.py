"""Estimate how complete a line list's latest counts are, from the cases' dates of report.

A case has a day of its event, such as onset, and a day of report, which may be later. Counting only
the cases reported by each day recreates the daily counts as they were known then. The chain ladder
in ``data/late_reports.py`` takes these as its versions.

All days are floats: days since 1970, or the table's own numbers. *Today* is the last day that the
list covers.
"""

from dataclasses import replace

import numpy as np

from lawpal_jax.data.advice import format_option, warn
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.late_reports import DAYS_OF_REVISION, chain_ladder
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers.questions import ask
from lawpal_jax.data.readers.rows import Rows, as_cells
from lawpal_jax.data.times.parsing import read_times, undated_rows
from lawpal_jax.data.times.row_times import Times
from lawpal_jax.errors import InputError
from lawpal_jax.shapes import Float

# Delays are followed for twice as long as versions are, since a line list has them all at no cost.
_MAX_DELAY = 2 * DAYS_OF_REVISION
# A gap between reports is suspect if the previous week's rate would have put more than this in it.
_MAX_EXPECTED_IN_GAP = 20


def _read_report_dates(table: Table, options: Options) -> tuple[np.ndarray, Times]:
    """Whether each row has a date of report, and the dates of the rows that do."""
    headers = (table.header(str(options.reported)),)
    is_known = ~undated_rows(table, headers, frozenset(as_cells(options.missing)))
    if not is_known.any():
        raise InputError(f"{table.source}: no row has a date in {headers[0]!r}.")
    date_options = Options(date_format=options.date_format)
    return is_known, read_times(table.keep(is_known), headers, date_options)


def _ask_about_stray_dates(table: Table, header: str, days: np.ndarray) -> None:
    """Ask about a report that comes long after nearly all the others, and may be mistyped.

    The last report is taken as today, so one mistyped date would add weeks without a case. This
    looks for a gap of over a week before any of the latest 1% of the reports, or before the very
    last.
    """
    ordered = np.sort(days[~np.isnan(days)])
    max_strays = max(len(ordered) // 100, 1)
    latest = ordered[-max_strays - 1 :]
    for index in np.flatnonzero(np.diff(latest) > 7):
        before_gap, after_gap = latest[index : index + 2]
        in_last_week = np.sum((ordered > before_gap - 7) & (ordered <= before_gap))
        gap = after_gap - before_gap
        if in_last_week * gap / 7 > _MAX_EXPECTED_IN_GAP:
            row = int(np.argmax(days == after_gap))
            return ask(
                f"{table.source}, row {table.lines[row]}: the report of {table[header][row]} comes "
                f"{gap:.0f} days after nearly all the others, so those days would count as having "
                f"no cases. Correct it, or give the day of the list with {format_option('as_of')}."
            )


def select_reported(rows: Rows, options: Options) -> tuple[Rows, np.ndarray, float]:
    """The rows that were known by ``as_of``, each one's day of report or NaN, and today.

    Without ``as_of``, all the rows are kept, and today is the day of the last report or event. With
    it, today is ``as_of``, or the day of the last report if that is earlier. A row without a day of
    report is taken as known from the day of its event.
    """
    table, times = rows
    is_known, dates = _read_report_dates(table, options)
    (header,) = dates.headers
    if (
        header in times.headers
        or times.are_ends
        or dates.are_ends
        or times.is_dated != dates.is_dated
    ):
        raise InputError(
            f"{table.source}: {format_option('reported')} needs a day for each report, in a column "
            "beside the day of each event."
        )
    report_days = np.full(len(table), np.nan)
    report_days[is_known] = dates.values.astype(float)
    if (is_early := report_days < times.values.astype(float)).any():
        row, others = int(is_early.argmax()), int(is_early.sum()) - 1
        raise table.error(
            row,
            header,
            f"the report, {table[header][row]}, comes before its event, {times.describe(row)}. "
            + f"So do {others:,} more. " * (others > 0)
            + "Correct either date, or leave the report's blank.",
        )
    if blanks := int(np.sum(~is_known)):
        warn(
            f"{table.source}: {header!r} is blank in {blanks:,} of the rows, from row "
            f"{table.lines[~is_known][0]}. They are counted, but say nothing of the delays."
        )
    event_days = times.values.astype(float)
    if options.as_of is None:
        _ask_about_stray_dates(table, header, report_days)
        return rows, report_days, float(max(np.nanmax(report_days), event_days.max()))
    as_of = times.bound("as_of", options.as_of)
    has_arrived = np.fmax(report_days, event_days) <= as_of
    if not has_arrived.any():
        raise InputError(f"{table.source} has no report by {options.as_of}.")
    return (
        rows.keep(has_arrived),
        report_days[has_arrived],
        min(as_of, float(np.nanmax(report_days))),
    )


def estimate_completeness(
    event_days: Float[np.ndarray, " rows"],
    report_days: Float[np.ndarray, " rows"],
    today: float,
    edges: np.ndarray,
) -> tuple[Float[np.ndarray, " windows"], Float[np.ndarray, " windows"]]:
    """Estimate the share of each window's events that is reported by today, and the sd of its log.

    Window i has the days after ``edges[i]``, up to and including ``edges[i + 1]``. The chain ladder
    works by the day, so a window may end on any day. Its estimates are combined over a window's
    days, as if each had equally many events, and their errors were perfectly correlated:

        share = mean(daily share),    sd = sum(daily share * daily sd) / sum(daily share).

    Days that are too old for the chain ladder are complete, and so are all if it gives no estimate.
    """
    span = int(min(today - event_days.min() + 1, 2 * _MAX_DELAY))
    first = today - span + 1
    is_used = (event_days >= first) & ~np.isnan(report_days)
    # arrivals[r, e] counts the events of day e that were reported on day r, and history[r, e] those
    # reported by day r. Both count days from ``first``.
    arrivals = np.zeros((span, span))
    report_indices = (report_days[is_used] - first).astype(int)
    event_indices = (event_days[is_used] - first).astype(int)
    np.add.at(arrivals, (report_indices, event_indices), 1)
    history = np.where(np.tri(span, dtype=bool), arrivals.cumsum(0), np.nan)
    estimate = chain_ladder(history[..., None], min(span, _MAX_DELAY), is_daily=True)
    ages = (today - np.arange(edges[0] + 1, edges[-1] + 1)).astype(int)
    shares, sds = np.ones(len(ages)), np.zeros(len(ages))
    if estimate is not None:
        is_recent = ages < len(estimate.shares)
        shares[is_recent], sds[is_recent] = (by_age[ages[is_recent], 0] for by_age in estimate)
    starts = (edges[:-1] - edges[0]).astype(int)
    share_sums, sd_sums = np.add.reduceat([shares, shares * sds], starts, axis=1)
    return share_sums / np.diff(edges), sd_sums / share_sums


def end_at_today(options: Options, times: Times, today: float) -> Options:
    """The options with ``last`` set to today, unless the user gave an earlier one.

    The days up to today are then counted, even if none of their events has been reported yet.
    """
    if options.last is not None and times.bound("last", options.last) <= today:
        return options
    return replace(options, last=np.datetime64(int(today), "D") if times.is_dated else today)
