"""Pareto-smoothed importance weights (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

ArviZ has this too, but 0.23 and 1.x expose it in different places and with opposite signs.
"""

import numpy as np

LARGEST_K_HAT = 0.7


def _fit_tail(exceedances: np.ndarray) -> tuple[float, float]:
    """The generalised Pareto's shape and scale for sorted values (Zhang and Stephens 2009)."""
    size, grid_size = len(exceedances), 30 + int(np.sqrt(len(exceedances)))
    grid_offsets = 1 - np.sqrt(grid_size / (np.arange(grid_size) + 0.5))
    grid = 1 / exceedances[-1] + grid_offsets / (3 * exceedances[int(size / 4 + 0.5) - 1])
    shapes = np.log1p(-np.outer(grid, exceedances)).mean(1)
    profile_log_likelihood = size * (np.log(-grid / shapes) - shapes - 1)
    theta = np.exp(profile_log_likelihood - np.logaddexp.reduce(profile_log_likelihood)) @ grid
    shape = np.log1p(-theta * exceedances).mean()
    # A weak prior, worth ten values, pulls the shape towards 1/2.
    return (size * shape + 5) / (size + 10), -shape / theta


def smooth_weights(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised weights, and k-hat. It is infinite if the tail is too thin to judge."""
    weights = np.exp(log_weights - np.max(log_weights))
    tail_size = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    order = np.argsort(weights)
    tail, cutoff = order[-tail_size:], weights[order[-tail_size - 1]]
    exceedances = weights[tail] - cutoff
    if np.ptp(weights) < 1e-9:
        return weights / weights.sum(), 0.0
    if tail_size < 5 or exceedances[int(tail_size / 4 + 0.5) - 1] <= 1e-200:
        return weights / weights.sum(), np.inf
    shape, scale = _fit_tail(exceedances)
    survival = 1 - (np.arange(tail_size) + 0.5) / tail_size
    weights[tail] = np.minimum(cutoff + scale * np.expm1(-shape * np.log(survival)) / shape, 1.0)
    return weights / weights.sum(), float(shape)
