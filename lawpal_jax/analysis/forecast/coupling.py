"""Make the futures of separate units rise and fall together, so that their sum is wide enough.

Each unit keeps its own samples. They are put in the order of a Gaussian copula's, as in the shuffle
of Clark et al. (2004).
"""

import numpy as np
from scipy.special import ndtri

_MOST_CORRELATION = 0.95


def error_correlation(ranks: np.ndarray, expected: np.ndarray, horizon: int) -> float:
    """The correlation between units that gives their past total's errors the right variance.

    Both arrays are by report and unit: PIT residuals, and the counts that were expected. A
    forecast's error is about the sum of the next ``ahead`` one-step errors.
    """
    if len(ranks) < 2 * horizon or ranks.shape[1] < 2:
        return 0.0
    windows = np.lib.stride_tricks.sliding_window_view
    errors, weights = (
        windows(ndtri(ranks), horizon, 0).sum(-1),
        windows(expected, horizon, 0).mean(-1),
    )
    is_known = np.isfinite(errors + weights)
    errors, weights = np.where(is_known, errors, 0.0), np.where(is_known, weights, 0.0)
    weights /= np.maximum(weights.sum(1, keepdims=True), 1e-300) ** 0.5

    def cross_products(terms: np.ndarray) -> float:
        return float(np.sum(terms.sum(1) ** 2) - np.sum(terms**2))

    if cross_products(weights) <= 0:
        return 0.0
    variance = np.sum((weights * errors) ** 2) / np.sum(weights**2)
    correlation = cross_products(weights * errors) / (variance * cross_products(weights))
    return float(np.clip(correlation, 0.0, _MOST_CORRELATION))


def coupled_rows(
    totals: list[np.ndarray], correlation: float, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """For each unit, the sample that goes in each future. ``totals`` rank the unit's samples."""
    common, rows = rng.standard_normal(count), []
    for unit_totals in totals:
        normals = correlation**0.5 * common + (1 - correlation) ** 0.5 * rng.standard_normal(count)
        ranks = normals.argsort().argsort() * len(unit_totals) // count
        rows.append(np.argsort(unit_totals, kind="stable")[ranks])
    return rows
