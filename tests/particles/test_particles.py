import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tiny
from enumerated import BETA, NORMAL, enumerate_case
from helpers import SIR, SMALL_OUTBREAK, assert_mean_is, estimates, rotavirus_simulations, sir
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lawpal_jax as lp
from lawpal_jax.numerics.pareto import smooth_weights
from lawpal_jax.particles.resampling import systematic

RANDOM = lp.RandomReporting(0.6, 0.3)
PAL = {"beta": 0.3, "gamma": 0.2, "q": 0.5}


TINY = {
    "incidence": (tiny.model(lp.Incidence("infection", 0.6)), None, {"prior": 0.6}),
    "random": (tiny.model(lp.Incidence("infection", RANDOM)), None, {"prior": NORMAL}),
    "prevalence": (
        tiny.model(lp.Prevalence("I", lp.BetaReporting(0.6, 5))),
        None,
        {"prior": BETA, "incidence": False},
    ),
    "windows": (
        tiny.model(lp.Incidence("infection", 0.6)),
        [2, 4, 6, 8],
        {"prior": 0.6, "moves": 2},
    ),
    "noise": (
        tiny.model(lp.Incidence("infection", RANDOM), 2.0, 2),
        None,
        {"prior": NORMAL, "moves": 2, "dt": 0.5, "shape": 2.0},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in TINY]
    + [("noise", {"proposal": "bootstrap"}), ("random", {"resample_below": 1})],
)
@pytest.mark.exhaustive_after(2)
def test_unbiased_against_the_forward_algorithm(name, options):
    model, times, setting = TINY[name]
    counts = [1, None, 1, 0]
    found = estimates(
        model,
        {"beta": 1.5},
        lp.Counts({"y": counts}, times),
        lp.Method("particle", particles=8, **options),
    )
    assert_mean_is(found, tiny.forward(1.5, counts, **setting)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name"),
    [
        ("particle", name)
        for name in (
            "half missing",
            "deaths",
            "two flows",
            "misreported events",
            "normal and spurious",
        )
    ]
    + [("pal-smc", name) for name in ("normal", "beta", "normal and spurious")],
)
@pytest.mark.exhaustive_after(3)
def test_unbiased_for_each_kind_of_observation(method, name):
    model, counts, likelihood, _ = enumerate_case(name, is_open=True)
    assert_mean_is(estimates(model, {}, counts, lp.Method(method, particles=4)), likelihood)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"look_ahead": True, "resample_below": 1}, {"blocks": "town"}]
)
def test_pal_smc_is_unbiased_where_pal_is_exact(options):
    flows = {"in": lp.Inflow("A", lambda x, p, t: 3 * p["xi"])}
    noise = {"xi": lp.GammaNoise(2.0, strata="town")}
    model = lp.Model(
        ["A"], {}, flows, {"y": lp.Incidence("in", 0.5)}, strata={"town": ["a", "b"]}, noise=noise
    )
    counts = np.array([[1, 2], [0, 3], [2, 1]])
    exact = stats.nbinom.pmf(counts, 2, 2 / 3.5).prod()
    assert_mean_is(
        estimates(model, {}, counts, lp.Method("pal-smc", particles=20, **options)), exact
    )


def test_multinomial_smc_is_unbiased_for_one_step():
    flows = {"move": lp.Flow("A", "B", lambda x, p, t: 0.5 * p["xi"])}
    model = lp.Model(
        ["A", "B"],
        {"A": 4},
        flows,
        {"y": lp.Incidence("move", RANDOM)},
        noise={"xi": lp.GammaNoise(1.0)},
    )
    probability = -np.expm1(-0.5 * stats.expon.ppf((np.arange(20_000) + 0.5) / 20_000))
    exact = stats.binom.pmf(2, 4, np.outer(probability, tiny.Q_NODES)).mean(0) @ (
        tiny.Q_WEIGHTS * NORMAL.pdf(tiny.Q_NODES)
    )
    assert_mean_is(estimates(model, {}, [2], lp.Method("multinomial-smc", particles=4)), exact)


@pytest.mark.slow
def test_filtered_states_and_paths():
    model, counts = TINY["incidence"][0], [1, None, 1, 0]
    keys = jax.random.split(jax.random.key(0), 30)
    runs = jax.vmap(lambda key: lp.filter(model, {"beta": 1.5}, counts, "particle", key=key))(keys)
    assert_mean_is(runs.filtered.states["I"][:, -1], tiny.forward(1.5, counts, 0.6)[1])
    paths = lp.sample_paths(model, {"beta": 1.5}, counts, "particle", key=0)
    infective = np.column_stack([paths.initial["I"], paths.states["I"]])
    np.testing.assert_array_equal(
        np.diff(infective), paths.flows["infection"] - paths.flows["recovery"]
    )
    assert np.all(paths.flows["infection"][:, [0, 2]] >= 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The particle filter's runs differ widely")
def test_guidance_lowers_the_variance():
    school = lp.load_config("boarding_school")
    guided, blind = (
        lp.replicate(
            school.model,
            school.params,
            school.data,
            lp.Method("particle", proposal=p),
            key=0,
            particles=5000,
            replicates=20,
        )
        for p in ("guided", "bootstrap")
    )
    assert guided.values.std() < blind.values.std() / 2
    assert guided.se == pytest.approx(guided.values.std(ddof=1) / np.sqrt(20), rel=0.5)


@pytest.mark.slow
def test_bad_input():
    model = sir(initial={"S": 5, "I": 1}, initial_distribution="exact")
    with pytest.warns(lp.LawpalWarning, match="step 3.*ESS is 0, after an ESS of"):
        assert lp.log_likelihood(model, PAL, [3, 2, 1, 0], "particle", key=0) == -np.inf
    with pytest.raises(lp.InputError, match="flow 'infection'"):
        lp.log_likelihood(model, PAL | {"beta": np.nan}, [3, 2, 1, 0], "particle", key=0)
    with pytest.raises(
        lp.InputError, match=r"10,000,000,000,000 particles would need about [\d,.]+ GiB"
    ):
        lp.log_likelihood(model, PAL, [1], "particle", key=0, particles=10**13)
    with pytest.raises(lp.InputError, match="needs key"):
        lp.log_likelihood(model, PAL, [1], "particle")
    with pytest.raises(lp.InputError, match="no useful gradient"):
        jax.grad(lambda p: lp.log_likelihood(model, p, [1], "particle", key=0))(PAL)
    flood = lp.Model(["A"], {}, {"in": lp.Inflow("A", 1e300)}, {"y": lp.Incidence("in")})
    with pytest.raises(lp.InputError, match="A count passed"):
        lp.simulate(flood, {}, 0, 2)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    def working_bytes(steps):
        run = jax.jit(
            lambda y: lp.log_likelihood(
                lp.catalog.sir(), SIR | {"n": 1e3}, y, "particle", key=0, particles=20_000
            )
        )
        return (
            run.lower(np.resize(SMALL_OUTBREAK, steps))
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert working_bytes(2000) < 1.1 * working_bytes(20)


@given(
    st.lists(st.sampled_from([0, 0, 1e-9, 0.3, 1, 7]), min_size=8, max_size=8).filter(any),
    st.floats(1e-6, 0.999),
)
def test_systematic_resampling_gives_each_its_share(weights, level):
    weights = np.array(weights) / sum(weights)
    copies = np.bincount(
        jax.jit(systematic)(weights[:, None], jnp.array([level]))[:, 0], minlength=8
    )
    assert np.all(np.abs(copies - 8 * weights) < 1)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_k_hat_finds_a_pareto_tail(shape):
    weights = stats.genpareto(shape).rvs((20, 20_000), random_state=0)
    assert np.mean([smooth_weights(np.log(row))[1] for row in weights]) == pytest.approx(
        shape, abs=0.05
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_wuhan():
    wuhan = lp.load_config("wuhan")
    assert [np.nansum(wuhan.data[name]) for name in ("local", "international")] == [115, 38]
    assert lp.replicate(
        wuhan.model, wuhan.params, wuhan.data, wuhan.method, key=0, replicates=20
    ).values.mean() == pytest.approx(-117.4, abs=0.3)
    steady = {"R0": 2.5, "q_local": 0.00175, "q_international": 0.8}
    assert lp.log_likelihood(
        lp.catalog.wuhan(False), steady, wuhan.data, "multinomial"
    ) == pytest.approx(-309.971725, abs=1e-5)
    paths = lp.sample_paths(
        wuhan.model, wuhan.params, wuhan.data, wuhan.method, key=0, paths=400, particles=10_000
    )
    assert np.median(2.5 * paths.noise["walk"][:, [39, 46, 54]], axis=0) == pytest.approx(
        [1.83, 1.93, 2.05], abs=0.25
    )


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_measles():
    measles = lp.load_config("measles")
    stored = np.load(lp.datasets.fetch("measles_estimates_A")).astype(float)
    names = "s0 e0 i0 beta rho gamma g a c".split()
    params = dict(zip(names, stored, strict=False)) | {
        "g": 100 * stored[6],
        "mu_q": measles.params["mu_q"],
    }
    terms = lp.filter(lp.catalog.measles(overdispersed=False), params, measles.data, "pal").terms
    np.testing.assert_allclose(
        np.cumsum(terms)[np.array([0, 25, 415])], [-5164.0122, -386569.26, -3141354.13], rtol=2e-8
    )
    one_town = lp.Counts(measles.data["cases"][:52, :1], measles.data.times[:52])
    found = lp.replicate(
        lp.catalog.measles([0]), measles.params, one_town, measles.method, key=0, particles=20_000
    )
    assert found.log_likelihood == pytest.approx(-250.06, abs=4 * np.hypot(found.se, 0.04))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The particle filter's runs differ widely")
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_rotavirus_against_pomp():
    problem, (data, pomp) = lp.load_config("rotavirus"), rotavirus_simulations()
    gaps = [
        lp.log_likelihood(problem.model, problem.params, d, "pal-smc", key=0) - v
        for d, v in zip(data, pomp, strict=True)
    ]
    assert abs(np.mean(gaps)) < 3
    variant = lp.replicate(
        lp.catalog.rotavirus(pal_authors=True), problem.params, problem.data, "pal-smc", key=0
    )
    assert variant.values.mean() == pytest.approx(-6894, abs=4)
