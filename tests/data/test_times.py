"""Times as agencies write them."""

import numpy as np
import pandas as pd
import pytest
from helpers import sir
from surveillance import assert_reads, days, sample

import lawpal_jax as lp

SEASON = [11, 24, 47, 90, 62, 30]
MONTH_ENDS = ["2023-01-31", "2023-02-28", "2023-03-31", "2023-04-30", "2023-05-31"]
MONTHS = [31, 28, 31, 30, 31]


@pytest.fixture
def read(tmp_path):
    def read(header, *cells, reader=lp.read_counts, **options):
        """A table of those times, with the counts 1, 2 and so on."""
        rows = [f"{cell};{count}" for count, cell in enumerate(cells, 1)]
        (tmp_path / "a.csv").write_text("\n".join([f"{header};cases", *rows]), encoding="utf-8")
        return reader(tmp_path / "a.csv", **options)

    return read


@pytest.mark.parametrize(
    ("name", "options", "counts", "ends", "lengths"),
    [
        ("year-and-week-columns", {"weeks": "mmwr"}, SEASON, days("2022-12-17", 6, 7), 7),
        (
            "year-and-week-columns",
            {"weeks": "mmwr", "time": ["YEAR", "WEEK"]},
            SEASON,
            days("2022-12-17", 6, 7),
            7,
        ),
        (
            "year-and-week-columns",
            {"weeks": "mmwr", "time": "week", "first": "2022-W52", "last": 202301},
            [47, 90],
            days("2022-12-31", 2, 7),
            7,
        ),
        (
            "week-numbers-as-days",
            {"unit": "day"},
            [2, 5, 13, 31, 22, 9],
            [7, 14, 21, 28, 35, 42],
            7,
        ),
        ("week-numbers-as-days", {"unit": "week", "last": 2}, [2, 5], [1, 2], 1),
        ("yyyyww-as-numbers", {"weeks": "iso"}, SEASON, days("2023-12-17", 6, 7), 7),
        ("day-of-month-beats-date", {}, [4, 7, 12, 19, 33], days("2023-03-29", 5), 1),
        ("monthly", {}, [31, 56, 93, 60], MONTH_ENDS[:4], MONTHS[:4]),
        ("monthly", {"dated": "start"}, [31, 56, 93, 60], MONTH_ENDS[:4], MONTHS[:4]),
        ("monthly", {"date_format": "%Y-%m"}, [31, 56, 93, 60], MONTH_ENDS[:4], MONTHS[:4]),
        ("monthly", {"window": "accumulate"}, [31, 56, 93, 60], MONTH_ENDS[:4], MONTHS[:4]),
        ("monthly", {"first": "2023-02", "last": "2023-03"}, [56, 93], MONTH_ENDS[1:3], [28, 31]),
        ("monthly-end-dated", {}, [31, 56, 93, 60, 40], MONTH_ENDS, MONTHS),
        ("week-starting-header", {}, [5, 14, 33, 21], days("2023-10-08", 4, 7), 7),
        ("week-starting-header", {"dated": "start"}, [5, 14, 33, 21], days("2023-10-08", 4, 7), 7),
        ("week-starting-header", {"dated": "end"}, [5, 14, 33, 21], days("2023-10-02", 4, 7), 7),
        ("spreadsheet-serial-dates", {}, [12, 19, 41], days("2024-01-07", 3, 7), 7),
        ("units-row", {"columns": "cases"}, [12, 19, 41], days("2024-01-07", 3, 7), 7),
        ("kw-weeks", {}, [5, 14, 33], days("2023-11-12", 3, 7), 7),
        (
            "dates-as-columns",
            {"where": {"District": "Ashby"}, "cumulative": True},
            [1, 3, 5, 8],
            days("2023-03-12", 4),
            1,
        ),
        (
            "ages-without-times",
            {"columns": {"cases": ["young", "old"]}},
            [[2, 1], [5, 3], [11, 4]],
            [1, 2, 3],
            1,
        ),
    ],
)
def test_files_in_the_layouts_of_agencies(name, options, counts, ends, lengths):
    assert_reads(lp.read_counts(sample(name), **options), counts, ends, lengths)


def test_numbered_weeks_stay_the_models_time_until_its_unit_is_given():
    with pytest.warns(lp.LawpalWarning, match="numbers weeks.*unit='day' for windows of 7 days"):
        data = lp.read_counts(sample("week-numbers-as-days"))
    assert data.times.tolist() == [1, 2, 3, 4, 5, 6]


ISO, MMWR = ["2023-12-31", "2024-01-07"], ["2023-12-30", "2024-01-06"]


@pytest.mark.parametrize(
    ("header", "cells", "ends"),
    [
        ("week", ["2023W52", "2024w1"], ISO),
        ("date", ["2023 week 52", "2024 Week 01"], ISO),
        ("Meldewoche", ["2023-52", "2024-01"], ISO),
        ("Zeitraum", ["KW 52/2023", "KW 1/2024"], ISO),
        ("Woche", ["52. KW 2023", "1. KW 2024"], ISO),
        ("Semaine", ["2023-S52", "2024-S01"], ISO),
        ("Settimana", ["2023_52", "2024_01"], ISO),
        ("ISO week", ["52/2023", "1/2024"], ISO),
        ("epiweek", ["202352", "202401"], MMWR),
        ("SE", ["202352", "202401"], MMWR),
        ("Semana epidemiológica", ["Semana 52 de 2023", "Semana 1 de 2024"], MMWR),
        ("MMWR Year;MMWR Week", ["2023;52", "2024;1"], MMWR),
        ("ISO_YEAR;ISO_WEEK;MMWR_YEAR;MMWR_WEEK", ["2023;52;2023;52", "2024;1;2024;1"], ISO),
        ("Jahr;KW", ["2023;KW52", "2024;KW01"], ISO),
        ("ISO year;ISO week", ["2.023E+03;5.2E+01", "2,024;1.0"], ISO),
        ("Año;SE", ["2023;52", "2024;1"], MMWR),
        ("Season;Year;Epi week", ["2023/24;2023;52", "2023/24;2024;1"], MMWR),
        ("By MMWR week\nyear;week", ["2023;52", "2024;1"], MMWR),
        ("year;week", ["2014;52", "2014;53"], ["2014-12-27", "2015-01-03"]),
        ("year;week", ["2015;52", "2015;53"], ["2015-12-27", "2016-01-03"]),
        ("Week commencing", ["25/12/2023", "01/01/2024"], ISO),
        ("Weeks beginning Monday\ndate", ["2023-12-25", "2024-01-01"], ISO),
        (
            "ISO_WEEKSTARTDATE;MMWR_WEEKSTARTDATE",
            ["2023-12-25;2023-12-24", "2024-01-01;2023-12-31"],
            ISO,
        ),
        ("data_iniSE;SE", ["2023-12-24;202352", "2023-12-31;202401"], MMWR),
        ("MMWR week", ["2023-12-24", "2023-12-31"], MMWR),
        ("MMWR week", ["2023-12-30", "2024-01-06"], MMWR),
        ("date;week", ["2023-12-25;52", "2024-01-01;1"], ISO),
        ("Start date;End date", ["2023-12-24;2023-12-30", "2023-12-31;2024-01-06"], MMWR),
        ("as_of;target_end_date", ["2024-02-01;2023-12-30", "2024-02-01;2024-01-06"], MMWR),
        ("Week ending", ["45290", "45297"], MMWR),
        ("Week ending", ["Saturday, December 30th 2023", "Sat 6-Jan-24"], MMWR),
        ("Datum", ["31. Dezember 2023", "7. Jänner 2024"], ISO),
    ],
)
def test_weeks_in_their_spellings(read, header, cells, ends):
    assert_reads(read(header, *cells), [1, 2], ends, 7)


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("year;month", ["2023;12", "2024;1", "2024;2"], {}),
        ("Année;Mois", ["2023;décembre", "2024;janv.", "2024;février"], {}),
        ("period", ["Dec 2023", "January 2024", "2024 Feb"], {}),
        ("time", ["2023M12", "2024M01", "2024M02"], {}),
        ("yearmonth", ["202312", "202401", "202402"], {}),
        ("Monat", ["12.2023", "01.2024", "02.2024"], {}),
        ("month", ["Dec-23", "Jan-24", "Feb-24"], {}),
        ("month", ["2023-12-01", "2024-01-01", "2024-02-01"], {}),
        ("month", ["Dec", "Jan", "Feb"], {"year": 2023}),
        ("date", ["2023-12-01", "2024-01-01", "2024-02-01"], {"dated": "start"}),
        ("date", ["2023-12-15", "2024-01-15", "2024-02-15"], {"window": "month"}),
    ],
)
def test_months_in_their_spellings(read, header, cells, options):
    ends = ["2023-12-31", "2024-01-31", "2024-02-29"]
    assert_reads(read(header, *cells, **options), [1, 2, 3], ends, [31, 31, 29])


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("day;month;year", ["31;12;2023", "1;1;2024"], {}),
        ("Year;Month;Date", ["2023;December;31", "2024;January;1"], {}),
        ("year;day", ["2023;365", "2024;1"], {}),
        ("month;day", ["12;31", "1;1"], {"year": 2023}),
        ("a;b;c", ["2023;12;31", "2024;1;1"], {"time": ["a", "b", "c"]}),
        ("dateRep;year_week", ["31/12/2023;2023-52", "01/01/2024;2024-01"], {}),
        ("when", ["2023-12-31 23:30:00+01:00", "2024-01-01T00:10"], {}),
    ],
)
def test_days_in_their_spellings(read, header, cells, options):
    assert_reads(read(header, *cells, **options), [1, 2], ["2023-12-31", "2024-01-01"], 1)


def test_quarters_and_absent_months(read):
    assert_reads(
        read("period", "2023-Q4", "Q1 2024"), [1, 2], ["2023-12-31", "2024-03-31"], [92, 91]
    )
    assert_reads(read("month", "2023-01", "2023-04"), [1, 2], None, [31, 30])
    filled = read("month", "2023-01", "2023-04", absent="zero", last="2023-05")
    assert_reads(filled, [1, 0, 0, 2, 0], MONTH_ENDS, MONTHS)


def test_weeks_without_a_year(read):
    assert_reads(read("week", "52", "1", year=2023, weeks="iso"), [1, 2], ISO, 7)
    assert_reads(
        read("week", "2", "1", "52", year=2023, weeks="mmwr"), [3, 2, 1], [*MMWR, "2024-01-13"]
    )
    assert_reads(read("time", "1", "2", time_unit="week"), [1, 2], [7, 14], 7)


@pytest.mark.parametrize(
    ("header", "cells", "options", "message"),
    [
        ("week", ["1", "2"], {"weeks": "iso"}, "year of these weeks is lacking"),
        ("week", ["51", "52", "1"], {}, "year of these weeks is lacking"),
        ("month", ["1", "2"], {"unit": "day"}, "year of these months is lacking"),
        ("month;day", ["3;31", "4;1"], {}, "year of these days is lacking"),
        ("day", ["30", "31", "1"], {}, "month or year is lacking"),
        ("year;week", ["2023;1", "2023;2"], {}, "weeks='iso' or weeks='mmwr'"),
        ("year;week", ["2023;52", "2023;53"], {}, "row 3.*53 is not a week of 2023"),
        ("year;month;day", ["2023;2;28", "2023;2;29"], {}, "row 3.*not a day of that month"),
        ("date", ["202301", "202302"], {}, "may be a week or a month"),
        ("date", ["1/2/23", "2/2/23"], {}, "'%d/%m/%y' or date_format='%m/%d/%y'"),
        ("date", ["25/8/57", "26/8/57"], {}, "not a date"),
        (
            "onset_date;report_date",
            ["2023-01-01;2023-01-04", "2023-01-02;2023-01-05"],
            {},
            "several",
        ),
        ("a;b", ["2023;1", "2023;2"], {"time": ["a", "b"]}, "a year with a week"),
    ],
)
def test_what_a_file_leaves_open_is_asked(read, header, cells, options, message):
    with pytest.raises(lp.InputError, match=message):
        read(header, *cells, **options)


@pytest.mark.parametrize(
    ("text", "options", "ends"),
    [
        (";2023-KW52;2024-KW01\nBerlin;4;\nBremen;1;2", {"where": {"label": "Berlin"}}, ISO),
        ("place,X2023.12.30,X2024.01.06\nhere,4,0", {}, MMWR),
        ("place,12/30/23,1/6/24\n-,-,-\nhere,4,0", {}, MMWR),
        ("year,Jan,Feb\n2023,4,0", {}, MONTH_ENDS[:2]),
        ("year,Week 1,Week 2\n2024,4,0", {"weeks": "iso"}, ["2024-01-07", "2024-01-14"]),
    ],
)
def test_times_across_the_top(tmp_path, text, options, ends):
    (tmp_path / "a.csv").write_text(text)
    assert_reads(lp.read_counts(tmp_path / "a.csv", blank="zero", **options), [4, 0], ends)


WEEKLY = pd.date_range("2023-12-31", periods=3, freq="7D")


@pytest.mark.parametrize(
    "index",
    [
        WEEKLY,
        WEEKLY.to_period("W"),
        WEEKLY.tz_localize("Asia/Tokyo"),
        pd.Index(WEEKLY.date),
        pd.Index(WEEKLY.strftime("%Y-%m-%d")),
        (WEEKLY - pd.Timedelta(days=6)).rename("week_start"),
        pd.MultiIndex.from_tuples([(2023, 52), (2024, 1), (2024, 2)], names=["year", "iso_week"]),
    ],
)
def test_a_pandas_index_is_used(index):
    series, params = pd.Series([9, 14, 17], index), {"beta": 0.3, "gamma": 0.2, "q": 0.5}
    for data in (lp.read_counts(series), lp.read_counts(series.to_frame("n")), lp.Counts(series)):
        assert_reads(data, [9, 14, 17], days("2023-12-31", 3, 7), 7)
    expected = lp.log_likelihood(MODEL, params, lp.Counts([9, 14, 17], [7, 14, 21]), "pal")
    assert expected != lp.log_likelihood(MODEL, params, [9, 14, 17], "pal")
    for data in (series, {"cases": series}, series.to_frame("cases")):
        assert lp.log_likelihood(MODEL, params, data, "pal") == expected


MODEL = sir()


def test_pandas_months_and_row_labels():
    daily = pd.Series(1, pd.date_range("2023-01-01", "2023-03-31"))
    by_period = daily.groupby(daily.index.to_period("M")).sum()
    for series in (daily.resample("MS").sum(), daily.resample("ME").sum(), by_period):
        assert_reads(lp.Counts(series), MONTHS[:3], MONTH_ENDS[:3], MONTHS[:3])
    assert_reads(lp.Counts([1, 2, 3], by_period.index), [1, 2, 3], MONTH_ENDS[:3], MONTHS[:3])
    census = lp.read_counts(daily.resample("MS").first(), dated="end")
    assert_reads(census, [1, 1, 1], ["2023-01-01", "2023-02-01", "2023-03-01"])
    assert_reads(lp.Counts(pd.Series([4, 5], [10, 30])), [4, 5], [1, 2])
    assert_reads(lp.Counts(pd.Series([4, 5], pd.Index([7, 14], name="day"))), [4, 5], [7, 14], 7)


def test_a_series_stands_for_a_configs_data_and_for_a_schedule():
    series = pd.Series([9, 14, 17], WEEKLY, name="visits")
    assert_reads(lp.load_config("sir", series).data, [9, 14, 17], days("2023-12-31", 3, 7), 7)
    simulated = lp.simulate(MODEL, {"beta": 0.3, "gamma": 0.2, "q": 0.5}, 0, like=series).data
    np.testing.assert_array_equal(simulated.index, WEEKLY)


def test_dates_that_displace_a_count_of_weeks_say_so(read):
    rows = "week;week_ending", "1;2023-10-07", "2;2023-10-14"
    with pytest.warns(lp.LawpalWarning, match="For a model in weeks, give unit='week'"):
        assert list(read(*rows).times) == [7, 14]
    assert list(read(*rows, unit="week").times) == [1, 2]
