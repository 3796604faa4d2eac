"""What is hidden from a fit teaches it nothing."""

import numpy as np
import numpyro
import pytest
from helpers import ROOT, sir
from numpyro.infer.util import log_density

import lawpal_jax as lp
from lawpal_jax.analysis.criticism import comparison

MODEL, PARAMS = sir(0.5), {"beta": 0.6, "gamma": 0.2}
COUNTS = np.array([3.0, 14, 25, 6, 9])
SEEN = np.array([True, False, False, True, True])


def masked_density(site, *masks):
    for mask in masks:
        site = numpyro.handlers.mask(site, mask)
    return float(log_density(site, (), {}, {})[0])


def test_a_masked_count_is_missing():
    def site():
        lp.observe("cases", MODEL, PARAMS, COUNTS)

    expected = float(lp.log_likelihood(MODEL, PARAMS, np.where(SEEN, COUNTS, np.nan)))
    assert masked_density(site, SEEN) == pytest.approx(expected)
    assert masked_density(site, np.arange(5) != 1, np.arange(5) != 2) == pytest.approx(expected)
    assert masked_density(site, False) == 0
    with pytest.raises(lp.InputError, match="make them NaN"):
        masked_density(site, np.ones((5, 2), bool))


@pytest.mark.parametrize("dim", [-1, -2])
def test_a_mask_in_a_plate(dim):
    def site():
        with numpyro.plate("region", 2, dim=dim):
            lp.observe("cases", MODEL, PARAMS, lp.Counts.stack([lp.Counts(COUNTS)] * 2))

    whole, part = (lp.log_likelihood(MODEL, PARAMS, np.where(m, COUNTS, np.nan)) for m in (1, SEEN))
    mask, expected = ([True, False], whole) if dim == -1 else ([[True] * 5, SEEN], whole + part)
    assert masked_density(site, np.array(mask)) == pytest.approx(float(expected))


def test_individuals_cannot_be_masked_by_time():
    problem = lp.load_config(ROOT / "configs" / "individual_sis.toml")
    steps = len(problem.data["states"])

    def site():
        lp.observe("states", problem.model, problem.params, problem.data, "categorical")

    with pytest.raises(lp.InputError, match="data.until"):
        masked_density(site, np.arange(steps) < 5)


@pytest.mark.slow
def test_hiding_individuals_future_is_cutting_it_off():
    problem = lp.load_config(ROOT / "configs" / "individual_sis.toml")
    fit = lp.fit_mle(
        problem.model,
        problem.data,
        problem.start,
        fixed=problem.fixed,
        method="categorical",
        starts=1,
    )
    estimator, _, aligned = comparison._likelihood_until(fit, 7.0)
    cut = lp.log_likelihood(fit.model, fit.params, fit.data.until(7), fit.method)
    assert float(estimator.total(fit.params, aligned)) == pytest.approx(float(cut), rel=1e-12)
    terms = lp.filter(fit.model, fit.params, fit.data, fit.method).terms
    # Refits to most of the data predict almost as well as the estimate from all of it.
    within = float(terms[-(len(terms) // 3) :].sum())
    assert within - 10 < lp.compare({"fit": fit}).loc["fit", "lfo"] < within + 1
