"""Bring rows that share a time together: as strata, as a sum, or as the latest version."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import either, line_list_remedy, remedy, spell
from lawpal_jax.data.files.limits import check_cell_limit
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers.columns import is_update_flag, label_columns
from lawpal_jax.data.readers.rows import Rows
from lawpal_jax.data.times.words import fold_text, is_date_or_period, names_a_version, says
from lawpal_jax.errors import InputError
from lawpal_jax.model.parts import as_names

_TOTAL_STRATUM = re.compile(
    r"all( ages?| age groups| regions| sexes)?|(grand )?totals?|overall|both( sexes)?|national|"
    r"(ins)?gesamt|alle|summe|00\+|tous( ages)?|ensemble|tod[oa]s|totale|totaal"
)
# Such columns change from one version of a count to the next.
_REMARK_WORDS = r"\b(status|notes?|comments?|remarks?|flag|provisional|preliminary|final)\b"


class Grid(NamedTuple):
    """Where each row belongs in a table of sorted times by strata."""

    times: np.ndarray
    labels: tuple[str, ...] | None
    positions: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), len(self.labels or [""])


def joint_codes(
    table: Table, headers: Sequence[str], codes: np.ndarray | None = None
) -> np.ndarray:
    """A number for each combination of cells, in order of appearance."""
    import pandas as pd

    for header in headers:
        cells, column_codes = table[header].coded
        codes = (
            column_codes if codes is None else pd.factorize(codes * len(cells) + column_codes)[0]
        )
    return np.zeros(len(table), dtype=np.int64) if codes is None else codes


def stratum_codes(table: Table, strata: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The labels in order of appearance, and each row's place among them."""
    for header in strata:
        if "" in table[header].distinct:
            advice = f"Fill it in, or leave such rows out with {spell('exclude', {header: ''})}."
            index = table[header].distinct.index("")
            raise table.cell_error(header, index, f"the label is blank. {advice}")
    codes = joint_codes(table, strata)
    example_rows = np.zeros(codes.max() + 1, dtype=np.int64)
    example_rows[codes] = np.arange(len(codes))
    cells = [table[header].select(example_rows) for header in strata]
    return [",".join(parts) for parts in zip(*cells, strict=True)], codes


def time_codes(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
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
    """Each row's cell, which it must have to itself unless rows are to be added up."""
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
    """The label whose counts are the others' sum at most times, if there is one."""
    by_label = np.bincount(codes, counts)
    largest = np.bincount(grid.positions, counts * (codes == by_label.argmax()))
    # A nation's total may hold a few cases that no region does. Two sexes are near halves too.
    tolerance = 0.03 * (np.sort(by_label)[-2:][0] < by_label.max() / 2)
    agrees = (np.abs(2 * largest - np.bincount(grid.positions, counts)) <= tolerance * largest)[
        largest > 0
    ]
    is_sum = np.count_nonzero(by_label) > 2 and len(agrees) > 1 and agrees.mean() > 0.7
    return int(by_label.argmax()) if is_sum and by_label.max() > 20 else None


def _holds_versions(table: Table, grid: Grid, header: str, used_headers: Collection[str]) -> bool:
    """Whether rows for the same time and labels differ in a column that is named like a version.

    Places that were merely updated on different days do not.
    """
    labels = label_columns(table, used_headers)
    if is_update_flag(table, header):  # Beside a flag, numbers that recur are taken for codes.
        others = (name for name in table.columns if name not in used_headers)
        labels += [name for name in others if 2 * len(table[name].distinct) <= len(table)]
    labels = [
        name
        for name in labels
        if not (
            names_a_version(name) or says(name, _REMARK_WORDS) or is_date_or_period(table[name][0])
        )
    ]
    groups = joint_codes(table, labels, grid.positions)
    return len(np.unique(joint_codes(table, [header], groups))) > len(np.unique(groups))


def refuse_double_counting(
    rows: Rows, grid: Grid, counts: np.ndarray, count_headers: Collection[str], options: Options
) -> None:
    """Before adding up: look for a label that is itself a sum, and for several versions."""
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
                f"For the newest, give {spell('latest', header)}."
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
                f"would count cases twice. Give {spell('exclude', choice)}, or "
                f"{spell('where', choice)}."
            )


def sum_on_grid(rows: Rows, grid: Grid, values: np.ndarray, options: Options) -> np.ndarray:
    """The values by sorted time and stratum, added up where rows share a cell."""
    if grid.labels and values.ndim > 1:
        raise InputError(f"{rows.table.source}: with strata, each stream takes a single column.")
    size = grid.shape[0] * grid.shape[1]
    row_counts = np.bincount(grid.positions, minlength=size).reshape(grid.shape)
    columns = values.reshape(len(values), -1).T
    sums = np.stack([np.bincount(grid.positions, column, size) for column in columns], axis=1)
    if options.absent != "zero":
        is_short = row_counts < row_counts.max(0)
        for position in np.flatnonzero(is_short & (row_counts > 0))[: int(options.absent is None)]:
            row, choices = (
                np.argmax(grid.positions == position),
                ["zero"] * (not options.cumulative),
            )
            raise InputError(
                f"{rows.table.source}: {rows.times.describe(int(row))} has fewer rows to add up "
                f"than other times. Give {either('absent', *choices, 'missing')} for the others."
            )
        sums[is_short.ravel()] = np.nan
    return sums.reshape(grid.shape if grid.labels else (size, *values.shape[1:]))
