"""A batch's result, and its folder."""

import json
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.batch.jobs import UnitResult
from lawpal_jax.storage.archive import FORMAT_VERSION, read_archive, write_archive
from lawpal_jax.storage.atomic import write_text
from lawpal_jax.storage.fingerprints import release, warn_of_other_release
from lawpal_jax.storage.spreadsheets import csv_text

if TYPE_CHECKING:
    import pandas as pd

_MANIFEST, _KIND, _CHUNK_KIND = "batch.nc", "lawpal-jax batch", "lawpal-jax batch chunk"


@dataclass(repr=False, eq=False)
class BatchFit:
    """Each unit's outcome, by label and in the order given."""

    fits: dict[str, dict[str, Any]]
    """What ``to_dict`` gives for a solo fit. A failed unit has ``status`` and ``reason``."""
    draws: dict[str, dict[str, np.ndarray]]
    """For NUTS: each unit's draws."""
    entries: dict[str, list[str]]
    """The names of each parameter's entries."""
    settings: dict[str, Any]

    @property
    def status(self) -> dict[str, str]:
        return {label: fit["status"] for label, fit in self.fits.items()}

    def summary(self) -> "pd.DataFrame":
        """A row for each unit and entry of a parameter, and one for each unit that failed."""
        import pandas as pd

        rows = []
        for label, fit in self.fits.items():
            whole: dict[str, Any] = {
                key: fit[key] for key in ("status", "log_likelihood", "reason") if key in fit
            }
            rows += [] if fit["parameters"] else [{"unit": label, **whole}]
            for name, columns in fit["parameters"].items():
                flat = {
                    key: np.array(values, dtype=float).ravel() for key, values in columns.items()
                }
                for index, entry in enumerate(self.entries[name]):
                    rows.append(
                        {
                            "unit": label,
                            "parameter": entry,
                            **{k: v[index] for k, v in flat.items()},
                            **whole,
                        }
                    )
        order = dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row)
        return pd.DataFrame(rows, columns=list(order))

    def __repr__(self) -> str:
        sound = sum(status == "ok" for status in self.status.values())
        return f"BatchFit of {len(self.fits)} units, of which {sound} are ok\n{self.summary()}"


def assemble(manifest: dict[str, Any], outcomes: dict[str, UnitResult]) -> BatchFit:
    unfinished = {
        "summary": {"status": "unfinished", "reason": "Run the batch again.", "parameters": {}}
    }
    ordered = {label: outcomes.get(label, unfinished) for label in manifest["labels"]}
    return BatchFit(
        {label: outcome["summary"] for label, outcome in ordered.items()},
        {label: outcome["draws"] for label, outcome in ordered.items() if "draws" in outcome},
        manifest["entries"],
        manifest["settings"],
    )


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


def load_batch(folder: str | Path) -> BatchFit:
    """Read a batch's folder, finished or not."""
    return assemble(read_archive(Path(folder) / _MANIFEST, _KIND), read_chunks(Path(folder)))
