"""Measure the starter's R_t on simulated epidemics, beside the method of Cori et al. (2013).

    python -m scripts.studies.r_t [EPIDEMICS]

The epidemics, 30 by default, come from the renewal equation. The generation time and the delay have
gamma distributions, so neither is the starter's own. Both methods are told their means and sds.
Each epidemic has 105 daily counts, and is judged on days 15 to 92. docs/results.md has the figures.
Cori's method is in https://doi.org/10.1093/aje/kwt133
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import lawpal_jax as lp
from scripts.common import set_up, show
from scripts.renewal import (
    daily_gamma_probabilities,
    simulate_infections,
    simulate_reports,
    starter_fit,
)

DAYS, JUDGED, WINDOW = np.arange(105), slice(14, 92), 7
DATES = pd.date_range("2023-03-06", periods=len(DAYS))
FILES = Path(__file__).parents[2] / "tests" / "data" / "files"
SHAPES = "steps", "ramp", "waves", "brief fall", "walk"
# Each disease's generation time and delay, each as a mean and an sd.
DISEASES = [((5.2, 2.9), (10.0, 3.5)), ((3.2, 1.4), (5.0, 2.6)), ((8.0, 4.0), (11.0, 4.5))]


def growth_rates(shape, rng):
    """Each day's exponential growth rate, for an epidemic of one of the ``SHAPES``.

    R_t is derived from these, so that the epidemic has a plausible size for any generation time.
    """
    rise, fall, again = rng.uniform([0.05, -0.08, 0.01], [0.12, -0.02, 0.06])
    first, second = rng.integers([28, 62], [46, 80])
    if shape == "steps":
        return np.select([first > DAYS, second > DAYS], [rise, fall], again)
    if shape == "ramp":
        return np.interp(DAYS, [first - 15, second], [rise, fall])
    if shape == "waves":
        return 0.015 + rise * 0.8 * np.cos(2 * np.pi * DAYS / rng.uniform(50, 90))
    if shape == "brief fall":
        return np.where((first + 10 <= DAYS) & (first + 26 > DAYS), fall, again + 0.01)
    return rise / 2 + np.cumsum(rng.normal(-rise / 110, 0.006, len(DAYS)))


def simulate_epidemic(index):
    rng, (generation, delay) = np.random.default_rng(index), DISEASES[index % 3]
    shape = SHAPES[index % len(SHAPES)]
    probabilities = daily_gamma_probabilities(*generation, first=1)
    # The Euler-Lotka equation: 1 / R = sum over s of w[s] exp(-r s), at the growth rate r.
    r_t = 1 / (
        np.exp(-np.outer(growth_rates(shape, rng), np.arange(len(probabilities)))) @ probabilities
    )
    infections = simulate_infections(r_t, generation, 10 ** rng.uniform(1.3, 2.5), rng)
    counts = simulate_reports(infections, delay, 0.3, rng.uniform(0.05, 0.25), rng)
    return shape, counts, r_t, generation, delay


def cori_r_t(counts, generation, delay):
    """The 5%, 50% and 95% quantiles of R_t by Cori's method, over windows of a week.

    The prior is EpiEstim's. Each estimate is dated by its week's middle, less the mean delay.
    """
    pressure = np.convolve(counts, daily_gamma_probabilities(*generation, first=1))[: len(counts)]
    cases, exposure = (np.convolve(x, np.ones(WINDOW))[: len(counts)] for x in (counts, pressure))
    bands = stats.gamma.ppf([[0.05], [0.5], [0.95]], 1 + cases, scale=1 / (0.2 + exposure))
    return bands[:, np.minimum(DAYS + round(delay[0]) + WINDOW // 2, DAYS[-1])]


def starter_r_t(counts, generation, delay):
    """The 5%, 50% and 95% quantiles of R_t by the starter, and its fit's status."""
    waits = "--generation-time", "{},{}".format(*generation), "--delay", "{},{}".format(*delay)
    table = pd.DataFrame({"date": DATES, "cases": counts})
    fit = starter_fit(table, "--population", 10_000_000, *waits)
    estimates = fit.transmission(draws=200).set_index("date").loc[DATES]
    return estimates[["q05", "median", "q95"]].to_numpy().T, fit.status


def crossings(r_t):
    """The days on which R_t falls below 1, and those on which it rises above."""
    changes = np.diff(1.0 * (r_t > 1), prepend=1.0 * (r_t[0] > 1))
    return [np.flatnonzero(changes == way) for way in (-1, 1)]


def score_bands(bands, truth):
    """The error and coverage of an estimate of R_t, and its lag at each true crossing of 1.

    A lag is at most 14 days, which is also that of a crossing that is never found.
    """
    (low, median, high), lags = bands, []
    for true_days, days in zip(crossings(truth), crossings(median), strict=True):
        inside = true_days[(true_days >= JUDGED.start) & (true_days < JUDGED.stop)]
        lags += [np.abs(days - day).min(initial=14) for day in inside]
    return {
        "error": np.abs(median - truth)[JUDGED].mean(),
        "covered": np.mean(((low <= truth) & (truth <= high))[JUDGED]),
        "lags": lags,
        "wrong side": np.sum(((median > 1) != (truth > 1))[JUDGED]),
    }


def compare_methods(counts, truth, generation, delay):
    bands, status = starter_r_t(counts, generation, delay)
    bands_by_method = {"The starter": bands, "Cori, shifted": cori_r_t(counts, generation, delay)}
    return [
        {"method": name, "status": status} | score_bands(b, truth)
        for name, b in bands_by_method.items()
    ]


def summary(rows, **labels):
    return [
        labels
        | {
            "Method": method,
            "Mean absolute error": scores["error"].mean(),
            "90% coverage": f"{scores['covered'].mean():.0%}",
            "Days off at a crossing": np.mean(scores["lags"].sum()),
            "Days on the wrong side of 1": scores["wrong side"].mean(),
            "Crossings within 3 days": f"{np.mean(np.array(scores['lags'].sum()) <= 3):.0%}",
        }
        for method, scores in pd.DataFrame(rows).groupby("method", sort=False)
    ]


if __name__ == "__main__":
    set_up()
    lp.enable_cache()
    steps, truth = (pd.read_csv(FILES / f"rt-steps{name}.csv") for name in ("", "-truth"))
    show(
        summary(
            compare_methods(steps["cases"].values, truth["R"].values, *DISEASES[0]), Data="steps"
        )
    )
    rows = []
    for index in range(int(sys.argv[1]) if sys.argv[1:] else 30):
        shape, *epidemic = simulate_epidemic(index)
        rows += [row | {"shape": shape} for row in compare_methods(*epidemic)]
        print(index, shape, epidemic[0].max(), *rows[-2:], file=sys.stderr, flush=True)
    show(summary(rows, Data=f"{len(rows) // 2} epidemics"))
    for shape in SHAPES:
        show(summary([row for row in rows if row["shape"] == shape], Data=shape))
    errors = np.reshape([row["error"] for row in rows], (-1, 2))
    print(f"The starter has the smaller error in {np.sum(errors[:, 0] < errors[:, 1])}.")
    print(pd.Series([row["status"] for row in rows[::2]]).value_counts().to_dict())
