"""Read a table of revised counts as it was known on any date.

A version is the data as they were published on one date, which a column such as ``as_of`` gives:

    as_of         date          cases
    2024-01-13    2023-12-30    380
    2024-01-13    2024-01-06    410
    2024-01-20    2024-01-06    432
    2024-01-20    2024-01-13    305

On 13 January the counts were [380, 410], and on 20 January [380, 432, 305]. Backtests use this to
fit only what was known at the time, and ``late_reports.py`` to estimate how much is still to come.

A table may hold many units, such as places. Each is read separately, and may fail separately.
"""

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from lawpal_jax.data.advice import warn
from lawpal_jax.data.calendar import TimePoint, as_numbers
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.files.opening import Source, read_table
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.late_reports import versions_to_use, with_estimated_completeness
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers.counting import count_rows
from lawpal_jax.data.readers.line_lists import count_events
from lawpal_jax.data.readers.revisions import publication_times, with_version_column
from lawpal_jax.data.readers.rows import Rows, open_table, read_count_rows, read_event_rows
from lawpal_jax.data.readers.units import split_units
from lawpal_jax.errors import InputError, LawpalWarning, require_known

CountsByUnit = dict[str, Counts | InputError]
"""Each unit's counts, or the error that reading them raised."""
# The label of the one unit in a table that is not split by a column.
_SINGLE_UNIT = ""


class Versions:
    """A table of counts that were revised, as ``read_versions`` gives it."""

    dates: np.ndarray
    """When each version came out. It is empty for a table without versions."""

    def __init__(
        self, table: Table, by: str | None, options: Options, is_line_list: bool = False
    ) -> None:
        self._is_single, self._is_line_list = by is None, is_line_list
        self._rows: dict[str, Rows | InputError]
        if by is None:
            read_rows = read_event_rows if is_line_list else read_count_rows
            self._rows = {_SINGLE_UNIT: read_rows(open_table(table, options), options)}
        else:
            self._rows, options = split_units(table, by, options, is_line_list)
        # The first readable unit shows which column dates the versions.
        for rows in [unit for unit in self._rows.values() if isinstance(unit, Rows)][:1]:
            options = options if is_line_list else with_version_column(rows, options)
        self._options, self._version_cache = options, dict[object, CountsByUnit]()
        self.dates = self._version_dates()

    def _version_dates(self) -> np.ndarray:
        """The sorted dates on which any unit had a version, up to the option ``as_of``."""
        rows = [unit for unit in self._rows.values() if isinstance(unit, Rows)]
        if self._options.latest is None or not rows:
            return np.array([])
        dates = np.unique(
            np.concatenate([publication_times(unit, self._options).values for unit in rows])
        )
        last = self._options.as_of
        return dates if last is None else dates[dates.astype(float) <= as_numbers(last)[0]]

    def _count_units(self, date: TimePoint | None, options: Options) -> CountsByUnit:
        """Read each unit as it was known on ``date``, or with None as the options alone say.

        A table without versions or dates of report is cut off at that date instead.
        """
        units = CountsByUnit()
        if date is not None:
            key = "as_of" if options.latest or options.reported else "last"
            options = replace(options, **{key: date})  # type: ignore[arg-type]
        for label, rows in self._rows.items():
            try:
                if isinstance(rows, InputError):
                    raise rows
                units[label] = (count_events if self._is_line_list else count_rows)(rows, options)
            except InputError as error:
                units[label] = error
        return units

    def _earlier_version(self, date: TimePoint) -> CountsByUnit:
        """Read the version of ``date`` without warnings, and cache it."""
        if date not in self._version_cache:
            # Any warning that matters is given for the version that the user asked for.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", LawpalWarning)
                # Stating ``revisions`` skips the check for versions that hold only additions.
                options = replace(self._options, revisions=self._options.revisions or "replace")
                self._version_cache[date] = self._count_units(date, options)
        return self._version_cache[date]

    def _had_two_times(self, label: str, date: TimePoint) -> bool:
        """Whether a unit had reports for at least two times by ``date``.

        A version with fewer cannot be read, through no fault of the table, so it draws no warning.
        """
        rows, options = self._rows[label], self._options
        assert isinstance(rows, Rows)
        is_published = publication_times(rows, options).values <= date
        is_published &= rows.times.within(options.first, options.last, rows.table.source)
        return len(np.unique(rows.times.values[is_published])) > 1

    def _earlier_versions(
        self, dates: np.ndarray, labels: Collection[str]
    ) -> list[dict[str, Counts]]:
        """The readable units at each date, with a warning if any among ``labels`` is faulty."""
        errors = [
            outcome
            for date in dates
            for label, outcome in self._earlier_version(date).items()
            if label in labels
            and isinstance(outcome, InputError)
            and self._had_two_times(label, date)
        ]
        if errors:
            warn(
                f"Late reports are estimated without {len(errors)} of the earlier versions, which "
                f"cannot be read. {errors[0]}"
            )
        return [_readable_units(self._earlier_version(date)) for date in dates]

    def at(self, date: TimePoint | None = None, *, late_reports: bool = True) -> Any:
        """The counts as they were known on a date. Nothing that came out later is used.

        Args:
            date: By default, the newest version's. A table without versions is cut at this date.
            late_reports: Whether to estimate, from the revisions until then, how much of the
                newest counts had arrived. That takes three revisions.

        Returns:
            ``Counts``; or with ``by``, a mapping from each unit to its ``Counts``, as
            ``fit_batch`` takes it. A unit that cannot be read has its error there instead.
        """
        units = self._count_units(date, self._options)
        if not (readable := _readable_units(units)) and (self._is_single or date is not None):
            raise next(outcome for outcome in units.values() if isinstance(outcome, InputError))
        if late_reports and len(dates := self.dates):
            dates = dates if date is None else dates[dates.astype(float) <= as_numbers(date)[0]]
            units |= with_estimated_completeness(
                [*self._earlier_versions(versions_to_use(dates)[:-1], readable), readable]
            )
        return units[_SINGLE_UNIT] if self._is_single else units


def _readable_units(units: CountsByUnit) -> dict[str, Counts]:
    """The units that were read without an error."""
    return {label: outcome for label, outcome in units.items() if isinstance(outcome, Counts)}


def read_versions(source: Source, *, by: str | None = None, **options: Any) -> Versions:
    """Read a table that keeps each version of its counts, for one series or for many.

    A count needs a row when it is first reported, and another whenever it is revised.

    Args:
        source: A path or a data frame.
        by: The column that labels the units, such as locations.
        **options: As for ``read_counts``. ``latest`` is the column that dates each version, by
            default ``"as_of"`` if there is one.

    Returns:
        ``Versions``, whose ``at(date)`` gives the counts as they were known then.
    """
    require_known("option", options, vars(Options()), "read_versions")
    table = read_table(source, options.get("encoding"), options.get("sheet"))
    return Versions(table, by, Options(**options))
