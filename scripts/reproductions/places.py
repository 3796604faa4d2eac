"""Score and fit the published models of coupled places, by the block particle filter.

    python -m scripts.reproductions.places [scores] [cities] [towns] [forty]

Without arguments it runs every part. Each takes up to an hour and a half. A score is a
log-likelihood from runs whose seeds no fit has seen. docs/results.md has the figures.
"""

import resource
import sys
import time
import warnings

import numpy as np

import lawpal_jax as lp
from scripts.common import set_up, show

FRESH_KEY = 2027


def block_filter(problem, particles):
    return lp.Method("particle", blocks=next(iter(problem.model.strata)), particles=particles)


def score_row(problem, params, particles, replicates=4):
    """A row with the log-likelihood at ``params``, from several runs of the block filter."""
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
    """Maximise the likelihood, print the estimates and each step's score, and return the values."""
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
    """Score ``china`` and ``measles_coupled`` at their published values."""
    for config, particles in (("china", 2000), ("measles_coupled", 4000)):
        problem = lp.load_config(config)
        show([{"Config": config} | score_row(problem, problem.params, particles)])


def cities():
    """Fit ``china``, from 30% above or below each published value.

    The two shares ``mu`` start below, since they would otherwise pass 1.
    """
    problem, rng = lp.load_config("china"), np.random.default_rng(0)
    factors = {n: 0.7 if n.startswith("mu") else rng.choice([0.7, 1.3]) for n in problem.start}
    start = {name: value * factors[name] for name, value in problem.start.items()}
    show([score_row(problem, fit_and_report("china", start, problem.fixed, 256, 30), 2000)])


def towns():
    """Fit ``measles_coupled``, from the separate fits of He, Ionides and King (2010).

    Coupling takes the place of their imports.
    """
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


def floored_score_row(problem, params, particles, replicates=4):
    """A row like that of ``score_row``, in which no count has a probability below 1e-300.

    In this model a few counts are beyond every particle, so the plain score is minus infinity. The
    authors of the other two models give such a count that probability.
    """
    method, floor = block_filter(problem, particles), np.log(1e-300)
    with warnings.catch_warnings(action="ignore", category=lp.LawpalWarning):
        runs = [
            lp.filter(problem.model, params, problem.data, method, key=FRESH_KEY + run)
            for run in range(replicates)
        ]
    terms = np.array([run.terms_by_block for run in runs])
    totals = np.maximum(terms, floor).sum((1, 2))
    return {
        "Particles": particles,
        "Mean (se)": f"{totals.mean():.0f} ({totals.std(ddof=1) / replicates**0.5:.0f})",
        "Counts at the floor in a run": (terms < floor).sum() / replicates,
    }


def forty():
    """Score the 40 towns of ``measles`` with more and more particles, before and after a fit."""
    problem = lp.load_config("measles")
    estimate = fit_and_report("measles", problem.start, problem.fixed, 256, 30)
    for params in (problem.params, estimate):
        show([floored_score_row(problem, params, count) for count in (250, 1000, 4000, 16_000)])


if __name__ == "__main__":
    set_up()
    for part in (scores, cities, towns, forty):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
