"""Test the posteriors of `moment` and `particle` by simulation-based calibration.

    python -m scripts.studies.calibration [moment] [particle] [lawpal] [offspring]

Parameters come from the prior and data from the model. If the posterior is right, each true value
has a uniform rank among its draws (Talts et al. 2018, https://arxiv.org/abs/1804.06788). `lawpal`
is there for comparison. `offspring` is a branching process with superspreading, fitted by
particles. Without arguments it runs every part. docs/accuracy.md has the figures.
"""

import sys
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import lawpal_jax as lp
from scripts.common import set_up, show

RANKS = 10
SIR = lp.Model(
    ["S", "I"],
    lambda p: {"S": p["n"] - 10, "I": 10},
    {
        "infection": lp.Flow("S", "I", lambda x, p, t: p["beta"] * x["I"] / p["n"]),
        "recovery": lp.Flow("I", None, "gamma"),
    },
    {"cases": lp.Incidence("infection", "q")},
)
BRANCHING = lp.Model(
    ["E"],
    {"E": 8},
    {"onset": lp.Flow("E", None, 0.5), "infection": lp.Offspring("onset", "E", "R", "k")},
    {"cases": lp.Incidence("onset", "q")},
)


def log_normal(median, sd):
    """A log-normal prior, and the same distribution in SciPy, from which the truth is drawn."""
    return dist.LogNormal(np.log(median), sd), stats.lognorm(sd, scale=median)


SIR_PRIORS = {"beta": log_normal(0.6, 0.2), "gamma": log_normal(0.25, 0.2)}
SIR_PRIORS["q"] = dist.Beta(6, 6), stats.beta(6, 6)
BRANCHING_PRIORS = {"R": log_normal(1.0, 0.25), "k": log_normal(0.5, 0.7)}
IMPORTANCE = {"algorithm": "importance", "warmup": 300, "draws": 500}
PMMH = {"method": lp.Method("particle", particles=100), "chains": 1, "warmup": 300, "draws": 1200}


class Setting(NamedTuple):
    model: lp.Model
    priors: dict
    fixed: dict
    steps: int
    outbreaks: int
    options: dict


SETTINGS = {
    "moment": Setting(SIR, SIR_PRIORS, {"n": 5000}, 25, 400, IMPORTANCE | {"method": "moment"}),
    "particle": Setting(SIR, SIR_PRIORS, {"n": 500}, 25, 200, PMMH),
    "lawpal": Setting(SIR, SIR_PRIORS, {"n": 5000}, 25, 400, IMPORTANCE),
    "offspring": Setting(BRANCHING, BRANCHING_PRIORS, {"q": 0.8}, 20, 200, PMMH),
}


def ranks(seed, setting):
    """Simulate and fit one outbreak, and rank each true value among RANKS - 1 posterior draws.

    So few draws are far enough apart to be nearly independent.
    """
    (model, pairs, fixed, steps, _, options), rng = setting, np.random.default_rng(seed)
    truth = {name: in_scipy.rvs(random_state=rng) for name, (_, in_scipy) in pairs.items()}
    priors = {name: prior for name, (prior, _) in pairs.items()}
    data = lp.simulate(model, truth | fixed, seed, steps).data
    fit = lp.fit_bayes(
        model, data, priors, fixed=fixed, starts=4, seed=seed, progress=False, **options
    )
    draws = fit.sample(RANKS - 1, seed)
    return [np.sum(draws[name] < value) for name, value in truth.items()]


def rows(name):
    """Yield each parameter's counts by rank, with the p-value of a test that they are uniform."""
    setting = SETTINGS[name]
    all_ranks = np.array([ranks(seed, setting) for seed in range(setting.outbreaks)])
    for parameter, parameter_ranks in zip(setting.priors, all_ranks.T, strict=True):
        counts = np.bincount(parameter_ranks, minlength=RANKS)
        yield {
            "Setting": f"`{name}`",
            "Parameter": parameter,
            "Outbreaks by rank": " ".join(map(str, counts)),
            "p": round(stats.chisquare(counts).pvalue, 3),
        }


if __name__ == "__main__":
    set_up()
    for name in sys.argv[1:] or SETTINGS:
        show(rows(name))
