"""Fits as stored values, and as labelled groups for ArviZ."""

import hashlib
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from lawpal_jax.data.alignment import grid_for, stream_counts
from lawpal_jax.data.calendar import Calendar
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.schedule import Schedule
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.mcmc.diagnostics import import_arviz
from lawpal_jax.fitting.results.fit import BayesFit, Fit, MleFit
from lawpal_jax.likelihood.methods import Method
from lawpal_jax.storage.archive import read_archive, write_archive_at

_KIND = "lawpal-jax fit"
_CLASSES: dict[str, type[Fit]] = {"bayes": BayesFit, "mle": MleFit}


def counts_to_values(data: Counts) -> dict[str, Any]:
    return {
        "values": data.values,
        "schedules": {
            name: {"times": s.times, "starts": s.starts, "is_settled": s.is_settled}
            for name, s in data.schedules.items()
        },
        "origin": np.asarray(data.calendar.origin),
        "unit": data.calendar.unit,
        "columns": data.columns,
        "covariates": data.covariates,
        "completeness": data.completeness,
    }


def counts_from_values(stored: dict[str, Any]) -> Counts:
    return Counts.assemble(
        stored["values"],
        {name: Schedule(**parts) for name, parts in stored["schedules"].items()},
        Calendar(stored["origin"], stored["unit"]),
        {name: tuple(labels) for name, labels in stored["columns"].items()},
        stored["covariates"],
        stored["completeness"],
    )


def fingerprint(value: Any) -> str:
    """A digest of nested values and arrays, which is the same in every process."""

    def encode(item: Any) -> Any:
        if not hasattr(item, "shape"):
            return repr(item)
        array = np.asarray(item, dtype=float)
        canonical = np.where(np.isnan(array), np.nan, array + 0.0)
        return [array.shape, hashlib.sha256(canonical.tobytes()).hexdigest()]

    return hashlib.sha256(json.dumps(value, default=encode, sort_keys=True).encode()).hexdigest()


def stream_array(model: Any, data: Counts, name: str, leading: tuple[str, ...] = ()) -> Any:
    """A stream's counts as an xarray with dates and labels. Individuals are counted by state."""
    import xarray as xr

    axes = model.structure.channels[name].axes
    coords = {"time": data.calendar.labels(data.schedules[name].times)}
    coords |= {axis: np.array(model.structure.labels[axis]) for axis in axes}
    values = np.asarray(stream_counts(model, data, name))
    if model.is_individual:
        values = np.stack(
            [np.sum(values == code, -1) for code in range(len(model.compartments))], -1
        )
    return xr.DataArray(values, coords, (*leading, "time", *axes), name)


def _dataset(arrays: dict[str, Any]) -> Any:
    """NetCDF allows no slash in a name, and no variable named like an axis."""
    import xarray as xr

    axes = {axis for array in arrays.values() for axis in array.dims}
    return xr.Dataset({n.replace("/", "_") + "_" * (n in axes): a for n, a in arrays.items()})


def arviz_groups(fit: Fit, predictive: Counts | None = None) -> dict[str, Any]:
    import xarray as xr

    def by_draw(values: np.ndarray, labels: dict[str, Any]) -> Any:
        chains, draws = values.shape[:2]
        coords = {"chain": np.arange(chains), "draw": np.arange(draws), **labels}
        return xr.DataArray(values, coords, list(coords))

    draws = _dataset(
        {name: by_draw(values, fit.labels[name]) for name, values in fit.draws.items()}
    )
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


def to_arviz(fit: Fit) -> Any:
    import xarray as xr

    arviz, groups = import_arviz(), arviz_groups(fit)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def write_fit(fit: Fit, path: Path, predictive: Counts | None) -> None:
    contents = {item.name: getattr(fit, item.name) for item in fields(fit) if item.name != "model"}
    contents["kind"] = "bayes" if isinstance(fit, BayesFit) else "mle"
    contents["data"] = counts_to_values(fit.data)
    contents["method"] = {"name": fit.method.name, "options": dict(fit.method.options)}
    attributes = {
        "seed": fit.settings["seed"],
        "versions": json.dumps(fit.settings["versions"]),
        "config": fit.settings.get("config", {}).get("text", ""),
    }
    write_archive_at(path, _KIND, contents, arviz_groups(fit, predictive), attributes)


def read_fit(path: Path) -> Fit:
    """The fit, without its model."""
    contents = read_archive(path, _KIND)
    try:
        contents["data"] = counts_from_values(contents["data"])
        contents["method"] = Method(contents["method"]["name"], **contents["method"]["options"])
        return _CLASSES[contents.pop("kind")](model=None, **contents)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None
