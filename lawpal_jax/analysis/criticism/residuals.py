"""One-step predictions of the counts, and their randomised PIT residuals.

The probability integral transform (PIT) of a count y is its predictive cdf given the earlier
counts, randomised over the jump at y. It is estimated as a rank among N draws Y from that
prediction:

    rank = (#{Y < y} + U (#{Y = y} + 1)) / (N + 1),    U ~ Uniform(0, 1).

If the predictions are right, the ranks are uniform on (0, 1). A deterministic filter predicts only
the mean and variance of the true count. So each Y is a count with those moments, passed through the
stream's reporting law. The block particle filter uses its particles' predictions.

Czado, Gneiting and Held (2009): https://doi.org/10.1111/j.1541-0420.2009.01191.x
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.data.alignment import Aligned, grid_for
from lawpal_jax.data.simulated import as_key
from lawpal_jax.errors import InputError
from lawpal_jax.filters.driver import run_filter
from lawpal_jax.fitting.results.inference_data import stream_array
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.likelihood.block_particles import BlockParticleEstimator
from lawpal_jax.likelihood.estimators import Estimator
from lawpal_jax.likelihood.evaluation import warn_of_dead_blocks, why_impossible
from lawpal_jax.likelihood.methods import Likelihood, bind, surrogate_for
from lawpal_jax.model.identity.declared import Declared
from lawpal_jax.model.parts import Parameters
from lawpal_jax.model.reporting.stream import Reporting
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import reporting_at
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.placement import map_rows
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.numerics.trees import as_parameters, in_numpy
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.particles.predicting import PredictingParticles
from lawpal_jax.shapes import PyTree

if TYPE_CHECKING:
    import xarray as xr

# N, the draws from each prediction. With the count itself they make 1,000.
_REPLICATES = 999


class OneStep(NamedTuple):
    """One stream's prediction of each report from those before it, by time and stratum."""

    rank: xr.DataArray
    """The PIT residual, from 0 to 1. It is NaN where the count is missing."""
    mean: xr.DataArray
    variance: xr.DataArray
    """The report's predictive variance, leaving outliers aside."""


def _draw_count(mean: Array, variance: Array, sampler: Sampler) -> Array:
    """Draw a negative binomial, Poisson or binomial count with these moments.

    The excess d = variance / mean - 1 chooses among them. Above 0, the count is Poisson with a
    gamma rate of shape mean / d and scale d. Below 0, it is binomial with -mean / d trials, rounded
    up.
    """
    excess = jnp.where(mean > 0, ratio(variance, mean) - 1, 0.0)
    is_overdispersed, is_underdispersed = excess > 1e-6, excess < -1e-6
    rate = jnp.exp(sampler.log_gamma(jnp.where(is_overdispersed, mean / excess, 1.0))) * excess
    trials = jnp.ceil(jnp.where(is_underdispersed, -mean / jnp.maximum(excess, -1.0), 0.0))
    binomial = sampler.binomial(trials, ratio(mean, trials))
    return jnp.where(
        is_underdispersed, binomial, sampler.poisson(jnp.where(is_overdispersed, rate, mean))
    )


@program(
    "the residuals",
    (0,),
    lambda estimator, params, *_: Declared.of(estimator.model, params),
    is_brief=True,
)
def _ranks_and_moments(
    estimator: Estimator, params: Arrays, aligned: Aligned, key: Array
) -> tuple[Arrays, Array]:
    """Each count's rank and its prediction's mean and variance, and the total log-likelihood.

    Each stream gets an array of shape (steps, 3, *strata), with those three along its second axis.
    """
    model, root_sampler = estimator.model, Sampler(words_from_key(key))
    run = run_filter(
        estimator.kernel, model, params, aligned, lambda record: (record.true_counts, record.hidden)
    )

    def at_step(inputs: tuple[Array, PyTree, Timeline, Arrays]) -> Arrays:
        index, (true_moments, hidden), now, counts = inputs
        ranks = {}
        for name, count in counts.items():
            seed = root_sampler.fork(index).seed
            reporting = reporting_at(model, name, Scope(params), now, hidden)

            def draw_report(
                sampler: Sampler,
                moments: tuple[Array, Array] = true_moments[name],
                reporting: Reporting = reporting,
            ) -> tuple[Array, ...]:
                true_count = _draw_count(*moments, sampler)
                return reporting.sample(true_count, sampler)[0], *reporting.moments(true_count)

            drawn, means, variances = jax.vmap(
                lambda lane, seed=seed: draw_report(Sampler(seed, lane))
            )(jnp.arange(_REPLICATES))
            ties = (drawn == count).sum(0) + 1
            tie_break = ties * root_sampler.fork(index).uniform(count.shape)
            rank = jnp.where(
                jnp.isnan(count), jnp.nan, ((drawn < count).sum(0) + tie_break) / (_REPLICATES + 1)
            )
            # The variance is by the law of total variance, over the true count.
            ranks[name] = jnp.stack([rank, means.mean(0), variances.mean(0) + means.var(0)])
        return ranks

    steps = jnp.arange(len(aligned.timeline.start))
    by_stream = map_rows(at_step, (steps, run.outputs, aligned.timeline, aligned.counts))
    return by_stream, run.log_likelihood


def prepare_one_step(likelihood: Likelihood, params: Parameters) -> None:
    """Compile the one-step predictions ahead of their first use."""
    estimator, values = likelihood.estimator, in_numpy(as_parameters(params))
    _ranks_and_moments.prepare(estimator, values, estimator.pad_data(likelihood.aligned), as_key(0))


def _ranks_by_particles(likelihood: Likelihood, params: Arrays, seed: int) -> Arrays:
    """Each stream's ranks, means and variances, from the block particle filter's predictions."""
    estimator, rng, ranks = likelihood.estimator, np.random.default_rng(seed), {}
    kernel = PredictingParticles(**vars(estimator.kernel) | {"resample_below": 1.0})
    predicting = BlockParticleEstimator(estimator.model, kernel)
    run = predicting.run(params, likelihood.aligned, as_key(seed), "mean trace")
    warn_of_dead_blocks(likelihood, run)
    for name, counts in likelihood.aligned.counts.items():
        # Means over the particles: of Y < y, of Y = y, and of the report's first two moments.
        below, tied, mean, mean_square = np.asarray(run.traces[name]).swapaxes(0, 1)
        position = below * kernel.particles + (tied * kernel.particles + 1) * rng.random(
            below.shape
        )
        rank = np.where(np.isnan(counts), np.nan, position / (kernel.particles + 1))
        ranks[name] = jnp.stack([rank, mean, mean_square - mean**2], 1)
    return ranks


def _ranks_by_filter(likelihood: Likelihood, params: Arrays, seed: int) -> Arrays:
    """Each stream's ranks, means and variances, from a deterministic filter's predictions.

    A particle method is replaced by its surrogate.
    """
    if likelihood.estimator.is_random:
        surrogate = surrogate_for(likelihood, None)
        likelihood = bind(likelihood.estimator.model, likelihood.data, surrogate)
    estimator, _, aligned = likelihood
    ranks, log_likelihood = _ranks_and_moments(
        estimator, params, estimator.pad_data(aligned), as_key(seed)
    )
    if log_likelihood == -jnp.inf:
        raise InputError(why_impossible(likelihood, estimator.details(params, aligned)))
    return ranks


def predict_one_step(fit: Result, seed: int = 0) -> dict[str, OneStep]:
    """Predict each stream's reports one step ahead, at the fit's estimate of the parameters."""
    model = fit.require_model()
    model._require_compartments(
        "One-step predictions and PIT residuals are", "This one reports states, not counts."
    )
    likelihood = bind(model, fit.data, fit.method)
    has_blocks = isinstance(likelihood.estimator, BlockParticleEstimator)
    compute_ranks = _ranks_by_particles if has_blocks else _ranks_by_filter
    ranks = compute_ranks(likelihood, in_numpy(fit.params), seed)
    predictions = {}
    for name, steps in grid_for(model, fit.data).steps.items():
        counts = stream_array(model, fit.data, name)
        predictions[name] = OneStep(
            *(counts.copy(data=values) for values in ranks[name][steps].swapaxes(0, 1))
        )
    return predictions


def pit_residuals(predictions: dict[str, OneStep]) -> xr.Dataset:
    """Every stream's PIT residuals, as one data set."""
    import xarray as xr

    return xr.merge([prediction.rank for prediction in predictions.values()], join="outer")
