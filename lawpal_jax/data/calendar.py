"""The map between a model's time and the dates or numbers in the user's data.

A model's time starts at 0. Dates are held as floats, in days since 1970-01-01, and any argument
called ``days`` holds those. With an ``origin`` and a ``unit`` from a ``Calendar``:

    dates:      days since 1970 = origin + (days in the unit) * model time
    numbers:    the user's number = origin + model time

The module also has the arithmetic of calendar months, whose windows differ in length.
"""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.numerics.concrete import is_concrete

DAYS_IN = {"day": 1, "week": 7}
MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_EPOCH = np.datetime64("1970-01-01", "s")
_DAY = np.timedelta64(86_400, "s")
ONE_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
TimePoint: TypeAlias = float | str | datetime.date | np.datetime64
"""A point in time, as the user gives it: a number, a date, or text such as ``"2020-03-01"``."""
TimePoints: TypeAlias = TimePoint | Sequence[TimePoint] | np.ndarray


@dataclass(frozen=True, eq=False)
class Calendar:
    """Converts between the model's time and the user's dates or numbers.

    ``origin`` is a pytree leaf, so data from other dates need no new compilation.
    """

    origin: Any
    """The user's number, or the day since 1970, at which the model's time is 0.

    Stacked data sets have one origin each.
    """
    unit: str | None = None
    """The model's unit of time if the data have dates, and otherwise None."""

    def labels(self, times: ArrayLike) -> np.ndarray:
        """Model times as the user's dates or numbers.

        Stacked data sets use the first one's origin. With a traced origin, times stay unchanged.
        """
        origin = float(np.ravel(self.origin)[0]) if is_concrete(self.origin) else 0.0
        times = np.asarray(times, dtype=float)
        if self.unit is None or not is_concrete(self.origin):
            return origin + times
        seconds = np.round((origin + times * DAYS_IN[self.unit]) * 86_400)
        return _EPOCH + seconds.astype("timedelta64[s]")

    def weekdays(self, times: np.ndarray) -> np.ndarray:
        """The day of the week at each model time, from 0 for Monday to 6 for Sunday."""
        days = self.origin + days_in(self.unit or "day") * times
        return (days.round() + 3) % 7  # Day 0, 1 January 1970, was a Thursday.

    def describe(self, time: float) -> str:
        """A model time as text for a message, such as ``"2024-01-06"`` or ``"time 12"``."""
        label = self.labels(time)
        if label.dtype.kind == "M":
            return str(label).removesuffix("T00:00:00")
        return f"time {float(label):.10g}"

    def model_times(self, moments: TimePoints) -> np.ndarray:
        """The user's dates or numbers as model times."""
        numbers, dated = as_numbers(moments)
        if dated != (self.unit is not None):
            wanted = "a number" if dated else "a date"
            raise InputError(f"{moments!r} must be {wanted}, as the data's times are.")
        return (numbers - float(self.origin)) / (DAYS_IN[self.unit] if self.unit else 1)


def days_in(unit: str) -> int:
    """The number of days in ``"day"`` or ``"week"``. Any other unit is an error."""
    require_known("unit", [unit], DAYS_IN)
    return DAYS_IN[unit]


def as_numbers(moments: TimePoints) -> tuple[np.ndarray, bool]:
    """Convert times to floats, and say whether they were dates. Dates become days since 1970."""
    if not is_concrete(moments):
        raise InputError("Times must be concrete. Build the Counts outside jit, and pass it in.")
    if getattr(moments, "tz", None) is not None:  # pandas would give the date in UTC.
        moments = moments.tz_localize(None)  # type: ignore[union-attr]
    array = np.asarray(moments)
    first = array.flat[0] if array.size else 0.0
    dated = isinstance(first, str | np.datetime64 | datetime.date)
    try:
        if not dated:
            return array.astype(float), False
        # NumPy would read text such as "12" or "-5" as a year.
        if array.dtype.kind == "U" and not all("-" in text[1:] for text in array.flat):
            raise ValueError
        return (array.astype("datetime64[s]") - _EPOCH) / _DAY, True
    except (TypeError, ValueError, OverflowError):
        shown = str(first) if isinstance(first, str) else first
        raise InputError(
            f"Times must be numbers, or dates such as '2020-03-01'. These begin {shown!r}."
        ) from None


def month_end(dates: ArrayLike, later: ArrayLike = 0) -> np.ndarray:
    """The last day of each date's month, or of the month that comes ``later`` months after it."""
    months = np.asarray(dates).astype("datetime64[M]") + (np.asarray(later, int) + 1) * _MONTH
    return np.asarray(months.astype("datetime64[D]") - ONE_DAY)


def as_dates(days: ArrayLike) -> np.ndarray:
    """Days since 1970 as dates."""
    return np.asarray(days).round().astype(np.int64).astype("datetime64[D]")


def are_month_ends(days: np.ndarray) -> bool:
    """Whether every one of the days is the last of its month."""

    def all_end_months(candidates: np.ndarray) -> bool:
        return bool(
            np.allclose(
                month_end(as_dates(candidates)).astype(float), candidates, rtol=0, atol=1e-4
            )
        )

    # The first two days rule out most series cheaply.
    return all_end_months(days[:2]) and all_end_months(days)


def months_spanned(days: np.ndarray) -> int:
    """How many months each report covers, if there are several dates and all end a month; else 0.

    It is the shortest gap in months, if that divides every gap, and otherwise 1. So 31 March,
    30 June and 31 December give 3: they are quarters, of which one is absent.
    """
    if len(days) < 2 or not are_month_ends(days):
        return 0
    gaps = np.diff(np.unique(as_dates(days).astype("datetime64[M]")).astype(np.int64))
    return int(gaps.min()) if gaps.size and not np.any(gaps % gaps.min()) else int(gaps.size > 0)


def are_month_starts(days: np.ndarray) -> bool:
    """Whether there are several days, and every one is the first of its month."""
    return len(days) > 1 and are_month_ends(days - 1)


def days_in_months(ends: np.ndarray, months: int) -> np.ndarray:
    """The length in days of the windows of ``months`` calendar months that close on ``ends``."""
    return ends - month_end(as_dates(ends), -months).astype(float)
