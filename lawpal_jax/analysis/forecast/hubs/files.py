"""Write a hub's table in the format that its path names, and nothing else into the hub."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from lawpal_jax.analysis.forecast.hubs.rules import END_COLUMNS, are_dates
from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.storage.atomic import refuse_existing, write_files
from lawpal_jax.storage.spreadsheets import csv_text

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

_OUTPUT_FOLDERS = {"model-output", "model_output"}


def is_in_hub(path: Path) -> bool:
    """Whether a path lies in a hub's output folder, where any file but a submission is rejected."""
    folders = {*Path(os.path.abspath(path)).parent.parts, *path.resolve().parent.parts}
    return not _OUTPUT_FOLDERS.isdisjoint(folders)


def _as_arrow_table(table: pd.DataFrame, column_types: Mapping[str, str]) -> pa.Table:
    """The table as an Arrow table, with the hub's type for each column.

    A hub reads all its files as one data set, so their types must agree.
    """
    import pyarrow as pa

    types = {
        "character": pa.string(),
        "double": pa.float64(),
        "integer": pa.int32(),
        "Date": pa.date32(),
    }
    columns = {}
    for name, column in table.items():
        values = pa.array(column.astype(object).where(column.notna(), None).tolist())
        has_dates = name in ("reference_date", *END_COLUMNS) and are_dates(set(column))
        wanted = column_types.get(str(name), "Date" if has_dates else "")
        try:
            columns[name] = values.cast(types[wanted]) if wanted in types else values
        except pa.ArrowException:
            raise InputError(f"The column {name!r} cannot have the hub's type, {wanted}.") from None
    return pa.table(columns)


def table_contents(
    path: Path, table: pd.DataFrame, column_types: Mapping[str, str] | None = None
) -> str | bytes:
    """The table as Parquet or Arrow if the path ends so, and otherwise as CSV."""
    name = path.name.lower()
    if not name.endswith((".parquet", ".arrow")):
        return csv_text(table)
    import pyarrow as pa
    from pyarrow import feather, parquet

    typed, sink = _as_arrow_table(table, column_types or {}), pa.BufferOutputStream()
    if name.endswith(".arrow"):
        feather.write_feather(typed, sink, compression="uncompressed")
    else:
        parquet.write_table(typed, sink, compression="gzip" if ".gz." in name else "snappy")
    return sink.getvalue().to_pybytes()


def write_table(
    path: Path,
    table: pd.DataFrame,
    column_types: Mapping[str, str],
    cautions: Sequence[str],
    overwrite: bool,
) -> None:
    """Write the table, and any ``cautions`` to a file beside it that ends in ``.warning.txt``.

    A hub allows no column for cautions, and no other files. So inside a hub they become a warning.
    """
    refuse_existing(path, overwrite)
    files = {path: table_contents(path, table, column_types)}
    warning_file = Path(f"{path}.warning.txt")
    if cautions and not is_in_hub(path):
        files[warning_file] = "\n".join([*cautions, ""])
    write_files(files, overwrite=True)
    if warning_file not in files:
        warning_file.unlink(missing_ok=True)
        if cautions:
            message = f"A hub takes no notes beside {path.name}, so they are given here."
            warnings.warn("\n".join([message, *cautions]), LawpalWarning, stacklevel=3)
