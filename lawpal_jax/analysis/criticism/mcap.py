"""Intervals from a profile with Monte Carlo error (Ionides, Bretó, Park, Smith and King 2017)."""

from typing import NamedTuple

import numpy as np

_SPAN, _GRID_POINTS = 0.75, 1000


class AdjustedInterval(NamedTuple):
    ends: tuple[float, float]
    """Infinite where the smoothed profile does not fall to the cutoff."""
    cutoff: float
    se: float
    """The Monte Carlo standard error of the maximum's place."""


def _local_quadratic(
    centre: float, values: np.ndarray, log_likelihoods: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients of 1, x and x^2 around a point, by tricube weights, and their covariance."""
    offsets = values - centre
    bandwidth = np.sort(np.abs(offsets))[min(max(int(_SPAN * len(offsets)), 6), len(offsets)) - 1]
    root_weights = np.sqrt(np.maximum(1 - np.abs(offsets / bandwidth) ** 3, 0.0) ** 3)
    design = np.vander(offsets, 3, increasing=True) * root_weights[:, None]
    pseudo_inverse = np.linalg.pinv(design)
    coefficients = pseudo_inverse @ (log_likelihoods * root_weights)
    variance = np.sum((log_likelihoods * root_weights - design @ coefficients) ** 2) / max(
        np.sum(root_weights > 0) - 3, 1
    )
    return coefficients, variance * pseudo_inverse @ pseudo_inverse.T


def adjusted_interval(
    values: np.ndarray, log_likelihoods: np.ndarray, drop: float
) -> AdjustedInterval:
    """``drop`` is the fall from the maximum that would bound the interval without that error."""
    grid = np.linspace(values.min(), values.max(), _GRID_POINTS)
    smoothed = np.array([_local_quadratic(point, values, log_likelihoods)[0][0] for point in grid])
    (_, gradient, curvature), covariance = _local_quadratic(
        grid[smoothed.argmax()], values, log_likelihoods
    )
    if not curvature < 0:
        return AdjustedInterval((-np.inf, np.inf), float(smoothed.max() - drop), np.inf)
    peak_jacobian = np.array([0.0, -1 / (2 * curvature), gradient / (2 * curvature**2)])
    peak_variance = peak_jacobian @ covariance @ peak_jacobian
    cutoff = smoothed.max() - drop * (1 - 2 * curvature * peak_variance)
    first, last = np.flatnonzero(smoothed >= cutoff)[[0, -1]]
    ends = grid[first] if first else -np.inf, grid[last] if last < _GRID_POINTS - 1 else np.inf
    return AdjustedInterval(ends, float(cutoff), float(np.sqrt(peak_variance)))
