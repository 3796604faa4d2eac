"""The estimates of many units as arrays. A unit's words and dicts are made when it is asked for."""

from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from lawpal_jax.fitting.diagnose.small_outbreaks import SMALL_OUTBREAK_NOTE
from lawpal_jax.fitting.diagnose.status import Verdict
from lawpal_jax.fitting.diagnose.verdicts import excess_findings, misfit_notes
from lawpal_jax.fitting.diagnose.widths import judge_widths
from lawpal_jax.fitting.optimise.curvature import Laplace, Matrices
from lawpal_jax.fitting.records import Findings
from lawpal_jax.fitting.thresholds import GROSS_MISFIT
from lawpal_jax.shapes import Bool, Float, Int


@dataclass(eq=False)
class Estimates:
    """Each array has a row for each unit. One that is None was not measured."""

    entry_paths: list[str]
    """The leaf behind each entry of a position."""
    positions: Float[np.ndarray, "units size"]
    normal: Laplace
    covariances: Matrices
    statistics: dict[str, dict[str, np.ndarray]]
    verdicts: list[Verdict]
    verdict_of_unit: Int[np.ndarray, " units"]
    """The number of each unit's verdict."""
    scalar_findings: dict[str, np.ndarray]
    """The findings that are one number for each unit."""
    panel_findings: Findings = field(default_factory=Findings)
    values_by_start: Float[np.ndarray, "units starts"] | None = None
    excess: Float[np.ndarray, " units"] | None = None
    misfits: Float[np.ndarray, " units"] | None = None
    sd_ratios: Float[np.ndarray, "units size"] | None = None
    is_small_outbreak: Bool[np.ndarray, " units"] | None = None

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def statuses(self) -> np.ndarray:
        return np.array([verdict.status for verdict in self.verdicts], object)[self.verdict_of_unit]

    @property
    def has_warnings(self) -> Bool[np.ndarray, " units"]:
        """Of anything but narrow intervals."""
        is_warned = np.array([bool(verdict.warnings) for verdict in self.verdicts])[
            self.verdict_of_unit
        ]
        if self.excess is not None:
            is_warned |= self.excess > 0
        if self.misfits is not None:
            is_warned |= self.misfits >= GROSS_MISFIT
        if self.sd_ratios is not None:
            is_warned |= np.isnan(self.sd_ratios).any(1)
        if self.is_small_outbreak is not None:
            is_warned |= self.is_small_outbreak
        return is_warned

    def fields(self, row: int) -> dict[str, Any]:
        """One unit's status, warnings, statistics and info."""
        status, notes = self.verdicts[self.verdict_of_unit[row]]
        info = cast(
            Findings, {name: column[row].item() for name, column in self.scalar_findings.items()}
        )
        if self.values_by_start is not None:
            values = self.values_by_start[row]
            info["log_likelihood_by_start"] = values[values > -np.inf].tolist()
        checks = [] if self.excess is None else [excess_findings(self.excess[row])]
        if self.misfits is not None:
            checks.append((self.panel_findings, misfit_notes(self.misfits[row])))
        if self.sd_ratios is not None:
            checks.append(judge_widths(self.entry_paths, self.sd_ratios[row]))
        if self.is_small_outbreak is not None and self.is_small_outbreak[row]:
            checks.append(({}, [SMALL_OUTBREAK_NOTE]))
        statistics = {
            path: {key: column[row, ...] for key, column in columns.items()}
            for path, columns in self.statistics.items()
        }
        return {
            "status": status,
            "warnings": [*notes, *(note for _, more in checks for note in more)],
            "statistics": statistics,
            "info": info | {key: value for more, _ in checks for key, value in more.items()},  # type: ignore[operator]
        }
