"""Which columns hold counts and which hold labels, and the counts in them."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import dialect, line_list_remedy, listing, spell
from lawpal_jax.data.calendar import DAYS_IN
from lawpal_jax.data.counts import real_streams
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.numbers import Gaps, has_numbers, parse_measurements, parse_numbers
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers.averages import names_an_average
from lawpal_jax.data.readers.rows import as_cells
from lawpal_jax.data.times.finding import dated_headers, restates_time, time_columns
from lawpal_jax.data.times.words import COUNT, names_a_time, names_a_version, part_named, says
from lawpal_jax.errors import REAL_VALUED_ADVICE, InputError
from lawpal_jax.model.parts import as_names

_LABELLED = re.compile(r"(.+?)\[(.+)\]")
_FLAG = re.compile(r"(?i)[01](\.0)?|t(rue)?|f(alse)?|y(es)?|no?")
_PERSON = r"\b(age|alter|edad|idade|eta|id|patient|record|case (no|number)|serial)\b"
_PLACE = r"\b(code|fips|uid|zip|postcode|location|region|district|county|state|unit)\b"
_RATE = (
    r"\b(rate|per|percent\w*|pct|share|proportion|ratio|inzidenz|taux|tasa|lat|long?)\b|100 ?k|%"
)


class Stream(NamedTuple):
    headers: list[str]
    labels: tuple[str, ...] | None = None
    """The strata, if the headers name them."""

    def called(self, name: str) -> str:
        """What a message calls it: its column, or ``name`` if it has several."""
        return name if self.headers[1:] else self.headers[0]


def names_a_count(header: str) -> bool:
    return says(header, COUNT) and not says(header, rf"{_RATE}|\bid\b|case (no|number)")


def names_a_rate(header: str) -> bool:
    return says(header, _RATE)


def names_a_person(header: str) -> bool:
    """Whether a column of numbers describes one case, as an age does. ``age_0_4`` counts many."""
    return says(header, _PERSON) and names_a_label(header) and not says(header, _PLACE)


def names_a_label(header: str) -> bool:
    is_label = says(header, f"{_PERSON}|{_PLACE}")
    return is_label and not names_a_count(header) and not says(header, r"\d")


def is_update_flag(table: Table, header: str) -> bool:
    """Whether a column says only whether a row was updated, and not when."""
    if not names_a_version(header) or names_a_count(header):
        return False
    return all(_FLAG.fullmatch(cell) for cell in table[header].sample())


def gaps_of(options: Options) -> Gaps:
    missing, zeros = frozenset(as_cells(options.missing)), frozenset(as_cells(options.zero))
    for mark in sorted(missing & zeros)[:1]:
        raise InputError(f"Give {spell('missing', mark)} or {spell('zero', mark)}, not both.")
    return Gaps(missing, 0.0 if options.blank == "zero" else np.nan, zeros)


def columns_of_numbers(table: Table, time: Collection[str], options: Options) -> list[str]:
    """The columns that might hold counts."""
    keys = [*time, *as_names(options.strata), *(options.where or {}), options.latest or ""]
    taken, gaps = set(map(table.find, keys)), gaps_of(options)
    return [
        header
        for header, column in table.columns.items()
        if header not in taken and not restates_time(table, header) and has_numbers(column, gaps)
    ]


def _is_something_else(table: Table, header: str) -> bool:
    if is_update_flag(table, header):
        return True
    if names_a_rate(header):
        return any(re.search(r"[.,]", cell) for cell in table[header].sample())
    return names_a_label(header) or (header.isalpha() and part_named(header) not in (None, "date"))


def likely_counts(table: Table, time: Collection[str], options: Options) -> list[str]:
    """The columns of numbers, less those that are plainly something else."""
    gaps = gaps_of(options)
    names = columns_of_numbers(table, time, options)
    names = [name for name in names if not all(map(gaps.covers, table[name].distinct))]
    if cases := [name for name in names if name.casefold() == "cases"]:
        return cases[:1]
    likely = [name for name in names if not _is_something_else(table, name)]
    # Beside an age, a column of numbers may be another fact about one case.
    is_personal = any(map(names_a_person, names)) and not any(map(names_a_count, likely))
    return [*likely, *filter(names_a_person, names * is_personal)] or names


def lists_cases(table: Table, options: Options) -> bool:
    """Whether a table has dates, and nothing that could be a count."""
    counted = (h for h in table.columns if names_a_count(h) and not names_a_time(h))
    if dated_headers(table) or any(
        has_numbers(table[h]) or h.casefold() == "cases" for h in counted
    ):
        return False
    time = time_columns(table, options)
    numeric = columns_of_numbers(table, time, options)
    numeric = [header for header in numeric if table[header].sample()] or numeric
    is_bare = len(table.columns) == 1 and not restates_time(table, next(iter(table.columns)))
    if not time or is_bare or not all(map(names_a_label, numeric)):
        return False
    if any(map(names_a_person, table.columns)):
        return True
    # Text with digits in it may be counts such as "<5", unless the times repeat.
    others = [h for h in table.columns if h not in time and not restates_time(table, h)]
    has_digits = any(re.search(r"\d", cell) for h in others for cell in table[h].sample())
    return not numeric and (not has_digits or len(table[time[-1]].distinct) < len(table))


def label_columns(table: Table, taken: Collection[str]) -> list[str]:
    """The other columns that tell rows apart."""
    return [
        header
        for header, column in table.columns.items()
        if header not in taken and (names_a_label(header) or not has_numbers(column))
    ]


def choose_streams(table: Table, time: Collection[str], options: Options) -> dict[str, Stream]:
    labelled: dict[str, dict[str, str]] = {}
    for header in table.columns:
        if match := _LABELLED.fullmatch(header):
            labelled.setdefault(match[1], {})[match[2]] = header
    columns = options.columns
    if columns is None:
        numeric = columns_of_numbers(table, time, options)
        if all(map(names_a_person, numeric)):
            named = (
                f" To read {numeric[0]!r}, give {spell('columns', numeric[0])}." if numeric else ""
            )
            raise InputError(f"{table.source} has no column of counts.{line_list_remedy()}{named}")
        columns = list(dict.fromkeys(m[1] if (m := _LABELLED.fullmatch(h)) else h for h in numeric))
    chosen = columns if isinstance(columns, Mapping) else {n: n for n in as_names(columns)}
    return {
        name: Stream(list(labelled[headers].values()), tuple(labelled[headers]))
        if isinstance(headers, str) and headers in labelled
        else Stream([table.header(header) for header in as_names(headers)])
        for name, headers in chosen.items()
    }


def _whole_numbers(table: Table, header: str, options: Options) -> np.ndarray:
    numbers = parse_numbers(table, header, options.thousands, gaps_of(options))
    for row in np.flatnonzero((np.floor(numbers) < numbers) | np.isinf(numbers))[:1]:
        advice = {
            "python": f"{REAL_VALUED_ADVICE}; read_counts also needs real=True.",
            "config": f"{REAL_VALUED_ADVICE}.",
            "flags": "This needs a column of counts, not of rates or averages.",
        }[dialect()]
        if names_an_average(header):
            advice = f"If it is an average a day, give {spell('per', 'day')}. {advice}"
        raise table.error(row, header, f"{table[header][row]!r} is not a whole number. {advice}")
    return numbers


def _values(table: Table, stream: Stream, is_real: bool, options: Options) -> np.ndarray:
    parsed = [
        parse_measurements(table, header, options.thousands, gaps_of(options))
        if is_real or options.per in DAYS_IN
        else _whole_numbers(table, header, options)
        for header in stream.headers
    ]
    return parsed[0] if stream.labels is None and len(parsed) == 1 else np.stack(parsed, axis=1)


def parse_streams(
    table: Table, streams: Mapping[str, Stream], options: Options
) -> dict[str, np.ndarray]:
    """Each stream's numbers, by row. Rates that nobody asked for are passed over."""
    measured, values, faults = real_streams(options.real, streams), {}, {}
    for name, stream in streams.items():
        try:
            values[name] = _values(table, stream, name in measured, options)
        except InputError as error:
            if options.columns is not None:
                raise
            faults[name] = error
    if not values:
        raise next(iter(faults.values()))
    if not all(map(names_a_rate, faults)):
        raise InputError(
            f"{table.source} has the columns of numbers {listing(streams)}, and not all are plain "
            f"counts. Name those to read, as in {spell('columns', next(iter(values)))}."
        )
    return values
