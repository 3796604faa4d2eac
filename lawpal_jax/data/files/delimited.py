"""Text whose cells are separated by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from itertools import islice

import numpy as np

from lawpal_jax.data.files.layout import TOP_ROWS, columns_of, find_head, is_data, table_under
from lawpal_jax.data.files.limits import refuse_cells, refuse_columns
from lawpal_jax.data.files.table import Column, Table, tidy
from lawpal_jax.data.times.words import month_number, names_a_time
from lawpal_jax.errors import InputError

_DELIMITERS = "\t;|, "
_END = "\x00end"
_TOP_LENGTH, _TAIL_LENGTH = 50_000, 20_000


def _split(
    text: str, delimiter: str, source: str, above: int = 0, most: int | None = None
) -> tuple[list[list[str]], list[int]]:
    """Rows of any lengths, and the line on which each ends."""
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=delimiter, skipinitialspace=True)
    rows, lines = [], [above]
    try:
        for cells in islice(reader, most):
            rows.append(cells)
            lines.append(above + reader.line_num)
    except csv.Error as error:
        raise InputError(f"{source}, row {lines[-1] + 1}: {error}. Check its quotes.") from None
    if rows[-1] == [_END]:
        return rows[:-1], lines[1:-1]
    if most is None:
        raise InputError(f"{source}, row {lines[-2] + 1}: a quote opens here and never closes.")
    return rows, lines[1:]


def _after_lines(text: str, start: int, count: int) -> int:
    """Where the text goes on, so many lines after ``start``."""
    for _ in range(count):
        start = text.find("\n", start) + 1
        if not start:
            return len(text)
    return start


def _opens_table(header: list[str], *below: list[str]) -> bool:
    """Whether a row names a time, and the rows below it are as wide and hold numbers."""
    if len(header) < 2 or any(len(cells) != len(header) for cells in below):
        return False
    has_numbers = all(any(is_data(cell.strip()) for cell in cells) for cells in below)
    return has_numbers and any(names_a_time(cell) or month_number(cell) for cell in header)


def _delimiter(top: str, source: str) -> str:
    def fits(delimiter: str) -> bool:
        try:
            rows = _split(top, delimiter, source, most=TOP_ROWS)[0]
        except InputError:
            return False
        rows = [cells for cells in rows if any(map(str.strip, cells))]
        if 2 * sum(len(cells) > 1 for cells in rows) >= len(rows) > 0:
            return True
        # Titles and footnotes may outnumber the rows of a small table.
        return any(map(_opens_table, rows, rows[1:], rows[2:]))

    return next(filter(fits, _DELIMITERS), ",")


def _regular_columns(
    text: str, delimiter: str, width: int, height: int
) -> list[list[Column]] | None:
    """Arrow's reading, in pieces, if each line is one row of that width, strictly quoted."""
    import pyarrow as pa
    import pyarrow.csv

    is_spaced = delimiter == " " and any(gap in text for gap in ("  ", " \n", "\n "))
    is_loose = '"' in text and (f'{delimiter} "' in text or text.count('"') % 2)
    if is_spaced or is_loose or delimiter not in _DELIMITERS:
        return None
    names = [str(index) for index in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode(errors="replace")),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**20),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != height:
        return None
    return [[Column(piece) for piece in column.chunks] for column in table.columns]


def _body(
    text: str, start: int, delimiter: str, widths: tuple[int, int], lines: range, source: str
) -> tuple[list[Column], np.ndarray]:
    """The columns from ``start`` on. ``widths`` are those of the header and of the first row."""
    # Footnotes make the last lines ragged, so those never go to Arrow.
    cut = text.rfind("\n", start, max(len(text) - _TAIL_LENGTH, 0)) + 1
    size, regular = len(lines) - text.count("\n", cut) - 1 if cut else 0, None
    if size and widths[1] >= widths[0]:
        regular = _regular_columns(text[start:cut], delimiter, widths[1], size)
    if regular is None:
        refuse_cells(len(lines) + text.count(delimiter, start), source)
        rows, ends = _split(text[start:], delimiter, source, lines.start - 1)
        return columns_of(rows, widths[0], source), np.array(ends, dtype=np.int64)
    rows, ends = _split(text[cut:].rstrip("\n"), delimiter, source, lines.start - 1 + size)
    tail = columns_of(rows, len(regular), source)
    refuse_cells(len(tail) * size, source)
    regular += [[Column.of([""], np.zeros(size, int))] for _ in tail[len(regular) :]]
    columns = [Column.chain([*pieces, last]) for pieces, last in zip(regular, tail, strict=True)]
    return columns, np.append(lines.start + np.arange(size), np.array(ends, dtype=np.int64))


def read_delimited(text: str, source: str) -> Table:
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if re.match(r"(?i)\s*(<(!doctype|html|\?xml)|\[\s*\{|\{\s*\")", text):
        raise InputError(f"{source} is a web page, XML or JSON. Download the table as CSV or xlsx.")
    opening = re.match(r'\ufeff*(?:"?sep=([^"\n])"?\n)?\n*', text)
    assert opening is not None
    start, above = opening.end(), opening[0].count("\n")
    # Of a very wide table, a few rows are enough to find the header.
    end = max(text.rfind("\n", start, start + _TOP_LENGTH), _after_lines(text, start, 12))
    top = text[start : min(end, _after_lines(text, start, TOP_ROWS))].rstrip("\n")
    for mark in _DELIMITERS:
        refuse_columns(max(line.count(mark) for line in top.split("\n")), source)
    delimiter = opening[1] or _delimiter(top, source)
    rows, ends = _split(top, delimiter, source, above, TOP_ROWS + 2)
    head = find_head([list(map(tidy, cells)) for cells in rows], ends, source)
    lines = range(ends[head.body - 1] + 1, text.count("\n") + 2)
    widths = len(head.names), len(next(filter(None, rows[head.body :]), head.names))
    refuse_cells(max(widths) * (len(lines) - text.endswith("\n")), source)
    start = _after_lines(text, start, lines.start - 1 - above)
    return table_under(head, *_body(text, start, delimiter, widths, lines, source), source)
