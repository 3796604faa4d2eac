"""Read and write the files in a batch's folder.

batch.nc                    The manifest: the units' labels, the settings and the identity.
inputs.nc                   The data and the fixed values, which forecasts need.
chunks/chunk-*.nc           The outcomes of each chunk, written as it finishes.
summary.json, summary.csv   The results, written at the end.
"""

import json
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.batch.inputs import Inputs
from lawpal_jax.fitting.batch.outcomes import Outcome, Outcomes
from lawpal_jax.fitting.batch.result import BatchResult, assemble_batch_result
from lawpal_jax.shapes import PyTree
from lawpal_jax.storage.archive import FORMAT_VERSION, read_archive, write_archive
from lawpal_jax.storage.atomic import write_text
from lawpal_jax.storage.spreadsheets import csv_text

_MANIFEST, _KIND, _CHUNK_KIND = "batch.nc", "lawpal-jax batch", "lawpal-jax batch chunk"
_INPUTS, _INPUTS_KIND = "inputs.nc", "lawpal-jax batch inputs"


def read_chunks(folder: Path) -> dict[str, Outcome]:
    """The outcome of every unit that has been saved, by its label."""
    outcomes: dict[str, Outcome] = {}
    for path in sorted((folder / "chunks").glob("chunk-*.nc")):
        for label, outcome in read_archive(path, _CHUNK_KIND).items():
            # A unit that failed may have been fitted since, and chunks come in no order.
            if label not in outcomes or outcome["summary"]["parameters"]:
                outcomes[label] = outcome
    return outcomes


def read_manifest(folder: Path) -> dict[str, Any]:
    return read_archive(folder / _MANIFEST, _KIND)


def save_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    """Claim a folder for a new batch, unless it holds other results."""
    if any((folder / name).exists() for name in ("summary.json", "summary.csv", "chunks")):
        raise InputError(f"{folder} holds other results. Choose another folder.")
    write_archive(folder / _MANIFEST, _KIND, manifest)


def save_chunk(folder: Path, outcomes: Mapping[str, Outcome]) -> None:
    """Save some units' outcomes, under a random name that no other chunk has."""
    write_archive(folder / "chunks" / f"chunk-{secrets.token_hex(8)}.nc", _CHUNK_KIND, outcomes)


def save_summary(folder: Path, batch: BatchResult) -> None:
    write_text(folder / "summary.csv", csv_text(batch.summary()), overwrite=True)
    summary = {"fits": batch.fits, "format_version": FORMAT_VERSION}
    write_text(folder / "summary.json", json.dumps(summary, allow_nan=False) + "\n", overwrite=True)


def save_inputs(folder: Path, inputs: Inputs) -> None:
    write_archive(folder / _INPUTS, _INPUTS_KIND, inputs.to_values())


def holds_batch(folder: Path) -> bool:
    return (folder / _MANIFEST).exists()


def read_inputs(folder: Path, like: Mapping[str, PyTree] | None = None) -> Inputs | None:
    """The batch's inputs, or None for a batch of the first release, which did not keep them."""
    if not (folder / _INPUTS).exists():
        return None
    return Inputs.from_values(read_archive(folder / _INPUTS, _INPUTS_KIND), like)


def read_batch(folder: Path, like: Mapping[str, PyTree] | None = None) -> BatchResult:
    """Read a batch, finished or not, without its model."""
    return assemble_batch_result(
        read_manifest(folder), Outcomes(read_chunks(folder)), None, read_inputs(folder, like)
    )
