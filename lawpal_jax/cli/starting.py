"""``lawpal init``: a working model file and config for the user's own counts."""

import json
import os
from pathlib import Path
from string import Template
from typing import Annotated, Any

import numpy as np
import typer

from lawpal_jax.cli import terminal
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.reading import read_counts
from lawpal_jax.errors import InputError
from lawpal_jax.storage.atomic import refuse_existing, write_text

_TEMPLATES = Path(__file__).with_name("templates")
_REPORTING_GUESS = 0.3
_WEEKDAY_PRIOR = """
# Each day's share of a week's reporting, from Monday.
[parameters.weekday]
value = [0.15, 0.15, 0.15, 0.15, 0.15, 0.125, 0.125]
prior = "Dirichlet([10, 10, 10, 10, 10, 10, 10])"
"""


def _only_series(data: Counts, source: Path) -> str:
    filled = {name: values for name, values in data.values.items() if not np.isnan(values).all()}
    if not filled:
        raise InputError(f"{source} has no counts.")
    names = [name for name, values in filled.items() if values.ndim == 1]
    cases = [name for name in names if name.lower() == "cases"]
    if len(names) != 1 and not cases:
        raise InputError(f"{source} has the counts {', '.join(filled)}. Choose one with --column.")
    return (cases or names)[0]


def _step(data: Counts, name: str, source: Path) -> int:
    """The longest whole number of days that divides every window."""
    schedule = data.schedules[name]
    edges = np.concatenate([schedule.times, schedule.starts])
    if not schedule.is_settled or np.any(edges % 1):
        raise InputError(
            f"{source}: the reports are not evenly spaced in whole days. If each covers the time "
            "since the one before, give --accumulate."
        )
    return int(np.gcd.reduce(edges.astype(int)))


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_toml(key)} = {_toml(item)}' for key, item in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)


def init(
    data: Annotated[Path, typer.Argument(help="A file of counts: CSV, xlsx or Parquet.")],
    population: Annotated[int, typer.Option(min=10, help="The people that the counts cover.")],
    out: Annotated[Path, typer.Option(help="The folder for model.py and config.toml.")] = Path(),
    column: Annotated[
        str | None, typer.Option(help="The column of counts, if there are several.")
    ] = None,
    time: Annotated[str | None, typer.Option(help="The column of dates or weeks.")] = None,
    where: Annotated[
        list[str] | None, typer.Option(help="COLUMN=VALUE: keep only those rows.")
    ] = None,
    date_format: Annotated[
        str | None, typer.Option(help="Such as %d/%m/%y, if dates are ambiguous.")
    ] = None,
    weeks: Annotated[str | None, typer.Option(help="iso or mmwr, for numbered weeks.")] = None,
    dated: Annotated[
        str | None, typer.Option(help="start, if a row has its window's first day.")
    ] = None,
    thousands: Annotated[str | None, typer.Option(help="The character that groups digits.")] = None,
    negative: Annotated[
        str | None, typer.Option(help="missing, to treat negative counts so.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="The workbook's sheet.")] = None,
    cumulative: Annotated[
        bool, typer.Option("--cumulative", help="They are running totals.")
    ] = False,
    accumulate: Annotated[
        bool, typer.Option("--accumulate", help="Each row covers the time since the last.")
    ] = False,
    overwrite: terminal.OverwriteOption = False,
) -> None:
    """Write an SEIR model and a config for your own counts, ready to fit and to edit."""
    with terminal.working():
        paths = out / "model.py", out / "config.toml"
        for path in paths:
            refuse_existing(path, overwrite)
        given: dict[str, Any] = {
            "time": time,
            "where": dict(pair.partition("=")[::2] for pair in where or []),
            "date_format": date_format,
            "weeks": weeks,
            "dated": dated,
            "thousands": thousands,
            "negative": negative,
            "sheet": sheet,
            "cumulative": cumulative,
            "window": accumulate and "accumulate",
        }
        options = {key: value for key, value in given.items() if value}
        counts = read_counts(data, columns=column, **options)
        name = _only_series(counts, data)
        step, known = _step(counts, name, data), counts[name][~np.isnan(counts[name])]
        if not known.size or known.sum() >= population:
            raise InputError(
                f"{data} must hold some counts, with a total below the population. "
                f"It is {known.sum():,.0f}."
            )
        reporting = max(
            _REPORTING_GUESS, (1 + known.sum() / population) / 2 * (known.sum() > 0.2 * population)
        )
        is_daily = step == 1 and counts.calendar.unit is not None and len(known) >= 28
        keys = {
            "file": Path(os.path.relpath(data, out)).as_posix(),
            "columns": {"cases": name},
            **options,
        }
        fields = {
            "population": f"{population:_}",
            "step": step,
            "weekday": ', weekday="weekday"' * is_daily,
            "weekday_prior": _WEEKDAY_PRIOR * is_daily,
            "data": "\n".join(f"{key} = {_toml(value)}" for key, value in keys.items()),
            "i0": f"{min(3 * (known[:3].mean() + 1) / step / reporting, population / 10):.3g}",
            "reporting": f"{reporting:.2f}",
        }
        for path in paths:
            template = Template((_TEMPLATES / f"{path.name}.txt").read_text(encoding="utf-8"))
            write_text(path, template.substitute(fields), overwrite)
    first, last = (counts.calendar.describe(moment) for moment in counts.times[[0, -1]])
    print(f"Read {len(known)} counts of {name!r}, one every {step} days, from {first} to {last}.")
    print(f"Wrote {paths[0]} and {paths[1]}. Check the disease's periods in the config, then run:")
    print(f"  lawpal fit {paths[1]} --out {out / 'run'}")
