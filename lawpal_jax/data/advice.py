"""Write a reading option, in an error or a warning, as the user would have to type it.

The readers serve Python, configs and the command line, which write one option in three "dialects":

    python    add_up=True      where={'region': 'North'}
    config    add_up = true    where = { "region" = "North" }
    flags     --add-up         --where region=North

A command or a config sets its dialect with ``advice_dialect``. The readers then call
``format_option`` or ``remedy``, and need not know who called them.
"""

import json
import shlex
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

from lawpal_jax.errors import LawpalWarning

Dialect = Literal["python", "config", "flags"]
# The caller's dialect, and the options that it accepts. None stands for all of them.
_CALLER: ContextVar[tuple[Dialect, Collection[str] | None]] = ContextVar(
    "caller", default=("python", None)
)


@contextmanager
def advice_dialect(dialect: Dialect, options: Collection[str] | None = None) -> Iterator[None]:
    """Within the block, write options in this dialect, and suggest only these (by default all)."""
    token = _CALLER.set((dialect, options))
    try:
        yield
    finally:
        _CALLER.reset(token)


def dialect() -> Dialect:
    return _CALLER.get()[0]


def caller_accepts(option: str) -> bool:
    """Whether the caller accepts this option, so that a message may suggest it."""
    options = _CALLER.get()[1]
    return options is None or option in options


def as_toml(value: object) -> str:
    """A string, number, boolean, list or mapping, written as a TOML value."""
    if isinstance(value, Mapping):
        pairs = (f"{as_toml(key)} = {as_toml(item)}" for key, item in value.items())
        return f"{{ {', '.join(pairs)} }}"
    # TOML shares JSON's syntax for these values, but it also requires DEL to be escaped.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _as_flags(option: str, value: object) -> str:
    """An option as flags. A list repeats the flag, as in ``--missing X --missing '<5'``."""
    flag = "--column" if option == "columns" else f"--{option.replace('_', '-')}"
    if value is None or value is True:
        return flag
    if isinstance(value, Mapping):
        value = [f"{key}={item}" for key, item in value.items()]
    items = value if isinstance(value, list) else [value]
    # Unquoted, a full stop or a comma would look like the message's punctuation.
    quoted = (f"'{item}'" if item in (".", ",") else shlex.quote(str(item)) for item in items)
    return " ".join(f"{flag} {text}" for text in quoted)


def format_option(option: str, value: object = None) -> str:
    """An option, with its value if one is given, written in the caller's dialect."""
    if dialect() == "flags":
        return _as_flags(option, value)
    if value is None:
        return option
    return f"{option} = {as_toml(value)}" if dialect() == "config" else f"{option}={value!r}"


def format_alternatives(option: str, *values: object) -> str:
    """An option with each of several values, as in ``weeks='iso' or weeks='mmwr'``."""
    return " or ".join(format_option(option, value) for value in values)


def remedy(sentence: str, option: str, *values: object) -> str:
    """A sentence of advice to append to a message, or "" if the caller does not accept the option.

    The option replaces ``{}``, and a space is put in front. So in Python,
    ``remedy("Give {}.", "zero", "-")`` is ``" Give zero='-'."``.
    """
    spelt = format_alternatives(option, *values) or format_option(option)
    return f" {sentence.replace('{}', spelt)}" if caller_accepts(option) else ""


def line_list_remedy() -> str:
    """The advice for a table that may be a line list, with a row for each case."""
    if dialect() == "python":
        return " If each row is one case, use read_line_list."
    return remedy("If each row is one case, give {}.", "line_list", True)


def join_names(names: Collection[str], most: int = 12) -> str:
    """The names joined by commas, and cut short with ``...`` after the first ``most``."""
    return ", ".join(list(names)[:most]) + (", ..." if len(names) > most else "")


def warn(message: str) -> None:
    """Issue a ``LawpalWarning``, attributed to the caller of the function that warns."""
    warnings.warn(message, LawpalWarning, stacklevel=3)
