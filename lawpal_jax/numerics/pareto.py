"""Pareto-smoothed importance weights (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

A generalised Pareto distribution is fitted to the M largest of S weights, where M = min(S / 5,
3 sqrt(S)). With u the next largest weight, and k and sigma the fitted shape and scale, those M are
replaced by the quantiles

    u + sigma ((1 - p)^-k - 1) / k,    p = (i - 1/2) / M,    i = 1, ..., M,

capped at the largest weight. The estimate of k, called k-hat, says how heavy the tail is. See
https://arxiv.org/abs/1507.02646.

ArviZ has this too, but 0.23 and 1.x expose it in different places and with opposite signs.
"""

import numpy as np

from lawpal_jax.shapes import Float

# The paper's threshold, above which an estimate from the weights is unreliable.
MAX_K_HAT = 0.7


def _fit_tail(exceedances: Float[np.ndarray, " tail"]) -> tuple[float, float]:
    """The generalised Pareto's shape and scale for sorted values (Zhang and Stephens 2009).

    With theta = -shape / scale, the shape's maximum-likelihood estimate is mean(log(1 - theta x)).
    Theta is averaged over a grid, with the profile likelihood as its weight.
    """
    size, grid_size = len(exceedances), 30 + int(np.sqrt(len(exceedances)))
    grid_offsets = 1 - np.sqrt(grid_size / (np.arange(grid_size) + 0.5))
    grid = 1 / exceedances[-1] + grid_offsets / (3 * exceedances[int(size / 4 + 0.5) - 1])
    shapes = np.log1p(-np.outer(grid, exceedances)).mean(1)
    profile_log_likelihood = size * (np.log(-grid / shapes) - shapes - 1)
    theta = np.exp(profile_log_likelihood - np.logaddexp.reduce(profile_log_likelihood)) @ grid
    shape = np.log1p(-theta * exceedances).mean()
    # A weak prior, worth ten values, pulls the shape towards 1/2.
    return (size * shape + 5) / (size + 10), -shape / theta


def smooth_weights(
    log_weights: Float[np.ndarray, " draws"],
) -> tuple[Float[np.ndarray, " draws"], float]:
    """The smoothed weights, normalised to sum to 1, and k-hat.

    K-hat is 0 if the weights are all equal. It is infinite if the tail has too few distinct weights
    to fit. In both cases the weights are not smoothed.
    """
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
