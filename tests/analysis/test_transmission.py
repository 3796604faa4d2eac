"""R_t, growth and infections by date."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit_at, run, run_json

import lawpal_jax as lp
from lawpal_jax.analysis.transmission.words import transmission_in_words

PEOPLE, WAITS = 1e12, np.array([0.0, 0.1, 0.2, 0.3, 0.4])
DATES = np.datetime64("2024-03-01") + np.arange(40)


def outbreak():
    """A case infects for four days on average, from the day after its own infection."""

    def infection(x, p, t):
        return p["R"] * (1 - p["fall"] * (t >= 20)) / 4 * x["I"] / PEOPLE

    flows = {"new": lp.Flow("S", "I", infection), "end": lp.Flow("I", None, probability=0.25)}
    stream = lp.Incidence("new", lp.NegativeBinomialReporting(0.5, 100), delay=WAITS)
    return lp.Model(["S", "I"], {"S": PEOPLE, "I": 400}, flows, {"cases": stream})


@pytest.fixture(scope="module")
def steady():
    model, params = outbreak(), {"R": 1.4, "fall": 0.5}
    simulation = lp.simulate(model, params, 0, 40)
    return simulation, fit_at(model, params, lp.Counts(simulation.data["cases"], DATES))


def test_each_column_is_its_formula_and_is_dated_by_infection(steady):
    simulation, fit = steady
    table = fit.transmission(draws=4).set_index("date")
    assert list(table.index) == list(DATES)
    r_t = np.repeat([1.4, 0.7], 20)
    np.testing.assert_allclose(table["median"], r_t, rtol=1e-3)
    growth = np.log(1 + (r_t - 1) / 4)
    np.testing.assert_allclose(table["growth_rate"], growth, rtol=1e-2)
    np.testing.assert_allclose(table["doubling_time"], np.log(2) / growth, rtol=1e-2)
    assert list(table["chance_growing"]) == list(r_t > 1)
    actual = np.asarray(simulation.flows["new"])
    assert np.mean((table["infections_q05"] <= actual) & (actual <= table["infections_q95"])) > 0.75
    # A Poisson count's band would be 3.3 roots wide. The doubt about the infectious adds to that.
    assert np.all(table["infections_q95"] - table["infections_q05"] < 7 * np.sqrt(actual))
    np.testing.assert_allclose(table["share_reported"][::-1][:5], np.cumsum(WAITS), atol=1e-4)
    assert list(table["rests_on"][-5:]) == ["counts", "partly counts", *["mostly the model"] * 3]
    first, pace, _ = transmission_in_words(table.reset_index())
    assert "On 2024-04-06, each infection led to about 0.70 more" in first
    assert "halving about every 8.9 days" in pace
    assert len(lp.plots.transmission(table.reset_index())) == 3


def test_late_and_missing_counts_lower_the_share_that_is_reported(steady):
    fit = steady[1]
    counts = np.where((np.arange(40) // 10) == 1, np.nan, fit.data["cases"])
    data = fit.data.replace(cases=counts).incomplete([0.5, 0.5])
    shares = fit_at(fit.model, fit.params, data).transmission(draws=4)["share_reported"]
    np.testing.assert_allclose(shares[[5, 12, 25, 35]], [1, 0, 1, 0.65], atol=1e-4)


@pytest.mark.slow
def test_weekly_steps_give_a_row_for_each_day_and_strata_are_added_up():
    flows = {
        "new": lp.Flow("S", "I", lambda x, p, t: p["R"] / 4 * x["I"].sum() / 2 / PEOPLE),
        "end": lp.Flow("I", None, probability=0.25),
    }
    model = lp.Model(
        ["S", "I"],
        {"S": PEOPLE, "I": 2000},
        flows,
        {"cases": lp.Incidence("new", 0.9)},
        strata={"age": ["young", "old"]},
        step=7,
        substeps=7,
    )
    simulation = lp.simulate(model, {"R": 1.2}, 0, 4)
    data = lp.Counts(simulation.data["cases"], DATES[6:28:7])
    table = fit_at(model, {"R": 1.2}, data).transmission(draws=20)
    assert list(table["date"]) == list(DATES[:28])
    np.testing.assert_allclose(table["growth_rate"], np.log(1.05), rtol=1e-2)
    weekly = table["infections"].to_numpy().reshape(4, 7).sum(1)
    np.testing.assert_allclose(weekly, simulation.flows["new"].sum(1), rtol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lawpal_jax.LawpalWarning")
def test_the_command_writes_the_table_and_its_plot(tmp_path):
    run("fit", "boarding_school", "--mle", "--method", "moment", "--out", tmp_path / "run")
    printed = run("rt", tmp_path / "run", "--draws", 20).stdout
    table = pd.read_csv(tmp_path / "run/rt.csv")
    assert "each infection led to about" in printed
    assert table["median"].iloc[0] > 2 > 0.5 > table["median"].iloc[-1]
    assert np.all((table["growth_rate"] > 0) == (table["median"] > 1))
    assert (tmp_path / "run/rt.png").read_bytes().startswith(b"\x89PNG")
    assert "rt.csv exists" in run("rt", tmp_path / "run", status=2).output
    found = run_json("rt", tmp_path / "run", "--draws", 20, "--out", tmp_path / "again.csv")
    np.testing.assert_allclose([row["median"] for row in found["rt"]], table["median"], atol=1e-5)
    run("rt", tmp_path / "run", "--draws", 20, "--out", tmp_path / "typed.parquet")
    np.testing.assert_allclose(
        pd.read_parquet(tmp_path / "typed.parquet")["median"], table["median"]
    )
