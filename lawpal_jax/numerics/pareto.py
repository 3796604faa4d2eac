"""Pareto-smoothed importance weights (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

ArviZ has this too, but 0.23 and 1.x expose it in different places and with opposite signs.
"""

import numpy as np

LARGEST_K_HAT = 0.7


def _fit_tail(excess: np.ndarray) -> tuple[float, float]:
    """The generalised Pareto's shape and scale for sorted values (Zhang and Stephens 2009)."""
    size, points = len(excess), 30 + int(np.sqrt(len(excess)))
    spread = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = 1 / excess[-1] + spread / (3 * excess[int(size / 4 + 0.5) - 1])
    shapes = np.log1p(-np.outer(grid, excess)).mean(1)
    profile = size * (np.log(-grid / shapes) - shapes - 1)
    best = np.exp(profile - np.logaddexp.reduce(profile)) @ grid
    shape = np.log1p(-best * excess).mean()
    # A weak prior, worth ten values, pulls the shape towards 1/2.
    return (size * shape + 5) / (size + 10), -shape / best


def smooth_weights(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised weights, and k-hat. It is infinite if the tail is too thin to judge."""
    weights = np.exp(log_weights - np.max(log_weights))
    size = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    order = np.argsort(weights)
    tail, cutoff = order[-size:], weights[order[-size - 1]]
    excess = weights[tail] - cutoff
    if np.ptp(weights) < 1e-9:
        return weights / weights.sum(), 0.0
    if size < 5 or excess[int(size / 4 + 0.5) - 1] <= 1e-200:
        return weights / weights.sum(), np.inf
    shape, scale = _fit_tail(excess)
    survival = 1 - (np.arange(size) + 0.5) / size
    weights[tail] = np.minimum(cutoff + scale * np.expm1(-shape * np.log(survival)) / shape, 1.0)
    return weights / weights.sum(), float(shape)
