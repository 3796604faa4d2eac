"""Columns of whole dates. Day and month are settled from the whole column, or not at all."""

import datetime
import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from lawpal_jax.data.advice import either, remedy
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.times.words import TIME_OF_DAY, date_fields, month_number
from lawpal_jax.errors import InputError

SERIAL = "serial"
"""The ``date_format`` of a spreadsheet's serial dates."""
_SERIAL_EPOCH = np.datetime64("1899-12-30")


def parse_until_failure(parse: Callable[..., datetime.date], cells: Sequence[object]) -> np.ndarray:
    """The dates of the cells, as far as the first that fails."""
    dates = []
    for cell in cells:
        try:
            dates.append(parse(cell))
        except (ValueError, OverflowError, re.error):
            break
    return np.array(dates, dtype="datetime64[D]")


def _parse_in_order(order: str, cell: str) -> datetime.date:
    """``order`` decides only what the cell leaves open."""
    fields = date_fields(cell)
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
    # Two digits that would lie in the future leave the century open.
    if len(named["y"]) != 4 and not 2000 <= year <= datetime.date.today().year + 1:
        raise ValueError(cell)
    return datetime.date(year, month_number(named["m"]) or int(named["m"]), int(named["d"]))


def _parse_with_format(date_format: str, cell: str) -> datetime.date:
    try:
        return datetime.datetime.strptime(cell, date_format).date()
    except ValueError:
        return datetime.datetime.strptime(re.sub(TIME_OF_DAY, "", cell), date_format).date()


def _suggested_format(order: str, cell: str) -> str:
    """The ``strptime`` format that reads a cell in that order."""
    letters = iter(order)

    def directive(field: re.Match[str]) -> str:
        letter = next(letters, "d")
        return "%Y" if len(field[0]) == 4 else f"%{letter}"

    return re.sub(r"\d+", directive, re.sub(TIME_OF_DAY, "", cell))


def looks_serial(cells: Sequence[str]) -> bool:
    """Whether the cells could be a spreadsheet's dates, from 1954 to 2064."""
    return bool(cells) and all(re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", cell) for cell in cells)


def parse_serial_dates(table: Table, header: str) -> np.ndarray:
    cells, codes = table[header].coded
    for index, cell in enumerate(cells):
        if not re.fullmatch(r"[0-9]{3,5}([.,]\d+)?", cell):
            raise table.cell_error(header, index, f"{cell!r} is not a spreadsheet's serial date.")
    return (
        _SERIAL_EPOCH + np.array([int(re.split("[.,]", cell)[0]) for cell in cells], "m8[D]")[codes]
    )


def parse_dates(table: Table, header: str, date_format: str | None = None) -> np.ndarray:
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

    furthest = max(map(len, readings.values()))
    if furthest < len(cells):
        form = "the column's form" if date_format is None else f"the form {date_format!r}"
        advice = remedy("Or give {}, in the terms of strptime.", "date_format")
        raise error(furthest, f"{cells[furthest]!r} is not a date in {form}. Check it.{advice}")
    complete_readings = {
        dates.tobytes(): order for order, dates in readings.items() if len(dates) == furthest
    }
    orders = [
        order for order, dates in readings.items() if complete_readings.pop(dates.tobytes(), None)
    ]
    if len(orders) > 1:
        index = int(np.argmax(readings[orders[0]] != readings[orders[1]]))
        formats = either(
            "date_format", *(_suggested_format(order, cells[index]) for order in orders)
        )
        problem = f"day and month are ambiguous in {cells[index]!r} and the rest of the column."
        raise error(index, f"{problem} Give {formats}.")
    return readings[orders[0]][codes]
