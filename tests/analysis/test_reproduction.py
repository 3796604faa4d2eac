"""Reproduction numbers when an infection is switched on along the way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lawpal_jax as lp

SWITCHES = {
    "time": lambda p, t: t >= 10,
    "covariate": lambda p, t: p["arrived"] > 0.5,
    "parameters": lambda p, t: (t >= p["first"]) & (t < 3 * p["first"]),
}


def two_strains(switch):
    flows = {
        "old": lp.Flow("S", "A", lambda x, p, t: 0.15 * x["A"] / 1000),
        "new": lp.Flow("S", "B", lambda x, p, t: p["beta"] * switch(p, t) * x["B"] / 1000),
        "a_ends": lp.Flow("A", "R", 0.2),
        "b_ends": lp.Flow("B", "R", 0.2),
    }
    return lp.Model(
        ["S", "A", "B", "R"],
        {"S": 900, "A": 50, "B": 50},
        flows,
        {"cases": lp.Incidence(["old", "new"], 0.5)},
        covariates={"arrived": lp.Covariate(1.0 * (np.arange(30) >= 10))},
    )


@pytest.mark.parametrize("switch", SWITCHES)
def test_a_strain_counts_from_when_it_arrives(switch):
    model, params = two_strains(SWITCHES[switch]), {"beta": 0.6, "first": 10.0}
    for named in (None, ["old", "new"]):
        found = [lp.r0(model, params, time=t, continuous=True, infections=named) for t in (5, 20)]
        np.testing.assert_allclose(found, [0.75, 3])


def test_under_jit_it_is_right_or_nan():
    def traced(switch):
        model = two_strains(SWITCHES[switch])
        return jax.jit(lambda p: lp.r0(model, p, time=20, continuous=True))(
            {"beta": 0.6, "first": 10.0}
        )

    assert float(traced("time")) == pytest.approx(3)
    assert jnp.isnan(traced("parameters"))


def from_python(p, t):
    return jax.pure_callback(lambda t: 1.0 * (t >= 10), jax.ShapeDtypeStruct((), t.dtype), t)


@pytest.mark.slow
@pytest.mark.parametrize("switch", [SWITCHES["time"], from_python])
def test_r_t_is_that_of_the_state_and_the_rates_at_its_own_date(switch):
    model = two_strains(switch)
    data = lp.simulate(model, {"beta": 0.6}, 0, 20).data
    fit = lp.fit_mle(model, data, {"beta": 0.5}, starts=1)
    fit.draws["beta"] = np.full_like(fit.draws["beta"], 0.6)
    times = np.arange(1, 20)
    susceptible = lp.smooth(model, {"beta": 0.6}, data).smoothed.states["S"][:-1]
    found = fit.r_t(draws=2, continuous=True).sel(statistic="mean", time=times)
    np.testing.assert_allclose(found, np.where(times < 10, 0.75, 3) * susceptible / 1000)
