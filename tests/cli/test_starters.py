"""The starter's generation time, delays and signals, and what it says of ordinary data."""

import shlex

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, run, run_json
from hypothesis import given
from hypothesis import strategies as st
from surveillance import quietly, sample

import lawpal_jax as lp
from lawpal_jax.analysis.forecast.outlook import outlook
from lawpal_jax.analysis.transmission.words import transmission_in_words
from lawpal_jax.cli.starters import overview
from lawpal_jax.cli.starters.presets import PATHOGENS
from lawpal_jax.cli.starters.waits import Wait, delay_for, generation_for


@pytest.fixture
def init(tmp_path, monkeypatch):
    monkeypatch.setattr(overview, "draw_plot", lambda _: b"")

    def init(data, flags="", status=0):
        if isinstance(data, pd.DataFrame):
            data.to_csv(tmp_path / "a.csv", index=False)
        file = sample(data) if isinstance(data, str) else tmp_path / "a.csv"
        flags = shlex.split(f"--population 5000000 --pathogen covid-19 --overwrite {flags}")
        return run("init", file, *flags, "--out", tmp_path, status=status)

    return init


@pytest.fixture
def written(init, tmp_path):
    def written(*arguments):
        init(*arguments)
        with quietly():
            return lp.load_config(tmp_path / "config.toml")

    return written


@pytest.fixture
def fitted(init, tmp_path):
    def fitted(*arguments):
        init(*arguments)
        assert (
            run_json("fit", tmp_path / "config.toml", "--out", tmp_path / "run")["status"] == "ok"
        )
        return lp.load_fit(tmp_path / "run", run_code=True)

    return fitted


def mean_and_sd(weights, first):
    days = first + np.arange(len(weights))
    mean = np.average(days, weights=weights)
    return mean, np.sqrt(np.average((days - mean) ** 2, weights=weights))


@pytest.mark.parametrize(
    ("flags", "generation", "delay"),
    [
        ("--generation-time 11,3.5,1 --delay 9,3.4,0.5", (11, 3.5), (9, 3.4)),
        ("--generation-time 4,2.2 --delay 4,5", (4, 2.2), (4, 5)),
    ],
)
def test_the_model_has_the_generation_time_and_the_delay(written, flags, generation, delay):
    """One day's infections, with none after, show both."""
    problem = written("rt-steps", flags)
    model, params = problem.model, problem.params | {"volatility": 1e-9, "response": 1e-9}
    assert ({"latent_period", "delay"} <= set(problem.priors)) == ("0.5" in flags)
    pulse = lp.Flow("S", "E", lambda x, p, t: 1e-3 * (t == 0))
    parts = {name: getattr(model, name) for name in ("compartments", "streams", "noise")}
    stages = {"E": len(model.structure.stages["E"])}
    once = lp.Model(
        **parts, initial={"S": 1e6}, flows=model.flows | {"infection": pulse}, stages=stages
    )
    unread = {"R0", "response", "first_cases", "population"}
    params = {name: value for name, value in params.items() if name not in unread}
    found = lp.filter(once, params, np.full(120, np.nan), "moment")
    # Those who are infectious at a day's end infect on the next.
    waits = (
        mean_and_sd(found.predicted.states["I"], 1),
        mean_and_sd(found.expected_counts["cases"], 0),
    )
    for (mean, sd), asked in zip(waits, (generation, delay), strict=True):
        assert mean == pytest.approx(asked[0], rel=0.02) and sd == pytest.approx(asked[1], rel=0.15)


@given(st.floats(2.2, 30), st.floats(0.1, 1.2))
def test_stages_keep_the_mean_and_each_lasts_over_a_day(mean, cv):
    wait = Wait(round(mean, 2), mean * cv)
    with quietly():
        latent, infectious, stages, _ = generation_for(wait)
    assert latent + infectious == pytest.approx(wait.mean) and latent > stages and infectious >= 1
    if mean * cv < 15 and mean * cv > 0.25:
        delay = delay_for(wait)
        assert delay.wait.sd == pytest.approx(wait.sd, rel=0.15) and (delay.stages or 0) < mean


@pytest.mark.parametrize("pathogen", PATHOGENS)
def test_each_preset_gives_its_generation_time_without_a_warning(init, pathogen):
    result = init("rt-steps", f"--pathogen {pathogen} --counted deaths")
    assert f"next: {PATHOGENS[pathogen].generation_time.mean:g} days" in result.stdout
    assert not result.stderr


@pytest.mark.parametrize(
    ("name", "flags", "words"),
    [
        ("growing", "--delay 7", "--delay 7 has no spread"),
        ("growing", "--delay 7,0", "--delay 7,0 has no spread"),
        ("growing", "--delay 60,9", "--delay 60,9 is longer than the data, which span 56 days"),
        ("growing", "--delay 8,3,20", "not the ends of a range"),
        ("growing", "--delay nan,2", "--delay takes a mean and an sd"),
        ("growing", "--generation-time 1.5,1", "--generation-time has a mean of 1.5"),
        ("growing", "--column cases --column cases", "given twice"),
        ("three-signals", "--column cases --column admissions --delay 7,3", "cases=7,3"),
        ("three-signals", "--column cases --delay deaths=7,3", "'deaths'"),
        ("three-signals", "--column cases --column admissions --counted deaths", "once for each"),
        ("three-signals", "--column cases --counted visits", "row 11"),
    ],
)
def test_bad_flags_are_named(init, name, flags, words):
    assert words in init(name, flags, status=2).stderr


def test_a_signal_without_values_is_named(init):
    table = pd.read_csv(sample("three-signals")).assign(wastewater=None)
    error = init(table, "--column cases --column wastewater", status=2).stderr
    assert "--column wastewater has no values" in error


def test_each_column_becomes_a_stream_with_its_name_and_its_law(written):
    columns = "--column cases --column admissions --column wastewater --delay admissions=12,5"
    problem = written("three-signals", columns)
    assert list(problem.model.streams) == ["cases", "admissions", "wastewater"]
    assert problem.data["wastewater"][0] == 1.1 and problem.params["delay_admissions"] == 12
    assert list(written("covid-hospital-admissions").model.streams) == ["admissions"]
    assert written("percent-visits").model.streams["visits"].reporting.out_of == 100


def test_weekly_totals_beside_daily_counts_cover_their_weeks(written):
    table = pd.read_csv(sample("growing"))
    table["admissions"] = np.resize([np.nan] * 6 + [30], len(table))
    data = written(table, "--column cases --column admissions").data
    assert list(data["admissions"]) == [30] * 8 and len(data["cases"]) == 56
    assert set(data.schedules["admissions"].times - data.schedules["admissions"].starts) == {7}


def test_counts_by_onset_ask_for_their_dates_of_report(init, written):
    table = pd.read_csv(sample("line-list-truncated"))
    assert "still coming in?" in init(table[["onset_date"]], "--line-list").stderr
    assert not init(table, "--reported none --time onset_date").stderr
    problem = written(table)
    assert problem.data.completeness["cases"][-2] < 0.2 and problem.params["delay"] == 5.5


def test_a_starter_from_an_earlier_release_gives_the_same_likelihood():
    found = run_json("loglik", ROOT / "tests" / "stored" / "starter-56b1386" / "config.toml")
    assert found["log_likelihood"] == pytest.approx(-63.85786456179957, abs=1e-8)


def said(fit):
    return outlook(fit.forecast(14), next(iter(fit.model.streams)), True)


def latest_r_t(fit):
    return fit.transmission(draws=100).query("rests_on != 'mostly the model'").iloc[-1]


def assert_holds(period, value):
    assert np.quantile(period.values, 0.05) < value < np.quantile(period.values, 0.95)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_r_t_turns_when_transmission_does(fitted):
    fit = fitted("rt-steps", "--population 10000000 --generation-time 5.2,2.9 --delay 10,3.5")
    truth = pd.read_csv(sample("rt-steps-truth"), parse_dates=["date"])
    days = truth.merge(fit.transmission(draws=200), on="date")[14:92]
    assert (days["median"] - days["R"]).abs().mean() < 0.097
    assert days["R"].between(days["q05"], days["q95"]).mean() >= 0.8
    found, expected = (np.flatnonzero(np.diff(days[name] > 1)) for name in ("median", "R"))
    assert np.abs(found - expected).max() <= 3


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "ahead"), [("growing-last-zero", 5080), ("weekend-zero-monday-catchup", 4900)]
)
@pytest.mark.exhaustive
def test_false_zeros_do_not_turn_a_growing_epidemic(fitted, name, ahead):
    fit = fitted(name)
    words, r_t = said(fit), latest_r_t(fit)
    assert "likely to grow" in words.headline and words.span == "the week to"
    assert 2900 < words.reported < 3100
    assert_holds(words.soon, ahead * np.exp(-0.03 * (55 - fit.data.times[-1] + 19)))
    assert 1 < r_t["q05"] < 1.16 < r_t["q95"]


@pytest.mark.slow
@pytest.mark.optimised
def test_a_line_list_that_is_filling_up_is_growing(fitted, tmp_path):
    fit = fitted("line-list-truncated", "--line-list --time onset_date")
    assert latest_r_t(fit)["median"] == pytest.approx(1.16, abs=0.05)
    week = fit.nowcast().counts["cases"].values[:, -7:].sum(1)
    assert np.quantile(week, 0.05) < 286 < np.quantile(week, 0.95)
    assert "2024-02-25" in run("nowcast", tmp_path / "run").stdout
    run("report", tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "likely to grow" in page and "Late reports" in page and "Not available" not in page


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_weekly_totals_on_daily_rows_stay_level(fitted):
    words = said(fitted("weekly-on-daily-rows"))
    assert "not clearly" in words.headline
    assert np.median(words.soon.values) == pytest.approx(700, rel=0.1)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.near_extinction
@pytest.mark.exhaustive
def test_an_outbreak_that_ended_is_said_to_have(fitted):
    fit = fitted("ended")
    words = said(fit)
    assert words.headline == "Every report of cases has been 0 for five weeks."
    assert words.soon.interval == "0 to 0"
    assert "too few cases" in transmission_in_words(fit.transmission(draws=20))[-1]


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_a_share_of_visits_is_forecast_as_one(fitted):
    forecast = fitted("percent-visits").forecast(14)
    shares = forecast.counts["visits"].values
    assert forecast.kinds == {"visits": "percent"} and 0 < shares.min() < shares.max() < 100
    assert 0.7 < np.median(shares[:, 0]) < 1.6


def test_a_mistyped_date_of_report_is_not_taken_for_today(init, written):
    table = pd.read_csv(sample("line-list-truncated"))
    table.loc[500, "report_date"] = "2024-03-25"
    assert "row 502: the report of 2024-03-25 comes 29 days" in init(table, status=2).stderr
    assert str(written(table, "--as-of 2024-02-25").data.index[-1]).startswith("2024-02-25")


def test_a_weeks_total_on_each_of_its_rows_is_asked_about(init):
    table = pd.read_csv(sample("growing")).assign(cases=np.repeat(70 * np.arange(3, 11), 7))
    assert "--per week" in init(table, status=2).stderr


def test_a_weekly_percentage_in_a_daily_table_covers_its_week(written):
    table = pd.read_csv(sample("growing"))
    table["percent_visits"] = np.resize([""] * 6 + ["0.6%"], len(table))
    data = written(table, "--column cases --column percent_visits").data
    schedule = data.schedules["visits"]
    assert list(data["visits"]) == [0.6] * 8 and set(schedule.times - schedule.starts) == {7}


def test_a_percentage_above_100_is_named_with_its_row(init):
    days = pd.date_range("2024-01-01", periods=30).date
    table = pd.DataFrame({"date": days, "percent_visits": ["0.6%"] * 9 + ["120%"] + ["0.7%"] * 20})
    said = init(table, status=2).output
    assert "row 11" in said and "a share must lie between 0 and 100" in said
