"""Covariates and reporting windows, laid out on a model's steps."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lawpal_jax.errors import InputError
from lawpal_jax.model.parts import Covariate

MOST_STEPS = 1_000_000
# Times come from decimal text and from sums of steps, so they match only to within this.
TIME_SLACK = 1e-6


class Timeline(NamedTuple):
    """What each step needs besides the state. Every array's first axis is the step."""

    start: Any
    """The time at which the step begins."""
    drivers: dict[str, Any]
    """Values for each sub-step that rates read from ``p``: covariates, and any given noise."""
    opens: dict[str, Any]
    """Whether a window opens with the step, for streams whose windows span several steps."""
    weekday: Any
    """Of the step's end, from 0 for Monday."""
    completeness: dict[str, Any]
    """The share of a report that has come in, for streams whose latest ones are incomplete."""
    is_real: Any = None
    """False for the steps that only pad it to a common length."""


def covariate_edges(name: str, covariate: Covariate) -> np.ndarray:
    values = np.asarray(covariate.values, dtype=float)
    if values.ndim == 0 or len(values) == 0:
        raise InputError(f"Covariate {name!r} needs at least one row of values.")
    if not np.all(np.isfinite(values)):
        row = int(np.argwhere(~np.isfinite(values))[0, 0])
        raise InputError(f"Covariate {name!r} is missing or infinite at index {row}.")
    even = covariate.start + covariate.every * np.arange(len(values) + 1)
    edges = np.asarray(even if covariate.edges is None else covariate.edges, dtype=float)
    if edges.shape != even.shape or not np.all(np.diff(edges) > 0):
        raise InputError(
            f"Covariate {name!r} needs {len(even)} increasing edges, to bound its rows."
        )
    return edges


def covariate_rows(
    name: str, covariate: Covariate, starts: np.ndarray, step: float, substeps: int
) -> np.ndarray:
    """The row that holds in each sub-step of each step."""
    edges = covariate_edges(name, covariate)
    times = starts[:, None] + step / substeps * (np.arange(substeps) + TIME_SLACK)
    rows = np.searchsorted(edges, times, side="right") - 1
    if rows.min() < 0 or rows.max() >= len(edges) - 1:
        raise InputError(
            f"Covariate {name!r} covers times {edges[0]:g} to {edges[-1]:g}, but it is "
            f"needed from {starts[0]:g} to {starts[-1] + step:g}."
        )
    return rows


def lay_out(
    covariates: Mapping[str, Covariate], step: float, substeps: int, steps: int, first: int = 0
) -> Timeline:
    """The timeline of ``steps`` steps, after the ``first`` have passed."""
    if first + steps > MOST_STEPS:
        raise InputError(
            f"That takes {first + steps:,} steps of length {step:g}, past the limit of "
            f"{MOST_STEPS:,}. Check the times for a typing error."
        )
    starts = step * np.arange(first, first + steps, dtype=float)
    drivers = {
        name: np.asarray(item.values, dtype=float)[
            covariate_rows(name, item, starts, step, substeps)
        ]
        for name, item in covariates.items()
    }
    return Timeline(starts, drivers, {}, np.round(starts + step - 1) % 7, {})
