"""Deal with zeros that stand for no report at all: closed days, holidays and a feed that failed.

A false zero is either marked as missing, or merged into the next report, whose window then covers
its time too. With ``false_zeros="auto"``, two rules find them. For daily counts:

    20  22  0  0  63  21    every weekend    merged, so that 63 covers three days
    20  22  0  41  21       once             merged, since 41 makes up for the 0
    20  22  0  19  21       once             missing
    2   1   0  3   1        once             real, since the counts around it are small

The first line shows the rule of ``_closed_weekdays``, and the rest that of ``_unlikely_zeros``.
Both judge a report by its total over the strata.
"""

from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import remedy, warn
from lawpal_jax.data.calendar import days_in
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.schedule import Schedule
from lawpal_jax.shapes import Bool, Float, Int

WEEKDAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday".split()
# A 0 is unlikely among counts of at least this size. A Poisson count with this mean, and with gamma
# noise in its rate whose coefficient of variation is 0.45, is 0 once in a thousand times.
_MIN_LEVEL = 15.0
# A weekday is closed if its empty days have this share of the cases expected on it, and at least 10
# of them. One week counts for at most 4, so a closed day takes at least three weeks to show.
_CLOSED_SHARE, _MIN_EXPECTED, _MAX_EXPECTED_PER_WEEK = 0.75, 10.0, 4.0
# The number of reports on each side of a run of zeros with which it is compared.
_NEIGHBOURS = 7


class _Reports(NamedTuple):
    """One stream's counts, with a row for each report, and their windows."""

    values: np.ndarray
    schedule: Schedule

    @property
    def totals(self) -> np.ndarray:
        """Each report's total over the strata, which is missing only if all of them are."""
        flat = self.values.reshape(len(self.values), -1)
        return np.where(np.isnan(flat).all(1), np.nan, np.nansum(flat, 1))

    def mark_missing(self, is_missing: np.ndarray) -> "_Reports":
        return self._replace(values=np.where(is_missing, np.nan, self.values.T).T)

    def merge_into_next(self, is_merged: np.ndarray) -> "_Reports":
        """Drop these reports, and extend the next window back over each that it adjoins."""
        starts, times = self.schedule.starts.copy(), self.schedule.times
        for row in np.flatnonzero(is_merged[:-1] & np.isclose(starts[1:], times[:-1])):
            starts[row + 1] = starts[row]
        return _Reports(self.values[~is_merged], Schedule(times, starts).select(~is_merged))


def _closed_weekdays(
    totals: Float[np.ndarray, " reports"], weekdays: Int[np.ndarray, " reports"]
) -> Int[np.ndarray, " closed"]:
    """The weekdays, with 0 for Monday, on which daily counts are usually 0 or missing.

    Each day's expected count is the mean of the 7 days centred on it, up to a cap. A weekday is
    closed if at least 75% of its expected cases, and at least 10 of them, fall on days without a
    count. So weeks without any cases are no evidence. If every weekday would be closed, none is.
    """
    filled = np.nan_to_num(totals)
    expected = np.minimum(np.convolve(filled, np.ones(7) / 7)[3:-3], _MAX_EXPECTED_PER_WEEK)
    expected_in_all = np.bincount(weekdays, expected, 7)
    expected_when_empty = np.bincount(weekdays, expected * (filled == 0), 7)
    is_closed = (expected_when_empty >= _MIN_EXPECTED) & (
        expected_when_empty >= _CLOSED_SHARE * expected_in_all
    )
    return np.flatnonzero(is_closed & ~is_closed.all())


def _unlikely_zeros(
    reports: _Reports, reports_per_week: int
) -> tuple[Bool[np.ndarray, " reports"], Bool[np.ndarray, " reports"]]:
    """Mark the zeros amid large counts, and those among them that the next count makes up for.

    Each run of zeros is judged as a whole, by rates, which are counts per unit of time. It is false
    if some report comes before it, and the median rate of each of these groups would give at least
    15 cases in its first window:

    - the 7 reports before it, the 2 before it, and the 7 after it;
    - if it is shorter than a week, the same weekday in the two weeks on each side.

    The next count makes up for the run if it is nearer to what both would bring than to what its
    own window would:

        next count > usual rate * (its window's length + the run's length / 2).

    ``reports_per_week`` is 1 unless the reports are daily, when it is the number of open weekdays.
    """
    totals, lengths = reports.totals, reports.schedule.times - reports.schedule.starts
    rates = totals / lengths
    is_false, is_made_up = np.zeros((2, len(totals)), bool)
    # These come in pairs: the first index of each run of zeros, and the index after its last.
    run_edges = np.flatnonzero(np.diff(totals == 0, prepend=False, append=False))
    for first, stop in run_edges.reshape(-1, 2):
        before, after = rates[:first][-_NEIGHBOURS:], rates[stop:][:_NEIGHBOURS]
        # The nearest counts must be large too, or the zeros may be the end of a steep fall.
        neighbourhoods = [before, before[-2:], after]
        if reports_per_week > 1 and stop - first < reports_per_week:
            same_day_before = rates[first % reports_per_week : first : reports_per_week][-2:]
            same_day_after = rates[first + reports_per_week :: reports_per_week][:2]
            neighbourhoods.append(np.append(same_day_before, same_day_after))
        levels = [np.nanmedian(nearby) for nearby in neighbourhoods if np.isfinite(nearby).any()]
        if not np.isfinite(before).any() or min(levels) * lengths[first] < _MIN_LEVEL:
            continue
        is_false[first:stop] = True
        if stop < len(totals):
            usual_rate = np.nanmedian(np.append(before, after[1:]))
            halfway = usual_rate * (lengths[stop] + lengths[first:stop].sum() / 2)
            is_made_up[first:stop] = totals[stop] > halfway
    return is_false, is_made_up


def _describe_zeros(counts: Counts, times: np.ndarray) -> str:
    """The opening of a sentence about the zeros at these times: "The 0 of 2024-01-06 is"."""
    first = counts.calendar.describe(times[0])
    return f"The 0 of {first} is" if len(times) == 1 else f"{len(times)} zeros, from {first}, are"


def _correct_automatically(counts: Counts, reports: _Reports) -> tuple[_Reports, list[str]]:
    """Apply the rules of ``false_zeros="auto"``, and return the reports and what was done to them.

    What was done is a list of sentences, for a warning. Closed weekdays are dealt with first, and
    are looked for only in dated, daily counts.
    """
    times, starts = reports.schedule.times, reports.schedule.starts
    explanations: list[str] = []
    reports_per_week = 1
    unit = counts.calendar.unit
    if unit and np.allclose((times - starts) * days_in(unit), 1):
        weekdays = counts.calendar.weekdays(times).astype(int)
        closed = _closed_weekdays(reports.totals, weekdays)
        reports_per_week = 7 - len(closed)
        if closed.size:
            reports = reports.merge_into_next(np.isin(weekdays, closed) & ~(reports.totals > 0))
            if reports_per_week == 1:
                (day,) = set(range(7)) - set(closed)
                explanations.append(
                    f"Only {WEEKDAYS[day]}s have counts, so each is read as a week's total."
                )
            else:
                days = " and ".join(f"{WEEKDAYS[day]}s" for day in closed)
                explanations.append(
                    f"{days} have no counts, so each next count is taken to cover them."
                )
            if (weekdays[0] - 1) % 7 in closed:
                reports = reports.mark_missing(np.arange(len(reports.values)) == 0)
                explanations.append(
                    "The first count may cover days before the file's, and is left out."
                )
    is_false, is_made_up = _unlikely_zeros(reports, reports_per_week)
    for rows, verdict in (
        (is_false & ~is_made_up, "far below the counts around, and taken as missing"),
        (is_made_up, "made up for by the next count, which is taken to cover that time too"),
    ):
        if rows.any():
            explanations.append(
                f"{_describe_zeros(counts, reports.schedule.times[rows])} {verdict}."
            )
    return reports.mark_missing(is_false).merge_into_next(is_made_up), explanations


def without_false_zeros(counts: Counts, choice: str | None, source: str) -> Counts:
    """Deal with the zeros in each stream of counts. ``choice`` is the option ``false_zeros``.

    Measurements are left alone. So is a stream whose windows are unknown, or that has no cases.
    """
    values, schedules = dict(counts.values), dict(counts.schedules)
    for name in () if choice in (None, "none") else set(values) - counts.real:
        reports = _Reports(values[name], schedules[name])
        if not (reports.schedule.is_settled and np.any(reports.totals > 0)):
            continue
        if choice == "auto":
            reports, explanations = _correct_automatically(counts, reports)
            if explanations:
                advice = remedy("If the zeros are real, give {}.", "false_zeros", "none")
                warn(f"{source}, {name}: {' '.join(explanations)}{advice}")
        else:
            correct = reports.mark_missing if choice == "missing" else reports.merge_into_next
            reports = correct(reports.totals == 0)
        values[name], schedules[name] = reports
    return counts.evolve(values=values, schedules=schedules)
