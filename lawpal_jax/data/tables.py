"""Turn a file, as people save it, into named columns of text."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from lawpal_jax.data import r_files
from lawpal_jax.errors import InputError, LawpalWarning, unknown_name

if TYPE_CHECKING:
    import pandas as pd

LARGEST_FILE = 100 * 2**20
MOST_CELLS = 20_000_000
MISSING = frozenset({"", "na", "n/a", "nan", "<na>", "#n/a", "null", "none"})

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_LOOKS_LIKE_DATA = re.compile(r"[-+\u2212]?\d[\d\s.,:/'eETWZ+-]*")
_FOOTER = re.compile(r"(grand )?totals?:?", re.IGNORECASE)

Rows = list[tuple[int, list[str]]]
Source: TypeAlias = "str | Path | pd.DataFrame | Table"


@dataclass(frozen=True)
class Table:
    """Columns of trimmed text, and the line of the source that each row came from."""

    source: str
    columns: dict[str, list[str]]
    lines: list[int]

    def find(self, name: str) -> str | None:
        """The header that matches a name, whatever its case."""
        alike = [header for header in self.columns if header.casefold() == name.casefold()]
        return name if name in self.columns else alike[0] if len(alike) == 1 else None

    def __getitem__(self, name: str) -> list[str]:
        header = self.find(name)
        if header is None:
            raise unknown_name("column", name, self.columns, self.source)
        return self.columns[header]

    def error(self, row: int, column: str, problem: str) -> InputError:
        return InputError(f"{self.source}, row {self.lines[row]}, column {column!r}: {problem}")

    def select(self, rows: Collection[int]) -> Table:
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        return Table(self.source, columns, [self.lines[row] for row in rows])


def read_table(source: Source, encoding: str | None = None, sheet: str | None = None) -> Table:
    """Read delimited text, R's files, an xlsx workbook, a Parquet file or a data frame."""
    if isinstance(source, Table):
        return source
    if hasattr(source, "columns"):
        return _from_frame(source, "The data frame")
    path = Path(source)
    try:
        _refuse_size(path.stat().st_size, path)
        with path.open("rb") as file:
            raw = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    _refuse_size(len(raw), path)
    if path.suffix.lower() in r_files.SUFFIXES:
        return _from_frame(r_files.read_r_frame(raw, path, sheet, LARGEST_FILE), str(path))
    if raw.startswith(b"PAR1"):
        return _from_parquet(raw, path)
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
        raise InputError(f"{path} is an xls, gzip or PDF file. Save it as xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        return _under_header(_workbook_rows(raw, path, sheet), str(path))
    return _under_header(_text_rows(decode(raw, path, encoding), path), str(path))


def _refuse_size(size: int, path: Path) -> None:
    if size > LARGEST_FILE:
        raise InputError(f"{path} holds {size / 2**20:,.0f} MiB, past the limit of 100 MiB.")


def decode(raw: bytes, path: Path, encoding: str | None = None) -> str:
    encoding = encoding or next((n for mark, n in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    try:
        if encoding or b"\x00" not in raw:
            return raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise InputError(f"{path} is not {encoding} text: {error}.") from None
    from charset_normalizer import from_bytes

    # Short files fit many code pages, so the one that Western spreadsheets write goes first.
    likely = ["utf_16_le", "utf_16_be"] if b"\x00" in raw else ["cp1252"]
    guess = from_bytes(raw, cp_isolation=likely, threshold=0.5).best() or from_bytes(raw).best()
    if guess is None or "\x00" in str(guess):
        raise InputError(f"{path} is not text in a known encoding. Give encoding, or use UTF-8.")
    if b"\x00" not in raw and re.search(rb"[\x80-\xff]{3}", raw):
        message = f"{path} is read as {guess.encoding}. If its labels look wrong, give encoding."
        warnings.warn(message, LawpalWarning, stacklevel=2)
    return str(guess)


def _split(text: str, delimiter: str, path: Path) -> Rows:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}. Check its quotes.") from None


def _tidy(text: str) -> str:
    """So that labels which look alike are equal."""
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE))


def _text_rows(text: str, path: Path) -> Rows:
    text = _tidy(text).replace("\r\n", "\n").replace("\r", "\n")
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        return _split(text, declared[1], path)[1:]
    sample = "\n".join(text.lstrip("\n").split("\n", 200)[:200])

    def agreement(delimiter: str) -> float:
        widths = [len(cells) for _, cells in _split(sample, delimiter, path) if any(cells)]
        return sum(width > 1 for width in widths) / max(len(widths), 1)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|, "}
    clear = [delimiter for delimiter, score in scores.items() if score >= 0.5]
    return _split(text, clear[0] if clear else ",", path)


def _as_text(value: object) -> str:
    if isinstance(value, datetime.date):
        return "" if value != value else value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else _tidy(str(value)).strip()


def _workbook_rows(raw: bytes, path: Path, sheet: str | None) -> Rows:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            _refuse_size(sum(item.file_size for item in archive.infolist()), path)
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise InputError(f"{path} is not a readable xlsx workbook: {error}") from None
    if sheet is not None and sheet not in book.sheetnames:
        raise unknown_name("sheet", sheet, book.sheetnames, str(path))
    filled = {}
    for page in book.worksheets if sheet is None else [book[sheet]]:
        page.reset_dimensions()
        rows = [[_as_text(cell) for cell in row] for row in page.iter_rows(values_only=True)]
        if any(any(row) for row in rows):
            width = max(map(len, rows))
            _refuse_cells(width * len(rows), str(path))
            filled[page.title] = [
                (i, row + [""] * (width - len(row))) for i, row in enumerate(rows, 1)
            ]
    if len(filled) > 1:
        raise InputError(f"{path} has several sheets: {', '.join(filled)}. Name one with sheet.")
    return next(iter(filled.values()), [])


def _refuse_cells(cells: int, source: str) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"{source} has {cells:,} cells, past the limit of {MOST_CELLS:,}.")


def _from_parquet(raw: bytes, path: Path) -> Table:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        _refuse_cells(file.metadata.num_rows * file.metadata.num_columns, str(path))
        return _from_frame(file.read().to_pandas(), str(path))
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path} is not a readable Parquet file: {error}") from None


def _from_frame(frame: pd.DataFrame, source: str) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame({name: list(frame[name]) for name in frame.columns})
    _refuse_cells(frame.size, source)
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), None).to_numpy()
    rows = [(line, [_as_text(cell) for cell in row]) for line, row in enumerate(cells, 1)]
    return _table(source, [str(name).strip() for name in frame.columns], rows)


def _is_data(cell: str) -> bool:
    return bool(_LOOKS_LIKE_DATA.fullmatch(cell)) or cell.lower() in MISSING - {""}


def _filled(cells: Iterable[str]) -> int:
    return sum(map(bool, cells))


def _under_header(rows: Rows, source: str) -> Table:
    """Skip title rows. The header is the last full row of words before the first of numbers."""
    occupied = [index for index, (_, cells) in enumerate(rows) if any(cells)]
    if not occupied:
        raise InputError(f"{source} is empty.")
    usual = Counter(_filled(rows[index][1]) for index in occupied).most_common(1)[0][0]
    for index, following in zip(occupied[:100], [*occupied[1:], None], strict=False):
        header = rows[index][1]
        has_words = any(cell and not _is_data(cell) for cell in header)
        next_cells = ["0"] if following is None else rows[following][1]
        wide_enough = _filled(header) >= max(usual, _filled(next_cells)) - 1
        wide_enough &= len(header) > 1 or len(next_cells) == 1 or next_cells[0].isdigit()
        is_comment = header[0].startswith("#")
        if has_words and wide_enough and not is_comment and any(map(_is_data, next_cells)):
            break
        if not has_words and _filled(header) >= usual:
            raise InputError(f"{source} needs a header of column names above row {rows[index][0]}.")
    else:
        index = occupied[0]
        header = rows[index][1]
    body = rows[index + 1 : occupied[-1] + 1]
    # In a lone column a blank line is a missing count. Elsewhere it is only spacing.
    if len(header) > 1:
        body = [row for row in body if any(row[1])]
    numbered = [cells[:1] for _, cells in body]
    if body and all(len(cells) == len(header) + 1 and cells[-1] for _, cells in body):
        if not all(cell[0].isdigit() for cell in numbered) or len(set(map(str, numbered))) < len(
            body
        ):
            raise InputError(f"{source}: the rows have one more cell than the header has names.")
        header = ["", *header]  # R writes no name over its row numbers.
    return _table(source, header, _without_footer(body, source))


def _without_footer(body: Rows, source: str) -> Rows:
    """Leave out a last row of sums. A label that recurs is a stratum, and stays."""
    totals = [line for line, cells in body if cells and _FOOTER.fullmatch(cells[0])]
    if len(body) < 3 or totals != [body[-1][0]]:
        return body
    message = f"{source}, row {totals[0]}: this row of totals is left out."
    warnings.warn(message, LawpalWarning, stacklevel=2)
    return body[:-1]


def _table(source: str, header: list[str], body: Rows) -> Table:
    if not body:
        raise InputError(f"{source} has a header and no rows.")
    for name, uses in Counter(filter(None, header)).items():
        if uses > 1:
            raise InputError(f"{source} has two columns named {name!r}.")
    width = max(index for index, name in enumerate(header) if name) + 1
    for line, cells in body:
        if any(cells[len(header) :]):
            raise InputError(
                f"{source}, row {line}: {len(cells)} cells under {width} column names. "
                "Put quotes around any cell that holds the separator."
            )
    columns = {
        name: [cells[index] if index < len(cells) else "" for _, cells in body]
        for index, name in enumerate(header)
        if name
    }
    return Table(source, columns, [line for line, _ in body])
