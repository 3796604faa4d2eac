"""Find when a stream's future reports fall, by continuing the pattern of its latest ones.

Each report covers a window of time. The last window may have been cut short, as when daily cases
are added up by week and the data end in mid-week. The first forecast report then completes it.
Times are the model's, unless they are called days.
"""

from typing import NamedTuple

import numpy as np

from lawpal_jax.data.alignment import stream_counts
from lawpal_jax.data.calendar import Calendar, are_month_ends, as_dates, days_in, month_end
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.schedule import Schedule
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.timeline import TIME_SLACK


class ReportingCycle(NamedTuple):
    """When reports come: every ``spacing`` after ``anchor``, or every few calendar ``months``."""

    calendar: Calendar
    last: float
    """The time of the last report."""
    anchor: float
    """The time that the cycle counts from: ``last``, or its window's start if cut short."""
    spacing: float
    """The length of a window. For months, it takes each as 31 days."""
    months: int = 0
    """How many calendar months a window has, or 0 if the reports are not by month."""

    def windows(self, after: float, until: float) -> tuple[np.ndarray, np.ndarray]:
        """The starts and ends of the windows that end later than ``after``, and by ``until``."""
        # The margin gives enough edges even where months are shorter than ``spacing``.
        indices = np.arange((until - self.anchor) / self.spacing * 1.2 + 2)
        edges = self.anchor + self.spacing * indices
        if self.months:
            origin, days_per_unit = self.calendar.origin, days_in(str(self.calendar.unit))
            days = month_end(as_dates(origin + days_per_unit * self.anchor), self.months * indices)
            edges = (days.astype(float) - origin) / days_per_unit
        is_in_span = (edges[1:] > after + TIME_SLACK) & (edges[1:] < until + TIME_SLACK)
        return np.maximum(edges[:-1], self.last)[is_in_span], edges[1:][is_in_span]


def _monthly_cycle(schedule: Schedule, calendar: Calendar) -> ReportingCycle | None:
    """The cycle of calendar months that the last four windows follow, or None if they do not."""
    if calendar.unit is None:
        return None
    days_per_unit, last = days_in(calendar.unit), float(schedule.times[-1])
    starts, ends = (
        calendar.origin + days_per_unit * t[-4:] for t in (schedule.starts, schedule.times)
    )
    # A window opens a month if it starts at the end of the month before.
    opens_month = [are_month_ends(starts[row : row + 1]) for row in range(len(starts))]
    lengths, is_cut_short = ends - starts, opens_month[-1] and not are_month_ends(ends[-1:])
    uncut = slice(len(ends) - is_cut_short)
    whole_lengths = lengths[uncut][opens_month[uncut]].tolist()
    # A line list may hold only parts of months, which are then not weeks, nor of one length.
    if (
        is_cut_short
        and not whole_lengths
        and lengths.max() > 7
        and (np.ptp(lengths) or lengths[-1] % 7)
    ):
        whole_lengths = [31]
    if not whole_lengths or not are_month_ends(ends[uncut]):
        return None
    months = round(min(whole_lengths) / 30.4)  # The mean days in a month.
    anchor = float(schedule.starts[-1]) if is_cut_short else last
    cycle = ReportingCycle(calendar, last, anchor, 31 * months / days_per_unit, months)
    return cycle if last - anchor < cycle.spacing else None


def _skips_weekdays(schedule: Schedule, calendar: Calendar) -> bool:
    """Whether the last seven reports cover unequal numbers of whole days, each under a week.

    Reports on Mondays and Thursdays do, for example.
    """
    if calendar.unit is None:
        return False
    days = np.round((schedule.times - schedule.starts) * days_in(calendar.unit), 6)[-7:]
    return len(days) == 7 and np.ptp(days[:-1]) > 0 and days.max() < 7 and not np.any(days % 1)


def reporting_cycle(schedule: Schedule, calendar: Calendar, step: float) -> ReportingCycle:
    """Infer a stream's reporting cycle from its schedule. ``step`` is the model's.

    The first of these rules that applies is taken.

    - Reports by calendar month go on by month.
    - Reports that skip some weekdays go on daily, if the model's step is at most a day.
    - If only the last window is shorter than the rest, it was cut short, and the usual length goes
      on.
    - Otherwise the spacing is the median of the last three windows, and at least one step.
    """
    if monthly := _monthly_cycle(schedule, calendar):
        return monthly
    lengths, last = np.round(schedule.times - schedule.starts, 9), float(schedule.times[-1])
    if _skips_weekdays(schedule, calendar) and step * days_in(str(calendar.unit)) <= 1 + TIME_SLACK:
        return ReportingCycle(calendar, last, last, 1 / days_in(str(calendar.unit)))
    if len(lengths) > 1 and lengths[-1] < (usual := float(lengths[-2])):
        # The first week of a line list may be short too.
        is_weekly = calendar.unit is not None and np.isclose(usual * days_in(calendar.unit), 7)
        if np.all(lengths[int(is_weekly) : -1] == usual) and (is_weekly or len(lengths) > 2):
            return ReportingCycle(calendar, last, float(schedule.starts[-1]), usual)
    latest = np.sort((schedule.times - schedule.starts)[-3:])  # One may be long from a gap.
    return ReportingCycle(calendar, last, last, max(float(latest[len(latest) // 2]), step))


def already_counted(model: Model, data: Counts, extended: Counts, name: str) -> np.ndarray | float:
    """The part of the first forecast report that is in the data, if they end within its window.

    It is scaled up for late reports. ``extended`` is the data with the future reports appended.
    """
    schedule = data.schedules[name]
    cycle = reporting_cycle(schedule, data.calendar, model.step)
    continues_window = (
        extended.schedules[name].starts[len(schedule.times)] == cycle.last > cycle.anchor
    )
    if not continues_window or not model.structure.channels[name].is_incidence:
        return 0.0
    counted = np.nan_to_num(np.asarray(stream_counts(model, data, name))[-1])
    return np.round(counted / data.completeness[name][-1]) if name in data.completeness else counted
