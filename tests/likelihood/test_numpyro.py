import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import SIR, SMALL_OUTBREAK, assert_mean_is, simulate_many, sir
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, log_likelihood
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import stats

import lawpal_jax as lp
from lawpal_jax.fitting.results.inference_data import import_arviz

ARRIVALS = lp.Model(
    ["A"], {}, {"arrival": lp.Inflow("A", "rate")}, {"cases": lp.Incidence("arrival")}
)
COUNTS = np.array([3, 5, np.nan, 4, 7, 2])
EXACT = stats.gamma(2 + 21, scale=1 / (1 + 5))


def conjugate(data):
    rate = numpyro.sample("rate", dist.Gamma(2, 1))
    lp.observe("cases", ARRIVALS, {"rate": rate}, data)


@pytest.mark.slow
def test_nuts_finds_the_exact_posterior_and_arviz_gets_pointwise_terms():
    mcmc = MCMC(NUTS(conjugate), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0), lp.Counts(COUNTS))
    rates = np.asarray(mcmc.get_samples()["rate"])
    assert_mean_is(rates.reshape(30, -1).mean(1), EXACT.mean())
    terms = import_arviz().from_numpyro(mcmc, log_likelihood=True).log_likelihood["cases"]
    np.testing.assert_allclose(
        terms[0], np.nan_to_num(stats.poisson.logpmf(COUNTS, rates[:, None]))
    )


def test_svi():
    guide = AutoNormal(conjugate)
    svi = SVI(conjugate, guide, numpyro.optim.Adam(0.01), Trace_ELBO(8))
    result = svi.run(jax.random.key(0), 1500, lp.Counts(COUNTS), progress_bar=False)
    assert guide.median(result.params)["rate"] == pytest.approx(
        EXACT.median(), abs=0.25 * EXACT.std()
    )


def test_predictive_simulates_blank_data_on_its_own_schedule():
    weekly = lp.Counts([0, 0, 0], [7, 14, 28])
    drawn = Predictive(conjugate, {"rate": np.full(2000, 3.0)})(jax.random.key(0), weekly.blank())
    assert drawn["cases"].shape == (2000, 3)
    assert_mean_is(drawn["cases"], 21)


@pytest.mark.slow
def test_several_streams_share_a_site():
    streams = {"cases": lp.Incidence("infection", 0.5), "ill": lp.Prevalence("I", 0.3)}
    model, params = sir(streams=streams), {"beta": 0.3, "gamma": 0.2}
    data = lp.Counts({"cases": [1, 2, 0], "ill": [4, 3]}, {"cases": [1, 2, 3], "ill": [2, 5]})

    def posterior(data):
        lp.observe("reports", model, params, data)

    assert log_density(posterior, (data,), {}, {})[0] == pytest.approx(
        lp.log_likelihood(model, params, data)
    )
    drawn = Predictive(posterior, num_samples=2000)(jax.random.key(0), data.blank())
    assert_mean_is(
        drawn["reports_ill"] - simulate_many(model, params, 2000, like=data).data["ill"], 0
    )


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "shape"), [(-1, (3,)), (-2, (3, 20))])
def test_plates(dim, shape):
    model, betas = lp.catalog.sir(), np.array([0.25, 0.3, 0.35])
    regions = [lp.Counts(SMALL_OUTBREAK[offset : offset + 20]) for offset in (0, 5, 10)]

    def posterior(data, subsample=None):
        with numpyro.plate("region", 3, dim=dim, subsample_size=subsample) as chosen:
            beta = numpyro.sample("beta", dist.Uniform(0, 1))
            lp.observe("cases", model, SIR | {"beta": beta, "n": 1000}, data.take(chosen))

    samples = {"beta": betas.reshape(1, 3, *[1] * (-dim - 1))}
    stacked = lp.Counts.stack(regions)
    terms = log_likelihood(posterior, samples, stacked)["cases"][0]
    solo = [
        lp.log_likelihood(model, SIR | {"beta": b, "n": 1000}, d)
        for b, d in zip(betas, regions, strict=True)
    ]
    assert terms.shape == shape
    np.testing.assert_allclose(terms.reshape(3, -1).sum(1), solo)
    assert Predictive(posterior, samples)(jax.random.key(0), stacked.blank())["cases"].shape == (
        1,
        3,
        20,
    )
    site = numpyro.handlers.trace(numpyro.handlers.seed(posterior, 0)).get_trace(stacked, 2)[
        "cases"
    ]
    assert (site["scale"], site["value"].shape) == (1.5, (2, 20))


def test_a_fault_between_reports_is_not_lost():
    flows = {"arrival": lp.Inflow("A", lambda x, p, t: p["rate"] + t)}
    model = lp.Model(["A"], {}, flows, ARRIVALS.streams)
    data = lp.Counts([3], [5], start=0)
    assert (
        log_density(lambda: lp.observe("y", model, {"rate": -1.0}, data), (), {}, {})[0] == -np.inf
    )
