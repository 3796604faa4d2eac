"""Correlate the futures of separate units, so that the intervals of their sum are wide enough.

Each unit keeps its samples, and only their order changes. In future j, unit i takes the sample
whose rank is that of

    z_ij = sqrt(rho) c_j + sqrt(1 - rho) n_ij,

where c and n are independent standard normals. That is a Gaussian copula with one correlation, rho,
applied as in the Schaake shuffle of Clark et al. (2004):

    https://doi.org/10.1175/1525-7541%282004%29005%3C0243%3ATSSAMF%3E2.0.CO%3B2

rho is estimated by the method of moments from past errors e_ti, with weights w_ti. Both have the
shape (windows, units), and are called ``errors`` and ``weights``:

    rho = sum over t and i != k of w_ti w_tk e_ti e_tk  /  (v sum over t and i != k of w_ti w_tk),
    v   = sum of (w e)^2 / sum of w^2.
"""

import numpy as np
from scipy.special import ndtri

from lawpal_jax.shapes import Float, Int

# The estimate can exceed 1. This cap leaves each unit some variation of its own.
_MAX_CORRELATION = 0.95


def error_correlation(
    ranks: Float[np.ndarray, "reports units"],
    expected: Float[np.ndarray, "reports units"],
    horizon: int,
) -> float:
    """Estimate rho, the correlation that gives the past errors of the total the right variance.

    ``ranks`` are the PIT residuals, and ``expected`` the predicted counts. A forecast's error is
    about the sum of the next ``horizon`` one-step errors, so e is that sum of the residuals' normal
    quantiles. w is the mean expected count in the same window, over the square root of its total
    over the units. With too few reports or units, the estimate is 0.
    """
    if len(ranks) < 2 * horizon or ranks.shape[1] < 2:
        return 0.0
    windows = np.lib.stride_tricks.sliding_window_view
    errors = windows(ndtri(ranks), horizon, 0).sum(-1)
    weights = windows(expected, horizon, 0).mean(-1)
    is_known = np.isfinite(errors + weights)
    errors, weights = np.where(is_known, errors, 0.0), np.where(is_known, weights, 0.0)
    weights /= np.maximum(weights.sum(1, keepdims=True), 1e-300) ** 0.5

    def cross_products(terms: np.ndarray) -> float:
        """The sum over windows, and over pairs of different units, of the terms' products."""
        return float(np.sum(terms.sum(1) ** 2) - np.sum(terms**2))

    if cross_products(weights) <= 0:
        return 0.0
    variance = np.sum((weights * errors) ** 2) / np.sum(weights**2)
    correlation = cross_products(weights * errors) / (variance * cross_products(weights))
    return float(np.clip(correlation, 0.0, _MAX_CORRELATION))


def coupled_rows(
    totals: list[Float[np.ndarray, " samples"]],
    correlation: float,
    count: int,
    rng: np.random.Generator,
) -> list[Int[np.ndarray, " count"]]:
    """For each unit, the index of the sample that it takes in each of ``count`` joint futures.

    ``totals`` has, for each unit, a number for each sample by which the samples are ranked.
    """
    common, rows = rng.standard_normal(count), []
    for unit_totals in totals:
        normals = correlation**0.5 * common + (1 - correlation) ** 0.5 * rng.standard_normal(count)
        ranks = normals.argsort().argsort() * len(unit_totals) // count
        rows.append(np.argsort(unit_totals, kind="stable")[ranks])
    return rows
