"""Measure the coverage of the 90% intervals of `lawpal fit ages`, over simulated data sets.

    python -m scripts.studies.ages_coverage [FIRST LAST]

The sets are simulated at the config's values, with the seeds FIRST to LAST - 1, or by default 20 of
them. Each takes about a minute, and prints the share of draws below each true value as it ends.
docs/large-models.md has the figures.
"""

import sys

import numpy as np

import lawpal_jax as lp
from scripts.common import set_up, show

if __name__ == "__main__":
    set_up()
    problem, rows = lp.load_config("ages"), []
    options = problem.settings | {"method": "moment", "progress": False}
    for seed in range(*map(int, sys.argv[1:] or [20])):
        data = lp.simulate(problem.model, problem.params, seed, like=problem.data).data
        fit = lp.fit_bayes(problem.model, data, problem.priors, start=problem.start, **options)
        ranks = {name: np.mean(draws < problem.params[name]) for name, draws in fit.draws.items()}
        print(
            seed,
            fit.status,
            {name: round(float(rank), 3) for name, rank in ranks.items()},
            flush=True,
        )
        rows.append({name: 0.05 <= rank <= 0.95 for name, rank in ranks.items()})
    covered = {name: sum(row[name] for row in rows) for name in rows[0]}
    show([{"Sets": len(rows), **covered, "Share": np.mean([*covered.values()]) / len(rows)}])
