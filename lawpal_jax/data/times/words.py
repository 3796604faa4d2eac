"""Recognise what a header or a single cell says about time, in the languages that agencies write.

A pattern whose name ends in ``_WORDS`` is for ``header_matches``, which first reduces a header to
lower-case words without accents or punctuation. So ``WeekEnding`` and ``week_ending`` are both
searched as "week ending", and ``w/e`` as "w e". The patterns for cells are matched after
``fold_text``.
"""

import re
import unicodedata
from functools import lru_cache

# Each month's names, without accents. month_number also accepts their abbreviations.
_MONTHS = (
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz maerz mrz mars marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maio maggio mei maj",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus augusti",
    "september septembre septiembre setiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre desember",
)
_WEEK_WORDS = "week|woche|semaine|semana|settimana|vecka|viikko|tydzien"
_WEEK_ABBREVIATIONS = "wk|kw|se|ew|sem|uke|uge|sg"
# The words that name each part of a time. A header names the first part that it matches, so
# "week_end_date" names a date.
_PART_WORDS = {
    # "onsetdate" or "Meldedatum", but not "update", "validate" or "candidate".
    "date": r"(?<!up)(?<!vali)(?<!candi)date|datum|fecha|\b(data|dato|dt)\b",
    "day": r"\b(days?|tag|jour|dia|giorno|dag)\b",
    # "epiweek" or "KW", but not "weekly", "weekday", "Wochentag" or "semanal".
    "week": (
        rf"({_WEEK_WORDS})(?!ly|day|ntag|l\b)|"
        rf"\b({_WEEK_ABBREVIATIONS}|epiwk|sem ?(not|pri|epi))\b"
    ),
    "month": r"month(?!ly)|monat\b|\b(mois|mes|mese|maand|manad)\b",
    "quarter": r"\b(quarter|quartal|trimestre|qtr)\b",
    "year": r"year(?!ly)|jahr\b|\b(yr|annee|an|ano|anio|anno|jaar|ar|aar)\b",
    "time": r"\b(time|t|zeit|temps|tiempo|period|periode|periodo)\b",
}
# Words that make a header an amount, although it mentions a time: "cases_week" or "age_years".
_AMOUNT_WORDS = (
    r"\b(cases?|deaths?|counts?|total|new|rate|per|age|edad|alter|admissions|falle|casos|stay|"
    r"previous|prior|since|biweek|(last|current|of( the)?) week|7|14)\b|%"
)
# Words in the header of a column of counts: "new_cases", "n" or "AnzahlFall".
COUNT_WORDS = (
    r"\b(cases?|counts?|n|values?|observation|deaths?|totals?|admissions|visits|positives?|"
    r"confirmed|casos|cas|casi|falle|faelle)\b|anzahl|fallzahl"
)
# The whole label of a row or a column of totals: "Total", "Grand total:" or "Insgesamt".
TOTAL_LABEL = re.compile(r"(?i)((grand )?totals?|sum(me)?|(ins)?gesamt|totaal|totale):?")
# Words for a period's first day ("week_start", "w/c", "Week of") and its last ("Week ending").
_START_WORDS = (
    r"start|begin|commenc|anfang|debut|inicio|inizio|\b(ini|from|von|desde|w c|week of|first day)\b"
)
_END_WORDS = r"ending|ended|weekend|enddate|\b(end|ende|fin|fim|fine|to|bis|hasta|w e|last day)\b"
# Words that name a week system: "MMWR week", "epiweek" or "SE", and "ISO_WEEK" or "KW".
_WEEK_SYSTEM_WORDS = {
    "mmwr": r"mmwr|\bepi ?(week|wk|year)|\bcdc ?week|\b(se|ew)\b|epidemiologic|\bsem (not|pri|epi)",
    "iso": r"\biso(\b|week|year)|\bkw\b|kalenderwoche|meldewoche",
}
# Words for when a row was published: "as_of", "issue_date" or "Datenstand".
_VERSION_WORDS = (
    r"\b(as ?of|issue|version|vintage|release|published|updated?|datenstand|extracted)\b"
)

# What marks a number in a cell as a week: the W of 2023-W45, or the "Semana" of "Semana 45".
_WEEK_MARK = (
    r"(?:epi ?week|mmwr(?: ?week)?|iso ?week|kalenderwoche|"
    rf"{_WEEK_WORDS}|{_WEEK_ABBREVIATIONS}|cw|w|s|v|u)"
)
_YEAR = r"(?P<year>(?:1[6-9]|2[01])\d\d)"  # From 1600 to 2199.
_SEPARATOR = r"[-/_.,: ]*"
# In order, these match "2023-W45", "KW 45/2023" or "Semana 45 de 2023", and "45. KW 2023".
_MARKED_WEEKS = (
    re.compile(rf"{_YEAR}{_SEPARATOR}{_WEEK_MARK}{_SEPARATOR}(?P<number>\d\d?)"),
    re.compile(rf"{_WEEK_MARK}{_SEPARATOR}(?P<number>\d\d?)(?:[-/_.,: ]+| of | de ){_YEAR}"),
    re.compile(rf"(?P<number>\d\d?){_SEPARATOR}{_WEEK_MARK}{_SEPARATOR}{_YEAR}"),
)
# A year and a number without a mark. In order, these match 202345 or 2023-3, 2023.03, and 45/2023.
_BARE_CODES = (
    re.compile(rf"{_YEAR}[-/_ ]?(?P<number>\d\d?)"),
    re.compile(rf"{_YEAR}\.(?P<number>\d\d)"),
    re.compile(rf"(?P<number>\d\d?)[-/_. ]{_YEAR}"),
)
_MARKED_MONTH = re.compile(rf"{_YEAR}{_SEPARATOR}m(?P<number>\d\d?)")  # 2023M03
# These match "2023-Q1" and "Q1 2023". T, for trimestre, may stand in place of Q.
_QUARTERS = (
    re.compile(rf"{_YEAR}{_SEPARATOR}[qt](?P<number>[1-4])"),
    re.compile(rf"[qt](?P<number>[1-4]){_SEPARATOR}{_YEAR}"),
)
_LONE_WEEK = re.compile(rf"{_WEEK_MARK}{_SEPARATOR}(\d{{1,4}})")  # "KW45" or "Week 1"
# The time of day that ends a cell, with any zone: "T00:10", " 23:30:00+01:00" or ", 9:05 PM".
TIME_OF_DAY = (
    r"[Tt ,]{1,3}\d{1,2}:\d{2}(:\d{2}([.,]\d+)?)? ?([AaPp][Mm])? ?(Z|UTC|[-+]\d{2}(:?\d{2})?)? *$"
)
# The words of a date that carry no field: "Saturday" and "th" in "Saturday, December 30th 2023",
# and "de" in "7 de enero de 2024".
_FILLER = re.compile(
    r"\b((mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|de|of)\b|(?<=\d)(st|nd|rd|th|er)\b"
)
# A table for str.translate that makes Unicode's hyphens, dashes and minus sign into "-".
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2212"), "-")


def fold_text(text: str) -> str:
    """The text in lower case, without accents, and with plain hyphens."""
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text.translate(_DASHES))
        text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return text.casefold()


@lru_cache(maxsize=4096)
def header_words(header: str) -> str:
    """A header as folded words between single spaces: ``NewCases_7d`` becomes "new cases 7d".

    Of its punctuation, only ``%`` is kept, as a word.
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header[:500])
    return " ".join(re.findall(r"[^\W_]+|%", fold_text(spaced)))


def header_matches(header: str, pattern: str) -> bool:
    """Whether a regular expression matches anywhere in a header's ``header_words``."""
    return bool(re.search(pattern, header_words(header)))


def part_named(header: str) -> str | None:
    """The part that a header names: "date", "day", "week", "month", "quarter", "year" or "time".

    It is None if there is none, or if the header names an amount, as ``cases_week`` does. But a
    date stays a date, as in ``date_of_death``.
    """
    part = next((part for part in _PART_WORDS if mentions_part(header, part)), None)
    return None if part != "date" and header_matches(header, _AMOUNT_WORDS) else part


def mentions_part(header: str, part: str) -> bool:
    """Whether a header has a word for this part, even if it names something else."""
    return header_matches(header, _PART_WORDS[part])


def names_a_time(header: str) -> bool:
    return part_named(header) is not None


def edge_named(header: str) -> str | None:
    """The edge of their periods that a header says its dates are: "start", "end" or None.

    In a header such as ``symptom_start``, it is the illness that starts, so that gives None.
    """
    if header_matches(header, r"symptom|sintoma|onset|erkrank|illness"):
        return None
    return (
        "start"
        if header_matches(header, _START_WORDS)
        else "end"
        if header_matches(header, _END_WORDS)
        else None
    )


def week_system_named(*texts: str) -> str | None:
    """The week system, "iso" or "mmwr", that the texts name. None if they name both or neither."""
    named = [
        name
        for name, words in _WEEK_SYSTEM_WORDS.items()
        if any(header_matches(text, words) for text in texts)
    ]
    return named[0] if len(named) == 1 else None


def is_like_iso(header: str, cell: str) -> bool:
    """Whether weeks are written in ISO's manner, which suggests that system but does not prove it.

    They are if the cell has a mark, as 2023-W45 does, or if the header is in a language whose
    speakers use only ISO weeks, as ``Woche`` and ``semaine`` are.
    """
    return bool(parse_marked_week(cell)) or header_matches(
        header, r"woche|semaine|settimana|vecka|viikko|u[gk]e\b"
    )


def names_a_version(header: str) -> bool:
    """Whether a header says that its column tells when a row was published, as ``as_of`` does."""
    return header_matches(header, _VERSION_WORDS)


@lru_cache(maxsize=1024)
def month_number(word: str) -> int | None:
    """The month, from 1 to 12, that a name or its first three or more letters give, or else None.

    So "Dez" and "janv." are months, but "jui", which may be juin or juillet, is not.
    """
    word = fold_text(word).rstrip(".")
    matches = [number for number, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return matches[0] if len(matches) == 1 and len(word) >= 3 and word.isalpha() else None


def _match_year_and_number(cell: str, *patterns: re.Pattern[str]) -> tuple[int, int] | None:
    """The year and the number from the first pattern that matches the whole cell, or None."""
    text = fold_text(cell)
    match = next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)
    return None if match is None else (int(match["year"]), int(match["number"]))


def parse_marked_week(cell: str) -> tuple[int, int] | None:
    """The year and week in a cell such as 2023-W45, 2023-KW45 or "Semana 45, 2023", or None."""
    return _match_year_and_number(cell, *_MARKED_WEEKS)


def parse_bare_code(cell: str) -> tuple[int, int] | None:
    """The year and number in a cell such as 202345 or 2023-11, or None. It is a week or a month."""
    return _match_year_and_number(cell, *_BARE_CODES)


def parse_quarter(cell: str) -> tuple[int, int] | None:
    """The year and quarter in a cell such as 2023-Q1, or None."""
    return _match_year_and_number(cell, *_QUARTERS)


def parse_small_integer(cell: str) -> int | None:
    """The whole number below 10,000 in a cell, or None.

    It may be written as a spreadsheet would format a year or a week: 2,023 or 45.0 or 4.5E+01.
    """
    # Remove a year's thousands separator. Any other comma marks decimals.
    text = re.sub(r"^([12])[,.' ](?=\d{3}$)", r"\1", cell).replace(",", ".")
    if not re.fullmatch(r"[0-9]{1,4}(\.[0-9]{0,20})?([eE]\+?0?[0-3])?", text):
        return None
    return int(float(text)) if float(text).is_integer() and float(text) < 10_000 else None


def parse_lone_week(cell: str) -> int | None:
    """The number of a week that is written without its year, such as 45 or KW45, or None."""
    match = _LONE_WEEK.fullmatch(fold_text(cell))
    return parse_small_integer(cell) if match is None else int(match[1])


def date_fields(cell: str) -> list[str]:
    """Split a date into its numbers and words, without its weekday and time of day.

    "Sat 6-Jan-24 09:00" gives ``["6", "jan", "24"]``.
    """
    return re.findall(
        r"[0-9]+|[^\W\d_]+", _FILLER.sub(" ", fold_text(re.sub(TIME_OF_DAY, "", cell)))
    )


def parse_marked_month(cell: str) -> tuple[int, int] | None:
    """The year and month in a cell such as "March 2023", "2023 Mar" or 2023M03, or None."""
    fields = sorted(date_fields(cell))  # Digits sort before letters, so the year comes first.
    if len(fields) == 2 and re.fullmatch(_YEAR, fields[0]) and (month := month_number(fields[1])):
        return int(fields[0]), month
    return _match_year_and_number(cell, _MARKED_MONTH)


def is_whole_date(cell: str) -> bool:
    """Whether a cell has the shape of a date, such as 20240107, 7/1/24 or "7 January 2024".

    The fields may be in any order, and are not checked to make a real date.
    """
    if re.fullmatch(rf"{_YEAR}(0[1-9]|1[0-2])[0-3]\d({TIME_OF_DAY})?", cell):
        return True
    fields = date_fields(cell)
    words = [field for field in fields if not field.isdecimal()]
    if len(fields) != 3 or len(words) > 1:
        return False
    if words:
        return month_number(words[0]) is not None
    # The fields' lengths spell the shape: "422" for 2024-01-07, and "114" for 7/1/2024. A year of
    # two digits needs dashes, slashes or dots, so "7 1 24" is no date.
    lengths = "".join(str(len(field)) for field in fields)
    lacks_date_separators = not re.search(r"\d[-/.]\s?\d", fold_text(cell))
    return bool(
        re.fullmatch("4[12][12]|[12][12]4" + "|[12][12]2" * (not lacks_date_separators), lengths)
    )


def is_date_or_period(cell: str) -> bool:
    """Whether a cell names a day, or a week, month or quarter with its year.

    A bare code counts only with a dash, a slash or an underscore: 2023-45 does, but 202345 may be a
    mere number.
    """
    if not 5 < len(cell) < 50 or not any(map(str.isdigit, cell)):
        return False
    if (
        is_whole_date(cell)
        or parse_marked_week(cell)
        or parse_marked_month(cell)
        or parse_quarter(cell)
    ):
        return True
    code = parse_bare_code(cell)
    return code is not None and 1 <= code[1] <= 53 and bool(re.search(r"[-/_]", cell))
