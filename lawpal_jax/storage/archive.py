"""Nested values in one NetCDF file: arrays as variables, and the rest as JSON. No pickle.

The file's root has the attributes ``format``, which says what kind of thing it holds, and
``format_version``. The group ``lawpal`` has a flat variable for each dtype, which concatenates the
arrays of that dtype. The group's variable ``index`` is a pair in JSON. The first item is the nested
values, with a marker in place of each array. The second gives each array's variable, and its start
and end there. Other groups are for other tools, such as ArviZ.
"""

from __future__ import annotations

import io
import json
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lawpal_jax.errors import InputError
from lawpal_jax.storage.atomic import staged

FORMAT_VERSION = 1
"""The format version of the JSON summaries that are saved with a run or a batch."""
# The format version of the NetCDF files. Version 1 had a variable for each array. Version 2 joins
# the arrays of each dtype, and may leave out an array that another group already holds.
ARCHIVE_VERSION = 2
# In bytes. A smaller array gains too little from compression.
_MIN_BYTES_TO_COMPRESS = 2**14
_GROUP = "lawpal"


def _pack(value: Any, arrays: list[np.ndarray]) -> object:
    """A nested value as JSON's types. Each array is appended to ``arrays``, and leaves a marker."""
    # Each dict is wrapped, so that one with the key "array" cannot be taken for a marker.
    if isinstance(value, Mapping):
        return {"dict": {key: _pack(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_pack(item, arrays) for item in value]
    if hasattr(value, "shape"):
        arrays.append(np.asarray(value))
        return {"array": f"array_{len(arrays) - 1}", "shape": list(value.shape)}
    return value


def _unpack(value: Any, arrays: Mapping[Any, Any]) -> Any:
    """The inverse of ``_pack``, given the arrays by their markers' names. Tuples become lists."""
    if isinstance(value, list):
        return [_unpack(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "dict" in value:
        return {key: _unpack(item, arrays) for key, item in value["dict"].items()}
    return np.asarray(arrays[value["array"]]).reshape(value["shape"])


def pack_floats(contents: Mapping[str, Any]) -> dict[str, Any]:
    """Pack nested values that hold many small arrays of floats into one array and a JSON index.

    A NetCDF variable for each array would be slow to write.
    """
    arrays: list[np.ndarray] = []
    index = json.dumps(_pack(contents, arrays))
    flat = np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
    return {"index": index, "flat": flat, "ends": np.cumsum([0, *map(np.size, arrays)])}


def unpack_floats(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The nested values that ``pack_floats`` packed."""
    parts = np.split(stored["flat"], stored["ends"][1:-1])
    return dict(
        _unpack(json.loads(stored["index"]), {f"array_{i}": a for i, a in enumerate(parts)})
    )


def _encodings(dataset: Any, compresses: bool) -> dict[str, dict[str, Any]]:
    """NetCDF settings that add a checksum to each numeric array, and may compress large ones."""
    compressed = {"zlib": True, "complevel": 1, "shuffle": True} if compresses else {}
    return {
        name: {"fletcher32": True} | (compressed if array.nbytes >= _MIN_BYTES_TO_COMPRESS else {})
        for name, array in dataset.data_vars.items()
        if array.size and array.ndim and array.dtype.kind in "biuf"
    }


def archive_bytes(
    kind: str,
    contents: Mapping[str, Any],
    groups: Mapping[str, Any] | None = None,
    attributes: Mapping[str, Any] | None = None,
) -> memoryview:
    """The bytes of an archive of this ``kind``, which holds ``contents``.

    The file is built in memory, since HDF5 crashes the process if a write to disk fails. ``groups``
    are xarray data sets to store beside the contents, for other tools to read. ``attributes`` go on
    the root. Large arrays are compressed only if there are such groups.
    """
    import h5netcdf
    import xarray as xr

    arrays: list[np.ndarray] = []
    packed = _pack(contents, arrays)
    places, by_type = {}, dict[str, list[np.ndarray]]()
    ends = Counter[str]()
    # The arrays of each dtype are joined, since every NetCDF variable takes 4 ms to write.
    for number, array in enumerate(arrays):
        name = "values_" + re.sub(r"\W", "", array.dtype.name)
        by_type.setdefault(name, []).append(array.ravel())
        places[f"array_{number}"] = name, ends[name], ends[name] + array.size
        ends[name] += array.size
    variables = {name: np.concatenate(parts) for name, parts in by_type.items()}
    index = json.dumps([packed, places]).encode()
    variables["index"] = np.frombuffer(index, dtype=np.uint8)
    stored = xr.Dataset({name: (f"{name}_size", array) for name, array in variables.items()})
    root = xr.Dataset(
        attrs={"format": kind, "format_version": ARCHIVE_VERSION, **(attributes or {})}
    )
    file = io.BytesIO()
    with h5netcdf.File(file, "w") as netcdf:
        for group, dataset in [(None, root), (_GROUP, stored), *(groups or {}).items()]:
            # ``to_netcdf`` is avoided. With a Dask cluster it would ask for a lock by the file's
            # name, and a file in memory has none.
            store = xr.backends.H5NetCDFStore(netcdf, group, "w", lock=False)
            dataset.dump_to_store(store, encoding=_encodings(dataset, bool(groups)))
    return file.getbuffer()


def write_archive_at(
    path: Path,
    kind: str,
    contents: Mapping[str, Any],
    groups: Mapping[str, Any] | None = None,
    attributes: Mapping[str, Any] | None = None,
) -> None:
    """Write an archive straight to ``path``, for a caller that has used ``staged`` itself."""
    path.write_bytes(archive_bytes(kind, contents, groups, attributes))


def write_archive(path: Path, kind: str, contents: Mapping[str, Any]) -> None:
    """Write an archive atomically, replacing any file at ``path``."""
    # Ctrl-C waits for this block. The bytes are built inside it, so that a checkpoint that has been
    # begun is also finished.
    with staged(path) as temporary:
        write_archive_at(temporary, kind, contents)


def read_archive(path: Path, kind: str) -> dict[str, Any]:
    """The contents of an archive, or an ``InputError`` if it is not a readable one of this kind.

    The contents may refer to an array in another group, so that the file need not hold it twice.
    Their key ``borrowed`` then holds that group's name, which is replaced here by its one array.
    """
    import xarray as xr

    if not path.is_file():
        raise InputError(f"{path} is missing.")
    try:
        with xr.open_dataset(path, engine="h5netcdf") as root:
            stored_kind, version = root.attrs.get("format"), root.attrs.get("format_version")
        if stored_kind != kind:
            raise InputError(f"{path} is not a {kind}.")
        if version not in range(1, ARCHIVE_VERSION + 1):
            raise InputError(
                f"{path} has format version {version}, and this release reads up to "
                f"{ARCHIVE_VERSION}. "
                "Upgrade lawpal-jax."
            )
        with xr.open_dataset(path, engine="h5netcdf", group=_GROUP) as stored:
            index, arrays = json.loads(stored["index"].to_numpy().tobytes()), dict(stored.load())
        if version != 1:
            index, places = index
            arrays = {key: arrays[name].data[a:b] for key, (name, a, b) in places.items()}
        contents = dict(_unpack(index, arrays))
        if isinstance(group := contents.get("borrowed"), str):
            with xr.open_dataset(path, engine="h5netcdf", group=group) as other:
                contents["borrowed"] = next(iter(other.data_vars.values())).to_numpy()
        return contents
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
