"""Time the SIR particle filter with 1,000 particles, beside plain NumPy and pypomp.

    python -m scripts.benchmarks.particles

The peers draw the flows from the model, without looking at the count. Given H infections and a
count y, they draw the reporting probability q from Beta(y + 1, H - y + 1). A particle's weight is
then the prior density of q over H + 1, which keeps the likelihood unbiased. pypomp comes with the
benchmarks extra. docs/speed.md has the figures.
"""

from itertools import count

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import truncnorm
from scipy.special import ndtr

import lawpal_jax as lp
from scripts.common import fastest, set_up, show

PARTICLES, RUNS = 1000, 100


def numpy_filter(p, counts, rng):
    """The log-likelihood by a particle filter in NumPy, with systematic resampling."""
    infective = rng.binomial(int(p["n"]), 0.005, PARTICLES)
    susceptible, total = int(p["n"]) - infective, 0.0
    mass = ndtr((1 - p["mu_q"]) / p["sigma_q"]) - ndtr(-p["mu_q"] / p["sigma_q"])
    for y in counts:
        new = rng.binomial(susceptible, -np.expm1(-p["beta"] * infective / p["n"]))
        infective = infective + new - rng.binomial(infective, -np.expm1(-p["gamma"]))
        q = rng.beta(y + 1, np.maximum(new - y, 0) + 1)
        weights = (new >= y) * np.exp(-0.5 * ((q - p["mu_q"]) / p["sigma_q"]) ** 2) / (new + 1)
        total += np.log(weights.mean() / (p["sigma_q"] * np.sqrt(2 * np.pi) * mass))
        totals = np.cumsum(weights)
        ancestors = np.searchsorted(
            totals, (np.arange(PARTICLES) + rng.random()) * totals[-1] / PARTICLES
        )
        susceptible, infective = (susceptible - new)[ancestors], infective[ancestors]
    return total


def pypomp_filter(params, counts):
    """Return a function from a seed to the log-likelihood by pypomp.

    It uses pypomp's fast, approximate samplers. The count reaches the proposal as a covariate.
    """
    import pypomp

    def rinit(theta_, key, covars, t0):
        infective = pypomp.random.fast_binomial(key, theta_["n"], 0.005)
        return {"S": theta_["n"] - infective, "I": infective, "H": 0.0, "q": 0.5}

    def rproc(X_, theta_, key, covars, t, dt):
        first, second = jax.random.split(key)
        probabilities = -jnp.expm1(
            -jnp.array([theta_["beta"] * X_["I"] / theta_["n"], theta_["gamma"]])
        )
        new, recovered = pypomp.random.fast_binomial(
            first, jnp.array([X_["S"], X_["I"]]), probabilities
        )
        hits, misses = pypomp.random.fast_gamma(
            second, jnp.array([covars["y"], jnp.maximum(new - covars["y"], 0)]) + 1
        )
        return {
            "S": X_["S"] - new,
            "I": X_["I"] + new - recovered,
            "H": new,
            "q": hits / (hits + misses),
        }

    def dmeas(Y_, X_, theta_, covars, t):
        mean, sd = theta_["mu_q"], theta_["sigma_q"]
        prior = truncnorm.logpdf(X_["q"], -mean / sd, (1 - mean) / sd, mean, sd)
        return jnp.where(X_["H"] >= Y_["cases"], prior - jnp.log(X_["H"] + 1), -jnp.inf)

    times = np.arange(len(counts) + 1.0)
    model = pypomp.Pomp(
        ys=pd.DataFrame({"cases": counts}, times[1:]),
        theta=pypomp.PompParameters(params),
        statenames=["S", "I", "H", "q"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=1,
        covars=pd.DataFrame({"y": np.append(counts, 0)}, times),
    )

    def run(seed):
        model.pfilter(PARTICLES, key=jax.random.key(seed))
        return float(np.ravel(model.results_history[-1].logLiks)[0])

    return run


if __name__ == "__main__":
    set_up()
    sir = lp.load_config("sir")
    filters = {
        "`particle`": lambda seed: float(
            lp.log_likelihood(sir.model, sir.params, sir.data, "particle", key=seed)
        ),
        "NumPy": lambda seed: numpy_filter(
            sir.params, sir.data["cases"], np.random.default_rng(seed)
        ),
        "pypomp": pypomp_filter(sir.params, sir.data["cases"]),
    }
    seeds = count()
    times = fastest(*(lambda run=run: run(next(seeds)) for run in filters.values()))
    values = [np.array([run(seed) for seed in range(RUNS)]) for run in filters.values()]
    show(
        {
            "Filter": name,
            "Time (ms)": f"{time * 1e3:.1f}",
            "Ratio": f"{time / times[0]:.2f}",
            "Mean": f"{v.mean():.2f}",
            "Sd": f"{v.std(ddof=1):.3f}",
        }
        for name, time, v in zip(filters, times, values, strict=True)
    )
