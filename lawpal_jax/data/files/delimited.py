"""Text whose cells are separated by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from itertools import islice

import numpy as np

from lawpal_jax.data.files.layout import TOP_ROWS, columns_of, find_head, table_under
from lawpal_jax.data.files.limits import refuse_cells, refuse_columns
from lawpal_jax.data.files.table import Column, Table, tidy
from lawpal_jax.errors import InputError

_END = "\x00end"
_TAIL_BYTES = 20_000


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


def _after_lines(text: str, count: int) -> int:
    """Where the text goes on after so many lines."""
    place = 0
    for _ in range(count):
        place = text.find("\n", place) + 1
        if not place:
            return len(text)
    return place


def _delimiter(top: str, source: str) -> str:
    def agreement(delimiter: str) -> float:
        try:
            rows = _split(top, delimiter, source, most=TOP_ROWS)[0]
        except InputError:
            return 0
        widths = [len(cells) for cells in rows if any(map(str.strip, cells))]
        return sum(width > 1 for width in widths) / max(len(widths), 1)

    return next((delimiter for delimiter in "\t;|, " if agreement(delimiter) >= 0.5), ",")


def _regular_columns(text: str, delimiter: str) -> list[Column] | None:
    """Arrow's reading, if each line is one row of the same length, quoted in the strict way."""
    import pyarrow as pa
    import pyarrow.csv

    is_spaced = delimiter == " " and any(gap in text for gap in ("  ", " \n", "\n "))
    if is_spaced or not delimiter.isascii() or ('"' in text and f'{delimiter} "' in text):
        return None
    first = next(csv.reader([text[: _after_lines(text, 1)][:100_000]], delimiter=delimiter), [])
    names = [str(index) for index in range(len(first))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode(errors="replace")),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**22),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if not names or table.num_rows != text.count("\n"):
        return None
    return [Column(column.combine_chunks()) for column in table.columns]


def _body(
    text: str, delimiter: str, width: int, above: int, source: str
) -> tuple[list[Column], np.ndarray]:
    # Footnotes make the last lines ragged, so those never go to Arrow.
    cut = text.rfind("\n", 0, max(len(text) - _TAIL_BYTES, 0)) + 1
    bulk = text[:cut]
    regular = _regular_columns(bulk, delimiter) if cut and not bulk.count('"') % 2 else None
    if regular is None or len(regular) < width:
        rows, lines = _split(text, delimiter, source, above)
        return columns_of(rows, width, source), np.array(lines, dtype=np.int64)
    size = len(regular[0])
    rows, lines = _split(text[cut:], delimiter, source, above + size)
    tail = columns_of(rows, len(regular), source)
    refuse_cells(len(tail) * size, source)
    regular += [Column.of([""], np.zeros(size, int)) for _ in tail[len(regular) :]]
    columns = [Column.chain(pair) for pair in zip(regular, tail, strict=True)]
    return columns, np.concatenate([above + 1 + np.arange(size), np.array(lines, dtype=np.int64)])


def read_delimited(text: str, source: str) -> Table:
    text = text.lstrip("\ufeff")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if re.match(r"(?i)\s*(<(!doctype|html|\?xml)|\[\s*\{|\{\s*\")", text):
        raise InputError(f"{source} is a web page, XML or JSON. Download the table as CSV or xlsx.")
    declared = re.match(r'"?sep=([^"\n])"?\n', text)
    start = declared.end() if declared else len(text) - len(text.lstrip("\n"))
    above, text = text.count("\n", 0, start), text[start:].rstrip("\n")
    top = text[: _after_lines(text, TOP_ROWS)]
    for mark in "\t;|,":
        refuse_cells(top.count(mark), source)
        refuse_columns(max(line.count(mark) for line in top.split("\n")), source)
    delimiter = declared[1] if declared else _delimiter(top, source)
    height = text.count("\n") + 1
    refuse_cells(height + text.count(delimiter), source)
    rows, lines = _split(top, delimiter, source, above, TOP_ROWS + 2)
    refuse_columns(max(map(len, rows), default=0), source)
    head = find_head([list(map(tidy, cells)) for cells in rows], lines, source)
    skipped = lines[head.body - 1] - above
    refuse_cells(len(head.names) * (height - skipped), source)
    body = text[_after_lines(text, skipped) :]
    columns, numbers = _body(body, delimiter, len(head.names), above + skipped, source)
    return table_under(head, columns, numbers, source)
