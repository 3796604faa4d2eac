"""What a batch keeps of its units' fits.

Estimates stay in arrays, by chunk, until a unit is asked for. Posteriors, failures, a panel's
units, low-rank fits and anything read from a file are kept as a dict for each unit.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.errors import NARROW_INTERVALS_WARNING
from lawpal_jax.fitting.diagnose.status import OK
from lawpal_jax.fitting.optimise.curvature import Laplace
from lawpal_jax.fitting.results.estimates import Estimates
from lawpal_jax.fitting.results.result import as_json
from lawpal_jax.fitting.thresholds import MAX_SD_RATIO
from lawpal_jax.likelihood.methods import Method
from lawpal_jax.model.dynamics import nth
from lawpal_jax.numerics.trees import Trees

if TYPE_CHECKING:
    import pandas as pd

Outcome = dict[str, Any]
"""What a batch stores of one unit.

``summary`` is its ``to_dict()``. A posterior adds its ``draws``, and an estimate its ``normal``
approximation. ``options`` are those of its method, if they differ from the batch's.
"""
Entries = Mapping[str, list[str]]
"""The names of each leaf's entries, by its path."""


def failure_outcome(reason: str, status: str = "failed") -> Outcome:
    """The outcome of a unit that has no fit, which is marked by having no parameters."""
    return {"summary": {"status": status, "reason": reason, "parameters": {}}}


def stored_normal(normal: Laplace) -> dict[str, Any]:
    """One unit's normal approximation as lists. Files store these names of its fields."""
    return {name: getattr(normal, name).tolist() for name in ("factor", "flat", "confounded")}


def other_warnings(summary: Mapping[str, Any]) -> list[str]:
    """A unit's warnings, without that of narrow intervals, which a batch gives once for all."""
    return [
        message
        for message in summary.get("warnings", [])
        if not message.startswith(NARROW_INTERVALS_WARNING)
    ]


@dataclass(eq=False)
class ChunkEstimates:
    """The estimates of one chunk as arrays, with what is needed to make each unit's outcome."""

    labels: list[str]
    estimates: Estimates
    method: Method
    fixed: Trees
    """The first unit's fixed values, which hold for all except as ``fixed_by_unit`` says."""
    fixed_by_unit: Trees
    """The fixed values that differ by unit, with a row for each."""
    seeds: np.ndarray | None
    """Each unit's seed, or None if all use the batch's."""

    def outcome(self, row: int) -> Outcome:
        fixed = self.fixed | {name: nth(rows, row) for name, rows in self.fixed_by_unit.items()}
        summary = as_json(self.method, fixed, **self.estimates.fields(row))
        seed = {} if self.seeds is None else {"seed": int(self.seeds[row])}
        return {"summary": summary | seed, "normal": stored_normal(self.estimates.normal.take(row))}

    def columns(self, entries: Entries) -> dict[str, np.ndarray]:
        """The chunk's part of the summary table, with a row for each unit and entry."""
        estimates = self.estimates
        names = [name for leaf_entries in entries.values() for name in leaf_entries]
        rows = np.repeat(np.arange(len(estimates)), len(names))
        statistics = {
            key: np.hstack(
                [
                    columns[key].reshape(len(estimates), -1)
                    for columns in estimates.statistics.values()
                ]
            )
            for key in ("estimate", "se")
        }
        return {
            "unit": np.array(self.labels, object)[rows],
            "parameter": np.tile(np.array(names, object), len(estimates)),
            # As in JSON, whatever is not finite is missing.
            **{
                key: np.where(np.isfinite(values), values, np.nan).astype(float).ravel()
                for key, values in statistics.items()
            },
            "status": estimates.statuses[rows],
            "log_likelihood": estimates.scalar_findings["log_likelihood"][rows],
        }


def _table_rows(
    label: str, summary: Mapping[str, Any], entries: Entries
) -> Iterator[dict[str, Any]]:
    """One unit's rows of the summary table: one for each entry, or just one if it has no fit."""
    unit_columns = {
        key: summary[key] for key in ("status", "log_likelihood", "reason") if key in summary
    }
    if not summary["parameters"]:
        yield {"unit": label, **unit_columns}
    for path, columns in summary["parameters"].items():
        flat = {key: np.array(column, float).ravel() for key, column in columns.items()}
        for index, entry in enumerate(entries[path]):
            values = {key: column[index] for key, column in flat.items()}
            yield {"unit": label, "parameter": entry, **values, **unit_columns}


@dataclass(eq=False)
class Outcomes(Mapping[str, Outcome]):
    """Each unit's outcome by its label, in no particular order."""

    as_dicts: dict[str, Outcome] = field(default_factory=dict)
    """The outcomes that exist as dicts."""
    chunks: list[ChunkEstimates] = field(default_factory=list)
    """The other units' estimates, from which a dict is made at each look-up."""
    _chunk_and_row: dict[str, tuple[ChunkEstimates, int]] = field(default_factory=dict)

    @classmethod
    def of(cls, as_dicts: dict[str, Outcome], chunk: ChunkEstimates) -> Outcomes:
        return cls(
            as_dicts, [chunk], {label: (chunk, row) for row, label in enumerate(chunk.labels)}
        )

    def update(self, other: Outcomes) -> None:
        """Add another's outcomes. No unit may be in the arrays of both."""
        self.as_dicts |= other.as_dicts
        self.chunks += other.chunks
        self._chunk_and_row |= other._chunk_and_row

    def __getitem__(self, label: str) -> Outcome:
        return (
            self.as_dicts[label]
            if label in self.as_dicts
            else ChunkEstimates.outcome(*self._chunk_and_row[label])
        )

    def __contains__(self, label: object) -> bool:
        return label in self.as_dicts or label in self._chunk_and_row

    def __iter__(self) -> Iterator[str]:
        return iter([*self.as_dicts, *self._chunk_and_row])

    def __len__(self) -> int:
        return len(self.as_dicts) + len(self._chunk_and_row)

    def statuses(self) -> dict[str, str]:
        statuses = {label: outcome["summary"]["status"] for label, outcome in self.as_dicts.items()}
        for chunk in self.chunks:
            statuses |= zip(chunk.labels, chunk.estimates.statuses, strict=True)
        return statuses

    def count_narrow(self) -> int:
        """How many units have intervals that are too narrow."""
        ratios_by_unit = (
            outcome["summary"].get("sd_ratio_with_chance", {}) for outcome in self.as_dicts.values()
        )
        widest = [max(ratios.values(), default=1.0) for ratios in ratios_by_unit]
        arrays = [chunk.estimates.sd_ratios for chunk in self.chunks]
        every = np.concatenate(
            [widest, *(ratios.max(1) for ratios in arrays if ratios is not None)]
        )
        return int(np.sum(every >= MAX_SD_RATIO))

    def ok_but_warned(self) -> set[str]:
        """The labels of the units that are ok, but have a warning other than narrow intervals."""
        summaries = ((label, outcome["summary"]) for label, outcome in self.as_dicts.items())
        labels = {
            label
            for label, summary in summaries
            if summary["status"] == OK and other_warnings(summary)
        }
        for chunk in self.chunks:
            rows = np.flatnonzero((chunk.estimates.statuses == OK) & chunk.estimates.has_warnings)
            labels.update(chunk.labels[row] for row in rows)
        return labels

    def table(self, labels: list[str], entries: Entries) -> pd.DataFrame:
        """The summary table, with the units in the order of ``labels``."""
        import pandas as pd

        rows = [
            row
            for label, outcome in self.as_dicts.items()
            for row in _table_rows(label, outcome["summary"], entries)
        ]
        # The fullest rows set the order of the columns, since a failure's row has only a few.
        order = dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row)
        parts = [pd.DataFrame(chunk.columns(entries)) for chunk in self.chunks]
        table = pd.concat([*parts, *([pd.DataFrame(rows, columns=list(order))] if rows else [])])
        unit_order = pd.Index(labels).get_indexer(table["unit"])
        return table.iloc[np.argsort(unit_order, kind="stable")].reset_index(drop=True)
