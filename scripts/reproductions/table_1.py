"""Reproduce Table 1 of Whitehouse (2025): 1,600 maximum likelihood fits, as one batch.

    python -m scripts.reproductions.table_1

Each cell is the mean and sd of the estimates from 100 simulated SIR outbreaks, of T steps in n
people. It writes docs/tables/table_1.csv, which docs/results.md discusses.
"""

from collections import Counter
from itertools import product

import numpy as np

import lawpal_jax as lp
from scripts.common import seconds, set_up, show, simulate_stack

TRUTH, REPLICATES = {"beta": 0.15, "gamma": 0.1, "mu_q": 0.5, "sigma_q": 0.1}, 100
SIZES, LENGTHS = (5000, 10**4, 10**5, 10**6), (50, 100, 150, 200)
# The paper's figures, in thousandths, by T, parameter and n. Its 0.99, 0.010 and 0.30 are read as
# misprints.
MEANS = [
    [[165, 155, 154, 153], [117, 106, 104, 103], [484, 480, 493, 503], [92, 97, 96, 97]],
    [[144, 147, 149, 150], [94, 99, 99, 100], [493, 507, 499, 498], [105, 104, 99, 98]],
    [[151, 147, 150, 150], [102, 97, 99, 100], [510, 500, 498, 501], [107, 101, 99, 99]],
    [[151, 151, 149, 150], [102, 103, 100, 100], [508, 511, 500, 500], [112, 106, 101, 100]],
]
SDS = [
    [[40, 32, 19, 20], [43, 35, 19, 21], [80, 77, 88, 91], [106, 66, 40, 39]],
    [[30, 17, 6, 3], [30, 19, 6, 4], [69, 52, 22, 20], [66, 36, 21, 14]],
    [[21, 16, 5, 2], [24, 18, 6, 2], [64, 49, 17, 9], [65, 36, 13, 11]],
    [[17, 15, 4, 1], [21, 18, 4, 1], [64, 51, 13, 8], [67, 40, 15, 10]],
]


def cell(estimates, mean, sd):
    """Our mean and sd, each with a dagger if it differs from the paper's.

    To differ is to be more than three standard errors away, after allowing for the paper's
    rounding.
    """
    ours, spread, count = estimates.mean(), estimates.std(ddof=1), len(estimates)
    mean_differs = abs(ours - mean) > 3 * np.hypot(spread, sd) / count**0.5 + 0.0005
    # The standard error of our sd, by the delta method.
    error = np.std((estimates - ours) ** 2) / (2 * spread * count**0.5)
    sd_differs = abs(spread - sd) > 3 * error * np.hypot(1, sd / spread) + 0.0005
    return f"{ours:.3f}{'†' * int(mean_differs)} ({spread:.3f}{'†' * int(sd_differs)})"


if __name__ == "__main__":
    set_up()
    model, data, sizes, fits = lp.catalog.sir(), {}, {}, []
    for seed, (steps, n) in enumerate(product(LENGTHS, SIZES)):
        outbreaks = simulate_stack(model, TRUTH | {"n": n}, REPLICATES, steps, seed).data
        for index in range(REPLICATES):
            data[f"{steps} {n} {index}"], sizes[f"{steps} {n} {index}"] = outbreaks.take(index), n
    elapsed = seconds(
        lambda: fits.append(lp.fit_batch(model, data, TRUTH, per_unit={"n": sizes}, progress=False))
    )
    table = fits[0].summary().pivot(index="unit", columns="parameter", values="estimate")
    rows = []
    for (t, steps), (k, n) in product(enumerate(LENGTHS), enumerate(SIZES)):
        cell_estimates = table[table.index.str.startswith(f"{steps} {n} ")]
        cells = {
            name: cell(cell_estimates[name].values, MEANS[t][j][k] / 1e3, SDS[t][j][k] / 1e3)
            for j, name in enumerate(TRUTH)
        }
        rows.append({"T": steps, "n": f"{n:,}", **cells})
    show(rows, "table_1")
    statuses = dict(Counter(fits[0].status.values()))
    print(f"{elapsed:.0f} s with compilation. Statuses: {statuses}")
    # In the last cell, the standard errors from the information bound the sd of any unbiased
    # estimate.
    moment_fits = lp.fit_batch(
        model, outbreaks, TRUTH, fixed={"n": n}, method="moment", starts=1, progress=False
    )
    print(moment_fits.summary().groupby("parameter")["se"].median())
