"""Run in rounds, and keep the state on disk so that a killed run resumes with the same result."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.progress import progress_bar
from lawpal_jax.storage.archive import read_archive, write_archive
from lawpal_jax.storage.fingerprints import release, warn_of_other_release

_KIND = "lawpal-jax checkpoint"
SECONDS_BETWEEN_SAVES = 10.0
State = dict[str, Any]


def _resumed(
    path: Path, first: State, identity: str, agrees: Callable[[State], bool] | None
) -> tuple[State, int]:
    stored = read_archive(path, _KIND)
    if stored["identity"] == identity:
        return stored["state"], stored["done"]
    if stored.get("release") == release() or not (agrees is None or agrees(stored["state"])):
        raise InputError(
            f"{path} is from a run with another model, data or settings. Repeat that run to "
            "resume it, or remove the file."
        )
    if agrees is not None:
        warn_of_other_release(path)
        return stored["state"], stored["done"]
    kept = path.rename(path.with_name(f"{path.stem}-{stored['identity'][:8]}{path.suffix}"))
    message = (
        f"{path} is from a release that drew other values. It is kept as {kept.name}, "
        "and this run starts again."
    )
    warnings.warn(message, LawpalWarning, stacklevel=2)
    return first, 0


def in_rounds(
    label: str,
    rounds: int,
    advance: Callable[[State, int], State],
    state: State,
    identity: str,
    checkpoint: str | Path | None,
    progress: bool,
    agrees: Callable[[State], bool] | None = None,
) -> State:
    """Apply ``advance(state, round)``, which must depend on nothing else that changes.

    ``identity`` holds numbers that another release may compute otherwise. ``agrees`` then says
    whether a stored state belongs to this run. Without it, that state cannot be used.
    """
    path, done = None if checkpoint is None else Path(checkpoint), 0
    if path is not None and path.exists():
        state, done = _resumed(path, state, identity, agrees)
    latest, saved, saved_at = (state, done), done, time.monotonic()

    def save() -> None:
        if path is not None and latest[1] > saved:
            write_archive(
                path,
                _KIND,
                {"identity": identity, "release": release(), "state": latest[0], "done": latest[1]},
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
