"""The moment proposal is unbiased, and needs fewer particles. So do the fits that use it."""

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import run_json, sir
from scipy import optimize, stats

import lawpal_jax as lp
from lawpal_jax.analysis.criticism.mcap import adjusted_interval
from lawpal_jax.fitting.optimise.exact.refine import span_starts
from lawpal_jax.likelihood.methods import bind
from lawpal_jax.workflow.fitters import _choose_maximiser

pytestmark = pytest.mark.slow
PARAMS = {"beta": 0.6, "gamma": 0.25}


def noisy(noise, reporting, **options):
    flows = {
        "infection": lp.Flow("S", "I", lambda x, p, t: p["beta"] * p["xi"] * x["I"] / 1000),
        "recovery": lp.Flow("I", "R", "gamma"),
    }
    return sir(reporting, flows=flows, noise={"xi": noise}, **options)


MODELS = {
    "thinned": lambda: sir(0.7),
    "white": lambda: noisy(lp.WhiteNoise(0.4), lp.NegativeBinomialReporting(0.5, 40), substeps=3),
    "walk": lambda: noisy(lp.RandomWalk(0.1), lp.PoissonReporting(0.5)),
    "delayed": lambda: noisy(
        lp.GammaNoise(8, per="step"),
        1.0,
        streams={"cases": lp.Incidence("infection", 0.5, delay=[0.3, 0.7])},
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.exhaustive_after(1)
def test_the_likelihood_is_the_bootstraps(name):
    model = MODELS[name]()
    data = lp.simulate(model, PARAMS, 3, 12).data
    blind, steered = (
        lp.replicate(model, PARAMS, data, lp.Method("particle", proposal=p), key=0, replicates=200)
        for p in ("bootstrap", "moment")
    )
    assert abs(steered.log_likelihood - blind.log_likelihood) < 4 * np.hypot(steered.se, blind.se)
    assert steered.values.std() < blind.values.std()


@pytest.mark.optimised
def test_refinement_finds_the_exact_maximum_where_the_surrogate_misses_it():
    """Each count is Poisson with a log-normal mean, which has a likelihood by quadrature."""
    flows = {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * p["xi"])}
    model = lp.Model(
        ["A"],
        {},
        flows,
        {"y": lp.Incidence("in")},
        noise={"xi": lp.MeanReverting(0.6, 1e-3)},
        parameters={"rate": lp.Parameter(dist.constraints.positive)},
    )
    data = lp.simulate(model, {"rate": 8.0}, 0, 150).data
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)

    def exact(rate):
        masses = stats.poisson.pmf(data["y"][:, None], rate * np.exp(0.6 * nodes))
        return np.log(masses @ weights / weights.sum()).sum()

    best = optimize.minimize_scalar(lambda rate: -exact(rate), bounds=(4, 16)).x
    assert (
        exact(lp.fit_mle(model, data, {"rate": 5}, method="moment").estimate["rate"])
        < exact(best) - 2
    )
    method = lp.Method("particle", particles=3000)
    fit = lp.fit_mle(model, data, {"rate": 5}, method=method, algorithm="refine")
    assert (fit.status, fit.settings["algorithm"]) == ("ok", "refine")
    assert exact(fit.estimate["rate"]) > exact(best) - 0.3
    assert abs(fit.log_likelihood - exact(fit.estimate["rate"])) < 4 * fit.info["log_likelihood_se"]
    ends = [
        optimize.brentq(lambda rate: exact(rate) - exact(best) + 1.92, best, far) for far in (4, 16)
    ]
    np.testing.assert_allclose(fit.profile("rate").interval, ends, atol=0.5 * fit.se["rate"])


@pytest.mark.parametrize(
    "method, expected",
    [
        (lp.Method("particle"), "if2"),
        (lp.Method("particle", proposal="moment"), "refine"),
        (lp.Method("pal-smc", look_ahead=True), "refine"),
    ],
)
def test_the_default_maximiser_is_one_that_takes_the_method(method, expected):
    likelihood = bind(lp.catalog.sir(), [3, 4], method)
    assert _choose_maximiser(method, likelihood, None, has_optimizer=False) == expected


def test_errors_that_later_steps_take_back_are_not_counted():
    rng = np.random.default_rng(0)
    lasting, passing = rng.normal(0, 0.05, (2, 800)), rng.normal(0, 0.2, (2, 801))
    assert len(span_starts(lasting, 40)) == 800
    runs = lasting + np.diff(passing)
    starts = span_starts(runs, 40)
    assert len(starts) >= 40
    assert np.add.reduceat(runs, starts, 1).var(0, ddof=1).sum() < runs.var(0, ddof=1).sum() / 4


@pytest.mark.exhaustive
def test_adjusted_intervals_cover():
    """The profile's centre is normal around the truth, and each height has an error of sd 1.5."""
    rng, values, hits, widths = np.random.default_rng(0), np.linspace(-7, 7, 30), [], []
    for centre in rng.standard_normal(200):
        heights = -((values - centre) ** 2) / 2 + 1.5 * rng.standard_normal(30)
        low, high = adjusted_interval(values, heights, 1.92).ends
        hits.append(low < 0 < high)
        widths.append(high - low)
    assert abs(np.mean(hits) - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 200)
    assert np.mean(widths) == pytest.approx(2 * 1.96, rel=0.08)


def test_the_command_refines(tmp_path):
    flags = "--mle", "--method", "particle", "--algorithm", "refine", "--out", tmp_path / "run"
    assert run_json("fit", "boarding_school", *flags)["status"] == "ok"
    assert lp.load_fit(tmp_path / "run").settings["algorithm"] == "refine"
    with pytest.raises(lp.InputError, match="is for a particle method"):
        lp.fit_mle(sir(0.5), [1, 2], PARAMS, algorithm="refine")
