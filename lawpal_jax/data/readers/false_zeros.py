"""Zeros that stand for no report at all: closed days, holidays and a feed that failed."""

from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import remedy, warn
from lawpal_jax.data.calendar import days_in
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.schedule import Schedule

WEEKDAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday".split()
# At this mean, a count with a coefficient of variation of 0.45 is 0 once in a thousand times.
_MIN_LEVEL = 15.0
# A weekday is closed if it is 0 in this share of the weeks, and that much was expected on those
# days. One week counts for at most 4, so a closed day takes at least three weeks to show.
_CLOSED_SHARE, _MIN_EXPECTED, _MAX_EXPECTED_PER_WEEK = 0.75, 10.0, 4.0
_NEIGHBOURS = 7


class _Reports(NamedTuple):
    values: np.ndarray
    schedule: Schedule

    @property
    def totals(self) -> np.ndarray:
        """Over the strata. A report is missing only if all of them are."""
        flat = self.values.reshape(len(self.values), -1)
        return np.where(np.isnan(flat).all(1), np.nan, np.nansum(flat, 1))

    def mark_missing(self, is_missing: np.ndarray) -> "_Reports":
        return self._replace(values=np.where(is_missing, np.nan, self.values.T).T)

    def merge_into_next(self, is_merged: np.ndarray) -> "_Reports":
        """Drop these reports, and let the next one's window reach back over each."""
        starts, times = self.schedule.starts.copy(), self.schedule.times
        for row in np.flatnonzero(is_merged[:-1] & np.isclose(starts[1:], times[:-1])):
            starts[row + 1] = starts[row]
        return _Reports(self.values[~is_merged], Schedule(times, starts).select(~is_merged))


def _closed_weekdays(totals: np.ndarray, weekdays: np.ndarray) -> np.ndarray:
    filled = np.nan_to_num(totals)
    expected = np.minimum(np.convolve(filled, np.ones(7) / 7)[3:-3], _MAX_EXPECTED_PER_WEEK)
    expected_in_all, expected_when_empty = (
        np.bincount(weekdays, expected * is_included, 7) for is_included in (1, filled == 0)
    )
    is_closed = (expected_when_empty >= _MIN_EXPECTED) & (
        expected_when_empty >= _CLOSED_SHARE * expected_in_all
    )
    return np.flatnonzero(is_closed & ~is_closed.all())


def _unlikely_zeros(reports: _Reports, reports_per_week: int) -> tuple[np.ndarray, np.ndarray]:
    """The zeros amid large counts, and those among them that the next count makes up for.

    ``period`` is the number of reports in a week, if there are several.
    """
    totals, lengths = reports.totals, reports.schedule.times - reports.schedule.starts
    rates, (is_false, is_made_up) = totals / lengths, np.zeros((2, len(totals)), bool)
    run_edges = np.flatnonzero(np.diff(totals == 0, prepend=False, append=False))
    for first, stop in run_edges.reshape(-1, 2):
        before, after = rates[:first][-_NEIGHBOURS:], rates[stop:][:_NEIGHBOURS]
        # The nearest counts must be large too, or the zeros may be the end of a steep fall.
        neighbourhoods = [before, before[-2:], after]
        if reports_per_week > 1 and stop - first < reports_per_week:
            neighbourhoods.append(
                np.append(
                    rates[first % reports_per_week : first : reports_per_week][-2:],
                    rates[first + reports_per_week :: reports_per_week][:2],
                )
            )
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
    first = counts.calendar.describe(times[0])
    return f"The 0 of {first} is" if len(times) == 1 else f"{len(times)} zeros, from {first}, are"


def _correct_automatically(counts: Counts, reports: _Reports) -> tuple[_Reports, list[str]]:
    """Also returns what was done, in sentences."""
    (times, starts), explanations, reports_per_week = (
        (reports.schedule.times, reports.schedule.starts),
        [],
        1,
    )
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
    """``choice`` is the option ``false_zeros``. Measurements are left alone."""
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
