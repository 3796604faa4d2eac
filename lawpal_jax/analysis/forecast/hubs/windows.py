"""Find the dates on which a hub's horizons end.

A ``tasks.json`` does not state them. They follow from the offset, which is the time from the
round's reference date to the end of horizon 0. docs/hubs.md lists the rules by which it is
inferred.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from lawpal_jax.analysis.forecast.hubs.rules import Task
from lawpal_jax.data.calendar import DAYS_IN, ONE_DAY, month_end
from lawpal_jax.errors import InputError, require_known

_WEDNESDAY, _SUNDAY = 2, 6
# RespiCast's list of end dates fits no offset, so this one is from the hub's ensemble files. In
# the round of 2024-10-30, for example, horizon 0 ends on 2024-10-20.
_RESPICAST_OFFSET = -10
# Offsets up to this size, either way, are tried against the hub's end dates.
_MAX_OFFSET = 35


class Windows(NamedTuple):
    """Days, weeks or months, numbered by horizon."""

    unit: str
    horizon_0_end: np.datetime64
    """The last day of horizon 0."""

    def ends(self, horizons: npt.ArrayLike) -> np.ndarray:
        """The last day of each of these horizons."""
        if self.unit == "month":
            return month_end(self.horizon_0_end, horizons)
        return np.asarray(
            self.horizon_0_end + np.asarray(horizons, int) * DAYS_IN[self.unit] * ONE_DAY
        )

    def between(self, first: np.datetime64, last: np.datetime64) -> np.ndarray:
        """The ends that fall on or between two dates."""
        reach = max(
            abs(days_between(self.horizon_0_end, first)),
            abs(days_between(self.horizon_0_end, last)),
        )
        reach = reach // DAYS_IN.get(self.unit, 28) + 1
        ends = self.ends(np.arange(-reach, reach + 1))
        return ends[(ends >= first) & (ends <= last)]


def days_between(first: np.datetime64, last: np.datetime64) -> int:
    return int((last - first) / ONE_DAY)


def _weekday(day: np.datetime64) -> int:
    """The day of the week, from 0 for Monday."""
    return days_between(np.datetime64("1970-01-05"), day) % 7


def _windows_at_offset(unit: str, reference: np.datetime64, offset: int) -> Windows:
    """The windows whose horizon 0 ends ``offset`` days after the round, or months if by month."""
    if unit == "month":
        return Windows(unit, month_end(reference, [offset])[0])
    return Windows(unit, reference + offset * ONE_DAY)


def _offset_without_end_dates(reference: np.datetime64, last_report: np.datetime64) -> int:
    """The offset of a weekly target, in days, for a hub that lists no end dates.

    A round on a Sunday opens an epidemiological week of the CDC, which is horizon 1. A round on
    another day ends horizon 0, or comes just after the weekend that did.
    """
    if _weekday(reference) == _SUNDAY:
        return -1
    days_after = days_between(last_report, reference) % 7
    return -days_after if days_after <= 2 and _weekday(last_report) >= _SUNDAY - 1 else 0


def _offset_from_end_dates(task: Task, unit: str, reference: np.datetime64) -> int:
    """The offset that puts every round's horizons among the hub's end dates, or a fallback.

    Hubs often list a few dates too many or too few, so the first and last do not settle it.
    """
    horizons = np.array(task.horizons.allowed)

    def lists_all(offset: int, wanted: np.ndarray) -> bool:
        return all(
            np.isin(_windows_at_offset(unit, day, offset).ends(wanted), task.end_dates).all()
            for day in task.rounds
        )

    if lists_all(0, horizons[horizons >= min(0, horizons.max())]):
        return 0
    offsets = range(-_MAX_OFFSET, _MAX_OFFSET + 1)
    fitting = [offset for offset in offsets if lists_all(offset, horizons)]
    if len(fitting) == 1:
        return fitting[0]
    weekdays = {_weekday(day) for day in task.end_dates}
    if unit != "week" or _weekday(reference) in weekdays:
        return 0
    if (task.round_column, _weekday(reference), weekdays) == ("origin_date", _WEDNESDAY, {_SUNDAY}):
        return _RESPICAST_OFFSET
    earlier = -min((_weekday(reference) - weekday) % 7 for weekday in weekdays)
    raise InputError(
        f"The hub's dates do not settle when horizon 0 of {task.target.name!r} ends. Give "
        f"end_offset (--end-offset), the days from the round to that end: {earlier} for "
        f"{reference + earlier * ONE_DAY}, {earlier + 7} for a week later, and so on."
    )


def horizon_windows(
    task: Task, reference: np.datetime64, last_report: np.datetime64, offset: int | None
) -> Windows:
    """The windows of a task's horizons in one round.

    ``offset`` runs from the round to the end of horizon 0. If it is None, the hub's dates give it.
    """
    if not task.horizons.allowed or not all(isinstance(h, int) for h in task.horizons.allowed):
        raise InputError(f"The hub's target {task.target.name!r} has no horizon in whole numbers.")
    unit = str(task.time_unit)
    require_known("time_unit", [unit], [*DAYS_IN, "month"], f"Target {task.target.name!r}")
    if offset is None and task.end_dates.size:
        offset = _offset_from_end_dates(task, unit, reference)
    elif offset is None:
        offset = _offset_without_end_dates(reference, last_report) if unit == "week" else 0
    return _windows_at_offset(unit, reference, offset)
