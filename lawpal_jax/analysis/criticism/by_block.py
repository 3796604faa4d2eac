"""The gap in log-likelihood between an approximation and the block particle filter, by block.

A block is one label of a stratum, such as a town. ``checking.py`` adds this table, a sentence and a
panel to the check of a fit that has blocks.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.analysis.plotting.canvas import BLUE, GREY, escape_dollars, style_axes
from lawpal_jax.likelihood.methods import Likelihood
from lawpal_jax.likelihood.places import abbreviated_list, counts_by_block
from lawpal_jax.likelihood.replicates import combine_by_block
from lawpal_jax.shapes import Float

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# How many of the largest gaps are named in the message and on the plot.
_MAX_BLOCKS_NAMED = 5
Runs = Float[np.ndarray, "run block"]
"""Each block's log-likelihood, in each run of a filter."""


def gaps_by_block(exact: Likelihood, approximate_runs: Runs, exact_runs: Runs) -> pd.DataFrame:
    """A table of each block's number of counts, two log-likelihoods, their gap, and its se."""
    import pandas as pd

    by_approximation, by_particles = (
        combine_by_block(exact, runs) for runs in (approximate_runs, exact_runs)
    )
    columns = {
        "counts": counts_by_block(
            exact.estimator.model, exact.aligned, str(exact.estimator.blocks)
        ),
        "approximate": by_approximation["log_likelihood"],
        "exact": by_particles["log_likelihood"],
        "gap": by_approximation["log_likelihood"] - by_particles["log_likelihood"],
        "gap_se": np.hypot(by_approximation["se"], by_particles["se"]),
    }
    return pd.DataFrame(columns)


def _rows_with_largest_gaps(table: pd.DataFrame) -> pd.DataFrame:
    finite = table[np.isfinite(table["gap"])]
    return finite.loc[finite["gap"].abs().nlargest(_MAX_BLOCKS_NAMED).index]


def describe_largest_gaps(table: pd.DataFrame) -> str:
    """Sentences that name the blocks with the largest gaps, and any whose particles all died."""
    rows = [
        f"{row.Index} {row.gap:+.1f} (se {row.gap_se:.1f})"
        for row in _rows_with_largest_gaps(table).itertuples()
    ]
    sentences = [f"The largest gaps by {table.index.name} are {', '.join(rows)}."] if rows else []
    if dead := list(table.index[table["exact"] == -np.inf]):
        sentences.append(f"All the particles died in every run for {abbreviated_list(dead)}.")
    return " ".join(sentences)


def draw_gaps(ax: Axes, table: pd.DataFrame) -> None:
    """Plot each block's gap, with two standard errors, against its exact log-likelihood."""
    finite = table[np.isfinite(table["gap"])]
    margins = np.where(np.isfinite(finite["gap_se"]), 2 * finite["gap_se"], 0.0)
    ax.errorbar(finite["exact"], finite["gap"], margins, fmt="o", ms=3, lw=0.8, color=BLUE)
    for row in _rows_with_largest_gaps(table).itertuples():
        placement: dict[str, Any] = {
            "xytext": (4, 0),
            "textcoords": "offset points",
            "va": "center",
        }
        ax.annotate(escape_dollars(row.Index), (row.exact, row.gap), fontsize="small", **placement)
    ax.axhline(0, color=GREY, lw=0.8)
    style_axes(ax, finite["exact"].to_numpy(), f"gap in each {table.index.name}", legend=False)
    ax.set_xlabel(escape_dollars(f"log-likelihood of each {table.index.name}"))
