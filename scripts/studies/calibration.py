"""Simulation-based calibration (Talts et al. 2018) of the posteriors by `moment` and `particle`.

python -m scripts.studies.calibration [moment] [particle] [lawpal]

Parameters come from the prior and data from the model. If the posterior is right, each true value
has a uniform rank among its draws. `lawpal` is there for comparison.
"""

import sys

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import lawpal_jax as lp
from scripts.common import set_up, show

STEPS, RANKS = 25, 10
PEERS = {"beta": stats.lognorm(0.2, scale=0.6), "gamma": stats.lognorm(0.2, scale=0.25)}
PEERS["q"] = stats.beta(6, 6)
PRIORS = {name: dist.LogNormal(np.log(PEERS[name].median()), 0.2) for name in ("beta", "gamma")}
PRIORS["q"] = dist.Beta(6, 6)
IMPORTANCE = {"algorithm": "importance", "warmup": 300, "draws": 500}
PMMH = {"method": lp.Method("particle", particles=100), "chains": 1, "warmup": 300, "draws": 1200}
# The population, the outbreaks, and the fit's options.
SETTINGS = {
    "moment": (5000, 400, IMPORTANCE | {"method": "moment"}),
    "particle": (500, 200, PMMH),
    "lawpal": (5000, 400, IMPORTANCE),
}
MODEL = lp.Model(
    ["S", "I"],
    lambda p: {"S": p["n"] - 10, "I": 10},
    {
        "infection": lp.Flow("S", "I", lambda x, p, t: p["beta"] * x["I"] / p["n"]),
        "recovery": lp.Flow("I", None, "gamma"),
    },
    {"cases": lp.Incidence("infection", "q")},
)


def ranks(seed, population, options):
    """Among a few draws, which are far enough apart to be nearly independent."""
    rng = np.random.default_rng(seed)
    truth, fixed = {n: peer.rvs(random_state=rng) for n, peer in PEERS.items()}, {"n": population}
    data = lp.simulate(MODEL, truth | fixed, seed, STEPS).data
    fit = lp.fit_bayes(
        MODEL, data, PRIORS, fixed=fixed, starts=4, seed=seed, progress=False, **options
    )
    draws = fit.sample(RANKS - 1, seed)
    return [np.sum(draws[name] < value) for name, value in truth.items()]


def rows(method):
    population, outbreaks, options = SETTINGS[method]
    found = np.array([ranks(seed, population, options) for seed in range(outbreaks)])
    for name, own in zip(PEERS, found.T, strict=True):
        counts = np.bincount(own, minlength=RANKS)
        yield {
            "Method": f"`{method}`",
            "Parameter": name,
            "Outbreaks by rank": " ".join(map(str, counts)),
            "p": round(stats.chisquare(counts).pvalue, 3),
        }


if __name__ == "__main__":
    set_up()
    for method in sys.argv[1:] or SETTINGS:
        show(rows(method))
