"""Monte Carlo adjusted profile (MCAP): a confidence interval from a noisy profile likelihood.

The profile is smoothed by local quadratic regression. Near its peak it is a + b x + c x^2, where b
is ``gradient`` and c is ``curvature``, so the maximum lies at x = -b / (2 c). That place has a
statistical variance, and by the delta method a Monte Carlo variance:

    v_stat = -1 / (2 c)
    v_mc   = J Cov(a, b, c) J',    J = (0, -1 / (2 c), b / (2 c^2)).

The interval holds the values whose smoothed log-likelihood is above

    cutoff = maximum - drop (1 + v_mc / v_stat),

where ``drop`` is the fall that would bound the interval without Monte Carlo error: 1.92 for 95%.

Ionides, Bretó, Park, Smith and King (2017): https://doi.org/10.1098/rsif.2017.0126
"""

from typing import NamedTuple

import numpy as np

from lawpal_jax.shapes import Float

# The share of the points in each local regression, and the size of the grid on which the smoothed
# profile is evaluated. Both are the defaults of ``mcap`` in the R package pomp.
_SPAN, _GRID_POINTS = 0.75, 1000


class AdjustedInterval(NamedTuple):
    """A confidence interval that is widened for the Monte Carlo error of its profile."""

    ends: tuple[float, float]
    """The two ends. One is infinite if the smoothed profile does not fall to the cutoff there."""
    cutoff: float
    """The smoothed log-likelihood at the ends."""
    se: float
    """The Monte Carlo standard error of the parameter's value at the maximum."""


def _local_quadratic(
    centre: float,
    values: Float[np.ndarray, " points"],
    log_likelihoods: Float[np.ndarray, " points"],
) -> tuple[Float[np.ndarray, "3"], Float[np.ndarray, "3 3"]]:
    """Fit a quadratic around ``centre`` by least squares, with tricube weights (1 - |u|^3)^3.

    Returns the coefficients of 1, x and x^2, where x is the offset from the centre, and their
    covariance. u is x over the bandwidth, which reaches the nearest ``_SPAN`` of the points, and at
    least six if there are so many.
    """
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
    values: Float[np.ndarray, " points"], log_likelihoods: Float[np.ndarray, " points"], drop: float
) -> AdjustedInterval:
    """The adjusted interval, from noisy profile log-likelihoods at these values of a parameter.

    ``drop`` is the fall from the maximum that would bound the interval without Monte Carlo error.
    """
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
