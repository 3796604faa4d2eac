"""Measure the accuracy of every deterministic method, over simulated SIR outbreaks.

    python -m scripts.studies.accuracy

In each of 48 settings it finds the gap between a method's log-likelihood and the particle filter's,
and the coverage of its 90% Wald and profile intervals. It writes docs/tables/accuracy.csv, and
prints that table pooled over low and high reporting. docs/accuracy.md has the figures.
"""

import sys
from functools import cache
from itertools import product

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import constraints

import lawpal_jax as lp
from lawpal_jax.fitting.optimise.search import maximise_holding
from lawpal_jax.fitting.target.evaluation import Evaluator
from lawpal_jax.likelihood.replicates import combine_runs
from lawpal_jax.numerics.parallel import in_parallel
from scripts.common import DOCS, set_up, show, simulate_stack

# All the outbreaks are fitted. The first SCORED also get RUNS runs of the particle filter.
OUTBREAKS, SCORED, PARTICLES, RUNS, STEPS = 200, 30, 2000, 4, 60
# The populations, and the reporting probabilities.
SIZES, LEVELS = (500, 10_000, 1_000_000), (0.1, 0.8)
TRUTH, NOISE_SHAPE = {"beta": 0.4, "gamma": 0.2}, 10.0
POSITIVE, NORMAL_90 = dict.fromkeys(TRUTH, constraints.positive), 1.645
METHODS = {
    "fixed": ["pal", "multinomial", "moment"],
    "random": ["lawpal", "lawpal-gaussian", "lawpal-quadrature", "moment"],
}


@cache
def sir(kind, reporting, noisy):
    """The SIR model of one setting. ``kind`` is "incidence" or "prevalence".

    Random reporting has the sd min(q, 1 - q) / 5. A ``noisy`` model has gamma noise on
    transmission.
    """
    random_reporting = lp.RandomReporting(
        "q", lambda p, t: 0.2 * jax.numpy.minimum(p["q"], 1 - p["q"])
    )
    probability = random_reporting if reporting == "random" else "q"
    return lp.Model(
        ["S", "I", "R"],
        lambda p: {"S": 0.99 * p["n"], "I": 0.01 * p["n"]},
        {
            "infection": lp.Flow(
                "S", "I", lambda x, p, t: p["beta"] * p.get("xi", 1.0) * x["I"] / p["n"]
            ),
            "recovery": lp.Flow("I", "R", "gamma"),
        },
        {
            "cases": lp.Incidence("infection", probability)
            if kind == "incidence"
            else lp.Prevalence("I", probability)
        },
        noise={"xi": lp.GammaNoise(NOISE_SHAPE)} if noisy else {},
    )


def fit_outbreaks(model, data, fixed, method):
    """The summary of a maximum likelihood fit to each outbreak, started from the truth."""
    options = {"fixed": fixed, "constraints": POSITIVE, "method": method, "starts": 1}
    return list(lp.fit_batch(model, data, TRUTH, progress=False, **options).fits.values())


def parameter_table(fits, key):
    """The fits' "estimate" or "se", by outbreak and parameter. It is NaN where a fit has none."""
    rows = [[fit["parameters"].get(name, {}).get(key) for name in TRUTH] for fit in fits]
    return np.array(rows, float)


def wald_coverage(fits):
    """The coverage of 90% Wald intervals on the log scale. A fit without one counts as a miss."""
    estimates = parameter_table(fits, "estimate")
    errors = np.abs(np.log(estimates / list(TRUTH.values())))
    return np.mean(errors <= NORMAL_90 * parameter_table(fits, "se") / estimates)


def profile_coverage(model, data, fixed, method, fits):
    """The coverage of 90% profile likelihood intervals.

    The truth lies in an interval if the profile there is within 1.645^2 / 2 of the maximum, so the
    interval's ends need not be found.
    """
    truth, hits = np.log(list(TRUTH.values())), 0
    for index, fit in enumerate(fits):
        if "log_likelihood" in fit:
            options = {"start": TRUTH, "fixed": fixed, "constraints": POSITIVE, "method": method}
            density = Evaluator([lp.log_density(model, data.take(index), **options)])
            for is_held in np.eye(len(TRUTH), dtype=bool):
                drop = fit["log_likelihood"] - maximise_holding(density, is_held, truth).value
                hits += drop <= NORMAL_90**2 / 2
    return hits / (len(TRUTH) * len(fits))


def warnings_by_width(fits, reference):
    """Count the fits whose intervals are too narrow or wide enough, and the warnings among each.

    Widths are judged by the smallest ratio of a standard error to that of the ``reference`` fit.
    """
    ratios = np.min(parameter_table(fits, "se") / parameter_table(reference, "se"), axis=1)
    is_warned = np.array(
        [any("Fit with method 'moment'" in w for w in f.get("warnings", ())) for f in fits]
    )
    groups = {"narrow": ratios < 0.7, "wide": ratios > 0.9}
    return {name: in_group.sum() for name, in_group in groups.items()} | {
        f"{name}_warned": (in_group & is_warned).sum() for name, in_group in groups.items()
    }


def study(seed, kind, reporting, noisy, n, q):
    """Yield a row for each method, in one setting. Gaps are per 100 counts."""
    truth, fixed = sir(kind, reporting, noisy), {"n": n, "q": q}
    data = simulate_stack(truth, TRUTH | fixed, OUTBREAKS, STEPS, seed).data

    def scores(model, method, run=0, **options):
        def score_outbreak(index):
            return lp.log_likelihood(
                model, TRUTH | fixed, data.take(index), method, key=RUNS * index + run, **options
            )

        return np.array(in_parallel(score_outbreak, range(SCORED)))

    runs = np.array([scores(truth, "particle", run, particles=PARTICLES) for run in range(RUNS)])
    exact, errors = np.array([combine_runs(replicates)[:2] for replicates in runs.T]).T
    by_moment = fit_outbreaks(sir(kind, reporting, False), data, fixed, "moment")
    for method in METHODS[reporting]:
        # The other methods refuse noise, so they run on the model without it.
        model = sir(kind, reporting, noisy and method == "moment")
        gaps = (scores(model, method) - exact) * 100 / STEPS
        fits = fit_outbreaks(model, data, fixed, method)
        yield {
            "kind": kind,
            "reporting": reporting,
            "noise": noisy,
            "n": n,
            "q": q,
            "method": method,
            "gap": gaps.mean(),
            "absolute_gap": np.abs(gaps).mean(),
            # The absolute gap that an exact method would show, from the particle filter's error.
            "particle_error": np.sqrt(2 / np.pi) * errors.mean() * 100 / STEPS,
            "coverage": wald_coverage(fits),
            "profile_coverage": profile_coverage(model, data, fixed, method, fits),
        } | ({} if method == "moment" else warnings_by_width(fits, by_moment))
    print(kind, reporting, noisy, n, q, file=sys.stderr, flush=True)


if __name__ == "__main__":
    set_up()
    cells = product(["incidence", "prevalence"], METHODS, [False, True], SIZES, LEVELS)
    table = pd.DataFrame([row for seed, cell in enumerate(cells) for row in study(seed, *cell)])
    table.round(3).to_csv(DOCS / "tables/accuracy.csv", index=False)
    pooled = table.groupby(["reporting", "noise", "kind", "n", "method"]).mean()
    texts = pooled.apply(
        "{0.absolute_gap:,.2f}, {0.coverage:.0%}, {0.profile_coverage:.0%}".format, axis=1
    )
    for reporting, methods in METHODS.items():
        errors = pooled["particle_error"][reporting].unstack()["moment"].round(2)
        rows = texts[reporting].unstack()[methods].assign(particle=errors)
        show(rows.reset_index().to_dict("records"))
    counts = ["narrow", "narrow_warned", "wide", "wide_warned"]
    show(table.groupby(["noise", "n"])[counts].sum().reset_index().to_dict("records"))
