"""Parse columns of whole dates, such as 2024-01-07, 7/1/24, 7 January 2024 or the serial 45298.

The order of day and month is decided for the column as a whole. Each order is tried on every cell,
so one 25/12/2023 settles the 01/02/2024 beside it. If two orders fit and give different dates, the
user is asked for ``date_format``.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from lawpal_jax.data.advice import format_alternatives, remedy
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.times.words import TIME_OF_DAY, date_fields, month_number
from lawpal_jax.errors import InputError

SERIAL = "serial"
"""The ``date_format`` of a spreadsheet's serial dates, which count the days since its epoch."""
_SERIAL_EPOCH = np.datetime64("1899-12-30")


def parse_until_failure(parse: Callable[..., datetime.date], cells: Sequence[object]) -> np.ndarray:
    """Parse cells as dates, and stop at the first that fails. The result's length is its index."""
    dates = []
    for cell in cells:
        try:
            dates.append(parse(cell))
        except (ValueError, OverflowError, re.error):
            break
    return np.array(dates, dtype="datetime64[D]")


def _parse_in_order(order: str, cell: str) -> datetime.date:
    """Parse a date whose fields are in the order "dmy", "mdy" or "ymd", or raise ``ValueError``.

    ``order`` decides only what the cell leaves open. So 2024/1/7, 20240107, Jan 7 2024 and 7-Jan-24
    are read alike in every order. A year of two digits may come first only in a date with dashes,
    such as 24-01-07.
    """
    fields = date_fields(cell)
    # Split a date without separators, such as 20240107.
    if len(fields) == 1 and re.fullmatch(r"(1[6-9]|2[01])\d{6}", fields[0]):
        fields = [fields[0][:4], fields[0][4:6], fields[0][6:]]
    if len(fields) != 3:
        raise ValueError(cell)
    if len(fields[0]) == 4 and fields[0].isdecimal():
        order = "ymd"
    elif not fields[0].isdecimal():
        order = "mdy"
    elif not fields[1].isdecimal() or (order == "ymd" and (len(fields[2]) == 4 or "-" not in cell)):
        order = "dmy"
    named = dict(zip(order, fields, strict=True))
    year = int(named["y"]) + 2000 * (len(named["y"]) == 2)
    # A year such as 57 would lie in the future as 2057, so its century is unknown.
    if len(named["y"]) != 4 and not 2000 <= year <= datetime.date.today().year + 1:
        raise ValueError(cell)
    return datetime.date(year, month_number(named["m"]) or int(named["m"]), int(named["d"]))


def _parse_with_format(date_format: str, cell: str) -> datetime.date:
    """Parse a cell with ``strptime``, and if that fails, try again without its time of day."""
    try:
        return datetime.datetime.strptime(cell, date_format).date()
    except ValueError:
        return datetime.datetime.strptime(re.sub(TIME_OF_DAY, "", cell), date_format).date()


def _suggested_format(order: str, cell: str) -> str:
    """The ``strptime`` format for a cell in this order: ``%d/%m/%y`` for "dmy" and 1/2/23."""
    letters = iter(order)

    def directive(field: re.Match[str]) -> str:
        letter = next(letters, "d")
        return "%Y" if len(field[0]) == 4 else f"%{letter}"

    return re.sub(r"\d+", directive, re.sub(TIME_OF_DAY, "", cell))


def looks_serial(cells: Sequence[str]) -> bool:
    """Whether the cells could be a spreadsheet's serial dates from 1954 to 2064, such as 45298."""
    return bool(cells) and all(re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", cell) for cell in cells)


def parse_serial_dates(table: Table, header: str) -> np.ndarray:
    """Parse a column of a spreadsheet's serial dates. A fraction, the time of day, is dropped."""
    cells, codes = table[header].coded
    for index, cell in enumerate(cells):
        if not re.fullmatch(r"[0-9]{3,5}([.,]\d+)?", cell):
            raise table.cell_error(header, index, f"{cell!r} is not a spreadsheet's serial date.")
    return (
        _SERIAL_EPOCH + np.array([int(re.split("[.,]", cell)[0]) for cell in cells], "m8[D]")[codes]
    )


def parse_dates(table: Table, header: str, date_format: str | None = None) -> np.ndarray:
    """Parse a column as a date for each row, in ``date_format`` or else in the order that fits."""
    column = table[header]
    if date_format is None and re.search(TIME_OF_DAY, column[0]):
        column = column.remove_pattern(TIME_OF_DAY)
    if date_format in (None, "%Y-%m-%d") and (dates := column.plain_dates) is not None:
        return dates
    cells, codes = column.coded
    if date_format is None:
        readings = {
            order: parse_until_failure(partial(_parse_in_order, order), cells)
            for order in ("dmy", "mdy", "ymd")
        }
    else:
        readings = {
            date_format: parse_until_failure(partial(_parse_with_format, date_format), cells)
        }

    def error(index: int, problem: str) -> InputError:
        return table.error(column.first_row(index), header, problem)

    # If no order fits every cell, the error is at the cell that stopped the most successful one.
    furthest = max(map(len, readings.values()))
    if furthest < len(cells):
        form = "the column's form" if date_format is None else f"the form {date_format!r}"
        advice = remedy("Or give {}, in the terms of strptime.", "date_format")
        raise error(furthest, f"{cells[furthest]!r} is not a date in {form}. Check it.{advice}")
    # Orders that give the same dates are no ambiguity, so only the first of them is kept.
    complete_readings = {
        dates.tobytes(): order for order, dates in readings.items() if len(dates) == furthest
    }
    orders = [
        order for order, dates in readings.items() if complete_readings.pop(dates.tobytes(), None)
    ]
    if len(orders) > 1:
        index = int(np.argmax(readings[orders[0]] != readings[orders[1]]))
        formats = format_alternatives(
            "date_format", *(_suggested_format(order, cells[index]) for order in orders)
        )
        problem = f"day and month are ambiguous in {cells[index]!r} and the rest of the column."
        raise error(index, f"{problem} Give {formats}.")
    return readings[orders[0]][codes]
