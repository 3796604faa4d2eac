"""The misfit: how far a log-likelihood lies below that of a random walk through the counts.

A model that predicts far worse than the last count does is wrong, or is at a poor optimum.

The baseline is a normal random walk in log(1 + y). For each series, v is the mean squared change in
that between successive counts. A count y then has the variance and the rough log density

    V = v + 0.1^2 + 1 / (1 + y)
    term = -log(1 + y) - (1 + log(2 pi V)) / 2

The last part of V is Poisson error. The term starts with the log Jacobian, and takes the squared
standardised residual at its mean of 1.
"""

import numpy as np

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.shapes import Float

# Keeps the baseline from being too sharp for a smooth series of large counts.
_MIN_WALK_SD = 0.1


def _random_walk_terms(
    counts: Float[np.ndarray, "units steps series"],
) -> Float[np.ndarray, "units steps series"]:
    """Each count's rough log density under the random walk.

    A missing count gives NaN, and the walk steps over it. A series with a single count has v = 1.
    """
    logs, steps = np.log1p(np.abs(counts)), np.arange(counts.shape[1])[:, None]
    last_observed = np.maximum.accumulate(np.where(np.isnan(logs), 0, steps), axis=1)
    squared_changes = (logs[:, 1:] - np.take_along_axis(logs, last_observed[:, :-1], axis=1)) ** 2
    pairs = np.sum(~np.isnan(squared_changes), axis=1, keepdims=True)
    variance = np.where(
        pairs, np.nansum(squared_changes, axis=1, keepdims=True) / np.maximum(pairs, 1), 1.0
    )
    total_variance = variance + _MIN_WALK_SD**2 + 1 / (1 + np.abs(counts))
    return -logs - (1 + np.log(2 * np.pi * total_variance)) / 2


def misfit(aligned: Aligned, log_likelihoods: np.ndarray) -> Float[np.ndarray, " units"]:
    """The random walk's log-likelihood minus each unit's, divided by its number of counts."""
    if aligned.constants:  # An individual-based model's data are test results, and not counts.
        return np.zeros(len(log_likelihoods))
    tables = [np.reshape(counts, (*counts.shape[:2], -1)) for counts in aligned.counts.values()]
    terms = _random_walk_terms(np.concatenate(tables, axis=2))
    number_of_counts = np.maximum(np.sum(~np.isnan(terms), axis=(1, 2)), 1)
    return (np.nansum(terms, axis=(1, 2)) - log_likelihoods) / number_of_counts
