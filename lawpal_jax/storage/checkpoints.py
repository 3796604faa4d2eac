"""Run in rounds, and keep the state on disk so that a killed run resumes with the same result."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lawpal_jax.errors import InputError
from lawpal_jax.progress import progress_bar
from lawpal_jax.storage.archive import read_archive, write_archive

_KIND = "lawpal-jax checkpoint"
SECONDS_BETWEEN_SAVES = 10.0


def in_rounds(
    label: str,
    rounds: int,
    advance: Callable[[dict[str, Any], int], dict[str, Any]],
    state: dict[str, Any],
    identity: str,
    checkpoint: str | Path | None,
    progress: bool,
) -> dict[str, Any]:
    """Apply ``advance(state, round)``, which must depend on nothing else that changes."""
    path, done = None if checkpoint is None else Path(checkpoint), 0
    if path is not None and path.exists():
        stored = read_archive(path, _KIND)
        if stored["identity"] != identity:
            raise InputError(
                f"{path} is from a run with another model, data or settings. Repeat that run to "
                "resume it, or remove the file."
            )
        state, done = stored["state"], stored["done"]
    latest, saved, saved_at = (state, done), done, time.monotonic()

    def save() -> None:
        if path is not None and latest[1] > saved:
            write_archive(
                path, _KIND, {"identity": identity, "state": latest[0], "done": latest[1]}
            )

    with progress_bar(label, rounds, progress) as tick:
        tick(done)
        try:
            for index in range(done, rounds):
                latest = advance(latest[0], index), index + 1
                tick(1)
                if time.monotonic() - saved_at >= SECONDS_BETWEEN_SAVES:
                    save()
                    saved, saved_at = index + 1, time.monotonic()
        finally:
            save()
    return latest[0]
