"""Forecasts from batches, with late reports and through the calendar."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import run, run_json
from scipy import stats

import lawpal_jax as lp
from lawpal_jax.analysis.forecast.copula import coupled_rows, error_correlation
from lawpal_jax.analysis.forecast.outlook import outlook

DAY = np.timedelta64(1, "D")
DAYS = np.datetime64("2024-01-01") + DAY * np.arange(12)
SIZES = {"north": 1000, "south": 4000, "late": 2000, "lost": 3000}
MODEL = """
import lawpal_jax as lp


def model():
    flows = {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["n"] * p["own"])}
    return lp.Model(["A", "B"], lambda p: {"B": p["n"]}, flows, {"cases": lp.Incidence("in", 1.0)})
"""


def counts(size, rows=12):
    return lp.Counts(np.random.default_rng(size).poisson(0.1 * size, rows), DAYS[:rows])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    exec(MODEL, names := {})
    folder, model = tmp_path_factory.mktemp("batch"), names["model"]()
    data = {"north": counts(1000), "south": counts(4000), "late": counts(2000, 9), "lost": None}
    priors = {"rate": dist.LogNormal(-2, 2), "own": dist.LogNormal(0, 0.01)}
    options = {"priors": priors, "per_unit": {"n": SIZES}, "shared": "rate", "algorithm": "map"}
    with pytest.warns(lp.LawpalWarning, match="1 failed"):
        lp.fit_batch(model, data, method="moment", out=folder, progress=False, **options)
    return folder, model


@pytest.mark.slow
def test_a_batch_forecasts_every_unit_and_their_sum(saved):
    batch = lp.load_batch(*saved)
    unit = batch.unit("south")
    assert unit.draws["rate"].std() == pytest.approx(unit.se["rate"], rel=0.1)
    assert unit.draws["own"].std() == pytest.approx(unit.se["own"], rel=0.1)
    with pytest.warns(lp.LawpalWarning, match="late, lost"):
        forecast = batch.forecast(3, total="all", draws=400)
    cases = forecast.counts["cases"]
    assert list(cases["time"].values) == list(DAYS[-1] + DAY * np.arange(1, 4))
    np.testing.assert_array_equal(cases.sel(location="all"), cases[..., :4].sum("location"))
    np.testing.assert_allclose(cases.mean(["sample", "time"])[:4], [100, 400, 200, 300], rtol=0.04)
    assert "2024-01-09" in forecast.flags["late"]
    assert "no data" in forecast.flags["lost"]
    assert forecast.completed["cases"].sel(location="all")[-1] == pytest.approx(1000, rel=0.1)
    assert set(forecast.to_hubverse()["location"]) == {*SIZES, "all"}
    with pytest.raises(lp.InputError, match="is a unit"):
        batch.forecast(3, total="north", draws=400)
    with pytest.raises(lp.InputError, match="without its model"):
        lp.load_batch(saved[0]).forecast(3)


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_units_are_coupled_as_their_errors_were(correlation):
    rng = np.random.default_rng(0)
    errors = rng.multivariate_normal(np.zeros(6), correlation + (1 - correlation) * np.eye(6), 4000)
    found = error_correlation(stats.norm.cdf(errors), rng.uniform(1, 9, errors.shape), 3)
    assert found == pytest.approx(correlation, abs=0.05)
    samples = list(rng.normal(size=(2, 4000)))
    rows = coupled_rows(samples, correlation, 4000, rng)
    assert sorted(rows[0]) == list(range(4000))
    first, second = (unit_samples[order] for unit_samples, order in zip(samples, rows, strict=True))
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(correlation, abs=4 / 4000**0.5)


@pytest.mark.slow
def test_doubt_about_late_reports_is_weighed_by_the_count():
    # One count tells the level, which has a prior sd of 0.05, times a share whose sd is 0.05 too.
    flows = {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["level"])}
    noise = {"level": lp.RandomWalk(0.0, initial_sd=0.05)}
    streams = {"cases": lp.Incidence("in", lp.PoissonReporting(1.0))}
    model, priors = lp.Model(["A"], {}, flows, streams, noise=noise), {"rate": dist.Normal(1e6, 1)}
    data = lp.Counts([round(0.5e6 * np.exp(0.05))]).incomplete([0.5], sd=[0.05])
    fit = lp.fit_map(model, data, priors, method="moment", progress=False)
    logs = np.log(fit.forecast(1, draws=4000).counts["cases"].values[:, 0] / 1e6)
    assert logs.mean() == pytest.approx(0.025, abs=0.005)
    assert logs.std() == pytest.approx(0.05 / 2**0.5, rel=0.1)


def test_the_day_of_the_year_follows_the_dates():
    flows = {"in": lp.Inflow("A", lambda x, p, t: p["day"] + 1)}
    streams, covariates = {"cases": lp.Incidence("in", 1.0)}, {"day": lp.DayOfYear()}
    model = lp.Model(["A"], {}, flows, streams, covariates=covariates)
    for first in ("1999-03-01", "2024-11-30"):
        dates = pd.date_range(first, periods=3)
        found = lp.filter(model, {}, lp.Counts([60, 61, 62], dates), "pal").expected_counts["cases"]
        np.testing.assert_allclose(found, dates.day_of_year, atol=1.2)
    with pytest.raises(lp.InputError, match="needs data with dates"):
        lp.log_likelihood(model, {}, [1, 2], "pal")


def test_the_outlook_is_by_the_week_and_allows_for_late_reports():
    import xarray as xr

    def daily(values, first, *axes):
        times = (DAYS[0] + DAY * (first + np.arange(values.shape[-1]))).astype("M8[s]")
        return {"cases": xr.DataArray(values, {"time": times}, (*axes, "time"))}

    future = daily(np.arange(1.0, 101)[:, None] * np.ones(28), 10, "sample")
    past, whole = (daily(np.full(10, level), 0) for level in (15.0, 20.0))
    view = outlook(lp.Forecast(future, {}, past, DAYS[9], completed=whole), "cases", True)
    assert view.headline == "Reports of cases are likely to grow."
    assert "2024-01-10 will have about 140" in view.sentences[0]
    assert "the week to 2024-01-24 has more is 80%" in view.sentences[0]
    assert "2024-02-07, expect about 350, with a 90% interval of 35 to 665" in view.sentences[2]
    nearly = daily(np.full(10, 15.3), 0)
    view = outlook(lp.Forecast(future, {}, past, DAYS[9], completed=nearly), "cases", True)
    assert "2024-01-10 had 105." in view.sentences[0]


@pytest.mark.slow
def test_a_forecast_names_the_prior_that_it_rests_on():
    flows = {
        "in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["later"] ** (t >= 3) + 0 * p["idle"])
    }
    model = lp.Model(["A"], {}, flows, {"cases": lp.Incidence("in", 1.0)})
    priors = {name: dist.LogNormal(0, 1) for name in ("later", "idle")} | {
        "rate": dist.LogNormal(4, 1)
    }
    with pytest.warns(lp.LawpalWarning, match="do not identify"):
        fit = lp.fit_bayes(model, [50, 55, 48], priors, method="pal", draws=500, progress=False)
    assert "prior of later, which" in repr(fit.forecast(2))


@pytest.mark.slow
def test_the_commands_forecast_report_and_backtest_a_batch(tmp_path):
    names = {"north": "<b>north</b>", "south": "=south"}
    rows = [
        (day + DAY * (1 + age), day, names[place], round(count * share))
        for place in names
        for day, count in zip(DAYS, counts(SIZES[place])["cases"], strict=True)
        for age, share in enumerate([0.5, 1.0])
        if day + DAY * age <= DAYS[-1]
    ]
    pd.DataFrame(rows, columns=["as_of", "date", "place", "cases"]).to_csv(
        tmp_path / "a.csv", index=False
    )
    (tmp_path / "sizes.csv").write_text("place,people\n<b>north</b>,1000\n=south,4000\nelse,5\n")
    (tmp_path / "model.py").write_text(MODEL)
    (config := tmp_path / "a.toml").write_text(
        'method = "moment"\n[model]\nfile = "model.py"\n[data]\nfile = "a.csv"\n[parameters]\n'
        'own = 1\nrate = { value = 0.2, support = "positive" }\n'
        'n = { value = 1, column = "people", file = "sizes.csv" }\n'
    )
    run("batch", config, "--by", "place", "--out", tmp_path / "b")
    rows = run_json("forecast", tmp_path / "b", "--total", "both")["forecast"]
    assert rows[-1]["series"] == "cases (both)"
    assert rows[-1]["median"] == pytest.approx(500, rel=0.05)
    run("report", tmp_path / "b")
    page = (tmp_path / "b/report.html").read_text(encoding="utf-8")
    assert '<a href="#unit-0">&lt;b&gt;north&lt;/b&gt;</a>' in page
    assert "<b>" not in page
    assert "Not available" not in page
    flags = "--by", "place", "--mle", "--origin", "2024-01-09", "--horizon", 3
    scores = run_json("backtest", config, *flags, "--out", tmp_path / "scores.csv")["scores"]
    assert scores["all"]["counts"] == 6
    assert scores["all"]["relative_wis"] < 0.2  # The naive forecast repeats a half-reported count.
    assert "'=south" in (tmp_path / "scores.csv").read_text()


def test_a_lone_backtest_needs_two_known_counts():
    model = lp.Model(["A"], {}, {"in": lp.Inflow("A", "rate")}, {"cases": lp.Incidence("in", 1.0)})

    def fitter(data):
        return lp.fit_mle(model, data, {"rate": 5.0}, method="pal", progress=False)

    data = lp.Counts([5, None, 6, 4])
    assert len(lp.backtest(fitter, data, [3], 1, draws=20)) == 2
    with pytest.raises(lp.InputError, match="two counts"):
        lp.backtest(fitter, data, [2], 1, draws=20)
