"""Score the starter's nowcasts of German COVID-19 admissions, beside a chain ladder's.

    python -m scripts.studies.nowcasts [AGE ...]

AGE is an age group, and by default is 00+, the total. At each of 20 origins, eight days apart, the
starter is fitted to the last ten weeks as they were then known. Its nowcasts of the last seven days
are scored against the counts 40 days later. docs/results.md has the figures.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import rdata

import lawpal_jax as lp
from lawpal_jax.data.registry import fetch
from scripts.common import set_up, show
from scripts.renewal import starter_fit

ORIGINS = np.datetime64("2021-05-23") + 8 * np.arange(20)
# Each age group's population.
MILLIONS = {"00+": 83, "00-04": 4, "05-14": 7.5, "15-34": 19, "35-59": 28.5, "60-79": 18, "80+": 6}
# The days that are scored, the days on which the chain ladder is fitted, and the earlier origins
# from which its errors come.
WEEK, TRAINING, PAST_ORIGINS = 7, 60, 30


def read(age):
    """The table's rows for this age, and its running totals by date and delay."""
    # rdata warns of R's classes that it leaves as they are.
    with warnings.catch_warnings(action="ignore"):
        (table,) = rdata.read_rda(fetch("germany_admissions")).values()
    table = table[table["age_group"] == age]
    dates = table["reference_date"].to_numpy().astype("datetime64[D]")
    rows = table[["delay", "count"]].astype(int).assign(date=dates)
    return rows, rows.pivot(index="date", columns="delay", values="count").cumsum(axis=1)


def chain_ladder(totals, origin):
    """Estimate the final count of each recent date, from what was known at the row ``origin``.

    ``totals`` has running totals by date and delay. The growth from one delay to the next is a
    ratio of sums over the dates that have both, and each date's latest total is multiplied by the
    growth still to come (Mack 1993, https://doi.org/10.2143/AST.23.2.2005092).
    """
    rows = np.arange(max(origin - TRAINING, 0), origin + 1)
    known = np.where(rows[:, None] + np.arange(totals.shape[1]) <= origin, totals[rows], np.nan)
    before, after = np.where(np.isnan(known[:, 1:]), np.nan, known[:, :-1]), known[:, 1:]
    factors = (np.nansum(after, 0) + 1e-9) / (np.nansum(before, 0) + 1e-9)
    growth_to_come = np.append(np.cumprod(factors[::-1])[::-1], 1)
    delays = np.arange(len(rows))[::-1]
    delays = np.minimum(delays, totals.shape[1] - 1)
    return known[np.arange(len(rows)), delays] * growth_to_come[delays]


def bootstrap_chain_ladder(totals, origin, rng):
    """Draw nowcasts of the last week, by adding past errors to the chain ladder's estimate.

    An error is the log ratio of today's estimate to that at an earlier origin. The errors of one
    origin's seven days are drawn together.
    """
    now = chain_ladder(totals, origin)
    errors = [
        np.log1p(now[-WEEK - back : -back]) - np.log1p(chain_ladder(totals, origin - back)[-WEEK:])
        for back in range(WEEK, WEEK + PAST_ORIGINS)
    ]
    return np.expm1(np.log1p(now[-WEEK:]) + rng.choice(errors, 2000)).clip(0).round()


def starter_nowcast(rows, age, origin):
    """Draws of the last week's final counts, from the starter's fit to ten weeks."""
    reading = "--revisions", "add", "--latest", "delay", "--as-of", origin, "--first", origin - 69
    disease = "--pathogen", "covid-19", "--counted", "admissions", "--delay", "7,3.5"
    fit = starter_fit(rows, "--population", int(MILLIONS[age] * 1e6), *disease, *reading)
    print(age, origin, fit.status, file=sys.stderr, flush=True)
    return fit.nowcast().counts["admissions"].values[:, -WEEK:]


def score_samples(samples, truth):
    return {
        "WIS": lp.scores.weighted_interval_score(truth, samples).mean(),
        "90% coverage": lp.scores.coverage(truth, samples).mean(),
    }


def study(age):
    (rows, triangle), rng, scores = read(age), np.random.default_rng(0), []
    totals = triangle.to_numpy(float)
    for origin in ORIGINS:
        row = triangle.index.get_loc(origin)
        truth = totals[row - WEEK + 1 : row + 1, -1]
        nowcasts = {
            "The starter": starter_nowcast(rows, age, origin),
            "Chain ladder": bootstrap_chain_ladder(totals, row, rng),
        }
        for name, samples in nowcasts.items():
            weekly = score_samples(samples.sum(1, keepdims=True), truth.sum())
            scores.append({"Method": name, "Target": "each day"} | score_samples(samples, truth))
            scores.append({"Method": name, "Target": "the week's total"} | weekly)
    means = pd.DataFrame(scores).groupby(["Target", "Method"]).mean().reset_index()
    show(means.assign(Age=age).to_dict("records"))


if __name__ == "__main__":
    set_up()
    lp.enable_cache()
    for age in sys.argv[1:] or ["00+"]:
        study(age)
