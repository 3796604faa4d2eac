"""Open a config's table for a batch or a backtest: split into units, and with its versions.

A unit is one series of a long table, such as a place, which the column ``by`` labels.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lawpal_jax.config.problem import data_table
from lawpal_jax.config.schema import Config
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.files.opening import Source, read_table
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.numbers import parse_numbers
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers.rows import open_table
from lawpal_jax.data.readers.units import rows_by_unit
from lawpal_jax.data.versions import Versions
from lawpal_jax.errors import InputError
from lawpal_jax.model.declaration import Model


class ConfigData(NamedTuple):
    """A config's table, with the parameters' values that it gives for each unit."""

    versions: Versions
    shares: list[float] | None
    """The completeness of the last reports, if the config gives it. It is then not estimated."""
    per_unit: dict[str, dict[str, float]]
    """For each parameter that is read from a column, its value by the unit's label."""
    refused: dict[str, InputError]
    """The error of each unit for which such a value could not be read."""

    def latest_counts(self) -> Any:
        """The latest version of the counts: one ``Counts``, or each unit's counts or error."""
        data = self.versions.at(late_reports=self.shares is None)
        if isinstance(data, Counts):
            return data if self.shares is None else data.incomplete(self.shares)
        for label, counts in data.items() if self.shares is not None else ():
            try:
                if isinstance(counts, Counts):
                    data[label] = counts.incomplete(self.shares or [])
            except InputError as error:
                data[label] = error
        return data | {label: error for label, error in self.refused.items() if label in data}


def _constant_in_column(table: Table, column: str, thousands: str | None) -> float:
    """The number that all of one unit's rows hold in a column. If they differ it is an error."""
    values = np.unique(parse_numbers(table, column, thousands))
    if len(values) != 1 or np.isnan(values[0]):
        raise table.error(0, column, "each of a unit's rows needs the same number here.")
    return float(values[0])


def open_data(
    config: Config,
    path: Path,
    model: Model,
    replacement: Source | None,
    by: str | None,
    flags: Mapping[str, Any],
    held: Collection[str],
) -> ConfigData:
    """Open a config's table, and read the parameters that have a value for each unit.

    Args:
        config: The parsed config.
        path: Its path, to which the files that it names are relative.
        model: Its model.
        replacement: A table to read in place of the config's.
        by: The column that labels the units, or None for a single series.
        flags: Reading options from the command line, which overrule ``[data]``.
        held: Parameters that the user has fixed, which are therefore not read from a column.
    """
    config = config.model_copy(update={"data": config.data.model_copy(update=flags)})
    table, config_options = data_table(config, path, model, replacement)
    # For a replacement file ``data_table`` may drop options, so the flags are applied again.
    options = Options(
        **config_options | {key: value for key, value in flags.items() if key != "line_list"}
    )
    versions = Versions(table, by, options, config.data.line_list)
    config_data = ConfigData(versions, config.data.completeness, {}, {})
    for name, entry in config.parameters.items():
        if by is None or entry.column is None or name in held:
            continue
        selected, config_data.per_unit[name] = open_table(table, options), {}
        source = selected if entry.file is None else read_table(path.parent / entry.file)
        thousands = options.thousands if entry.file is None else None
        labels = set(selected[by].distinct)
        for label, rows in rows_by_unit(source, by).items():
            try:
                if label in labels:
                    config_data.per_unit[name][label] = _constant_in_column(
                        source.select(rows), entry.column, thousands
                    )
            except InputError as error:
                config_data.refused[label] = error
    return config_data
