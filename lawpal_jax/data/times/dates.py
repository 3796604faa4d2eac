"""Columns of whole dates. Day and month are settled from the whole column, or not at all."""

import datetime
import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from lawpal_jax.data.advice import either, remedy
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.times.words import CLOCK, date_fields, month_number
from lawpal_jax.errors import InputError

SERIAL = "serial"
"""The ``date_format`` of a spreadsheet's serial dates."""
_SERIAL_EPOCH = np.datetime64("1899-12-30")


def attempt(parse: Callable[..., datetime.date], cells: Sequence[object]) -> np.ndarray:
    """The dates of the cells, as far as the first that fails."""
    dates = []
    for cell in cells:
        try:
            dates.append(parse(cell))
        except (ValueError, OverflowError, re.error):
            break
    return np.array(dates, dtype="datetime64[D]")


def _in_order(order: str, cell: str) -> datetime.date:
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


def _by_format(layout: str, cell: str) -> datetime.date:
    try:
        return datetime.datetime.strptime(cell, layout).date()
    except ValueError:
        return datetime.datetime.strptime(re.sub(CLOCK, "", cell), layout).date()


def _format_of(order: str, cell: str) -> str:
    """The ``strptime`` format that reads a cell in that order."""
    letters = iter(order)

    def directive(field: re.Match[str]) -> str:
        letter = next(letters, "d")
        return "%Y" if len(field[0]) == 4 else f"%{letter}"

    return re.sub(r"\d+", directive, re.sub(CLOCK, "", cell))


def looks_serial(cells: Sequence[str]) -> bool:
    """Whether the cells could be a spreadsheet's dates, from 1954 to 2064."""
    return bool(cells) and all(re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", cell) for cell in cells)


def serial_dates(table: Table, header: str) -> np.ndarray:
    cells, codes = table[header].coded
    for place, cell in enumerate(cells):
        if not re.fullmatch(r"[0-9]{3,5}([.,]\d+)?", cell):
            raise table.cell_error(header, place, f"{cell!r} is not a spreadsheet's serial date.")
    return (
        _SERIAL_EPOCH + np.array([int(re.split("[.,]", cell)[0]) for cell in cells], "m8[D]")[codes]
    )


def parse_dates(table: Table, header: str, date_format: str | None = None) -> np.ndarray:
    column = table[header]
    if date_format is None and re.search(CLOCK, column[0]):
        column = column.without(CLOCK)
    if date_format in (None, "%Y-%m-%d") and (dates := column.plain_dates) is not None:
        return dates
    cells, codes = column.coded
    if date_format is None:
        readings = {o: attempt(partial(_in_order, o), cells) for o in ("dmy", "mdy", "ymd")}
    else:
        readings = {date_format: attempt(partial(_by_format, date_format), cells)}

    def error(place: int, problem: str) -> InputError:
        return table.error(column.first_row(place), header, problem)

    furthest = max(map(len, readings.values()))
    if furthest < len(cells):
        form = "the column's form" if date_format is None else f"the form {date_format!r}"
        advice = remedy("Or give {}, in the terms of strptime.", "date_format")
        raise error(furthest, f"{cells[furthest]!r} is not a date in {form}. Check it.{advice}")
    whole = {dates.tobytes(): order for order, dates in readings.items() if len(dates) == furthest}
    orders = [o for o, dates in readings.items() if whole.pop(dates.tobytes(), None)]
    if len(orders) > 1:
        place = int(np.argmax(readings[orders[0]] != readings[orders[1]]))
        formats = either("date_format", *(_format_of(order, cells[place]) for order in orders))
        problem = f"day and month are ambiguous in {cells[place]!r} and the rest of the column."
        raise error(place, f"{problem} Give {formats}.")
    return readings[orders[0]][codes]
