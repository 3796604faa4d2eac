"""Intervals from a profile with Monte Carlo error (Ionides, Bretó, Park, Smith and King 2017)."""

from typing import NamedTuple

import numpy as np

_SPAN, _GRID = 0.75, 1000


class Adjusted(NamedTuple):
    ends: tuple[float, float]
    """Infinite where the smoothed profile does not fall to the cutoff."""
    cutoff: float
    se: float
    """The Monte Carlo standard error of the maximum's place."""


def _local_quadratic(
    at: float, values: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients of 1, x and x^2 around a point, by tricube weights, and their covariance."""
    gaps = values - at
    reach = np.sort(np.abs(gaps))[min(max(int(_SPAN * len(gaps)), 6), len(gaps)) - 1]
    roots = np.sqrt(np.maximum(1 - np.abs(gaps / reach) ** 3, 0.0) ** 3)
    design = np.vander(gaps, 3, increasing=True) * roots[:, None]
    solver = np.linalg.pinv(design)
    found = solver @ (heights * roots)
    variance = np.sum((heights * roots - design @ found) ** 2) / max(np.sum(roots > 0) - 3, 1)
    return found, variance * solver @ solver.T


def adjusted_interval(values: np.ndarray, heights: np.ndarray, drop: float) -> Adjusted:
    """``drop`` is the fall from the maximum that would bound the interval without that error."""
    grid = np.linspace(values.min(), values.max(), _GRID)
    smooth = np.array([_local_quadratic(at, values, heights)[0][0] for at in grid])
    (_, slope, bend), covariance = _local_quadratic(grid[smooth.argmax()], values, heights)
    if not bend < 0:
        return Adjusted((-np.inf, np.inf), float(smooth.max() - drop), np.inf)
    effects = np.array([0.0, -1 / (2 * bend), slope / (2 * bend**2)])
    variance = effects @ covariance @ effects
    cutoff = smooth.max() - drop * (1 - 2 * bend * variance)
    first, last = np.flatnonzero(smooth >= cutoff)[[0, -1]]
    ends = grid[first] if first else -np.inf, grid[last] if last < _GRID - 1 else np.inf
    return Adjusted(ends, float(cutoff), float(np.sqrt(variance)))
