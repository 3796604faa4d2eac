"""``lawpal init``: a working model file and config for the user's own counts."""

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
    LONGEST_SEASON,
    Answers,
    course_for,
    delays_for,
    pathogen_for,
)
from lawpal_jax.cli.starters.fields import lead_in_for, starter_fields
from lawpal_jax.cli.starters.overview import Understood
from lawpal_jax.cli.starters.presets import PATHOGENS
from lawpal_jax.cli.starters.reading import is_by_onset, read_signals, step_for
from lawpal_jax.cli.starters.waits import generation_for, parse_wait
from lawpal_jax.data.advice import advising, as_toml, warn
from lawpal_jax.data.readers.questions import stop_at_questions
from lawpal_jax.errors import InputError
from lawpal_jax.model.timeline import DAYS_IN_YEAR
from lawpal_jax.storage.atomic import claim_file, require_writable, write_files

# The model that init writes has no strata, and counts in days.
_FIXED_BY_THE_MODEL = ("strata", "unit")
_TEMPLATES = Path(__file__).with_name("starters") / "templates"


def _span(read: Understood) -> float:
    return float(read.schedule.times[-1] - read.schedule.starts[0])


def _require_room(read: Understood, answers: Answers, population: int, source: Path) -> None:
    """In an outbreak nobody is infected twice, and in a seasonal disease few are in one year."""
    total, advice, years = np.nansum(read.values), "", 1.0
    if answers.course.value == "seasonal":
        years = max(_span(read) / DAYS_IN_YEAR, 1.0)
    elif _span(read) > LONGEST_SEASON:
        advice = " Choose one season with --first and --last, or give --course seasonal."
        warn(
            f"{source} spans {_span(read):,.0f} days, which is several seasons, and the model has "
            f"no waning of immunity.{advice}"
        )
    if read.signal.is_count and total >= population * years:
        raise InputError(
            f"{source} must hold counts with a total {'a year ' * (years > 1)}below the "
            f"population. It is {total / years:,.0f}.{advice}"
        )


def _ask_about_late_reports(read: Understood, given: dict[str, Any], source: Path) -> None:
    """Counts by onset always fall at their end while reports come in, as if the epidemic did."""
    is_settled = read.options.reported or read.options.latest or {"reported", "last"} & set(given)
    if is_by_onset(read) and not is_settled:
        how = "--reported COLUMN" if read.signal.column is None else "--latest COLUMN"
        warn(
            f"{source} is read by onset, without the dates of report. Are its last counts still "
            "coming in? If so, they will look like a fall. Give the dates of report "
            f"with {how}, end at a complete count with --last, or set completeness in the config."
        )


def _data_keys(reads: list[Understood], given: dict[str, Any]) -> dict[str, Any]:
    """What the config needs to read the file as it was read here."""
    options = reads[0].options
    names = "time", "latest", "reported", "window", "false_zeros"
    found = {name: getattr(options, name) for name in names}
    keys = {name: value for name, value in (given | found).items() if value is not None}
    keys.pop("column", None)
    if reads[0].signal.column is None:
        return {"line_list": True} | keys
    return {"columns": {read.signal.stream: read.signal.column for read in reads}} | keys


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
        list[str] | None,
        typer.Option(metavar="<str>", help=f"What each column holds: {', '.join(KINDS)}."),
    ] = None,
    pathogen: Annotated[str | None, typer.Option(help=f"One of {', '.join(PATHOGENS)}.")] = None,
    course: Annotated[
        str | None, typer.Option(help="outbreak, or seasonal for a disease that comes each year.")
    ] = None,
    peak_month: Annotated[
        int | None,
        typer.Option(min=1, max=12, help="When a seasonal disease usually peaks, if not January."),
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
    with terminal.working(), advising("flags", data_flags.offered(_FIXED_BY_THE_MODEL)):
        for path in paths:
            claim_file(path, overwrite)
        is_plotted = overwrite or not picture.exists()
        if is_plotted:
            require_writable(picture)
        stop_at_questions()
        given = data_flags.as_options(reading) | {"unit": "day"}
        reads = read_signals(data, given, counted or [])
        first, signals, step = reads[0], [read.signal for read in reads], step_for(reads, data)
        names = " ".join([*(signal.column or "" for signal in signals), data.stem])
        disease = pathogen_for(pathogen, names)
        preset, days = PATHOGENS[disease.value], max(map(_span, reads))
        wait = parse_wait("--generation-time", generation_time) if generation_time else None
        answers = Answers(
            signals,
            disease,
            course_for(course, preset, days),
            generation_for(wait or preset.generation_time),
            delays_for(delay or [], signals, preset, is_by_onset(first), days),
        )
        if peak_month and answers.course.value != "seasonal":
            raise InputError("--peak-month is for --course seasonal.")
        _require_room(first, answers, population, data)
        _ask_about_late_reports(first, given, data)
        lead_in = 0 if {"start", "lead_in"} & set(given) else lead_in_for(answers, step)
        keys = {"file": _path_from(out, data), "lead_in": lead_in} | _data_keys(reads, given)
        fields = starter_fields(reads, answers, population, peak_month, lead_in) | {
            "step": step,
            "data": "\n".join(f"{key} = {as_toml(value)}" for key, value in keys.items()),
        }
        files: dict[Path, str | bytes] = {}
        if is_plotted:
            files[picture] = overview.draw_plot(reads)
        else:
            warn(f"{picture} exists, so the counts are not plotted.")
        for path, name in zip(paths, (f"{answers.course.value}.py", "config.toml"), strict=True):
            template = Template((_TEMPLATES / f"{name}.txt").read_text(encoding="utf-8"))
            files[path] = template.substitute(fields)
        write_files(files, overwrite)
    print(*map(overview.describe, reads), answers.describe(), sep="\n")
    print(f"Wrote {paths[0]} and {paths[1]}." + f" {picture} shows the counts." * is_plotted)
    print("Check the disease's periods in the config, then run:")
    print(f"  lawpal fit {paths[1]} --out {out / 'run'}")
