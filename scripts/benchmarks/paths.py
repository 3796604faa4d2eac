"""Time 1,000 paths of the `ages` fit, a counterfactual of as many, and as many simulations.

    python -m scripts.benchmarks.paths RUN

First make the run with `lawpal fit ages --out RUN`. docs/speed.md has the figures.
"""

import sys
import time

import lawpal_jax as lp
from scripts.common import set_up, show

if __name__ == "__main__":
    set_up()
    fit, rows = lp.load_fit(sys.argv[1]), []
    work = {
        "Paths": lambda: fit.paths(1000),
        "Without the vaccine": lambda: fit.counterfactual(lp.Scenario(set={"doses": 0})),
        "Simulations": lambda: fit.predictive(1000),
    }
    for name, run in work.items():
        rows.append({"1,000": name})
        for call in ("First call (s)", "Again (s)"):
            began = time.perf_counter()
            run()
            rows[-1][call] = time.perf_counter() - began
    show(rows)
