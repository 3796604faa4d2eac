"""Write files so that an interruption or a full disk leaves none half-written.

Each is written under a temporary name in its folder, and then renamed.
"""

import os
import secrets
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from lawpal_jax.errors import InputError

_DISK_BLOCK = 4096
# Held for as long as a temporary file exists, so that after Ctrl-C the process can wait, and end
# without leaving one behind.
_WRITING = threading.RLock()


def refuse_existing(path: Path, overwrite: bool) -> None:
    if os.path.exists(path) and not overwrite:
        raise InputError(f"{path} exists. Choose another place, or ask to overwrite it.")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Hold the lock on writing, and turn an ``OSError`` into an error that names ``path``."""
    try:
        with _WRITING:
            yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def stop_writing() -> None:
    """Wait for the files that other threads are writing, and never let them begin another."""
    _WRITING.acquire()


def _temporary_name(path: Path) -> str:
    return f".partial-{secrets.token_hex(4)}-{path.name}"


def require_writable(path: Path, least_bytes: int = _DISK_BLOCK) -> None:
    """Refuse, before any work is done, a file that could not be written. It changes nothing.

    Permissions alone do not tell, so this writes a trial file of ``least_bytes``, under the same
    missing folders and with as long a name, in a scratch folder that it then removes.
    """
    if os.path.exists(path) and not path.is_file():
        kind = "a folder" if path.is_dir() else "a device or a pipe"
        raise InputError(f"Cannot write {path}: it is {kind}, and a file is needed.")
    nearest = next((folder for folder in path.parents if os.path.lexists(folder)), path.parent)
    if not os.path.isdir(nearest):
        kind = "a file, and a folder is needed" if os.path.exists(nearest) else "missing"
        raise InputError(f"Cannot write {path}: {nearest} is {kind}.")
    missing = [name for name in path.parent.relative_to(nearest).parts if name != os.pardir]
    with _writing(path), TemporaryDirectory(prefix=".partial-", dir=nearest) as scratch:
        trial = Path(scratch, *missing, _temporary_name(path))
        trial.parent.mkdir(parents=True, exist_ok=True)
        trial.write_bytes(bytes(least_bytes))


def claim_file(path: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, a file that cannot or must not be written."""
    require_writable(path)
    refuse_existing(path, overwrite)


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yield a temporary name, which becomes ``path`` only if the block completes.

    Ctrl-C waits for the block, so compute what is to be written beforehand.
    """
    temporary = path.parent / _temporary_name(path)
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def write_files(contents: Mapping[Path, str | bytes], overwrite: bool = False) -> None:
    """Write files that belong together. None gets its final name until all are written."""
    for path in contents:
        refuse_existing(path, overwrite)
    with ExitStack() as stack:
        for path, content in contents.items():
            temporary = stack.enter_context(staged(path))
            if isinstance(content, str):
                temporary.write_text(content, encoding="utf-8")
            else:
                temporary.write_bytes(content)


def write_text(path: Path, text: str, overwrite: bool = False) -> None:
    write_files({path: text}, overwrite)
