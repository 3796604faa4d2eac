"""``lawpal batch``: one fit for each label in a column."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from lawpal_jax.cli import data_flags, terminal
from lawpal_jax.cli.fitting import refuse_rival_flags, require_priors, settings_for
from lawpal_jax.data.advice import advising
from lawpal_jax.data.calendar import are_month_starts
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.files.table import Table
from lawpal_jax.data.numbers import parse_numbers
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers.counting import count_rows
from lawpal_jax.data.readers.line_lists import count_events
from lawpal_jax.data.readers.rows import Rows, open_table, timed_counts, timed_events
from lawpal_jax.data.times.windows import model_time_per_number
from lawpal_jax.errors import InputError

if TYPE_CHECKING:
    from lawpal_jax.config.schema import Config
    from lawpal_jax.model.declaration import Model


def _rows_by_unit(table: Table, column: str) -> dict[str, np.ndarray]:
    labels, codes = table[column].coded
    if "" in labels:
        raise table.cell_error(column, labels.index(""), "the unit is blank.")
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(labels, groups, strict=True))


def _with_common_window(rows: Rows, groups: dict[str, np.ndarray], options: Options) -> Options:
    """Settle the window from all the units, not from each one's few rows."""
    has_period = rows.times.is_dated and rows.times.period
    if has_period or options.window is not None or options.cumulative:
        return options
    numbers = rows.times.values.astype(float)
    gaps = np.concatenate([np.diff(np.unique(numbers[own])) for own in groups.values()])
    is_monthly = rows.times.is_dated and are_month_starts(np.unique(numbers))
    if not gaps.size or np.any(gaps % gaps.min()) or is_monthly:
        return options
    if options.absent == "zero" and gaps.min() not in (1, 7):  # Then the shortest proves nothing.
        return options
    return replace(options, window=gaps.min() * model_time_per_number(rows.times, options))


def read_units(
    table: Table, by: str, options: Options, is_line_list: bool
) -> Iterator[tuple[str, Table, Counts | InputError]]:
    """Each unit's label, its rows, and its counts or the reason that it has none."""
    timed, count = (timed_events, count_events) if is_line_list else (timed_counts, count_rows)
    table, whole = open_table(table, options), None
    with suppress(InputError):  # Then each unit is read alone, and the one at fault fails.
        whole = timed(table, options)
    groups = _rows_by_unit(table if whole is None else whole.table, by)
    for label in [label for label in table[by].distinct if label not in groups]:
        yield label, table, InputError(f"{table.source}: none of its rows has a time.")
    if whole is not None and not is_line_list:
        options = _with_common_window(whole, groups, options)
    for label, own in groups.items():
        try:
            rows = timed(table.select(own), options) if whole is None else whole.select(own)
            yield label, rows.table, count(rows, options)
        except InputError as error:
            yield label, table, error


def _as_keys(flags: dict[str, Any], parsed: "Config", model: "Model") -> dict[str, Any]:
    """The flags add to the config's ``[data]``, and overrule it."""
    given = data_flags.as_options(flags)
    if "column" in given:
        if len(model.streams) > 1:
            raise InputError("--column is for one stream. Name several in the config's columns.")
        given["columns"] = {next(iter(model.streams)): given.pop("column")}
    for name in {"where", "exclude"} & set(given):
        given[name] = (getattr(parsed.data, name) or {}) | given[name]
    return given


def _one_value(table: Table, column: str) -> float:
    values = np.unique(parse_numbers(table, column))
    if len(values) != 1 or np.isnan(values[0]):
        raise table.error(0, column, "each of a unit's rows needs the same number here.")
    return float(values[0])


@contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        client = Client(address, timeout=20)
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install lawpal-jax with its dask extra."
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the scheduler at {address}: {error}") from None
    with client:
        yield client


@data_flags.with_data_flags()
def batch(
    config: terminal.ConfigArgument,
    by: Annotated[str, typer.Option(help="The column that labels the units.")],
    out: Annotated[Path, typer.Option(help="The folder. The same command resumes from it.")],
    bayes: Annotated[
        bool, typer.Option("--bayes/--mle", help="Fit a posterior, or an MLE.")
    ] = False,
    mode: terminal.MapOption = False,
    algorithm: Annotated[str | None, typer.Option(help="With --bayes: nuts or importance.")] = None,
    shared: Annotated[
        list[str] | None, typer.Option(help="A parameter that all units share. Repeat for more.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    memory: Annotated[float | None, typer.Option(help="A memory budget, in GiB.")] = None,
    method: terminal.MethodOption = None,
    data: terminal.DataOption = None,
    assignments: terminal.SetOption = None,
    seed: terminal.SeedOption = 0,
    as_json: terminal.JsonOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Fit the config to each unit of a long table."""
    with terminal.working(), advising("flags", data_flags.offered()):
        terminal.load_jax(config)
        from lawpal_jax.config.problem import data_table, open_config
        from lawpal_jax.fitting.batch.fit import fit_batch
        from lawpal_jax.fitting.mcmc.fit import NUTS_DEFAULTS
        from lawpal_jax.fitting.mle.fit import LBFGS_DEFAULTS

        if bayes and mode:
            raise InputError("Give --bayes or --map, not both.")
        refuse_rival_flags(not (bayes or mode), mode, algorithm)
        problem, parsed, path = open_config(config)
        problem = terminal.adjust(problem, method, assignments)
        problem.model._require_compartments("lawpal batch is", "From Python, use fit_batch.")
        flags, held = (
            _as_keys(reading, parsed, problem.model),
            terminal.parse_assignments(assignments),
        )
        parsed = parsed.model_copy(update={"data": parsed.data.model_copy(update=flags)})
        table, options = data_table(parsed, path, problem.model, data)
        # A stand-in file may drop the config's options, but not the flags.
        options |= {key: value for key, value in flags.items() if key != "line_list"}
        columns = {
            n: entry.column
            for n, entry in parsed.parameters.items()
            if entry.column and n not in held
        }
        units: dict[str, Any] = {}
        per_unit: dict[str, dict[str, float]] = {name: {} for name in columns}
        shares = parsed.data.completeness
        for label, own, counts in read_units(table, by, Options(**options), parsed.data.line_list):
            try:
                if isinstance(counts, InputError):
                    raise counts
                units[label] = counts if shares is None else counts.incomplete(shares)
                for name, column in columns.items():
                    per_unit[name][label] = _one_value(own, column)
            except InputError as error:
                units[label] = error
        if bayes and not shared:
            algorithm = algorithm or problem.settings.get("algorithm")
        if bayes or mode:
            require_priors(problem)
        with _connected(scheduler) as client:
            result = fit_batch(
                problem.model,
                units,
                problem.start,
                priors=problem.priors if bayes or mode else None,
                algorithm="map" if mode else algorithm,
                fixed=problem.fixed,
                per_unit=per_unit,
                shared=[name.strip() for own in shared or () for name in own.split(",")],
                constraints=problem.constraints,
                method=problem.method,
                out=out,
                client=client,
                memory=None if memory is None else memory * 2**30,
                seed=seed,
                **settings_for(problem, *(NUTS_DEFAULTS if bayes else LBFGS_DEFAULTS)),
            )
    if as_json:
        terminal.print_json({"fits": result.fits})
        return
    summary = result.summary()
    terminal.print_table(
        summary.drop(columns="reason", errors="ignore").head(200).set_index("unit")
    )
    for label, fit in result.fits.items():
        if "reason" in fit:
            print(f"{label}: {fit['reason']}")
    print(f"\nall {len(summary)} rows are in: {out / 'summary.csv'}")
