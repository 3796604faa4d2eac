"""Correct draws from an approximate posterior by importance sampling, with a particle filter.

Both posteriors have the same prior, so a draw's weight is

    w = exact likelihood / approximate likelihood

A particle filter estimates the first. The weights are then Pareto-smoothed, and the fitted shape
k-hat says whether they can be trusted (Vehtari et al. 2024, https://arxiv.org/abs/1507.02646).
"""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.target.identity import fitted_identity
from lawpal_jax.likelihood.methods import Likelihood
from lawpal_jax.model.dynamics import nth
from lawpal_jax.numerics.parallel import in_parallel
from lawpal_jax.numerics.pareto import smooth_weights
from lawpal_jax.numerics.trees import Trees, by_path
from lawpal_jax.numerics.xla.cache.identity import Identity
from lawpal_jax.storage.checkpoints import Checkpoint, State, in_rounds
from lawpal_jax.storage.fingerprints import fingerprint

# The draws that are weighed in parallel, between chances to save the checkpoint.
_DRAWS_PER_ROUND = 20
# How many stored ratios are computed again, if a checkpoint's identity cannot vouch for it.
_CHECKED_ROWS = 5


class SmoothedWeights(NamedTuple):
    """Pareto-smoothed weights that sum to 1, with their k-hat and effective sample size."""

    weights: np.ndarray
    k_hat: float
    ess: float


def log_ratios(
    exact: Likelihood,
    approximate: Likelihood,
    draws: Trees,
    seed: int,
    checkpoint: Path | None,
    progress: bool,
) -> np.ndarray:
    """log(exact likelihood / approximate likelihood) at each row of ``draws``.

    It is minus infinity where either likelihood is 0. The work goes in rounds, between which it may
    be saved to ``checkpoint``.
    """
    count, root_key = len(jax.tree.leaves(draws)[0]), jax.random.key(seed)

    def log_ratio(row: int) -> float:
        params = nth(draws, row)
        exact_key, approximate_key = jax.random.split(jax.random.fold_in(root_key, row))
        log_approximate = float(
            approximate.estimator.total(params, approximate.aligned, approximate_key)
        )
        return (
            float(exact.estimator.total(params, exact.aligned, exact_key)) - log_approximate
            if log_approximate > -np.inf
            else -np.inf
        )

    def advance(state: State, index: int) -> tuple[State, int]:
        rows = range(index * _DRAWS_PER_ROUND, min((index + 1) * _DRAWS_PER_ROUND, count))
        return {"ratios": np.append(state["ratios"], in_parallel(log_ratio, rows))}, index + 1

    def agrees(state: State) -> bool:
        """Whether some stored ratios come out the same again, as each row has a fixed key."""
        rows = np.unique(np.linspace(0, len(state["ratios"]) - 1, _CHECKED_ROWS).astype(int))
        return rows[-1] < count and np.allclose(in_parallel(log_ratio, rows), state["ratios"][rows])

    def identify() -> Identity:
        identity = fitted_identity(exact.estimator.model, nth(draws, 0), [exact.data])
        kernels = [repr(likelihood.estimator.kernel) for likelihood in (exact, approximate)]
        parts = [identity.digest, kernels, exact.aligned, "importance", by_path(draws), seed]
        return identity._replace(digest=fingerprint(parts))

    # The file does not hold the draws, and another release may make different ones.
    resumable = Checkpoint(checkpoint, identify, agrees, is_portable=False)
    rounds, empty = -(-count // _DRAWS_PER_ROUND), {"ratios": np.zeros(0)}
    last = in_rounds("Particle filters", rounds, advance, empty, resumable, progress)
    return last["ratios"]


def smooth_log_ratios(ratios: np.ndarray) -> SmoothedWeights:
    """Turn log ratios into smoothed importance weights."""
    if not np.any(ratios > -np.inf):
        raise InputError("The particles died at every draw. Use more of them.")
    weights, k_hat = smooth_weights(ratios)
    return SmoothedWeights(weights, k_hat, float(1 / np.sum(weights**2)))


def weighted_statistics(values: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The weighted mean, sd, and 5% and 95% quantiles of draws along the first axis."""
    mean = np.average(values, 0, weights)
    low, high = np.quantile(values, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf")
    return {
        "mean": mean,
        "sd": np.sqrt(np.average((values - mean) ** 2, 0, weights)),
        "q05": low,
        "q95": high,
    }
