"""Summarise estimates by a mean, an sd and an interval, in arrays labelled by time and stratum.

A filter gives only a mean and a variance for each variable. Each ``*_quantiles`` function turns
those into quantiles by moment matching: it takes the distribution with that mean and variance from
a family that suits the variable's range. They all take ``levels`` of shape (levels,), and a
``mean`` and a ``variance`` of one shape. They return an array of shape (levels, *mean.shape).
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy import special  # Importing scipy.stats would add a second to a command.

from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.model.declaration import Model
from lawpal_jax.numerics.concrete import Floats
from lawpal_jax.shapes import Bool, Float

if TYPE_CHECKING:
    import xarray as xr

STATISTICS = ["mean", "sd", "lower", "median", "upper"]
QuantileFunction = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""A function from probability levels, means and variances to quantiles."""


def interval_levels(level: float) -> Float[np.ndarray, " levels"]:
    """The quantile levels of a central interval's lower end, its median and its upper end."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, not {level}.")
    return np.array([(1 - level) / 2, 0.5, (1 + level) / 2])


def usable_draws(samples: Float[np.ndarray, "draws ..."]) -> Bool[np.ndarray, " draws"]:
    """A mask of the draws that have no NaN. It warns if some have, and raises if all do."""
    usable = ~np.isnan(samples).reshape(len(samples), -1).any(1)
    if not usable.any():
        raise InputError("Every draw of the parameters is invalid, or makes the data impossible.")
    if not usable.all():
        message = (
            f"{np.sum(~usable)} draws are invalid or make the data impossible, and are left out."
        )
        warnings.warn(message, LawpalWarning, stacklevel=4)
    return usable


def describe_samples(
    samples: Float[np.ndarray, "draws ..."], level: float
) -> Float[np.ndarray, "statistics ..."]:
    """The ``STATISTICS`` of the usable draws, stacked along a first axis."""
    samples = samples[usable_draws(samples)]
    quantiles = np.quantile(samples, interval_levels(level), axis=0)
    return np.stack([samples.mean(0), samples.std(0, ddof=1), *quantiles])


def _quantiles_by_bisection(
    cdf: Callable[[np.ndarray], np.ndarray],
    levels: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> np.ndarray:
    """The least whole number at which ``cdf`` reaches each level.

    The search starts from Cantelli's inequality, by which the quantile at level p lies between mean
    - sd sqrt((1 - p) / p) and mean + sd sqrt(p / (1 - p)).
    """
    odds = levels / (1 - levels)
    low = np.maximum(np.floor(mean - np.sqrt(variance / odds)), 0.0)
    high = np.ceil(mean + np.sqrt(variance * odds))
    for _ in range(int(np.nan_to_num(high - low).max(initial=0)).bit_length()):
        middle = np.floor((low + high) / 2)
        reaches_level = cdf(middle) >= levels
        low, high = np.where(reaches_level, low, middle + 1), np.where(reaches_level, middle, high)
    return high


def count_quantiles(levels: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Quantiles of a count with these moments, which are never below zero.

    If the variance exceeds the mean, the count is negative binomial, with size = mean^2 / (variance
    - mean). Otherwise it is the constant mean - variance, plus a Poisson count whose mean is the
    variance.
    """
    levels = levels.reshape(-1, *[1] * mean.ndim)
    # The margin keeps rounding error from making a Poisson count look overdispersed.
    is_overdispersed = variance > mean * (1 + 1e-6) + 1e-12
    safe_mean = np.where(is_overdispersed, np.maximum(mean, 1e-12), 1)
    safe_variance = np.where(is_overdispersed, variance, 2)
    size = safe_mean**2 / (safe_variance - safe_mean)
    poisson_mean = np.where(is_overdispersed, 0, np.minimum(variance, mean))
    poisson = _quantiles_by_bisection(
        lambda count: special.pdtr(count, poisson_mean), levels, poisson_mean, poisson_mean
    )
    # The exact inverse is slow for large counts, where a gamma is as good.
    is_large = is_overdispersed & (safe_mean > 1e4)
    negative_binomial = _quantiles_by_bisection(
        lambda count: special.betainc(size, count + 1, safe_mean / safe_variance),
        levels,
        *np.where(is_large, 0.0, [safe_mean, safe_variance]),
    )
    gamma = np.round(amount_quantiles(levels, safe_mean, safe_variance))
    return np.where(
        is_large,
        gamma,
        np.where(is_overdispersed, negative_binomial, np.round(mean - poisson_mean) + poisson),
    )


def amount_quantiles(levels: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Quantiles of the gamma with these moments, for an amount that need not be whole."""
    has_variance = (mean > 0) & (variance > 1e-12 * mean**2)
    safe_mean = np.where(has_variance, mean, 1.0)
    safe_variance = np.where(has_variance, variance, 1.0)
    levels = levels.reshape(-1, *[1] * mean.ndim)
    gamma = special.gammaincinv(safe_mean**2 / safe_variance, levels) * safe_variance / safe_mean
    return np.where(has_variance, gamma, np.maximum(mean, 0.0))


def signed_quantiles(levels: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Quantiles of the normal with these moments, for a variable that may be negative."""
    return mean + np.sqrt(variance) * special.ndtri(levels.reshape(-1, *[1] * mean.ndim))


def with_upper_bound(quantiles: QuantileFunction, bound: np.ndarray) -> QuantileFunction:
    """Adapt a quantile function for non-negative variables to one that stays within ``bound``.

    Where the mean is above half the bound, ``quantiles`` is applied to the distance bound - x, so
    that the distribution is skewed away from the bound as it would be from 0.
    """

    def bounded_quantiles(levels: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        is_near_bound = mean > bound / 2
        distance = np.where(is_near_bound, np.maximum(bound - mean, 0.0), 0.0)
        reflected = bound - quantiles(1 - levels, distance, np.where(is_near_bound, variance, 0.0))
        return np.clip(
            np.where(is_near_bound, reflected, quantiles(levels, mean, variance)), 0.0, bound
        )

    return bounded_quantiles


def probability_quantiles(levels: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Quantiles of the Beta with these moments, or of the normal where no Beta has them."""
    levels = levels.reshape(-1, *[1] * mean.ndim)
    has_beta = (variance > 1e-18) & (variance < mean * (1 - mean))
    safe_mean = np.where(has_beta, mean, 0.5)
    # Beta(a, b) has the variance mean (1 - mean) / (a + b + 1). The concentration is a + b.
    concentration = safe_mean * (1 - safe_mean) / np.where(has_beta, variance, 0.1) - 1
    beta = special.betaincinv(safe_mean * concentration, (1 - safe_mean) * concentration, levels)
    normal = np.clip(signed_quantiles(levels, mean, variance), 0.0, np.where(mean > 1, np.inf, 1.0))
    return np.where(has_beta, beta, normal)


def multiplier_quantiles(levels: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Quantiles of the log-normal with these moments, for a noise that multiplies a rate."""
    log_variance = np.log1p(variance / mean**2)
    return mean * np.exp(
        np.sqrt(log_variance) * special.ndtri(levels.reshape(-1, *[1] * mean.ndim))
        - log_variance / 2
    )


def labelled_summary(
    model: Model,
    data: Counts,
    times: Floats,
    summary: Float[np.ndarray, "statistics times ..."],
    axes: tuple[str, ...],
    name: str,
    level: float,
) -> xr.DataArray:
    """Wrap a summary as an xarray by statistic, time and the strata named in ``axes``.

    ``times`` are in the model's time, and are labelled by the data's dates or numbers.
    """
    import xarray as xr

    coords = {"statistic": STATISTICS, "time": data.calendar.labels(times)}
    coords |= {axis: list(model.structure.labels[axis]) for axis in axes}
    return xr.DataArray(summary, coords, list(coords), name, {"level": level})
