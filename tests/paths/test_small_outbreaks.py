"""Superspreading, introductions and extinction, against generating functions and enumeration."""

import branching
import jax
import numpy as np
import pytest
from branching import MODEL, TEN_CASES
from helpers import LARGE_OUTBREAK, SIR, assert_mean_is, fit_at, simulate_many
from scipy import stats

import lawpal_jax as lp
from lawpal_jax.analysis.paths import drawing
from lawpal_jax.analysis.paths.sources import source_if_near_extinction

pytestmark = pytest.mark.near_extinction
PARAMS = {"R": 0.9, "k": 0.5, "q": 0.6}


def in_a_village(**changes):
    flows = {
        "import": lp.Introduction("E", "t0", **changes),
        "onset": lp.Flow("E", "R", 0.3),
        "infection": lp.Offspring("onset", "E", "R", "k", source="S", population=200),
    }
    streams = {"cases": lp.Incidence("onset", 0.8)}
    return lp.Model(["S", "E", "R"], {"S": 200}, flows, streams, stages={"E": 2})


def test_a_cases_offspring_are_negative_binomial():
    flows = {"onset": lp.Flow("E", None, 0.5), "infection": lp.Offspring("onset", "C", "R", "k")}
    model = lp.Model(["E", "C"], {"E": 1}, flows)
    offspring = simulate_many(model, {"R": 2.0, "k": 0.3}, 20_000, 40).states["C"][:, -1]
    seen = np.bincount(np.minimum(offspring, 20).astype(int))
    expected = np.diff(stats.nbinom.cdf(np.arange(-1, 20), 0.3, 0.3 / 2.3), append=1.0)
    assert stats.chisquare(seen, 20_000 * expected).pvalue > 0.01


@pytest.mark.slow
def test_the_particle_likelihood_of_offspring_is_the_forward_algorithms():
    runs = lp.replicate(MODEL, PARAMS, TEN_CASES, key=0, replicates=20)
    exact = np.log(branching.last_belief(TEN_CASES, **PARAMS)[0])
    assert abs(runs.log_likelihood - exact) < 4 * runs.se < 0.3


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("method", "at"), [("moment", None), ("particle", 24)])
def test_the_chance_that_it_is_over_is_the_generating_functions(method, at):
    expected = branching.chances_over(TEN_CASES[:at], **PARAMS)
    found = fit_at(MODEL, PARAMS, TEN_CASES, method).chance_over(at)
    assert found == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
def test_a_case_in_a_week_that_is_not_yet_reported_is_still_to_come():
    flows = MODEL.flows | {"import": lp.Introduction("E", 60.0)}
    model = lp.Model(["E"], {"E": 1}, flows, MODEL.streams)
    weekly = lp.Counts({"cases": [0, 1]}, [7, 14])
    over = fit_at(model, {"R": 0.0, "k": 1.0, "q": 1.0}, weekly).chance_over(10, draws=400)
    assert over.no_more_cases == 0 and over.no_more_infections == 1
    assert over.nobody_infected == pytest.approx(1 - 0.8**2, abs=0.1)  # The onset is on day 8 or 9.


@pytest.mark.slow
@pytest.mark.optimised
def test_a_forecast_and_the_last_state_come_from_particles_unasked():
    fit, belief = fit_at(MODEL, PARAMS, TEN_CASES), branching.last_belief(TEN_CASES, **PARAMS)[1]
    futures = fit.forecast(60, draws=4000).counts["cases"].values
    assert_mean_is(futures.sum(1) == 0, branching.chances_over(TEN_CASES, **PARAMS)[0])
    mean, sd = fit.states(draws=4000)["E"].sel(statistic=["mean", "sd"]).values[:, -1]
    assert mean == pytest.approx(belief.sum(1) @ np.arange(len(belief)), abs=4.5 * sd / 4000**0.5)


@pytest.mark.slow
def test_an_introduction_takes_off_as_the_generating_function_says():
    dies_out, params = branching.extinction_probability(1.8, 0.4), {"R": 1.8, "k": 0.4, "q": 1.0}
    assert lp.chance_of_takeoff(MODEL, params) == pytest.approx(1 - dies_out, abs=0.03)
    of_three = fit_at(MODEL, params, TEN_CASES).chance_of_takeoff({"E": 3})
    assert of_three == pytest.approx(1 - dies_out**3, abs=0.03)
    with pytest.raises(lp.InputError, match="whole people"):
        lp.chance_of_takeoff(MODEL, params, {"E": 0.5})
    with pytest.raises(lp.InputError, match="dispersion of flow 'infection'"):
        lp.chance_of_takeoff(MODEL, params | {"k": 0.0})
    with pytest.raises(lp.InputError, match="Nobody is infected"):
        lp.chance_of_takeoff(MODEL, params, {"E": 0})


@pytest.mark.slow
def test_just_so_many_are_introduced_at_a_logistic_time():
    params = {"t0": 20.0, "R": 0.0, "k": 1.0}
    arrivals = simulate_many(in_a_village(sd=3.0, people=2), params, 4000, 70).flows["import"]
    assert np.all(arrivals.sum(1) == 2)
    by_then = stats.logistic(20, 3 * 3**0.5 / np.pi).cdf([14, 20, 23])
    assert_mean_is(np.cumsum(arrivals, 1)[:, [13, 19, 22]], 2 * by_then)


@pytest.mark.slow
def test_the_reproduction_number_of_offspring_is_their_mean():
    params = {"t0": 5.0, "R": 1.7, "k": 0.2}
    for continuous in (False, True):
        assert lp.r0(in_a_village(), params, continuous=continuous) == pytest.approx(1.7)


@pytest.mark.slow
def test_the_date_of_an_introduction_is_estimated():
    model = lp.Model(
        ["I"],
        {},
        {
            "import": lp.Introduction("I", "t0", people=50),
            "infection": lp.Inflow("I", lambda x, p, t: 0.3 * x["I"]),
            "recovery": lp.Flow("I", None, 0.2),
        },
        {"cases": lp.Incidence("recovery", 0.5)},
    )
    data = lp.simulate(model, {"t0": 17.3}, 0, 50).data
    fit = lp.fit_mle(model, data, {"t0": 10.0}, method="moment", starts=1)
    assert fit.status == "ok" and not fit.warnings
    assert abs(fit.estimate["t0"] - 17.3) < 3 * fit.se["t0"] < 4


@pytest.mark.slow
def test_a_moment_fit_of_few_people_says_so_and_names_the_exact_fit():
    options = {"fixed": {"k": 0.5, "q": 0.6}, "method": "moment"}
    with pytest.warns(lp.LawpalWarning, match="outbreak is small.*'particle'"):
        lp.fit_mle(MODEL, TEN_CASES, {"R": 1.0}, **options)
    # Counts as small, of an outbreak that is large and seldom reported, are no cause for it.
    rare = lp.Model(["E"], {"E": 300}, MODEL.flows, MODEL.streams)
    fit = lp.fit_mle(rare, TEN_CASES, {"R": 1.0}, **options | {"fixed": {"k": 0.5, "q": 0.006}})
    assert not fit.warnings


@pytest.mark.slow
def test_the_reproduction_number_leaves_out_the_luck_of_single_cases():
    r_t = fit_at(MODEL, PARAMS, TEN_CASES).r_t(draws=20)
    np.testing.assert_allclose(r_t.sel(statistic=["lower", "upper"]), PARAMS["R"])


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_particles_take_over_the_end_of_a_large_epidemic():
    model, params = lp.catalog.sir(), SIR | {"beta": 0.6, "gamma": 0.3, "n": 5000.0}
    data = lp.simulate(model, params, 1, 54).data
    fit = fit_at(model, params, data, "lawpal")
    paths, exact = fit.paths(400), fit.paths(400, method=lp.Method("particle", particles=300))
    assert np.all(sum(paths.states.values()) == 5000)
    assert np.array_equal(np.diff(paths.states["R"]), paths.flows["recovery"][:, 1:])
    left, expected = (result.states["I"][:, -1] == 0 for result in (paths, exact))
    assert 0.1 < expected.mean() < 0.9
    assert abs(left.mean() - expected.mean()) < 4 * np.sqrt(2 * expected.var() / 200)


@pytest.mark.slow
def test_too_few_particles_are_raised_unless_the_user_chose_them(monkeypatch):
    monkeypatch.setattr(drawing, "MAX_PARTICLE_SD", 0.0)
    monkeypatch.setattr(drawing, "_MAX_VALUES_IN_A_RUN", 1000 * 32 * MODEL._values_per_step({}))
    fit = fit_at(MODEL, PARAMS, TEN_CASES, lp.Method("particle", particles=250))
    with pytest.warns(lp.LawpalWarning, match="Runs of 1,000 particles differ"):
        assert np.all(fit.paths(20).flows["onset"] >= TEN_CASES)
    with pytest.warns(lp.LawpalWarning, match="Runs of 250 particles differ"):
        fit.paths(20, method=fit.method)


@pytest.mark.slow
def test_a_forecast_that_particles_cannot_make_comes_from_the_filter(monkeypatch):
    def all_die(*arguments, run=drawing._particle_histories_by_draw):
        found = run(*arguments)
        return found._replace(log_likelihood=found.log_likelihood - np.inf)

    monkeypatch.setattr(drawing, "_particle_histories_by_draw", all_die)
    monkeypatch.setattr(drawing, "_MAX_VALUES_IN_A_RUN", 0)
    fit = fit_at(MODEL, PARAMS, TEN_CASES)
    with pytest.warns(lp.LawpalWarning, match="could not follow the counts"):
        assert fit.forecast(3, draws=50).counts["cases"].shape == (50, 3)
    with pytest.raises(lp.InputError, match="all 1,000 particles died"):
        fit.chance_over()


def test_many_infected_need_no_particles():
    assert (
        source_if_near_extinction(fit_at(lp.catalog.sir(), SIR | {"n": 1e6}, LARGE_OUTBREAK[:60]))
        is None
    )


@pytest.mark.parametrize(
    ("flow", "options", "message"),
    [
        (lp.Offspring("onsett", "E", 1.0, 1.0), {}, "Did you mean 'onset'"),
        (lp.Offspring("new", "E", 1.0, 1.0), {}, "must be a Flow"),
        (lp.Offspring("onset", "E", 1.0, 1.0, source="S"), {}, "both a source and a population"),
        (lp.Offspring("onset", "E", 1.0, 1.0), {"substeps": 2}, "needs substeps=1"),
        (lp.Offspring("onset", "E", 1.0, 1.0), {"real": True}, "whole people"),
        (lp.Offspring("onset", "E", lambda p: 1.0, 1.0), {}, "mean of flow 'new'"),
        (lp.Introduction("X", 3.0), {}, "unknown compartment 'X'"),
        (lp.Introduction("E", lambda x, p, t: 3.0), {}, "time of flow 'new'"),
    ],
)
def test_a_faulty_declaration_is_named(flow, options, message):
    with pytest.raises(lp.InputError, match=message):
        lp.Model(["S", "E"], {"E": 1}, {"onset": lp.Flow("E", None, 1.0), "new": flow}, **options)


def test_a_negative_dispersion_is_named():
    with pytest.raises(lp.InputError, match="dispersion of flow 'infection'"):
        lp.simulate(MODEL, PARAMS | {"k": -1.0}, jax.random.key(0), 5)
