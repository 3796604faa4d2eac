"""Random series in every layout come back the same, and nothing raises but InputError."""

import csv
import datetime
import gzip
import io
import random
import zipfile
from contextlib import suppress

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from surveillance import FILES, assert_reads, quietly

import lawpal_jax as lp
from lawpal_jax.data.advice import as_toml

DAY = datetime.timedelta(days=1)
GERMAN = (
    "Januar Februar März April Mai Juni Juli August September Oktober November Dezember".split()
)


def iso(end):
    return end.isocalendar()[:2]


def mmwr(end):
    """A week belongs to the year that holds its Wednesday."""
    wednesday = end - 3 * DAY
    return wednesday.year, (wednesday.timetuple().tm_yday - 1) // 7 + 1


def formatted(layout, before=0):
    return lambda end: [(end - before * DAY).strftime(layout)]


def coded(layout, number):
    return lambda end: layout.format(*number(end)).split("|")


def month(end):
    return end.year, end.month


# The calendar, the headers, a window's cells from its last day, and what settles them.
LAYOUTS = [
    ("day", "date", formatted("%Y-%m-%d"), {}),
    ("day", "Datum", formatted("%d.%m.%Y"), {"date_format": "%d.%m.%Y"}),
    ("day", "report_date", formatted("%m/%d/%Y"), {"date_format": "%m/%d/%Y"}),
    ("day", "date", formatted("%m/%d/%y"), {"date_format": "%m/%d/%y"}),
    ("day", "fecha", formatted("%Y%m%d"), {}),
    ("day", "date", formatted("%d %b %Y"), {}),
    ("day", "date", lambda end: [str((end - datetime.date(1899, 12, 30)).days)], {}),
    ("day", "day|month|year", lambda end: [str(end.day), str(end.month), str(end.year)], {}),
    ("iso", "week", coded("{}-W{:02}", iso), {"weeks": "iso"}),
    ("iso", "Woche", coded("{}-KW{}", iso), {}),
    ("iso", "week", coded("{}{:02}", iso), {"weeks": "iso"}),
    ("iso", "Année|Semaine", coded("{}|{}", iso), {"weeks": "iso"}),
    ("iso", "ISO_YEAR|ISO_WEEK", coded("{}|{}", iso), {}),
    ("iso", "week_start", formatted("%Y-%m-%d", 6), {}),
    ("iso", "Week ending", formatted("%d/%m/%Y"), {"date_format": "%d/%m/%Y"}),
    ("mmwr", "epiweek", coded("{}{:02}", mmwr), {}),
    ("mmwr", "YEAR|WEEK", coded("{}|{}", mmwr), {"weeks": "mmwr"}),
    ("mmwr", "MMWR week", coded("{}-W{:02}", mmwr), {}),
    ("mmwr", "MMWR week", formatted("%Y-%m-%d", 6), {}),
    ("month", "month", coded("{}-{:02}", month), {}),
    ("month", "month", coded("{}{:02}", month), {}),
    ("month", "period", formatted("%B %Y"), {}),
    ("month", "Jahr|Monat", lambda end: [str(end.year), GERMAN[end.month - 1]], {}),
    ("month", "month", formatted("%Y-%m-01"), {}),
    ("month", "date", formatted("%Y-%m-%d"), {}),
]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]


def window_ends(calendar, year, lead, size):
    """From shortly before a new year. 2003, 2008, 2014, 2009, 2015 and 2020 have a week 53."""
    rule = {"day": "D", "iso": "W-SUN", "mmwr": "W-SAT", "month": "ME"}[calendar]
    first = pd.date_range(end=f"{year}-12-31", periods=lead, freq=rule)[0]
    return list(pd.date_range(first, periods=size, freq=rule).date)


def as_file(rows, form):
    if form == "xlsx":
        book, file = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append([int(cell) if cell.isdigit() else cell for cell in row])
        book.save(file)
        return file.getvalue()
    encoding, separator, line_end = form
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=line_end).writerows(rows)
    return text.getvalue().encode(encoding)


@pytest.mark.parametrize("layout", range(len(LAYOUTS)))
@settings(max_examples=20)
@given(
    year=st.sampled_from([2003, 2008, 2009, 2014, 2015, 2019, 2020, 2022, 2023]),
    lead=st.integers(1, 6),
    counts=st.lists(st.integers(0, 10**6), min_size=2, max_size=16),
    shape=st.sampled_from(["plain", "long", "across", "totals", "shuffled"]),
    form=st.tuples(*map(st.sampled_from, (ENCODINGS, ",;\t|", ["\n", "\r\n", "\r"])))
    | st.sampled_from(["xlsx", ("utf-8", " ", "\n")]),
    is_titled=st.booleans(),
)
def test_a_series_comes_back(tmp_path_factory, layout, year, lead, counts, shape, form, is_titled):
    calendar, headers, cells_of, settling = LAYOUTS[layout]
    ends = window_ends(calendar, year, lead, len(counts))
    times, options = [cells_of(end) for end in ends], {}
    values = list(map(str, np.cumsum(counts) if shape == "totals" else counts))
    rows = [[*time, value] for time, value in zip(times, values, strict=True)]
    header = [*headers.split("|"), "cases"]
    if shape == "totals":
        options = {"cumulative": True, "first_total": "count"}
    elif shape == "shuffled":
        random.Random(year).shuffle(rows)
    elif shape == "long":
        rows = [[place, *row] for row in rows for place in ("Zürich", "Genève")]
        header, options = ["région", *header], {"where": {"région": "Genève"}}
    elif shape == "across" and headers in ("date", "Woche", "period") and not times[0][0].isdigit():
        header, rows = ["place", *(time[0] for time in times)], [["here", *values]]
    if form[0] == "cp1252":  # So few accents fit several code pages.
        options["encoding"] = "cp1252"
    path = tmp_path_factory.getbasetemp() / "series"
    path.write_bytes(as_file([["Relevé"], []] * is_titled + [header, *rows], form))
    expected = (
        counts,
        list(map(str, ends)),
        {"day": 1, "month": [e.day for e in ends]}.get(calendar, 7),
    )
    with quietly():
        assert_reads(lp.read_counts(path, **options, **settling), *expected)
        try:
            unaided = lp.read_counts(path, **options)
        except lp.InputError as error:
            assert any(name in str(error) for name in settling)
        else:
            assert_reads(unaided, *expected)


SAMPLES = [path.read_bytes() for path in sorted(FILES.glob("*.csv"))]
SCRAPS = [
    *(bytes([byte]) for byte in b'\x00\xff\n\r\t ,;"-./019W[]'),
    *"NA 1e999 -1 0000 9999 2020-W53 ² ٣ 00:00 year week month date Total".encode().split(),
    b"9" * 20,
]
MOMENTS = ["2023-06-03", "2023-06", "2023-W45", "0000-00", "9999-12-31", "x", "", 2, -1e300, 202350]
NAMES = ["date", "cases", "age", "week", "YEAR", "total", "region", "", "x"]
VALUES = {
    "time": [*NAMES, ["YEAR", "WEEK"], ["year", "month", "day"], ["date", "date"], [], 3],
    "columns": [*NAMES, ["young", "old"], {"cases": ["young", "old"]}, {"cases": []}, {}, [], 3],
    "strata": [*NAMES, ["age", "age"], 3],
    "where": [{"age": "old"}, {"age": []}, {"age": ["all", "old"]}, {"District": "Ashby"}, "x"],
    "exclude": [{"age": "all"}, {"cases": 12}, {"date": ""}, ["x"]],
    "latest": NAMES,
    "first": [*MOMENTS, [1]],
    "last": [*MOMENTS, float("inf")],
    "start": MOMENTS,
    "window": [
        1,
        7,
        0,
        0.3,
        1e300,
        1e-300,
        *"day week month year accumulate x".split(),
        [7, 7, 7],
        [],
        {"cases": 7},
        [[1], 2],
    ],
    "unit": ["day", "week", "x"],
    "dated": ["start", "end"],
    "first_total": ["count", "baseline"],
    "negative": ["missing"],
    "revisions": ["add", "replace"],
    "per": ["day", "week", "window"],
    "zero": ["-", ["X", 12], ""],
    "missing": ["-", ["X", 12], ""],
    "blank": ["zero"],
    "absent": ["zero", "missing"],
    "date_format": ["%Y-%m", "%d/%m/%y", "%Y-%m-%d", "serial", "%", "%Y%Y", "%G", ""],
    "weeks": ["iso", "mmwr", "x"],
    "year": [2020, 2199, 0],
    "time_unit": ["day", "week"],
    "thousands": [".", ",", " ", "\\", "", "ab"],
    "encoding": ["utf-16", "latin-1", "hex", "idna", "unicode_escape", "x"],
    "sheet": ["x"],
    "add_up": [True],
    "cumulative": [True],
}
FOR_COUNTS = set(
    """columns latest dated first_total negative blank absent thousands add_up cumulative revisions
    per zero""".split()
)


def damaged(raw, rng):
    for _ in range(rng.choice([0, 0, 1, 1, 2, 6])):
        place = rng.randrange(len(raw) + 1)
        raw = raw[:place] + rng.choice([b"", *SCRAPS]) + raw[place + rng.choice([0, 0, 1, 4, 30]) :]
    return raw


def some_options(rng):
    return {name: rng.choice(VALUES[name]) for name in rng.sample(list(VALUES), rng.randrange(4))}


def packed(raw, rng):
    frame = pd.read_csv(io.BytesIO(raw), dtype=str, encoding="latin-1", on_bad_lines="skip")
    file = io.BytesIO()
    kind = rng.choice(["gzip", "parquet", "xlsx", "sheet"])
    if kind == "gzip":
        return damaged(gzip.compress(raw, mtime=0), rng)
    if kind == "parquet":
        return damaged(frame.to_parquet(), rng)
    frame.to_excel(file, index=False)
    if kind == "xlsx":
        return damaged(file.getvalue(), rng)
    other = io.BytesIO()
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(other, "w") as target:
        for name in source.namelist():
            target.writestr(
                name, damaged(source.read(name), rng) if "sheet" in name else source.read(name)
            )
    return other.getvalue()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 9))]
)
@pytest.mark.exhaustive_after(3)
def test_fuzzed_files_and_options(tmp_path, seed):
    rng, path, successes = random.Random(seed), tmp_path / "a", 0
    for case in range(1000):
        raw, options = rng.choice(SAMPLES), some_options(rng)
        path.write_bytes(damaged(raw, rng) if case % 20 else packed(raw, rng))
        reader = (
            lp.read_line_list if case % 3 == 0 and not FOR_COUNTS & set(options) else lp.read_counts
        )
        with quietly(), suppress(lp.InputError):
            data = reader(path, **options)
            assert np.all(np.diff(data.times) > 0)
            successes += 1
    assert successes > 60


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 5))]
)
def test_fuzzed_configs(tmp_path, seed):
    rng, successes = random.Random(seed), 0
    head = '[model]\ncatalog = "sir"\n[parameters]\nq = { value = 0.5, support = [0, 1] }\n[data]\n'
    for case in range(500):
        options = {"file": "a.csv", "line_list": case % 4 == 0} | some_options(rng)
        text = head + "\n".join(f"{key} = {as_toml(value)}" for key, value in options.items())
        (tmp_path / "a.csv").write_bytes(rng.choice(SAMPLES))
        (tmp_path / "a.toml").write_bytes(damaged(text.encode(), rng))
        with quietly(), suppress(lp.InputError):
            successes += lp.load_config(tmp_path / "a.toml").data.times[0] > 0
    assert successes > 10
