"""Parse the columns that hold a table's time, as ``Times``.

``read_times`` is the way in. It tells which of these forms the time has:

    2024-01-07    7/1/24    45298           a whole date, perhaps as a spreadsheet's serial number
    2023-W45    202345    2023-Q1           a week, month or quarter with its year
    2023,45    2023,12,31                   the parts of a date, in several columns
    KW45    Dec                             a week or month without its year
    1    2.5                                a plain number

A week, month or quarter of a known year is dated by its last day.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from lawpal_jax.data.advice import (
    caller_accepts,
    format_alternatives,
    format_option,
    line_list_remedy,
    remedy,
    warn,
)
from lawpal_jax.data.calendar import DAYS_IN, MONTHS_IN, ONE_DAY, month_end
from lawpal_jax.data.files.table import MISSING, UNSAVED_FORMULA, Table
from lawpal_jax.data.numbers import NUMBER, parse_numbers
from lawpal_jax.data.options import Options, Unstated
from lawpal_jax.data.times import words
from lawpal_jax.data.times.dates import SERIAL, looks_serial, parse_dates, parse_serial_dates
from lawpal_jax.data.times.evidence import infer_period
from lawpal_jax.data.times.finding import holds_numbered_part, parse_part_number, part_held
from lawpal_jax.data.times.periods import cycle_numbers, month_ends, parse_each_cell, week_ends
from lawpal_jax.data.times.row_times import Times
from lawpal_jax.errors import InputError
from lawpal_jax.shapes import Bool, Int

_PERIODS_PER_YEAR = {"week": 52, "month": 12, "quarter": 4}


def _stated_week_system(table: Table, headers: tuple[str, ...], options: Options) -> str | None:
    """The week system that the options give, or else the headers, the first cell or the title."""
    # Without its digits, a cell such as 2023KW45 has KW as a word of its own.
    first_cell_words = re.sub(r"\d", " ", table[headers[-1]][0])
    title_words = " ".join(re.findall(r"(?i)mmwr|epi.?week|iso.?week|kalenderwoche", table.title))
    stated = words.week_system_named(*headers) or words.week_system_named(first_cell_words)
    return options.weeks or stated or words.week_system_named(title_words)


def _times_from_numbered_periods(
    table: Table,
    headers: tuple[str, ...],
    part: str,
    pairs: Int[np.ndarray, "rows 2"],
    options: Options,
) -> Times:
    """Date weeks, months, quarters or years by their last days, from each row's year and number."""
    years, numbers = pairs.T
    if part == "week":
        system = _stated_week_system(table, headers, options)
        is_like_iso = words.is_like_iso(headers[-1], table[headers[-1]][0])
        ends, system = week_ends(table, headers[-1], pairs, system, is_like_iso)
        return Times(ends, headers, part, are_ends=True, system=system)
    ends = month_ends(table, headers[-1], years, numbers * MONTHS_IN[part])
    return Times(ends, headers, part, are_ends=True)


def _parse_part(table: Table, header: str, part: str) -> Int[np.ndarray, " rows"]:
    """Parse a column of one part, such as weeks, as numbers. A year must be from 1600 to 2199."""
    numbers = parse_each_cell(
        table, header, lambda cell: parse_part_number(part, cell), f"a {part}"
    )
    if part == "year":
        for row in np.flatnonzero((numbers < 1600) | (numbers > 2199))[:1]:
            raise table.error(row, header, f"{table[header][row]!r} is not a year of four digits.")
    return numbers


def _missing_year_error(table: Table, header: str, part: str) -> InputError:
    advice = remedy(f"Or give the year of the first {part} with {{}}.", "year")
    return InputError(
        f"{table.source}, column {header!r}: the year of these {part}s is lacking. "
        f"Add a column of years.{advice}"
    )


def _dates_from_parts(table: Table, parts: dict[str, str], options: Options) -> np.ndarray:
    """Each row's date, from its day of the month or of the year.

    ``parts`` maps "day", and "month" or "year" or both, to their headers. Without a column of
    years, the option ``year`` gives the first.
    """
    days = _parse_part(table, parts["day"], "day")
    # Days of the year are given December, so that ``ends`` below holds the ends of the years.
    months = (
        _parse_part(table, parts["month"], "month") if "month" in parts else np.full(len(days), 12)
    )
    if "year" in parts:
        years = _parse_part(table, parts["year"], "year")
    elif options.year is not None:
        years = options.year + cycle_numbers(months, 12)
    else:
        raise _missing_year_error(table, parts["day"], "day")
    larger = "month" if "month" in parts else "year"
    ends = month_ends(table, parts[larger], years, months)
    larger_dtype = "datetime64[M]" if larger == "month" else "datetime64[Y]"
    first_days = ends.astype(larger_dtype).astype("datetime64[D]")
    dates = first_days + (days - 1) * ONE_DAY
    for row in np.flatnonzero((days < 1) | (dates > ends))[:1]:
        raise table.error(row, parts["day"], f"{days[row]} is not a day of that {larger}.")
    return dates


def _read_several_columns(table: Table, headers: tuple[str, ...], options: Options) -> Times:
    """Read a time whose parts are in several columns, such as a year and a week.

    The headers say which part is which. Failing that, three columns are a year, a month and a day,
    in that order, and with the option ``weeks`` two columns are a year and a week.
    """
    parts = {part_held(table, header) or header: header for header in headers}
    if len(headers) == 3 and set(parts) != {"year", "month", "day"}:
        parts = dict(zip(("year", "month", "day"), headers, strict=True))
    elif len(headers) == 2 and options.weeks and not {"month", "day"} & set(parts):
        year = parts.get("year", headers[0])
        week = headers[1] if headers[0] == year else headers[0]
        parts = {"year": year, "week": week}
    if set(parts) in ({"year", "month", "day"}, {"year", "day"}, {"month", "day"}):
        return infer_period(
            table, Times(_dates_from_parts(table, parts, options), headers), options
        )
    part = next((part for part in _PERIODS_PER_YEAR if set(parts) == {"year", part}), None)
    if part is None:
        raise InputError(
            f"{table.source}: {format_option('time')} takes one column, or a year with a week, "
            f"with a month, or with a month and a day. {', '.join(headers)} are not named so."
            + remedy("For a year and a week, give {}.", "weeks", "iso", "mmwr")
        )
    pairs = np.column_stack([_parse_part(table, parts[name], name) for name in ("year", part)])
    return _times_from_numbered_periods(table, (parts["year"], parts[part]), part, pairs, options)


def _read_periods_without_year(table: Table, header: str, part: str, options: Options) -> Times:
    """Read weeks, months or quarters whose cells have no year, such as 45, KW45 or Dec.

    The option ``year`` dates them. Without it they stay plain numbers, unless they need a calendar,
    which is an error. They need one if they start again, as 51, 52, 1 do, or if ``weeks`` is given.
    Months and quarters also need one if they are written as names, or if ``unit`` is given.
    """
    numbers = _parse_part(table, header, part)
    years_passed = cycle_numbers(numbers, _PERIODS_PER_YEAR[part])
    if options.year is not None:
        pairs = np.column_stack([options.year + years_passed, numbers])
        return _times_from_numbered_periods(table, (header,), part, pairs, options)
    has_names = not table[header][0][-1].isdigit()
    needs_dates = part != "week" and (has_names or not isinstance(options.unit, Unstated))
    if years_passed.any() or options.weeks or needs_dates:
        raise _missing_year_error(table, header, part)
    return Times(numbers.astype(float), (header,), part if part == "week" else None)


def _coded_period(table: Table, header: str, options: Options) -> str | None:
    """The period, "week", "month" or "quarter", that a column's cells name with its year, or None.

    A mark settles it, as in 2023-W45, 2023M03 or 2023-Q1. A bare code, such as 202311 or 2023-11,
    may be a week or a month. The option ``weeks`` or the header then decides, or else the numbers
    do:

    - They are weeks if any is above 13, or if they reach 13 and there are over 12 distinct cells.
    - Otherwise they are months. But codes of six digits must include both 1 and 12, as 202312 and
      202401 do, or an error asks which they are.
    """
    first, named_part = table[header][0], words.part_named(header)
    if words.parse_marked_week(first):
        return "week"
    if words.parse_quarter(first):
        return "quarter"
    if words.parse_marked_month(first):
        return "month"
    if not words.parse_bare_code(first):
        return None
    if options.weeks or named_part in ("week", "month"):
        return "week" if options.weeks else named_part
    codes = [words.parse_bare_code(cell) for cell in table[header].distinct]
    is_number = bool(NUMBER.fullmatch(first))
    # Numbers such as 2023.11, 20231 or 202399 are plain numbers, and no codes.
    if is_number and (named_part == "day" or len(first) != 6 or not first.isdigit()):
        return None
    if is_number and not all(code and 1 <= code[1] <= 53 for code in codes):
        return None
    numbers = [code[1] for code in codes if code]
    if max(numbers) > 12 and (max(numbers) > 13 or len(numbers) > 12):
        return "week"
    if is_number and not {1, 12} <= set(numbers):
        raise InputError(
            f"{table.source}, column {header!r}: {first!r} may be a week or a month. Give "
            f"{format_alternatives('weeks', 'iso', 'mmwr')} for weeks, or "
            f"{format_option('date_format', '%Y%m')}."
        )
    return "month"


def _read_plain_numbers(table: Table, header: str, options: Options) -> Times:
    """Read times that are plain numbers. Weeks or days that start again from 1 are an error."""
    column = table[header]
    numbers = column.plain_integers
    if numbers is None:
        for index, cell in enumerate(column.distinct):
            if not NUMBER.fullmatch(cell.replace(",", ".")):
                problem = f"{cell!r} is not a number, as the other times are."
                raise table.cell_error(header, index, problem)
        numbers = parse_numbers(table, header, thousands=",")
    for row in np.flatnonzero(~(np.abs(numbers) < 1e15))[:1]:
        raise table.error(row, header, f"{column[row]!r} is too large for a time.")
    # As a spreadsheet's serial dates, these numbers would lie from 1982 to 2036.
    if options.time_unit is None and numbers.min() >= 30_000 and numbers.max() < 50_000:
        advice = remedy("For a spreadsheet's serial dates, give {}.", "date_format", SERIAL)
        warn(f"{table.source}: {header!r} is read as plain numbers.{advice}")
    named_part = words.part_named(header)
    if named_part == "week" and cycle_numbers(numbers, 52).any():
        raise _missing_year_error(table, header, "week")
    if named_part == "day" and (
        cycle_numbers(numbers, 31).any() or cycle_numbers(numbers, 365).any()
    ):
        raise InputError(
            f"{table.source}, column {header!r}: the days start again, so their month or year is "
            "lacking. Add those columns, or use dates."
        )
    return Times(
        numbers, (header,), options.time_unit or (named_part if named_part == "week" else None)
    )


def _read_with_format(table: Table, header: str, options: Options) -> Times:
    """Read a column in the user's ``date_format``."""
    date_format = str(options.date_format)
    if date_format == SERIAL:
        return infer_period(table, Times(parse_serial_dates(table, header), (header,)), options)
    dates = parse_dates(table, header, date_format)
    # A format with a month but no day, such as %Y-%m, names whole months.
    if re.search("%[mbB]", date_format) and not re.search("%[djcx]", date_format):
        return Times(month_end(dates), (header,), "month", are_ends=True)
    return infer_period(table, Times(dates, (header,)), options)


def _read_one_column(table: Table, header: str, options: Options) -> Times:
    """Read a time that is held in one column.

    What pandas or the options say of its form comes first. Otherwise the header and the first cell
    decide, and any other cell that does not fit that form is an error.
    """
    column, named_part = table[header], words.part_named(header)
    first = column[0]
    if header in table.periods:
        return Times(parse_dates(table, header), (header,), table.periods[header], are_ends=True)
    if period := table.period_starts.get(header):
        return Times(parse_dates(table, header), (header,), period, are_starts=True)
    if options.date_format is not None:
        return _read_with_format(table, header, options)
    # This matches a month and a short year, such as Dec-23.
    if named_part == "month" and (short_month := re.fullmatch(r"[A-Za-z]{3}([- ])\d\d", first)):
        return _read_with_format(
            table, header, replace(options, date_format=f"%b{short_month[1]}%y")
        )
    if options.time_unit and NUMBER.fullmatch(first):
        return _read_plain_numbers(table, header, options)
    if part := _coded_period(table, header, options):
        parsers = {
            "week": words.parse_marked_week,
            "month": words.parse_marked_month,
            "quarter": words.parse_quarter,
        }
        pairs = parse_each_cell(
            table,
            header,
            lambda cell: parsers[part](cell) or words.parse_bare_code(cell),
            f"a {part} with its year",
        )
        return _times_from_numbered_periods(table, (header,), part, pairs, options)
    if named_part in ("date", "week", "month") and looks_serial([first]):
        return infer_period(table, Times(parse_serial_dates(table, header), (header,)), options)
    is_number = bool(NUMBER.fullmatch(first.replace(",", "."))) and not words.is_whole_date(first)
    if words.parse_lone_week(first) is not None and (options.weeks or not is_number):
        return _read_periods_without_year(table, header, "week", options)
    if named_part in ("week", "month", "quarter"):
        if all(parse_part_number(named_part, cell) is not None for cell in column.distinct):
            return _read_periods_without_year(table, header, named_part, options)
    elif holds_numbered_part(table, header, "year") and not isinstance(options.unit, Unstated):
        # A model in days or weeks needs the years as dates. Each is period 1 of its own year.
        years = _parse_part(table, header, "year")
        pairs = np.column_stack([years, np.ones_like(years)])
        return _times_from_numbered_periods(table, (header,), "year", pairs, options)
    if is_number:
        return _read_plain_numbers(table, header, options)
    return infer_period(table, Times(parse_dates(table, header), (header,)), options)


def undated_rows(
    table: Table, headers: tuple[str, ...], marks: frozenset[str]
) -> Bool[np.ndarray, " rows"]:
    """Whether each row lacks a time, as it does if any of these columns is blank or missing.

    ``marks`` are the user's own marks for a missing value.
    """
    undated = np.zeros(len(table), dtype=bool)
    for header in headers:
        column = table[header]
        has_time_of_day = bool(re.search(words.TIME_OF_DAY, column[0]))
        column = column.remove_pattern(words.TIME_OF_DAY) if has_time_of_day else column
        numbers = None if marks else column.plain_integers
        if numbers is not None:
            undated |= np.isnan(numbers)
        elif marks or column.plain_dates is None:
            undated |= column.row_mask(lambda cell: cell.lower() in MISSING or cell in marks)
    return undated


def read_times(table: Table, headers: tuple[str, ...], options: Options) -> Times:
    """Parse the columns ``headers`` as each row's time. With none, the rows are numbered from 1."""
    if not headers:
        window = options.window if isinstance(options.window, str) else None
        period = options.time_unit or (window if window in DAYS_IN else None)
        return Times(np.arange(1.0, len(table) + 1), period=period)
    for header in headers:
        if table[header][0] == UNSAVED_FORMULA:
            raise table.cell_error(header, 0, "")  # It supplies the message for a formula.
        for row in np.flatnonzero(undated_rows(table, (header,), frozenset()))[:1]:
            can_exclude = caller_accepts("exclude") and len(table) > 1
            blank = format_option("exclude", {header: table[header][row]})
            advice = f" Fill it in, or leave such rows out with {blank}." * can_exclude
            raise table.error(
                row, header, f"the time is blank.{advice}{line_list_remedy() * can_exclude}"
            )
    if len(headers) > 1:
        return _read_several_columns(table, headers, options)
    return _read_one_column(table, headers[0], options)
