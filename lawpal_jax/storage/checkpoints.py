"""Run in rounds, and keep the state on disk so that a killed run resumes with the same result."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.numerics.xla.cache.identity import Identity
from lawpal_jax.progress import progress_bar
from lawpal_jax.storage.archive import read_archive, write_archive
from lawpal_jax.storage.fingerprints import sameness, stamp, warn_of_other_release

_KIND = "lawpal-jax checkpoint"
SECONDS_BETWEEN_SAVES = 10.0
State = dict[str, Any]


def _resumed(
    path: Path, first: State, identity: Identity, agrees: Callable[[State], bool], is_portable: bool
) -> tuple[State, int]:
    stored = read_archive(path, _KIND)
    verdict = sameness(stored, identity)
    if verdict == "same" or (verdict != "different" and agrees(stored["state"])):
        if verdict == "other release":
            warn_of_other_release(path)
        return stored["state"], stored["done"]
    if is_portable or verdict != "other release":
        raise InputError(
            f"{path} is from a run with another model, data or settings. Repeat that run to "
            "resume it, or remove the file."
        )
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
    identity: Identity,
    checkpoint: str | Path | None,
    progress: bool,
    agrees: Callable[[State], bool],
    is_portable: bool = True,
) -> State:
    """Apply ``advance(state, round)``, which must depend on nothing else that changes.

    Where the identity cannot tell whether a stored state belongs to this run, ``agrees`` checks
    its numbers. A state is portable if it would pass that check under any release. One that is
    not, and fails, is set aside in place of being refused.
    """
    path, done = None if checkpoint is None else Path(checkpoint), 0
    if path is not None and path.exists():
        state, done = _resumed(path, state, identity, agrees, is_portable)
    latest, saved, saved_at = (state, done), done, time.monotonic()

    def save() -> None:
        if path is None or latest[1] <= saved:
            return
        try:
            write_archive(path, _KIND, stamp(identity) | {"state": latest[0], "done": latest[1]})
        except InputError as error:  # A full disk must not end a run that can still finish.
            warnings.warn(f"{error} The checkpoint is behind the run.", LawpalWarning, stacklevel=2)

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
