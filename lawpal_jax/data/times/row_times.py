"""``Times``, which holds the time of each row and what is known of the period that it covers."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lawpal_jax.data.advice import format_option
from lawpal_jax.data.calendar import ONE_DAY, TimePoint, as_numbers, month_end
from lawpal_jax.data.times import words
from lawpal_jax.data.times.periods import week_end
from lawpal_jax.errors import InputError


@dataclass(frozen=True, eq=False)
class Times:
    """A date or a number for each row of a table, and what the file says of their meaning.

    cells                        values        period    flag
    2023-W52                     2023-12-31    "week"    are_ends
    2023-12-25 in week_start     2023-12-25    "week"    are_starts
    2023-12-25 in date           2023-12-25    None
    3 in week                    3.0           "week"
    """

    values: np.ndarray
    """Each row's date, as ``datetime64[D]``, or its number, as a float."""
    headers: tuple[str, ...] = ()
    """The columns that the times came from. There are none if the rows were just numbered."""
    period: str | None = None
    """What a row covers, if the file says: a day, week, month, quarter or year."""
    are_ends: bool = False
    """Whether the cells name whole periods, such as 2023-W52. The values are their last days."""
    are_starts: bool = False
    """Whether the file says that the values are the first days of their periods."""
    system: str | None = None
    """The week system, "iso" or "mmwr", if the values came from years and numbered weeks."""
    spacing: int | None = None
    """1 or 7, if the dates are plainly daily or weekly.

    It is found from all the rows, so it is still known when only one or two have been chosen.
    """

    @property
    def is_dated(self) -> bool:
        return self.values.dtype.kind == "M"

    def select(self, rows: np.ndarray) -> Times:
        return replace(self, values=self.values[rows])

    def describe(self, row: int) -> str:
        """A row's time as text for a message."""
        return str(self.values[row]) if self.is_dated else f"{self.values[row]:.10g}"

    def bound(self, option: str, moment: TimePoint) -> float:
        """Convert an option such as ``first`` to days since 1970, or to a plain number.

        A week or a month is taken whole: ``first="2023-02"`` gives 1 February, and
        ``last="2023-02"`` gives 28 February. If the table's rows are numbered weeks, a code like
        2023-02 is a week instead, and any week gives its last day, by which its row is dated.
        """
        text = f"{moment:.0f}" if isinstance(moment, int | float) else str(moment)
        code, has_numbered_weeks = words.parse_bare_code(text), self.system is not None
        week = words.parse_marked_week(text) or (code if has_numbered_weeks else None)
        try:
            if self.is_dated and week:
                end = np.datetime64(week_end(self.system or "iso", week))
                wants_first_day = option == "first" and not has_numbered_weeks
                moment = end - 6 * ONE_DAY * wants_first_day
            elif self.is_dated and code:
                month = np.datetime64(f"{code[0]}-{code[1]:02}")
                moment = str(month_end(month)) if option == "last" else month
            number, is_date = as_numbers(moment)
        except (ValueError, OverflowError):
            number, is_date = np.array(np.nan), False
        if is_date != self.is_dated or np.isnan(number):
            wanted = "a date such as 2020-03-01" if self.is_dated else "a number"
            raise InputError(
                f"{format_option(option)} must be {wanted}, as the times are, not {moment!r}."
            )
        return float(number)

    def within(self, first: TimePoint | None, last: TimePoint | None, source: str) -> np.ndarray:
        """Whether each row lies from ``first`` to ``last``, inclusive. At least one must."""
        numbers, inside = self.values.astype(float), np.ones(len(self.values), dtype=bool)
        if first is not None:
            inside &= numbers >= self.bound("first", first)
        if last is not None:
            inside &= numbers <= self.bound("last", last)
        if not inside.any():
            span = " to ".join(self.describe(int(pick(numbers))) for pick in (np.argmin, np.argmax))
            raise InputError(
                f"{source} has no rows from {first or 'its start'} to {last or 'its end'}. "
                f"It runs from {span}."
            )
        return inside
