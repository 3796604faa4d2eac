"""Numbers that look like counts, columns that look like times or versions, and notes."""

import io

import numpy as np
import pandas as pd
import pytest
import rdata
from surveillance import assert_reads, days, quietly, sample

import lawpal_jax as lp


def table(text):
    return pd.read_csv(io.StringIO(text.replace(" ", "\n")), dtype=str, keep_default_na=False)


def series(header, values, every=1):
    return pd.DataFrame({"date": days("2024-01-06", len(values), every), header: values})


def versions(additions):
    weeks = days("2024-01-06", 12, 7)
    rows = [
        (weeks[at + 1 + age], weeks[at], n) for at in range(6) for age, n in enumerate(additions)
    ]
    return pd.DataFrame(rows, columns=["as_of", "date", "cases"])


def test_versions_that_hold_additions():
    path = sample("increments")
    assert_reads(lp.read_counts(path, revisions="add"), [100] * 8 + [95, 70])
    assert_reads(lp.read_counts(path, revisions="add", as_of="2024-01-24"), [100, 95, 70])
    known = lp.read_versions(path, revisions="add").at()
    np.testing.assert_allclose(known.completeness["new_reports"][-2:], [0.95, 0.7], atol=0.01)


def test_additions_by_place_with_a_retraction_and_a_blank():
    frame = table("as_of,time,place,n 1,1,a,5 2,1,a,-1 1,1,b,2 2,2,a,3 2,2,b,1 3,2,b,")
    assert_reads(lp.read_counts(frame, revisions="add", strata="place"), [[4, 2], [3, None]])
    assert_reads(lp.read_counts(frame, revisions="add", add_up=True), [6, None])
    twice = table("as_of,time,n 1,1,5 2,1,1 2,1,2")
    assert_reads(lp.read_counts(twice, revisions="add", add_up=True), [8])


@pytest.mark.parametrize("additions", [(70, 25, 5), (10, 60, 25, 5), (9, 0, 0)])
def test_revisions_that_fall_draw_a_question(additions):
    with pytest.warns(lp.LawpalWarning, match="revisions='add'.*revisions='replace'"):
        assert_reads(lp.read_counts(versions(additions), latest="as_of"), [additions[-1]] * 6)
    lp.read_counts(versions(additions), latest="as_of", revisions="replace")


def test_ordinary_revisions_draw_none():
    assert_reads(lp.read_counts(versions((70, 102, 100)), latest="as_of"), [100] * 6)
    assert_reads(lp.read_counts(versions(("?", 100)), latest="as_of"), [100] * 6)


def test_averages_are_scaled_to_their_windows():
    assert lp.read_counts(sample("weekly-average"), per="day")["case_7d_avg"].sum() == 1421
    weekly = series("avg", [10.43, None, 2], 7)
    assert_reads(lp.read_counts(weekly[::-1], per="day", unit="week"), [73, None, 14])
    assert_reads(lp.read_counts(table("month,n 2024-01,2 2024-02,2"), per="day"), [62, 58])
    assert_reads(lp.read_counts(series("cases_7d", [70, 84]), per="week"), [10, 12])
    with quietly():
        assert_reads(lp.read_counts(table("week,n 1,2 2,3"), per="day"), [14, 21])
    with pytest.raises(lp.InputError, match="not a whole number.*per='day'"):
        lp.read_counts(weekly)
    with pytest.raises(lp.InputError, match="not averages"):
        lp.read_counts(weekly, per="day", cumulative=True)


def test_measurements_are_not_scaled():
    frame = series("mean_load", [1.5, 2.5], 7).assign(cases=[1.5, 3])
    data = lp.read_counts(frame, per="day", real="mean_load")
    assert (data["mean_load"].tolist(), data["cases"].tolist()) == ([1.5, 2.5], [10, 21])
    assert data.real == {"mean_load"}


@pytest.mark.parametrize(
    ("header", "every", "advice"),
    [
        ("case_7d_avg", 7, "day"),
        ("Mean daily admissions", 7, "day"),
        ("7-Tage-Mittelwert", 7, "day"),
        ("new_cases_smoothed", 1, "day"),
        ("cases_last_7_days", 1, "week"),
    ],
)
def test_a_header_that_names_an_average_draws_a_question(header, every, advice):
    frame = series(header, [4, 9, 6], every)
    with pytest.warns(lp.LawpalWarning, match=f"per='{advice}'.*per='window'"):
        lp.read_counts(frame)
    assert_reads(lp.read_counts(frame, per="window"), [4, 9, 6])


@pytest.mark.parametrize("header", ["cases_7d", "MA", "cases_MA"])
def test_weekly_counts_draw_none(header):
    lp.read_counts(series(header, [4, 9, 6], 7))


@pytest.mark.parametrize(
    ("rises", "is_midway"),
    [
        ([1000, 150, 250, 700], True),
        ([1000, 150, 600, 1200], True),
        ([1000, 700, 150, 250], True),
        ([1000, 0, 0, 450], True),
        ([100, 0, 0, 300], False),
        ([100, 120, 150, 200], False),
        ([8, 1, 0, 2], False),
    ],
)
def test_a_first_total_before_counts_that_vary(rises, is_midway):
    with quietly():
        data = lp.read_counts(series("n", np.cumsum(rises)), cumulative=True)
    assert_reads(data, [None if is_midway else rises[0], *rises[1:]])


@pytest.mark.parametrize("header", ["cases", "total_cases"])
@pytest.mark.parametrize("counts", [[*range(7)] * 4, [*range(7)] * 2, [*range(10), *range(14)]])
def test_counts_that_rise_in_waves_are_no_totals(header, counts):
    assert_reads(lp.read_counts(series(header, counts)), counts)


def test_a_german_header_of_totals_is_noticed():
    with pytest.warns(lp.LawpalWarning, match="never falls"):
        lp.read_counts(sample("rki-midway"))


@pytest.mark.parametrize(
    "text",
    [
        "region,time,updated,n a,1,yes,5 b,1,no,3 a,2,no,6 b,2,no,2",
        "gemeinde,time,update,n 11,1,1,5 12,1,0,3 11,2,1,6 12,2,1,2",
        "region,time,updated,n a,1,2024-01-08,5 b,1,2024-01-09,3 a,2,2024-01-15,6 b,2,2024-01-15,2",
    ],
)
def test_places_that_differ_in_their_updates_are_added_up(text):
    assert_reads(lp.read_counts(table(text), columns="n", add_up=True), [8, 8])


@pytest.mark.parametrize(
    "text",
    [
        "region,time,update,n a,1,0,5 a,1,1,6 b,1,0,3",
        "time,status,version,n 1,early,1,5 1,final,2,6",
    ],
)
def test_true_versions_are_not(text):
    with pytest.raises(lp.InputError, match="each version"):
        lp.read_counts(table(text), columns="n", add_up=True)


def test_tabnet():
    with quietly():
        months = lp.read_counts(sample("tabnet-year-by-month"))
        totals = lp.read_counts(sample("tabnet-months"), columns="Total", year=2022)
        with pytest.raises(lp.InputError, match="row 5.*missing=.*zero='-'"):
            lp.read_counts(sample("tabnet-months"), columns="Feminino", year=2022)
    assert_reads(months, [10 + year + month for year in range(8) for month in range(12)])
    assert_reads(totals, [2, 7, 11, 8])


def test_a_row_of_totals_labelled_in_a_later_column(tmp_path):
    (tmp_path / "a.csv").write_text("cases,date\n3,2024-01-01\n3,Total\n,Source: invented\n")
    with pytest.warns(lp.LawpalWarning, match="left out"):
        assert_reads(lp.read_counts(tmp_path / "a.csv"), [3])


def test_years_across_the_top():
    frame = table("Mês,2021,2022,Total Nov,1,3,4 Dez,2,-,2")
    ends = ["2021-11-30", "2021-12-31", "2022-11-30", "2022-12-31"]
    assert_reads(lp.read_counts(frame, zero="-"), [1, 2, 3, 0], ends)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "notes",
    [
        "Source: a ministry\nProvisional\n",
        "Source: a ministry, 2024\n",
        "Notes:\nData for 2022, 2023, and 2024 may change.\n",
        "Total,8\nProvisional\n",
        "Fonte: inventada\n" + "Uma nota, com vírgula; e mais.\nNota 1.\nOutra\n" * 9,
    ],
)
def test_footnotes(tmp_path, separator, notes):
    text = "date,cases\n2024-01-01,3\n2024-01-02,5\n".replace(",", separator)
    notes = notes.replace("Total,", f"Total{separator}")
    (tmp_path / "a.csv").write_text(text + notes, encoding="utf-8")
    with pytest.warns(lp.LawpalWarning, match="left out"):
        assert_reads(lp.read_counts(tmp_path / "a.csv"), [3, 5])


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ({"first": "2005-W01"}, [6, 5, 9]),
        ({"first": "2005-01-03"}, [6, 5, 9]),
        ({"first": "2005-W02"}, [5, 9]),
        ({"last": "2004-W52"}, [9, 7]),
    ],
)
def test_a_bad_time_that_is_left_out(options, counts, step):
    frame = pd.read_csv(sample("week53-label"))[::step]
    with pytest.warns(lp.LawpalWarning, match="cannot be read.*left out"):
        assert_reads(lp.read_counts(frame, weeks="iso", **options), counts)


@pytest.mark.parametrize("options", [{}, {"first": "2004-W52"}, {"last": "2005-W01"}])
def test_a_bad_time_that_is_not(options):
    with pytest.raises(lp.InputError, match="row 4.*53 is not a week of 2005"):
        lp.read_counts(sample("week53-label"), weeks="iso", **options)


@pytest.mark.parametrize("cell", ["2024-02-30", "", "unknown"])
def test_a_bad_date_is_placed_only_among_rows_in_order(cell):
    frame = series("n", [4, 1, 6, 2, 8, 3])
    frame.loc[1, "date"] = cell
    with pytest.warns(lp.LawpalWarning, match="row 2.*left out"):
        assert_reads(lp.read_counts(frame, first="2024-01-09"), [2, 8, 3])
    with pytest.raises(lp.InputError, match="row 2"):
        lp.read_counts(frame.iloc[[0, 1, 2, 5, 3, 4]], first="2024-01-09")


@pytest.mark.parametrize("early", ["?", 2])
def test_a_bad_total_that_is_left_out(early):
    frame = series("n", [5, early, 9, 12, 20])
    assert_reads(lp.read_counts(frame, cumulative=True, first="2024-01-09"), [3, 8])
    with pytest.raises(lp.InputError):  # The first count would rise from the bad total.
        lp.read_counts(frame, cumulative=True, first="2024-01-08")


def test_tables_without_a_time():
    data = lp.read_counts(sample("no-time"), columns="cases_child", window="week")
    assert_reads(data, [3, 9, 22, 15], [7, 14, 21, 28], 7)
    assert list(lp.read_counts(sample("no-time")).values) == ["cases_child", "cases_adult"]
    towns = table("country,north,south x,3,5 x,9,14 x,22,30 x,15,21")
    assert_reads(lp.read_counts(towns, columns="north", window="day"), [3, 9, 22, 15], None, 1)
    with pytest.raises(lp.InputError, match="time='south'.*time_unit='day'"):
        lp.read_counts(towns, columns="north")
    with pytest.raises(lp.InputError, match="Name one of step, as in"):
        lp.read_counts(table("deaths,step,n 1,1,3 0,3,9 2,4,5"), columns="n", window="week")


def test_numbered_weeks_take_a_window_of_a_week():
    data = lp.read_counts(table("week,n 1,3 3,9"), window="week", unit="day")
    assert_reads(data, [3, 9], [7, 21], 7)


def test_data_frames_inside_lists(tmp_path):
    path, first, second = tmp_path / "a.RData", table("time,n 1,3 2,9"), table("time,n 1,4")
    first, second = first.astype(float), second.astype(float)
    for objects in (
        {"flu": {"source": "invented", "weekly": first}},
        {"flu": [np.arange(3.0), {"deep": first}]},
        {"plain": first, "flu": {"weekly": second}},
    ):
        rdata.write_rda(path, objects)
        assert_reads(lp.read_counts(path), [3, 9])
    rdata.write_rda(path, {"flu": {"weekly": first, "daily": second}})
    with pytest.raises(lp.InputError, match=r"several data frames: flu\$weekly, flu\$daily"):
        lp.read_counts(path)
    for sheet in ("flu$daily", "daily"):
        assert_reads(lp.read_counts(path, sheet=sheet), [4])
    rdata.write_rds(tmp_path / "a.rds", [first, second])
    assert_reads(lp.read_counts(tmp_path / "a.rds", sheet="[[2]]"), [4])
