"""Parse columns of text as numbers, dates or weeks. Nothing ambiguous is guessed."""

import datetime
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from lawpal_jax.data.tables import MISSING, Table
from lawpal_jax.errors import InputError, LawpalWarning, require_known

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NUMERIC = re.compile(r"[-+\u2212]?[\d.,'\u2019\s]+([eE][-+]?\d+)?")
_WEEK = re.compile(r"(\d{4})[- ]?[Ww]?(\d{1,2})")
_MARKED_WEEK = re.compile(r"\d{4}[- ]?[Ww]\d{1,2}")
_CLOCK = re.compile(r"[T ]\d{1,2}:\d{2}(:\d{2}(\.\d+)?)?\s*([AP]M)?\s*(Z|UTC|[-+]\d{2}:?\d{2})?$")
_YEAR_FIRST = ("%Y %m %d", "%Y%m%d")
_NAMED_MONTH = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")


def _grouped(separator: str) -> re.Pattern[str]:
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}({separator}\d{{3}})+([.,]0{{1,2}})?")


def parse_numbers(table: Table, column: str, thousands: str | None = None) -> np.ndarray:
    """A column as floats, with NaN for missing cells."""
    cells = [cell.replace("\u2212", "-") for cell in table[column]]
    present = [cell for cell in cells if cell.lower() not in MISSING]
    padded = all(re.fullmatch(r"-?\d+[.,]000", cell) for cell in present)
    separator = re.escape(thousands) if thousands else "[,' \u00a0\u202f\u2019]"
    grouped, dotted = _grouped(separator), _grouped(r"\.")
    if thousands is None and padded and any("," in cell for cell in present):
        raise table.error(
            cells.index(present[0]),
            column,
            f"the comma in {present[0]!r} may mark decimals or thousands. Give thousands.",
        )
    numbers = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if cell.lower() in MISSING:
            continue
        if match := grouped.fullmatch(cell):
            cell = re.sub(separator, "", cell.removesuffix(match[2] or ""))
        elif thousands is None and not padded and dotted.fullmatch(cell):
            problem = f"{cell!r} is not a whole number. If the dot marks thousands, give thousands."
            raise table.error(row, column, problem)
        cell = cell.replace(",", ".")
        if not _NUMBER.fullmatch(cell):
            problem = f"{cells[row]!r} is not a number. Leave a missing count blank, or write NA."
            raise table.error(row, column, problem)
        numbers[row] = float(cell)
    return numbers


def parse_measurements(table: Table, column: str, thousands: str | None = None) -> np.ndarray:
    """A column of real numbers, whose decimal mark is settled from the whole of it."""
    cells = [cell.replace("\u2212", "-") for cell in table[column]]
    with_comma = [row for row, cell in enumerate(cells) if "," in cell]
    if thousands is None and with_comma:
        if any(re.search(r"\..*,", cell) for cell in cells):
            thousands = "."
        elif any("." in cell or cell.count(",") > 1 for cell in cells):
            thousands = ","
        elif all(_grouped(",").fullmatch(cells[row]) for row in with_comma):
            problem = f"the comma in {cells[with_comma[0]]!r} may mark decimals or thousands."
            raise table.error(with_comma[0], column, f"{problem} Give thousands: ',' or '.'.")
    separator = re.escape(thousands) if thousands else "[' \u00a0\u202f\u2019]"
    numbers = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if cell.lower() in MISSING:
            continue
        whole = re.match(rf"[-+]?[1-9]\d{{0,2}}({separator}\d{{3}})+(?!\d)", cell)
        plain = re.sub(separator, "", whole[0]) + cell[whole.end() :] if whole else cell
        if re.search(separator, plain) or not _NUMBER.fullmatch(plain.replace(",", ".")):
            problem = f"{cell!r} is not a number. Leave a missing value blank, or write NA."
            raise table.error(row, column, problem)
        numbers[row] = float(plain.replace(",", "."))
    return numbers


def has_numbers(cells: list[str]) -> bool:
    """Whether a column holds counts rather than text. A wholly missing one counts."""
    present = [cell for cell in cells if cell.lower() not in MISSING]
    return not present or any(_NUMERIC.fullmatch(cell) for cell in present)


def _attempt(parse: Callable[[str], datetime.date], cells: list[str]) -> tuple[int, np.ndarray]:
    """Parse until a cell fails. Returns how many were read, and their dates."""
    seen: dict[str, datetime.date] = {}
    for row, cell in enumerate(cells):
        if cell not in seen:
            try:
                seen[cell] = parse(cell)
            except (ValueError, OverflowError):
                return row, np.array([], dtype="datetime64[D]")
    return len(cells), np.array([seen[cell] for cell in cells], dtype="datetime64[D]")


def _by_formats(*formats: str) -> Callable[[str], datetime.date]:
    def parse(cell: str) -> datetime.date:
        words = " ".join(re.split(r"[-/.,\s]+", _CLOCK.sub("", cell).strip(".")))
        for layout in formats:
            if layout == "%Y%m%d" and not re.fullmatch(r"(1[6-9]|2[01])\d{6}", words):
                continue
            try:
                return datetime.datetime.strptime(words, layout).date()
            except ValueError:
                continue
        raise ValueError(cell)

    return parse


def _week_ending(system: str) -> Callable[[str], datetime.date]:
    from epiweeks import Week

    def parse(cell: str) -> datetime.date:
        match = _WEEK.fullmatch(cell)
        if match is None:
            raise ValueError(cell)
        kind: Any = "cdc" if system == "mmwr" else "iso"
        return Week(int(match[1]), int(match[2]), kind).enddate()

    return parse


def _parse_weeks(table: Table, column: str, system: str | None) -> np.ndarray:
    cells = table[column]
    if system is not None:
        require_known("weeks", [system], ("iso", "mmwr"))
    readings = [_attempt(_week_ending(s), cells) for s in ([system] if system else ["iso", "mmwr"])]
    furthest = max(read for read, _ in readings)
    if furthest < len(cells):
        raise table.error(furthest, column, f"{cells[furthest]!r} is not a week of that year.")
    if system is None:
        (_, iso), (_, mmwr) = readings
        if len(iso) != len(mmwr) or np.any(iso - mmwr != np.timedelta64(1, "D")):
            raise InputError(
                f"{table.source}, column {column!r}: ISO and MMWR number these weeks differently. "
                "Give weeks as 'iso' or 'mmwr'."
            )
    return readings[0][1]


def is_weekly(table: Table, column: str, weeks: str | None) -> bool:
    return weeks is not None or bool(_MARKED_WEEK.fullmatch(table[column][0]))


def parse_times(
    table: Table, column: str, date_format: str | None = None, weeks: str | None = None
) -> np.ndarray:
    """A column as dates, or as numbers. A week becomes its last day."""
    cells = table[column]
    for row, cell in enumerate(cells):
        if cell.lower() in MISSING:
            raise table.error(row, column, "the time is blank.")
    if is_weekly(table, column, weeks):
        return _parse_weeks(table, column, weeks)
    if date_format is not None:
        parsers = [lambda cell: datetime.datetime.strptime(cell, date_format).date()]
    else:
        orders = [_by_formats(*_YEAR_FIRST, *_NAMED_MONTH, f) for f in ("%d %m %Y", "%m %d %Y")]
        parsers = list(orders)
    readings = [_attempt(parse, cells) for parse in parsers]
    furthest = max(read for read, _ in readings)
    if furthest == 0 and date_format is None and _NUMBER.fullmatch(cells[0].replace(",", ".")):
        return _plain_times(table, column)
    if furthest < len(cells):
        problem = f"{cells[furthest]!r} is not a date in the column's form. Check it, or give "
        raise table.error(furthest, column, problem + "date_format, such as '%d/%m/%y'.")
    complete = [dates for read, dates in readings if read == len(cells)]
    if np.any(complete[0] != complete[-1]):
        row = int(np.argmax(complete[0] != complete[-1]))
        problem = f"day and month are ambiguous in {cells[row]!r} and the rest of the column. "
        raise table.error(row, column, problem + "Give date_format, such as '%d/%m/%Y'.")
    return complete[0]


def _plain_times(table: Table, column: str) -> np.ndarray:
    if all(re.fullmatch(r"[34]\d{4}", cell) for cell in table[column]):
        message = (
            f"{table.source}: {column!r} is read as plain numbers. If these are a spreadsheet's "
            "serial dates, format the column as dates and save it again."
        )
        warnings.warn(message, LawpalWarning, stacklevel=2)
    for row, cell in enumerate(table[column]):
        if not _NUMBER.fullmatch(cell.replace(",", ".")):
            raise table.error(row, column, f"{cell!r} is not a number, as the other times are.")
    return parse_numbers(table, column, thousands=",")
