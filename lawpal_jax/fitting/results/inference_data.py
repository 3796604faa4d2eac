"""A fit's draws, data and simulations as labelled xarrays, in the groups that ArviZ expects."""

from __future__ import annotations

import sys
import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.data.alignment import grid_for, stream_counts
from lawpal_jax.data.counts import Counts
from lawpal_jax.fitting.results.pointwise import has_data
from lawpal_jax.fitting.results.result import Posterior, Result
from lawpal_jax.model.declaration import Model
from lawpal_jax.numerics.trees import by_path

if TYPE_CHECKING:
    import xarray as xr
    from arviz import InferenceData


def stream_array(
    model: Model, data: Counts, name: str, leading: tuple[str, ...] = ()
) -> xr.DataArray:
    """A stream's counts as an xarray with dates and labels. Individuals are counted by state.

    ``leading`` names any axes that come before time, as in a stack of simulations.
    """
    import xarray as xr

    axes = model.structure.channels[name].axes
    coords = {"time": data.calendar.labels(data.schedules[name].times)}
    coords |= {axis: np.array(model.structure.labels[axis]) for axis in axes}
    values = model._tallied(np.asarray(stream_counts(model, data, name)))
    return xr.DataArray(values, coords, (*leading, "time", *axes), name)


def _dataset(arrays: dict[str, Any]) -> xr.Dataset:
    """The arrays as one data set, under names that NetCDF allows.

    It allows no slash in a name, and no variable named like an axis.
    """
    import xarray as xr

    axes = {axis for array in arrays.values() for axis in array.dims}
    return xr.Dataset(
        {name.replace("/", "_") + "_" * (name in axes): array for name, array in arrays.items()}
    )


def _perturb_constant_terms(terms: np.ndarray) -> np.ndarray:
    """Spread any log-likelihood term that is the same in every draw, over a range of 1e-9.

    ArviZ 1's ``loo`` refuses a constant term.
    """
    ramp = np.linspace(-5e-10, 5e-10, terms[..., 0].size).reshape(*terms.shape[:2], 1)
    return terms + ramp * (np.ptp(terms, axis=(0, 1)) < 1e-12)


def predictive_draw_indices(fit: Result, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose the chain and the draw whose parameters each of ``count`` simulations uses.

    Each chosen draw is taken from every chain, so that the simulations fill a grid of both.
    """
    chains, draws = next(iter(by_path(fit.draws).values())).shape[:2]
    rng = np.random.default_rng(seed)
    order, first, rows = rng.permutation(draws), rng.integers(chains), np.arange(count)
    return (first + rows) % chains, order[rows // chains % draws]


def _by_chain_and_draw(fit: Result, simulated: xr.Dataset) -> xr.Dataset:
    """Reshape simulations from an axis of samples to the chains and draws that they came from.

    Any that would repeat a draw, or leave the grid ragged, are dropped.
    """
    chains, draws = next(iter(by_path(fit.draws).values())).shape[:2]
    count = min(simulated.sizes["sample"], chains * draws)
    count -= count % chains if count > chains else 0
    chain, draw = predictive_draw_indices(fit, count, fit.settings["seed"])
    placed = simulated.isel(sample=slice(count)).assign_coords(
        chain=("sample", chain), draw=("sample", draw)
    )
    grid = placed.set_index(sample=["chain", "draw"]).unstack("sample")
    return grid.sortby(["chain", "draw"]).transpose("chain", "draw", ...)


def arviz_groups(fit: Result, predictive: Counts | None = None) -> dict[str, Any]:
    """A fit as xarray data sets, by the names of ArviZ's groups.

    ``predictive`` must come from ``fit.predictive`` at the fit's own seed, since that decides which
    draw each simulation is labelled with.
    """
    import xarray as xr

    def by_draw(values: np.ndarray, labels: dict[str, Any]) -> xr.DataArray:
        chains, draws = values.shape[:2]
        coords = {"chain": np.arange(chains), "draw": np.arange(draws), **labels}
        return xr.DataArray(values, coords, list(coords))

    draws = _dataset(
        {name: by_draw(values, fit.labels[name]) for name, values in by_path(fit.draws).items()}
    )
    draws.attrs["status"] = fit.status
    groups = {"posterior" if isinstance(fit, Posterior) else "normal_approximation": draws}
    model = fit.model
    if isinstance(fit, Posterior):
        groups["sample_stats"] = _dataset({n: by_draw(v, {}) for n, v in fit.sample_stats.items()})
    if model is None:
        return groups
    groups["observed_data"] = _dataset({n: stream_array(model, fit.data, n) for n in model.streams})
    if isinstance(fit, Posterior) and fit.pointwise is not None:
        times = fit.data.calendar.labels((grid_for(model, fit.data).report_steps + 1) * model.step)
        name = next(iter(model.streams)) if len(model.streams) == 1 else "reports"
        terms = by_draw(_perturb_constant_terms(fit.pointwise), {"time": times})
        groups["log_likelihood"] = _dataset({name: terms[..., has_data(model, fit.data)]})
    if predictive is not None:
        groups["predictive"] = _dataset(
            {name: stream_array(model, predictive, name, ("sample",)) for name in model.streams}
        )
        groups["posterior_predictive"] = _by_chain_and_draw(fit, groups["predictive"])
    return groups


def to_arviz(fit: Result, predictive: Counts | None = None) -> InferenceData | xr.DataTree:
    """A fit in the container of the installed ArviZ: ``InferenceData``, or from 1.0 a tree."""
    import xarray as xr

    arviz, groups = import_arviz(), arviz_groups(fit, predictive)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def import_arviz() -> ModuleType:
    """Import ArviZ without its warning about version 1.0."""
    if (loaded := sys.modules.get("arviz")) is not None:
        return loaded  # Avoid catch_warnings, which changes state that threads share.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import.
        import arviz
    return arviz
