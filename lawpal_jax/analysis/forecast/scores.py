"""Scores of forecasts given as samples along the first axis. Lower is better."""

from collections.abc import Sequence

import numpy as np

from lawpal_jax.analysis.forecast.result import HUB_LEVELS, tidy_levels
from lawpal_jax.errors import InputError
from lawpal_jax.numerics.concrete import Floats, unmasked

__all__ = ["coverage", "crps", "weighted_interval_score"]


def crps(observed: Floats | float, samples: Floats) -> np.ndarray:
    """The continuous ranked probability score of the samples' own distribution.

    Args:
        observed: What came.
        samples: The forecast's samples, along the first axis.

    Returns:
        A score for each observation.
    """
    ordered = np.sort(unmasked(samples), axis=0)
    count = len(ordered)
    half_mean_difference = np.tensordot(2 * np.arange(count) - count + 1, ordered, 1) / count**2
    return np.abs(ordered - unmasked(observed)).mean(0) - half_mean_difference


def weighted_interval_score(
    observed: Floats | float, samples: Floats, levels: Sequence[float] = HUB_LEVELS
) -> np.ndarray:
    """The score of Bracher, Ray, Gneiting and Reich (2021), at a median and central intervals.

    Args:
        observed: What came.
        samples: The forecast's samples, along the first axis.
        levels: The median, and pairs that are symmetric about it.

    Returns:
        A score for each observation.
    """
    tidy = tidy_levels(levels)
    if len(tidy) % 2 == 0 or not np.allclose(tidy + tidy[::-1], 1):
        raise InputError("The levels must be the median and pairs that are symmetric about it.")
    errors = unmasked(observed) - np.quantile(
        unmasked(samples), tidy, axis=0, method="inverted_cdf"
    )
    return 2 * np.mean(errors * (tidy.reshape(-1, *[1] * (errors.ndim - 1)) - (errors < 0)), axis=0)


def coverage(observed: Floats | float, samples: Floats, level: float = 0.9) -> np.ndarray:
    """1 where the central interval holds the observation, its ends included, and otherwise 0.

    Args:
        observed: What came.
        samples: The forecast's samples, along the first axis.
        level: That of the interval.

    Returns:
        A value for each observation, and NaN where that is missing.
    """
    observed, samples = unmasked(observed), unmasked(samples)
    low, high = np.quantile(
        samples, tidy_levels([(1 - level) / 2, (1 + level) / 2]), axis=0, method="inverted_cdf"
    )
    return np.where(np.isnan(observed + low), np.nan, (low <= observed) & (observed <= high))
