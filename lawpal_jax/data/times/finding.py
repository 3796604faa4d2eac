"""Find the columns of a table that hold the time, from their headers and a sample of their cells.

The time may be in one column, or in several, such as a year and a week. ``time_columns`` chooses
them. It may also run across the top, with a column for each day. ``dated_headers`` detects that,
and ``one_row_per_time`` reshapes such a table.

A *calendar column* places its rows in the calendar by itself, as 2024-01-07 and 2023-W45 do. A
*numbered part*, such as the week 45, needs the larger parts beside it.
"""

import re
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from lawpal_jax.data.advice import format_alternatives, join_names, remedy
from lawpal_jax.data.files.limits import check_cell_limit
from lawpal_jax.data.files.table import Column, Table
from lawpal_jax.data.options import Options
from lawpal_jax.data.times import words
from lawpal_jax.data.times.dates import looks_serial
from lawpal_jax.errors import InputError
from lawpal_jax.model.parts import as_names

# The commonest names for the time, in order of preference.
_USUAL_HEADERS = ("date", "time", "week", "day", "t")
_YEAR = re.compile(r"(19|20)\d\d")
# The largest number that each part can have within its month or year, from the finest part.
_MAX_NUMBER = {"day": 31, "week": 53, "month": 12, "quarter": 4}


def _mostly(test: Callable[[str], object], cells: Collection[str]) -> bool:
    """Whether there are cells, and at least half of them pass the test.

    One mistyped cell must not hide a column of times, or no error would point to that cell.
    """
    return sum(bool(test(cell)) for cell in cells) * 2 >= len(cells) > 0


def _is_unmistakably_dated(cell: str) -> bool:
    """Whether a cell is a date or a period. One like 20240107 could be a count, and so is not."""
    return words.is_date_or_period(cell) and not cell.isdigit()


def _is_calendar_column(table: Table, header: str) -> bool:
    """Whether a column places its rows in the calendar by itself.

    Numbers such as 202345, or the serial date 45298, do so only under a header that names a time. A
    column of seasons never does, though 2023/24 looks like a year and a week.
    """
    cells, part = table[header].sample(20), words.part_named(header)
    if words.header_matches(header, r"season|saison|temporada|stagione"):
        return False
    if part is None:
        return header in table.periods or _mostly(_is_unmistakably_dated, cells)
    if part in ("date", "week", "month") and looks_serial(cells):
        return True
    has_codes = part in ("date", "week", "month") and _mostly(words.parse_bare_code, cells)
    return has_codes or _mostly(words.is_date_or_period, cells)


def part_held(table: Table, header: str) -> str | None:
    """The part of the time that a column holds, such as "week", or None.

    It is the part that the header names, except that a "Date" of 1, 2, ..., 31 holds days.
    """
    part = words.part_named(header)
    is_day_of_month = (
        part == "date"
        and header.isalpha()
        and all(len(cell) < 3 for cell in table[header].sample(20))
    )
    return "day" if is_day_of_month else part


def holds_numbered_part(table: Table, header: str, part: str) -> bool:
    """Whether a column holds this part as a number in its usual range, such as weeks up to 53.

    At least half of the sampled cells must be such numbers. Months may also be given by name.
    """
    if part_held(table, header) != part:
        return False
    cells = table[header].sample()
    if part == "year":
        return _mostly(lambda cell: 1600 <= (words.parse_small_integer(cell) or 0) < 2200, cells)
    numbers = [parse_part_number(part, cell) for cell in cells]
    known = [number for number in numbers if number is not None]
    return len(known) * 2 >= len(cells) > 0 and max(known) <= _MAX_NUMBER[part]


def restates_time(table: Table, header: str) -> bool:
    """Whether a column holds dates or a part of them, so that its numbers are not counts."""
    part = words.part_named(header)
    if part is None or header.casefold() == "data":  # A date in Italian, but not in English.
        return False
    return _is_calendar_column(table, header) or (
        part in ("year", *_MAX_NUMBER) and holds_numbered_part(table, header, part)
    )


def parse_part_number(part: str, cell: str) -> int | None:
    """The number in a cell of this part, as in 45, KW45, M03, Q1 or March. None if it has none."""
    if part == "week":
        return words.parse_lone_week(cell)
    number = words.parse_small_integer(re.sub("^[MQT]", "", cell))
    return words.month_number(cell) if number is None and part == "month" else number


def _prefer(headers: list[str], test: Callable[[str], object]) -> list[str]:
    """The headers that pass the test, or all of them if none does."""
    return [header for header in headers if test(header)] or headers


def _keep_one_week_system(headers: list[str], system: str | None) -> list[str]:
    """If the headers name both week systems, keep only those of ``system``, by default ISO.

    WHO's files number each row in both, under headers such as ``ISO_WEEK`` and ``MMWR_WEEK``.
    """
    if len({words.week_system_named(header) for header in headers} - {None}) < 2:
        return headers
    return [header for header in headers if words.week_system_named(header) == (system or "iso")]


def _only_candidate(table: Table, headers: list[str]) -> str:
    """The only header in the list. If there are several, an error asks the user to choose."""
    if len(headers) > 1:
        raise InputError(
            f"{table.source}: several columns could be the time. "
            f"Give {format_alternatives('time', *headers[:6])}."
        )
    return headers[0]


def _companion_column(table: Table, header: str, part: str) -> list[str]:
    """Find the column of a larger part, such as the year, that goes with the column ``header``.

    The result is a list of one header, or of none. A column in the same week system is preferred,
    so that ``MMWR_WEEK`` is paired with ``MMWR_YEAR``, and not with ``ISO_YEAR``.
    """
    candidates = [name for name in table.columns if holds_numbered_part(table, name, part)]
    candidates = _prefer(candidates, lambda name: not words.names_a_version(name))
    candidates = _prefer(
        candidates, lambda name: words.week_system_named(name) == words.week_system_named(header)
    )
    if len(candidates) > 1:
        choices = format_alternatives("time", *([name, header] for name in candidates[:4]))
        raise InputError(f"{table.source}: several columns hold a {part}. Give {choices}.")
    return candidates


def _restarts_yearly(table: Table, years: str, days: str) -> bool:
    """Whether days are numbered within each year, and not on from one to the next."""
    year, day = table[years].plain_integers, table[days].plain_integers
    if year is None or day is None or not day.max() <= 366 or not year.min() < year.max():
        return False
    return bool(day[year > year.min()].min() <= day[year == year.min()].max())


def _with_larger_parts(table: Table, header: str) -> tuple[str, ...]:
    """The header, after those of any year and month that complete it: ``("year", "week")``."""
    part = part_held(table, header)
    if part not in _MAX_NUMBER:
        return (header,)
    is_numbered_part = holds_numbered_part(table, header, part)
    years = _companion_column(table, header, "year") if is_numbered_part or part == "day" else []
    months = _companion_column(table, header, "month") if is_numbered_part and part == "day" else []
    if part == "day" and not months:
        years = [name for name in years if _restarts_yearly(table, name, header)]
    # Days that all lie in one month, of no known year, can serve as plain numbers.
    if not years and months and len(table[months[0]].distinct) == 1:
        return (header,)
    return (*years, *months, header)


def _choose_calendar_column(table: Table, headers: list[str], system: str | None) -> str:
    """Choose the time among several calendar columns, or raise an error if none stands out.

    In order, the preferences are for: a column that does not date the versions, the chosen week
    system, a usual header such as ``date``, a header that names a time, whole dates over weeks or
    months, and the end of a period over its start.
    """
    headers = _prefer(headers, lambda header: not words.names_a_version(header))
    headers = _keep_one_week_system(headers, system)
    for name in _USUAL_HEADERS:
        if table.find(name) in headers:
            return table.header(name)
    headers = _prefer(headers, words.names_a_time)
    headers = _prefer(
        headers, lambda header: _mostly(words.is_whole_date, table[header].sample(20))
    )
    if sorted(map(str, map(words.edge_named, headers))) == ["end", "start"]:
        headers = _prefer(headers, lambda header: words.edge_named(header) == "end")
    return _only_candidate(table, headers)


def time_columns(
    table: Table, options: Options, count_headers: Collection[str] = ()
) -> tuple[str, ...]:
    """The headers of the columns that together give the time, or none if the table has no time.

    The first of these that exists is taken:

    1. The columns that the option ``time`` names.
    2. A column called ``date`` or ``time``, unless it holds neither dates nor whole numbers, and
       there is a calendar column.
    3. A numbered part with its larger parts, such as ``year`` and ``week``. This gives way to a
       column of whole dates, and a numbered month or quarter gives way to any calendar column, if
       that column varies.
    4. A calendar column.
    5. A column whose header names a time, such as ``day`` or ``t``.

    Failing those, if any of several columns might still be the time, an error asks which. The
    columns in ``count_headers`` are not considered, unless they have a usual name for the time.
    """
    if options.time is not None:
        named = tuple(table.header(name) for name in as_names(options.time))
        return _with_larger_parts(table, named[0]) if len(named) == 1 else named
    candidates = [
        h for h in table.columns if h not in count_headers or h.casefold() in _USUAL_HEADERS
    ]
    calendar = [header for header in candidates if _is_calendar_column(table, header)]
    date_or_time = next(
        (h for name in ("date", "time") if (h := table.find(name)) in candidates), None
    )
    if date_or_time and (
        date_or_time in calendar or table[date_or_time].plain_integers is not None or not calendar
    ):
        return _with_larger_parts(table, date_or_time)
    # A column that never changes, or that dates the publication, is not the rows' time.
    varying = [
        header
        for header in calendar
        if not words.names_a_version(header) and (len(table) == 1 or table[header].sample()[1:])
    ]
    if not any(_mostly(words.is_whole_date, table[header].sample(20)) for header in varying):
        for part in ("day", "week") if varying else _MAX_NUMBER:
            headers = [header for header in candidates if part_held(table, header) == part]
            headers = [header for header in headers if _with_larger_parts(table, header)[1:]]
            if headers := _keep_one_week_system(headers, options.weeks):
                return _with_larger_parts(
                    table, _only_candidate(table, _prefer(headers, _is_plain_header))
                )
    usual = [h for name in _USUAL_HEADERS if (h := table.find(name)) in candidates]
    if varying or (calendar and not (usual and table[usual[0]].sample()[1:])):
        return (_choose_calendar_column(table, varying or calendar, options.weeks),)
    time_like = [h for h in candidates if words.names_a_time(h) and h.casefold() != "data"]
    if usual or time_like:
        return (usual[0] if usual else _only_candidate(table, _prefer(time_like, _is_not_a_year)),)
    possible = [header for header in candidates if _might_be_time(table, header, options)]
    if not possible or len(table.columns) == 1:
        return ()
    advice = remedy(
        "If the rows are in order and no column is the time, give {}.", "time_unit", "day", "week"
    )
    are_numbers = all(_is_irregular(table[header]) for header in possible)
    raise InputError(
        f"{table.source}: no column is clearly the time. Name one of {join_names(possible)}, as in "
        f"{format_alternatives('time', possible[0])}.{advice * are_numbers}"
    )


def _is_irregular(column: Column) -> bool:
    """Whether a column holds whole numbers that rise and fall by uneven steps, unlike times."""
    numbers = column.plain_integers
    if numbers is None:
        return False
    numbers = numbers[~np.isnan(numbers)]
    steps, gaps = np.diff(numbers), np.diff(np.unique(numbers))
    return bool(np.any(steps > 0) and np.any(steps < 0) and np.any(gaps != gaps[0]))


def _might_be_time(table: Table, header: str, options: Options) -> bool:
    """Whether a column could be the time, although its header does not say so.

    A column that is named like a count cannot, and nor can a label that every row shares. Irregular
    numbers are ruled out too, once an option has said what a row covers.
    """
    column = table[header]
    if words.header_matches(header, words.COUNT_WORDS) or (
        len(table) > 1 and len(column.distinct) == 1
    ):
        return False
    is_spacing_given = options.time_unit is not None or options.window is not None
    return not (is_spacing_given and _is_irregular(column))


def _is_plain_header(header: str) -> bool:
    """Whether a header is a single word, such as ``week``, or names a week system."""
    return " " not in words.header_words(header) or words.week_system_named(header) is not None


def _is_not_a_year(header: str) -> bool:
    return words.part_named(header) != "year"


def dated_headers(table: Table) -> list[str]:
    """The headers that are themselves times, as in a table with a column for each day.

    There must be at least two of one kind, and no calendar column that names a time beside them,
    apart from one of versions. Years count only if another column gives each row's month.
    """
    kinds = (
        # 3/12/20 or 2023-W45. R puts an X before a name that starts with a digit: X2023.12.30.
        lambda header: words.is_date_or_period(header.removeprefix("X")),
        re.compile(r"(19|20)\d\d[0-5]\d").fullmatch,  # 202345
        # Week 1, KW45 or W01, but not 1, W1 or V1.
        lambda header: words.parse_lone_week(header) and re.match(r"(?i)[a-z]{2}|w\d\d", header),
        words.month_number,
    )
    for is_time in kinds:
        headers = dict.fromkeys(filter(is_time, table.columns))
        others = (h for h in table.columns if h not in headers and not words.names_a_version(h))
        if len(headers) > 1 and not any(
            words.names_a_time(h) and _is_calendar_column(table, h) for h in others
        ):
            return list(headers)
    years = list(filter(_YEAR.fullmatch, table.columns))
    has_months = len(years) > 1 and any(
        holds_numbered_part(table, h, "month") for h in table.columns
    )
    return years if has_months else []


def one_row_per_time(table: Table, headers: list[str], name: str) -> tuple[Table, str]:
    """Reshape a table with a column for each time, and return it with the header of its times.

    The columns ``headers`` are stacked into one, called ``name``, and the others are repeated:

        place  3/12/20  3/13/20              place  dates across the top  cases
        north  4        9            ->      north  3/12/20               4
                                             north  3/13/20               9
    """
    size, time_headers = len(table), set(headers)
    check_cell_limit(size * len(headers), table.source)
    rows = np.tile(np.arange(size), len(headers))
    labels = {
        header: column.select(rows)
        for header, column in table.columns.items()
        # A column called Total sums over the times, so it is left out.
        if header not in time_headers and not words.TOTAL_LABEL.fullmatch(header)
    }
    # The new header names the part, which tells the parser how to read the column.
    is_weekly = words.parse_lone_week(headers[0]) or words.mentions_part(table.title, "week")
    time = "months" if words.month_number(headers[0]) else "weeks" if is_weekly else "dates"
    are_years = bool(_YEAR.fullmatch(headers[0]))
    time = f"{'years' if are_years else time} across the top"
    cells = [header.removeprefix("X") for header in headers]  # R writes X2023.12.30.
    columns = labels | {
        time: Column.from_cells(cells, np.repeat(np.arange(len(headers)), size)),
        name: Column.concatenate([table.columns[header] for header in headers]),
    }
    if are_years:  # Name the column of months, with which the years will then be paired.
        time = next(header for header in labels if holds_numbered_part(table, header, "month"))
    return replace(table, columns=columns, lines=table.lines[rows]), time
