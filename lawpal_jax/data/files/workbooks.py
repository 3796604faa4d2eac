"""Read the table in an xlsx workbook, with openpyxl.

A formula is read as the value that the spreadsheet stored with it. A workbook that a program wrote
may have no such values. Those cells become ``UNSAVED_FORMULA``, so that they cause an error and are
not taken for missing counts.
"""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from lawpal_jax.data.advice import join_names, remedy
from lawpal_jax.data.files.layout import (
    TOP_ROWS,
    find_header,
    looks_like_data,
    rows_to_columns,
    table_below_header,
)
from lawpal_jax.data.files.limits import check_cell_limit
from lawpal_jax.data.files.table import UNSAVED_FORMULA, Table, as_text
from lawpal_jax.errors import InputError, require_known

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_MAX_ROWS = 2**20  # Excel's limit.
# The title of a sheet of notes, such as "Notes", "Read me", "Cover" or "Hinweise".
_NOTES_TITLE = re.compile(
    r"(?i)note|read ?me|about|info|meta|contents|cover|legend|source|hinweis|erl.uter|nota|lisez"
)
# In a sheet's XML, the tag of a cell with contents: <c r="B12" t="n"> has the groups B and 12.
_CELL_ADDRESS = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d{1,12})"[^>/]*>')
# The tag that opens a formula, as in <f>B2+7</f>.
_FORMULA_TAG = re.compile(rb"<(\w+:)?f[ >/]")


@contextmanager
def _handling_parser_errors(source: str) -> Iterator[None]:
    """Within the block, silence openpyxl's warnings, and turn its errors into ``InputError``."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles.
            yield
    except InputError:
        raise
    except Exception as error:  # The parser has no error type of its own.
        raise InputError(
            f"{source} is not a readable xlsx workbook ({error!r}). Save it again, or as CSV."
        ) from None


def _refuse_far_cells(markup: bytes, source: str) -> None:
    """Refuse a sheet whose furthest row and column would make a table of too many cells.

    This looks at the XML, before openpyxl fills in the empty cells in between.
    """
    from openpyxl.utils import column_index_from_string

    letters, height = set(), 0
    for match in _CELL_ADDRESS.finditer(markup):
        letters.add(match[1])
        height = max(height, int(match[2]))
    width = max((column_index_from_string(name.decode()) for name in letters), default=0)
    check_cell_limit(width * height, source)


def _read_sheet(
    values: ReadOnlyWorksheet, formulas: ReadOnlyWorksheet | None, source: str
) -> list[list[str]]:
    """Read a sheet as rows of text, without the blank cells and rows at their ends.

    ``values`` is the sheet with each formula's stored value. ``formulas`` is the same sheet with
    the formulas themselves, which shows the cells that lack a value. It may be None if there are
    none.
    """
    rows: list[list[str]] = []
    cells_seen = 0
    for sheet in filter(None, (values, formulas)):
        sheet.reset_dimensions()  # Go by the cells that exist, not the size that the file declares.
    formula_rows = formulas.iter_rows() if formulas else None
    for cells in values.iter_rows():
        cells_seen += len(cells)
        check_cell_limit(cells_seen, source)
        if len(rows) == _MAX_ROWS:
            raise InputError(f"{source} has rows past a workbook's limit of {_MAX_ROWS:,}.")
        row = ["" if cell.value is None else as_text(cell.value) for cell in cells]
        for index, cell in enumerate(next(formula_rows) if formula_rows else ()):
            # A formula that gave empty text is stored with that type, and is a blank.
            if cell.data_type == "f" and cells[index].data_type == "n" and not row[index]:
                row[index] = UNSAVED_FORMULA
        while row and not row[-1]:
            row.pop()
        rows.append(row)
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _holds_data(rows: list[list[str]]) -> bool:
    """Whether some column has numbers or dates in at least a third of a sheet's top rows."""
    top = [row for row in rows if row][:TOP_ROWS]
    data_columns = [index for row in top for index, cell in enumerate(row) if looks_like_data(cell)]
    return bool(data_columns) and np.bincount(data_columns).max() >= len(top) / 3


def read_workbook(raw: bytes, archive: zipfile.ZipFile, source: str, sheet: str | None) -> Table:
    """Read the sheet named ``sheet``, or else the workbook's only sheet of data.

    Sheets without data, and then those with a title such as "Notes", are passed over if others
    remain. ``archive`` is ``raw`` opened as a zip.
    """
    import openpyxl

    with _handling_parser_errors(source):
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        titles = [worksheet.title for worksheet in book.worksheets]
        require_known("sheet", [] if sheet is None else [sheet], titles, source)
        rows_by_title, formula_book = {}, None
        for title in titles if sheet is None else [sheet]:
            markup = archive.read(book[title]._worksheet_path)
            _refuse_far_cells(markup, source)
            if formula_book is None and _FORMULA_TAG.search(markup):
                formula_book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)
            if rows := _read_sheet(
                book[title], formula_book[title] if formula_book else None, source
            ):
                rows_by_title[title] = rows
    titles = [title for title, rows in rows_by_title.items() if _holds_data(rows)] or list(
        rows_by_title
    )
    titles = [title for title in titles if not _NOTES_TITLE.search(title)] or titles
    if len(titles) > 1:
        advice = remedy("Name one, as in {}.", "sheet", titles[0])
        raise InputError(f"{source} has several sheets: {join_names(titles)}.{advice}")
    rows = rows_by_title[titles[0]] if titles else []
    check_cell_limit(max(map(len, rows), default=0) * len(rows), source)
    width = max(map(len, rows[:TOP_ROWS]), default=0)
    top = [row + [""] * (width - len(row)) for row in rows[:TOP_ROWS]]
    header = find_header(top, range(1, TOP_ROWS + 1), source)
    # Empty rows are only spacing, except in a lone column, where they are missing counts.
    body_rows = [row for row in range(header.first_body_row, len(rows)) if rows[row] or width == 1]
    columns = rows_to_columns([rows[row] for row in body_rows], width, source)
    return table_below_header(header, columns, np.array(body_rows, dtype=np.int64) + 1, source)
