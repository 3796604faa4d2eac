"""Parse columns of text as numbers, whichever marks they use for thousands and decimals.

``1,234``, ``1 234`` and ``1'234`` are all the count 1234. Nothing ambiguous is guessed: the count
``1.234`` is an error that asks for the option ``thousands``.

Each distinct cell is parsed once, so an ``index`` here is a position in ``Column.distinct``, and
not a row.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import caller_accepts, format_alternatives, remedy
from lawpal_jax.data.files.table import MISSING, UNSAVED_FORMULA, Column, Table, tidy
from lawpal_jax.errors import InputError

# A number as Python writes it: 12, -0.5, .5 or 1e6.
NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
# Digits with any marks between them: 1,234.5 or 1 234,5 or 1'234. U+2212 is the typographic minus
# sign, and U+2019 the typographic apostrophe.
_LOOKS_NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?")


class GapRules(NamedTuple):
    """How cells without a number are read."""

    marks: frozenset[str] = frozenset()
    """The user's marks for a missing value, such as ``<5``, besides the usual ones like ``NA``."""
    blank: float = np.nan
    """The value of an empty cell: NaN or 0."""
    zeros: frozenset[str] = frozenset()
    """The user's marks for 0, such as ``-``."""

    def covers(self, cell: str) -> bool:
        """Whether the cell is empty, or is a mark for a missing value or for 0."""
        return cell.lower() in MISSING or cell in self.marks or cell in self.zeros


_DEFAULT_GAPS = GapRules()


def _grouped_integer_pattern(separator: str) -> re.Pattern[str]:
    """A pattern for a whole number whose digits are grouped in threes by ``separator``.

    With a comma it matches ``1,234``, ``-12,345,678`` and ``1,234.00``, but not ``0,123`` or
    ``12,34``. Group 2 holds any decimals, which are one or two zeros.
    """
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}({separator}\d{{3}})+([.,]0{{1,2}})?")


def _separator_pattern(thousands: str | None, default: str) -> str:
    """A pattern for the user's thousands separator, or ``default`` if none was given."""
    # ``tidy`` strips a lone space. Within cells, it has made no-break spaces into plain ones.
    return re.escape(tidy(thousands) or " ") if thousands else default


def _cells_to_parse(column: Column, gaps: GapRules) -> dict[int, str]:
    """The distinct cells that should hold numbers, by index, with plain minus signs."""
    cells = enumerate(column.distinct)
    return {index: cell.replace("\u2212", "-") for index, cell in cells if not gaps.covers(cell)}


def _thousands_error(
    table: Table, header: str, index: int, problem: str, *marks: str
) -> InputError:
    """The error for an ambiguous cell, which suggests each of ``marks`` for ``thousands``."""
    advice = (
        f"Give {format_alternatives('thousands', *marks)}."
        if caller_accepts("thousands")
        else "Write it plainly."
    )
    return table.cell_error(header, index, f"{problem} {advice}")


def _parse_cells(
    table: Table,
    header: str,
    to_parse: dict[int, str],
    normalise: Callable[[str], str],
    gaps: GapRules,
) -> np.ndarray:
    """A float for each row of a column. The first cell that is not a number is an error.

    ``normalise`` rewrites a cell as Python would write it, so that ``1.234,5`` becomes ``1234.5``.
    """
    cells, codes = table[header].coded
    gap_values = {"": gaps.blank} | dict.fromkeys(gaps.zeros, 0.0)
    numbers, bad_indices = np.array([gap_values.get(cell, np.nan) for cell in cells]), []
    for index, cell in to_parse.items():
        if NUMBER.fullmatch(text := normalise(cell)):
            numbers[index] = float(text)
        else:
            bad_indices.append(index)
    if bad_indices:
        marks = [*sorted(gaps.marks), *(cells[index] for index in bad_indices[:8])]
        problem = f"{cells[bad_indices[0]]!r} is not a number. Correct it, or leave it blank."
        advice = remedy("If it marks a missing count, give {}.", "missing", marks)
        if not any(map(str.isalnum, cells[bad_indices[0]])):
            advice += remedy("If it marks 0, give {}.", "zero", cells[bad_indices[0]])
        raise table.cell_error(header, bad_indices[0], problem + advice)
    return numbers[codes]


def parse_numbers(
    table: Table, header: str, thousands: str | None = None, gaps: GapRules = _DEFAULT_GAPS
) -> np.ndarray:
    """Parse a column of counts as floats, with NaN for missing cells.

    Counts are whole, so a comma, an apostrophe or a space before three digits is taken to mark
    thousands. Any other comma marks decimals. Fractions are returned, for the caller to refuse.
    """
    # The fast path, for bare digits and blanks, would overlook a mark such as 999 for missing.
    marks_look_plain = any(map(str.isdigit, gaps.marks | gaps.zeros)) or "" in gaps.zeros
    numbers = None if marks_look_plain else table[header].plain_integers
    if numbers is not None:
        return numbers if np.isnan(gaps.blank) else np.where(np.isnan(numbers), gaps.blank, numbers)
    to_parse = _cells_to_parse(table[header], gaps)
    separator = _separator_pattern(thousands, "[,' \u2019]")
    grouped, dotted = _grouped_integer_pattern(separator), _grouped_integer_pattern(r"\.")
    if thousands is None:
        # If all cells are like 12.000, they are whole numbers printed with three decimals. If all
        # are like 12,000, they may be either that or thousands.
        all_end_in_000 = all(re.fullmatch(r"-?\d+[.,]000", cell) for cell in to_parse.values())
        for index, cell in to_parse.items():
            if all_end_in_000 and "," in cell:
                problem = f"the comma in {cell!r} may mark thousands or decimals."
                raise _thousands_error(table, header, index, problem, ",", ".")
            if not all_end_in_000 and "." in cell and dotted.fullmatch(cell):
                problem = f"{cell!r} is not a whole number, unless the dot marks thousands."
                raise _thousands_error(table, header, index, problem, ".")

    def normalise(cell: str) -> str:
        if match := grouped.fullmatch(cell):
            cell = re.sub(separator, "", cell.removesuffix(match[2] or ""))
        return cell.replace(",", ".")

    return _parse_cells(table, header, to_parse, normalise, gaps)


def parse_measurements(
    table: Table, header: str, thousands: str | None = None, gaps: GapRules = _DEFAULT_GAPS
) -> np.ndarray:
    """Parse a column of real numbers as floats, with NaN for missing cells.

    Unless ``thousands`` is given, the column as a whole decides what its commas mean. The first of
    these rules that applies is taken:

        a dot before a comma                       1.234,5      the comma marks decimals
        a dot in any cell, or two commas in one    1,234.5      the comma marks thousands
        every comma could mark thousands           1,234        an error, which asks for the option
        otherwise                                  3,5          the comma marks decimals
    """
    to_parse = _cells_to_parse(table[header], gaps)
    with_comma = {index: cell for index, cell in to_parse.items() if "," in cell}
    if thousands is None and with_comma:
        if any(re.search(r"\..*,", cell) for cell in with_comma.values()):
            thousands = "."
        elif any("." in cell or cell.count(",") > 1 for cell in to_parse.values()):
            thousands = ","
        elif all(map(_grouped_integer_pattern(",").fullmatch, with_comma.values())):
            index, cell = next(iter(with_comma.items()))
            problem = f"the comma in {cell!r} may mark thousands or decimals."
            raise _thousands_error(table, header, index, problem, ",", ".")
    separator = _separator_pattern(thousands, "[' \u2019]")
    # This matches the grouped digits that start a cell: the 1,234 of 1,234.5.
    grouped_digits = re.compile(rf"[-+]?[1-9]\d{{0,2}}({separator}\d{{3}})+(?!\d)")
    any_separator = re.compile(separator)

    def normalise(cell: str) -> str:
        cell = cell.removesuffix("%").rstrip()  # 12.5% is read as 12.5.
        if integer_part := grouped_digits.match(cell):
            cell = any_separator.sub("", integer_part[0]) + cell[integer_part.end() :]
        # A separator that is left over is misplaced, as in 12 34. "" is then refused as no number.
        return "" if any_separator.search(cell) else cell.replace(",", ".")

    return _parse_cells(table, header, to_parse, normalise, gaps)


def has_numbers(column: Column, gaps: GapRules = _DEFAULT_GAPS) -> bool:
    """Whether any cell of a column looks like a number, or else all of its cells are gaps."""

    def is_number(cell: str) -> bool:
        return cell == UNSAVED_FORMULA or bool(_LOOKS_NUMERIC.fullmatch(cell))

    if any(map(is_number, column.sample())):
        return True
    to_parse = [cell for cell in column.distinct if not gaps.covers(cell)]
    return not to_parse or any(map(is_number, to_parse))
