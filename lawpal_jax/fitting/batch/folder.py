"""A batch's folder."""

import json
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.batch.jobs import UnitResult
from lawpal_jax.fitting.batch.members import Inputs
from lawpal_jax.fitting.batch.result import BatchFit, assemble
from lawpal_jax.storage.archive import FORMAT_VERSION, read_archive, write_archive
from lawpal_jax.storage.atomic import write_text
from lawpal_jax.storage.fingerprints import release, warn_of_other_release
from lawpal_jax.storage.spreadsheets import csv_text

_MANIFEST, _KIND, _CHUNK_KIND = "batch.nc", "lawpal-jax batch", "lawpal-jax batch chunk"
_INPUTS, _INPUTS_KIND = "inputs.nc", "lawpal-jax batch inputs"


def read_chunks(folder: Path) -> dict[str, UnitResult]:
    outcomes: dict[str, UnitResult] = {}
    for path in sorted((folder / "chunks").glob("chunk-*.nc")):
        outcomes |= read_archive(path, _CHUNK_KIND)
    return outcomes


def _same_plan(stored: dict[str, Any], manifest: dict[str, Any]) -> bool:
    shared = (stored["settings"].keys() & manifest["settings"].keys()) - {"versions"}
    return all(stored[key] == manifest[key] for key in ("labels", "entries")) and all(
        stored["settings"][key] == manifest["settings"][key] for key in shared
    )


def open_folder(
    folder: Path, manifest: dict[str, Any], agrees: Callable[[str, UnitResult], bool]
) -> dict[str, UnitResult]:
    """Claim a folder, or return what an earlier run of the same batch finished in it.

    Another release's digest cannot be matched, so ``agrees`` checks each unit that it finished.
    """
    if (folder / _MANIFEST).exists():
        stored, finished = read_archive(folder / _MANIFEST, _KIND), read_chunks(folder)
        if stored["identity"] == manifest["identity"]:
            return finished
        is_older = stored.get("release") != release() and _same_plan(stored, manifest)
        if not (is_older and all(agrees(label, unit) for label, unit in finished.items())):
            raise InputError(
                f"{folder} holds a batch with another model, data or settings. Choose another."
            )
        warn_of_other_release(folder)
        return finished
    if any((folder / name).exists() for name in ("summary.json", "summary.csv", "chunks")):
        raise InputError(f"{folder} holds other results. Choose another folder.")
    write_archive(folder / _MANIFEST, _KIND, manifest | {"release": release()})
    return {}


def save_chunk(folder: Path, outcomes: dict[str, UnitResult]) -> None:
    write_archive(folder / "chunks" / f"chunk-{secrets.token_hex(8)}.nc", _CHUNK_KIND, outcomes)


def save_summary(folder: Path, batch: BatchFit) -> None:
    write_text(folder / "summary.csv", csv_text(batch.summary()), overwrite=True)
    whole = {"fits": batch.fits, "format_version": FORMAT_VERSION}
    write_text(folder / "summary.json", json.dumps(whole, allow_nan=False) + "\n", overwrite=True)


def save_inputs(folder: Path, inputs: Inputs) -> None:
    write_archive(folder / _INPUTS, _INPUTS_KIND, inputs.to_values())


def holds_batch(folder: Path) -> bool:
    return (folder / _MANIFEST).exists()


def read_batch(folder: Path) -> BatchFit:
    manifest, inputs = read_archive(folder / _MANIFEST, _KIND), None
    if (folder / _INPUTS).exists():
        inputs = Inputs.from_values(read_archive(folder / _INPUTS, _INPUTS_KIND))
    return assemble(manifest, read_chunks(folder), None, inputs)
