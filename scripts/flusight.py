"""Forecast one round of CDC's FluSight: influenza admissions in every state, and in the nation.

    python scripts/flusight.py FOLDER REFERENCE_DATE OUT.csv

FOLDER holds versions.csv (as_of, date, location, value), locations.csv and the hub's tasks.json.
Nothing that came out after the reference date is used.

The model is a seasonal SEIRS, like the one that `lawpal init` writes. docs/starters.md explains
it, and docs/results.md has its scores, which scripts/studies/flusight.py computes.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import lawpal_jax as lp

NATION, TARGET, YEAR = "US", "wk inc flu hosp", 365.25
# From the first of these weeks to the second, hospitals did not have to report, and many did not.
VOLUNTARY = np.array(["2024-05-04", "2024-11-02"], "datetime64[s]")
FIXED = {"immunity_factor": 4.0, "protection": 100.0}
PRIORS = {
    "R0": dist.LogNormal(np.log(1.15), 0.1),
    "seasonality": dist.LogNormal(np.log(0.1), 0.5),
    "peak_day": dist.Normal(0.0, 30.0),
    "holiday": dist.Normal(0.0, 0.3),
    "volatility": dist.LogNormal(np.log(0.08), 0.5),
    "reporting": dist.LogNormal(np.log(0.004), 0.7),
    "reporting_cv": dist.LogNormal(np.log(0.08), 0.5),
    "imports": dist.LogNormal(np.log(1e-6), 1.0),
    "first_share": dist.LogNormal(np.log(1e-4), 1.0),
}


def infection(x, p, t):
    season = jnp.exp(p["seasonality"] * jnp.cos(2 * jnp.pi * (p["day"] - p["peak_day"]) / YEAR))
    # Those most at risk are infected first, so a wave peaks sooner than if all were alike.
    depletion = (x["S"] / p["population"]) ** (p["immunity_factor"] * p["turn"] - 1)
    reproduction = p["R0"] * season * p["shock"] * p["drift"] * depletion
    return reproduction / 1.5 * x["I"] / p["population"] + p["imports"]


def reporting(p, t):
    """The admissions for each infection, with a rise around New Year that has an sd of 6 days."""
    from_new_year = (p["day"] + YEAR / 2) % YEAR - YEAR / 2
    return p["reporting"] * jnp.exp(p["holiday"] * jnp.exp(-((from_new_year / 6) ** 2) / 2))


def initial(p):
    infected = p["first_share"] * p["population"]
    return {"S": p["population"] - 2 * infected, "E": infected, "I": infected}


LAW = lp.NegativeBinomialReporting(reporting, size=lambda p, t: p["reporting_cv"] ** -2)
MODEL = lp.Model(
    compartments=["S", "E", "I", "R"],
    initial=initial,
    flows={
        "infection": lp.Flow("S", "E", rate=infection),
        "onset": lp.Flow("E", "I", probability=1 / 1.5),
        "recovery": lp.Flow("I", "R", probability=1 / 1.5),
        "waning": lp.Flow("R", "S", rate=lambda x, p, t: 1 / p["protection"]),
    },
    streams={"admissions": lp.Incidence("recovery", LAW, outliers=0.002)},
    covariates={"day": lp.DayOfYear()},
    noise={
        "shock": lp.GammaNoise(lambda p: p["volatility"] ** -2, per="step"),
        "drift": lp.MeanReverting(0.06, timescale=56),
        "turn": lp.MeanReverting(0.9, timescale=250),
    },
    step=7,
    substeps=7,
)


def read(folder):
    """Every version of the states' counts, and the population of each location."""
    options = {"time": "date", "columns": {"admissions": "value"}, "exclude": {"location": NATION}}
    places = pd.read_csv(folder / "locations.csv", dtype={"location": str}, index_col="location")
    return lp.read_versions(folder / "versions.csv", by="location", **options), places["population"]


def drop_unreliable(counts):
    """A state's counts, with those from the weeks of voluntary reporting set to missing.

    A state without usable counts gives an error, or None, which ``fit_batch`` takes in their place.
    """
    if not isinstance(counts, lp.Counts):
        return counts
    if not np.nansum(counts["admissions"]):
        return lp.InputError("It has never reported an admission.")
    is_voluntary = (counts.index >= VOLUNTARY[0]) & (counts.index <= VOLUNTARY[1])
    # A round within those weeks has nothing newer to go on, so it keeps them.
    if not is_voluntary.any() or is_voluntary[-1]:
        return counts
    return counts.replace(admissions=np.where(is_voluntary, np.nan, counts["admissions"]))


def fit(counts, populations):
    """Find the posterior mode. All states and seasons share the parameters, but not the noise."""
    labels = [label for label in populations.index if label != NATION]
    states = {label: drop_unreliable(counts.get(label)) for label in labels}
    return lp.fit_batch(
        MODEL,
        states,
        priors=PRIORS,
        fixed=FIXED,
        per_unit={"population": populations[labels].to_dict()},
        shared=list(PRIORS),
        method="moment",
        algorithm="map",
    )


def submit(folder, versions, populations, reference_date, out):
    """Fit the counts known on the reference date, and return the forecast and its hub table."""
    counts = versions.at(reference_date)
    newest = max(state.index[-1] for state in counts.values() if isinstance(state, lp.Counts))
    days = lp.hub_horizon(folder / "tasks.json", newest, reference_date, TARGET)
    forecast = fit(counts, populations).forecast(days, total=NATION)
    hub = {"tasks": folder / "tasks.json", "reference_date": reference_date, "target": TARGET}
    return forecast, forecast.to_hubverse(out, overwrite=True, **hub)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    lp.enable_cache()
    folder, reference_date, out = Path(sys.argv[1]), *sys.argv[2:]
    try:
        forecast, _ = submit(folder, *read(folder), reference_date, out)
    except (lp.InputError, OSError) as error:
        sys.exit(f"Error: {error}")
    print(*forecast.cautions, f"saved in: {out}", sep="\n")
