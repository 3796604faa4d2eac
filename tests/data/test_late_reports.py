"""Counts that are still coming in, and zeros that stand for no report."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from surveillance import dates_of, lengths_of, quietly, sample

import lawpal_jax as lp
from lawpal_jax.data.late_reports import chain_ladder

DAYS = pd.date_range("2024-01-01", periods=56)


def history_of(by_delay):
    """From the reports by delay, date and unit: what each date's version held."""
    totals, dates = by_delay.cumsum(0), np.arange(by_delay.shape[1])
    ages = dates[:, None] - dates
    return np.where((ages >= 0)[..., None], totals[ages.clip(0, len(totals) - 1), dates], np.nan)


@pytest.mark.parametrize("mean", [0.5, 2, 5, 200])
def test_small_counts_are_completed_without_bias(mean):
    rng, probabilities = np.random.default_rng(0), np.array([0.2, 0.5, 0.3])[:, None, None]
    found = [
        chain_ladder(history_of(rng.poisson(mean * probabilities, (3, 20, 10))), 1)
        .shares[:2]
        .mean(1)
        for _ in range(60)
    ]
    errors = np.std(found, 0) / np.sqrt(len(found))
    assert np.all(np.abs(np.mean(found, 0) - [0.2, 0.7]) < 4 * errors)


def test_one_corrected_count_does_not_predict_that_the_next_will_fall():
    rows = [
        (day + pd.Timedelta(days=age), day, 1900 if (day, age) == (DAYS[9], 0) else 1000)
        for day in DAYS[:12]
        for age in range(2)
        if day + pd.Timedelta(days=age) <= DAYS[11]
    ]
    table = pd.DataFrame(rows, columns=["as_of", "date", "cases"])
    counts = lp.read_versions(table, revisions="replace").at()
    assert 1 <= counts.completeness["cases"][-1] < 1.005


def test_revisions_may_go_down_and_a_thinning_takes_that_as_complete():
    rows = [
        (day + pd.Timedelta(days=age), day, count)
        for day in DAYS[:12]
        for age, count in enumerate([120, 100])
        if day + pd.Timedelta(days=age) <= DAYS[11]
    ]
    table = pd.DataFrame(rows, columns=["as_of", "date", "cases"])
    counts = lp.read_versions(table, revisions="replace").at()
    np.testing.assert_allclose(counts.completeness["cases"][-2:], [1, 1.2])

    def last_term(law):
        flows, streams = {"in": lp.Inflow("A", 100.0)}, {"cases": lp.Incidence("in", law)}
        model = lp.Model(["A"], {}, flows, streams)
        return lp.filter(model, {}, counts, "moment").expected_counts["cases"][-1]

    assert [last_term(lp.PoissonReporting(1.0)), last_term(1.0)] == pytest.approx([120, 100])


def test_a_version_that_lacked_a_report_does_not_count_as_late():
    history = history_of(np.array([900, 100])[:, None, None] * np.ones((1, 12, 1)))
    history[-2, -2] = 0
    assert chain_ladder(history, 1).shares[0] == pytest.approx(0.9)


@pytest.mark.parametrize("days", [55, 56])
def test_daily_versions_follow_the_days_of_the_week(days):
    at_once = np.resize([800, 800, 800, 800, 800, 800, 400], days)
    history = history_of(np.array([at_once, 1000 - at_once])[..., None])
    share = chain_ladder(history, 28, is_daily=True).shares[0, 0]
    assert share == pytest.approx(at_once[-1] / 1000, abs=0.06)


def test_a_table_of_delays_reads_as_its_versions_do():
    rows = [
        (day, delay, day + pd.Timedelta(days=delay), count)
        for index, day in enumerate(DAYS[:20])
        for delay, count in enumerate([50, 30, 20][: 20 - index])
    ]
    table = pd.DataFrame(rows, columns=["date", "delay", "report_date", "cases"])
    for columns in (["delay"], ["report_date"], ["delay", "report_date"]):
        chosen = table[["date", *columns, "cases"]]
        counts = lp.read_versions(chosen, columns="cases", revisions="add").at()
        assert list(counts["cases"][-3:]) == [100, 80, 50]
        np.testing.assert_allclose(counts.completeness["cases"][-3:], [1, 0.8, 0.5])
    table.loc[4, "delay"] = -1
    with pytest.raises(lp.InputError, match="row 5.*comes before its event"):
        lp.read_versions(table, columns="cases", revisions="add")


def line_list():
    return pd.read_csv(sample("line-list-truncated"))


def read_cases(table, **options):
    return lp.read_line_list(table, time="onset_date", reported="report_date", **options)


def test_a_line_lists_shares_are_those_of_its_settled_delays():
    table = line_list().astype("datetime64[s]")
    delays = (table["report_date"] - table["onset_date"]).dt.days
    expected = np.bincount(delays[table["onset_date"] < "2024-02-08"]).cumsum()
    counts = read_cases(table)
    assert dates_of(counts)[-1] == "2024-02-25" and counts["cases"][-7:].sum() == 88
    shares = counts.completeness["cases"][::-1]
    np.testing.assert_allclose(shares[:10], expected[:10] / expected[-1], atol=0.06)
    weekly = read_cases(table, window="week").completeness["cases"]
    assert weekly[-1] == pytest.approx(shares[:7].mean())


def test_a_line_list_as_of_a_date_uses_nothing_later():
    table = line_list()
    found = read_cases(table, as_of="2024-02-10")
    expected = read_cases(table[table["report_date"] <= "2024-02-10"])
    np.testing.assert_equal(found.values, expected.values)
    np.testing.assert_equal(found.completeness, expected.completeness)
    with pytest.raises(lp.InputError, match="as_of needs reported"):
        lp.read_line_list(table, time="onset_date", as_of="2024-02-10")


def test_a_report_before_its_onset_is_named_and_a_blank_one_is_counted():
    table = line_list()
    table.loc[3, "report_date"] = None
    with pytest.warns(lp.LawpalWarning, match="blank in 1 of the rows, from row 4"):
        assert np.nansum(read_cases(table)["cases"]) == len(table)
    table.loc[6, "report_date"] = "2023-12-30"
    with pytest.raises(lp.InputError, match="row 7.*2023-12-30, comes before its event"):
        read_cases(table)


def judged(counts, choice="auto", dates=DAYS):
    table = pd.DataFrame({"date": dates[: len(counts)], "cases": counts})
    return lp.read_counts(table, false_zeros=choice)


@pytest.mark.parametrize(
    ("counts", "words", "read", "lengths"),
    [
        ([50, 60, 55, 0], "taken as missing", [50, 60, 55, None], [1, 1, 1, 1]),
        ([50, 60, 0, 0, 65, 50], "2 zeros", [50, 60, None, None, 65, 50], [1] * 6),
        ([50, 60, 0, 0, 170, 50], "made up for", [50, 60, 170, 50], [1, 1, 3, 1]),
        (
            [0, 0, 70] * 1 + [0, 0, 0, 0, 0, 0, 70] * 3,
            "Only Wednesdays",
            [None, 70, 70, 70],
            [3, 7, 7, 7],
        ),
        (
            [0, 20, 10, 10, 10, 10, 10] * 3,
            "Mondays have no",
            [20, *[10] * 5] * 3,
            [2, *[1] * 5] * 3,
        ),
    ],
)
def test_plain_patterns_of_zeros_are_read_and_named(counts, words, read, lengths):
    with pytest.warns(lp.LawpalWarning, match=f"{words}.*false_zeros='none'"):
        found = judged(counts)
    np.testing.assert_array_equal(found["cases"], np.array(read, float))
    assert lengths_of(found) == lengths


@pytest.mark.parametrize(
    "counts",
    [
        [0, 0, 0, 40, 60, 90],
        [300, 200, 120, 60, 25, 9, 2, 0, 0, 0],
        [0] * 20 + [100] + [0] * 20,
        [60, 60, 60, 60, 60, 40, 2] * 2 + [60, 60, 60, 60, 60, 40, 0],
    ],
)
@pytest.mark.filterwarnings("error:.*zeros are real")
def test_zeros_that_may_be_real_stay(counts):
    assert list(judged(counts)["cases"]) == counts


@given(st.integers(0, 10_000), st.sampled_from([0.2, 1, 3, 8]))
def test_chance_zeros_stay_and_no_count_is_lost(seed, mean):
    counts = np.random.default_rng(seed).poisson(mean, len(DAYS))
    with quietly():
        assert list(judged(counts)["cases"]) == list(counts)
        carried = judged(counts, "carried")
    assert carried["cases"].sum() == counts.sum()
    assert sum(lengths_of(carried)) == len(np.trim_zeros(counts, "b")) or not counts.any()


def test_the_user_can_overrule_the_judgement():
    counts = [50, 60, 0, 0, 170, 50]
    assert list(judged(counts, "none")["cases"]) == counts
    assert np.isnan(judged(counts, "missing")["cases"]).sum() == 2


def test_a_lead_in_starts_the_model_earlier_and_keeps_the_dates():
    table = pd.DataFrame({"date": DAYS[:3], "cases": [4, 5, 6]})
    found, expected = lp.read_counts(table, lead_in=10), lp.read_counts(table, start="2023-12-21")
    assert dates_of(found) == dates_of(expected) and found.schedules == expected.schedules
    with pytest.raises(lp.InputError, match="lead_in takes"):
        lp.read_counts(table, lead_in=-1)
