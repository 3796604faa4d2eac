"""Find the table among the rows of a text file or a sheet, which may hold much else.

    Weekly counts of influenza      a title, which is kept since it may say how weeks are dated
    date,cases                      the header
    yyyy-mm-dd,(n)                  a row of units, which is skipped
    2024-01-07,12                   the table's rows
    2024-01-14,19
    Total,31                        a row of totals, which is left out with a warning
    Source: a ministry, 2024        footnotes, which are left out with a warning

``find_header`` deals with the top, and ``table_below_header`` with the rest. Throughout, ``lines``
has each row's line number in the file, and ``source`` names the file. Both are for messages.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import warn
from lawpal_jax.data.files.limits import check_cell_limit, check_column_limit
from lawpal_jax.data.files.table import MISSING, UNSAVED_FORMULA, Column, Table
from lawpal_jax.data.times.words import TOTAL_LABEL, is_date_or_period, month_number, names_a_time
from lawpal_jax.errors import InputError

TOP_ROWS = 200
"""How many rows are examined at the top for the header, and at the bottom for footnotes."""
# A cell made of digits and their punctuation: -3.5, 1,234, 1e6, 2023-W45 or 2024-01-07T12:00Z.
_NUMBER_OR_DATE = re.compile(r"[-+\u2212]?\d[\d\s.,:/'eETWZ+-]*")
# How a footnote opens: with *, #, `, a dagger or a copyright sign, or with a word such as Source,
# Notes or Quelle.
_FOOTNOTE_START = re.compile(
    r"(?i)[*#`\u2020\u00a9]|(sources?|not[ae]s?|quelle|stand|fuente|fonte)\b"
)
# A cell in a row of units: a blank, "-", "(n)", "#date", "yyyy-mm-dd", "persons" or "per 100,000".
_UNIT = re.compile(
    r"(?i)\W*|[(\[#].*|[ymdtjw]+([-/. ]+[ymdtjw]+)+|n|no\.?|number|count|persons|people|days?|"
    r"per .*|anzahl|nombre"
)


class Header(NamedTuple):
    """A table's column names, and where they were found."""

    names: list[str]
    first_body_row: int
    """The index of the first row below the header, and below any row of units."""
    title: str
    """All the text above the header, joined by spaces."""


def looks_like_data(cell: str) -> bool:
    """Whether a cell is a number, a date, a mark such as ``NA``, or a formula without a value."""
    if _NUMBER_OR_DATE.fullmatch(cell) or cell == UNSAVED_FORMULA:
        return True
    return cell.lower() in MISSING - {""} or is_date_or_period(cell)


def _count_filled(cells: Iterable[str]) -> int:
    return sum(map(bool, cells))


def _is_row_of_units(cells: list[str], header: list[str]) -> bool:
    """Whether the row of ``cells`` just below a header only gives the columns' units.

    It must hold no data, and fill no more cells than the header, which must have at least two names
    and no plain number. If the header names a time, as ``date,cases`` does, the row must then
    consist of units, as in ``yyyy-mm-dd,(n)``, or be sparser than the header and name no time
    itself. Under any other header it must have no letter or digit, as in ``-,-``.
    """
    numbers = [cell for cell in header if looks_like_data(cell) and not is_date_or_period(cell)]
    if (
        numbers
        or any(map(looks_like_data, cells))
        or _count_filled(header) < max(_count_filled(cells), 2)
    ):
        return False
    if not any(map(names_a_time, header)):
        return not any(re.search(r"\w", cell) for cell in cells)
    is_sparse = _count_filled(cells) < _count_filled(header) and not any(map(names_a_time, cells))
    return is_sparse or all(map(_UNIT.fullmatch, cells))


def find_header(rows: Sequence[list[str]], lines: Sequence[int], source: str) -> Header:
    """Find the header: the first full row of words that has a row of data directly below it.

    Blank rows and a row of units may come between the two. A row that opens with ``#`` is a
    comment. If none of the first 100 rows that are not blank qualifies, the first is taken. A full
    row of data above any header is an error.
    """
    non_empty = [row for row, cells in enumerate(rows) if any(cells)]
    if not non_empty:
        raise InputError(f"{source} is empty.")
    usual_filled = Counter(_count_filled(rows[row]) for row in non_empty).most_common(1)[0][0]
    row, first_body_row = non_empty[0], non_empty[0] + 1
    for position, candidate in enumerate(non_empty[:100]):
        header, below = rows[candidate], non_empty[position + 1 : position + 3]
        skips_units = len(below) == 2 and _is_row_of_units(rows[below[0]], header)
        # The last row has nothing below it, and is judged as if it had data there.
        next_cells = rows[below[skips_units]] if below else ["0"]
        has_words = any(cell and not looks_like_data(cell) for cell in header)
        # Dates across the top count as words after an empty corner, as in ",2023-W52,2024-W01".
        has_words |= not header[0] and len(header) > 2 and all(map(is_date_or_period, header[1:]))
        # One name may be lacking, such as that over a column of row labels.
        wide_enough = _count_filled(header) >= max(usual_filled, _count_filled(next_cells)) - 1
        # One cell above several is a title, unless the row below opens with R's row number.
        wide_enough &= len(header) > 1 or len(next_cells) == 1 or next_cells[0].isdigit()
        # A lone title may be padded with separators to the table's width.
        wide_enough &= _count_filled(header) > 1 or all(
            looks_like_data(c) for c in next_cells[1:] if c
        )
        is_comment = header[0].startswith("#")
        if has_words and wide_enough and not is_comment and any(map(looks_like_data, next_cells)):
            row, first_body_row = candidate, (below[0] if skips_units else candidate) + 1
            break
        if not has_words and _count_filled(header) >= usual_filled:
            raise InputError(
                f"{source} needs a header of column names above row {lines[candidate]}."
            )
    names = rows[row]
    if any(names) and not names[0] and sum(map(is_date_or_period, names)) > 1:
        names = ["label", *names[1:]]  # Without a name, the rows' labels would be dropped.
    title = " ".join(cell for cells in rows[:row] for cell in cells if cell)
    return Header(names, first_body_row, title)


def rows_to_columns(rows: Sequence[Sequence[str]], min_width: int, source: str) -> list[Column]:
    """Transpose rows of any lengths into at least ``min_width`` columns, padding with blanks.

    The first ``min_width + 1`` columns are always kept, and later ones only if they hold something.
    """
    width = max(min_width, max(map(len, rows), default=0))
    check_column_limit(width, source)
    check_cell_limit(width * len(rows), source)
    # A stray cell far to the right must not cost a copy of each empty column before it.
    filled_columns = {
        index for row in rows if len(row) > min_width for index, cell in enumerate(row) if cell
    }
    return [
        Column.from_cells([row[index] if index < len(row) else "" for row in rows])
        for index in range(width)
        if index <= min_width or index in filled_columns
    ]


def _blank_rows(columns: Sequence[Column]) -> np.ndarray:
    """The indices of the rows that are blank in every column."""
    rows = columns[0].blank_rows()
    for column in columns[1:]:
        if not rows.size:
            break
        rows = rows[column.select(rows).blank_rows()]
    return rows


def _match_names_to_columns(
    names: list[str], columns: Sequence[Column], lines: np.ndarray, source: str
) -> list[str]:
    """Line the header's names up with the columns. A blank name marks a column to leave out.

    Cells beyond the header's width are an error, except in R's layout. There every row has one cell
    more than the header, and opens with its own number:

        "date","cases"
        "1","2024-01-07",12
    """
    extra_filled = [column.row_mask(bool) for column in columns[len(names) :]]
    if (
        extra_filled
        and extra_filled[0].all()
        and not any(filled.any() for filled in extra_filled[1:])
    ):
        numbers = columns[0].plain_integers
        if numbers is None or len(np.unique(numbers)) < len(lines):
            raise InputError(f"{source}: the rows have one more cell than the header has names.")
        return ["", *names]  # R writes no name over its row numbers.
    for row in np.flatnonzero(np.any(extra_filled, axis=0))[:1] if extra_filled else ():
        raise InputError(
            f"{source}, row {lines[row]}: more cells than the {len(names)} column names. "
            "Remove any stray cell, and put quotes around any that holds the separator."
        )
    return names


def _is_prose(cell: str) -> bool:
    """Whether a cell has several words, and is not a date such as ``7 January 2024``."""
    return len(cell.split()) > 1 and not looks_like_data(cell)


def _height_above_notes(columns: Sequence[Column], height: int) -> int:
    """The number of rows above the footnotes, out of ``height`` rows in all.

    The search goes up from the bottom, and stops at a row that could belong to the table. Of the
    rows that it passes, the highest that could open the notes is taken to do so. Such a row is like
    one of these:

        * Provisional                   a footnote's mark or word, with no data beside it
        These figures may change        over three words, with no data beside them
        Source: a ministry, 2024        a footnote's word and a colon, whatever is beside them
        Provisional                     any lone cell, if the row above is labelled Total

    Later lines of the notes may be short, or be cut by the delimiter into cells that look like
    numbers. Those are recognised by prose in a column that starts with data.
    """
    table_height, is_data_column = height, [looks_like_data(column[0]) for column in columns]
    for row in range(height - 1, max(height - 1 - TOP_ROWS, 0), -1):
        cells = [column[row] for column in columns]
        first_cell, *others = [*filter(None, cells)] or [""]
        has_no_data = not any(looks_like_data(cell) or cell == "-" for cell in others)
        has_misplaced_prose = any(map(_is_prose, compress(cells, is_data_column)))
        has_note_heading = bool(_FOOTNOTE_START.match(first_cell)) and ":" in first_cell
        if (
            looks_like_data(first_cell)
            or month_number(first_cell)
            or not (has_no_data or has_misplaced_prose or has_note_heading)
        ):
            break
        is_note = _FOOTNOTE_START.match(first_cell) or len(first_cell.split()) > 3
        follows_totals = TOTAL_LABEL.fullmatch(columns[0][row - 1]) and not others
        if (has_no_data and is_note) or has_note_heading or follows_totals:
            table_height = row
    return table_height


def _is_row_of_totals(columns: Sequence[Column], row: int) -> bool:
    """Whether a row is labelled as the total, in its first cell or in place of its time.

    So ``Total,31`` is, and under the header ``cases,date`` so is ``31,Total``.
    """
    is_undated = not any(is_date_or_period(column[row]) for column in columns)
    possible_times = [
        column
        for column in columns
        if is_undated and (looks_like_data(column[0]) or month_number(column[0]))
    ]
    # A label that recurs is a stratum, and stays.
    return any(
        TOTAL_LABEL.fullmatch(column[row]) and column.row_mask(TOTAL_LABEL.fullmatch).sum() == 1
        for column in ([columns[0], *possible_times] if row > 1 else possible_times)
    )


def _height_above_footer(columns: Sequence[Column], lines: np.ndarray, source: str) -> int:
    """The number of rows above any footnotes and any last row of totals. Each draws a warning."""
    height = (
        _height_above_notes(columns, len(lines)) if len(columns) > 1 and len(lines) else len(lines)
    )
    if height < len(lines):
        warn(f"{source}, row {lines[height]}: the notes from here on are left out.")
    if height > 1 and _is_row_of_totals(columns, height - 1):
        warn(f"{source}, row {lines[height - 1]}: this row of totals is left out.")
        return height - 1
    return height


def make_table(
    source: str, names: Sequence[str], columns: Sequence[Column], lines: np.ndarray, title: str = ""
) -> Table:
    """Make a table of the columns that have names. It must have rows, and no name may recur."""
    if not len(lines):
        raise InputError(f"{source} has a header and no rows.")
    for name, uses in Counter(filter(None, names)).items():
        if uses > 1:
            raise InputError(f"{source} has two columns named {name!r}.")
    named = {name: column for name, column in zip(names, columns, strict=False) if name}
    if not named:
        raise InputError(f"{source} has no named column.")
    return Table(source, named, lines, title)


def table_below_header(
    header: Header, columns: Sequence[Column], lines: np.ndarray, source: str
) -> Table:
    """Make a table from the columns below a header, without their blank rows and their footer."""
    is_kept = np.ones(len(lines), dtype=bool)
    is_kept[_blank_rows(columns)] = False
    # In a lone column, a blank line above the last count is a missing count.
    if len(header.names) == 1 and is_kept.any():
        is_kept[: np.flatnonzero(is_kept)[-1]] = True
    if not is_kept.all():
        rows = np.flatnonzero(is_kept)
        columns, lines = [column.select(rows) for column in columns], lines[rows]
    height = _height_above_footer(columns, lines, source)
    if height < len(lines):
        rows = np.arange(height)
        columns, lines = [column.select(rows) for column in columns], lines[rows]
    names = (
        _match_names_to_columns(header.names, columns, lines, source) if height else header.names
    )
    return make_table(source, names, columns, lines, header.title)
