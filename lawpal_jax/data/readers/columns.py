"""Tell a table's columns of counts from its other columns, and parse the counts.

Numbers may also be rates, ages, codes of places or parts of a date. The functions called
``names_a_...`` judge that from a header alone, and the others look at the cells too.

``choose_streams`` and ``parse_streams`` serve every table of counts. ``likely_counts`` and
``looks_like_line_list`` serve ``lawpal init``, which must guess what a file holds.
"""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import dialect, format_option, join_names, line_list_remedy
from lawpal_jax.data.calendar import DAYS_IN
from lawpal_jax.data.counts import real_streams
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.numbers import GapRules, has_numbers, parse_measurements, parse_numbers
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers.averages import names_an_average
from lawpal_jax.data.readers.rows import as_cells
from lawpal_jax.data.times.finding import dated_headers, restates_time, time_columns
from lawpal_jax.data.times.words import (
    COUNT_WORDS,
    header_matches,
    names_a_time,
    names_a_version,
    part_named,
)
from lawpal_jax.errors import REAL_VALUED_ADVICE, InputError
from lawpal_jax.model.parts import as_names

# A header such as "cases[child]".
_STREAM_AND_STRATUM = re.compile(r"(.+?)\[(.+)\]")
# A cell such as 0, 1.0, "true", "F", "yes" or "n".
_YES_OR_NO = re.compile(r"(?i)[01](\.0)?|t(rue)?|f(alse)?|y(es)?|no?")
# Words for a fact about one person, as in "age", "patient_id" or "Case number".
_PERSON_WORDS = r"\b(age|alter|edad|idade|eta|id|patient|record|case (no|number)|serial)\b"
# Words for a place or its code, as in "FIPS" or "location".
_PLACE_WORDS = r"\b(code|fips|uid|zip|postcode|location|region|district|county|state|unit)\b"
# Words for a rate, a share or a coordinate, as in "weekly_rate", "% ILI", "per 100k" or "Lat".
_RATE_WORDS = (
    r"\b(rate|per|percent\w*|pct|share|proportion|ratio|inzidenz|taux|tasa|lat|long?)\b|100 ?k|%"
)


class StreamColumns(NamedTuple):
    """The columns that hold one stream's counts: one, or one for each stratum."""

    headers: list[str]
    labels: tuple[str, ...] | None = None
    """The strata's labels, if the headers name them, as ``cases[child]`` does."""

    def display_name(self, name: str) -> str:
        """What messages call the stream: its column's header, or ``name`` if it has several."""
        return name if self.headers[1:] else self.headers[0]


def names_a_count(header: str) -> bool:
    """Whether a header names a count: ``new_cases`` does, but not ``case_rate`` or ``case_id``."""
    return header_matches(header, COUNT_WORDS) and not header_matches(
        header, rf"{_RATE_WORDS}|\bid\b|case (no|number)"
    )


def names_a_rate(header: str) -> bool:
    return header_matches(header, _RATE_WORDS)


def names_a_person(header: str) -> bool:
    """Whether a header names a fact about one case, as ``age`` does. ``age_0_4`` counts many."""
    return (
        header_matches(header, _PERSON_WORDS)
        and names_a_label(header)
        and not header_matches(header, _PLACE_WORDS)
    )


def names_a_label(header: str) -> bool:
    """Whether a header names a person's or a place's label, such as ``age`` or ``county_code``.

    It does not if it also names a count, as ``county_cases`` does, or has a digit.
    """
    is_label = header_matches(header, f"{_PERSON_WORDS}|{_PLACE_WORDS}")
    return is_label and not names_a_count(header) and not header_matches(header, r"\d")


def is_update_flag(table: Table, header: str) -> bool:
    """Whether a column such as ``updated`` says only whether a row was updated, and not when."""
    if not names_a_version(header) or names_a_count(header):
        return False
    return all(_YES_OR_NO.fullmatch(cell) for cell in table[header].sample())


def gap_rules(options: Options) -> GapRules:
    """How to read cells without a number, from the options ``missing``, ``zero`` and ``blank``."""
    missing, zeros = frozenset(as_cells(options.missing)), frozenset(as_cells(options.zero))
    for mark in sorted(missing & zeros)[:1]:
        raise InputError(
            f"Give {format_option('missing', mark)} or {format_option('zero', mark)}, not both."
        )
    return GapRules(missing, 0.0 if options.blank == "zero" else np.nan, zeros)


def columns_of_numbers(table: Table, time: Collection[str], options: Options) -> list[str]:
    """The headers of the columns that might hold counts.

    They hold numbers, are no part of the time, and are not named by the options ``strata``,
    ``where`` or ``latest``. ``time`` has the headers of the time.
    """
    key_columns = [*time, *as_names(options.strata), *(options.where or {}), options.latest or ""]
    used_headers, gaps = set(map(table.find, key_columns)), gap_rules(options)
    return [
        header
        for header, column in table.columns.items()
        if header not in used_headers
        and not restates_time(table, header)
        and has_numbers(column, gaps)
    ]


def _is_plainly_not_counts(table: Table, header: str) -> bool:
    """Whether a column holds an update flag, a rate with decimals, a label or a part of a date."""
    if is_update_flag(table, header):
        return True
    if names_a_rate(header):
        return any(re.search(r"[.,]", cell) for cell in table[header].sample())
    return names_a_label(header) or (header.isalpha() and part_named(header) not in (None, "date"))


def likely_counts(table: Table, time: Collection[str], options: Options) -> list[str]:
    """The headers of the columns that most likely hold counts, among which ``init`` must choose.

    A column called ``cases`` is taken alone. Otherwise those that are empty or plainly something
    else are left out, though the second kind are returned if nothing else remains.
    """
    gaps = gap_rules(options)
    names = columns_of_numbers(table, time, options)
    names = [name for name in names if not all(map(gaps.covers, table[name].distinct))]
    if cases := [name for name in names if name.casefold() == "cases"]:
        return cases[:1]
    likely = [name for name in names if not _is_plainly_not_counts(table, name)]
    # Beside an age, numbers that are not named as counts may be another fact about one case. The
    # age then stays in the list, so that the user is asked to choose.
    may_be_line_list = any(map(names_a_person, names)) and not any(map(names_a_count, likely))
    personal = list(filter(names_a_person, names)) if may_be_line_list else []
    return [*likely, *personal] or names


def looks_like_line_list(table: Table, options: Options) -> bool:
    """Whether a table looks like a line list: it has times, and nothing that could be a count.

    ``id,onset_date,age`` does, since its only numbers are labels, and so does a lone column of
    dates.
    """
    count_headers = (
        header for header in table.columns if names_a_count(header) and not names_a_time(header)
    )
    if dated_headers(table) or any(
        has_numbers(table[header]) or header.casefold() == "cases" for header in count_headers
    ):
        return False
    time = time_columns(table, options)
    numeric = columns_of_numbers(table, time, options)
    numeric = [header for header in numeric if table[header].sample()] or numeric
    is_lone_non_date = len(table.columns) == 1 and not restates_time(
        table, next(iter(table.columns))
    )
    if not time or is_lone_non_date or not all(map(names_a_label, numeric)):
        return False
    if any(map(names_a_person, table.columns)):
        return True
    # Text with digits in it may be counts such as "<5", unless the times repeat.
    others = [
        header
        for header in table.columns
        if header not in time and not restates_time(table, header)
    ]
    has_digits = any(re.search(r"\d", cell) for header in others for cell in table[header].sample())
    return not numeric and (not has_digits or len(table[time[-1]].distinct) < len(table))


def label_columns(table: Table, used_headers: Collection[str]) -> list[str]:
    """The headers of the columns that tell rows apart, other than ``used_headers``.

    These are the columns that hold no numbers, or are named as labels, as ``county_code`` is.
    """
    return [
        header
        for header, column in table.columns.items()
        if header not in used_headers and (names_a_label(header) or not has_numbers(column))
    ]


def choose_streams(
    table: Table, time: Collection[str], options: Options
) -> dict[str, StreamColumns]:
    """Map each stream's name to its columns, as the option ``columns`` says.

    By default, each column of numbers is a stream. Columns such as ``cases[child]`` and
    ``cases[adult]`` join into one stream ``cases``, with strata.
    """
    headers_by_stream: dict[str, dict[str, str]] = {}
    for header in table.columns:
        if match := _STREAM_AND_STRATUM.fullmatch(header):
            headers_by_stream.setdefault(match[1], {})[match[2]] = header
    columns = options.columns
    if columns is None:
        numeric = columns_of_numbers(table, time, options)
        if all(map(names_a_person, numeric)):
            column_advice = (
                f" To read {numeric[0]!r}, give {format_option('columns', numeric[0])}."
                if numeric
                else ""
            )
            raise InputError(
                f"{table.source} has no column of counts.{line_list_remedy()}{column_advice}"
            )
        columns = list(
            dict.fromkeys(
                parts[1] if (parts := _STREAM_AND_STRATUM.fullmatch(header)) else header
                for header in numeric
            )
        )
    chosen = columns if isinstance(columns, Mapping) else {name: name for name in as_names(columns)}
    return {
        name: StreamColumns(
            list(headers_by_stream[headers].values()), tuple(headers_by_stream[headers])
        )
        if isinstance(headers, str) and headers in headers_by_stream
        else StreamColumns([table.header(header) for header in as_names(headers)])
        for name, headers in chosen.items()
    }


def _parse_whole_numbers(table: Table, header: str, options: Options) -> np.ndarray:
    """Parse a column of counts as floats, with NaN for missing cells. A fraction is an error."""
    numbers = parse_numbers(table, header, options.thousands, gap_rules(options))
    for row in np.flatnonzero((np.floor(numbers) < numbers) | np.isinf(numbers))[:1]:
        advice = {
            "python": f"{REAL_VALUED_ADVICE}; read_counts also needs real=True.",
            "config": f"{REAL_VALUED_ADVICE}.",
            "flags": "This needs a column of counts, not of rates or averages.",
        }[dialect()]
        if names_an_average(header):
            advice = f"If it is an average a day, give {format_option('per', 'day')}. {advice}"
        raise table.error(row, header, f"{table[header][row]!r} is not a whole number. {advice}")
    return numbers


def _parse_stream(
    table: Table, stream: StreamColumns, is_real: bool, options: Options
) -> np.ndarray:
    """Parse a stream's columns, to the shape (rows,), or (rows, strata) if it has strata.

    Fractions are allowed in measurements, and in averages that will be scaled to counts.
    """
    parsed = [
        parse_measurements(table, header, options.thousands, gap_rules(options))
        if is_real or options.per in DAYS_IN
        else _parse_whole_numbers(table, header, options)
        for header in stream.headers
    ]
    return parsed[0] if stream.labels is None and len(parsed) == 1 else np.stack(parsed, axis=1)


def parse_streams(
    table: Table, streams: Mapping[str, StreamColumns], options: Options
) -> dict[str, np.ndarray]:
    """Parse each stream's numbers, with an entry for each row of the table.

    If the user named no columns, one that is named like a rate and cannot be read as counts is left
    out. Any other column that cannot be read is an error.
    """
    measured, values, errors = real_streams(options.real, streams), {}, {}
    for name, stream in streams.items():
        try:
            values[name] = _parse_stream(table, stream, name in measured, options)
        except InputError as error:
            if options.columns is not None:
                raise
            errors[name] = error
    if not values:
        raise next(iter(errors.values()))
    if not all(map(names_a_rate, errors)):
        raise InputError(
            f"{table.source} has the columns of numbers {join_names(streams)}, and not all are "
            "plain counts. Name those to read, as in "
            f"{format_option('columns', next(iter(values)))}."
        )
    return values
