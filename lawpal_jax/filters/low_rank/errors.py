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
from lawpal_jax.filters.low_rank.reports import Batch, Seen
from lawpal_jax.filters.low_rank.stages import Stage, step_shocks
from lawpal_jax.filters.low_rank.update import Gains, change_in_mean, own_intercept, prior_latent
from lawpal_jax.filters.moment.packing import Parts
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.xla.scan import scan_or_call
from lawpal_jax.shapes import PyTree

ByBatch = list[Array]
"""A value for each count, in the layers of each batch of streams."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Streams:
    batches: tuple[tuple[str, ...], ...]


class Update(NamedTuple):
    """What a step's counts did, from which their effect on any error follows."""

    streams: Streams
    gains: list[Gains]
    seen: dict[str, Seen]
    posterior: Covariance
    scales: Vector | None


class History(NamedTuple):
    before: Covariance
    slopes: LinearStep
    predicted: Parts
    update: Update
    filtered: Parts
    jump: Parts | None = None
    """What was added to the mean before the step, only to linearise the model somewhere else."""


class Member(NamedTuple):
    """One simulation of the errors in the means. All but the first have a row for each step."""

    initial: Parts
    predicted: Parts
    filtered: Parts
    scores: ByBatch


def _corrected(
    layout: LowRankLayout, update: Update, errors: Parts, noises: ByBatch
) -> tuple[Parts, ByBatch]:
    """The errors after the counts, and the error in each count's prediction as it was taken in."""

    def one_count(shared: Array, row: tuple[Gains, Array, Array]) -> tuple[Array, PyTree]:
        gains, error, noise = row
        shift = (gains.slopes * shared).sum()
        score = noise - gains.precision * (error + shift)
        return shared + score * gains.column, (score, shift)

    def one_layer(latent: PyTree, row: tuple[Gains, Array, Array]) -> tuple[PyTree, Array]:
        (shared, intercept), (gains, errors, noises) = latent, row
        if gains.own_slopes is not None:
            errors += (gains.own_slopes * intercept).sum(-1)
        shared, (scores, shifts) = scan_or_call(one_count, shared, (gains, errors, noises))
        if gains.own_slopes is not None:
            intercept = own_intercept(intercept, gains, scores, shifts)
        return (shared, intercept), errors + shifts

    of_counts = {name: seen(errors["window", name]) for name, seen in update.seen.items()}
    shared, own = prior_latent(update.posterior)
    latent, surprises = (shared.mean, own and own.intercept), []
    for names, gains, noise in zip(update.streams.batches, update.gains, noises, strict=True):
        rows = gains, Batch(layout, names).in_layers(of_counts), noise
        latent, found = scan_or_call(one_layer, latent, rows)
        surprises.append(found)
    after = layout.whole.pack(errors) + change_in_mean(layout, update.posterior, *latent)
    after = after if update.scales is None else after * update.scales
    return errors | layout.whole.unpack(after), surprises


def simulate_errors(
    layout: LowRankLayout, initial: Stage, history: History, sampler: Sampler
) -> Member:
    def step(before: Parts, row: tuple[Array, History]) -> tuple[Parts, PyTree]:
        drawn, slopes, update = row[0], row[1].slopes, row[1].update
        shocks, normals, _ = restore(drawn)
        # The error of a report that would give this precision, as a part of the score.
        noises = [
            normal * jnp.sqrt(jnp.maximum(own.precision * (1 - own.precision * own.variance), 0.0))
            for normal, own in zip(normals, update.gains, strict=True)
        ]
        predicted = slopes(before, shocks)
        filtered, surprises = _corrected(layout, update, predicted, noises)
        rows = zip(noises, update.gains, surprises, strict=True)
        return filtered, (predicted, filtered, [e - own.precision * x for e, own, x in rows])

    scores = [gains.score[0] for gains in history.update.gains]
    flat, restore = ravel_pytree((step_shocks(layout), scores, initial.shocks))
    # Inside the loop, XLA would draw each number again wherever it is used.
    drawn = sampler.normal((len(history.before.poisson), len(flat)))
    first = initial.slope({}, restore(drawn[0])[2])
    return Member(first, *jax.lax.scan(step, first, (drawn, history))[1])


def effects_of_jumps(layout: LowRankLayout, history: History) -> Member:
    """What must be added to the means and the scores, to undo the history's jumps."""

    def step(before: Parts, row: History) -> tuple[Parts, PyTree]:
        assert row.jump is not None
        before = before | {key: before[key] - jump for key, jump in row.jump.items()}
        predicted, gains = row.slopes(before, step_shocks(layout)), row.update.gains
        silent = [jnp.zeros_like(batch.score) for batch in gains]
        filtered, surprises = _corrected(layout, row.update, predicted, silent)
        scores = [-batch.precision * x for batch, x in zip(gains, surprises, strict=True)]
        return filtered, (predicted, filtered, scores)

    none = layout.zeros(layout.axes)
    return Member(none, *jax.lax.scan(step, none, history)[1])


def _back_through(
    layout: LowRankLayout, later: Parts, row: tuple[History, ByBatch]
) -> tuple[Parts, tuple[Parts, Parts]]:
    """From the slope of the later counts' log-likelihood after a step, to that before it.

    Also returns the changes that the counts make to the variables before the step, and in it.
    """
    (before, slopes, _, update, *_), scores = row
    none, silent = layout.zeros(layout.axes), [jnp.zeros_like(own) for own in scores]
    _, pull_back = jax.vjp(partial(_corrected, layout, update, noises=silent), none)
    by_error, by_shock = jax.vjp(slopes, none, step_shocks(layout))[1](*pull_back((later, scores)))
    earlier = none | before.times(layout, by_error)
    return by_error, (earlier, slopes(earlier, by_shock))


def changes_by_own_counts(layout: LowRankLayout, history: History, scores: ByBatch) -> Parts:
    """What each step's counts change in its predicted variables."""
    none = layout.zeros(layout.axes)
    return jax.lax.map(lambda row: _back_through(layout, none, row)[1][1], (history, scores))


def changes_by_all_counts(
    layout: LowRankLayout, history: History, scores: ByBatch
) -> tuple[Parts, Parts, Parts]:
    """What all the counts change: at time 0, in the filtered variables, and in the predicted."""
    step: Callable[..., tuple[Parts, tuple[Parts, Parts]]] = partial(_back_through, layout)
    none = layout.zeros(layout.axes)
    found: PyTree = jax.lax.scan(step, none, (history, scores), reverse=True)
    _, (before, within) = found
    first = {key: own[0] for key, own in before.items()}
    after = {key: jnp.concatenate([own[1:], 0 * own[:1]]) for key, own in before.items()}
    return first, after, within
