"""Scores of forecasts that are given as samples along the first axis.

For an observation y, independent samples X and X', and their quantile q_p at level p,

    CRPS = E|X - y| - E|X - X'| / 2
    WIS  = 2 mean over p of (y - q_p) (p - 1[y < q_p]).

Lower is better for both. ``coverage`` should average to its interval's level.

Bracher, Ray, Gneiting and Reich (2021): https://doi.org/10.1371/journal.pcbi.1008618
"""

from collections.abc import Sequence

import numpy as np

from lawpal_jax.analysis.forecast.result import HUB_LEVELS, tidy_levels
from lawpal_jax.errors import InputError
from lawpal_jax.numerics.concrete import Floats, unmasked

__all__ = ["coverage", "crps", "weighted_interval_score"]


def crps(observed: Floats | float, samples: Floats) -> np.ndarray:
    """The continuous ranked probability score of the samples' empirical distribution.

    Args:
        observed: The values that were observed.
        samples: The forecast's samples, along the first axis.

    Returns:
        A score for each observation.
    """
    ordered = np.sort(unmasked(samples), axis=0)
    count = len(ordered)
    # For n sorted samples, E|X - X'| / 2 = sum over i from 0 of (2 i - n + 1) x_i / n^2.
    half_mean_difference = np.tensordot(2 * np.arange(count) - count + 1, ordered, 1) / count**2
    return np.abs(ordered - unmasked(observed)).mean(0) - half_mean_difference


def weighted_interval_score(
    observed: Floats | float, samples: Floats, levels: Sequence[float] = HUB_LEVELS
) -> np.ndarray:
    """The weighted interval score of Bracher et al. (2021), from a median and central intervals.

    Args:
        observed: The values that were observed.
        samples: The forecast's samples, along the first axis.
        levels: The median, and pairs that are symmetric about it.

    Returns:
        A score for each observation.
    """
    tidy = tidy_levels(levels)
    if len(tidy) % 2 == 0 or not np.allclose(tidy + tidy[::-1], 1):
        raise InputError("The levels must be the median and pairs that are symmetric about it.")
    quantiles = np.quantile(unmasked(samples), tidy, axis=0, method="inverted_cdf")
    errors = unmasked(observed) - quantiles
    return 2 * np.mean(errors * (tidy.reshape(-1, *[1] * (errors.ndim - 1)) - (errors < 0)), axis=0)


def coverage(observed: Floats | float, samples: Floats, level: float = 0.9) -> np.ndarray:
    """Whether the central interval, with its ends, holds each observation: 1 if so, or else 0.

    Args:
        observed: The values that were observed.
        samples: The forecast's samples, along the first axis.
        level: The interval's probability.

    Returns:
        A value for each observation, and NaN where that is missing.
    """
    observed, samples = unmasked(observed), unmasked(samples)
    low, high = np.quantile(
        samples, tidy_levels([(1 - level) / 2, (1 + level) / 2]), axis=0, method="inverted_cdf"
    )
    return np.where(np.isnan(observed + low), np.nan, (low <= observed) & (observed <= high))
