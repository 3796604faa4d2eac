"""``lawpal init``, which writes a model file and a config for the user's own counts.

The pair is called a starter. This module has the command and its checks, and ``starters/`` reads
the file, chooses the model and fills in its templates.
"""

import os
from contextlib import suppress
from pathlib import Path
from string import Template
from typing import Annotated, Any

import numpy as np
import typer

from lawpal_jax.cli import data_flags, terminal
from lawpal_jax.cli.starters import overview
from lawpal_jax.cli.starters.answers import (
    KINDS,
    MAX_SEASON_DAYS,
    Answers,
    course_for,
    delays_for,
    pathogen_for,
)
from lawpal_jax.cli.starters.overview import ParsedSignal
from lawpal_jax.cli.starters.presets import PATHOGENS
from lawpal_jax.cli.starters.reading import is_by_onset, read_signals, step_for
from lawpal_jax.cli.starters.template_fields import lead_in_for, starter_fields
from lawpal_jax.cli.starters.waits import generation_for, parse_wait
from lawpal_jax.data.advice import advice_dialect, as_toml, warn
from lawpal_jax.data.readers.questions import stop_at_questions
from lawpal_jax.errors import InputError
from lawpal_jax.model.timeline import DAYS_IN_YEAR
from lawpal_jax.storage.atomic import claim_file, require_writable, write_files

# init lacks these reading flags, since the model that it writes has no strata and counts in days.
_FIXED_BY_THE_MODEL = ("strata", "unit")
_TEMPLATES = Path(__file__).with_name("starters") / "templates"


def _span_in_days(parsed: ParsedSignal) -> float:
    return float(parsed.schedule.times[-1] - parsed.schedule.starts[0])


def _require_enough_people(
    parsed: ParsedSignal, answers: Answers, population: int, source: Path
) -> None:
    """Refuse counts that add up to more than the population could give.

    In an outbreak nobody is infected twice, so the total must be below the population. In a
    seasonal disease few are infected twice in one year, so an average year's total must be. It also
    warns if an outbreak's counts span several seasons.
    """
    total, advice, years = np.nansum(parsed.values), "", 1.0
    if answers.course.value == "seasonal":
        years = max(_span_in_days(parsed) / DAYS_IN_YEAR, 1.0)
    elif _span_in_days(parsed) > MAX_SEASON_DAYS:
        advice = " Choose one season with --first and --last, or give --course seasonal."
        warn(
            f"{source} spans {_span_in_days(parsed):,.0f} days, which is several seasons, "
            f"and the model has no waning of immunity.{advice}"
        )
    if parsed.signal.is_count and total >= population * years:
        raise InputError(
            f"{source} must hold counts with a total {'a year ' * (years > 1)}below the "
            f"population. It is {total / years:,.0f}.{advice}"
        )


def _warn_of_late_reports(parsed: ParsedSignal, flag_options: dict[str, Any], source: Path) -> None:
    """Warn of counts by date of onset, if nothing says how complete the last of them are.

    While reports are still coming in, such counts fall at their end, as if the epidemic did.
    """
    is_handled = (
        parsed.options.reported or parsed.options.latest or {"reported", "last"} & set(flag_options)
    )
    if is_by_onset(parsed) and not is_handled:
        remedy = "--reported COLUMN" if parsed.signal.column is None else "--latest COLUMN"
        warn(
            f"{source} is read by onset, without the dates of report. Are its last counts still "
            "coming in? If so, they will look like a fall. Give the dates of report "
            f"with {remedy}, end at a complete count with --last, "
            "or set completeness in the config."
        )


def _data_keys(parsed_signals: list[ParsedSignal], flag_options: dict[str, Any]) -> dict[str, Any]:
    """The keys of ``[data]`` with which the config will read the file as ``init`` read it."""
    options = parsed_signals[0].options
    names = "time", "latest", "reported", "window", "false_zeros"
    inferred = {name: getattr(options, name) for name in names}
    keys = {name: value for name, value in (flag_options | inferred).items() if value is not None}
    keys.pop("column", None)
    if parsed_signals[0].signal.column is None:
        return {"line_list": True} | keys
    return {
        "columns": {parsed.signal.stream: parsed.signal.column for parsed in parsed_signals}
    } | keys


def _path_from(folder: Path, file: Path) -> str:
    """The path by which a config in ``folder`` names ``file``. It is relative if that works."""
    with suppress(ValueError):  # On Windows, no relative path leads to another drive.
        relative = Path(os.path.relpath(file, folder))
        if (folder / relative).resolve() == file.resolve():  # A link's ".." may lead elsewhere.
            return relative.as_posix()
    return file.absolute().as_posix()


@data_flags.with_data_flags(without=_FIXED_BY_THE_MODEL)
def init(
    data: Annotated[Path, typer.Argument(help="Counts or a line list: CSV, xlsx or Parquet.")],
    population: Annotated[int, typer.Option(min=10, help="How many people the counts cover.")],
    out: Annotated[
        Path, typer.Option(help="The folder for model.py, config.toml and data.png.")
    ] = Path(),
    counted: Annotated[
        list[str] | None,
        typer.Option(metavar="<str>", help=f"What each column holds: {', '.join(KINDS)}."),
    ] = None,
    pathogen: Annotated[str | None, typer.Option(help=f"One of {', '.join(PATHOGENS)}.")] = None,
    course: Annotated[
        str | None, typer.Option(help="outbreak, or seasonal for a disease that comes each year.")
    ] = None,
    peak_month: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=12,
            help="The month in which a seasonal disease usually peaks, if not January.",
        ),
    ] = None,
    generation_time: Annotated[
        str | None,
        typer.Option(help="MEAN,SD or MEAN,SD,SE: the days from one infection to the next."),
    ] = None,
    delay: Annotated[
        list[str] | None,
        typer.Option(
            metavar="<str>",
            help="MEAN,SD or MEAN,SD,SE: the days from infection to a count's date. With several "
            "columns, COLUMN=MEAN,SD.",
        ),
    ] = None,
    overwrite: terminal.OverwriteOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Write a model and a config that suit your own counts, ready to fit and to edit."""
    paths, picture = (out / "model.py", out / "config.toml"), out / "data.png"
    with (
        terminal.command_context(),
        advice_dialect("flags", data_flags.offered_options(_FIXED_BY_THE_MODEL)),
    ):
        for path in paths:
            claim_file(path, overwrite)
        is_plotted = overwrite or not picture.exists()
        if is_plotted:
            require_writable(picture)
        # Where the reader would guess at the layout and warn, init stops and asks for a flag.
        stop_at_questions()
        flag_options = data_flags.as_options(reading) | {"unit": "day"}
        parsed_signals = read_signals(data, flag_options, counted or [])
        primary = parsed_signals[0]
        signals = [parsed.signal for parsed in parsed_signals]
        step = step_for(parsed_signals, data)
        names = " ".join([*(signal.column or "" for signal in signals), data.stem])
        disease = pathogen_for(pathogen, names)
        preset, days = PATHOGENS[disease.value], max(map(_span_in_days, parsed_signals))
        wait = parse_wait("--generation-time", generation_time) if generation_time else None
        answers = Answers(
            signals,
            disease,
            course_for(course, preset, days),
            generation_for(wait or preset.generation_time),
            delays_for(delay or [], signals, preset, is_by_onset(primary), days),
        )
        if peak_month and answers.course.value != "seasonal":
            raise InputError("--peak-month is for --course seasonal.")
        _require_enough_people(primary, answers, population, data)
        _warn_of_late_reports(primary, flag_options, data)
        lead_in = 0 if {"start", "lead_in"} & set(flag_options) else lead_in_for(answers, step)
        keys = {"file": _path_from(out, data), "lead_in": lead_in} | _data_keys(
            parsed_signals, flag_options
        )
        fields = starter_fields(parsed_signals, answers, population, peak_month, lead_in) | {
            "step": step,
            "data": "\n".join(f"{key} = {as_toml(value)}" for key, value in keys.items()),
        }
        files: dict[Path, str | bytes] = {}
        if is_plotted:
            files[picture] = overview.draw_plot(parsed_signals)
        else:
            warn(f"{picture} exists, so the counts are not plotted.")
        for path, name in zip(paths, (f"{answers.course.value}.py", "config.toml"), strict=True):
            template = Template((_TEMPLATES / f"{name}.txt").read_text(encoding="utf-8"))
            files[path] = template.substitute(fields)
        write_files(files, overwrite)
    print(*map(overview.describe, parsed_signals), answers.describe(), sep="\n")
    print(f"Wrote {paths[0]} and {paths[1]}." + f" {picture} shows the counts." * is_plotted)
    print("Check the disease's periods in the config, then run:")
    print(f"  lawpal fit {paths[1]} --out {out / 'run'}")
