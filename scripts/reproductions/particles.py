"""Compare particle and moment filters with published values for rotavirus, Wuhan and measles.

    python -m scripts.reproductions.particles

The simulated rotavirus files have no download, so LAWPAL_DATA_DIR must hold them. docs/results.md
has the figures.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import lawpal_jax as lp
from scripts.common import set_up, show

DATES = ["2019-12-15", "2020-01-01", "2020-01-08", "2020-01-16", "2020-01-23", "2020-01-31"]


def score_row(label, problem, method, replicates, model=None, data=None):
    """A row with a method's log-likelihood, as a mean and an sd over runs if it is random."""
    model, data = model or problem.model, data or problem.data
    if not method.is_random:
        value = f"{lp.log_likelihood(model, problem.params, data, method):,.2f}"
    else:
        values = lp.replicate(
            model, problem.params, data, method, key=0, replicates=replicates
        ).values
        value = f"{values.mean():,.2f} ({values.std(ddof=1):.2f})"
    return {
        "Case": label,
        "Method": f"`{method.name}` {dict(method.options) or ''}",
        "Mean (sd)": value,
    }


def gaps_to_pomp(rotavirus):
    """Yield each method's log-likelihood less pomp's, averaged over ten simulated data sets."""
    path = Path(os.environ["LAWPAL_DATA_DIR"], "rotavirus_simulated.csv")
    pomp = pd.read_csv(path.with_stem(f"{path.stem}_loglik"))["pomp_pfilter"].values
    data = [
        lp.read_counts(
            path, where={"dataset": n}, columns={"cases": ["cases1", "cases2", "cases3"]}
        )
        for n in range(1, 11)
    ]
    for method in (
        lp.Method("particle", particles=1000),
        lp.Method("pal-smc", particles=2000),
        lp.Method("moment"),
    ):
        gaps = (
            np.array(
                [
                    lp.log_likelihood(rotavirus.model, rotavirus.params, counts, method, key=n)
                    for n, counts in enumerate(data)
                ]
            )
            - pomp
        )
        yield {
            "Method": f"`{method.name}`",
            "Mean gap": f"{gaps.mean():+.2f}",
            "Mean absolute gap": f"{np.abs(gaps).mean():.2f}",
        }


def wuhan_r_t(wuhan):
    """Yield R_t's median and 95% interval by date, from ``multinomial-smc`` and ``moment``."""
    arguments = wuhan.model, wuhan.params, wuhan.data
    walks = [
        lp.sample_paths(*arguments, wuhan.method, key=seed, paths=20).noise["walk"]
        for seed in range(100)
    ]
    moment = lp.estimate_states(*arguments, "moment", level=0.95)["walk"] * wuhan.params["R0"]
    for date in DATES:
        step = np.searchsorted(wuhan.data.index, np.datetime64(date))
        sampled = np.quantile(
            np.concatenate(walks)[:, step] * wuhan.params["R0"], [0.5, 0.025, 0.975]
        )
        smoothed = moment.sel(time=date, statistic=["median", "lower", "upper"]).values
        layout = "{:.2f} ({:.2f}, {:.2f})".format
        yield {"Date": date, "`multinomial-smc`": layout(*sampled), "`moment`": layout(*smoothed)}


if __name__ == "__main__":
    set_up()
    rotavirus, wuhan, measles = map(lp.load_config, ("rotavirus", "wuhan", "measles"))
    show(gaps_to_pomp(rotavirus))
    show(wuhan_r_t(wuhan))
    town = {
        "model": lp.catalog.measles([0]),
        "data": lp.Counts(measles.data["cases"][:52, :1], measles.data.times[:52]),
    }
    show(
        [
            score_row(
                "Rotavirus, the PAL authors' variant",
                rotavirus,
                lp.Method("pal-smc", particles=10_000),
                4,
                lp.catalog.rotavirus(True),
            ),
            score_row("Wuhan", wuhan, wuhan.method, 100),
            score_row("Wuhan", wuhan, lp.Method("particle", particles=20_000), 6),
            score_row("Wuhan", wuhan, lp.Method("moment"), 1),
            score_row(
                "Measles, one town", measles, lp.Method("pal-smc", particles=100_000), 6, **town
            ),
            score_row(
                "Measles, one town", measles, lp.Method("pal-smc", look_ahead=True), 20, **town
            ),
            score_row("Measles, one town", measles, lp.Method("moment"), 1, **town),
            score_row("Measles, 40 towns", measles, measles.method, 2),
            score_row(
                "Measles, 40 towns",
                measles,
                lp.Method("pal-smc", blocks="town", look_ahead=True),
                2,
            ),
            score_row("Measles, 40 towns", measles, lp.Method("moment", blocks="town"), 1),
            score_row(
                "Measles, 40 towns",
                measles,
                lp.Method("moment", rank="full", strong_noise=False),
                1,
            ),
        ]
    )
