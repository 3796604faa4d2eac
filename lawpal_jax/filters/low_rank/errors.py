"""Linear passes over the low-rank filter's history, which give its smoother and its variances.

Linearised along its own path, the filter is a linear map on errors in the variables. For one step:

    e      errors                the error in the filter's mean
    s      shocks                standard normals for the noise and the flows
    J, G   History.linear_step   the prediction, which takes e to J e + G s
    p      Gains.precision       for each count, as in ``update.py``
    V      Gains.variance        the predicted variance of its true count

The update then takes each count in turn. If d is the error in its predicted true count, its
simulated score is

    sqrt(p (1 - p V)) * normal - p d

and this moves e just as the observed score moved the mean.

The backward pass is Bryson and Frazier's, which needs no inverse. Given a score for every count, it
finds the gradient l of the later counts' log-likelihood, by reverse differentiation of those linear
maps. The variables before a step then change by P l, where P is their filtered covariance.

With the observed scores, that gives the smoothed means. With simulated scores it corrects the
simulated errors, whose squares then give the variances. They are the errors of this filter as it
is, so whatever truncation drops makes them wider and not narrower.

See Durbin and Koopman (2002), https://doi.org/10.1093/biomet/89.3.603, and docs/moment.md.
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
"""A value for each count: one array for each ``Batch`` of streams, arranged in its layers."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class BatchNames:
    """The names of the streams in each batch, as a static value that can pass through a scan."""

    batches: tuple[tuple[str, ...], ...]


class StepUpdate(NamedTuple):
    """A record of one step's update, from which its effect on any error can be computed."""

    streams: BatchNames
    gains: list[Gains]
    """One for each batch."""
    error_maps: dict[str, ErrorMap]
    """One for each stream."""
    posterior: Covariance
    """The covariance after the counts, before any rescaling, with any added directions."""
    scales: Vector | None
    """The factors by which the errors were then rescaled, if they were."""


class History(NamedTuple):
    """What the low-rank smoother needs from one step. The scan stacks these along a first axis."""

    before: Covariance
    """The filtered covariance at the step's start."""
    linear_step: LinearStep
    predicted: Parts
    """The means at the step's end, before its counts."""
    update: StepUpdate
    filtered: Parts
    """The means after its counts."""
    jump: Parts | None = None
    """What the iterated smoother added to the mean before the step, to linearise elsewhere."""


class ErrorPath(NamedTuple):
    """One path of errors in the filter's means, and the scores that go with them.

    All but ``initial`` have a row for each step.
    """

    initial: Parts
    predicted: Parts
    filtered: Parts
    scores: ByBatch


def _update_errors(
    layout: LowRankLayout, update: StepUpdate, errors: Parts, noises: ByBatch
) -> tuple[Parts, ByBatch]:
    """Pass errors through a step's update, which is repeated here with its recorded gains.

    ``noises`` has the part of each count's score that comes from the randomness of its report.
    Returns the errors after the counts, and the error d in each count's prediction at the moment
    that it was assimilated.
    """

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
    """Simulate the filter's errors forwards through all the steps, with their scores."""

    def step(before: Parts, row: tuple[Array, History]) -> tuple[Parts, PyTree]:
        drawn, linear_step, update = row[0], row[1].linear_step, row[1].update
        shocks, normals, _ = restore(drawn)
        # A normal report with this precision p has the variance 1 / p - V given its true count. Its
        # error enters the score multiplied by p.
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
    # All the steps' normals are drawn here. Inside the loop, XLA would draw each number again
    # wherever it is used.
    drawn = sampler.normal((len(history.before.poisson), len(flat)))
    first = initial.jacobian({}, restore(drawn[0])[2])
    return ErrorPath(first, *jax.lax.scan(step, first, (drawn, history))[1])


def jump_corrections(layout: LowRankLayout, history: History) -> ErrorPath:
    """What must be added to the means and the scores, to undo the iterated smoother's jumps.

    Each jump is passed forwards as a known error, without any shocks.
    """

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
    """Take the gradient l of the later counts' log-likelihood back through one step.

    ``row`` has the step's history and its counts' scores. Returns the gradient before the step, and
    the changes that the counts imply: in the variables before the step, which is P l, and in its
    predicted variables, which also includes the change in its shocks.
    """
    (before, linear_step, _, update, *_), scores = row
    zeros, no_noise = layout.zeros(layout.axes), [jnp.zeros_like(score) for score in scores]
    _, pull_back = jax.vjp(partial(_update_errors, layout, update, noises=no_noise), zeros)
    _, through_prediction = jax.vjp(linear_step, zeros, step_shocks(layout))
    error_gradient, shock_gradient = through_prediction(*pull_back((later_gradient, scores)))
    change_before = zeros | before.matvec(layout, error_gradient)
    return error_gradient, (change_before, linear_step(change_before, shock_gradient))


def filtering_changes(layout: LowRankLayout, history: History, scores: ByBatch) -> Parts:
    """The change that each step's counts, and no later ones, imply in its predicted variables."""
    zeros = layout.zeros(layout.axes)
    return jax.lax.map(lambda row: _backward_step(layout, zeros, row)[1][1], (history, scores))


def smoothing_changes(
    layout: LowRankLayout, history: History, scores: ByBatch
) -> tuple[Parts, Parts, Parts]:
    """The changes that turn the filter's estimates into smoothed ones.

    They are for the variables at time 0, for each step's filtered variables, and for its predicted
    variables.
    """
    step: Callable[..., tuple[Parts, tuple[Parts, Parts]]] = partial(_backward_step, layout)
    zeros = layout.zeros(layout.axes)
    scanned: PyTree = jax.lax.scan(step, zeros, (history, scores), reverse=True)
    _, (before, within) = scanned
    first = {key: changes[0] for key, changes in before.items()}
    # The end of one step is the start of the next. After the last there are no later counts.
    after = {
        key: jnp.concatenate([changes[1:], 0 * changes[:1]]) for key, changes in before.items()
    }
    return first, after, within
