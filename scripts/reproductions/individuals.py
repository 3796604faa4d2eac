"""Reproduce Tables 2 and 3 and the ESS plots of Rimella, Jewell and Fearnhead (2023).

    python -m scripts.reproductions.individuals [RUNS]

RUNS is the number of runs behind each SIS cell, 100 in the paper. SEIR takes a third as many. It
then compares NUTS on `categorical` with PMMH. It writes its tables to docs/tables/ and its plot to
docs/figures/. docs/results.md has the figures.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import lawpal_jax as lp
from scripts.common import DOCS, set_up, show

SIZES = (128, 512, 2048)
# For each config: the paper's other value of bl, and the filters to compare. h is how many steps a
# filter looks ahead.
CASES = {
    "individual_sis": (
        [-3, 0],
        {"auxiliary": {"proposal": "auxiliary"}}
        | {f"h = {h}": {"horizon": h} for h in (5, 10, 20)},
    ),
    "individual_seir": ([2, 0], {f"h = {h}": {"horizon": h} for h in (5, 10, 20, 50)}),
}


def describe_runs(problem, options, particles, runs):
    """The mean and sd of the log-likelihood, over those runs in which some particles survive."""
    method = lp.Method("lookahead", particles=particles, **options)
    values = lp.replicate(
        problem.model, problem.params, problem.data, method, key=0, replicates=runs
    ).values
    finite = values[np.isfinite(values)]
    if len(finite) < 2:
        return "fails"
    return f"{finite.mean():,.2f} ({finite.std(ddof=1):.2f})" + f", {len(finite)} runs" * (
        len(finite) < runs
    )


def plot_ess(ax, problem, filters):
    """Plot each filter's effective sample size by step, as a percentage of its 512 particles."""
    for label, options in filters.items():
        method = lp.Method("lookahead", **options)
        ax.plot(
            lp.filter(problem.model, problem.params, problem.data, method, key=0).ess / 5.12,
            label=label,
            lw=1,
        )
    ax.set(xlabel="step", ylabel="ESS, % of 512 particles")
    ax.legend(fontsize="small", ncols=2)


def posteriors():
    """Yield the SIS posterior by NUTS on an approximation, and by PMMH on the exact model."""
    sis = lp.load_config("individual_sis")
    common = {"fixed": sis.fixed, "start": sis.start, "starts": 2, "chains": 2, "progress": False}
    exact = {"method": lp.Method("lookahead", particles=32), "warmup": 300, "draws": 5000}
    for label, options in [
        ("NUTS on `categorical`", {"method": "categorical", "warmup": 300, "draws": 1000}),
        ("PMMH", exact),
    ]:
        table = lp.fit_bayes(sis.model, sis.data, sis.priors, **common, **options).summary()
        cells = {name: f"{row['mean']:.3f} ({row['sd']:.3f})" for name, row in table.iterrows()}
        yield {"Posterior": label, **cells, "Least ESS": round(table["ess"].min())}


if __name__ == "__main__":
    set_up()
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
    for ax, (name, (other_bl, filters)), count in zip(
        axes, CASES.items(), (runs, runs // 3), strict=True
    ):
        problem = lp.load_config(name)
        rows = (
            {"Parameters": label, "Particles": size}
            | {
                key: describe_runs(variant, options, size, count)
                for key, options in filters.items()
            }
            for label, variant in (("true", problem), ("other", problem.holding(bl=other_bl)))
            for size in SIZES
        )
        show(rows, name)
        plot_ess(ax, problem, {"auxiliary": {"proposal": "auxiliary"}} | filters)
        ax.set_title(name)
    figure.savefig(DOCS / "figures/individual_ess.png", dpi=90)
    show(posteriors())
