"""Plots. Each returns an array of matplotlib axes, and draws on ``axes`` if given some."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.analysis.criticism.residuals import OneStep, predict_one_step
from lawpal_jax.analysis.labelled import count_quantiles, signed_quantiles
from lawpal_jax.analysis.plotting.canvas import (
    BAND_LEVELS,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    Panels,
    add_status_warning,
    assign_panels,
    draw_bands,
    draw_counts,
    draw_quantiles,
    escape_dollars,
    limit_y_axis,
    panels,
    split_series,
    style_axes,
)
from lawpal_jax.analysis.plotting.diagram import diagram
from lawpal_jax.analysis.plotting.places import draw_places
from lawpal_jax.analysis.plotting.transmission import transmission
from lawpal_jax.analysis.predictive import posterior_predictive
from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError, require_known
from lawpal_jax.fitting.diagnose.status import OK, warn_if_unsound
from lawpal_jax.fitting.results.inference_data import import_arviz, stream_array, to_arviz
from lawpal_jax.fitting.results.result import Posterior, Result
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parts import Names, as_names

if TYPE_CHECKING:
    import xarray as xr

__all__ = [
    "diagram",
    "fit",
    "one_step",
    "pairs",
    "places",
    "predictive",
    "r_t",
    "reporting",
    "residuals",
    "states",
    "traces",
    "transmission",
]


def predictive(
    model: Model, data: Counts, simulated: Counts, *, paths: int = 0, axes: Panels | None = None
) -> np.ndarray:
    """Plot the data against stacked simulations: as bands, or as that many single ``paths``.

    Bands hide how a series moves from one report to the next. Paths show it.

    Args:
        model: The model.
        data: Its counts.
        simulated: As from ``prior_predictive`` or ``fit.predictive``.
        paths: How many simulations to draw singly, in place of bands.
        axes: Matplotlib axes to draw on. By default, a new figure's.

    Returns:
        The axes, one for each series.
    """
    parts = [
        (title, counts, samples)
        for name in model.streams
        for (title, counts), (_, samples) in zip(
            split_series(stream_array(model, data, name), ("time",)),
            split_series(stream_array(model, simulated, name, ("sample",)), ("sample", "time")),
            strict=True,
        )
    ]
    axes, paired = assign_panels(parts, axes)
    for index, (ax, (title, counts, samples)) in enumerate(paired):
        times = samples["time"].values
        if paths:
            lines = ax.plot(times, samples.values[:paths].T, color=ORANGE, lw=0.8, alpha=0.8)
            lines[0].set_label("simulated")
            ax.plot(counts["time"].values, counts.values, "k.-", lw=1.2, ms=3, label="data")
        else:
            draw_bands(ax, times, samples.values, BLUE, "predictive")
            draw_counts(ax, counts)
            limit_y_axis(ax, counts.values)
        style_axes(ax, times, title, legend=index == 0)
    return axes


def fit(
    fit: Result, *, draws: int = 500, paths: int = 0, seed: int = 0, axes: Panels | None = None
) -> np.ndarray:
    """Plot the data against outbreaks simulated from time 0 with the fit's draws.

    Args:
        fit: A fit.
        draws: How many outbreaks.
        paths: How many of them to draw singly, in place of bands.
        seed: The same seed gives the same result.
        axes: Matplotlib axes to draw on. By default, a new figure's.

    Returns:
        The axes, one for each series.
    """
    warn_if_unsound(fit.status)
    simulated = posterior_predictive(fit, draws, seed)
    axes = predictive(fit.require_model(), fit.data, simulated, paths=paths, axes=axes)
    return add_status_warning(axes, fit.status)


def draw_predictions(
    fit: Result, by_stream: Mapping[str, OneStep], axes: Panels | None = None, history: int = 0
) -> np.ndarray:
    """Plot the counts against one-step predictions that are already made.

    ``history`` is how many of the latest reports to show, and 0 shows them all.
    """
    model, parts = fit.require_model(), []
    for name, (_, mean, variance) in by_stream.items():
        quantiles = signed_quantiles if name in model.real_streams else count_quantiles
        arrays = (
            array[-history:] for array in (stream_array(model, fit.data, name), mean, variance)
        )
        for (title, counts), (_, means), (_, variances) in zip(
            *(split_series(array, ("time",)) for array in arrays), strict=True
        ):
            parts.append((title, counts, quantiles(BAND_LEVELS, means.values, variances.values)))
    axes, paired = assign_panels(parts, axes)
    for index, (ax, (title, counts, bands)) in enumerate(paired):
        draw_quantiles(ax, counts["time"].values, bands, GREEN, "one step ahead")
        draw_counts(ax, counts)
        limit_y_axis(ax, counts.values)
        style_axes(ax, counts["time"].values, title, legend=index == 0)
    return axes


def one_step(fit: Result, *, seed: int = 0, axes: Panels | None = None) -> np.ndarray:
    """Plot each count against its prediction from the counts before it, at the estimate.

    Args:
        fit: A fit of a compartmental model.
        seed: For the draws that give each prediction's mean and variance.
        axes: Matplotlib axes to draw on, one for each series.

    Returns:
        The axes. The bands are those of a negative binomial with these moments.
    """
    return add_status_warning(draw_predictions(fit, predict_one_step(fit, seed), axes), fit.status)


def places(
    fit: Result, stream: str | None = None, *, seed: int = 0, axes: Panels | None = None
) -> np.ndarray:
    """Plot a fit to many places: maps of all the counts and residuals, and a few series in full.

    A residual is the normal quantile of a count's rank in its prediction from the counts before it.
    If the model is right, the map of them is speckled, with no rows or columns of one colour.

    Args:
        fit: A fit of a compartmental model.
        stream: The stream to draw. By default, the one with the most counts.
        seed: For the draws that give each prediction.
        axes: Six Matplotlib axes to draw on. By default, a new figure's.

    Returns:
        The axes: the two maps, and then the largest series, the middle one and the two worst.
    """
    require_known("stream", [] if stream is None else [stream], fit.require_model().streams)
    return add_status_warning(
        draw_places(fit, predict_one_step(fit, seed), stream, axes), fit.status
    )


def _refuse_fit(given: object, call: str) -> None:
    """Refuse a fit that was passed in place of the result of its method ``call``."""
    if isinstance(given, Result):
        raise InputError(f"This plot takes what fit.{call}() returns, and not the fit itself.")


def _plot_intervals(arrays: list[Any], axes: Panels | None) -> np.ndarray:
    """Plot the mean and the interval of each series in arrays by statistic, time and stratum."""
    parts = [part for array in arrays for part in split_series(array, ("statistic", "time"))]
    axes, paired = assign_panels(parts, axes)
    for index, (ax, (title, summary)) in enumerate(paired):
        times = summary["time"].values
        low, mean, high = summary.sel(statistic=["lower", "mean", "upper"]).values
        label = f"{100 * summary.level:.3g}% interval" if "level" in summary.attrs else "interval"
        ax.fill_between(times, low, high, color=BLUE, alpha=0.25, lw=0, label=label)
        ax.plot(times, mean, color=BLUE, label="mean")
        style_axes(ax, times, title, legend=index == 0)
    return axes


def states(
    estimates: xr.Dataset, names: Names | None = None, *, axes: Panels | None = None
) -> np.ndarray:
    """Plot hidden variables over time, with their intervals.

    Args:
        estimates: From ``fit.states()`` or ``estimate_states``.
        names: The variables to draw. By default, the compartments.
        axes: Matplotlib axes to draw on. By default, a new figure's.

    Returns:
        The axes, one for each series.
    """
    _refuse_fit(estimates, "states")
    chosen = estimates.filter_by_attrs(kind="state") if names is None else as_names(names)
    require_known("variable", chosen, list(estimates))
    axes = _plot_intervals([estimates[name] for name in chosen], axes)
    return add_status_warning(axes, estimates.attrs.get("status", OK))


def reporting(estimates: xr.Dataset, *, axes: Panels | None = None) -> np.ndarray:
    """Plot each stream's reporting probability over time.

    Args:
        estimates: From ``fit.states()`` or ``estimate_states``.
        axes: Matplotlib axes to draw on. By default, a new figure's.

    Returns:
        The axes, one for each series.
    """
    _refuse_fit(estimates, "states")
    names = list(map(str, estimates.filter_by_attrs(kind="reporting")))
    if not names:
        raise InputError("Reporting is estimated by deterministic methods, filtered or smoothed.")
    return states(estimates, names, axes=axes)


def r_t(estimate: xr.DataArray, *, axes: Panels | None = None) -> np.ndarray:
    """Plot the reproduction number over time, with its interval.

    Args:
        estimate: From ``fit.r_t()``.
        axes: Matplotlib axes to draw on. By default, a new figure's.

    Returns:
        The axes.
    """
    _refuse_fit(estimate, "r_t")
    axes = _plot_intervals([estimate], axes)
    axes[0].axhline(1, color=GREY, ls="--", lw=1)
    return add_status_warning(axes, estimate.attrs.get("status", OK))


def residuals(pits: xr.Dataset, *, axes: Panels | None = None) -> np.ndarray:
    """Plot residuals over time, and as a histogram that should be flat.

    Args:
        pits: From ``fit.residuals()``.
        axes: Matplotlib axes to draw on. By default, a new figure's.

    Returns:
        The two axes.
    """
    _refuse_fit(pits, "residuals")
    over_time, histogram = axes = panels(2, axes)
    series = [part for name in pits for part in split_series(pits[name], ("time",))]
    for (title, part), marker in zip(series, cycle("os^vD")):
        over_time.plot(
            part["time"].values, part.values, marker, ms=2.5, label=escape_dollars(title)
        )
    style_axes(over_time, pits["time"].values, "PIT residual", legend=1 < len(series) <= 5)
    values = np.concatenate([part.dropna("time").values for _, part in series])
    histogram.hist(values, np.linspace(0, 1, 11), color=BLUE, rwidth=0.95)
    histogram.axhline(len(values) / 10, color=GREY, ls="--", lw=1)
    style_axes(histogram, values, "counts", legend=False)
    histogram.set_xlabel("PIT residual")
    return add_status_warning(axes, pits.attrs.get("status", OK))


def _plot_with_arviz(plot: str, fit: Result, names: Names | None) -> np.ndarray:
    """Call the ArviZ function named ``plot``, and return its axes under either major version."""
    if not isinstance(fit, Posterior):
        raise InputError("Traces and pairs are for posterior draws.")
    require_known("parameter", as_names(names or ()), fit.statistics)
    arviz, chosen = import_arviz(), list(as_names(names)) if names else None
    options = {} if arviz.__version__.startswith("0.") else {"backend": "matplotlib"}
    drawn = getattr(arviz, plot)(to_arviz(fit), var_names=chosen, **options)
    figure = drawn.viz["figure"].item() if options else np.ravel(drawn)[0].figure
    if not options:
        figure.set_layout_engine("constrained")
    return add_status_warning(np.array(figure.axes), fit.status)


def traces(fit: Result, names: Names | None = None) -> np.ndarray:
    """ArviZ's trace plot, on either of its major versions.

    Args:
        fit: A posterior.
        names: The parameters to draw. By default, all.

    Returns:
        The axes.
    """
    return _plot_with_arviz("plot_trace", fit, names)


def pairs(fit: Result, names: Names | None = None) -> np.ndarray:
    """ArviZ's pair plot, on either of its major versions.

    Args:
        fit: A posterior.
        names: The parameters to draw. By default, all.

    Returns:
        The axes.
    """
    return _plot_with_arviz("plot_pair", fit, names)
