"""Choosing rows, adding them up, running totals and line lists."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from surveillance import assert_reads, days, lengths_of, quietly, sample

import lawpal_jax as lp


def table(text):
    header, *rows = (line.split(",") for line in text.split())
    return pd.DataFrame(rows, columns=header)


def totals(*values, **options):
    frame = pd.DataFrame({"time": range(1, len(values) + 1), "n": values})
    return lp.read_counts(frame, cumulative=True, negative="missing", **options)


@pytest.mark.parametrize(
    ("name", "options", "counts"),
    [
        ("many-seasons", {"first": "2022-12-24"}, [90, 160, 120]),
        ("missing-marks", {"columns": "dash", "missing": "-"}, [12, None, 30]),
        ("missing-marks", {"columns": "cross", "missing": ["X", "<5"]}, [12, None, 30]),
        ("missing-marks", {"columns": "small", "missing": ["X", "<5"]}, [12, None, 30]),
        ("rows-to-add-up", {"add_up": True}, [7, 14]),
        ("strata-with-total-label", {"strata": "age", "exclude": {"age": "all"}}, [[3, 4], [8, 6]]),
        ("strata-with-total-label", {"where": {"age": ["young", "old"]}, "add_up": True}, [7, 14]),
        ("absent-days-are-zero", {"absent": "zero"}, [1, 0, 0, 2, 1, 0, 0, 0, 3]),
        ("absent-days-are-zero", {"absent": "zero", "first": "2023-06-07"}, [0, 0, 3]),
        (
            "absent-days-are-zero",
            {"absent": "zero", "first": "2023-05-31", "last": "2023-06-05"},
            [0, 1, 0, 0, 2, 1],
        ),
        ("label-with-no-break-space", {"strata": "region"}, [[12], [19], [41]]),
        ("label-with-no-break-space", {"where": {"region": "North Coast"}}, [12, 19, 41]),
        ("rate-beside-count", {}, [12, 19, 30]),
    ],
)
def test_files_that_need_a_choice(name, options, counts):
    assert_reads(lp.read_counts(sample(name), **options), counts)


def test_one_chosen_row_keeps_the_files_window():
    assert_reads(lp.read_counts(sample("many-seasons"), first="2023-01-07"), [120], None, 7)


def test_names_and_values_as_pandas_gives_them():
    frame = table("time,dose,a,b 1,1.0,4,5 1,2.5,6,7")
    data = lp.read_counts(frame, columns={"n": frame.columns[2:]}, where={"dose": 1.0})
    assert_reads(data, [[4, 5]])
    assert list(lp.read_counts(frame, columns=frame.columns[2:], strata="dose").values) == [
        "a",
        "b",
    ]


def test_marks_and_blanks():
    frame = table("time,n 1,9999 2, 3,NA 4,-99 5,7")
    data = lp.read_counts(frame, missing=[9999, -99], blank="zero")
    assert_reads(data, [None, 0, None, None, 7])


def test_a_column_that_was_not_asked_for_draws_no_complaint():
    with pytest.raises(lp.InputError, match="cases, warmth.*as in columns='cases'.$"):
        lp.read_counts(table("time,cases,warmth 1,4,20.5 2,5,21.5"))


def test_adding_up_never_hides_a_gap_or_counts_twice():
    uneven = table("time,age,n 1,a,3 1,b,4 2,a,5 3,a,1 3,b,")
    with pytest.raises(lp.InputError, match="2 has fewer rows.*absent='zero' or absent='missing'"):
        lp.read_counts(uneven, add_up=True)
    assert_reads(lp.read_counts(uneven, add_up=True, absent="zero"), [7, 5, None])
    assert_reads(lp.read_counts(uneven, add_up=True, absent="missing"), [7, None, None])
    assert_reads(lp.read_counts(table("time,n 1,5 1,-1 2,3 2,0"), add_up=True), [4, 3])
    with pytest.raises(lp.InputError, match="'all' in 'age' is a total"):
        lp.read_counts(sample("strata-with-total-label"), add_up=True)
    nation = table("time,place,n 1,AL,30 1,AK,4 1,US,34 2,AL,50 2,AK,6 2,US,56")
    with pytest.raises(lp.InputError, match="'US' in 'place' is a total"):
        lp.read_counts(nation, add_up=True)
    sexes = table("time,sex,n 1,f,501 1,m,498 1,?,1 2,f,601 2,m,597 2,?,1")
    assert_reads(lp.read_counts(sexes, add_up=True), [1000, 1199])


def test_the_latest_version_of_each_count():
    versions = table(
        """as_of,date,location,value 2024-01-20,2024-01-06,01,8 2024-01-13,2024-01-06,01,5
        2024-01-13,2024-01-06,02,1 2024-01-20,2024-01-13,01,9 2024-01-20,2024-01-13,02,2"""
    )
    options = {"columns": "value", "add_up": True}
    assert_reads(lp.read_counts(versions, latest="as_of", **options), [9, 11])
    with pytest.raises(lp.InputError, match="each version.*latest='as_of'"):
        lp.read_counts(versions, **options)


def test_totals_that_begin_midway():
    path = sample("totals-begin-midway")
    with pytest.warns(lp.LawpalWarning, match="begin midway"):
        assert_reads(lp.read_counts(path, cumulative=True), [None, 12, 15, 14, 19])
    assert lp.read_counts(path, cumulative=True, first_total="count")["total"][0] == 5000
    assert_reads(totals(3, 5, 9, first_total="baseline"), [None, 2, 4])


def test_totals_that_dip():
    data = lp.read_counts(sample("totals-dip"), cumulative=True, negative="missing")
    assert_reads(data, [10, 200, 210, 410, 210], None, [1, 1, 1, 2, 1])
    with pytest.warns(lp.LawpalWarning, match="running totals"):
        lp.read_counts(sample("totals-dip"))
    with pytest.warns(lp.LawpalWarning, match="running totals"):
        lp.read_counts(pd.Series([3, 9, 20, 18, 41, 70, 95, 120, 133]))


@pytest.mark.parametrize(
    ("values", "counts", "ends"),
    [
        ([10, 20, 3000, 40, 50], [10, 10, 20, 10], [1, 2, 4, 5]),
        ([0, 10, 20, 0, 0, 0, 30], [0, 10, 10, 10], [1, 2, 3, 7]),
        ([100, 200, 300, 250, 350], [100, 100, 100, 50], [1, 2, 3, 5]),
        ([100, 200, 300, 250, 260], [100, 100, 50, 10], [1, 2, 4, 5]),
        ([10, 20, 30, 40, 12, 17], [10, 10, 10, 10, None, 5], [1, 2, 3, 4, 5, 6]),
    ],
)
def test_totals_that_are_revised(values, counts, ends):
    assert_reads(totals(*values), counts, ends)


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(0, 900) | st.none()), min_size=1))
def test_wrong_totals_neither_add_cases_nor_lose_them(rows):
    true = np.cumsum([rise for rise, _ in rows])
    seen = [right if wrong is None else wrong for right, (_, wrong) in zip(true, rows, strict=True)]
    data = totals(*seen, 5000, first_total="count")
    assert data["n"].min() >= 0
    assert data["n"].sum() == 5000
    assert sum(lengths_of(data)) == data.times[-1]


def test_a_dip_in_one_stratum_loses_nothing_in_any():
    frame = table("time,a,b 1,1,2 2,5,4 3,2,7 4,8,9")
    data = lp.read_counts(frame, columns={"n": ["a", "b"]}, cumulative=True, negative="missing")
    assert_reads(data, [[1, 2], [4, 2], [3, 5]], [1, 2, 4], [1, 1, 2])


def test_line_lists():
    assert_reads(
        lp.read_line_list(sample("line-list-to-init")), [1, 0, 0, 1, 1, 0, 1], days("2023-06-01", 7)
    )
    with pytest.raises(lp.InputError, match="no column of counts.*read_line_list"):
        lp.read_counts(sample("line-list-to-init"))
    with pytest.warns(lp.LawpalWarning, match="1 row of 4 has no 'onset_date' and is left out"):
        assert_reads(lp.read_line_list(sample("line-list-blank-onset")), [2, 0, 1])


@pytest.mark.parametrize(
    ("options", "counts", "ends", "lengths"),
    [
        ({"window": "month"}, [2, 0, 1], ["2023-06-30", "2023-07-31", "2023-08-02"], [30, 31, 2]),
        ({"window": "month", "first": "2023-06-10", "last": "2023-07"}, [1, 0], None, [21, 31]),
        ({"window": "week", "last": "2023-06-18"}, [1, 1], ["2023-06-11", "2023-06-18"], 7),
        (
            {"window": "week", "weeks": "mmwr", "last": "2023-06-17"},
            [1, 1],
            days("2023-06-10", 2, 7),
            7,
        ),
        ({"unit": "week", "last": "2023-06-20"}, [1, 1], ["2023-06-13", "2023-06-20"], 1),
    ],
)
def test_line_lists_on_the_calendar(options, counts, ends, lengths):
    events = table("onset 2023-06-07 2023-06-14 2023-08-02")
    assert_reads(lp.read_line_list(events, **options), counts, ends, lengths)


def test_line_lists_of_weeks_and_months():
    assert_reads(
        lp.read_line_list(table("week 2023-W52 2024-W02")), [1, 0, 1], days("2023-12-31", 3, 7), 7
    )
    assert_reads(lp.read_line_list(table("month 2023-01 2023-03")), [1, 0, 1], None, [31, 28, 31])
    with quietly():
        events = table("week 1 ? 3 3")
        assert_reads(lp.read_line_list(events, missing="?", unit="day"), [1, 0, 2], [7, 14, 21], 7)
