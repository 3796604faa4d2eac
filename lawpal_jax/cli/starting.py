"""``lawpal init``: a working model file and config for the user's own counts."""

import os
from dataclasses import replace
from pathlib import Path
from string import Template
from typing import Annotated, Any

import numpy as np
import typer

from lawpal_jax.cli import data_flags, overview, terminal
from lawpal_jax.cli.overview import STREAM, Understood
from lawpal_jax.data.advice import advising, as_toml, either, line_list_remedy, listing, spell, warn
from lawpal_jax.data.calendar import are_month_starts
from lawpal_jax.data.options import Options, Unstated
from lawpal_jax.data.readers import line_lists
from lawpal_jax.data.readers.columns import likely_counts, lists_cases, names_a_person
from lawpal_jax.data.readers.counting import count_rows
from lawpal_jax.data.readers.rows import Rows, open_table, timed_counts, timed_events
from lawpal_jax.data.schedule import uneven_advice
from lawpal_jax.data.times.windows import doubt_about_mondays
from lawpal_jax.data.times.words import mentions
from lawpal_jax.errors import InputError
from lawpal_jax.model.timeline import MOST_STEPS
from lawpal_jax.storage.atomic import refuse_existing, write_text

# The model that init writes has one stream without strata, and counts in days.
_FIXED_BY_THE_MODEL = ("strata", "unit")
_TEMPLATES = Path(__file__).with_name("templates")
_REPORTING_GUESS = 0.3
_LONGEST_SEASON = 371  # Days in 53 weeks.
_WEEKDAY_PRIOR = """
# Each day's share of a week's reporting, from Monday.
[parameters.weekday]
value = [0.15, 0.15, 0.15, 0.15, 0.15, 0.125, 0.125]
prior = "Dirichlet([10, 10, 10, 10, 10, 10, 10])"
"""


def _only_column(rows: Rows, options: Options) -> str:
    names = likely_counts(rows.table, rows.times.headers, options)
    if not names:
        raise InputError(f"{rows.table.source} has no counts.{line_list_remedy()}")
    if len(names) > 1:
        advice = line_list_remedy() * any(map(names_a_person, names))
        raise InputError(
            f"{rows.table.source} has the counts {listing(names)}. Choose one, as in "
            f"{spell('columns', names[0])}.{advice}"
        )
    return names[0]


def _require_clear_times(rows: Rows, options: Options) -> None:
    """The model counts events by the day, so it needs each window's place and length in days."""
    table, times = rows
    if times.headers and not times.is_dated and times.period is None:
        header = times.headers[0]
        if not mentions(header, "day") and header.casefold() not in ("time", "t"):
            raise InputError(
                f"{table.source}: {header!r} does not say what its numbers count. "
                f"Give {either('time_unit', 'day', 'week')}."
            )
    if doubt := doubt_about_mondays(times, options):
        raise InputError(f"{table.source}: {doubt}")
    is_open = times.period is None and isinstance(options.dated, Unstated) and not options.window
    if is_open and times.is_dated and not times.are_starts and not options.cumulative:
        dates = np.unique(times.values)
        if are_month_starts(dates.astype(float)):
            raise InputError(
                f"{table.source}: the reports' windows are unclear. {uneven_advice(dates)}"
            )


def _read(data: Path, given: dict[str, Any]) -> Understood:
    column, is_line_list = given.pop("column", None), given.pop("line_list", False)
    options = Options(columns=column, **given)
    table, for_counts = open_table(data, options), sorted(set(given) - line_lists.OPTIONS)
    if is_line_list and (column or for_counts):
        raise InputError(
            f"A line list takes no {spell(for_counts[0] if for_counts else 'columns')}."
        )
    if is_line_list or (not column and not for_counts and lists_cases(table, options)):
        rows = timed_events(table, options)
        _require_clear_times(rows, replace(options, dated="end"))
        return Understood(line_lists.count_events(rows, options), rows.times, options, None)
    rows = timed_counts(table, options)
    _require_clear_times(rows, options)
    column = column or _only_column(rows, options)
    options = replace(options, columns={STREAM: column})
    counts = count_rows(rows, options)
    if counts[STREAM].ndim > 1:
        example = spell("columns", f"{column}[{counts.columns[STREAM][0]}]")
        raise InputError(f"{data}: {column!r} has strata, and this model has none. Give {example}.")
    return Understood(counts, rows.times, options, column)


def _step(read: Understood, source: Path) -> int:
    """The longest whole number of days that divides every window."""
    schedule = read.counts.schedules[STREAM]
    edges = np.concatenate([schedule.times, schedule.starts])
    if np.any(edges % 1):
        raise InputError(
            f"{source}: the model steps by whole days, and these times do not. "
            "Use dates, or name another column with --time."
        )
    if not schedule.is_settled:
        raise InputError(
            f"{source}: the reports are not evenly spaced. {uneven_advice(read.counts.index)}"
        )
    if edges.min() < 0 or edges.max() > MOST_STEPS:
        raise InputError(
            f"{source}: the windows must lie within {MOST_STEPS:,} days after the model's start."
        )
    return int(np.gcd.reduce(edges.astype(int)))


def _require_one_epidemic(read: Understood, population: int, source: Path) -> None:
    """The model has no waning, so nobody in it is infected twice."""
    schedule, total = read.counts.schedules[STREAM], np.nansum(read.counts[STREAM])
    days, advice = schedule.times[-1] - schedule.starts[0], ""
    if days > _LONGEST_SEASON:
        advice = " Choose one season with --first and --last."
        warn(
            f"{source} spans {days:,.0f} days, which is several seasons, and the model has no "
            f"waning of immunity.{advice} Or add a flow from R to S."
        )
    if np.isnan(read.counts[STREAM]).all() or total >= population:
        raise InputError(
            f"{source} must hold some counts, with a total below the population. "
            f"It is {total:,.0f}.{advice}"
        )


def _fields(
    read: Understood, population: int, step: int, keys: dict[str, Any]
) -> dict[str, object]:
    known = read.counts[STREAM][~np.isnan(read.counts[STREAM])]
    reporting = max(
        _REPORTING_GUESS, (1 + known.sum() / population) / 2 * (known.sum() > 0.2 * population)
    )
    is_daily = read.usual_length == 1 and read.times.is_dated and len(known) >= 28
    per_day = (known[:3].mean() + 1) / read.usual_length
    return {
        "population": f"{population:_}",
        "step": step,
        "weekday": ', weekday="weekday"' * is_daily,
        "weekday_prior": _WEEKDAY_PRIOR * is_daily,
        "data": "\n".join(f"{key} = {as_toml(value)}" for key, value in keys.items()),
        "first_cases": f"{min(3 * per_day, reporting * population / 10):.3g}",
        "reporting": f"{reporting:.2f}",
    }


@data_flags.with_data_flags(without=_FIXED_BY_THE_MODEL)
def init(
    data: Annotated[Path, typer.Argument(help="Counts or a line list: CSV, xlsx or Parquet.")],
    population: Annotated[int, typer.Option(min=10, help="The people that the counts cover.")],
    out: Annotated[
        Path, typer.Option(help="The folder for model.py, config.toml and data.png.")
    ] = Path(),
    overwrite: terminal.OverwriteOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Write an SEIR model and a config for your own counts, ready to fit and to edit."""
    paths, picture = (out / "model.py", out / "config.toml"), out / "data.png"
    with terminal.working(), advising("flags", data_flags.offered(_FIXED_BY_THE_MODEL)):
        for path in paths:
            refuse_existing(path, overwrite)
        given = data_flags.as_options(reading) | {"unit": "day"}
        read = _read(data, given)
        step = _step(read, data)
        _require_one_epidemic(read, population, data)
        what = {"line_list": True} if read.column is None else {"columns": {STREAM: read.column}}
        keys = {"file": Path(os.path.relpath(data, out)).as_posix(), **what, **given}
        fields = _fields(read, population, step, keys)
        is_plotted = overwrite or not picture.exists()
        if is_plotted:
            overview.save_plot(read, picture)
        else:
            warn(f"{picture} exists, so the counts are not plotted.")
        for path in paths:
            template = Template((_TEMPLATES / f"{path.name}.txt").read_text(encoding="utf-8"))
            write_text(path, template.substitute(fields), overwrite)
    print(overview.describe(read))
    print(f"Wrote {paths[0]} and {paths[1]}." + f" {picture} shows the counts." * is_plotted)
    print("Check the disease's periods in the config, then run:")
    print(f"  lawpal fit {paths[1]} --out {out / 'run'}")
