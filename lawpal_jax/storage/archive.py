"""Nested values in one NetCDF file: arrays as variables, and the rest as JSON. No pickle."""

from __future__ import annotations

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lawpal_jax.errors import InputError
from lawpal_jax.storage.atomic import staged

FORMAT_VERSION = 1
_GROUP = "lawpal"


def _pack(value: Any, arrays: list[np.ndarray]) -> object:
    # Each container is wrapped, so that no key of the user's can be taken for a marker.
    if isinstance(value, Mapping):
        return {"dict": {key: _pack(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_pack(item, arrays) for item in value]
    if hasattr(value, "shape"):
        arrays.append(np.asarray(value))
        return {"array": f"array_{len(arrays) - 1}", "shape": list(value.shape)}
    return value


def _unpack(value: Any, arrays: Mapping[Any, Any]) -> Any:
    if isinstance(value, list):
        return [_unpack(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "dict" in value:
        return {key: _unpack(item, arrays) for key, item in value["dict"].items()}
    return np.asarray(arrays[value["array"]]).reshape(value["shape"])


def joined(contents: Mapping[str, Any]) -> dict[str, Any]:
    """Many small arrays of floats as one, since a variable for each would be slow to write."""
    arrays: list[np.ndarray] = []
    index = json.dumps(_pack(contents, arrays))
    flat = np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
    return {"index": index, "flat": flat, "ends": np.cumsum([0, *map(np.size, arrays)])}


def unjoined(stored: Mapping[str, Any]) -> dict[str, Any]:
    parts = np.split(stored["flat"], stored["ends"][1:-1])
    return dict(
        _unpack(json.loads(stored["index"]), {f"array_{i}": a for i, a in enumerate(parts)})
    )


def archive_bytes(
    kind: str,
    contents: Mapping[str, Any],
    groups: Mapping[str, Any] | None = None,
    attributes: Mapping[str, Any] | None = None,
) -> memoryview:
    """The whole file, built in memory, since HDF5 crashes the process if a write to disk fails.

    ``groups`` are xarray data sets to store beside the contents, for other tools to read.
    """
    import h5netcdf
    import xarray as xr

    arrays: list[np.ndarray] = []
    index = json.dumps(_pack(contents, arrays)).encode()
    variables = {f"array_{number}": array.ravel() for number, array in enumerate(arrays)}
    variables["index"] = np.frombuffer(index, dtype=np.uint8)
    stored = xr.Dataset({name: (f"{name}_size", array) for name, array in variables.items()})
    root = xr.Dataset(
        attrs={"format": kind, "format_version": FORMAT_VERSION, **(attributes or {})}
    )
    checksums = {name: {"fletcher32": True} for name, array in variables.items() if array.size}
    file = io.BytesIO()
    with h5netcdf.File(file, "w") as netcdf:
        for group, dataset in [(None, root), (_GROUP, stored), *(groups or {}).items()]:
            # to_netcdf would ask any Dask cluster for a lock, which a file in memory cannot name.
            store = xr.backends.H5NetCDFStore(netcdf, group, "w", lock=False)
            dataset.dump_to_store(store, encoding=checksums if group == _GROUP else None)
    return file.getbuffer()


def write_archive_at(
    path: Path,
    kind: str,
    contents: Mapping[str, Any],
    groups: Mapping[str, Any] | None = None,
    attributes: Mapping[str, Any] | None = None,
) -> None:
    """For a caller that has staged ``path`` itself."""
    path.write_bytes(archive_bytes(kind, contents, groups, attributes))


def write_archive(path: Path, kind: str, contents: Mapping[str, Any]) -> None:
    # It is built within the block, so that Ctrl-C waits for a checkpoint that is being built.
    with staged(path) as temporary:
        write_archive_at(temporary, kind, contents)


def read_archive(path: Path, kind: str) -> dict[str, Any]:
    import xarray as xr

    if not path.is_file():
        raise InputError(f"{path} is missing.")
    try:
        with xr.open_dataset(path, engine="h5netcdf") as root:
            found, version = root.attrs.get("format"), root.attrs.get("format_version")
        if found != kind:
            raise InputError(f"{path} is not a {kind}.")
        if version != FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this release reads {FORMAT_VERSION}. "
                "Upgrade lawpal-jax."
            )
        with xr.open_dataset(path, engine="h5netcdf", group=_GROUP) as stored:
            return dict(_unpack(json.loads(stored["index"].to_numpy().tobytes()), stored))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
