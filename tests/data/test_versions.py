"""Tables that keep each version of their counts."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lawpal_jax as lp
from lawpal_jax.data.late_reports import chain_ladder

WEEKS = pd.date_range("2024-01-06", periods=16, freq="7D")
ARRIVED = {"a": [0.6, 0.9, 1.0], "b": [0.8, 1.0, 1.0]}


def revised(arrived=ARRIVED, final=100_000):
    """Each week's count comes out a week later, and grows to ``final`` over two more."""
    rows = [
        (week + pd.Timedelta(weeks=1 + age), week, place, round(final * share))
        for place, shares in arrived.items()
        for week in WEEKS
        for age, share in enumerate(shares)
    ]
    table = pd.DataFrame(rows, columns=["as_of", "date", "place", "cases"])
    return table[table["as_of"] <= WEEKS[-1] + pd.Timedelta(weeks=1)]


def test_a_date_gives_what_was_known_then():
    table, options = revised(), {"where": {"place": "a"}, "columns": "cases"}
    known = lp.read_versions(table, **options).at("2024-01-29", late_reports=False)
    assert list(known["cases"]) == [100_000, 90_000, 60_000]
    assert list(lp.read_counts(table, as_of="2024-01-29", **options)["cases"]) == list(
        known["cases"]
    )
    with pytest.raises(lp.InputError, match="no version by 2024-01-01.*2024-01-13"):
        lp.read_versions(table, by="place").at("2024-01-01")


def test_late_reports_are_those_of_earlier_versions():
    counts = lp.read_versions(revised(), where={"place": "a"}, columns="cases").at()
    np.testing.assert_allclose(counts.completeness["cases"][-4:], [1, 1, 0.9, 0.6], rtol=1e-4)
    assert not lp.read_versions(revised(), by="place").at("2024-01-20")["a"].completeness


def test_units_lean_on_each_other_and_are_doubted_where_they_differ():
    units = lp.read_versions(revised(), by="place").at()
    assert 0.6 < units["a"].completeness["cases"][-1] < units["b"].completeness["cases"][-1] < 0.8
    assert units["a"].completeness_sd["cases"][-1] > 0.01


def test_nothing_later_is_used():
    table, date = revised(), "2024-03-16"
    spoilt = table.assign(cases=table["cases"].where(table["as_of"] <= date, 7))
    ours, theirs = (
        lp.read_versions(source, by="place").at(date)["a"] for source in (table, spoilt)
    )
    for part in ("values", "completeness", "completeness_sd"):
        np.testing.assert_equal(getattr(ours, part), getattr(theirs, part))


@given(st.integers(0, 1000), st.floats(0.02, 0.2), st.sampled_from([1, 7]))
def test_the_chain_ladder_recovers_the_mean_and_sd_of_revisions(seed, sd, stride):
    rng, history = np.random.default_rng(seed), np.full((12, 12 * stride, 200), np.nan)
    for version, row in enumerate(history, 1):
        row[: version * stride] = 1e6
        row[(version - 1) * stride : version * stride] *= np.exp(
            rng.normal(-0.3, sd, (stride, 200))
        )
    shares, sds = chain_ladder(history, 1)
    assert np.log(shares[:stride]).mean() == pytest.approx(-0.3 + sd**2 / 2, abs=5 * sd / 1000**0.5)
    assert sds[:stride].mean() == pytest.approx(sd, rel=0.15)
    assert np.all(shares[stride:] == 1)


def test_a_table_without_versions_is_cut_and_a_bad_unit_fails_alone():
    table = pd.DataFrame({"day": [1, 2, 3] * 2, "place": [*"aaabbb"], "cases": [4, 5, 6, 1, -2, 3]})
    units = lp.read_versions(table, by="place").at(2)
    assert list(units["a"]["cases"]) == [4, 5]
    assert "negative" in str(units["b"])


def test_a_bad_cell_in_an_earlier_version_is_named():
    table = revised().astype({"cases": str}).reset_index(drop=True)
    table.loc[9, "cases"] = "about 60000"
    options = {"by": "place", "columns": "cases"}
    with pytest.warns(lp.LawpalWarning, match="without 1 of the earlier.*'about 60000'"):
        counts = lp.read_versions(table, **options).at()["a"]
    sound = lp.read_versions(revised(), **options).at()["a"]
    np.testing.assert_allclose(counts.completeness["cases"], sound.completeness["cases"], 0.01)
    # Versions from before the first date are no fault.
    assert lp.read_versions(table, first=WEEKS[8], **options).at()["a"].completeness
