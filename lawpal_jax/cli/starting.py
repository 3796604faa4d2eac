"""``lawpal init``: a working model file and config for the user's own counts."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from string import Template
from typing import Annotated, Any

import numpy as np
import typer

from lawpal_jax.cli import data_flags, overview, terminal
from lawpal_jax.cli.overview import STREAM, Understood
from lawpal_jax.cli.presets import COUNTED, LONGEST_SEASON, PATHOGENS, Answers, settle
from lawpal_jax.cli.starter import starter_fields
from lawpal_jax.data.advice import advising, as_toml, either, line_list_remedy, listing, spell, warn
from lawpal_jax.data.calendar import are_month_starts
from lawpal_jax.data.options import Options, Unstated
from lawpal_jax.data.readers import line_lists
from lawpal_jax.data.readers.columns import likely_counts, lists_cases, names_a_person
from lawpal_jax.data.readers.counting import count_rows
from lawpal_jax.data.readers.questions import stop_at_questions
from lawpal_jax.data.readers.rows import Rows, open_table, timed_counts, timed_events
from lawpal_jax.data.schedule import uneven_advice
from lawpal_jax.data.times.windows import doubt_about_mondays
from lawpal_jax.data.times.words import mentions
from lawpal_jax.data.versions import with_versions
from lawpal_jax.errors import InputError
from lawpal_jax.model.timeline import DAYS_IN_YEAR, MOST_STEPS
from lawpal_jax.storage.atomic import claim_file, require_writable, write_files

# The model that init writes has one stream without strata, and counts in days.
_FIXED_BY_THE_MODEL = ("strata", "unit")
_TEMPLATES = Path(__file__).with_name("templates")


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
    options = with_versions(rows, options)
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


def _span(read: Understood) -> float:
    schedule = read.counts.schedules[STREAM]
    return float(schedule.times[-1] - schedule.starts[0])


def _require_room(read: Understood, answers: Answers, population: int, source: Path) -> None:
    """In an outbreak nobody is infected twice, and in a seasonal disease few are in one year."""
    total, advice, years = np.nansum(read.counts[STREAM]), "", 1.0
    if answers.course.value == "seasonal":
        years = max(_span(read) / DAYS_IN_YEAR, 1.0)
    elif _span(read) > LONGEST_SEASON:
        advice = " Choose one season with --first and --last, or give --course seasonal."
        warn(
            f"{source} spans {_span(read):,.0f} days, which is several seasons, and the model has "
            f"no waning of immunity.{advice}"
        )
    if np.isnan(read.counts[STREAM]).all() or total >= population * years:
        raise InputError(
            f"{source} must hold some counts, with a total {'a year ' * (years > 1)}below the "
            f"population. It is {total / years:,.0f}.{advice}"
        )


def _path_from(folder: Path, file: Path) -> str:
    """How a config in ``folder`` names the file: by a relative path, if one leads to it."""
    with suppress(ValueError):  # On Windows, none leads to another drive.
        relative = Path(os.path.relpath(file, folder))
        if (folder / relative).resolve() == file.resolve():  # A link's ".." may lead elsewhere.
            return relative.as_posix()
    return file.absolute().as_posix()


@data_flags.with_data_flags(without=_FIXED_BY_THE_MODEL)
def init(
    data: Annotated[Path, typer.Argument(help="Counts or a line list: CSV, xlsx or Parquet.")],
    population: Annotated[int, typer.Option(min=10, help="The people that the counts cover.")],
    out: Annotated[
        Path, typer.Option(help="The folder for model.py, config.toml and data.png.")
    ] = Path(),
    counted: Annotated[
        str | None, typer.Option(help=f"What the counts are of: {', '.join(COUNTED)}.")
    ] = None,
    pathogen: Annotated[str | None, typer.Option(help=f"One of {', '.join(PATHOGENS)}.")] = None,
    course: Annotated[
        str | None, typer.Option(help="outbreak, or seasonal for a disease that comes each year.")
    ] = None,
    peak_month: Annotated[
        int | None,
        typer.Option(min=1, max=12, help="When a seasonal disease usually peaks, if not January."),
    ] = None,
    overwrite: terminal.OverwriteOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Write a model and a config that suit your own counts, ready to fit and to edit."""
    paths, picture = (out / "model.py", out / "config.toml"), out / "data.png"
    with terminal.working(), advising("flags", data_flags.offered(_FIXED_BY_THE_MODEL)):
        for path in paths:
            claim_file(path, overwrite)
        is_plotted = overwrite or not picture.exists()
        if is_plotted:
            require_writable(picture)
        stop_at_questions()
        given = data_flags.as_options(reading) | {"unit": "day"}
        read = _read(data, given)
        step = _step(read, data)
        answers = settle(counted, pathogen, course, read.column or "", data.stem, _span(read))
        if peak_month and answers.course.value != "seasonal":
            raise InputError("--peak-month is for --course seasonal.")
        _require_room(read, answers, population, data)
        given |= {"latest": read.options.latest} if read.options.latest else {}
        columns = {"columns": {answers.stream: read.column}}
        what = {"line_list": True} if read.column is None else columns
        keys = {"file": _path_from(out, data), **what, **given}
        fields = starter_fields(read, answers, population, peak_month) | {
            "step": step,
            "data": "\n".join(f"{key} = {as_toml(value)}" for key, value in keys.items()),
        }
        files: dict[Path, str | bytes] = {}
        if is_plotted:
            files[picture] = overview.draw_plot(read)
        else:
            warn(f"{picture} exists, so the counts are not plotted.")
        for path, name in zip(paths, (f"{answers.course.value}.py", "config.toml"), strict=True):
            template = Template((_TEMPLATES / f"{name}.txt").read_text(encoding="utf-8"))
            files[path] = template.substitute(fields)
        write_files(files, overwrite)
    print(overview.describe(read), answers.describe(), sep="\n")
    print(f"Wrote {paths[0]} and {paths[1]}." + f" {picture} shows the counts." * is_plotted)
    print("Check the disease's periods in the config, then run:")
    print(f"  lawpal fit {paths[1]} --out {out / 'run'}")
