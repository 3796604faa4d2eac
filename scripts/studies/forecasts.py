"""Measure forecast coverage over simulated outbreaks, and backtest on Swiss and rotavirus data.

    python -m scripts.studies.forecasts

docs/results.md has the figures.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import numpyro.distributions as dist

import lawpal_jax as lp
from scripts.common import set_up, show, simulate_stack

# Each fit sees the first SEEN days, and is judged so many days later.
OUTBREAKS, SEEN, HORIZONS = 300, 40, np.array([1, 7, 14])
PRIORS = {
    "beta": dist.LogNormal(np.log(0.3), 0.15),
    "gamma": dist.LogNormal(np.log(0.2), 0.15),
    "mu_q": dist.Beta(5, 5),
    "sigma_q": dist.Uniform(0.05, 0.15),
}


def fit(problem, data, method, uses_nuts, starts=1):
    common = {"fixed": problem.fixed, "method": method, "starts": starts, "progress": False}
    if not uses_nuts:
        return lp.fit_mle(
            problem.model, data, problem.start, constraints=problem.constraints, **common
        )
    lengths = {"chains": 2, "warmup": 300, "draws": 500}
    return lp.fit_bayes(
        problem.model, data, problem.priors, start=problem.start, **common, **lengths
    )


def coverage(method, uses_nuts, truth_from_prior=False):
    """A row with the coverage of 90% forecast intervals at each horizon."""
    sir, covered = lp.load_config("sir").holding(n=100_000), []
    if truth_from_prior:
        sir = replace(sir, priors=PRIORS)
        outbreaks = lp.prior_predictive(
            sir.model, sir.data.until(SEEN + HORIZONS[-1]), PRIORS, fixed=sir.fixed, draws=OUTBREAKS
        )
    else:
        outbreaks = simulate_stack(sir.model, sir.params, OUTBREAKS, SEEN + HORIZONS[-1]).data
    for index in range(OUTBREAKS):
        whole = outbreaks.take(index)
        fitted = fit(sir, whole.until(SEEN), method, uses_nuts)
        samples = fitted.forecast(HORIZONS[-1], draws=500, seed=index).counts["cases"].values
        covered.append(lp.scores.coverage(whole["cases"][SEEN:], samples)[HORIZONS - 1])
    return {
        "Truth": "drawn from the prior" if truth_from_prior else "fixed",
        "Fit": f"`{method}`, {'NUTS' if uses_nuts else 'MLE'}",
    } | {
        f"Day {day}": f"{share:.1%}"
        for day, share in zip(HORIZONS, np.mean(covered, 0), strict=True)
    }


def backtest(name, method, rows, horizon, uses_nuts):
    """Yield the model's scores and the naive forecast's, from origins at the data's ``rows``."""
    problem = lp.load_config(name)
    fitter = partial(fit, problem, method=method, uses_nuts=uses_nuts, starts=4 if uses_nuts else 1)
    table = lp.backtest(fitter, problem.data, problem.data.index[rows], horizon, draws=500)
    for forecaster, scores in table.groupby("forecaster", sort=False):
        means = scores[["wis", "crps", "covered_50", "covered_90"]].mean()
        yield {
            "Data": name,
            "Forecaster": f"`{method}`" if forecaster == "model" else "naive",
            "Counts": len(scores),
            "WIS": f"{means['wis']:.1f}",
            "CRPS": f"{means['crps']:.1f}",
            "50% coverage": f"{means['covered_50']:.0%}",
            "90% coverage": f"{means['covered_90']:.0%}",
        }


if __name__ == "__main__":
    set_up()
    show(
        [
            coverage("lawpal", True, truth_from_prior=True),
            coverage("lawpal", True),
            coverage("lawpal", False),
            coverage("moment", False),
        ]
    )
    print(f"The Monte Carlo se is {np.sqrt(0.09 / OUTBREAKS):.1%}.\n", flush=True)
    show(
        [
            *backtest("swiss", "lawpal", np.arange(34, 95, 12), 14, True),
            *backtest("rotavirus_eqov", "lawpal", np.arange(311, 412, 13), 4, False),
        ]
    )
