"""``Table`` and ``Column``, which hold any source's data as named columns of text.

A column may have millions of rows, but few distinct cells. So its text stays in an Arrow array, and
Python parses each distinct cell only once. A *code* is an index into the distinct cells, and
spreads their results back over the rows:

    rows        north  south  north  north
    distinct    north  south
    codes       0      1      0      0
"""

from __future__ import annotations

import datetime
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lawpal_jax.errors import InputError, unknown_name
from lawpal_jax.shapes import Bool, Float, Int

if TYPE_CHECKING:
    import pyarrow as pa

MISSING = frozenset({"", "na", "n/a", "nan", "<na>", "#n/a", "null", "none", "nat"})
"""The cells, in lower case, that always stand for a missing value."""
UNSAVED_FORMULA = "=(formula)"
"""The text that stands in for a workbook's formula whose value was not stored."""
# A table for str.translate. It deletes byte-order marks, characters of no width and DOS's mark for
# the end of a file, and makes no-break and thin spaces into plain ones.
_DELETIONS = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_INVISIBLE_CHARACTERS = _DELETIONS | dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f"), " ")


def tidy(text: str) -> str:
    """Normalise a cell, so that labels which look alike are equal.

    Padding and invisible characters are removed, and accented letters take Unicode's composed form.
    """
    text = text.strip("\x00")  # Fixed-width exports pad their cells with NULs.
    if text.isascii():
        return text.replace("\x1a", "").strip()
    text = text.encode(errors="replace").decode()  # Arrow cannot hold a lone surrogate.
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE_CHARACTERS)).strip()


def as_text(value: object) -> str:
    """Write a value as a cell: 12.0 as ``12``, a date as ``2024-01-07``, and None as a blank."""
    if isinstance(value, datetime.date):
        # pandas' missing date, NaT, is not equal to itself.
        return "" if value != value else value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else tidy(str(value))


class RowError(InputError):
    """An error that one row of a table causes. ``row`` is its index, and not its line number."""

    row: int


class Column:
    """A column of text, held as an Arrow array and the indices of the rows chosen from it.

    Row i is ``source[rows[i]]``, or ``source[i]`` if ``rows`` is None. So choosing or repeating
    rows copies no text until the cells are needed.
    """

    def __init__(self, source: pa.Array, rows: np.ndarray | None = None) -> None:
        self._source, self._rows = source, rows

    @classmethod
    def from_cells(cls, cells: Sequence[str], rows: np.ndarray | None = None) -> Column:
        """Make a column of these cells, or of ``cells[rows]`` if ``rows`` is given."""
        import pyarrow as pa

        return cls(pa.array(cells, pa.string()), rows)

    def select(self, rows: np.ndarray) -> Column:
        return Column(self._source, rows if self._rows is None else self._rows[rows])

    def __len__(self) -> int:
        return len(self._source if self._rows is None else self._rows)

    def __getitem__(self, row: int) -> str:
        return tidy(self._source[int(row if self._rows is None else self._rows[row])].as_py())

    def __iter__(self) -> Iterator[str]:
        cells, codes = self.coded
        return map(cells.__getitem__, codes.tolist())

    @cached_property
    def _text_and_indices(self) -> tuple[pa.Array, np.ndarray | None]:
        """The part of the source that the rows use, and each row's index into it.

        The indices are None if the text has exactly one entry for each row, in order.
        """
        import pandas as pd

        if self._rows is None:
            return self._source, None
        if np.all(self._rows[1:] > self._rows[:-1]):
            return self._source.take(self._rows), None
        indices, used = pd.factorize(self._rows)
        return self._source.take(used), indices

    @cached_property
    def coded(self) -> tuple[list[str], Int[np.ndarray, " rows"]]:
        """The distinct cells, tidied and in order of appearance, and each row's index into them."""
        text, indices = self._text_and_indices
        encoded, code_by_cell = text.dictionary_encode(), dict[str, int]()
        # Cells that Arrow told apart, such as "a" and "a ", may be equal once they are tidied.
        tidied_codes = [
            code_by_cell.setdefault(tidy(cell), len(code_by_cell))
            for cell in encoded.dictionary.to_pylist()
        ]
        codes = np.array(tidied_codes, dtype=np.int64)[encoded.indices.to_numpy()]
        return list(code_by_cell), codes if indices is None else codes[indices]

    @property
    def distinct(self) -> list[str]:
        return self.coded[0]

    def first_row(self, index: int) -> int:
        """The first row that holds the cell ``distinct[index]``."""
        return int(np.argmax(self.coded[1] == index))

    def row_mask(self, test: Callable[[str], object]) -> Bool[np.ndarray, " rows"]:
        """Whether each row's cell passes ``test``, which is called once for each distinct cell."""
        cells, codes = self.coded
        return np.array([bool(test(cell)) for cell in cells], dtype=bool)[codes]

    def sample(self, size: int = 200) -> list[str]:
        """Up to ``size`` distinct cells that are not missing, from rows spread along the column."""
        rows = np.linspace(0, len(self) - 1, min(size, len(self))).astype(int)
        cells = [cell for cell in self.select(rows).distinct if cell.lower() not in MISSING]
        if cells or len(self) <= size:
            return cells
        # The column is so sparse that every sampled row was missing.
        return [cell for cell in self.distinct if cell.lower() not in MISSING][:size]

    def blank_rows(self) -> np.ndarray:
        """The indices of the rows that are empty, or hold only white space."""
        import pyarrow.compute as pc

        text, indices = self._text_and_indices
        # DOS marks the end of a file with the character 0x1A.
        is_invisible = pc.or_(pc.utf8_is_space(text), pc.equal(text, "\x1a"))
        is_blank = pc.or_(pc.equal(text, ""), is_invisible).to_numpy(zero_copy_only=False)
        return np.flatnonzero(is_blank if indices is None else is_blank[indices])

    def remove_pattern(self, pattern: str) -> Column:
        """A copy of the column, with every match of a regular expression deleted from its cells."""
        import pyarrow.compute as pc

        text, indices = self._text_and_indices
        return Column(pc.replace_substring_regex(text, pattern, ""), indices)

    @cached_property
    def plain_integers(self) -> Float[np.ndarray, " rows"] | None:
        """The cells as floats, with NaN for blanks, or None if any cell has anything but digits."""
        import pyarrow as pa
        import pyarrow.compute as pc

        text, indices = self._text_and_indices
        is_digits = pc.ascii_is_decimal(text)
        if is_digits.false_count:
            if pc.or_(is_digits, pc.equal(text, "")).false_count:
                return None
            text = pc.if_else(is_digits, text, pa.scalar(None, text.type))
        try:
            numbers = text.cast(pa.int64()).to_numpy(zero_copy_only=False).astype(float)
        except pa.ArrowInvalid:  # Too many digits.
            return None
        return numbers if indices is None else numbers[indices]

    @cached_property
    def plain_dates(self) -> np.ndarray | None:
        """The cells as dates, or None unless all are written like 2020-03-01."""
        import pyarrow as pa

        text, indices = self._text_and_indices
        try:
            text[:1].cast(pa.date32())  # Try one first, as failing on every row is slow.
            dates = text.cast(pa.date32()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None
        return dates if indices is None else dates[indices]

    @staticmethod
    def concatenate(columns: Sequence[Column]) -> Column:
        """Join columns end to end."""
        import pyarrow as pa

        texts, indices_by_column = zip(
            *(column._text_and_indices for column in columns), strict=True
        )
        if all(rows is None for rows in indices_by_column):
            return Column(pa.concat_arrays(texts))
        offsets = np.cumsum([0, *map(len, texts)])
        rows = [
            offset + (np.arange(len(text)) if indices is None else indices)
            for offset, text, indices in zip(offsets, texts, indices_by_column, strict=False)
        ]
        return Column(pa.concat_arrays(texts), np.concatenate(rows))


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of equal length, with what a message needs to point to a cell in the file."""

    source: str
    """What messages call the table: its path, or a phrase such as "The data frame"."""
    columns: dict[str, Column]
    lines: Int[np.ndarray, " rows"]
    """The line of the source that each row came from, counting from 1."""
    title: str = ""
    """The text above the header."""
    periods: Mapping[str, str] = field(default_factory=dict)
    """The period, such as "week", of each column of pandas periods. Its cells are last days."""
    period_starts: Mapping[str, str] = field(default_factory=dict)
    """The period of a column made from a pandas index whose frequency says it holds first days."""

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str) -> str | None:
        """The header that equals ``name``, or else the only one that does in any case, or None."""
        if name in self.columns:
            return name
        wanted = tidy(name).casefold()
        matches = [header for header in self.columns if header.casefold() == wanted]
        return matches[0] if len(matches) == 1 else None

    def header(self, name: str) -> str:
        """The header that ``find`` gives for ``name``. It is an error if there is none."""
        header = self.find(name)
        if header is None:
            raise unknown_name("column", name, self.columns, self.source)
        return header

    def __getitem__(self, name: str) -> Column:
        return self.columns[self.header(name)]

    def error(self, row: int, column: str, problem: str) -> InputError:
        """Make an error that names the source, the row's line and the column."""
        error = RowError(f"{self.source}, row {self.lines[row]}, column {column!r}: {problem}")
        error.row = int(row)
        return error

    def cell_error(self, column: str, index: int, problem: str) -> InputError:
        """Make an error for the first row that holds the column's cell ``distinct[index]``.

        If that cell is a formula without a stored value, the error says so in place of ``problem``.
        """
        cell = self[column].distinct[index]
        if cell == UNSAVED_FORMULA:
            problem = (
                "this formula has no stored value. Open the file in a spreadsheet and save it."
            )
        return self.error(self[column].first_row(index), column, problem)

    def select(self, rows: np.ndarray) -> Table:
        """The table of the rows at these indices."""
        columns = {name: column.select(rows) for name, column in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def keep(self, mask: np.ndarray) -> Table:
        """The table of the rows at which ``mask`` is true."""
        return self if mask.all() else self.select(np.flatnonzero(mask))
