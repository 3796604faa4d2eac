"""Turn a config into a ``Problem``: its model, data, parameters and priors, ready to fit.

``load_config`` is the way in. It calls ``load_config_without_data`` for everything but the data,
and then reads those. Throughout, ``path`` is the config's path, and ``replacement`` is a file or a
data frame that the user gave in place of the config's data, as with ``--data``.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.constraints import Constraint

from lawpal_jax.catalog import datasets
from lawpal_jax.config.locating import read_config
from lawpal_jax.config.model_source import build_model, describe_source
from lawpal_jax.config.priors import parse_prior
from lawpal_jax.config.schema import Config, ParameterEntry
from lawpal_jax.data.advice import advice_dialect
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.files.opening import Source, read_table
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.options import Options
from lawpal_jax.data.reading import read_counts, read_line_list
from lawpal_jax.data.registry import PUBLISHED_TABLES, fetch
from lawpal_jax.data.versions import Versions
from lawpal_jax.errors import InputError, LawpalWarning, require_known
from lawpal_jax.fitting.target.descriptions import constraint_between
from lawpal_jax.individual import IndividualModel, read_individuals
from lawpal_jax.likelihood.methods import Method
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parts import Numbers, as_names
from lawpal_jax.numerics.concrete import as_array


@dataclass(frozen=True, eq=False)
class Problem:
    """The model, data, parameters and settings that a config describes."""

    model: Model
    """The ``[model]`` section, built."""
    data: Counts
    """The ``[data]`` section, read."""
    params: dict[str, Any]
    """Every parameter's value."""
    priors: dict[str, Distribution]
    """The prior of each parameter that has one."""
    constraints: dict[str, constraints.Constraint]
    """The support of each free parameter. A parameter is free if it has a prior or a support."""
    method: Method
    """The method that computes the likelihood."""
    settings: dict[str, Any]
    """The ``[fit]`` section."""
    origin: dict[str, Any]
    """The config's text and the model's source, which a saved run keeps."""

    @property
    def start(self) -> dict[str, Any]:
        """The values of the free parameters, from which a fit starts."""
        return {name: self.params[name] for name in self.constraints}

    @property
    def fixed(self) -> dict[str, Any]:
        """The values of the parameters that are not fitted."""
        return {name: v for name, v in self.params.items() if name not in self.constraints}

    def holding(self, **values: Numbers) -> Problem:
        """The same problem, with some parameters fixed at these values.

        Args:
            **values: A value for each parameter to hold.

        Returns:
            A copy in which they have no prior or support.
        """
        require_known("parameter", values, self.params)
        params = dict(self.params)
        for name, value in values.items():
            array, shape = as_array(name, value), np.shape(params[name])
            if array.size not in (1, np.size(params[name])):
                raise InputError(
                    f"{name!r} takes {np.size(params[name])} values, not {array.size}."
                )
            params[name] = _float_if_scalar(np.resize(array, shape))
        return replace(
            self,
            params=params,
            priors={n: prior for n, prior in self.priors.items() if n not in values},
            constraints={n: c for n, c in self.constraints.items() if n not in values},
        )


def _float_if_scalar(array: np.ndarray) -> np.ndarray | float:
    return array if array.ndim else float(array)


def _parameter_value(parameter: str, entry: ParameterEntry, where: str) -> object:
    """A parameter's value: as the config writes it, or from a paper's published estimates."""
    if entry.published is None:
        return entry.value
    require_known("published estimates", [entry.published], datasets.PUBLISHED_ESTIMATES, where)
    table = datasets.PUBLISHED_ESTIMATES[entry.published]()
    require_known("parameter", [parameter], list(table), where)
    return table[parameter].to_numpy()


def _parse_support(entry: ParameterEntry, where: str) -> Constraint:
    """The NumPyro constraint for a ``support`` such as ``"positive"`` or ``[0.1, 0.9]``."""
    if isinstance(entry.support, str):
        return getattr(constraints, entry.support)
    if entry.support is None or len(entry.support) != 2 or not entry.support[0] < entry.support[1]:
        raise InputError(f"{where}: support must be a name, or [low, high].")
    return constraint_between(*entry.support)


def _has_columns(table: Table, columns: Any) -> bool:
    """Whether the table has every column that the reading option ``columns`` names."""
    groups = columns.values() if isinstance(columns, Mapping) else [columns]
    return all(table.find(name) for group in groups for name in as_names(group))


def data_table(
    config: Config, path: Path, model: Model, replacement: Source | None
) -> tuple[Table, dict[str, Any]]:
    """Open the table of a config's data, and work out the options for reading it.

    The keys of ``[data]`` come first. Any that it leaves out are taken from a published data
    set's options, and then from the model, whose streams name the default columns.
    """
    section = config.data
    options = {
        k: v
        for k, v in section.explicit_values().items()
        if k not in ("dataset", "file", "line_list", "completeness")
    }
    published = PUBLISHED_TABLES.get(section.dataset or "")
    if replacement is None and published is None and section.file is None:
        raise InputError(f"{path}: [data] needs a file or a dataset, or give --data.")
    source = replacement
    if source is None:
        source = fetch(published.file) if published else path.parent / str(section.file)
    if hasattr(source, "to_frame") and not hasattr(source, "columns"):  # A series has one column.
        source = source.to_frame(next(iter(model.streams)))
        options.pop("columns", None)
    table = read_table(source, section.encoding, section.sheet)
    # A model whose step is a multiple of 7 runs in days, so numbered weeks are windows of 7 days.
    if model.step % 7 == 0:
        options = {"unit": "day"} | options
    # A published file's options apply to a replacement only if that has the same columns.
    if published is not None and _has_columns(table, published.options.get("columns", ())):
        options = published.options | options
        # The published range of dates cannot apply to a replacement that has no column of dates.
        if replacement is not None and "first" in published.options and table.find("date") is None:
            options = {k: v for k, v in options.items() if k not in ("first", "last")}
    if section.line_list:
        require_known(
            "key", options, inspect.signature(read_line_list).parameters, f"{path}, [data]"
        )
        return table, {"stream": next(iter(model.streams))} | options
    require_known("key", options, inspect.signature(read_counts).parameters, f"{path}, [data]")
    streams = list(model.streams)
    if replacement is not None and not _has_columns(table, options.get("columns", ())):
        # A replacement may instead name its columns after the streams, like ``cases[child]``. The
        # options that describe the config's own file are then dropped.
        header_stems = {header.split("[")[0] for header in table.columns}
        if header_stems.issuperset(streams):
            options = {k: v for k, v in options.items() if k == "unit"} | section.explicit_values(
                "start", "lead_in", "false_zeros"
            )
    options = {"columns": streams} | options
    columns = options["columns"]
    streams_read = columns if isinstance(columns, Mapping) else as_names(columns)
    return table, options | {"real": [name for name in model.real_streams if name in streams_read]}


def read_data(config: Config, table: Table, options: Mapping[str, Any]) -> Counts:
    """Read a table as counts or as a line list, and attach the completeness of its last reports.

    If the config gives no completeness but reads the table's versions, it is estimated from those.
    """
    if (
        config.data.completeness is None
        and {"latest", "as_of", "revisions"} & set(options)
        and not config.data.line_list
    ):
        return Versions(table, None, Options(**options)).at()
    reader: Any = read_line_list if config.data.line_list else read_counts
    counts, shares = reader(table, **options), config.data.completeness
    return counts if shares is None else counts.incomplete(shares)


def _load_individuals(
    config: Config, path: Path, model: IndividualModel, replacement: Source | None
) -> Counts:
    """Read an individual-based model's data: a file of reports, and a file of individuals."""
    options = config.data.explicit_values()
    if "covariates" not in options or (replacement is None and "file" not in options):
        raise InputError(
            f"{path}: [data] needs a file of reports, and covariates, a file of individuals."
        )
    reports_file, covariates_file = (
        path.parent / options.pop(key, "") for key in ("file", "covariates")
    )
    require_known("key", options, inspect.signature(read_individuals).parameters, f"{path}, [data]")
    if not isinstance(options.get("time", ""), str):
        raise InputError(f"{path}, key data.time: reports on individuals take one column.")
    return read_individuals(
        model, reports_file if replacement is None else replacement, covariates_file, **options
    )


def _load_data(config: Config, path: Path, model: Model, replacement: Source | None) -> Counts:
    """Read a config's data, whether they are a named data set, individuals or a table."""
    name = config.data.dataset
    if name is not None:
        require_known("data set", [name], datasets.names(), f"{path}, key data.dataset")
        if replacement is None and name not in PUBLISHED_TABLES:
            if len(config.data.explicit_values()) > 1:
                raise InputError(f"{path}: the data set {name!r} takes no other key in [data].")
            return datasets.load(name)
    if isinstance(model, IndividualModel):
        return _load_individuals(config, path, model, replacement)
    return read_data(config, *data_table(config, path, model, replacement))


def load_config_without_data(name: str | Path) -> tuple[Problem, Config, Path]:
    """Resolve all of a config but its data. Returns the problem, the parsed config and its path.

    The problem's ``data`` is None.
    """
    config, text, path = read_config(name)
    params, priors, supports = {}, {}, {}
    for parameter, entry in config.parameters.items():
        where = f"{path}, key parameters.{parameter}"
        params[parameter] = _float_if_scalar(
            as_array(parameter, _parameter_value(parameter, entry, where))
        )
        if entry.prior is not None:
            priors[parameter] = parse_prior(entry.prior, where)
            supports[parameter] = priors[parameter].support
        if entry.support is not None:
            supports[parameter] = _parse_support(entry, where)
    if config.model.catalog is not None and config.model.explicit_values("function"):
        message = (
            f"{path}: model.function is for a model file, so a catalog model makes no use of it."
        )
        warnings.warn(message, LawpalWarning, stacklevel=3)
    try:
        method = Method(**config.method)
        source = describe_source(config.model, path.parent)
        model = build_model(source)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error.__cause__
    no_data: Any = None
    origin = {"text": text, "model": source}
    return (
        Problem(
            model, no_data, params, priors, supports, method, config.fit.explicit_values(), origin
        ),
        config,
        path,
    )


def load_config(path: str | Path, data: Source | None = None) -> Problem:
    """Read a TOML config, or the example of that name. A model file that it names is run.

    Args:
        path: The config.
        data: A file, a data frame or a series to read in place of the config's own.

    Returns:
        The model, data, parameters and priors.

    Examples:
        >>> sorted(lp.load_config("boarding_school").priors)
        ['beta', 'gamma', 'q']
    """
    problem, config, location = load_config_without_data(path)
    with advice_dialect("config"):
        return replace(problem, data=_load_data(config, location, problem.model, data))
