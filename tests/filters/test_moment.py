import jax
import jax.numpy as jnp
import numpy as np
import pytest
from enumerated import NORMAL, enumerate_case
from helpers import (
    SIR,
    SMALL_OUTBREAK,
    assert_gradient_matches,
    assert_mean_is,
    rotavirus_simulations,
    simulate_many,
    sir,
)
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import integrate, stats

import lawpal_jax as lp
from lawpal_jax.model.reporting.stream import FIXED

RANDOM = lp.RandomReporting("mu_q", "sigma_q")


@jax.jit
def weigh(count, mean, variance, q, sd=None):
    law, values = (FIXED, {"mean": q}) if sd is None else (RANDOM, {"mean": q, "sd": sd})
    return law.update(*jax.tree.map(jnp.asarray, (count, mean, variance, values)))


@pytest.mark.parametrize(
    "truth",
    [
        stats.nbinom(3, 0.1),
        stats.nbinom(0.2, 0.1),
        stats.poisson(20),
        stats.binom(40, 0.6),
        stats.binom(3000, 0.01),
    ],
)
def test_the_update_is_exact_for_its_three_families(truth):
    totals = np.arange(1500)
    for count in (0, 1, 15):
        mixed = integrate.quad_vec(
            lambda q, y=count: stats.binom.pmf(y, totals, q) * NORMAL.pdf(q), 0, 1
        )[0]
        for likelihood, sd, tolerance in (
            (stats.binom.pmf(count, totals, 0.6), None, 1e-8),
            (mixed, 0.3, 1e-4),
        ):
            joint = truth.pmf(totals) * likelihood
            mean = np.average(totals, weights=joint)
            exact = np.log(joint.sum()), mean, np.average((totals - mean) ** 2, weights=joint)
            np.testing.assert_allclose(
                weigh(1.0 * count, truth.mean(), truth.var(), 0.6, sd)[:3], exact, rtol=tolerance
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "mean", "variance"),
    [(7, 20, 20), (0, 20, 20), (7, 20, 20.0001), (9, 6, 2), (4000, 9000, 5e5)],
)
def test_the_update_is_smooth_through_the_poisson_and_past_a_binomials_size(count, mean, variance):
    assert_gradient_matches(
        lambda v: sum(weigh(1.0 * count, *v)[:3]), (mean, variance, 0.5, 0.2), rtol=1e-3, atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["incidence", "prevalence", "categories", "two flows", "deaths", "normal", "beta"]
)
def test_one_step_of_an_open_population_is_exact(name):
    model, counts, likelihood, means = enumerate_case(name, is_open=True)
    result = lp.filter(model, {}, counts, "moment")
    assert result.log_likelihood == pytest.approx(np.log(likelihood), abs=1e-5)
    assert {
        k: float(v[0]) for k, v in (result.filtered.states | result.filtered.flows).items()
    } == pytest.approx(means, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("spurious", 1e-5), ("misreported events", 1e-5), ("normal and spurious", 1e-4)],
)
def test_spurious_and_wrong_reports(name, tolerance):
    model, counts, likelihood, _ = enumerate_case(name, is_open=True)
    assert lp.log_likelihood(model, {}, counts, "moment") == pytest.approx(
        np.log(likelihood), abs=tolerance
    )


@pytest.mark.parametrize("spurious", [0.0, 3.0, 4000.0])
def test_spurious_reports_keep_the_shape_of_a_random_probability(spurious):
    law, size = lp.BetaReporting(0.8, 6.0), 2000
    model = lp.Model(
        ["A"],
        {"A": size},
        {"out": lp.Flow("A", None, probability=0.5)},
        {"seen": lp.Prevalence("A", law, spurious="s")},
        initial_distribution="exact",
    )
    count, true = int(spurious) + 550, np.arange(850, 1150)[:, None]
    genuine = np.arange(1150)
    joint = stats.binom.pmf(true, size, 0.5) * stats.betabinom.pmf(genuine, true, 4.8, 1.2)
    joint = joint @ stats.poisson.pmf(count - genuine, spurious)
    result = lp.filter(model, {"s": spurious}, [count], "moment")
    assert float(result.log_likelihood) == pytest.approx(np.log(joint.sum()), abs=1e-3)
    mean = np.average(true[:, 0], weights=joint)
    assert float(result.filtered.states["A"][0]) == pytest.approx(mean, abs=0.02)


@pytest.mark.parametrize("law", [RANDOM, lp.BetaReporting(0.5, 6.0)])
def test_spurious_reports_give_finite_slopes_at_the_edges(law):
    def update(point, count):
        values = {"mean": 0.5, "sd": 0.2, "concentration": 6.0, "spurious": point[2]}
        values = jax.tree.map(jnp.asarray, values)
        return sum(law._update_with_spurious(count, point[0], point[1], values)[:3])

    both = jax.jit(jax.value_and_grad(update))
    for count, *point in [(0, 0, 0, 0), (0, 5, 9, 0), (9, 4, 1e-5, 0.5), (3, 0, 0, 2)]:
        value, slopes = both(jnp.array(point, float), float(count))
        assert np.isfinite([value, *slopes]).all()
    assert float(value) == pytest.approx(stats.poisson.logpmf(3, 2), abs=1e-4)


def everything(coupling=0.2, crossing=False):
    def force(x, p, t):
        return (x["I"] + coupling * x["I"].sum()) / 1e5

    flows = {
        "death": lp.Death(["S", "I"], 0.05),
        "infection": lp.Flow(
            "S", "I", lambda x, p, t: p["beta"] * p["force"] * p["fast"] * p["slow"] * p["walk"]
        ),
        "recovery": lp.Flow("I", "R", 0.3),
        "vaccination": lp.Flow("S", "R", 0.1),
        "birth": lp.Inflow("S", 500),
    }
    noise = {
        "fast": lp.GammaNoise(400.0, strata="town"),
        "slow": lp.GammaNoise("shape", per="step", strata="town"),
        "walk": lp.RandomWalk(0.02, initial_sd=0.02, strata="town"),
    }
    return lp.Model(
        ["S", "I", "R"],
        {"S": 99_000, "I": [1000, 600]},
        flows | ({"travel": lp.Flow("I", "I", 0.1, shift="town")} if crossing else {}),
        {
            "cases": lp.Incidence("infection", lp.RandomReporting(0.5, 0.05)),
            "ill": lp.Prevalence("I", 0.2),
        },
        strata={"town": ["a", "b"]},
        substeps=2,
        noise=noise,
        held={"force": force},
    )


PARAMS = {"beta": 0.5, "shape": 900.0}
SCHEDULE = lp.Counts(
    {"cases": np.zeros((3, 2)), "ill": np.zeros((2, 2))},
    {"cases": [2, 4, 6], "ill": [1, 5]},
    start=0,
)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_predicted_moments_match_the_simulator():
    model = everything(crossing=True)
    unseen = SCHEDULE.replace(cases=np.full((3, 2), np.nan), ill=np.full((2, 2), np.nan))
    belief, runs = (
        lp.filter(model, PARAMS, unseen, "moment").predicted,
        simulate_many(model, PARAMS, 4000, 6),
    )
    for drawn, means, variances in [
        (runs.states, *belief[::3]),
        (runs.flows, *belief[1::3]),
        (runs.noise, *belief[2::3]),
    ]:
        for name, values in drawn.items():
            np.testing.assert_allclose(values.mean(0), means[name], rtol=0.01, atol=1e-9)
            assert_mean_is((values - values.mean(0)) ** 2, variances[name])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_likelihood_gradient_and_smoother_with_every_feature():
    model = everything(crossing=True)
    data = lp.simulate(model, PARAMS, 0, like=SCHEDULE).data
    exact = lp.replicate(model, PARAMS, data, key=0, particles=5000)
    assert lp.log_likelihood(model, PARAMS, data, "moment") == pytest.approx(
        exact.log_likelihood, abs=0.1 + 4 * exact.se
    )
    assert_gradient_matches(
        lambda p: lp.log_likelihood(model, p, data, "moment"), PARAMS, rtol=1e-4
    )
    smoothed = lp.smooth(model, PARAMS, data, "moment").smoothed
    paths = lp.sample_paths(model, PARAMS, data, "particle", key=0, paths=2000, particles=40_000)
    for drawn, mean, variance in [
        (paths.states["I"], smoothed.states["I"], smoothed.state_variances["I"]),
        (paths.noise["walk"], smoothed.noise["walk"], smoothed.noise_variances["walk"]),
    ]:
        assert np.all(np.abs(drawn.mean(0) - mean) < 0.2 * np.sqrt(variance))
        np.testing.assert_allclose(drawn.std(0), np.sqrt(variance), rtol=0.15)


@pytest.mark.slow
def test_blocks_are_exact_without_coupling():
    model = everything(coupling=0.0)
    data = lp.simulate(model, PARAMS, 0, like=SCHEDULE).data
    dense, split = (
        lp.log_likelihood(model, PARAMS, data, m)
        for m in ("moment", lp.Method("moment", blocks="town"))
    )
    assert float(split) == pytest.approx(float(dense), abs=1e-8)


def test_coupled_blocks_keep_only_their_own_slopes():
    flows = {"in": lp.Inflow("A", lambda x, p, t: 0.5 * x["A"] + 2 * x["A"][::-1])}
    model = lp.Model(
        ["A"],
        {"A": [10, 4]},
        flows,
        {"y": lp.Prevalence("A")},
        strata={"town": ["a", "b"]},
        initial_distribution="poisson",
    )
    found = lp.filter(model, {}, [[None, None]], lp.Method("moment", blocks="town")).predicted
    np.testing.assert_allclose(found.state_variances["A"][0], [1.5**2 * 10 + 13, 1.5**2 * 4 + 22])


ONE_CASE = lp.Model(
    ["S", "I", "R"],
    {"S": 9999, "I": 1},
    {
        "infection": lp.Flow("S", "I", lambda x, p, t: p["beta"] * p["walk"] * x["I"] / 1e4),
        "recovery": lp.Flow("I", "R", "gamma"),
    },
    {"cases": lp.Incidence("infection", RANDOM), "ill": lp.Prevalence("I", "mu_q")},
    initial_distribution="exact",
    noise={"walk": lp.RandomWalk(0.1)},
)


@jax.jit
def hard_case(params, cases, ill):
    data = {"cases": cases, "ill": ill}
    both = jax.value_and_grad(lambda p: lp.log_likelihood(ONE_CASE, p, data, "moment"))(params)
    return *both, lp.filter(ONE_CASE, params, data, "moment").filtered


WILD = st.lists(
    st.sampled_from([0.0, 0.0, 0.0, np.nan, 1.0, 3.0, 80.0, 9000.0]), min_size=10, max_size=10
)


@pytest.mark.slow
@given(
    WILD,
    WILD,
    st.floats(-6, 3),
    st.floats(-6, 2),
    st.sampled_from([1e-4, 0.5, 1.0]),
    st.floats(-4, 2),
)
@example([1.0, 9e3, 0, 9e3] + [0] * 6, [0.0, 0, 0, np.nan] + [0] * 6, -3.5, 1.0, 0.5, 1.0)
@example(
    [np.nan, 1, 0, 3, 3, 3, 3, 3, 1, 3],
    [3.0, 0, 3, 0, 0, 1, 1, 3, 0, 3],
    1.633,
    1.651,
    1e-4,
    -3.296,
)
def test_hard_cases_never_give_nan(cases, ill, log_beta, log_gamma, q, log_sd):
    params = {"beta": 10**log_beta, "gamma": 10**log_gamma, "mu_q": q, "sigma_q": 10**log_sd}
    value, gradient, belief = hard_case(params, np.array(cases), np.array(ill))
    assert value < 1e-3
    assert np.all(np.isfinite(list(gradient.values())))
    if np.isfinite(value):
        assert all(np.all(v >= 0) for v in jax.tree.leaves((belief.states, belief.state_variances)))


@pytest.mark.slow
def test_long_after_extinction():
    counts = np.append([1.0], np.zeros(2500))
    value, gradient, _ = hard_case(SIR | {"gamma": 2.0}, counts, counts)
    assert np.all(np.isfinite([value, *gradient.values()]))


def test_zero_expected_count():
    model, params = sir(RANDOM), SIR | {"beta": 0.0}
    assert lp.log_likelihood(model, params, [0, 0], "moment") == pytest.approx(0, abs=1e-7)
    with pytest.warns(lp.LawpalWarning, match="step 2"):
        assert lp.log_likelihood(model, params, [0, 2], "moment") == -np.inf


def test_intervals_stay_above_zero():
    states = lp.estimate_states(
        sir(RANDOM), SIR, np.append(SMALL_OUTBREAK[:5], np.zeros(30)), "moment"
    )
    assert all(variable.min() >= 0 for variable in states.values())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_r_t_follows_a_random_walk():
    model = lp.catalog.baltimore(random_walk=True)
    truth = {"R0": 1.4, "i0": 200, "mu_q": 0.3, "sigma_q": 0.02, "volatility": 0.06}
    outbreak = lp.simulate(model, truth, 3, 50)
    start = {name: truth.pop(name) for name in ("R0", "volatility")}
    band = lp.fit_mle(model, outbreak.data, start, fixed=truth, method="moment", starts=1).r_t()
    actual = 1.4 * outbreak.noise["walk"][1:] * outbreak.states["S"][:-1] / 730_000
    low, high = band.sel(statistic=["lower", "upper"]).values[:, 1:]
    assert np.mean((low < actual) & (actual < high)) > 0.75
    assert np.median(high - low) < 0.3


@pytest.mark.slow
def test_rotavirus_against_pomp():
    problem, (data, pomp) = lp.load_config("rotavirus"), rotavirus_simulations()
    values = [lp.log_likelihood(problem.model, problem.params, one, "moment") for one in data]
    assert np.mean(np.abs(np.array(values) - pomp)) <= 2
