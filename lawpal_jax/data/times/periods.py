"""Turn numbered weeks and months, such as week 45 of 2023, into the dates of their last days.

ISO weeks run from Monday to Sunday, and MMWR weeks from Sunday to Saturday. In most years, weeks of
the same number therefore end a day apart. But in some years, the two systems start counting in
different weeks, and week 53 exists in only one of them.
"""

import datetime
from collections.abc import Callable
from functools import partial

import numpy as np

from lawpal_jax.data.advice import caller_accepts, format_alternatives
from lawpal_jax.data.calendar import ONE_DAY, month_end
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.times.dates import parse_until_failure
from lawpal_jax.errors import InputError
from lawpal_jax.shapes import Int

SYSTEM_NAMES = {"iso": "ISO", "mmwr": "MMWR"}


def week_end(system: str, week: tuple[int, int]) -> datetime.date:
    """The last day of ``week``, a year and a number, or ``ValueError`` if there is no such week."""
    from epiweeks import Week

    return Week(int(week[0]), int(week[1]), "cdc" if system == "mmwr" else "iso").enddate()


def parse_each_cell(
    table: Table, header: str, parse: Callable[[str], object], wanted: str
) -> np.ndarray:
    """Parse a column as a whole number, or a pair of them, for each row.

    Where ``parse`` returns None, an error says that the cell is not ``wanted``, such as "a week".
    """
    cells, codes = table[header].coded
    parsed = [parse(cell) for cell in cells]
    if None in parsed:
        index = parsed.index(None)
        raise table.cell_error(header, index, f"{cells[index]!r} is not {wanted}.")
    return np.array(parsed, dtype=np.int64)[codes]


def week_ends(
    table: Table,
    header: str,
    weeks: Int[np.ndarray, "rows 2"],
    system: str | None,
    is_like_iso: bool,
) -> tuple[np.ndarray, str]:
    """The last day of each row's year and week, and the week system that was used.

    If ``system`` is None, both are tried, and a week 53 may rule one out. If both fit, ISO is taken
    where ``is_like_iso`` says that the weeks are written in its manner, and each MMWR week ends
    only a day earlier. Otherwise an error asks for the system.
    """
    import pandas as pd

    # Each year and week is packed into one integer, so that each distinct week is dated only once.
    codes, keys = pd.factorize(weeks[:, 0] * 10_000 + weeks[:, 1])
    distinct = list(zip(*np.divmod(keys, 10_000), strict=True))
    systems = [system] if system else list(SYSTEM_NAMES)
    readings = {name: parse_until_failure(partial(week_end, name), distinct) for name in systems}
    furthest = max(map(len, readings.values()))
    if furthest < len(distinct):
        (year, number), names = distinct[furthest], (SYSTEM_NAMES[name] for name in systems)
        problem = f"{number} is not a week of {year} in {' or '.join(names)}."
        if number == 53:
            problem += " If it is the week that opens that year, give it the year before."
        raise table.error(int(np.argmax(codes == furthest)), header, problem)
    systems = [name for name in systems if len(readings[name]) == len(distinct)]
    if systems[1:] and not (is_like_iso and np.all(readings["iso"] == readings["mmwr"] + ONE_DAY)):
        advice = (
            f"Give {format_alternatives('weeks', 'iso', 'mmwr')}."
            if caller_accepts("weeks")
            else "Use dates."
        )
        raise InputError(
            f"{table.source}, column {header!r}: ISO and MMWR date these weeks differently. "
            f"{advice}"
        )
    return readings[systems[0]][codes], systems[0]


def month_ends(table: Table, header: str, years: np.ndarray, months: np.ndarray) -> np.ndarray:
    """The last day of each row's year and month. A month outside 1 to 12 is an error."""
    for row in np.flatnonzero((months < 1) | (months > 12))[:1]:
        raise table.error(row, header, f"{table[header][row]!r} is not a month.")
    return month_end((12 * (years - 1970) + months - 1).astype("datetime64[M]"))


def cycle_numbers(numbers: np.ndarray, cycle: int) -> Int[np.ndarray, " rows"]:
    """Each row's cycle, 0 or 1, for numbers that run up to about ``cycle`` and then start again.

    With a cycle of 52, the weeks 51, 52, 1, 2 give 0, 0, 1, 1. The rows may also run backwards in
    time. Only one restart is recognised, and without one every row gets 0.
    """
    import pandas as pd

    seen = pd.unique(numbers)
    for order in (seen, seen[::-1]):
        falls = np.flatnonzero(np.diff(order) < 0)
        # Two rows, or a few shuffled ones, can fall once by chance, but not by most of a cycle.
        is_restart = len(falls) == 1 and -np.diff(order)[falls[0]] >= 0.75 * cycle
        if is_restart and order[-1] < order[0] and order.max() <= cycle + 1:
            return (numbers < order[0]).astype(np.int64)
    return np.zeros(len(numbers), dtype=np.int64)
