"""The published models of coupled places, scored and fitted by the block particle filter.

python -m scripts.reproductions.places [scores] [cities] [towns] [forty]

Each part takes up to an hour and a half. Every score has seeds that no fit has seen.
"""

import resource
import sys
import time

import numpy as np

import lawpal_jax as lp
from scripts.common import set_up, show

FRESH_KEY = 2027


def block_filter(problem, particles):
    return lp.Method("particle", blocks=next(iter(problem.model.strata)), particles=particles)


def score_row(problem, params, particles, replicates=4):
    began, method = time.perf_counter(), block_filter(problem, particles)
    runs = lp.replicate(
        problem.model, params, problem.data, method, key=FRESH_KEY, replicates=replicates
    )
    return {
        "Particles": particles,
        "Score (se)": f"{runs.log_likelihood:.1f} ({runs.se:.1f})",
        "Runs": " ".join(f"{value:.1f}" for value in runs.values),
        "Scoring (s)": time.perf_counter() - began,
        "Peak memory (GB)": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def fit_and_report(config, start, fixed, particles, iterations):
    """It prints the estimates, and each step's score."""
    problem, began = lp.load_config(config), time.perf_counter()
    fit = lp.fit_mle(
        problem.model,
        problem.data,
        start,
        fixed=fixed,
        constraints={
            name: support for name, support in problem.constraints.items() if name in start
        },
        method=block_filter(problem, particles),
        starts=1,
        iterations=iterations,
    )
    elapsed = time.perf_counter() - began
    print(fit.summary()[["estimate", "se"]].to_csv(float_format="%.6g"))
    print(np.round(fit.info["log_likelihood_by_pass"]), *fit.warnings, sep="\n")
    fit_score = f"{fit.log_likelihood:.1f} ({fit.info['log_likelihood_se']:.1f})"
    show([{"Config": config, "Fit (s)": elapsed, "Status": fit.status, "Its own score": fit_score}])
    return fit.params


def scores():
    for config, particles in (("china", 2000), ("measles_coupled", 4000)):
        problem = lp.load_config(config)
        show([{"Config": config} | score_row(problem, problem.params, particles)])


def cities():
    """From 30% above or below each published value. A share that would pass 1 goes below."""
    problem, rng = lp.load_config("china"), np.random.default_rng(0)
    factors = {n: 0.7 if n.startswith("mu") else rng.choice([0.7, 1.3]) for n in problem.start}
    start = {name: value * factors[name] for name, value in problem.start.items()}
    show([score_row(problem, fit_and_report("china", start, problem.fixed, 256, 30), 2000)])


def towns():
    """From the separate fits of He, Ionides and King (2010), with coupling in place of imports."""
    problem = lp.load_config("measles_coupled")
    separate = lp.datasets.he2010_estimates().loc[list(problem.model.strata["town"])]
    start = {name: separate.assign(g=400.0)[name].to_numpy() for name in problem.start}
    show(
        [
            score_row(
                problem, fit_and_report("measles_coupled", start, problem.fixed, 2000, 20), 4000
            )
        ]
    )


def forty():
    problem = lp.load_config("measles")
    show([score_row(problem, problem.params, particles) for particles in (250, 1000, 4000)])
    show(
        [score_row(problem, fit_and_report("measles", problem.start, problem.fixed, 256, 30), 1000)]
    )


if __name__ == "__main__":
    set_up()
    for part in (scores, cities, towns, forty):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
