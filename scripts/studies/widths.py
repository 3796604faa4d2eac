"""Test the warning on narrow intervals, and `check`, against exact posteriors by quadrature.

    python -m scripts.studies.widths

It groups fits by the smallest ratio of a posterior sd to the exact one, and counts the warnings and
verdicts in each group. The settings are those of accuracy.py that have no process noise.
docs/accuracy.md has the figures.
"""

from itertools import product

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import lawpal_jax as lp
from lawpal_jax.fitting.sample.reweighting import weighted_statistics
from lawpal_jax.numerics.parallel import in_parallel
from scripts.common import set_up, show
from scripts.studies.accuracy import LEVELS, METHODS, SIZES, STEPS, TRUTH, sir

OUTBREAKS, PARTICLES, PRIOR_SD = 4, 500, 0.5
PRIORS = {name: dist.LogNormal(np.log(value), PRIOR_SD) for name, value in TRUTH.items()}
NODES = np.array(list(product(np.linspace(-4.5, 4.5, 15), repeat=2)))


def exact_sds(model, data, fixed, guide):
    """The exact posterior sds, from the particle filter's likelihood on a grid.

    The draws of the fit ``guide`` only place the grid, which spans 4.5 of their sds each way.
    """
    logs = np.log([guide.draws[name].ravel() for name in TRUTH])
    grid = logs.mean(1) + NODES @ np.linalg.cholesky(np.cov(logs)).T

    def score(row):
        params = fixed | dict(zip(TRUTH, np.exp(grid[row]), strict=True))
        return lp.log_likelihood(model, params, data, "particle", key=row, particles=PARTICLES)

    log_posterior = np.array(in_parallel(score, range(len(grid))))
    log_posterior -= (((grid - np.log(list(TRUTH.values()))) / PRIOR_SD) ** 2).sum(1) / 2
    return weighted_statistics(np.exp(grid), np.exp(log_posterior - log_posterior.max()))["sd"]


def study(seed, kind, reporting, n, q, _):
    """Simulate and fit one outbreak, and return its row of counts."""
    model, fixed = sir(kind, reporting, False), {"n": n, "q": q}
    data = lp.simulate(model, TRUTH | fixed, seed, STEPS).data
    options = {"fixed": fixed, "algorithm": "importance", "starts": 4, "progress": False}
    fit, guide = (
        lp.fit_bayes(model, data, PRIORS, method=method, **options)
        for method in (METHODS[reporting][0], "moment")
    )
    ratio = np.min(fit.summary()["sd"] / exact_sds(model, data, fixed, guide))
    group = "under 0.7" if ratio < 0.7 else "over 0.9" if ratio > 0.9 else "0.7 to 0.9"
    verdict = fit.check(particles=PARTICLES, progress=False).verdict
    warned = any("too narrow" in warning for warning in fit.warnings)
    return {"Sd over the exact": group, "Fits": 1, "Warned": warned, verdict: 1}


if __name__ == "__main__":
    set_up()
    cells = product(["incidence", "prevalence"], METHODS, SIZES, LEVELS, range(OUTBREAKS))
    table = pd.DataFrame([study(seed, *cell) for seed, cell in enumerate(cells)])
    show(table.groupby("Sd over the exact").sum().astype(int).reset_index().to_dict("records"))
