"""The table in an xlsx workbook."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from lawpal_jax.data.advice import listing, remedy
from lawpal_jax.data.files.layout import TOP_ROWS, columns_of, find_head, is_data, table_under
from lawpal_jax.data.files.limits import refuse_cells
from lawpal_jax.data.files.table import UNSAVED_FORMULA, Table, as_text
from lawpal_jax.errors import InputError, require_known

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_MOST_ROWS = 2**20
_NOTES = re.compile(
    r"(?i)note|read ?me|about|info|meta|contents|cover|legend|source|hinweis|erl.uter|nota|lisez"
)
_ADDRESS = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d{1,12})"[^>/]*>')
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


@contextmanager
def _parsing(source: str) -> Iterator[None]:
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
    from openpyxl.utils import column_index_from_string

    letters, height = set(), 0
    for match in _ADDRESS.finditer(markup):
        letters.add(match[1])
        height = max(height, int(match[2]))
    width = max((column_index_from_string(name.decode()) for name in letters), default=0)
    refuse_cells(width * height, source)


def _rows(
    page: ReadOnlyWorksheet, formulas: ReadOnlyWorksheet | None, source: str
) -> list[list[str]]:
    rows: list[list[str]] = []
    visited = 0
    for sheet in filter(None, (page, formulas)):
        sheet.reset_dimensions()
    written = formulas.iter_rows() if formulas else None
    for cells in page.iter_rows():
        visited += len(cells)
        refuse_cells(visited, source)
        if len(rows) == _MOST_ROWS:
            raise InputError(f"{source} has rows past a workbook's limit of {_MOST_ROWS:,}.")
        row = ["" if cell.value is None else as_text(cell.value) for cell in cells]
        for index, cell in enumerate(next(written) if written else ()):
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
    """Whether some column has numbers or dates in most of its rows."""
    top = [row for row in rows if row][:TOP_ROWS]
    places = [index for row in top for index, cell in enumerate(row) if is_data(cell)]
    return bool(places) and np.bincount(places).max() >= len(top) / 3


def read_workbook(raw: bytes, archive: zipfile.ZipFile, source: str, sheet: str | None) -> Table:
    import openpyxl

    with _parsing(source):
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        titles = [page.title for page in book.worksheets]
        require_known("sheet", [] if sheet is None else [sheet], titles, source)
        filled, unsaved = {}, None
        for title in titles if sheet is None else [sheet]:
            markup = archive.read(book[title]._worksheet_path)
            _refuse_far_cells(markup, source)
            if unsaved is None and _FORMULA.search(markup):
                unsaved = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)
            if rows := _rows(book[title], unsaved[title] if unsaved else None, source):
                filled[title] = rows
    titles = [title for title, rows in filled.items() if _holds_data(rows)] or list(filled)
    titles = [title for title in titles if not _NOTES.search(title)] or titles
    if len(titles) > 1:
        advice = remedy("Name one, as in {}.", "sheet", titles[0])
        raise InputError(f"{source} has several sheets: {listing(titles)}.{advice}")
    rows = filled[titles[0]] if titles else []
    refuse_cells(max(map(len, rows), default=0) * len(rows), source)
    width = max(map(len, rows[:TOP_ROWS]), default=0)
    top = [row + [""] * (width - len(row)) for row in rows[:TOP_ROWS]]
    head = find_head(top, range(1, TOP_ROWS + 1), source)
    # Empty rows are only spacing, except in a lone column.
    kept = [row for row in range(head.body, len(rows)) if rows[row] or width == 1]
    columns = columns_of([rows[row] for row in kept], width, source)
    return table_under(head, columns, np.array(kept, dtype=np.int64) + 1, source)
