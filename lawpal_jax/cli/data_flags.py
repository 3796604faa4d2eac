"""The flags that say how to read a data file, which ``init``, ``batch`` and ``backtest`` share.

They mirror the options of ``read_counts``, which docs/data.md describes. ``FLAGS`` declares each
once, and ``with_data_flags`` adds them to a command.
"""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import wraps
from typing import Annotated, Any

import typer

from lawpal_jax.errors import InputError

_TEXT, _TEXTS = str | None, list[str] | None
# Each flag's type and help. A list is a flag that may be repeated.
FLAGS: dict[str, tuple[object, str]] = {
    "column": (_TEXTS, "The column of counts, if there are several. Repeat it for more signals."),
    "time": (_TEXTS, "The column of dates or weeks. Repeat it for a year and a week."),
    "where": (_TEXTS, "COLUMN=VALUE: keep only those rows. Repeat it for more values."),
    "exclude": (_TEXTS, "COLUMN=VALUE: leave out the rows that have this value."),
    "latest": (_TEXT, "The column that dates each version of a count. The newest is kept."),
    "as_of": (_TEXT, "Use the counts as they were known on this date."),
    "revisions": (_TEXT, "add if each version holds only new reports, or else replace."),
    "reported": (_TEXT, "The column of report dates in a line list, or none."),
    "add_up": (bool, "Add up the rows that share a time."),
    "strata": (_TEXTS, "A column that labels strata, such as age groups."),
    "first": (_TEXT, "The earliest date, week, month or number to keep."),
    "last": (_TEXT, "The latest date, week, month or number to keep."),
    "window": (_TEXT, "The time that a row covers: a number, day, week, month or accumulate."),
    "accumulate": (bool, "Each row covers the time since the row before."),
    "start": (_TEXT, "When the model starts, if before the first window."),
    "lead_in": (float | None, "How long before the first window the model starts."),
    "unit": (_TEXT, "The model's unit of time: day or week."),
    "dated": (_TEXT, "start or end: which day of its window a row's date is."),
    "date_format": (_TEXT, "The format of ambiguous dates, such as %d/%m/%y, or serial."),
    "weeks": (_TEXT, "iso or mmwr: how the weeks are numbered."),
    "year": (int | None, "The year of the first week or month, if the file has none."),
    "time_unit": (_TEXT, "day or week: the unit of times that are plain numbers."),
    "line_list": (bool, "Each row is one case."),
    "cumulative": (bool, "The numbers are running totals."),
    "first_total": (_TEXT, "count or baseline: whether the first total is a window's count."),
    "per": (_TEXT, "day or week, if the numbers are averages over that time; or window."),
    "negative": (_TEXT, "Give missing to skip negative counts and falling totals."),
    "missing": (_TEXTS, "A mark that stands for a missing count. Repeat it for more."),
    "zero": (_TEXTS, "A mark that stands for 0. Repeat it for more."),
    "false_zeros": (_TEXT, "auto, missing, carried or none: which zeros stand for no report."),
    "blank": (_TEXT, "Give zero if an empty cell means 0."),
    "absent": (_TEXT, "zero or missing: the count at a time that has no row."),
    "thousands": (_TEXT, "The character that groups digits."),
    "encoding": (_TEXT, "The text's encoding, if it is not recognised."),
    "sheet": (_TEXT, "The workbook's sheet, or the file in a zip."),
}


def _values_by_column(flag: str, pairs: list[str]) -> dict[str, str | list[str]]:
    """Group ``COLUMN=VALUE`` texts by column. A column with one value gets it without a list."""
    grouped: dict[str, list[str]] = {}
    for pair in pairs:
        column, sign, value = pair.partition("=")
        if not sign:
            raise InputError(f"--{flag} takes COLUMN=VALUE, not {pair!r}.")
        grouped.setdefault(column, []).append(value)
    return {column: values if values[1:] else values[0] for column, values in grouped.items()}


def as_options(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Turn the flags that were given into the keys of a config's ``[data]``.

    ``column`` stays a list under its own name, since only the caller knows the streams that it maps
    to.
    """
    options = {
        name: value
        for name, value in flags.items()
        if value is not False and value not in (None, "", [])
    }
    if (
        options.pop("accumulate", False)
        and options.setdefault("window", "accumulate") != "accumulate"
    ):
        raise InputError("Give --window or --accumulate, not both.")
    for name, value in options.items():
        if name in ("where", "exclude"):
            options[name] = _values_by_column(name, value)
        elif name in ("time", "strata") and len(value) == 1:
            options[name] = value[0]
        elif (
            name in ("first", "last", "start", "window", "as_of")
            and not value.strip("-+").isalpha()
        ):
            # These take a number, a date or a word. A word such as "inf" must not become a float.
            with suppress(ValueError):
                options[name] = int(value) if value.lstrip("-").isdecimal() else float(value)
    return options


def offered_options(without: tuple[str, ...] = ()) -> set[str]:
    """The reading options that an error may suggest, for a command that lacks those ``without``."""
    return {"columns", *FLAGS} - set(without)


def _option(name: str, kind: object, help_text: str) -> object:
    metavar = "<str>" if kind is _TEXTS else None
    return typer.Option(f"--{name.replace('_', '-')}", help=help_text, metavar=metavar)


def with_data_flags(
    without: tuple[str, ...] = (),
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """A decorator that adds the flags to a command, apart from those named in ``without``.

    The command receives their values together, as a dict in its argument ``reading``.
    """
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=False if kind is bool else None,
            annotation=Annotated[kind, _option(name, kind, help_text)],
        )
        for name, (kind, help_text) in FLAGS.items()
        if name not in without
    ]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def run(**arguments: object) -> None:
            reading = {flag.name: arguments.pop(flag.name) for flag in added}
            command(**arguments, reading=reading)

        # Typer finds the flags in the signature and the annotations, so both are replaced.
        declared = [
            p for p in inspect.signature(command).parameters.values() if p.name != "reading"
        ]
        run.__signature__ = inspect.Signature([*declared, *added])  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in (*declared, *added)}
        return run

    return decorate
