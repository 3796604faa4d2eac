"""Every deterministic method against the particle filter, over simulated SIR outbreaks.

Writes the whole table to docs/accuracy.csv, and prints it pooled over low and high reporting.
"""

from functools import cache
from itertools import product
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import constraints

import lawpal_jax as lp
from lawpal_jax.numerics.parallel import in_parallel
from scripts.common import set_up, show, simulate_stack

OUTBREAKS, SCORED, PARTICLES, STEPS = 200, 30, 2000, 60
SIZES, LEVELS = (500, 10_000, 1_000_000), (0.1, 0.8)
TRUTH, NOISE_SHAPE = {"beta": 0.4, "gamma": 0.2}, 10.0
METHODS = {
    "fixed": ["pal", "multinomial", "moment"],
    "random": ["lawpal", "lawpal-gaussian", "lawpal-quadrature", "moment"],
}


@cache
def sir(kind, reporting, noisy):
    """Random reporting has an sd of a fifth of the nearer bound's distance."""
    spread = lp.RandomReporting("q", lambda p, t: 0.2 * jax.numpy.minimum(p["q"], 1 - p["q"]))
    chance = spread if reporting == "random" else "q"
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
            "cases": lp.Incidence("infection", chance)
            if kind == "incidence"
            else lp.Prevalence("I", chance)
        },
        noise={"xi": lp.GammaNoise(NOISE_SHAPE)} if noisy else {},
    )


def coverage(model, data, fixed, method):
    """Of 90% Wald intervals on the log scale. A fit without one counts as a miss."""
    positive = dict.fromkeys(TRUTH, constraints.positive)
    fits = lp.fit_batch(
        model,
        data,
        TRUTH,
        fixed=fixed,
        constraints=positive,
        method=method,
        starts=1,
        progress=False,
    )
    table = fits.summary().dropna(subset="parameter")
    is_inside = (
        np.abs(np.log(table["estimate"] / table["parameter"].map(TRUTH)))
        <= 1.645 * table["se"] / table["estimate"]
    )
    return is_inside.sum() / (len(TRUTH) * OUTBREAKS)


def study(seed, kind, reporting, noisy, n, q):
    truth, fixed = sir(kind, reporting, noisy), {"n": n, "q": q}
    data = simulate_stack(truth, TRUTH | fixed, OUTBREAKS, STEPS, seed).data

    def scores(model, method, **options):
        def one(index):
            return lp.log_likelihood(
                model, TRUTH | fixed, data.take(index), method, key=index, **options
            )

        return np.array(in_parallel(one, range(SCORED)))

    exact = scores(truth, "particle", particles=PARTICLES)
    for method in METHODS[reporting]:
        # The other methods refuse noise, so they run on the model without it.
        model = sir(kind, reporting, noisy and method == "moment")
        gaps = (scores(model, method) - exact) * 100 / STEPS
        setting = {
            "kind": kind,
            "reporting": reporting,
            "noise": noisy,
            "n": n,
            "q": q,
            "method": method,
        }
        yield setting | {
            "gap": gaps.mean(),
            "absolute_gap": np.abs(gaps).mean(),
            "coverage": coverage(model, data, fixed, method),
        }


if __name__ == "__main__":
    set_up()
    cells = product(["incidence", "prevalence"], METHODS, [False, True], SIZES, LEVELS)
    table = pd.DataFrame([row for seed, cell in enumerate(cells) for row in study(seed, *cell)])
    table.round(3).to_csv(Path(__file__).parents[2] / "docs" / "accuracy.csv", index=False)
    pooled = table.groupby(["reporting", "noise", "kind", "n", "method"])[
        ["absolute_gap", "coverage"]
    ].mean()
    texts = pooled.apply(lambda row: f"{row['absolute_gap']:,.2f}, {row['coverage']:.0%}", axis=1)
    for reporting, methods in METHODS.items():
        show(texts[reporting].unstack()[methods].reset_index().to_dict("records"))
