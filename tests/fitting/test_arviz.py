"""ArviZ's own functions take a fit, in memory or from its file."""

import sys
import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import lawpal_jax as lp
from lawpal_jax.fitting.results.inference_data import import_arviz

pytestmark = [pytest.mark.newest, pytest.mark.slow]
MODEL = lp.Model(["A"], {}, {"in": lp.Inflow("A", "rate")}, {"y": lp.Incidence("in", 1.0)})
COUNTS = np.array([31, 25, np.nan, 38, 29, 33, np.nan, 27])


def fitted(model=MODEL):
    priors = {"rate": dist.Gamma(2.0, 0.1)}
    return lp.fit_bayes(model, COUNTS, priors, starts=2, warmup=300, draws=1000, progress=False)


def scores(loo):
    return loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i


@pytest.fixture(scope="module", params=["memory", "file"])
def container(request, tmp_path_factory):
    if request.param == "memory":
        return fitted().to_arviz()
    return import_arviz().from_netcdf(fitted().save(tmp_path_factory.mktemp("run")) / "draws.nc")


def test_loo_is_the_exact_leave_one_out_score_of_the_counts_that_are_there(container):
    seen = COUNTS[~np.isnan(COUNTS)]
    rate = 0.1 + len(seen) - 1
    exact = stats.nbinom.logpmf(seen, 2 + seen.sum() - seen, rate / (rate + 1))
    result = import_arviz().loo(container, pointwise=True)
    np.testing.assert_allclose(scores(result), exact, atol=0.06)


def test_the_predictive_plot_is_drawn(container):
    arviz = import_arviz()
    assert container.posterior_predictive["y"].dims == ("chain", "draw", "time")
    if hasattr(arviz, "plot_ppc"):
        axes = arviz.plot_ppc(container, num_pp_samples=20)
    else:
        drawn = arviz.plot_ppc_dist(container, num_samples=20, backend="matplotlib")
        axes = drawn.viz["figure"].item().axes[0]
    assert len(axes.lines) > 20


def test_each_simulation_is_labelled_with_its_draw_and_saving_needs_no_arviz(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, warnings.catch_warnings():
        patch.setitem(sys.modules, "arviz", None)
        warnings.simplefilter("ignore", lp.LawpalWarning)
        fit = fitted()
        fit.draws["rate"] = 1000.0 * np.arange(1, 4001).reshape(4, 1000) ** 2
        fit.save(tmp_path)
    stored = import_arviz().from_netcdf(tmp_path / "draws.nc")
    assert stored.predictive["y"].sizes["sample"] == 500
    for inference_data, draws in ((stored, 125), (fit.to_arviz(), 1000)):
        simulated = inference_data.posterior_predictive["y"]
        assert simulated.shape == (4, draws, 8)
        rate = inference_data.posterior["rate"].sel(draw=simulated.draw)
        assert np.abs((simulated - rate) / np.sqrt(rate)).max() < 6


def test_loo_takes_a_count_that_no_free_parameter_touches():
    flows = {"in": lp.Inflow("A", lambda x, p, t: p["rate"] * (t > 0) + 3 * (t == 0))}
    model = lp.Model(["A"], {}, flows, MODEL.streams)
    result = import_arviz().loo(fitted(model).to_arviz(), pointwise=True)
    assert float(scores(result)[0]) == pytest.approx(stats.poisson.logpmf(COUNTS[0], 3))
