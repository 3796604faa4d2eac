"""Plots. Each returns an array of matplotlib axes, and draws on ``axes`` if given some."""

from typing import Any

import numpy as np

from lawpal_jax.analysis.canvas import BLUE, ORANGE, cells, draw_bands, finish, with_panels
from lawpal_jax.data.counts import Counts
from lawpal_jax.inference.results import Fit
from lawpal_jax.inference.storage import stream_array

__all__ = ["fit", "predictive"]


def _draw_counts(ax: Any, counts: Any) -> None:
    size = 3.5 if counts.size < 200 else 2
    ax.plot(counts["time"].values, counts.values, "o", color="black", ms=size, label="data")


def predictive(
    model: Any, data: Counts, simulated: Counts, *, paths: int = 0, axes: Any = None
) -> np.ndarray:
    """The data against stacked simulations: as bands, or as that many single ``paths``.

    Bands hide how a series moves from one report to the next. Paths show it.
    """
    parts = [
        (title, counts, samples)
        for name in model.streams
        for (title, counts), (_, samples) in zip(
            cells(stream_array(model, data, name), ("time",)),
            cells(stream_array(model, simulated, name, ("sample",)), ("sample", "time")),
            strict=True,
        )
    ]
    axes, pairs = with_panels(parts, axes)
    for index, (ax, (title, counts, samples)) in enumerate(pairs):
        times = samples["time"].values
        if paths:
            lines = ax.plot(times, samples.values[:paths].T, color=ORANGE, lw=0.8, alpha=0.8)
            lines[0].set_label("simulated")
            ax.plot(counts["time"].values, counts.values, color="black", lw=1.2, label="data")
        else:
            draw_bands(ax, times, samples.values, BLUE, "predictive")
            _draw_counts(ax, counts)
        finish(ax, times, title, legend=index == 0)
    return axes


def fit(
    fit: Fit, *, draws: int = 500, paths: int = 0, seed: int = 0, axes: Any = None
) -> np.ndarray:
    """The data against outbreaks simulated from time 0 with the fit's draws."""
    simulated = fit.predictive(draws, seed)
    return predictive(fit.require_model(), fit.data, simulated, paths=paths, axes=axes)
