"""Compare the moment filter with IF2, as ways to maximise the likelihood of `rotavirus`.

    python -m scripts.studies.if2

It times each search, and scores its estimate by the particle filter. docs/results.md has the
figures.
"""

import time

import lawpal_jax as lp
from scripts.common import set_up, show

SEARCHES = {
    "`moment`": {"method": "moment"},
    "IF2 on `pal-smc`, 2,000 particles, 100 passes": {
        "method": lp.Method("pal-smc", particles=2000),
        "walk_sd": 0.01,
    },
}

if __name__ == "__main__":
    set_up()
    problem, rows = lp.load_config("rotavirus"), []
    for label, options in SEARCHES.items():
        began = time.perf_counter()
        fit = lp.fit_mle(
            problem.model,
            problem.data,
            problem.start,
            constraints=problem.constraints,
            starts=2,
            progress=False,
            **options,
        )
        elapsed = time.perf_counter() - began
        score = lp.replicate(
            problem.model, fit.params, problem.data, key=0, replicates=4, particles=2000
        )
        rows.append(
            {
                "Search": label,
                "Time (s)": round(elapsed),
                "Score by `particle` (se)": f"{score.log_likelihood:,.1f} ({score.se:.1f})",
                "Status": fit.status,
            }
        )
        print(fit, flush=True)
    show(rows)
