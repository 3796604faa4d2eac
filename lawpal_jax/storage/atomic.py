"""Write files so that an interruption leaves none half-written."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lawpal_jax.errors import InputError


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


def write_text(path: Path, text: str, overwrite: bool = False) -> None:
    refuse_existing(path, overwrite)
    with staged(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
