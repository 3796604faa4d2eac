"""Read a table's times, with all that its headers and cells say about them."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from lawpal_jax.data.advice import either, line_list_remedy, offers, remedy, spell, warn
from lawpal_jax.data.calendar import DAYS_IN, MONTHS_IN, ONE_DAY, month_end
from lawpal_jax.data.files.table import MISSING, UNSAVED_FORMULA, Table
from lawpal_jax.data.numbers import NUMBER, parse_numbers
from lawpal_jax.data.options import Options, Unstated
from lawpal_jax.data.times import words
from lawpal_jax.data.times.axis import Times
from lawpal_jax.data.times.dates import SERIAL, looks_serial, parse_dates, serial_dates
from lawpal_jax.data.times.evidence import with_evidence
from lawpal_jax.data.times.finding import is_part, part_held, part_number
from lawpal_jax.data.times.periods import by_cell, month_ends, turns_passed, week_ends
from lawpal_jax.errors import InputError

_IN_A_YEAR = {"week": 52, "month": 12, "quarter": 4}


def _system(table: Table, headers: tuple[str, ...], options: Options) -> str | None:
    first = re.sub(r"\d", " ", table[headers[-1]][0])
    title = " ".join(re.findall(r"(?i)mmwr|epi.?week|iso.?week|kalenderwoche", table.title))
    stated = words.system_named(*headers) or words.system_named(first)
    return options.weeks or stated or words.system_named(title)


def _numbered(
    table: Table, headers: tuple[str, ...], part: str, pairs: np.ndarray, options: Options
) -> Times:
    """Weeks, months or quarters, from each row's year and number."""
    years, numbers = pairs.T
    if part == "week":
        system = _system(table, headers, options)
        is_like_iso = words.is_like_iso(headers[-1], table[headers[-1]][0])
        ends, system = week_ends(table, headers[-1], pairs, system, is_like_iso)
        return Times(ends, headers, part, are_ends=True, system=system)
    ends = month_ends(table, headers[-1], years, numbers * MONTHS_IN[part])
    return Times(ends, headers, part, are_ends=True)


def _part(table: Table, header: str, part: str) -> np.ndarray:
    numbers = by_cell(table, header, lambda cell: part_number(part, cell), f"a {part}")
    for row in np.flatnonzero((numbers < 1600) | (numbers > 2199))[: int(part == "year")]:
        raise table.error(row, header, f"{table[header][row]!r} is not a year of four digits.")
    return numbers


def _lacks_year(table: Table, header: str, part: str) -> InputError:
    advice = remedy(f"Or give the year of the first {part} with {{}}.", "year")
    return InputError(
        f"{table.source}, column {header!r}: the year of these {part}s is lacking. "
        f"Add a column of years.{advice}"
    )


def _dates(table: Table, parts: dict[str, str], options: Options) -> np.ndarray:
    """From days of the month, or of the year."""
    days = _part(table, parts["day"], "day")
    months = _part(table, parts["month"], "month") if "month" in parts else np.full(len(days), 12)
    if "year" in parts:
        years = _part(table, parts["year"], "year")
    elif options.year is not None:
        years = options.year + turns_passed(months, 12)
    else:
        raise _lacks_year(table, parts["day"], "day")
    larger = "month" if "month" in parts else "year"
    ends = month_ends(table, parts[larger], years, months)
    dates = (
        ends.astype(f"datetime64[{larger[0].upper()}]").astype("datetime64[D]")
        + (days - 1) * ONE_DAY
    )
    for row in np.flatnonzero((days < 1) | (dates > ends))[:1]:
        raise table.error(row, parts["day"], f"{days[row]} is not a day of that {larger}.")
    return dates


def _from_parts(table: Table, headers: tuple[str, ...], options: Options) -> Times:
    parts = {part_held(table, header) or header: header for header in headers}
    if len(headers) == 3 and set(parts) != {"year", "month", "day"}:
        parts = dict(zip(("year", "month", "day"), headers, strict=True))
    elif len(headers) == 2 and options.weeks and not {"month", "day"} & set(parts):
        year = parts.get("year", headers[0])
        parts = {"year": year, "week": headers[headers[0] == year]}
    if set(parts) in ({"year", "month", "day"}, {"year", "day"}, {"month", "day"}):
        return with_evidence(table, Times(_dates(table, parts, options), headers), options)
    part = next((part for part in _IN_A_YEAR if set(parts) == {"year", part}), None)
    if part is None:
        raise InputError(
            f"{table.source}: {spell('time')} takes one column, or a year with a week, with a "
            f"month, or with a month and a day. {', '.join(headers)} are not named so."
            + remedy("For a year and a week, give {}.", "weeks", "iso", "mmwr")
        )
    pairs = np.column_stack([_part(table, parts[name], name) for name in ("year", part)])
    return _numbered(table, (parts["year"], parts[part]), part, pairs, options)


def _yearless(table: Table, header: str, part: str, options: Options) -> Times:
    """Weeks or months that have only their numbers."""
    numbers = _part(table, header, part)
    passed = turns_passed(numbers, _IN_A_YEAR[part])
    if options.year is not None:
        pairs = np.column_stack([options.year + passed, numbers])
        return _numbered(table, (header,), part, pairs, options)
    is_named = not table[header][0][-1].isdigit()
    needs_days = part != "week" and (is_named or not isinstance(options.unit, Unstated))
    if passed.any() or options.weeks or needs_days:
        raise _lacks_year(table, header, part)
    return Times(numbers.astype(float), (header,), part if part == "week" else None)


def _coded_part(table: Table, header: str, options: Options) -> str | None:
    """Whether the cells name weeks, months or quarters, each with its year."""
    first, named = table[header][0], words.part_named(header)
    if words.marked_week(first) or words.marked_month(first) or words.quarter(first):
        return (
            "week" if words.marked_week(first) else "quarter" if words.quarter(first) else "month"
        )
    if not words.bare_code(first):
        return None
    if options.weeks or named in ("week", "month"):
        return "week" if options.weeks else named
    codes = [words.bare_code(cell) for cell in table[header].distinct]
    is_number = bool(NUMBER.fullmatch(first))
    if is_number and (named == "day" or len(first) != 6 or not first.isdigit()):
        return None
    if is_number and not all(code and 1 <= code[1] <= 53 for code in codes):
        return None
    numbers = [code[1] for code in codes if code]
    if max(numbers) > 12 and (max(numbers) > 13 or len(numbers) > 12):
        return "week"
    if is_number and not {1, 12} <= set(numbers):
        raise InputError(
            f"{table.source}, column {header!r}: {first!r} may be a week or a month. Give "
            f"{either('weeks', 'iso', 'mmwr')} for weeks, or {spell('date_format', '%Y%m')}."
        )
    return "month"


def _plain_numbers(table: Table, header: str, options: Options) -> Times:
    column = table[header]
    numbers = column.plain_integers
    if numbers is None:
        for place, cell in enumerate(column.distinct):
            if not NUMBER.fullmatch(cell.replace(",", ".")):
                problem = f"{cell!r} is not a number, as the other times are."
                raise table.cell_error(header, place, problem)
        numbers = parse_numbers(table, header, thousands=",")
    for row in np.flatnonzero(~(np.abs(numbers) < 1e15))[:1]:
        raise table.error(row, header, f"{column[row]!r} is too large for a time.")
    if options.time_unit is None and numbers.min() >= 30_000 and numbers.max() < 50_000:
        advice = remedy("For a spreadsheet's serial dates, give {}.", "date_format", SERIAL)
        warn(f"{table.source}: {header!r} is read as plain numbers.{advice}")
    named = words.part_named(header)
    if named == "week" and turns_passed(numbers, 52).any():
        raise _lacks_year(table, header, "week")
    if named == "day" and (turns_passed(numbers, 31).any() or turns_passed(numbers, 365).any()):
        raise InputError(
            f"{table.source}, column {header!r}: the days start again, so their month or year is "
            "lacking. Add those columns, or use dates."
        )
    return Times(numbers, (header,), options.time_unit or (named if named == "week" else None))


def _by_format(table: Table, header: str, options: Options) -> Times:
    layout = str(options.date_format)
    if layout == SERIAL:
        return with_evidence(table, Times(serial_dates(table, header), (header,)), options)
    dates = parse_dates(table, header, layout)
    if re.search("%[mbB]", layout) and not re.search("%[djcx]", layout):
        return Times(month_end(dates), (header,), "month", are_ends=True)
    return with_evidence(table, Times(dates, (header,)), options)


def _from_column(table: Table, header: str, options: Options) -> Times:
    column, named = table[header], words.part_named(header)
    first = column[0]
    if header in table.periods:
        return Times(parse_dates(table, header), (header,), table.periods[header], are_ends=True)
    if period := table.period_starts.get(header):
        return Times(parse_dates(table, header), (header,), period, are_starts=True)
    if options.date_format is not None:
        return _by_format(table, header, options)
    if named == "month" and (short := re.fullmatch(r"[A-Za-z]{3}([- ])\d\d", first)):
        return _by_format(table, header, replace(options, date_format=f"%b{short[1]}%y"))
    if options.time_unit and NUMBER.fullmatch(first):
        return _plain_numbers(table, header, options)
    if part := _coded_part(table, header, options):
        marked = {"week": words.marked_week, "month": words.marked_month, "quarter": words.quarter}
        pairs = by_cell(
            table,
            header,
            lambda c: marked[part](c) or words.bare_code(c),
            f"a {part} with its year",
        )
        return _numbered(table, (header,), part, pairs, options)
    if named in ("date", "week", "month") and looks_serial([first]):
        return with_evidence(table, Times(serial_dates(table, header), (header,)), options)
    is_number = bool(NUMBER.fullmatch(first.replace(",", "."))) and not words.is_day(first)
    if words.lone_week(first) is not None and (options.weeks or not is_number):
        return _yearless(table, header, "week", options)
    if named in ("week", "month", "quarter"):
        if all(part_number(named, cell) is not None for cell in column.distinct):
            return _yearless(table, header, named, options)
    elif is_part(table, header, "year") and not isinstance(options.unit, Unstated):
        years = _part(table, header, "year")
        return _numbered(table, (header,), "year", np.column_stack([years, years * 0 + 1]), options)
    if is_number:
        return _plain_numbers(table, header, options)
    return with_evidence(table, Times(parse_dates(table, header), (header,)), options)


def undated_rows(table: Table, headers: tuple[str, ...], marks: frozenset[str]) -> np.ndarray:
    """Which rows lack a time."""
    undated = np.zeros(len(table), dtype=bool)
    for header in headers:
        column = table[header]
        is_timed = bool(re.search(words.CLOCK, column[0]))
        column = column.without(words.CLOCK) if is_timed else column
        numbers = None if marks else column.plain_integers
        if numbers is not None:
            undated |= np.isnan(numbers)
        elif marks or column.plain_dates is None:
            undated |= column.passes(lambda cell: cell.lower() in MISSING or cell in marks)
    return undated


def read_times(table: Table, headers: tuple[str, ...], options: Options) -> Times:
    """The times in those columns. Without any, the rows are numbered from 1."""
    if not headers:
        window = options.window if isinstance(options.window, str) else None
        period = options.time_unit or (window if window in DAYS_IN else None)
        return Times(np.arange(1.0, len(table) + 1), period=period)
    for header in headers:
        if table[header][0] == UNSAVED_FORMULA:
            raise table.cell_error(header, 0, "")
        for row in np.flatnonzero(undated_rows(table, (header,), frozenset()))[:1]:
            can_exclude = offers("exclude") and len(table) > 1
            blank = spell("exclude", {header: table[header][row]})
            advice = f" Fill it in, or leave such rows out with {blank}." * can_exclude
            raise table.error(
                row, header, f"the time is blank.{advice}{line_list_remedy() * can_exclude}"
            )
    if len(headers) > 1:
        return _from_parts(table, headers, options)
    return _from_column(table, headers[0], options)
