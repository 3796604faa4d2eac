"""A fit as labelled groups for ArviZ."""

from __future__ import annotations

import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.data.alignment import grid_for, stream_counts
from lawpal_jax.data.counts import Counts
from lawpal_jax.fitting.results.fit import BayesFit, Fit
from lawpal_jax.model.declaration import Model

if TYPE_CHECKING:
    import xarray as xr
    from arviz import InferenceData


def stream_array(
    model: Model, data: Counts, name: str, leading: tuple[str, ...] = ()
) -> xr.DataArray:
    """A stream's counts as an xarray with dates and labels. Individuals are counted by state."""
    import xarray as xr

    axes = model.structure.channels[name].axes
    coords = {"time": data.calendar.labels(data.schedules[name].times)}
    coords |= {axis: np.array(model.structure.labels[axis]) for axis in axes}
    values = model._tallied(np.asarray(stream_counts(model, data, name)))
    return xr.DataArray(values, coords, (*leading, "time", *axes), name)


def _dataset(arrays: dict[str, Any]) -> xr.Dataset:
    """NetCDF allows no slash in a name, and no variable named like an axis."""
    import xarray as xr

    axes = {axis for array in arrays.values() for axis in array.dims}
    return xr.Dataset({n.replace("/", "_") + "_" * (n in axes): a for n, a in arrays.items()})


def arviz_groups(fit: Fit, predictive: Counts | None = None) -> dict[str, Any]:
    import xarray as xr

    def by_draw(values: np.ndarray, labels: dict[str, Any]) -> xr.DataArray:
        chains, draws = values.shape[:2]
        coords = {"chain": np.arange(chains), "draw": np.arange(draws), **labels}
        return xr.DataArray(values, coords, list(coords))

    draws = _dataset(
        {name: by_draw(values, fit.labels[name]) for name, values in fit.draws.items()}
    )
    draws.attrs["status"] = fit.status
    groups = {"posterior" if isinstance(fit, BayesFit) else "normal_approximation": draws}
    model = fit.model
    if isinstance(fit, BayesFit):
        groups["sample_stats"] = _dataset({n: by_draw(v, {}) for n, v in fit.sample_stats.items()})
    if model is None:
        return groups
    groups["observed_data"] = _dataset({n: stream_array(model, fit.data, n) for n in model.streams})
    if isinstance(fit, BayesFit) and fit.pointwise is not None:
        times = fit.data.calendar.labels((grid_for(model, fit.data).report_steps + 1) * model.step)
        name = next(iter(model.streams)) if len(model.streams) == 1 else "reports"
        groups["log_likelihood"] = _dataset({name: by_draw(fit.pointwise, {"time": times})})
    if predictive is not None:
        groups["predictive"] = _dataset(
            {name: stream_array(model, predictive, name, ("sample",)) for name in model.streams}
        )
    return groups


def to_arviz(fit: Fit) -> InferenceData | xr.DataTree:
    import xarray as xr

    arviz, groups = import_arviz(), arviz_groups(fit)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def import_arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import.
        import arviz
    return arviz
