"""Deal with rows that are versions of one count, which either replace or add to the earlier ones.

    date          as_of         cases
    2024-01-06    2024-01-13    70
    2024-01-06    2024-01-20    95

Here the count is 95, or 165 with ``revisions="add"``. The option ``latest`` names the column that
dates the versions. It may hold a delay in place of a date.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import format_option
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.numbers import parse_numbers
from lawpal_jax.data.options import VERSION_COLUMN, Options
from lawpal_jax.data.readers.columns import gap_rules, label_columns
from lawpal_jax.data.readers.grouping import joint_codes, time_codes
from lawpal_jax.data.readers.questions import ask
from lawpal_jax.data.readers.rows import Rows
from lawpal_jax.data.times.parsing import read_times
from lawpal_jax.data.times.row_times import Times
from lawpal_jax.data.times.words import (
    header_matches,
    is_whole_date,
    mentions_part,
    names_a_version,
)
from lawpal_jax.errors import InputError
from lawpal_jax.model.parts import as_names
from lawpal_jax.shapes import Bool, Int

# The fewest falls that suggest versions of additions. Fewer revisions may all fall by chance.
_MIN_FALLS = 3


class History(NamedTuple):
    """The rows of every version that had been published, grouped by the count that they give."""

    rows: Rows
    groups: Int[np.ndarray, " rows"]
    """Each row's code, which the versions of one count share."""
    versions: np.ndarray
    """When each row was published, as a date or a number."""
    is_newest: Bool[np.ndarray, " rows"]
    """Whether each row is of the newest version in its group."""

    def sum_versions(self, values: np.ndarray) -> np.ndarray:
        """Sum each count's versions, from a value for every row to one for each newest row."""
        earlier = np.zeros((self.groups.max() + 1, *values.shape[1:]))
        np.add.at(earlier, self.groups[~self.is_newest], values[~self.is_newest])
        # A count may have several newest rows, which are added up later. The earlier versions go
        # to only the first of them.
        groups, firsts = np.unique(self.groups[self.is_newest], return_index=True)
        sums = values[self.is_newest]
        sums[firsts] += earlier[groups]
        return sums


def names_a_delay(header: str) -> bool:
    """Whether a header names a reporting delay, as ``delay`` and ``report_lag_days`` do."""
    return header_matches(header, r"^(report(ing)? )?(delay|lag)( in)?( days?| weeks?)?$")


def holds_dates(table: Table, header: str) -> bool:
    """Whether a sample of a column has any whole date, other than bare digits such as 20240107."""
    return any(is_whole_date(cell) and not cell.isdigit() for cell in table[header].sample(20))


def holds_report_dates(table: Table, header: str) -> bool:
    """Whether a column holds dates under a header such as ``report_date`` or ``notified``."""
    return header_matches(header, r"report|notif|receiv|entered|meldedatum") and holds_dates(
        table, header
    )


def with_version_column(rows: Rows, options: Options) -> Options:
    """The options, with ``latest`` set to the column that dates the versions, if the table has one.

    A column ``as_of`` is taken first. A column of delays or of report dates is taken too, if an
    option asks for versions, or if rows share a time and are not to be added up. No column is taken
    that is the time, or that ``where`` or ``strata`` names. A ``latest`` that the user gave stays.
    """
    table, times = rows
    headers = [table.find(VERSION_COLUMN)]
    if options.asks_for_versions or (
        not options.add_up and len(np.unique(times.values)) < len(table)
    ):
        headers += [header for header in table.columns if names_a_delay(header)]
        headers += [header for header in table.columns if holds_report_dates(table, header)]
    used_headers = [
        None,
        *times.headers,
        *map(table.find, [*(options.where or ()), *as_names(options.strata)]),
    ]
    candidates = [header for header in headers if header not in used_headers]
    # If versions are asked for and no column has them, the error will say that as_of is lacking.
    candidates += [VERSION_COLUMN] * options.asks_for_versions
    return options if options.latest or not candidates else replace(options, latest=candidates[0])


def _add_delays(rows: Rows, header: str) -> Times:
    """Each row's time of publication, as its time plus the delay in the column ``header``.

    For dates, a delay is in weeks or days if its header says so. Otherwise its unit is the shortest
    gap between the table's times.
    """
    table, times = rows
    delays = parse_numbers(table, header)
    if (is_bad := ~(delays >= 0) | (delays % 1 != 0)).any():
        row = int(is_bad.argmax())
        problem = (
            "the report comes before its event" if delays[row] < 0 else "a delay is a whole number"
        )
        raise table.error(row, header, f"{problem}, and this is {table[header][row]!r}.")
    gaps = np.diff(np.unique(times.values.astype(float)))
    step = gaps.min() if gaps.size else 1
    if not times.is_dated:
        return Times(times.values + delays * step, (header,))
    days = 7 if mentions_part(header, "week") else 1 if mentions_part(header, "day") else int(step)
    return Times(times.values + (delays * days).astype("timedelta64[D]"), (header,))


def publication_times(rows: Rows, options: Options) -> Times:
    """The time at which each row was published, from the column named by the option ``latest``."""
    table, header = rows.table, rows.table.header(str(options.latest))
    if header in rows.times.headers:
        raise InputError(
            f"{table.source}: {format_option('latest')} needs a column other than the time."
        )
    if names_a_delay(header):
        return _add_delays(rows, header)
    return read_times(table, (header,), Options(date_format=options.date_format))


def version_history(rows: Rows, count_headers: Collection[str], options: Options) -> History:
    """Keep the rows that were published by ``as_of``, and group them by their time and labels."""
    publication = publication_times(rows, options)
    (header,), versions = publication.headers, publication.values
    if options.as_of is not None:
        is_published = versions.astype(float) <= publication.bound("as_of", options.as_of)
        if not is_published.any():
            raise InputError(
                f"{rows.table.source} has no version by {options.as_of}. The first is of "
                f"{publication.describe(int(versions.argmin()))}."
            )
        rows, versions = rows.keep(is_published), versions[is_published]
    table = rows.table
    labels = label_columns(table, [*count_headers, *rows.times.headers, header])
    labels = [
        label
        for label in labels
        if not (names_a_version(label) or names_a_delay(label) or holds_report_dates(table, label))
    ]
    groups = joint_codes(table, [*as_names(options.strata), *labels], time_codes(rows)[1])
    newest = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(newest, groups, versions.astype(float))
    return History(rows, groups, versions, versions.astype(float) == newest[groups])


def ask_if_additions(history: History, header: str, options: Options) -> None:
    """Ask for the option ``revisions``, if the versions look like additions and not whole counts.

    Late reports raise a count, as in 70, 95, 100. Versions that fall instead, as in 70, 25, 5, are
    likely the late reports alone. At least three revisions must fall. Also, either none rises, or
    the revised counts end, in total, below half of their peaks.
    """
    table = history.rows.table
    if history.is_newest.all():
        return
    try:
        values = parse_numbers(table, header, options.thousands, gap_rules(options))
    except InputError:  # A bad cell in a version that was replaced does no harm.
        return
    order = np.lexsort((history.versions, history.groups))
    order = order[~np.isnan(values[order])]
    values, groups, versions = values[order], history.groups[order], history.versions[order]
    is_revision = (groups[1:] == groups[:-1]) & (versions[1:] != versions[:-1])
    changes = np.diff(values)[is_revision]
    if np.sum(changes < 0) < _MIN_FALLS:
        return
    # Additions rise at first if most reports are late, but they still end far below their peak.
    is_last = np.append(groups[1:] != groups[:-1], True)
    peaks = np.maximum.reduceat(values, np.flatnonzero(np.roll(is_last, 1)))
    is_revised = np.append(False, is_revision)[is_last]
    ends_below_half_peak = 2 * values[is_last][is_revised].sum() < peaks[is_revised].sum()
    if ends_below_half_peak or not np.any(changes > 0):
        problem = (
            "ends far below its earlier versions"
            if np.any(changes > 0)
            else "falls at every revision"
        )
        ask(
            f"{table.source}: {header!r} {problem}. If each version holds only the new reports, "
            f"give {format_option('revisions', 'add')}. If it holds the whole count, give "
            f"{format_option('revisions', 'replace')}."
        )
