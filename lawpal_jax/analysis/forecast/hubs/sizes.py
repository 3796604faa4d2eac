"""The populations and denominators that counts are divided by."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from lawpal_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Sizes: TypeAlias = float | Mapping[str, float] | str | Path
"""One number, a number for each label of a stratum, or a CSV file of them."""


def _read_csv(path: str | Path, name: str) -> pd.DataFrame:
    """Read a CSV file as text, and require that it has the column ``name``."""
    import pandas as pd

    try:
        # An open file keeps pandas from taking the path for a URL. Text keeps the 0 of "01".
        with Path(path).open("rb") as file:
            table = pd.read_csv(file, dtype=str, keep_default_na=False, encoding_errors="replace")
    except OSError as error:
        raise InputError(
            f"The {name} must be a number or a CSV file. Cannot read {path}: {error.strerror}."
        ) from None
    except ValueError as error:
        raise InputError(f"{path} is not a CSV file of the {name}: {error}") from None
    if name not in table:
        raise InputError(f"{path} needs a column {name!r}, and has {', '.join(table.columns)}.")
    return table


def sizes_for(
    given: Sizes, name: str, counts: xr.DataArray, location: str, may_be_common: bool
) -> xr.DataArray:
    """The population or denominator for each stratum of ``counts``, from what the user gave.

    ``name`` is the option, and the file's column. ``location`` is looked up if the counts have no
    such stratum. One number for several strata is refused, unless ``may_be_common`` is true.
    """
    import pandas as pd
    import xarray as xr

    strata = [str(axis) for axis in counts.dims[2:]]
    labels = {axis: list(map(str, counts[axis].values)) for axis in strata}
    labels = labels if "location" in labels else {"location": [location]} | labels
    index = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    cells = index.to_frame(index=False)
    if isinstance(given, str | Path):
        table = _read_csv(given, name)
    elif isinstance(given, Mapping):
        axis = strata[0] if len(strata) == 1 else "location"
        table = pd.DataFrame({axis: list(map(str, given)), name: list(given.values())})
    else:
        table = pd.DataFrame({name: [given]})
    for axis in strata:
        if axis not in table and len(labels[axis]) > 1 and not may_be_common:
            raise InputError(
                f"The forecast has a series for each {axis}, and each needs its {name}. Give "
                f"{name} (--{name}) as a CSV file with the columns {', '.join(strata)} and {name}."
            )
    keys = [axis for axis in cells if axis in table]
    matched = cells.merge(table[[*keys, name]], "left" if keys else "cross", keys or None)
    values = pd.to_numeric(matched[name], errors="coerce").to_numpy(float)
    for is_wrong, fault in (
        (matched.duplicated(list(cells)).to_numpy(), "is given more than once"),
        (matched[name].isna().to_numpy(), "is not given"),
        (~(np.isfinite(values) & (values > 0)), "must be a positive number"),
    ):
        if is_wrong.any():
            cell = ", ".join(f"{axis} {matched[axis][is_wrong].iloc[0]!r}" for axis in keys)
            raise InputError(f"The {name}{f' of {cell}' if keys else ''} {fault}.")
    coords = {axis: counts[axis].values for axis in strata}
    return xr.DataArray(values.reshape(counts.shape[2:]), coords, strata)
