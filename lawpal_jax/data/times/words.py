"""What headers and cells say about time, in the languages that agencies write."""

import re
import unicodedata
from functools import lru_cache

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
# What a header names, from the finest. A word for an amount makes it a count, as in "cases_week".
_PART_WORDS = {
    "date": r"(?<!up)(?<!vali)(?<!candi)date|datum|fecha|\b(data|dato|dt)\b",
    "day": r"\b(days?|tag|jour|dia|giorno|dag)\b",
    "week": (
        rf"({_WEEK_WORDS})(?!ly|day|ntag|l\b)|"
        rf"\b({_WEEK_ABBREVIATIONS}|epiwk|sem ?(not|pri|epi))\b"
    ),
    "month": r"month(?!ly)|monat\b|\b(mois|mes|mese|maand|manad)\b",
    "quarter": r"\b(quarter|quartal|trimestre|qtr)\b",
    "year": r"year(?!ly)|jahr\b|\b(yr|annee|an|ano|anio|anno|jaar|ar|aar)\b",
    "time": r"\b(time|t|zeit|temps|tiempo|period|periode|periodo)\b",
}
_AMOUNT_WORDS = (
    r"\b(cases?|deaths?|counts?|total|new|rate|per|age|edad|alter|admissions|falle|casos|stay|"
    r"previous|prior|since|biweek|(last|current|of( the)?) week|7|14)\b|%"
)
COUNT_WORDS = (
    r"\b(cases?|counts?|n|values?|observation|deaths?|totals?|admissions|visits|positives?|"
    r"confirmed|casos|cas|casi|falle|faelle)\b|anzahl|fallzahl"
)
TOTAL_LABEL = re.compile(r"(?i)((grand )?totals?|sum(me)?|(ins)?gesamt|totaal|totale):?")
_START_WORDS = (
    r"start|begin|commenc|anfang|debut|inicio|inizio|\b(ini|from|von|desde|w c|week of|first day)\b"
)
_END_WORDS = r"ending|ended|weekend|enddate|\b(end|ende|fin|fim|fine|to|bis|hasta|w e|last day)\b"
_WEEK_SYSTEM_WORDS = {
    "mmwr": r"mmwr|\bepi ?(week|wk|year)|\bcdc ?week|\b(se|ew)\b|epidemiologic|\bsem (not|pri|epi)",
    "iso": r"\biso(\b|week|year)|\bkw\b|kalenderwoche|meldewoche",
}
_VERSION_WORDS = (
    r"\b(as ?of|issue|version|vintage|release|published|updated?|datenstand|extracted)\b"
)

_WEEK_MARK = (
    r"(?:epi ?week|mmwr(?: ?week)?|iso ?week|kalenderwoche|"
    rf"{_WEEK_WORDS}|{_WEEK_ABBREVIATIONS}|cw|w|s|v|u)"
)
_YEAR = r"(?P<year>(?:1[6-9]|2[01])\d\d)"
_SEPARATOR = r"[-/_.,: ]*"
_MARKED_WEEKS = (
    re.compile(rf"{_YEAR}{_SEPARATOR}{_WEEK_MARK}{_SEPARATOR}(?P<number>\d\d?)"),
    re.compile(rf"{_WEEK_MARK}{_SEPARATOR}(?P<number>\d\d?)(?:[-/_.,: ]+| of | de ){_YEAR}"),
    re.compile(rf"(?P<number>\d\d?){_SEPARATOR}{_WEEK_MARK}{_SEPARATOR}{_YEAR}"),
)
_BARE_CODES = (
    re.compile(rf"{_YEAR}[-/_ ]?(?P<number>\d\d?)"),
    re.compile(rf"{_YEAR}\.(?P<number>\d\d)"),
    re.compile(rf"(?P<number>\d\d?)[-/_. ]{_YEAR}"),
)
_MARKED_MONTH = re.compile(rf"{_YEAR}{_SEPARATOR}m(?P<number>\d\d?)")
_QUARTERS = (
    re.compile(rf"{_YEAR}{_SEPARATOR}[qt](?P<number>[1-4])"),
    re.compile(rf"[qt](?P<number>[1-4]){_SEPARATOR}{_YEAR}"),
)
_LONE_WEEK = re.compile(rf"{_WEEK_MARK}{_SEPARATOR}(\d{{1,4}})")
TIME_OF_DAY = (
    r"[Tt ,]{1,3}\d{1,2}:\d{2}(:\d{2}([.,]\d+)?)? ?([AaPp][Mm])? ?(Z|UTC|[-+]\d{2}(:?\d{2})?)? *$"
)
_FILLER = re.compile(
    r"\b((mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|de|of)\b|(?<=\d)(st|nd|rd|th|er)\b"
)
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2212"), "-")


def fold_text(text: str) -> str:
    """In lower case, and without accents."""
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text.translate(_DASHES))
        text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return text.casefold()


@lru_cache(maxsize=4096)
def header_words(header: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header[:500])
    return " ".join(re.findall(r"[^\W_]+|%", fold_text(spaced)))


def says(header: str, pattern: str) -> bool:
    return bool(re.search(pattern, header_words(header)))


def part_named(header: str) -> str | None:
    """Which of date, day, week, month, quarter, year and time a header names."""
    part = next((part for part in _PART_WORDS if mentions(header, part)), None)
    return None if part != "date" and says(header, _AMOUNT_WORDS) else part


def mentions(header: str, part: str) -> bool:
    return says(header, _PART_WORDS[part])


def names_a_time(header: str) -> bool:
    return part_named(header) is not None


def edge_named(header: str) -> str | None:
    """Whether a header says that its dates start or end their periods."""
    if says(header, r"symptom|sintoma|onset|erkrank|illness"):
        return None
    return "start" if says(header, _START_WORDS) else "end" if says(header, _END_WORDS) else None


def week_system_named(*texts: str) -> str | None:
    """The system of weeks, if the texts name just one."""
    named = [
        name
        for name, words in _WEEK_SYSTEM_WORDS.items()
        if any(says(text, words) for text in texts)
    ]
    return named[0] if len(named) == 1 else None


def is_like_iso(header: str, cell: str) -> bool:
    """Whether weeks are written as in ISO 8601, or named in a language of its users alone."""
    return bool(parse_marked_week(cell)) or says(
        header, r"woche|semaine|settimana|vecka|viikko|u[gk]e\b"
    )


def names_a_version(header: str) -> bool:
    """Whether a column tells when a row was published, and not what it is about."""
    return says(header, _VERSION_WORDS)


@lru_cache(maxsize=1024)
def month_number(word: str) -> int | None:
    """From a month's name, or three or more of its first letters."""
    word = fold_text(word).rstrip(".")
    matches = [number for number, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return matches[0] if len(matches) == 1 and len(word) >= 3 and word.isalpha() else None


def _match_year_and_number(cell: str, *patterns: re.Pattern[str]) -> tuple[int, int] | None:
    text = fold_text(cell)
    match = next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)
    return None if match is None else (int(match["year"]), int(match["number"]))


def parse_marked_week(cell: str) -> tuple[int, int] | None:
    """Such as 2023-W45, 2023-KW45 or Semana 45, 2023."""
    return _match_year_and_number(cell, *_MARKED_WEEKS)


def parse_bare_code(cell: str) -> tuple[int, int] | None:
    """Such as 202345 or 2023-11, which may be a week or a month."""
    return _match_year_and_number(cell, *_BARE_CODES)


def parse_quarter(cell: str) -> tuple[int, int] | None:
    return _match_year_and_number(cell, *_QUARTERS)


def parse_small_integer(cell: str) -> int | None:
    """A whole number below 10,000, also as a spreadsheet may format it: 2,023 or 4.5E+01."""
    text = re.sub(r"^([12])[,.' ](?=\d{3}$)", r"\1", cell).replace(",", ".")
    if not re.fullmatch(r"[0-9]{1,4}(\.[0-9]{0,20})?([eE]\+?0?[0-3])?", text):
        return None
    return int(float(text)) if float(text).is_integer() and float(text) < 10_000 else None


def parse_lone_week(cell: str) -> int | None:
    """Such as 45 or KW45."""
    match = _LONE_WEEK.fullmatch(fold_text(cell))
    return parse_small_integer(cell) if match is None else int(match[1])


def date_fields(cell: str) -> list[str]:
    """A date's numbers and words, without its weekday and time of day."""
    return re.findall(
        r"[0-9]+|[^\W\d_]+", _FILLER.sub(" ", fold_text(re.sub(TIME_OF_DAY, "", cell)))
    )


def parse_marked_month(cell: str) -> tuple[int, int] | None:
    """Such as March 2023, 2023 Mar or 2023M03."""
    fields = sorted(date_fields(cell))
    if len(fields) == 2 and re.fullmatch(_YEAR, fields[0]) and (month := month_number(fields[1])):
        return int(fields[0]), month
    return _match_year_and_number(cell, _MARKED_MONTH)


def is_whole_date(cell: str) -> bool:
    """Whether a cell has the shape of a whole date, in any order."""
    if re.fullmatch(rf"{_YEAR}(0[1-9]|1[0-2])[0-3]\d({TIME_OF_DAY})?", cell):
        return True
    fields = date_fields(cell)
    words = [field for field in fields if not field.isdecimal()]
    if len(fields) != 3 or len(words) > 1:
        return False
    if words:
        return month_number(words[0]) is not None
    lengths = "".join(str(len(field)) for field in fields)
    lacks_date_separators = not re.search(r"\d[-/.]\s?\d", fold_text(cell))
    return bool(
        re.fullmatch("4[12][12]|[12][12]4" + "|[12][12]2" * (not lacks_date_separators), lengths)
    )


def is_date_or_period(cell: str) -> bool:
    """Whether a cell names a day, week, month or quarter by itself, and is no mere number."""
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
