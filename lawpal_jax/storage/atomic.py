"""Write files so that an interruption leaves none half-written."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lawpal_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another place, or ask to overwrite it.")


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yield a temporary name, which becomes ``path`` only if the block completes."""
    temporary = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _inert(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if is_formula else cell


def csv_text(frame: "pd.DataFrame") -> str:
    """A table without its index, in which labels stay text."""
    safe = frame.rename(columns=_inert)
    for column in safe.columns:
        if safe[column].dtype.kind == "O":
            safe[column] = safe[column].map(_inert)
    return str(safe.to_csv(index=False, lineterminator="\n"))


def write_text(path: Path, text: str, overwrite: bool = False) -> None:
    refuse_existing(path, overwrite)
    with staged(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
