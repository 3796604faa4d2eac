"""Means, variances and draws of the variables, from a run of the low-rank filter in detail."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.driver import Belief
from lawpal_jax.filters.low_rank.errors import (
    ByBatch,
    History,
    Member,
    changes_by_all_counts,
    changes_by_own_counts,
    effects_of_jumps,
    simulate_errors,
)
from lawpal_jax.filters.low_rank.layout import LowRankLayout
from lawpal_jax.filters.low_rank.stages import Stage
from lawpal_jax.filters.moment.layout import bent_at
from lawpal_jax.filters.moment.packing import Key, Parts, named
from lawpal_jax.filters.smoothing.draws import NOISE_GROUPS, log_normal
from lawpal_jax.model.dynamics import by_declared_name
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.stochastic import Population
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.shapes import PyTree

_MEMBERS_AT_ONCE = 8
# As a share of a mean: where a change stops lowering it freely.
_KNEE = 0.1


class DetailedRun(NamedTuple):
    layout: LowRankLayout
    initial: Stage
    history: History

    @property
    def scores(self) -> ByBatch:
        return [gains.score for gains in self.history.update.gains]

    def member(self, sampler: Sampler) -> Member:
        return simulate_errors(self.layout, self.initial, self.history, sampler)

    def moved(self, means: Parts, changes: Parts) -> Parts:
        """A count's mean stays above 0."""
        return {
            key: mean + changes[key]
            if self.layout.is_signed(key)
            else bent_at(_KNEE * mean, mean + changes[key])
            for key, mean in means.items()
        }

    def described(self, parts: Parts) -> Parts:
        """What a belief describes, of arrays that have a row for each step."""
        noise = {key: part for key, part in parts.items() if key[0] in NOISE_GROUPS}
        return self.layout.totals(parts) | noise


def _lasts(key: Key) -> bool:
    return key[0] in ("state", "carried")


def _joined(lasting: Parts, others: Parts) -> Parts:
    """The filter itself updates what it carries on. The rest is found from the step's start."""
    return {key: lasting[key] if _lasts(key) else others[key] for key in others}


def _mean_squares(
    errors: Callable[[Sampler], PyTree], members: int, sampler: Sampler
) -> tuple[PyTree, PyTree]:
    """Over so many simulations, a few at a time so that memory stays small. Also returns one."""
    rounds = math.ceil(members / _MEMBERS_AT_ONCE)

    def add(carry: PyTree, index: Array) -> tuple[PyTree, None]:
        found = sampler.fork(index).map(lambda own, _: errors(own), None, _MEMBERS_AT_ONCE)
        total = jax.tree.map(
            lambda so_far, own: so_far + (own**2).mean(0) / rounds, carry[0], found
        )
        return (total, jax.tree.map(lambda own: own[0], found)), None

    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: errors(sampler.fork(0))))
    return jax.lax.scan(add, (none, none), jnp.arange(rounds))[0]


def predicted_and_filtered(
    run: DetailedRun, members: int, sampler: Sampler
) -> tuple[Belief, Belief]:
    layout, _, history = run

    def errors(own: Sampler) -> tuple[Parts, Parts]:
        member = run.member(own)
        changes = changes_by_own_counts(layout, history, member.scores)
        filtered = _joined(member.filtered, jax.tree.map(jnp.add, member.predicted, changes))
        return run.described(member.predicted), run.described(filtered)

    (before, after), _ = _mean_squares(errors, members, sampler)
    others = run.moved(history.predicted, changes_by_own_counts(layout, history, run.scores))
    filtered = _joined(history.filtered, others)
    return layout.belief_from(history.predicted, before), layout.belief_from(filtered, after)


def smoothed_means(run: DetailedRun) -> tuple[Parts, Parts]:
    """Given all the counts: the variables at time 0, and after each step."""
    layout, initial, history = run
    if history.jump is None:
        first, after, within = changes_by_all_counts(layout, history, run.scores)
    else:
        undone = effects_of_jumps(layout, history)
        scores = jax.tree.map(jnp.add, run.scores, undone.scores)
        changes = changes_by_all_counts(layout, history, scores)
        offsets = undone.initial, undone.filtered, undone.predicted
        first, after, within = jax.tree.map(jnp.add, changes, offsets)
    means = _joined(run.moved(history.filtered, after), run.moved(history.predicted, within))
    return run.moved(initial.mean, first), means


def smoothed_errors(run: DetailedRun, sampler: Sampler) -> tuple[Parts, Parts]:
    """One joint draw of the errors in those means."""
    member = run.member(sampler)
    changes = changes_by_all_counts(run.layout, run.history, member.scores)
    errors = member.initial, member.filtered, member.predicted
    first, filtered, predicted = jax.tree.map(jnp.add, errors, changes)
    return first, _joined(filtered, predicted)


def smoothed(run: DetailedRun, members: int, sampler: Sampler) -> tuple[Arrays, Belief, Arrays]:
    """The mean state at time 0, each step's belief, and a draw of the multipliers' whole path."""

    def errors(own: Sampler) -> Parts:
        return run.described(smoothed_errors(run, own)[1])

    variances, error = _mean_squares(errors, members, sampler)
    layout, (first, means) = run.layout, smoothed_means(run)
    drawn = {
        key: _drawn(layout, key, means[key], jnp.sqrt(variances[key]), error[key])
        for key in error
        if key[0] in NOISE_GROUPS
    }
    return (
        by_declared_name(layout.model, named("state", first)),
        layout.belief_from(means, variances),
        layout.multipliers(drawn) | named("substep noise", drawn),
    )


def _drawn(layout: LowRankLayout, key: Key, mean: Array, sd: Array, error: Array) -> Array:
    """The mean with an error, on the log scale if the variable cannot be negative."""
    return mean + error if layout.is_signed(key) else log_normal(mean, sd, ratio(error, sd))


def draw_population(
    run: DetailedRun, last: Array, variances: Parts, sampler: Sampler
) -> Population:
    """A population after the step with index ``last``. ``variances`` are the filter's there."""
    layout, errors = run.layout, run.member(sampler).filtered
    parts = {}
    for key, variance in variances.items():
        mean, error = run.history.filtered[key][last], errors[key][last]
        # An error can be wider than the filter thinks, and must not then count as a vast one.
        parts[key] = _drawn(
            layout, key, mean, jnp.sqrt(jnp.maximum(variance, error**2 / 16)), error
        )
    levels = layout.whole.unpack(sampler.uniform((1, layout.whole.width)))
    parts |= {k: jnp.floor(part + levels[k]) for k, part in parts.items() if layout.is_people(k)}
    windows = {name: parts["window", name] for name in layout.shapes.long_windows}
    return Population(named("state", parts), windows, layout.noise_state(parts))
