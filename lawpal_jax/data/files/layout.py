"""Find the table in rows of cells: below titles, above footnotes, and without a row of units."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import warn
from lawpal_jax.data.files.limits import refuse_cells, refuse_columns
from lawpal_jax.data.files.table import MISSING, UNSAVED_FORMULA, Column, Table
from lawpal_jax.data.times.words import TOTAL, is_dated, month_number, names_a_time
from lawpal_jax.errors import InputError

TOP_ROWS = 200
"""How many rows are searched for the header."""
_LOOKS_LIKE_DATA = re.compile(r"[-+\u2212]?\d[\d\s.,:/'eETWZ+-]*")
_FOOTNOTE = re.compile(r"(?i)[*#`\u2020\u00a9]|(sources?|not[ae]s?|quelle|stand|fuente|fonte)\b")
_UNIT = re.compile(
    r"(?i)\W*|[(\[#].*|[ymdtjw]+([-/. ]+[ymdtjw]+)+|n|no\.?|number|count|persons|people|days?|"
    r"per .*|anzahl|nombre"
)


class Head(NamedTuple):
    names: list[str]
    body: int
    """The place of the first row below the header."""
    title: str


def is_data(cell: str) -> bool:
    if _LOOKS_LIKE_DATA.fullmatch(cell) or cell == UNSAVED_FORMULA:
        return True
    return cell.lower() in MISSING - {""} or is_dated(cell)


def _filled(cells: Iterable[str]) -> int:
    return sum(map(bool, cells))


def _gives_units(cells: list[str], header: list[str]) -> bool:
    numbers = [cell for cell in header if is_data(cell) and not is_dated(cell)]
    if numbers or any(map(is_data, cells)) or _filled(header) < max(_filled(cells), 2):
        return False
    if not any(map(names_a_time, header)):
        return not any(re.search(r"\w", cell) for cell in cells)
    sparse = _filled(cells) < _filled(header) and not any(map(names_a_time, cells))
    return sparse or all(map(_UNIT.fullmatch, cells))


def find_head(rows: Sequence[list[str]], lines: Sequence[int], source: str) -> Head:
    """The header is the last full row of words before the first of numbers."""
    occupied = [index for index, cells in enumerate(rows) if any(cells)]
    if not occupied:
        raise InputError(f"{source} is empty.")
    usual = Counter(_filled(rows[index]) for index in occupied).most_common(1)[0][0]
    index, body = occupied[0], occupied[0] + 1
    for place, candidate in enumerate(occupied[:100]):
        header, below = rows[candidate], occupied[place + 1 : place + 3]
        skips_units = len(below) == 2 and _gives_units(rows[below[0]], header)
        next_cells = rows[below[skips_units]] if below else ["0"]
        has_words = any(cell and not is_data(cell) for cell in header)
        has_words |= not header[0] and len(header) > 2 and all(map(is_dated, header[1:]))
        wide_enough = _filled(header) >= max(usual, _filled(next_cells)) - 1
        wide_enough &= len(header) > 1 or len(next_cells) == 1 or next_cells[0].isdigit()
        # A lone title may be padded with separators to the table's width.
        wide_enough &= _filled(header) > 1 or all(is_data(c) for c in next_cells[1:] if c)
        is_comment = header[0].startswith("#")
        if has_words and wide_enough and not is_comment and any(map(is_data, next_cells)):
            index, body = candidate, (below[0] if skips_units else candidate) + 1
            break
        if not has_words and _filled(header) >= usual:
            raise InputError(
                f"{source} needs a header of column names above row {lines[candidate]}."
            )
    names = rows[index]
    if any(names) and not names[0] and sum(map(is_dated, names)) > 1:
        names = ["label", *names[1:]]
    return Head(names, body, " ".join(cell for cells in rows[:index] for cell in cells if cell))


def columns_of(rows: Sequence[Sequence[str]], least: int, source: str) -> list[Column]:
    """Rows of any lengths, as at least so many columns."""
    width = max(least, max(map(len, rows), default=0))
    refuse_columns(width, source)
    refuse_cells(width * len(rows), source)
    # A stray cell far to the right must not cost a copy of each empty column before it.
    used = {index for row in rows if len(row) > least for index, cell in enumerate(row) if cell}
    return [
        Column.of([row[index] if index < len(row) else "" for row in rows])
        for index in range(width)
        if index <= least or index in used
    ]


def _blank_rows(columns: Sequence[Column]) -> np.ndarray:
    rows = columns[0].blank_rows()
    for column in columns[1:]:
        if not rows.size:
            break
        rows = rows[column.select(rows).blank_rows()]
    return rows


def _names(
    names: list[str], columns: Sequence[Column], lines: np.ndarray, source: str
) -> list[str]:
    """A name for each column, which is blank for those to leave out."""
    spare = [column.passes(bool) for column in columns[len(names) :]]
    if spare and spare[0].all() and not any(filled.any() for filled in spare[1:]):
        numbers = columns[0].plain_integers
        if numbers is None or len(np.unique(numbers)) < len(lines):
            raise InputError(f"{source}: the rows have one more cell than the header has names.")
        return ["", *names]  # R writes no name over its row numbers.
    for row in np.flatnonzero(np.any(spare, axis=0))[:1] if spare else ():
        raise InputError(
            f"{source}, row {lines[row]}: more cells than the {len(names)} column names. "
            "Remove any stray cell, and put quotes around any that holds the separator."
        )
    return names


def _is_prose(cell: str) -> bool:
    return len(cell.split()) > 1 and not is_data(cell)


def _above_notes(columns: Sequence[Column], height: int) -> int:
    """How many rows stand above the footnotes.

    The notes open with a mark, a word such as "Source" or a sentence, or follow a row of totals.
    Later lines may be short, or be cut by the separator into cells that look like numbers.
    """
    size, numeric = height, [is_data(column[0]) for column in columns]
    for row in range(height - 1, max(height - 1 - TOP_ROWS, 0), -1):
        cells = [column[row] for column in columns]
        text, *others = [*filter(None, cells)] or [""]
        is_bare = not any(is_data(cell) or cell == "-" for cell in others)
        is_misplaced = any(map(_is_prose, compress(cells, numeric)))
        is_headed = bool(_FOOTNOTE.match(text)) and ":" in text
        if is_data(text) or month_number(text) or not (is_bare or is_misplaced or is_headed):
            break
        is_note = _FOOTNOTE.match(text) or len(text.split()) > 3
        follows_totals = TOTAL.fullmatch(columns[0][row - 1]) and not others
        if (is_bare and is_note) or is_headed or follows_totals:
            size = row
    return size


def _holds_totals(columns: Sequence[Column], row: int) -> bool:
    """Whether a row is labelled as the total, in its first cell or in place of its time."""
    is_undated = not any(is_dated(column[row]) for column in columns)
    timed = [c for c in columns if is_undated and (is_data(c[0]) or month_number(c[0]))]
    # A label that recurs is a stratum, and stays.
    return any(
        TOTAL.fullmatch(column[row]) and column.passes(TOTAL.fullmatch).sum() == 1
        for column in ([columns[0], *timed] if row > 1 else timed)
    )


def _without_footer(columns: Sequence[Column], lines: np.ndarray, source: str) -> int:
    """How many rows stand above the footnotes, and above a last row of sums."""
    size = _above_notes(columns, len(lines)) if len(columns) > 1 and len(lines) else len(lines)
    if size < len(lines):
        warn(f"{source}, row {lines[size]}: the notes from here on are left out.")
    if size > 1 and _holds_totals(columns, size - 1):
        warn(f"{source}, row {lines[size - 1]}: this row of totals is left out.")
        return size - 1
    return size


def named_table(
    source: str, names: Sequence[str], columns: Sequence[Column], lines: np.ndarray, title: str = ""
) -> Table:
    if not len(lines):
        raise InputError(f"{source} has a header and no rows.")
    for name, uses in Counter(filter(None, names)).items():
        if uses > 1:
            raise InputError(f"{source} has two columns named {name!r}.")
    named = {name: column for name, column in zip(names, columns, strict=False) if name}
    if not named:
        raise InputError(f"{source} has no named column.")
    return Table(source, named, lines, title)


def table_under(head: Head, columns: Sequence[Column], lines: np.ndarray, source: str) -> Table:
    """The table that the rows below a header make."""
    kept = np.ones(len(lines), dtype=bool)
    kept[_blank_rows(columns)] = False
    if len(head.names) == 1 and kept.any():  # In a lone column a blank line is a missing count.
        kept[: np.flatnonzero(kept)[-1]] = True
    if not kept.all():
        rows = np.flatnonzero(kept)
        columns, lines = [column.select(rows) for column in columns], lines[rows]
    size = _without_footer(columns, lines, source)
    if size < len(lines):
        rows = np.arange(size)
        columns, lines = [column.select(rows) for column in columns], lines[rows]
    names = _names(head.names, columns, lines, source) if size else head.names
    return named_table(source, names, columns, lines, head.title)
