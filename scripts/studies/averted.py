"""Measure the coverage of the intervals for the attack rate and for the infections averted.

    python -m scripts.studies.averted

Each outbreak has parameters from the priors, noisy transmission, and a measure from day 20. The
true number averted comes from simulating it again, with the same seed and without the measure.
docs/paths.md has the figures.
"""

import numpy as np
import numpyro.distributions as dist

import lawpal_jax as lp
from scripts.common import set_up, show

OUTBREAKS, PEOPLE, DAYS, FIRST_DAY, PATHS = 200, 50_000, 45, 20, 300
MEDIANS_AND_SDS = {"beta": (0.36, 0.1), "contact": (0.6, 0.2), "q": (0.3, 0.2)}
PRIORS = {n: dist.LogNormal(np.log(median), sd) for n, (median, sd) in MEDIANS_AND_SDS.items()}


def force(x, p, t):
    contact = 1 + (p["contact"] - 1) * (t >= FIRST_DAY - 1)
    return p["beta"] * contact * p["noise"] * x["I"] / PEOPLE


MODEL = lp.Model(
    ["S", "I", "R"],
    {"S": PEOPLE - 50, "I": 50},
    {"infection": lp.Flow("S", "I", force), "recovery": lp.Flow("I", "R", 0.2)},
    {"cases": lp.Incidence("infection", lp.NegativeBinomialReporting("q", 30.0))},
    noise={"noise": lp.GammaNoise(40.0)},
)


def are_covered(seed):
    """Simulate and fit one outbreak, and say whether each 90% interval holds the truth."""
    rng = np.random.default_rng(seed)
    truth = {n: median * np.exp(sd * rng.normal()) for n, (median, sd) in MEDIANS_AND_SDS.items()}
    factual, without_measure = (
        lp.simulate(MODEL, params, seed, DAYS) for params in (truth, truth | {"contact": 1.0})
    )
    infected, infected_without = (
        float(outbreak.flows["infection"].sum()) for outbreak in (factual, without_measure)
    )
    options = {"method": "moment", "algorithm": "importance", "starts": 4, "draws": 500}
    fit = lp.fit_bayes(MODEL, factual.data, PRIORS, seed=seed, progress=False, **options)
    counterfactual = fit.counterfactual(
        lp.Scenario(FIRST_DAY, set={"contact": 1.0}), draws=PATHS, seed=seed
    )
    attack = counterfactual.factual.interval(counterfactual.factual.attack_rate("infection"))
    averted = counterfactual.averted("infection")
    return {
        "Attack rate": attack.lower <= infected / PEOPLE <= attack.upper,
        "Infections averted": averted.lower <= infected_without - infected <= averted.upper,
        "Status ok": fit.status == "ok",
    }


if __name__ == "__main__":
    set_up()
    rows = [are_covered(seed) for seed in range(OUTBREAKS)]
    show([{key: f"{sum(row[key] for row in rows)} of {OUTBREAKS}" for key in rows[0]}])
