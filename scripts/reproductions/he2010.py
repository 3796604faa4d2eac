"""Reproduce the log-likelihoods of He, Ionides and King's 20 towns, and fit them as a panel.

    python -m scripts.reproductions.he2010 [towns] [panel]

Without arguments it runs every part. `towns` writes docs/tables/towns.csv. docs/results.md has the
figures.
"""

import sys
import time

import numpy as np

import lawpal_jax as lp
from scripts.common import set_up, show

# The moment proposal is normal, so it suits only towns whose weekly counts never come near 0.
MIN_COUNT_FOR_GUIDE = 5
SHARED = ["sigma", "gamma"]


def towns(model, published, data):
    """Yield each town's published log-likelihood, beside ours by particles and by ``moment``."""
    for town, row in published.iterrows():
        arguments = model, row.drop(["loglik", "loglik.sd"]).to_dict(), data[town]
        is_endemic = np.nanmin(data[town]["cases"]) >= MIN_COUNT_FOR_GUIDE
        proposal, particles = ("moment", 1000) if is_endemic else ("guided", 4000)
        method = lp.Method("particle", proposal=proposal, particles=particles)
        exact = lp.replicate(*arguments, method, key=0, replicates=4)
        yield {
            "Town": town,
            "Published (sd)": f"{row['loglik']:.1f} ({row['loglik.sd']:.1f})",
            "particle (se)": f"{exact.log_likelihood:.1f} ({exact.se:.1f})",
            "moment": f"{lp.log_likelihood(*arguments, 'moment'):.1f}",
        }


def panel(model, published, data):
    """Fit all the towns at once, with shared latent and infectious periods."""
    by_town = published.drop(columns=["loglik", "loglik.sd", *SHARED]).to_dict()
    start = lp.load_config("he2010_london").start | published[SHARED].median().to_dict()
    began = time.perf_counter()
    batch = lp.fit_batch(
        model, data, start, per_unit=by_town, shared=SHARED, method="moment", starts=1
    )
    elapsed, london = time.perf_counter() - began, batch.fits["London"]
    print(f"{elapsed:.0f} s, {london['iterations']} steps: {london['panel_log_likelihood']:.1f}")
    print({name: london["parameters"][name] for name in SHARED})
    show(
        {"Town": town, "Status": fit["status"], "Notes": " ".join(fit["warnings"])}
        for town, fit in batch.fits.items()
    )


if __name__ == "__main__":
    set_up()
    published = lp.datasets.he2010_estimates()
    data = {town: lp.datasets.load(f"he2010_{town.lower()}") for town in published.index}
    if "panel" not in sys.argv or "towns" in sys.argv:
        show(towns(lp.catalog.he2010(), published, data), "towns")
    if "towns" not in sys.argv or "panel" in sys.argv:
        panel(lp.catalog.he2010(), published, data)
