"""Read text whose cells are separated by commas, semicolons, tabs, bars or spaces.

The delimiter and the header are found from the top of the file. The rows below are then split by
one of two parsers. Arrow's is fast, but needs rows of one width and regular quoting. Python's
``csv`` takes everything else, including short files and the last lines of long ones.
"""

import csv
import io
import re
from itertools import islice

import numpy as np

from lawpal_jax.data.files.layout import (
    TOP_ROWS,
    find_header,
    looks_like_data,
    rows_to_columns,
    table_below_header,
)
from lawpal_jax.data.files.limits import check_cell_limit, check_column_limit
from lawpal_jax.data.files.table import Column, Table, tidy
from lawpal_jax.data.times.words import month_number, names_a_time
from lawpal_jax.errors import InputError

# The first of these that gives a table is taken. Commas and spaces, which are also common within
# cells, come last.
_DELIMITERS = "\t;|, "
# A line that is added after the text. If it does not come back as a row of its own, a quote that
# never closes has swallowed it.
_SENTINEL = "\x00end"
# How much of the start is searched for the header, and how much of the end may hold footnotes.
_TOP_CHARACTERS, _TAIL_CHARACTERS = 50_000, 20_000


def _split_rows(
    text: str, delimiter: str, source: str, lines_above: int = 0, max_rows: int | None = None
) -> tuple[list[list[str]], list[int]]:
    """Split text into rows of any lengths, and give the line of the file on which each row ends.

    ``lines_above`` is the number of the file's lines that come before ``text``. With ``max_rows``,
    the text may have been cut in the middle of a quoted cell, so an unclosed quote is no error.
    """
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.split("\n"))
    reader = csv.reader(
        io.StringIO(f"{text}\n{_SENTINEL}"), delimiter=delimiter, skipinitialspace=True
    )
    rows, lines = [], [lines_above]
    try:
        for cells in islice(reader, max_rows):
            rows.append(cells)
            lines.append(lines_above + reader.line_num)
    except csv.Error as error:
        raise InputError(f"{source}, row {lines[-1] + 1}: {error}. Check its quotes.") from None
    if rows[-1] == [_SENTINEL]:
        return rows[:-1], lines[1:-1]
    if max_rows is None:
        raise InputError(f"{source}, row {lines[-2] + 1}: a quote opens here and never closes.")
    return rows, lines[1:]


def _skip_lines(text: str, start: int, count: int) -> int:
    """The position in the text ``count`` lines after ``start``, or its end if it has fewer."""
    for _ in range(count):
        start = text.find("\n", start) + 1
        if not start:
            return len(text)
    return start


def _starts_a_table(header: list[str], *below: list[str]) -> bool:
    """Whether a row names a time or a month, and the rows below it are as wide and hold data."""
    if len(header) < 2 or any(len(cells) != len(header) for cells in below):
        return False
    has_numbers = all(any(looks_like_data(cell.strip()) for cell in cells) for cells in below)
    return has_numbers and any(names_a_time(cell) or month_number(cell) for cell in header)


def _detect_delimiter(top: str, source: str) -> str:
    """The first delimiter that makes a table of the file's top lines, or else a comma.

    A delimiter does so if it splits at least half of the rows that are not blank, or if it gives a
    plausible header with two rows of data below it.
    """

    def gives_a_table(delimiter: str) -> bool:
        try:
            rows = _split_rows(top, delimiter, source, max_rows=TOP_ROWS)[0]
        except InputError:
            return False
        rows = [cells for cells in rows if any(map(str.strip, cells))]
        if 2 * sum(len(cells) > 1 for cells in rows) >= len(rows) > 0:
            return True
        # Titles and footnotes may outnumber the rows of a small table.
        return any(map(_starts_a_table, rows, rows[1:], rows[2:]))

    return next(filter(gives_a_table, _DELIMITERS), ",")


def _read_with_arrow(
    text: str, delimiter: str, width: int, height: int
) -> list[list[Column]] | None:
    """Parse text with Arrow's fast reader, and return each column as a list of chunks.

    The result is None unless there are ``height`` rows of ``width`` cells, one on each line. It is
    also None where Arrow and ``csv`` might split a line differently: if spaces are used to align
    the cells, if a quote follows a space as in ``1, "a,b"``, or if a quote is unmatched.
    """
    import pyarrow as pa
    import pyarrow.csv

    has_extra_spaces = delimiter == " " and any(gap in text for gap in ("  ", " \n", "\n "))
    has_irregular_quotes = '"' in text and (f'{delimiter} "' in text or text.count('"') % 2)
    if has_extra_spaces or has_irregular_quotes or delimiter not in _DELIMITERS:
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
    return [[Column(chunk) for chunk in column.chunks] for column in table.columns]


def _read_body(
    text: str, start: int, delimiter: str, widths: tuple[int, int], lines: range, source: str
) -> tuple[list[Column], np.ndarray]:
    """Read the rows below the header as columns, and give the line on which each row ends.

    The rows begin at the position ``start`` of the text, and take up the file's ``lines``.
    ``widths`` has the number of cells in the header, and the number in the first row below it.
    """
    # Footnotes make the last lines ragged, so those never go to Arrow.
    tail_start = text.rfind("\n", start, max(len(text) - _TAIL_CHARACTERS, 0)) + 1
    arrow_height = len(lines) - text.count("\n", tail_start) - 1 if tail_start else 0
    header_width, row_width = widths
    chunked_columns = None
    if arrow_height and row_width >= header_width:
        chunked_columns = _read_with_arrow(
            text[start:tail_start], delimiter, row_width, arrow_height
        )
    if chunked_columns is None:
        check_cell_limit(len(lines) + text.count(delimiter, start), source)
        rows, end_lines = _split_rows(text[start:], delimiter, source, lines.start - 1)
        return rows_to_columns(rows, header_width, source), np.array(end_lines, dtype=np.int64)
    rows, end_lines = _split_rows(
        text[tail_start:].rstrip("\n"), delimiter, source, lines.start - 1 + arrow_height
    )
    tail = rows_to_columns(rows, len(chunked_columns), source)
    check_cell_limit(len(tail) * arrow_height, source)
    # If the tail is wider, its extra columns are blank in the rows that Arrow read.
    chunked_columns += [
        [Column.from_cells([""], np.zeros(arrow_height, int))] for _ in tail[len(chunked_columns) :]
    ]
    columns = [
        Column.concatenate([*chunks, tail_column])
        for chunks, tail_column in zip(chunked_columns, tail, strict=True)
    ]
    return columns, np.append(
        lines.start + np.arange(arrow_height), np.array(end_lines, dtype=np.int64)
    )


def read_delimited(text: str, source: str) -> Table:
    """Read the table in a file's text. ``source`` names the file in messages."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # This matches text that opens with <!DOCTYPE, <html, <?xml, [{ or {".
    if re.match(r"(?i)\s*(<(!doctype|html|\?xml)|\[\s*\{|\{\s*\")", text):
        raise InputError(f"{source} is a web page, XML or JSON. Download the table as CSV or xlsx.")
    # Skip byte-order marks, blank lines, and Excel's first line "sep=;", which names the delimiter.
    preamble = re.match(r'\ufeff*(?:"?sep=([^"\n])"?\n)?\n*', text)
    assert preamble is not None
    start, lines_above = preamble.end(), preamble[0].count("\n")
    # The top is TOP_ROWS lines at most. In a very wide table, as few as 12 will show the header.
    top_limit = max(text.rfind("\n", start, start + _TOP_CHARACTERS), _skip_lines(text, start, 12))
    top = text[start : min(top_limit, _skip_lines(text, start, TOP_ROWS))].rstrip("\n")
    for candidate in _DELIMITERS:
        check_column_limit(max(line.count(candidate) for line in top.split("\n")), source)
    delimiter = preamble[1] or _detect_delimiter(top, source)
    rows, end_lines = _split_rows(top, delimiter, source, lines_above, TOP_ROWS + 2)
    header = find_header([list(map(tidy, cells)) for cells in rows], end_lines, source)
    lines = range(end_lines[header.first_body_row - 1] + 1, text.count("\n") + 2)
    first_row = next(filter(None, rows[header.first_body_row :]), header.names)
    widths = len(header.names), len(first_row)
    check_cell_limit(max(widths) * (len(lines) - text.endswith("\n")), source)
    start = _skip_lines(text, start, lines.start - 1 - lines_above)
    columns, row_lines = _read_body(text, start, delimiter, widths, lines, source)
    return table_below_header(header, columns, row_lines, source)
