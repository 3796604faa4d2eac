"""A scenario from a past date keeps the past, keeps the luck, and follows its own model."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_mean_is, fit_at, simulate_many, sir
from scipy import stats

import lawpal_jax as lp
from lawpal_jax.model.paths.counterfactual import coupled_binomial
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler

PARAMS = {"beta": 0.5, "k": 8.0, "sd": 0.05, "doses": 12.5, "births": 4.0}


@cache
def everything():
    """Stages, strata, travel, doses, births, deaths, a reservoir, a delay, and three noises."""

    def force(x, p, t):
        return p["beta"] * p["walk"] * p["burst"] * (x["I"] + 0.1 * x["W"]) / 5000

    return lp.Model(
        ["S", "I", "R", "W"],
        {"S": np.array([4900, 4950]), "I": np.array([100, 50])},
        {
            "infection": lp.Flow("S", "I", force),
            "recovery": lp.Flow("I", "R", lambda x, p, t: 0.25 * p["daily"]),
            "travel": lp.Flow("I", "I", 0.03 * (1 - np.eye(2)), across="town"),
            "vaccination": lp.Flow("S", "R", number="doses"),
            "escape": lp.Flow("R", "S", number=0.5),
            "exodus": lp.Flow("R", "S", number=30.0),  # At first there are too few for both.
            "birth": lp.Inflow("S", "births"),
            "death": lp.Death("R", 0.002),
            "shedding": lp.Inflow("W", lambda x, p, t: 0.5 * x["I"]),
            "decay": lp.Flow("W", None, 0.4),
        },
        {"cases": lp.Incidence("infection", 0.3, delay=[0.5, 0.3, 0.2])},
        strata={"town": ["a", "b"]},
        stages={"I": 2},
        real="W",
        substeps=2,
        noise={
            "walk": lp.RandomWalk("sd"),
            "burst": lp.GammaNoise(lambda x, p, t: p["k"] * (1 + x["I"].sum() / 100)),
            "daily": lp.GammaNoise(50.0, per="step"),
        },
    )


@cache
def of_everything(is_blind=False):
    data = lp.simulate(everything(), PARAMS, 0, 14).data
    data = data.replace(cases=np.nan * data["cases"]) if is_blind else data
    return fit_at(everything(), PARAMS, data)


def sampler():
    return Sampler(words_from_key(jax.random.key(0)))


@pytest.mark.parametrize("other", [(30, 0.1), (30, 0.6), (12, 0.3), (12, 0.9), (50, 0.05)])
def test_a_coupled_count_is_binomial(other):
    @jax.jit
    def drawn(new):
        draws, ones = sampler(), jnp.ones(20_000)
        events = draws.binomial(30 * ones, 0.3)
        return events, coupled_binomial(
            events, (30 * ones, 0.3 * ones), (new[0] * ones, new[1] * ones), draws
        )

    events, found = drawn(jnp.array(other))
    levels = stats.binom.ppf([0.1, 0.3, 0.5, 0.7], *other)
    assert_mean_is(found[:, None] <= levels, stats.binom.cdf(levels, *other))
    if other[0] == 30:  # The same people, at a higher risk, have all their events and more.
        assert np.all(np.sign(found - events) * np.sign(other[1] - 0.3) >= 0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["moment", lp.Method("particle", particles=200)], ids=str)
@pytest.mark.exhaustive_after(1)
def test_a_scenario_that_changes_nothing_averts_nothing(method):
    scenario = lp.Scenario(4, scale=dict.fromkeys(PARAMS, 1.0))
    found = of_everything().counterfactual(scenario, draws=200, method=method)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12),
        tuple(found.paths),
        tuple(found.factual),
    )
    assert found.averted("infection")[:5] == (0, 0, 0, 0, 0)
    assert found.averted("cases").mean == pytest.approx(0, abs=1e-9)
    people = sum(found.paths.states[name][:, -1].sum(1) for name in "SIR")
    np.testing.assert_array_equal(
        people, 10_000 + found.paths.total("birth") - found.paths.total("death")
    )


@pytest.mark.slow
def test_the_past_and_the_noise_are_kept():
    scenario = lp.Scenario(6, scale=dict.fromkeys(PARAMS, 1.0) | {"beta": 0.5})
    found = of_everything().counterfactual(scenario, draws=200)
    for name, values in found.paths.states.items():
        np.testing.assert_allclose(values[:, :5], found.factual.states[name][:, :5], rtol=1e-12)
    for name in ("walk", "daily"):
        np.testing.assert_allclose(found.paths.noise[name], found.factual.noise[name], rtol=1e-12)
    assert (
        found.averted("infection", 6, 6).mean < -0.4 * found.factual.total("infection", 6, 6).mean()
    )
    people = found.factual.total("infection") / found.factual.attack_rate("infection")
    np.testing.assert_allclose(people, 10_000)
    assert found.averted("infection", end=5).upper == 0 and found.averted("infection").upper < 0
    by_town = found.averted("infection", by_stratum=True)
    assert by_town.mean.sum() == pytest.approx(found.averted("infection").mean)
    assert 0.2 < found.averted("cases").mean / found.averted("infection").mean < 0.3
    table = found.summary().set_index(["of", "quantity"])
    assert table.loc[("reported cases", "averted"), "mean"] == found.averted("cases").mean
    assert len(found.plot(["infection", "cases"])) == 2


@pytest.mark.slow
@pytest.mark.exhaustive
def test_without_counts_the_other_world_is_its_own_models_simulation():
    factors = {"beta": 0.8, "k": 0.1, "sd": 2.0, "doses": 3.0, "births": 0.5}
    method = lp.Method("particle", particles=200)
    found = of_everything(True).counterfactual(
        lp.Scenario(0, scale=factors), draws=200, method=method
    )
    changed = {name: value * factors[name] for name, value in PARAMS.items()}
    expected = simulate_many(everything(), changed, 2000, 14)
    for kind in ("states", "flows", "noise"):
        for name, values in getattr(found.paths, kind).items():
            ours, theirs = (
                np.reshape(array[:, -1], (len(array), -1)).sum(1)
                for array in (values, getattr(expected, kind)[name])
            )
            assert stats.ks_2samp(ours, theirs).pvalue > 0.001, name


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (lp.Scenario(-3, scale={"beta": 2}), "must start from time 0 to time 3, not at -3"),
        (lp.Scenario(9, scale={"beta": 2}), "must start from time 0 to time 3, not at 9"),
        (lp.Scenario(2, scale={"bta": 2}), "Did you mean 'beta'"),
        (lp.Scenario(2, scale={"i0": 2}), "'i0' has no effect after the initial state"),
        ({"beta": 2}, "must be an lp.Scenario"),
    ],
)
def test_a_faulty_scenario_is_refused_before_any_work(scenario, message, monkeypatch):
    from lawpal_jax.analysis.paths import counterfactual

    monkeypatch.setattr(counterfactual, "choose_path_source", None)
    model = sir(0.5, initial={"S": 990, "I": "i0"})
    with pytest.raises(lp.InputError, match=message):
        fit_at(model, {"beta": 0.5, "gamma": 0.2, "i0": 10}, [1, 2, 3]).counterfactual(scenario)


@pytest.mark.slow
def test_a_scenario_that_makes_a_rate_invalid_is_named():
    scenario = lp.Scenario(6, scale=dict.fromkeys(PARAMS, 1.0) | {"beta": -1.0})
    with pytest.raises(
        lp.InputError, match="'infection' is negative.*under the scenario, at time 6"
    ):
        of_everything().counterfactual(scenario, draws=200)
