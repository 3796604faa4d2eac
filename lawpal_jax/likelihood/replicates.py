"""Repeated runs of a particle method, combined into one estimate with a standard error.

A particle filter's estimate is unbiased for the likelihood, and not for its logarithm. So the
log-likelihoods l_1, ..., l_n of n runs are averaged on the scale of the likelihood:

    L = log(mean_i exp(l_i))

With L_(i) as the same estimate without run i, the jackknife standard error is

    se = sqrt((n - 1) mean_i (L_(i) - mean_j L_(j))^2)
"""

import itertools
import math
import warnings
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.data.alignment import Aligned, Data
from lawpal_jax.data.simulated import Seed, as_key
from lawpal_jax.errors import InputError, LawpalWarning, require_count
from lawpal_jax.likelihood.block_particles import BlockParticleEstimator
from lawpal_jax.likelihood.estimators import Estimator
from lawpal_jax.likelihood.evaluation import warn_if_impossible
from lawpal_jax.likelihood.methods import Likelihood, Method, as_method, bind
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parameters import Prepared
from lawpal_jax.model.parts import Parameters
from lawpal_jax.numerics.memory import memory_limit
from lawpal_jax.numerics.parallel import in_parallel, map_in_lanes
from lawpal_jax.numerics.placement import on_accelerator
from lawpal_jax.numerics.xla.cache.in_memory import jit_for_model
from lawpal_jax.progress import report_progress, showing_progress
from lawpal_jax.shapes import Float

if TYPE_CHECKING:
    import pandas as pd

# Above this sd of the runs' log-likelihoods, a warning says that the standard error is too small.
# At it, the estimate from ten lognormal runs is 1.8 too low on average, and a third of such
# estimates miss by over 3 standard errors.
_MAX_RELIABLE_SD = 3.0
# A generous bound on the memory that a step needs for each cell or flow of each particle.
_BYTES_PER_VALUE = 48


class Replicates(NamedTuple):
    """Repeated runs of a particle filter."""

    log_likelihood: float
    """The log of the runs' mean likelihood."""
    se: float
    """Its jackknife standard error: infinite if at most one run survived."""
    values: np.ndarray
    """Each run's log-likelihood."""


class BlockReplicates(NamedTuple):
    """Repeated runs of the block particle filter."""

    log_likelihood: float
    """The log of the runs' mean likelihood."""
    se: float
    """Its jackknife standard error: infinite if at most one run survived."""
    values: np.ndarray
    """Each run's log-likelihood."""
    by_block: "pd.DataFrame"
    """A table of the ``log_likelihood`` and ``se`` of each block's counts."""


def log_mean_exp(values: np.ndarray) -> np.ndarray:
    """``log(mean(exp(values)))`` along the first axis, without overflow."""
    return np.logaddexp.reduce(values, axis=0) - np.log(len(values))


def combine_runs(values: Float[np.ndarray, " run"]) -> Replicates:
    """Combine the runs' log-likelihoods into one estimate, with its jackknife standard error."""
    count = len(values)
    leave_one_out = np.array([log_mean_exp(np.delete(values, index)) for index in range(count)])
    se = (
        np.sqrt((count - 1) * leave_one_out.var()) if np.all(np.isfinite(leave_one_out)) else np.inf
    )
    return Replicates(float(log_mean_exp(values)), float(se), values)


def combine_by_block(
    likelihood: Likelihood, values: Float[np.ndarray, "run block"]
) -> "pd.DataFrame":
    """A table of each block's combined log-likelihood and its standard error."""
    import pandas as pd

    stratum = str(likelihood.estimator.blocks)
    labels = pd.Index(likelihood.estimator.model.strata[stratum], name=stratum)
    return pd.DataFrame(
        [combine_runs(block_values)[:2] for block_values in values.T],
        labels,
        ["log_likelihood", "se"],
    )


def spread_notes(runs: Replicates | BlockReplicates) -> list[str]:
    """A list with one warning if the runs differ too widely to trust their mean, or else empty.

    The true mean then rests on rare high values, which a few runs are unlikely to contain.
    """
    finite = runs.values[np.isfinite(runs.values)]
    if len(finite) < 2 or finite.std(ddof=1) <= _MAX_RELIABLE_SD:
        return []
    return [
        f"The particle filter's runs differ widely (sd {finite.std(ddof=1):.1f}), so the "
        "log-likelihood is probably too low, by more than its standard error. Use more particles."
    ]


@jit_for_model(0, 1, 2, 3)
def _vectorised_runs(
    estimator: Estimator,
    by_block: bool,
    count: int,
    lanes: int,
    params: Prepared,
    aligned: Aligned,
    key: Array,
) -> Array:
    """The terms of ``count`` runs, of which ``lanes`` at a time are vectorised.

    On an accelerator many runs then share each kernel, and so the cost of launching it.
    """
    terms = estimator.terms_by_block if by_block else estimator.terms

    def run(index: Array) -> Array:
        return terms(params, aligned, jax.random.fold_in(key, index))

    return map_in_lanes(run, jnp.arange(count), lanes)


def replicate_terms(
    likelihood: Likelihood, params: Prepared, key: Array, count: int, by_block: bool = False
) -> np.ndarray:
    """The terms of ``count`` runs, with axes of runs, of steps and, if ``by_block``, of blocks.

    Run i has the key ``fold_in(key, i)``.
    """
    require_count("replicates", count, least=2, most=10_000)

    estimator, _, aligned = likelihood
    terms = estimator.terms_by_block if by_block else estimator.terms

    def run(index: int) -> np.ndarray:
        with showing_progress(False):  # One run's progress would be mistaken for that of them all.
            run_terms = np.asarray(terms(params, aligned, jax.random.fold_in(key, index)))
        report_progress(next(finished) / count)
        return run_terms

    finished = itertools.count(1)
    with likelihood.on_suitable_device((params, key), count):
        if not (on_accelerator() and estimator.is_random):
            return np.stack(in_parallel(run, range(count)))
        bytes_per_run = (
            _BYTES_PER_VALUE * estimator.numbers_per_step(aligned) * estimator.model.substeps
        )
        # The runs of one round may take a quarter of the device's memory.
        rounds = math.ceil(count / max(memory_limit() // (4 * bytes_per_run), 1))
        return np.asarray(
            _vectorised_runs(estimator, by_block, count, -(-count // rounds), params, aligned, key)
        )


def run_replicates(
    likelihood: Likelihood, params: Prepared, key: Array, count: int
) -> Replicates | BlockReplicates:
    """Run a particle method ``count`` times, and combine the runs."""
    has_blocks = isinstance(likelihood.estimator, BlockParticleEstimator)
    totals = replicate_terms(likelihood, params, key, count, has_blocks).sum(1)
    if not has_blocks:
        return combine_runs(totals)
    return BlockReplicates(*combine_runs(totals.sum(1)), combine_by_block(likelihood, totals))


def replicate(
    model: Model,
    params: Parameters,
    data: Data,
    method: str | Method = "particle",
    *,
    key: Seed,
    particles: int | None = None,
    replicates: int = 10,
) -> Replicates | BlockReplicates:
    """Run a particle method several times, in parallel.

    Args:
        model: The model.
        params: Its parameters, by name.
        data: Its counts.
        method: A particle method's name, or a ``Method``.
        key: For a random result: a JAX key, or a whole number as a seed.
        particles: For a particle method: their number.
        replicates: How many runs.

    Returns:
        The log of the runs' mean likelihood, its standard error, and each run's value.
        It warns if the runs have an sd above 3, since that error is then too small. The block
        particle filter also gives each block's part, as ``by_block``.
    """
    method = as_method(method)
    if not method.is_random:
        raise InputError(f"Method {method.name!r} is deterministic, so its runs would not differ.")
    likelihood, key = bind(model, data, as_method(method, particles=particles)), as_key(key)
    prepared = likelihood.estimator.prepare_parameters(params)
    result = run_replicates(likelihood, prepared, key, replicates)
    for index in np.flatnonzero(result.values == -np.inf)[:1]:
        details = likelihood.estimator.details(
            prepared, likelihood.aligned, jax.random.fold_in(key, index)
        )
        warn_if_impossible(likelihood, details, f"Run {index + 1} of {replicates}")
    for note in spread_notes(result):
        warnings.warn(note, LawpalWarning, stacklevel=2)
    return result
