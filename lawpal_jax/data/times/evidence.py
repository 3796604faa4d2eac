"""Infer the period that a date stands for, from the header, the title and the dates' spacing.

The date 2024-01-01 may label a day, or the week or the month that it starts or ends. What the file
shows of this is recorded in ``Times``, and ``windows.py`` acts on it.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from lawpal_jax.data.calendar import MONTHS_IN, month_end, months_spanned
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.options import Options
from lawpal_jax.data.times import words
from lawpal_jax.data.times.row_times import Times

_MONDAY, _SUNDAY = 4, 3  # Days since 1970, modulo 7.


def _starts_numbered_weeks(table: Table, dates: np.ndarray) -> bool:
    """Whether another column numbers the ISO weeks in which these Mondays fall, as in 2024-01-01,1.

    The Mondays then start those weeks. Only the first 60 distinct dates are checked.
    """
    rows = np.unique(dates, return_index=True)[1][:60]
    iso_weeks = [date.isocalendar().week for date in dates[rows].astype(object)]
    for header in table.columns:
        if words.part_named(header) == "week":
            cells = [table[header][row] for row in rows]
            codes = [
                words.parse_marked_week(cell)
                or words.parse_bare_code(cell)
                or (0, words.parse_lone_week(cell))
                for cell in cells
            ]
            if [code[1] for code in codes] == iso_weeks:
                return True
    return False


def infer_period(table: Table, times: Times, options: Options) -> Times:
    """Fill in the ``period``, ``are_starts`` and ``spacing`` of times that are whole dates.

    A header such as ``week_start`` or ``week_ending``, or a title such as "Weeks beginning Monday",
    may say that the dates are starts or ends. Then the first of these rules that applies is taken:

    1. The header mentions months, and the dates are the last days of months, or are their first
       days and are not said to be ends. The rows are those months.
    2. There are several dates, which all end a month and are not said to be starts. The rows are
       months, quarters or years, by their spacing.
    3. The dates are whole weeks apart, and are said to be neither starts nor ends. If they fall on
       the first weekday of a week system that the options, the header or a column of ISO weeks
       gives, they start those weeks.
    4. The header mentions weeks, and the dates are whole weeks apart. The rows are weeks if the
       dates are said to be starts, or there is only one, or the shortest gap is 7 days.
    """
    import pandas as pd

    header = times.headers[-1]
    days = np.sort(pd.unique(times.values.astype(np.int64)))
    dates, gaps = days.astype("datetime64[D]"), np.diff(days)
    if days[0] < -719_162:  # 1 January of the year 1, the earliest of Python's dates.
        raise table.error(int(np.argmin(times.values)), header, "this date is before the year 1.")
    gaps_gcd = int(np.gcd.reduce(gaps))
    # One or two gaps may be multiples of 7 by chance, so they count only if one is exactly a week.
    is_daily_or_weekly = gaps_gcd == 1 or (gaps_gcd == 7 and (len(gaps) > 2 or gaps.min() == 7))
    times = replace(times, spacing=gaps_gcd if is_daily_or_weekly else None)
    title_phrase = re.search(r"(?i)weeks?\W+(start|begin|commenc|end)\w*", table.title)
    edge = words.edge_named(header) or (title_phrase and words.edge_named(title_phrase[0]))
    months = dates.astype("datetime64[M]")
    if words.mentions_part(header, "month") and len(np.unique(months)) == len(days):
        are_firsts = np.all(months == dates)
        if (are_firsts and edge != "end") or np.all(month_end(months) == dates):
            return replace(times, period="month", are_starts=bool(are_firsts))
    if edge != "start" and (span := months_spanned(days)):
        return replace(
            times, period=next((name for name, length in MONTHS_IN.items() if length == span), None)
        )
    is_weekly = not np.any(gaps % 7)
    if is_weekly and edge is None:
        system = options.weeks or words.week_system_named(header)
        is_first_weekday = days[0] % 7 == {"iso": _MONDAY, "mmwr": _SUNDAY}.get(system or "")
        if is_first_weekday or (
            days[0] % 7 == _MONDAY and len(days) > 1 and _starts_numbered_weeks(table, times.values)
        ):
            return replace(times, period="week", are_starts=True)
    is_named_weekly = is_weekly and words.mentions_part(header, "week")
    is_week = is_named_weekly and (edge == "start" or not gaps.size or gaps.min() == 7)
    return replace(times, period="week" if is_week else None, are_starts=edge == "start")
