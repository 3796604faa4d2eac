"""Every law and noise goes through the fitters, and through what is made from a fit."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import run, run_json
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import lawpal_jax as lp

pytestmark = pytest.mark.slow
TRUTH, PRIORS = {"beta": 0.35}, {"beta": dist.LogNormal(-1, 0.5)}


def outbreak():
    """Each law is a stream, and each noise has a use."""

    def infection(x, p, t):
        return p["beta"] * p["trend"] * p["white"] * x["I"] / 50_000

    def lognormal(true, p, t):
        return dist.LogNormal(jax.numpy.log(true + 1), 0.5)

    drifting = lp.NegativeBinomialReporting(lambda p, t: 0.3 * p["drift"], 20)
    return lp.Model(
        ["S", "I", "R"],
        {"S": 49_700, "I": 300},
        {"infection": lp.Flow("S", "I", infection), "recovery": lp.Flow("I", "R", 0.25)},
        {
            "cases": lp.Incidence("infection", drifting, outliers=0.01),
            "deaths": lp.Incidence("recovery", lp.PoissonReporting(0.01)),
            "calls": lp.Incidence("recovery", lp.RoundedNormalReporting(0.2, 3, cv=0.2)),
            "sewage": lp.Prevalence("I", lp.NormalReporting(0.001, 0.4)),
            "survey": lp.Prevalence("I", lp.PositivesReporting(300, 50_000, specificity=0.99)),
            "searches": lp.Prevalence("I", lp.CustomReporting(lognormal)),
        },
        noise={
            "trend": lp.DampedTrend(0.01, 5),
            "white": lp.WhiteNoise(0.05),
            "drift": lp.MeanReverting(0.1, 5),
        },
    )


MODEL = outbreak()


@pytest.fixture(scope="module")
def simulation():
    return lp.simulate(MODEL, TRUTH, 2, 25)


@pytest.fixture(scope="module")
def fit(simulation):
    return lp.fit_mle(MODEL, simulation.data, {"beta": 0.3}, method="moment", starts=1)


@pytest.mark.exhaustive
def test_the_particle_filter_confirms_the_fit(fit):
    assert fit.check(particles=2000, draws=50, progress=False).verdict == "trust"


def test_maximum_likelihood_and_what_follows_from_it(fit, simulation, tmp_path):
    assert fit.status == "ok"
    assert abs(fit.estimate["beta"] - 0.35) < 3 * fit.se["beta"]
    residuals = fit.residuals().to_dataarray().to_numpy()
    assert all(stats.kstest(series, "uniform").pvalue > 0.001 for series in residuals)
    low, high = fit.r_t(draws=100).sel(statistic=["lower", "upper"]).to_numpy()[:, 1:]
    actual = 0.35 / -np.expm1(-0.25) * simulation.noise["trend"][1:] * simulation.states["S"][:-1]
    assert np.mean((low < actual / 50_000) & (actual / 50_000 < high)) > 0.7
    sewage = fit.forecast(3, draws=400).counts["sewage"][:, 0]
    assert abs(sewage.mean() - 0.001 * simulation.states["I"][-1]) < 0.4
    assert np.any(sewage % 1)
    loaded = lp.load_fit(fit.save(tmp_path / "run"), MODEL)
    assert loaded.data.to_frame().equals(simulation.data.to_frame())
    assert loaded.data.real == {"sewage", "searches"}


@pytest.mark.filterwarnings("ignore::lawpal_jax.LawpalWarning")
@pytest.mark.parametrize("fitter", ["batch", "if2", "nuts", "delayed-acceptance"])
@pytest.mark.exhaustive_after(2)
def test_the_other_fitters_agree(fit, fitter):
    data, particles = fit.data, lp.Method("particle", particles=200)
    short = {"starts": 1, "chains": 1, "warmup": 60, "draws": 120, "progress": False}
    if fitter == "batch":
        batch = lp.fit_batch(MODEL, [data, data.until(20)], TRUTH, method="moment", starts=1)
        found = batch.summary()["estimate"][0]
    elif fitter == "if2":
        found = lp.fit_mle(MODEL, data, TRUTH, method=particles, iterations=15).estimate["beta"]
    else:
        method = "moment" if fitter == "nuts" else particles
        found = lp.fit_bayes(MODEL, data, PRIORS, method=method, algorithm=fitter, **short)
        found = found.estimate["beta"]
    assert abs(found - fit.estimate["beta"]) < fit.se["beta"]


def test_the_numpyro_site(fit):
    def posterior(data):
        lp.observe("y", MODEL, {"beta": numpyro.sample("beta", PRIORS["beta"])}, data, "moment")

    density = log_density(posterior, (fit.data,), {}, fit.estimate)[0]
    assert density - PRIORS["beta"].log_prob(fit.estimate["beta"]) == pytest.approx(
        fit.log_likelihood
    )
    drawn = Predictive(posterior, num_samples=3)(jax.random.key(0), fit.data.blank())
    assert np.any(drawn["y_sewage"] % 1)
    assert not np.any(drawn["y_cases"] % 1)


def test_measurements_from_a_file_to_a_report(tmp_path):
    (tmp_path / "model.py").write_text(
        "import lawpal_jax as lp\n"
        'stream = lp.Incidence("in", lp.NormalReporting("level", 0.5))\n'
        'flows = {"in": lp.Flow("A", "B", probability=1.0),\n'
        '    "out": lp.Flow("B", "A", probability=1.0)}\n'
        'model = lp.Model(["A", "B"], {"A": 1, "B": 1}, flows, {"copies": stream},\n'
        '    initial_distribution="exact")\n'
    )
    (tmp_path / "a.csv").write_text("day;copies\n1;1,25\n2;-0,5\n3;\n4;2,25\n5;1\n")
    config = tmp_path / "config.toml"
    config.write_text(
        'method = "moment"\n[model]\nfile = "model.py"\n[data]\nfile = "a.csv"\n'
        '[parameters]\nlevel = { value = 2, support = "positive" }\n'
    )
    summary = run_json("fit", config, "--mle", "--out", tmp_path / "run")
    assert summary["parameters"]["level"] == pytest.approx({"estimate": 1, "se": 0.25}, abs=1e-3)
    assert list(run_json("compare", tmp_path / "run")["models"]) == [str(tmp_path / "run")]
    run("report", tmp_path / "run")
    run("simulate", config, "--out", tmp_path / "b.csv")
    assert np.isfinite(run_json("loglik", config, "--data", tmp_path / "b.csv")["log_likelihood"])
