"""Rows that are versions of one count: each replaces the last, or adds to it."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import spell
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.numbers import parse_numbers
from lawpal_jax.data.options import VERSION_COLUMN, Options
from lawpal_jax.data.readers.columns import gaps_of, label_columns
from lawpal_jax.data.readers.grouping import joint_codes, time_codes
from lawpal_jax.data.readers.questions import ask
from lawpal_jax.data.readers.rows import Rows
from lawpal_jax.data.times.axis import Times
from lawpal_jax.data.times.parsing import read_times
from lawpal_jax.data.times.words import is_whole_date, mentions, names_a_version, says
from lawpal_jax.errors import InputError
from lawpal_jax.model.parts import as_names

# Fewer revisions than this may all fall by chance.
_MIN_FALLS = 3


class History(NamedTuple):
    """Every version that had come out."""

    rows: Rows
    groups: np.ndarray
    """For each row, a number that the versions of one count share."""
    versions: np.ndarray
    is_newest: np.ndarray

    def sum_versions(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row, those of the newest rows with their earlier versions added."""
        earlier = np.zeros((self.groups.max() + 1, *values.shape[1:]))
        np.add.at(earlier, self.groups[~self.is_newest], values[~self.is_newest])
        # A count may have several newest rows, to be added up later. Only one takes its past.
        groups, firsts = np.unique(self.groups[self.is_newest], return_index=True)
        sums = values[self.is_newest]
        sums[firsts] += earlier[groups]
        return sums


def names_a_delay(header: str) -> bool:
    return says(header, r"^(report(ing)? )?(delay|lag)( in)?( days?| weeks?)?$")


def holds_dates(table: Table, header: str) -> bool:
    return any(is_whole_date(cell) and not cell.isdigit() for cell in table[header].sample(20))


def holds_report_dates(table: Table, header: str) -> bool:
    return says(header, r"report|notif|receiv|entered|meldedatum") and holds_dates(table, header)


def with_versions(rows: Rows, options: Options) -> Options:
    """A column ``as_of`` dates the versions, unless it is the time or the options choose by it.

    So does one of delays or of dates of report, if rows share a time and are not to be added up.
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
    candidates += [VERSION_COLUMN] * options.asks_for_versions
    return options if options.latest or not candidates else replace(options, latest=candidates[0])


def _add_delays(rows: Rows, header: str) -> Times:
    """A delay is in the unit that its header names, or else in the table's own steps."""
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
    days = 7 if mentions(header, "week") else 1 if mentions(header, "day") else int(step)
    return Times(times.values + (delays * days).astype("timedelta64[D]"), (header,))


def published(rows: Rows, options: Options) -> Times:
    """When each row came out."""
    table, header = rows.table, rows.table.header(str(options.latest))
    if header in rows.times.headers:
        raise InputError(f"{table.source}: {spell('latest')} needs a column other than the time.")
    if names_a_delay(header):
        return _add_delays(rows, header)
    return read_times(table, (header,), Options(date_format=options.date_format))


def version_history(rows: Rows, count_headers: Collection[str], options: Options) -> History:
    """The rows that were out by ``as_of``, grouped by time and label."""
    publication = published(rows, options)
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
    """Late reports raise a count. Versions that fall instead are likely the late reports alone."""
    table = history.rows.table
    if history.is_newest.all():
        return
    try:
        values = parse_numbers(table, header, options.thousands, gaps_of(options))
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
            f"give {spell('revisions', 'add')}. If it holds the whole count, give "
            f"{spell('revisions', 'replace')}."
        )
