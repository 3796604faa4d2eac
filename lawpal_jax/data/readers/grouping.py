"""Arrange a long table's rows on a grid of times by strata, and add up those that share a position.

    time  age    n                    young  old
    1     young  3       ->      1    3      4
    1     old    4               2    8      NaN
    2     young  8

Two rows may share a position only with the option ``add_up``. Even then, the table is first checked
for rows that would count the same cases twice.
"""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import format_alternatives, format_option, line_list_remedy, remedy
from lawpal_jax.data.files.limits import check_cell_limit
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers.columns import is_update_flag, label_columns
from lawpal_jax.data.readers.rows import Rows
from lawpal_jax.data.times.words import (
    fold_text,
    header_matches,
    is_date_or_period,
    names_a_version,
)
from lawpal_jax.errors import InputError
from lawpal_jax.model.parts import as_names
from lawpal_jax.shapes import Int

# A folded label that stands for all the others: "all ages", "both sexes", "national" or "00+".
_TOTAL_STRATUM = re.compile(
    r"all( ages?| age groups| regions| sexes)?|(grand )?totals?|overall|both( sexes)?|national|"
    r"(ins)?gesamt|alle|summe|00\+|tous( ages)?|ensemble|tod[oa]s|totale|totaal"
)
# Words in a header such as "status" or "notes". These columns may change from one version of a
# count to the next, so they do not tell one series from another.
_REMARK_WORDS = r"\b(status|notes?|comments?|remarks?|flag|provisional|preliminary|final)\b"


class Grid(NamedTuple):
    """The position of each of a table's rows in a grid of times by strata."""

    times: np.ndarray
    """The distinct times, sorted."""
    labels: tuple[str, ...] | None
    """The strata's labels in order of appearance, or None if there are no strata."""
    positions: Int[np.ndarray, " rows"]
    """Each row's index in the flattened grid: time's index * number of strata + stratum's index."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), len(self.labels or [""])


def joint_codes(
    table: Table, headers: Sequence[str], codes: np.ndarray | None = None
) -> np.ndarray:
    """A code for each row, which rows share if they agree in all of these columns.

    Rows must also agree in ``codes``, if those are given. New codes count up from 0 in order of
    appearance.
    """
    import pandas as pd

    for header in headers:
        cells, column_codes = table[header].coded
        codes = (
            column_codes if codes is None else pd.factorize(codes * len(cells) + column_codes)[0]
        )
    return np.zeros(len(table), dtype=np.int64) if codes is None else codes


def stratum_codes(table: Table, strata: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The strata's labels in order of appearance, and each row's index into them.

    ``strata`` has the columns' headers. The cells of several columns are joined, as in
    "young,north".
    """
    for header in strata:
        if "" in table[header].distinct:
            advice = (
                f"Fill it in, or leave such rows out with {format_option('exclude', {header: ''})}."
            )
            index = table[header].distinct.index("")
            raise table.cell_error(header, index, f"the label is blank. {advice}")
    codes = joint_codes(table, strata)
    example_rows = np.zeros(codes.max() + 1, dtype=np.int64)
    example_rows[codes] = np.arange(len(codes))
    cells = [table[header].select(example_rows) for header in strata]
    return [",".join(parts) for parts in zip(*cells, strict=True)], codes


def time_codes(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The sorted, distinct times, and each row's index into them."""
    import pandas as pd

    values = rows.times.values
    if np.all(values[1:] > values[:-1]):
        return values, np.arange(len(values))
    codes, distinct = pd.factorize(
        values.view(np.int64) if rows.times.is_dated else values, sort=True
    )
    return distinct.view(values.dtype), codes


def _duplicate_error(
    rows: Rows, pair: np.ndarray, used_headers: Collection[str], are_counts_named: bool
) -> InputError:
    """The error for a ``pair`` of rows with the same time and stratum.

    Its advice depends on the column in which they differ. A column of versions suggests ``latest``,
    a label suggests ``where`` or ``strata``, and anything else suggests ``add_up`` or a line list.
    """
    table, (first, second) = rows.table, pair
    differing = [
        header
        for header, column in table.columns.items()
        if header not in used_headers and column[first] != column[second]
    ]
    labels = [header for header in label_columns(table, used_headers) if header in differing]
    problem = (
        f"{table.source}, row {table.lines[second]}: there are two reports for "
        f"{rows.times.describe(second)}, with row {table.lines[first]}."
    )
    # Numbers that recur, as codes do, may be labels too.
    recurring = (header for header in differing if 2 * len(table[header].distinct) <= len(table))
    labels = labels or [header for header in recurring if are_counts_named]
    # Prefer a label that is not blank, since the advice quotes it.
    labels.sort(key=lambda header: not table[header][first])
    versions = list(filter(names_a_version, differing))
    if not labels and not versions:
        advice = remedy("To add them up, give {}.", "add_up", True)
        difference = f" They differ in {differing[0]!r}." if differing else ""
        return InputError(f"{problem}{difference} Remove one.{advice}{line_list_remedy()}")
    header = next((label for label in labels if label not in versions), None) or versions[0]
    advice = remedy("To choose one, give {}.", "where", {header: table[header][first]})
    if header in versions:
        advice = remedy("For the newest of each, give {}.", "latest", header) + advice
    else:
        advice += remedy("To add them up, give {}.", "add_up", True)
        advice += remedy("To keep them apart, give {}.", "strata", header)
    return InputError(f"{problem} They differ in {header!r}.{advice}")


def locate_rows(rows: Rows, count_headers: Collection[str], options: Options) -> Grid:
    """Find each row's position on the grid. Without ``add_up``, no two rows may share one."""
    strata = [rows.table.header(name) for name in as_names(options.strata)]
    times, positions = time_codes(rows)
    labels = None
    if strata:
        labels, codes = stratum_codes(rows.table, strata)
        check_cell_limit(len(times) * len(labels), f"{rows.table.source}, by time and stratum,")
        positions = positions * len(labels) + codes
    if not options.add_up and (is_shared := np.bincount(positions)[positions] > 1).any():
        pair = np.flatnonzero(positions == positions[np.argmax(is_shared)])[:2]
        raise _duplicate_error(
            rows, pair, [*count_headers, *rows.times.headers, *strata], bool(count_headers)
        )
    return Grid(times, None if labels is None else tuple(labels), positions)


def _find_total_label(grid: Grid, codes: np.ndarray, counts: np.ndarray) -> int | None:
    """The code of the label whose counts are the sum of all the others', or None if there is none.

    This finds a total that is not named as one, such as "US" among the states. Only the label with
    the most cases is tried, and it must match the rest at over 70% of the grid's positions where it
    has any. A match could be a coincidence in little data, so there must be at least three labels
    with cases, two such positions, and over 20 cases under that label.

    ``codes`` and ``counts`` have each row's label and count.
    """
    by_label = np.bincount(codes, counts)
    largest = np.bincount(grid.positions, counts * (codes == by_label.argmax()))
    # A nation's total may hold a few cases that no region does, so 3% is allowed. But each of two
    # sexes is nearly the sum of the rest too, so the match must be exact if the second label has
    # half as many cases as the first, or more.
    second_largest = np.sort(by_label)[-2:][0]
    tolerance = 0.03 * (second_largest < by_label.max() / 2)
    # The largest label equals the rest where it is half of the sum over all labels.
    mismatch = np.abs(2 * largest - np.bincount(grid.positions, counts))
    agrees = (mismatch <= tolerance * largest)[largest > 0]
    is_sum = np.count_nonzero(by_label) > 2 and len(agrees) > 1 and agrees.mean() > 0.7
    return int(by_label.argmax()) if is_sum and by_label.max() > 20 else None


def _holds_versions(table: Table, grid: Grid, header: str, used_headers: Collection[str]) -> bool:
    """Whether rows for the same time and labels differ in a column that is named like a version.

    If so, they are versions of one count. Different places that were merely updated on different
    days are not, since their labels differ too.
    """
    labels = label_columns(table, used_headers)
    # Beside a flag, a column of numbers that recur is taken to hold labels, such as places' codes.
    if is_update_flag(table, header):
        others = (name for name in table.columns if name not in used_headers)
        labels += [name for name in others if 2 * len(table[name].distinct) <= len(table)]
    labels = [
        name
        for name in labels
        if not (
            names_a_version(name)
            or header_matches(name, _REMARK_WORDS)
            or is_date_or_period(table[name][0])
        )
    ]
    groups = joint_codes(table, labels, grid.positions)
    return len(np.unique(joint_codes(table, [header], groups))) > len(np.unique(groups))


def refuse_double_counting(
    rows: Rows, grid: Grid, counts: np.ndarray, count_headers: Collection[str], options: Options
) -> None:
    """Raise an error if adding up the rows would count some cases twice.

    It would if the rows hold several versions of a count, or if one label is the total of the
    others. ``counts`` has one stream's values for each row.
    """
    table = rows.table
    used_headers = [
        *count_headers,
        *rows.times.headers,
        *map(table.header, as_names(options.strata)),
    ]
    for header in table.columns:
        if header in used_headers or not names_a_version(header) or options.latest:
            continue
        if _holds_versions(table, grid, header, used_headers):
            raise InputError(
                f"{table.source}: adding up would count each version in {header!r}. "
                f"For the newest, give {format_option('latest', header)}."
            )
    counts = np.nan_to_num(counts).reshape(len(counts), -1).sum(1)
    for header in label_columns(table, used_headers):
        labels, codes = table[header].coded
        named_totals = [
            index
            for index, label in enumerate(labels)
            if _TOTAL_STRATUM.fullmatch(fold_text(label))
        ]
        total_index = named_totals[0] if named_totals else _find_total_label(grid, codes, counts)
        if total_index is not None and len(labels) > 1:
            choice = {header: labels[total_index]}
            raise InputError(
                f"{table.source}: {labels[total_index]!r} in {header!r} is a total, so adding up "
                f"would count cases twice. Give {format_option('exclude', choice)}, or "
                f"{format_option('where', choice)}."
            )


def sum_on_grid(rows: Rows, grid: Grid, values: np.ndarray, options: Options) -> np.ndarray:
    """Sum the rows' values at each position of the grid, to the shape (times,) or (times, strata).

    A sum is missing if any of its values is. It is also missing if it has fewer rows than its
    stratum has at some other time, unless ``absent="zero"``. If it has some of those rows, and
    ``absent`` is not given, an error asks for that option.
    """
    if grid.labels and values.ndim > 1:
        raise InputError(f"{rows.table.source}: with strata, each stream takes a single column.")
    size = grid.shape[0] * grid.shape[1]
    row_counts = np.bincount(grid.positions, minlength=size).reshape(grid.shape)
    columns = values.reshape(len(values), -1).T
    sums = np.stack([np.bincount(grid.positions, column, size) for column in columns], axis=1)
    if options.absent != "zero":
        is_short = row_counts < row_counts.max(0)
        partial_sums = np.flatnonzero(is_short & (row_counts > 0))
        if options.absent is None and partial_sums.size:
            row = np.argmax(grid.positions == partial_sums[0])
            choices = [] if options.cumulative else ["zero"]
            raise InputError(
                f"{rows.table.source}: {rows.times.describe(int(row))} has fewer rows to add up "
                f"than other times. Give {format_alternatives('absent', *choices, 'missing')} for "
                "the others."
            )
        sums[is_short.ravel()] = np.nan
    return sums.reshape(grid.shape if grid.labels else (size, *values.shape[1:]))
