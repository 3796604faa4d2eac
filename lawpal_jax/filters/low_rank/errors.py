"""The filter's errors along its own linearisation, forwards and given all the counts.

The smoothed means come from Bryson and Frazier's backward pass, which needs no inverse. Variances
come from simulated errors, which that same pass corrects (Durbin and Koopman 2002). They are the
errors of this filter as it is, so whatever truncation drops makes them wider and not narrower.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from lawpal_jax.filters.low_rank.covariance import Covariance, Vector
from lawpal_jax.filters.low_rank.layout import LowRankLayout
from lawpal_jax.filters.low_rank.predict import LinearStep
from lawpal_jax.filters.low_rank.reports import Batch, ErrorMap
from lawpal_jax.filters.low_rank.stages import Stage, step_shocks
from lawpal_jax.filters.low_rank.update import Gains, change_in_mean, prior_latent, update_intercept
from lawpal_jax.filters.moment.packing import Parts
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.xla.scan import scan_or_call
from lawpal_jax.shapes import PyTree

ByBatch = list[Array]
"""A value for each count, in the layers of each batch of streams."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class BatchNames:
    batches: tuple[tuple[str, ...], ...]


class StepUpdate(NamedTuple):
    """What a step's counts did, from which their effect on any error follows."""

    streams: BatchNames
    gains: list[Gains]
    error_maps: dict[str, ErrorMap]
    posterior: Covariance
    scales: Vector | None


class History(NamedTuple):
    before: Covariance
    linear_step: LinearStep
    predicted: Parts
    update: StepUpdate
    filtered: Parts
    jump: Parts | None = None
    """What was added to the mean before the step, only to linearise the model somewhere else."""


class ErrorPath(NamedTuple):
    """One simulation of the errors in the means. All but the first have a row for each step."""

    initial: Parts
    predicted: Parts
    filtered: Parts
    scores: ByBatch


def _update_errors(
    layout: LowRankLayout, update: StepUpdate, errors: Parts, noises: ByBatch
) -> tuple[Parts, ByBatch]:
    """The errors after the counts, and the error in each count's prediction as it was taken in."""

    def one_count(shared: Array, row: tuple[Gains, Array, Array]) -> tuple[Array, PyTree]:
        gains, error, noise = row
        shift = (gains.loadings * shared).sum()
        score = noise - gains.precision * (error + shift)
        return shared + score * gains.cross_covariance, (score, shift)

    def one_layer(latent: PyTree, row: tuple[Gains, Array, Array]) -> tuple[PyTree, Array]:
        (shared, intercept), (gains, errors, noises) = latent, row
        if gains.local_loadings is not None:
            errors += (gains.local_loadings * intercept).sum(-1)
        shared, (scores, shifts) = scan_or_call(one_count, shared, (gains, errors, noises))
        if gains.local_loadings is not None:
            intercept = update_intercept(intercept, gains, scores, shifts)
        return (shared, intercept), errors + shifts

    count_errors = {
        name: error_map(errors["window", name]) for name, error_map in update.error_maps.items()
    }
    shared, local = prior_latent(update.posterior)
    latent, prediction_errors = (shared.mean, local and local.intercept), []
    for names, gains, noise in zip(update.streams.batches, update.gains, noises, strict=True):
        rows = gains, Batch(layout, names).in_layers(count_errors), noise
        latent, batch_errors = scan_or_call(one_layer, latent, rows)
        prediction_errors.append(batch_errors)
    after = layout.whole.pack(errors) + change_in_mean(layout, update.posterior, *latent)
    after = after if update.scales is None else after * update.scales
    return errors | layout.whole.unpack(after), prediction_errors


def simulate_errors(
    layout: LowRankLayout, initial: Stage, history: History, sampler: Sampler
) -> ErrorPath:
    def step(before: Parts, row: tuple[Array, History]) -> tuple[Parts, PyTree]:
        drawn, linear_step, update = row[0], row[1].linear_step, row[1].update
        shocks, normals, _ = restore(drawn)
        # The error of a report that would give this precision, as a part of the score.
        noises = [
            normal
            * jnp.sqrt(jnp.maximum(gains.precision * (1 - gains.precision * gains.variance), 0.0))
            for normal, gains in zip(normals, update.gains, strict=True)
        ]
        predicted = linear_step(before, shocks)
        filtered, prediction_errors = _update_errors(layout, update, predicted, noises)
        rows = zip(noises, update.gains, prediction_errors, strict=True)
        simulated_scores = [noise - gains.precision * error for noise, gains, error in rows]
        return filtered, (predicted, filtered, simulated_scores)

    scores = [gains.score[0] for gains in history.update.gains]
    flat, restore = ravel_pytree((step_shocks(layout), scores, initial.shocks))
    # Inside the loop, XLA would draw each number again wherever it is used.
    drawn = sampler.normal((len(history.before.poisson), len(flat)))
    first = initial.jacobian({}, restore(drawn[0])[2])
    return ErrorPath(first, *jax.lax.scan(step, first, (drawn, history))[1])


def jump_corrections(layout: LowRankLayout, history: History) -> ErrorPath:
    """What must be added to the means and the scores, to undo the history's jumps."""

    def step(before: Parts, row: History) -> tuple[Parts, PyTree]:
        assert row.jump is not None
        before = before | {key: before[key] - jump for key, jump in row.jump.items()}
        predicted, gains = row.linear_step(before, step_shocks(layout)), row.update.gains
        no_noise = [jnp.zeros_like(batch.score) for batch in gains]
        filtered, prediction_errors = _update_errors(layout, row.update, predicted, no_noise)
        scores = [
            -batch.precision * error for batch, error in zip(gains, prediction_errors, strict=True)
        ]
        return filtered, (predicted, filtered, scores)

    zeros = layout.zeros(layout.axes)
    return ErrorPath(zeros, *jax.lax.scan(step, zeros, history)[1])


def _backward_step(
    layout: LowRankLayout, later_gradient: Parts, row: tuple[History, ByBatch]
) -> tuple[Parts, tuple[Parts, Parts]]:
    """From the slope of the later counts' log-likelihood after a step, to that before it.

    Also returns the changes that the counts make to the variables before the step, and in it.
    """
    (before, linear_step, _, update, *_), scores = row
    zeros, no_noise = layout.zeros(layout.axes), [jnp.zeros_like(score) for score in scores]
    _, pull_back = jax.vjp(partial(_update_errors, layout, update, noises=no_noise), zeros)
    _, through_prediction = jax.vjp(linear_step, zeros, step_shocks(layout))
    error_gradient, shock_gradient = through_prediction(*pull_back((later_gradient, scores)))
    change_before = zeros | before.matvec(layout, error_gradient)
    return error_gradient, (change_before, linear_step(change_before, shock_gradient))


def filtering_changes(layout: LowRankLayout, history: History, scores: ByBatch) -> Parts:
    """What each step's counts change in its predicted variables."""
    zeros = layout.zeros(layout.axes)
    return jax.lax.map(lambda row: _backward_step(layout, zeros, row)[1][1], (history, scores))


def smoothing_changes(
    layout: LowRankLayout, history: History, scores: ByBatch
) -> tuple[Parts, Parts, Parts]:
    """What all the counts change: at time 0, in the filtered variables, and in the predicted."""
    step: Callable[..., tuple[Parts, tuple[Parts, Parts]]] = partial(_backward_step, layout)
    zeros = layout.zeros(layout.axes)
    scanned: PyTree = jax.lax.scan(step, zeros, (history, scores), reverse=True)
    _, (before, within) = scanned
    first = {key: changes[0] for key, changes in before.items()}
    after = {
        key: jnp.concatenate([changes[1:], 0 * changes[:1]]) for key, changes in before.items()
    }
    return first, after, within
