"""``lawpal batch``: one fit for each label in a column."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from lawpal_jax.cli import terminal
from lawpal_jax.cli.fitting import refuse_rival_flags, require_priors, settings_for
from lawpal_jax.data.calendar import as_numbers, days_in
from lawpal_jax.data.cells import is_weekly, parse_numbers, parse_times
from lawpal_jax.data.reading import keep_matching, time_column
from lawpal_jax.data.tables import Table
from lawpal_jax.errors import InputError


def _rows_by_unit(table: Table, column: str) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for row, label in enumerate(table[column]):
        if not label:
            raise table.error(row, column, "the unit is blank.")
        groups.setdefault(label, []).append(row)
    return groups


def _settle_times(
    table: Table, groups: dict[str, list[int]], options: dict[str, Any]
) -> tuple[Table, dict[str, Any]]:
    """Settle the dates' order and the window from all the units, not from each one's few rows."""
    time = time_column(table, options.get("time"))
    if time is None or is_weekly(table, time, options.get("weeks")):
        return table, options
    with suppress(InputError):  # Then each unit is read alone, and the one at fault fails.
        times = parse_times(table, time, options.get("date_format"))
        numbers, dated = as_numbers(times)
        gaps = np.concatenate([np.diff(np.unique(numbers[rows])) for rows in groups.values()])
        shortest = gaps.min(initial=np.inf)
        if dated:
            table = replace(table, columns=table.columns | {time: list(map(str, times))})
            options = {key: value for key, value in options.items() if key != "date_format"}
        if (
            gaps.size
            and not np.any(gaps % shortest)
            and not options.get("cumulative")
            and "stream" not in options
        ):
            options = {
                "window": shortest / (days_in(options.get("unit", "day")) if dated else 1)
            } | options
    return table, options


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
) -> None:
    """Fit the config to each unit of a long table."""
    with terminal.working():
        terminal.load_jax(config)
        from lawpal_jax.config.problem import data_table, open_config, read_data
        from lawpal_jax.fitting.batch.fit import fit_batch
        from lawpal_jax.fitting.mcmc.fit import NUTS_DEFAULTS
        from lawpal_jax.fitting.mle.fit import LBFGS_DEFAULTS

        if bayes and mode:
            raise InputError("Give --bayes or --map, not both.")
        refuse_rival_flags(not (bayes or mode), mode, algorithm)
        problem, parsed, path = open_config(config)
        problem = terminal.adjust(problem, method, assignments)
        problem.model._require_compartments("lawpal batch is", "From Python, use fit_batch.")
        table, options = data_table(parsed, path, problem.model, data)
        table = keep_matching(table, options.get("where"))
        groups, held = _rows_by_unit(table, by), terminal.parse_assignments(assignments)
        columns = {
            n: entry.column
            for n, entry in parsed.parameters.items()
            if entry.column and n not in held
        }
        table, options = _settle_times(table, groups, options)
        units: dict[str, Any] = {}
        per_unit: dict[str, dict[str, float]] = {name: {} for name in columns}
        for label, rows in groups.items():
            try:
                own = table.select(rows)
                units[label] = read_data(parsed, own, options)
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
