"""Name a reading option as the caller would write it: an argument, a config's key or a flag."""

import json
import shlex
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

from lawpal_jax.errors import LawpalWarning

Dialect = Literal["python", "config", "flags"]
_CALLER: ContextVar[tuple[Dialect, Collection[str] | None]] = ContextVar(
    "caller", default=("python", None)
)


@contextmanager
def advising(dialect: Dialect, options: Collection[str] | None = None) -> Iterator[None]:
    """Within the block, advice is in this dialect, and names only these options."""
    token = _CALLER.set((dialect, options))
    try:
        yield
    finally:
        _CALLER.reset(token)


def dialect() -> Dialect:
    return _CALLER.get()[0]


def offers(option: str) -> bool:
    options = _CALLER.get()[1]
    return options is None or option in options


def as_toml(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{as_toml(key)} = {as_toml(item)}" for key, item in value.items())
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _as_flags(option: str, value: object) -> str:
    flag = "--column" if option == "columns" else f"--{option.replace('_', '-')}"
    if value is None or value is True:
        return flag
    if isinstance(value, Mapping):
        value = [f"{key}={item}" for key, item in value.items()]
    items = value if isinstance(value, list) else [value]
    # A bare full stop or comma would pass for the sentence's own.
    quoted = (f"'{item}'" if item in (".", ",") else shlex.quote(str(item)) for item in items)
    return " ".join(f"{flag} {text}" for text in quoted)


def spell(option: str, value: object = None) -> str:
    """An option, with a value if one is given, ready to be copied."""
    if dialect() == "flags":
        return _as_flags(option, value)
    if value is None:
        return option
    return f"{option} = {as_toml(value)}" if dialect() == "config" else f"{option}={value!r}"


def either(option: str, *values: object) -> str:
    return " or ".join(spell(option, value) for value in values)


def remedy(sentence: str, option: str, *values: object) -> str:
    """A sentence with the option in place of ``{}``, or nothing if the caller lacks the option."""
    spelt = either(option, *values) or spell(option)
    return f" {sentence.replace('{}', spelt)}" if offers(option) else ""


def line_list_remedy() -> str:
    if dialect() == "python":
        return " If each row is one case, use read_line_list."
    return remedy("If each row is one case, give {}.", "line_list", True)


def listing(names: Collection[str], most: int = 12) -> str:
    return ", ".join(list(names)[:most]) + (", ..." if len(names) > most else "")


def warn(message: str) -> None:
    warnings.warn(message, LawpalWarning, stacklevel=3)
