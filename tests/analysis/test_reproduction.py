"""Reproduction numbers against their formulas, however an infection is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_mean_is

import lawpal_jax as lp
from lawpal_jax.analysis import reproduction
from lawpal_jax.likelihood.methods import bind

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


def outbreak(force, more=None, initial=None, **options):
    flows = {"infection": lp.Flow("S", "I", force), "recovery": lp.Flow("I", "R", 0.2)}
    initial = {"S": 900, "I": 10, "R": 90} | (initial or {})
    streams = {"cases": lp.Incidence("infection", lp.PoissonReporting(0.5))}
    return lp.Model(list(initial), initial, flows | (more or {}), streams, **options)


def mass_action(x, p, t):
    return p["beta"] * x["I"] / 1000


@pytest.mark.parametrize(
    "infectives",
    [
        lambda i: jnp.maximum(i, 0),
        lambda i: jnp.maximum(i, 1e-6),
        lambda i: jnp.where(i > 0, i, 0.0),
        lambda i: i / (1 + 0.1 * i),
    ],
)
def test_a_guard_against_zero_leaves_r0_alone(infectives):
    model = outbreak(lambda x, p, t: p["beta"] * infectives(x["I"]) / 1000)
    assert lp.r0(model, {"beta": 0.4}, continuous=True) == pytest.approx(2, rel=1e-9)


def test_a_negative_rate_of_infection_is_an_error():
    with pytest.raises(lp.InputError, match="'infection' is negative"):
        lp.r0(outbreak(mass_action), {"beta": -0.4})


def cholera():
    water = {
        "shedding": lp.Inflow("W", lambda x, p, t: p["shed"] * x["I"]),
        "decay": lp.Flow("W", None, 0.5),
        "birth": lp.Inflow("S", lambda x, p, t: 1e-4 * (x["S"] + x["I"] + x["R"])),
        "waning": lp.Flow("R", "S", 1e-3),
    }
    return outbreak(
        lambda x, p, t: mass_action(x, p, t) + 1e-5 * x["W"], water, {"W": 500}, real="W"
    )


def test_r0_counts_infections_through_water():
    # A case infects 0.1 a day itself, and sheds 20 units that infect 0.01 a day while they last.
    model, params = cholera(), {"beta": 0.1, "shed": 20.0}
    expected = (0.1 + 20 * 0.01 / 0.5) / 0.2
    assert lp.r0(model, params, continuous=True) == pytest.approx(expected)
    assert jax.jit(lambda p: lp.r0(model, p, continuous=True))(params) == pytest.approx(expected)
    whole_steps = (0.1 + 20 * 0.01 / -np.expm1(-0.5)) / -np.expm1(-0.2)
    assert lp.r0(model, params) == pytest.approx(whole_steps)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_r_t_counts_infections_through_water():
    model, params = cholera(), {"beta": 0.1, "shed": 20.0}
    data = lp.simulate(model, params, 0, 15).data
    fit = lp.fit_mle(model, data, {"beta": 0.1}, fixed={"shed": 20.0}, method="moment", starts=1)
    fit.draws["beta"] = np.full_like(fit.draws["beta"], 0.1)
    susceptible = lp.smooth(model, params, data, "moment").smoothed.states["S"][:-1]
    found = fit.r_t(draws=2, continuous=True).sel(statistic="mean", time=np.arange(1, 15))
    np.testing.assert_allclose(found, 2.5 * susceptible / 1000, rtol=1e-6)


def test_r0_counts_those_born_infected():
    model = outbreak(mass_action, {"vertical": lp.Inflow("I", lambda x, p, t: 0.05 * x["I"])})
    assert lp.r0(model, {"beta": 0.4}, continuous=True) == pytest.approx(0.45 / 0.2)


def test_the_inflow_of_a_branching_process_is_its_infections():
    flows = {"new": lp.Inflow("I", lambda x, p, t: 0.3 * x["I"]), "ends": lp.Flow("I", None, 0.2)}
    model = lp.Model(["I"], {"I": 5}, flows)
    assert lp.r0(model, {}, continuous=True, infections="new") == pytest.approx(1.5)
    assert lp.r0(model, {}, continuous=True) == pytest.approx(1.5)


def test_a_branching_process_may_be_latent_and_pass_through_water():
    flows = {
        "new": lp.Inflow("E", lambda x, p, t: p["beta"] * x["I"] + 0.01 * x["W"]),
        "onset": lp.Flow("E", "I", 0.5),
        "ends": lp.Flow("I", "R", 0.2),
        "shedding": lp.Inflow("W", lambda x, p, t: 20 * x["I"]),
        "decay": lp.Flow("W", None, 0.5),
    }
    model = lp.Model(["E", "I", "R", "W"], {"I": 5}, flows, real="W")
    found = jax.jit(lambda p: lp.r0(model, p, continuous=True))({"beta": 0.3})
    assert found == pytest.approx((0.3 + 20 * 0.01 / 0.5) / 0.2)


def test_hosts_and_vectors_each_become_susceptible():
    vectors = {
        "bite": lp.Flow("U", "V", lambda x, p, t: 0.3 * x["I"] / 1000),
        "death": lp.Death(["U", "V"], 0.1),
    }
    start = {"S": 400, "R": 590, "U": 4900, "V": 100}
    model = outbreak(lambda x, p, t: 0.15 * x["V"] / 1000, vectors, start)
    # Ross and Macdonald's number, per generation, with five vectors to a host.
    assert lp.r0(model, {}, continuous=True) == pytest.approx((5 * 0.3 * 0.15 / 0.02) ** 0.5)


def test_the_immune_count_as_susceptible_without_a_flow_to_them():
    model = outbreak(mass_action, initial={"S": 600, "vaccinated": 300})
    assert lp.r0(model, {"beta": 0.4}, continuous=True) == pytest.approx(2)


def leaky(source, factor):
    return {"leak": lp.Flow(source, "I", lambda x, p, t: factor * mass_action(x, p, t))}


@pytest.mark.parametrize(
    ("more", "initial"),
    [
        (leaky("V", 0.1), {"S": 400, "V": 500}),
        (leaky("V", 0.1) | {"jab": lp.Flow("S", "V", 0.01)}, {"S": 0, "V": 900}),
        (leaky("R", 0.3) | {"waning": lp.Flow("R", "S", 0.01)}, {"S": 490, "R": 500}),
        (leaky("H", 3.0) | {"admission": lp.Flow("S", "H", 0.01)}, {"H": 0}),
        ({}, {"S": 0, "R": 990}),
    ],
    ids=["leaky vaccine", "all vaccinated", "reinfection", "acquired risk", "all immune"],
)
def test_r0_is_for_people_without_any_immunity(more, initial):
    model = outbreak(mass_action, more, initial)
    assert lp.r0(model, {"beta": 0.4}, continuous=True) == pytest.approx(2)


def test_strata_keep_their_shares_when_the_vaccinated_lose_their_protection():
    risk = np.array([1.0, 3.0])

    def force(x, p, t):
        return 0.4 * risk * x["I"].sum() / 1000

    more = {"leak": lp.Flow("V", "I", lambda x, p, t: 0.1 * force(x, p, t))}
    initial = {"S": [700, 20], "V": [90, 180], "I": [10, 0], "R": 0}
    model = outbreak(force, more, initial, strata={"risk": ["low", "high"]})
    assert lp.r0(model, {}, continuous=True) == pytest.approx(2 * risk @ [0.8, 0.2])


def test_an_infection_is_found_though_people_take_care_as_it_spreads():
    def force(x, p, t):
        share = x["I"] / (x["S"] + x["I"] + x["R"])
        return 0.4 * share * jnp.exp(-20 * share)

    assert lp.r0(outbreak(force), {}, continuous=True) == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["moment", lp.Method("particle", particles=500)], ids=["moment", "particle"]
)
@pytest.mark.parametrize("per", ["step", "substep"])
@pytest.mark.exhaustive_after(1)
def test_r_t_includes_noise_that_is_drawn_afresh(per, method):
    # With one case who never leaves, counts are Poisson given the noise, whose posterior is gamma.
    # The case's rate of leaving is kept tiny, and R_t is compared in units of its reciprocal.
    flows = {
        "new": lp.Inflow("E", lambda x, p, t: p["beta"] * p["xi"] * x["I"]),
        "onset": lp.Flow("E", "I", 1e-9),
        "ends": lp.Flow("I", None, 1e-9),
    }
    model = lp.Model(
        ["E", "I"],
        {"I": 1},
        flows,
        {"cases": lp.Incidence("new")},
        initial_distribution="exact",
        substeps=2,
        noise={"xi": lp.GammaNoise(10.0 if per == "step" else 5.0, per=per)},
    )
    counts = np.array([22, 40, 61])
    likelihood = bind(model, counts, method)
    draws = {"beta": np.append(np.full(200, 40.0), -1)}
    timeline = likelihood.aligned.timeline
    roles = reproduction.roles_at(model, {"beta": np.array(40.0)}, {}, timeline.start)
    first, belief = reproduction._hidden_histories(likelihood, draws, 0)
    histories = first, belief.states, belief.noise
    found = 1e-9 * np.asarray(
        reproduction._r_t_and_growth(model, draws, histories, timeline, roles, True)[..., 0]
    )
    assert np.isnan(found[-1]).all()  # A negative rate leaves no history.
    found = found[:-1]
    assert_mean_is(found, 40 * (10 + counts) / 50)
    np.testing.assert_allclose(found.std(0), 40 * np.sqrt(10 + counts) / 50, rtol=0.25)


@pytest.mark.slow
def test_noises_whose_product_is_known_are_drawn_together():
    flows = {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["a"] * p["b"])}
    noise = {"a": lp.GammaNoise(400.0, per="step"), "b": lp.MeanReverting(0.05, 1.0)}
    model = lp.Model(["A"], {}, flows, {"y": lp.Incidence("in")}, noise=noise)
    likelihood = bind(model, [10_000], "moment")
    drawn = reproduction._hidden_histories(likelihood, {"rate": np.full(400, 1e4)}, 0)[1].noise
    # A Poisson count of 10,000 fixes its mean to 1%. Drawn apart, the two would give 5%.
    assert np.std(drawn["a"] * drawn["b"]) == pytest.approx(0.01, rel=0.2)
