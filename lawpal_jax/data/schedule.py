"""When a stream reports, and the window of time that each report covers.

A report's time is the end of its window. For reports at times 7, 14 and 28, the option ``window``
gives these windows:

    None            (0, 7]  (7, 14]   (21, 28]    the shortest gap, so one report is missing
    "accumulate"    (0, 7]  (7, 14]   (14, 28]    back to the previous report
    2               (5, 7]  (12, 14]  (26, 28]    the given length
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from lawpal_jax.data.advice import format_option, remedy
from lawpal_jax.data.calendar import (
    DAYS_IN,
    MONTHS_IN,
    are_month_ends,
    are_month_starts,
    days_in_months,
    months_spanned,
)
from lawpal_jax.errors import InputError, unknown_name
from lawpal_jax.model.timeline import TIME_SLACK
from lawpal_jax.shapes import Float

# A gap between reports of over this many times the shortest is taken for a typing error.
_MAX_GAP_RATIO = 10_000
Window: TypeAlias = float | str | Sequence[float] | np.ndarray | None
"""One length, a length for each report, ``"accumulate"``, or a period such as ``"month"``."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """A stream's windows: report i covers the model times from ``starts[i]`` to ``times[i]``.

    It is hashed and compared by value, since it is a static part of the ``Counts`` pytree.
    """

    times: Float[np.ndarray, " reports"]
    starts: Float[np.ndarray, " reports"]
    is_settled: bool = True
    """Whether the windows are known. They are not if the times are uneven and none was declared.

    A stream of prevalence needs no windows, so only it can use such a schedule.
    """

    @cached_property
    def _key(self) -> tuple[bytes, bytes, bool]:
        return self.times.tobytes(), self.starts.tobytes(), self.is_settled

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and self._key == other._key

    def select(self, rows: np.ndarray) -> "Schedule":
        return Schedule(self.times[rows], self.starts[rows], self.is_settled)

    def overlaps(self) -> np.ndarray:
        """The indices of the reports whose windows begin before the previous one ends."""
        return np.flatnonzero(self.starts[1:] < self.times[:-1] - TIME_SLACK) + 1


def refuse_bad_gaps(times: np.ndarray, describe: Callable[[float], str]) -> None:
    """Raise an error if sorted times have a repeat, or a gap so long that it must be a mistake.

    ``describe`` writes a time for the message.
    """
    gaps = np.diff(times)
    if np.any(gaps < TIME_SLACK):
        raise InputError(
            f"There are two reports for {describe(times[np.argmin(gaps)])}. Keep one, or sum them."
        )
    if gaps.size and gaps.max() > _MAX_GAP_RATIO * gaps.min():
        before, after = times[np.argmax(gaps) :][:2]
        raise InputError(
            f"The gap from {describe(before)} to {describe(after)} is over {_MAX_GAP_RATIO:,} "
            "times the shortest. Check both for a typing error."
        )


def make_schedule(times: np.ndarray, window: Window, single_report_window: float) -> Schedule:
    """Build the schedule of reports at sorted ``times``. The module's docstring has examples.

    The default window is the shortest gap, or ``single_report_window`` if there is only one report.
    A period such as ``"month"`` must already have been made into lengths, by ``calendar_window``.
    """
    gaps = np.diff(times)
    shortest = float(np.round(gaps.min(), 9)) if gaps.size else single_report_window
    if window is None:
        # Gaps that are multiples of the shortest are even spacing with some reports absent.
        is_even = np.allclose(gaps / shortest, np.round(gaps / shortest), rtol=0, atol=1e-4)
        return Schedule(times, times - shortest, bool(is_even))
    if isinstance(window, str):
        if window != "accumulate":
            raise unknown_name("window", window, ["accumulate", *DAYS_IN, *MONTHS_IN])
        return Schedule(times, np.concatenate([times[:1] - shortest, times[:-1]]))
    return Schedule(times, times - window_lengths(window, len(times)))


def window_lengths(window: Window, rows: int) -> np.ndarray:
    """``window`` as an array, checked to be one positive length or one for each of the rows."""
    try:
        lengths = np.asarray(window, dtype=float)
    except (TypeError, ValueError, OverflowError):
        lengths = np.array(np.nan)
    if lengths.shape not in ((), (rows,)) or not np.all((lengths > 0) & (lengths < 1e15)):
        each = f", or one for each of {rows} rows" * (rows > 1)
        raise InputError(f"{format_option('window')} must be one positive length{each}.")
    return lengths


def calendar_window(window: Window, days: np.ndarray | None, days_per_unit: int) -> Window:
    """Turn a window such as ``"week"`` or ``"month"`` into lengths in the model's unit of time.

    ``days`` are the reports' sorted dates, in days since 1970, or None if the times are not dates.
    Reports that all fall on the last of a month cover whole months, unless told otherwise. Any
    window that does not depend on the calendar is returned as it is.
    """
    name = window if isinstance(window, str) else ""
    if days is None:
        if name in DAYS_IN or name in MONTHS_IN:
            raise InputError(f"{format_option('window', name)} needs dates. Give a length instead.")
        return window
    if name in DAYS_IN:
        return DAYS_IN[name] / days_per_unit
    if name in MONTHS_IN and not are_month_ends(days):
        raise InputError(
            f"With {format_option('window', name)}, each date must be the last of a month."
        )
    may_infer_months = window is None or name == "accumulate"
    months = MONTHS_IN.get(name) or months_spanned(days) * may_infer_months
    if not months:
        return window
    lengths = days_in_months(days, months)
    if name == "accumulate":
        lengths = np.append(lengths[0], np.diff(days))
    return lengths / days_per_unit


def uneven_advice(labels: np.ndarray) -> str:
    """Advice on which option to give, for reports at these unevenly spaced dates or numbers."""
    if labels.dtype.kind == "M" and are_month_starts(labels.astype("datetime64[D]").astype(float)):
        advice = remedy(
            "If each counts the month that it opens, read them with {}.", "dated", "start"
        )
        return f"They fall on the first of each month.{advice}"
    return (
        "If each covers the time since the one before, give "
        f"{format_option('window', 'accumulate')}. If rows are absent, give the length of one, as "
        f"in {format_option('window', 1)}."
    )
