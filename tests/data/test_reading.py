import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lawpal_jax as lp

CLEAN = "date,cases\n2020-03-12,40\n2020-03-13,\n2020-03-14,1234\n"
DATES = np.datetime64("2020-03-12") + np.arange(3)


@pytest.fixture
def read(tmp_path):
    def read(content, reader=lp.read_counts, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(path, **options)

    return read


def assert_clean(data):
    np.testing.assert_array_equal(data["cases"], [40, np.nan, 1234])
    np.testing.assert_array_equal(data.index, DATES)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        "Région de Genève,\n,\n" + CLEAN,
        "Weekly report\nExported,2020-04-01\n\n" + CLEAN + ",\n\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("1234", '"1,234"').replace("13,", "13,NA"),
        CLEAN.replace("1234", "1 234").replace("40", "40.0").replace("13,", "13,NaN"),
        '"date" "cases"\n"1" 2020-03-12 40\n"2" 2020-03-13 NA\n"3" 2020-03-14 1234\n',
        ",Date,cases,note\n0,14/3/2020,1234,late\n1,12/03/2020,40,\n2,13/03/2020,,\n",
        "date,cases\n3/12/2020,40\n3/13/2020,\n3/14/2020,1234\n",
        'date,cases\n12 Mar 2020,40\n"March 13, 2020",\n2020-03-14T00:00:00,1234\n',
    ],
)
def test_files_as_people_save_them(read, content):
    assert_clean(read(content))


def test_workbooks_parquet_and_frames(tmp_path):
    frame = pd.DataFrame({"date": pd.to_datetime(DATES), "cases": pd.array([40, pd.NA, 1234])})
    frame.to_parquet(tmp_path / "a.parquet")
    book = openpyxl.Workbook()
    days = [datetime.datetime(2020, 3, day) for day in (12, 13, 14)]
    for row in [["Title"], [], ["date", "cases"], *zip(days, [40, None, 1234], strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    for source in (frame, frame.set_index("date"), tmp_path / "a.parquet", tmp_path / "a.xlsx"):
        assert_clean(lp.read_counts(source))
    book.create_sheet("Notes").append(["text"])
    book.save(tmp_path / "a.xlsx")
    assert_clean(lp.read_counts(tmp_path / "a.xlsx"))
    book.copy_worksheet(book.active)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(lp.InputError, match="several sheets"):
        lp.read_counts(tmp_path / "a.xlsx")
    assert_clean(lp.read_counts(tmp_path / "a.xlsx", sheet="Sheet"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace("40", "-1"), {}, "row 2.*2020-03-12 is negative.*negative='missing'"),
        (CLEAN.replace("40", "3.5"), {}, "row 2.*'3.5' is not a whole number"),
        (CLEAN.replace("40", "<5"), {}, "row 2.*'<5' is not a number"),
        (CLEAN.replace("1234", "1.000"), {}, "row 4.*thousands"),
        (CLEAN.replace("1234", "1,234"), {}, "row 4.*quotes"),
        (CLEAN.replace("2020-03-14", ""), {}, "row 4.*blank"),
        (CLEAN.replace("03-14", "03-12"), {}, "two reports for 2020-03-12"),
        (CLEAN.replace("2020-03-14", "9020-03-14"), {}, "9020-03-14.*typing error"),
        (CLEAN + "Provisional,1274\n", {}, "row 5.*'Provisional'"),
        (CLEAN, {"columns": "case"}, "Did you mean 'cases'"),
        ("date,cases\n", {}, "no rows"),
        ("", {}, "is empty"),
        ("1,2\n2,3\n", {}, "needs a header"),
        ("a,b\n1,2\n", {}, "no column is clearly the time"),
        ("date,cases,cases\n1,2,3\n", {}, "two columns named"),
        ("date,cases\n01/02/2020,1\n02/02/2020,1\n", {}, "ambiguous"),
        ("week,cases\n2015-W01,1\n2015-W02,1\n", {}, "ISO and MMWR"),
        ("week,cases\n2021-W52,1\n2021-W53,1\n", {}, "row 3.*not a week"),
        ("time,cases\n1,10\n2,15\n3,14\n4,20\n", {"cumulative": True}, "falls at 3.*negative="),
    ],
)
def test_bad_files_name_the_cause(read, content, options, message):
    with pytest.raises(lp.InputError, match=f"counts.csv.*{message}"):
        read(content, **options)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(101 * 2**20)
    with pytest.raises(lp.InputError, match="limit of 100 MiB"):
        lp.read_counts(tmp_path / "huge.csv")


def test_weeks(read):
    turn = "week,cases\n2020-W52,1\n2020-W53,2\n2021-W01,3\n"
    np.testing.assert_array_equal(read(turn, unit="week").times, [1, 2, 3])
    assert str(read(turn).index[0]).startswith("2020-12-27")
    assert str(read(turn, weeks="mmwr").index[0]).startswith("2020-12-26")
    starting = read("date,cases\n2020-12-21,1\n2020-12-28,2\n2021-01-04,3\n", dated="start")
    np.testing.assert_array_equal(starting.index, read(turn).index)


def test_a_last_row_of_totals_is_left_out_with_a_warning(read):
    with pytest.warns(lp.LawpalWarning, match="row 5: this row of totals"):
        assert_clean(read(CLEAN + "Total,1274\n"))
    assert (
        read("age,time,cases\n0,1,2\nTotal,1,2\n0,2,3\nTotal,2,3\n", strata="age")["cases"].size
        == 4
    )


def test_counts_in_exponent_form_are_a_stream(read):
    assert read("time,cases,deaths\n1,4.0E+01,0\n2,1.2E+03,3\n")["cases"].tolist() == [40, 1200]


def test_both_forms_of_an_accent_are_one_label(read):
    data = read("time,town,cases\n1,Z\u00fcrich,4\n2,Zu\u0308rich,5\n", strata="town")
    assert data["cases"].tolist() == [[4], [5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,cases\n43902,4\n43903,5\n", "serial dates"),
        ("time,town,cases\n1,\u6b66\u6c49,4\n2,\u6b66\u6c49,5\n".encode("gbk"), "give encoding"),
    ],
)
def test_a_guess_is_announced(read, content, message):
    with pytest.warns(lp.LawpalWarning, match=message):
        assert read(content)["cases"].tolist() == [4, 5]


def test_running_totals(read):
    totals = "time,cases\n1,10\n2,15\n3,\n4,20\n5,19\n"
    data = read(totals, cumulative=True, negative="missing")
    np.testing.assert_array_equal(data["cases"], [10, 5, 5, np.nan])
    np.testing.assert_array_equal(data.schedules["cases"].starts, [0, 1, 2, 4])
    assert read(totals, cumulative=True, first=2, last=4)["cases"][0] == 5
    assert np.isnan(read(totals, cumulative=True, last=4, start=-30)["cases"][0])
    with pytest.warns(lp.LawpalWarning, match="running totals"):
        read("cases\n" + "\n".join(map(str, range(12))))


def test_small_files(read):
    np.testing.assert_array_equal(read("cases\n40\n\n44\n")["cases"], [40, np.nan, 44])
    np.testing.assert_array_equal(
        read("cases\n0\n0\n0\n0\n1\n3\n8\n")["cases"], [0, 0, 0, 0, 1, 3, 8]
    )
    np.testing.assert_array_equal(read("date,cases\n2020-03-12,3.0\n")["cases"], [3])


def test_long_tables_keep_their_labels_and_meet_the_models_order(read):
    data = read("time,unit,cases\n1,06,5\n1,NA,7\n1,01,3\n2,01,4\n2,NA,8\n", strata="unit")
    assert list(data.to_frame()) == ["cases[06]", "cases[NA]", "cases[01]"]
    flows, streams = {"in": lp.Inflow("A", [3, 5, 7])}, {"cases": lp.Incidence("in")}
    model = lp.Model(["A"], {}, flows, streams, strata={"unit": ["01", "06", "NA"]})
    expected = lp.log_likelihood(model, {}, [[3, 5, 7], [4, None, 8]])
    assert lp.log_likelihood(model, {}, data) == expected
    assert lp.log_likelihood(model, {}, read(data.to_frame().to_csv())) == expected


def test_a_weekly_column_in_a_daily_table(read):
    rows = [f"{day},{day % 3},{5 if day % 7 == 0 else ''}" for day in range(1, 15)]
    data = read("\n".join(["day,cases,deaths", *rows]), window={"deaths": 7})
    np.testing.assert_array_equal(data.schedules["deaths"].starts, [0, 7])
    assert len(data["cases"]) == 14


def test_line_lists_are_counted_into_windows(read):
    events = "id,onset_date,age\na,2020-03-01,x\nb,2020-03-07,y\nc,2020-03-07,x\nd,2020-03-17,x\n"
    data = read(events, lp.read_line_list, window=7, strata="age")
    np.testing.assert_array_equal(data["cases"], [[2, 1], [0, 0], [1, 0]])
    np.testing.assert_array_equal(data.times, [7, 14, 17])


@given(st.lists(st.none() | st.integers(0, 10**9), min_size=1, max_size=7))
def test_a_table_survives_a_round_trip(counts):
    data = lp.Counts(counts, DATES[0] + 7 * np.arange(len(counts)))
    again = lp.read_counts(data.to_frame())
    np.testing.assert_array_equal(again["cases"], data["cases"])
    assert again.schedules == data.schedules
