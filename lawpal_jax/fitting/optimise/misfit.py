"""Whether a log-likelihood is so low that the optimum, or the model, must be wrong."""

import numpy as np

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.shapes import Float

_MIN_WALK_SD = 0.1


def _random_walk_terms(counts: Float[np.ndarray, "units steps series"]) -> np.ndarray:
    """Roughly, for a random walk on the log scale that has Poisson error at least.

    A missing count has NaN, and the walk steps over it.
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
    """How far each unit's lies below a model that only knows the last count, for each count."""
    if aligned.constants:  # Tests of individuals are no counts.
        return np.zeros(len(log_likelihoods))
    tables = [np.reshape(counts, (*counts.shape[:2], -1)) for counts in aligned.counts.values()]
    terms = _random_walk_terms(np.concatenate(tables, axis=2))
    number_of_counts = np.maximum(np.sum(~np.isnan(terms), axis=(1, 2)), 1)
    return (np.nansum(terms, axis=(1, 2)) - log_likelihoods) / number_of_counts
