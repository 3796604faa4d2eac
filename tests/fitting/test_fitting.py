import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from helpers import LARGE_OUTBREAK, SIR, assert_mean_is, counting_compilations
from numpyro.distributions import constraints
from scipy import optimize, signal, stats

import lawpal_jax as lp
from lawpal_jax.fitting.diagnose.chains import summarise_draws
from lawpal_jax.fitting.results.inference_data import import_arviz

COUNTS = np.array([3, 5, 4, 7, 2.0])


def arrivals(rate, reporting=1.0):
    return lp.Model(
        ["A"], {}, {"in": lp.Inflow("A", rate)}, {"cases": lp.Incidence("in", reporting)}
    )


POISSON = arrivals("rate")


@cache
def sir_mle():
    return lp.fit_mle(lp.catalog.sir(), LARGE_OUTBREAK, SIR, fixed={"n": 1e6})


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)])
def test_mle_of_a_poisson_rate(optimizer):
    fit = lp.fit_mle(POISSON, COUNTS, {"rate": 1.0}, optimizer=optimizer)
    assert fit.status == "ok"
    assert fit.estimate["rate"] == pytest.approx(4.2, abs=1e-4)
    assert fit.se["rate"] == pytest.approx(np.sqrt(4.2 / 5), rel=1e-4)
    assert fit.aic == pytest.approx(2 - 2 * stats.poisson.logpmf(COUNTS, 4.2).sum())


@pytest.mark.slow
def test_mle_agrees_with_scipy_and_the_exact_hessian():
    @jax.jit
    def loss(vector):
        params = dict(zip(SIR, vector, strict=True)) | {"n": 1e6}
        return -lp.log_likelihood(lp.catalog.sir(), params, LARGE_OUTBREAK)

    fit = sir_mle()
    theirs = optimize.minimize(loss, list(SIR.values()), method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(fit.summary()["estimate"], theirs.x, rtol=1e-4)
    np.testing.assert_allclose(
        fit.covariance, np.linalg.inv(jax.hessian(loss)(theirs.x)), rtol=2e-3
    )


def test_r_t_and_states_along_a_fit():
    fit = sir_mle()
    susceptible = fit.states(draws=50)["S"].sel(statistic="mean")
    expected = lp.r0(fit.model, fit.params) * susceptible[:-1] / 1e6
    r_t = fit.r_t(draws=50)
    np.testing.assert_allclose(r_t.sel(statistic="mean")[1:], expected, rtol=0.01)
    assert np.all(r_t.sel(statistic="lower") < r_t.sel(statistic="upper"))


def test_new_data_compile_nothing():
    lp.fit_mle(POISSON, COUNTS, {"rate": 1.0})
    with counting_compilations() as compiled:
        estimates = [
            lp.fit_mle(POISSON, COUNTS + k, {"rate": 1.0}).estimate["rate"] for k in range(20)
        ]
    np.testing.assert_allclose(estimates, 4.2 + np.arange(20), rtol=1e-5)
    assert not compiled


def test_statuses_say_what_went_wrong():
    with pytest.warns(lp.LawpalWarning, match="stopped short"):
        assert (
            lp.fit_mle(POISSON, COUNTS, {"rate": 90.0}, iterations=1, starts=1).status
            == "not converged"
        )
    with pytest.warns(lp.LawpalWarning, match="do not identify rate, q"):
        fit = lp.fit_mle(arrivals("rate", "q"), COUNTS, {"rate": 9.0, "q": 0.4})
    assert fit.status == "not identified"
    assert fit.to_dict()["parameters"]["q"]["se"] is None
    with pytest.warns(lp.LawpalWarning, match="at a bound in rate"):
        fit = lp.fit_mle(
            POISSON, COUNTS, {"rate": 1.0}, constraints={"rate": constraints.interval(0, 2)}
        )
    assert fit.estimate["rate"] == pytest.approx(2)


def test_no_valid_start_names_the_cause():
    with pytest.raises(lp.InputError, match=r"No valid starting point in \d+ tries.*step 1"):
        lp.fit_mle(arrivals(0.0, "q"), COUNTS, {"q": 0.5})
    with pytest.raises(lp.InputError, match=r"No valid starting point.*rate=-.*flow 'in'"):
        lp.fit_bayes(POISSON, COUNTS, {"rate": dist.Uniform(-2, -1)})
    with pytest.raises(lp.InputError, match="starting value of 'rate'"):
        lp.fit_mle(POISSON, COUNTS, {"rate": -1.0})
    with pytest.raises(lp.InputError, match="both fixed and fitted"):
        lp.fit_mle(POISSON, COUNTS, {"rate": 1.0}, fixed={"rate": 1.0})


def test_nuts_finds_the_exact_posterior_and_repeats_with_its_seed():
    fit, again = (
        lp.fit_bayes(POISSON, COUNTS, {"rate": dist.Gamma(2, 1)}, progress=False) for _ in range(2)
    )
    exact, draws = stats.gamma(23, scale=1 / 6), fit.draws["rate"]
    assert fit.status == "ok"
    assert_mean_is(draws.reshape(40, -1).mean(1), exact.mean())
    assert_mean_is(((draws - exact.mean()) ** 2).reshape(40, -1).mean(1), exact.var())
    np.testing.assert_array_equal(draws, again.draws["rate"])
    np.testing.assert_allclose(
        fit.to_arviz().log_likelihood["cases"], stats.poisson.logpmf(COUNTS, draws[..., None])
    )


def test_chains_in_different_modes_are_announced():
    model = arrivals(lambda x, p, t: jnp.square(p["root"]))
    with pytest.warns(lp.LawpalWarning) as caught:
        fit = lp.fit_bayes(
            model, 100 * COUNTS, {"root": dist.Normal(0, 20)}, draws=200, progress=False
        )
    assert fit.status == "chains disagree"
    assert "R-hat" in str(caught[0].message)
    assert "log densities" in str(caught[0].message)
    assert sorted(mode["parameters"]["root"] for mode in fit.modes) == pytest.approx(
        [-20.5, 20.5], abs=0.1
    )


def fit_config(name, **options):
    problem = lp.load_config(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lp.LawpalWarning)
        options = {"method": problem.method, "start": problem.start, "progress": False} | options
        return lp.fit_bayes(problem.model, problem.data, problem.priors, **options)


@pytest.mark.slow
@pytest.mark.optimised
def test_swiss_gives_the_papers_table_2():
    fit = fit_config("swiss", method="lawpal-gaussian")
    means = [1.53, 0.17, 0.33, 0.09, 0.74, 3.31, 0.62, 0.21, 24.5, 15.6]
    sds = [0.33, 0.06, 0.08, 0.04, 0.24, 0.77, 0.17, 0.06, 9.49, 10.31]
    table = fit.summary()
    assert np.all(np.abs(table["mean"] - means) < 0.3 * np.array(sds))
    assert table["r_hat"].max() <= 1.02
    assert table["ess"].min() >= 400
    assert fit.info["reporting_above_one"]["share_of_draws"] == pytest.approx(0.8, abs=0.05)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_ebola_matches_the_published_posterior():
    fit = fit_config("ebola", chains=2, draws=1000)
    draws = fit.draws | {name: 1 / fit.draws[name] for name in ("rho", "gamma")}
    means, sds = (
        [0.262, 0.121, 6.06, 6.87, 0.496, 0.409],
        [0.033, 0.064, 1.919, 0.834, 0.109, 0.093],
    )
    assert np.all(
        np.abs([v.mean() for v in draws.values()] - np.array(means)) < 0.25 * np.array(sds)
    )
    assert np.mean(fit.draws["beta"] / fit.draws["gamma"]) == pytest.approx(1.79, abs=0.25 * 0.23)


def test_rotavirus_maximum():
    problem = lp.load_config("rotavirus_eqeq")
    fit = lp.fit_mle(problem.model, problem.data, problem.start, method="pal", starts=2)
    assert fit.status == "ok"
    assert fit.log_likelihood >= -50_489
    assert list(fit.summary().index[:2]) == ["beta[0-4]", "beta[5-59]"]


@pytest.mark.parametrize("correlation", [-0.5, 0.0, 0.9])
def test_ess_and_r_hat_are_arvizs(correlation):
    rng = np.random.default_rng(0)
    chains = signal.lfilter([1], [1, -correlation], rng.standard_normal((4, 2001)))
    chains = np.round(np.exp(chains / 3), 2) * [[1], [1], [1], [1.02]]
    row, arviz = summarise_draws({"x": chains})["x"], import_arviz()
    assert row["ess"] == pytest.approx(arviz.ess(chains), rel=0.02)
    assert row["r_hat"] == pytest.approx(arviz.rhat(chains), abs=1e-4)


def test_summaries_on_threads_leave_warnings_on():
    filters, stuck = list(warnings.filters), {"x": np.ones((2, 50, 3))}
    with ThreadPoolExecutor(4) as pool:
        rows = list(pool.map(summarise_draws, [stuck] * 100))
    assert warnings.filters == filters
    assert not np.any(rows[0]["x"]["r_hat"] < 1.05)
