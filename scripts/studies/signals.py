"""Measure how much forecasts of simulated admissions gain from fitting cases beside them.

    python -m scripts.studies.signals [EPIDEMICS]

There are 20 epidemics by default, and each fit has ten weekly counts. Admissions are 1% of
infections and come 12 days after them, and cases are 20% and come after 7. The scores are of the
logarithm of the next three weeks' admissions. docs/results.md has the figures.
"""

import sys

import numpy as np
import pandas as pd

import lawpal_jax as lp
from scripts.common import set_up, show
from scripts.renewal import simulate_infections, simulate_reports, starter_fit
from scripts.studies.nowcasts import score_samples

KNOWN, AHEAD = 10, 3
DELAYS, SHARES = {"admissions": (12, 4.5), "cases": (7, 3)}, {"admissions": 0.01, "cases": 0.2}


def simulate_signals(seed):
    rng, days = np.random.default_rng(seed), 7 * (KNOWN + AHEAD)
    r_t = 1.1 * np.exp(np.cumsum(rng.normal(0, 0.025, days)))
    infections = simulate_infections(r_t, (5.2, 2.9), 300, rng)
    weekly = {
        name: simulate_reports(infections, DELAYS[name], share, 0.2, rng).reshape(-1, 7).sum(1)
        for name, share in SHARES.items()
    }
    return pd.DataFrame(
        {"date": pd.date_range("2024-01-07", periods=days // 7, freq="7D")} | weekly
    )


def forecast(table, names):
    """Draws of the coming weeks' admissions, from the starter's fit to the signals ``names``."""
    flags = [
        flag
        for name in names
        for flag in ("--column", name, "--delay", "{}={},{}".format(name, *DELAYS[name]))
    ]
    fit = starter_fit(table[:KNOWN], "--population", 10_000_000, "--pathogen", "covid-19", *flags)
    return fit.forecast(7 * AHEAD).counts["admissions"].values


if __name__ == "__main__":
    set_up()
    lp.enable_cache()
    rows = []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 20):
        table = simulate_signals(seed)
        truth = np.log1p(table["admissions"].values[KNOWN:])
        for names in (["admissions"], ["admissions", "cases"]):
            scores = score_samples(np.log1p(forecast(table, names)), truth)
            rows.append({"Signals": " and ".join(names)} | scores)
    means = pd.DataFrame(rows).groupby("Signals").mean().reset_index()
    show(means.rename(columns={"WIS": "WIS of the logarithm"}).to_dict("records"))
    gains = -np.diff(np.reshape([row["WIS"] for row in rows], (-1, 2)))
    print(f"The gain is {gains.mean():.3f}, with se {gains.std(ddof=1) / len(gains) ** 0.5:.3f}.")
