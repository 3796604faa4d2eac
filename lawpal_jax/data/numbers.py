"""Parse columns of text as numbers. Nothing ambiguous is guessed."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import either, offers, remedy
from lawpal_jax.data.files.table import MISSING, UNSAVED_FORMULA, Column, Table, tidy
from lawpal_jax.errors import InputError

NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?")


class Gaps(NamedTuple):
    """How cells without a number are read."""

    marks: frozenset[str] = frozenset()
    """The user's own marks for missing."""
    blank: float = np.nan
    zeros: frozenset[str] = frozenset()
    """The user's marks for 0."""

    def covers(self, cell: str) -> bool:
        return cell.lower() in MISSING or cell in self.marks or cell in self.zeros


_USUAL_GAPS = Gaps()


def _grouped(separator: str) -> re.Pattern[str]:
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}({separator}\d{{3}})+([.,]0{{1,2}})?")


def _separator(thousands: str | None, usual: str) -> str:
    return re.escape(tidy(thousands) or " ") if thousands else usual


def _present(column: Column, gaps: Gaps) -> dict[int, str]:
    cells = enumerate(column.distinct)
    return {place: cell.replace("\u2212", "-") for place, cell in cells if not gaps.covers(cell)}


def _thousands_error(
    table: Table, header: str, place: int, problem: str, *marks: str
) -> InputError:
    advice = f"Give {either('thousands', *marks)}." if offers("thousands") else "Write it plainly."
    return table.cell_error(header, place, f"{problem} {advice}")


def _parse(
    table: Table, header: str, present: dict[int, str], plain: Callable[[str], str], gaps: Gaps
) -> np.ndarray:
    """``plain`` rewrites a cell as Python would write the number."""
    cells, codes = table[header].coded
    unparsed = {"": gaps.blank} | dict.fromkeys(gaps.zeros, 0.0)
    numbers, faults = np.array([unparsed.get(cell, np.nan) for cell in cells]), []
    for place, cell in present.items():
        if NUMBER.fullmatch(text := plain(cell)):
            numbers[place] = float(text)
        else:
            faults.append(place)
    if faults:
        marks = [*sorted(gaps.marks), *(cells[place] for place in faults[:8])]
        problem = f"{cells[faults[0]]!r} is not a number. Correct it, or leave it blank."
        advice = remedy("If it marks a missing count, give {}.", "missing", marks)
        if not any(map(str.isalnum, cells[faults[0]])):
            advice += remedy("If it marks 0, give {}.", "zero", cells[faults[0]])
        raise table.cell_error(header, faults[0], problem + advice)
    return numbers[codes]


def parse_numbers(
    table: Table, header: str, thousands: str | None = None, gaps: Gaps = _USUAL_GAPS
) -> np.ndarray:
    """A column of whole numbers as floats, with NaN for missing cells."""
    hides_numbers = any(map(str.isdigit, gaps.marks | gaps.zeros)) or "" in gaps.zeros
    numbers = None if hides_numbers else table[header].plain_integers
    if numbers is not None:
        return numbers if np.isnan(gaps.blank) else np.where(np.isnan(numbers), gaps.blank, numbers)
    present = _present(table[header], gaps)
    separator = _separator(thousands, "[,' \u2019]")
    grouped, dotted = _grouped(separator), _grouped(r"\.")
    if thousands is None:
        padded = all(re.fullmatch(r"-?\d+[.,]000", cell) for cell in present.values())
        for place, cell in present.items():
            if padded and "," in cell:
                problem = f"the comma in {cell!r} may mark thousands or decimals."
                raise _thousands_error(table, header, place, problem, ",", ".")
            if not padded and "." in cell and dotted.fullmatch(cell):
                problem = f"{cell!r} is not a whole number, unless the dot marks thousands."
                raise _thousands_error(table, header, place, problem, ".")

    def plain(cell: str) -> str:
        if match := grouped.fullmatch(cell):
            cell = re.sub(separator, "", cell.removesuffix(match[2] or ""))
        return cell.replace(",", ".")

    return _parse(table, header, present, plain, gaps)


def parse_measurements(
    table: Table, header: str, thousands: str | None = None, gaps: Gaps = _USUAL_GAPS
) -> np.ndarray:
    """A column of real numbers, whose decimal mark is settled from the whole of it."""
    present = _present(table[header], gaps)
    with_comma = {place: cell for place, cell in present.items() if "," in cell}
    if thousands is None and with_comma:
        if any(re.search(r"\..*,", cell) for cell in with_comma.values()):
            thousands = "."
        elif any("." in cell or cell.count(",") > 1 for cell in present.values()):
            thousands = ","
        elif all(map(_grouped(",").fullmatch, with_comma.values())):
            place, cell = next(iter(with_comma.items()))
            problem = f"the comma in {cell!r} may mark thousands or decimals."
            raise _thousands_error(table, header, place, problem, ",", ".")
    separator = _separator(thousands, "[' \u2019]")
    groups, stray = (
        re.compile(rf"[-+]?[1-9]\d{{0,2}}({separator}\d{{3}})+(?!\d)"),
        re.compile(separator),
    )

    def plain(cell: str) -> str:
        cell = cell.removesuffix("%").rstrip()  # A percentage keeps its number.
        if whole := groups.match(cell):
            cell = stray.sub("", whole[0]) + cell[whole.end() :]
        return "" if stray.search(cell) else cell.replace(",", ".")

    return _parse(table, header, present, plain, gaps)


def has_numbers(column: Column, gaps: Gaps = _USUAL_GAPS) -> bool:
    """Whether a column holds counts rather than text. A wholly missing one counts."""

    def is_number(cell: str) -> bool:
        return cell == UNSAVED_FORMULA or bool(_NUMERIC.fullmatch(cell))

    if any(map(is_number, column.sample())):
        return True
    present = [cell for cell in column.distinct if not gaps.covers(cell)]
    return not present or any(map(is_number, present))
