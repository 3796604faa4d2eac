"""Turn a normal draw of the variables into a history of whole people.

The draw's flows are real numbers, and may be negative. So each step does four things.

1. It takes each flow's total from ``targets.py``.
2. It corrects the totals for the people whom a compartment holds beyond the draw. They leave at its
   usual rates, so the history stays close to the draw.
3. It shares each total among the sub-steps, and rounds it at random.
4. It applies the flows one sub-step after another, as far as there are people to take them. So
   people are conserved, and no count is negative.

See docs/paths.md.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.filters.moment.layout import Layout
from lawpal_jax.filters.moment.packing import Parts, select_group
from lawpal_jax.filters.paths.normal import NormalPaths, Path
from lawpal_jax.filters.paths.targets import Targets, add_bounded_error, counted_flows, flow_targets
from lawpal_jax.filters.smoothing.draws import NOISE_GROUPS
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import (
    ExpectedMover,
    Move,
    Substep,
    advance,
    departures,
    held_values,
    initial_state,
    nth,
    over_substeps,
    substep,
    with_destination_axis,
)
from lawpal_jax.model.paths.given_flows import GivenMover, clipped_state_after, with_given_amounts
from lawpal_jax.model.paths.history import Steps
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.stochastic import Population, stack_by_group, true_counts
from lawpal_jax.model.streams import (
    empty_windows,
    latent_values,
    reporting_at,
    scatter,
    stream_shape,
)
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.shapes import PyTree

# A multiplier keeps at least this share of its mean, so that its flow stays possible.
_MIN_MULTIPLIER = 0.02


def _first_state(model: Model, scope: Scope, mean: Parts, error: Parts, sampler: Sampler) -> Arrays:
    """The state at time 0 in whole people, from the smoothed mean and a drawn error.

    An exact start ignores the draw. A Poisson start rounds each cell at random, and a multinomial
    one also keeps each group's declared total. Real amounts keep their declared values.
    """
    declared, structure = initial_state(model, scope), model.structure
    people = [name for name in structure.people if name not in structure.real]
    drawn = {
        name: add_bounded_error(0.0, mean["state", name], error["state", name]) for name in people
    }
    state = {
        n: amount if n in structure.real else jnp.round(amount) for n, amount in declared.items()
    }
    if model.initial_distribution == "poisson":
        return state | {
            n: jnp.floor(amount + sampler.uniform(amount.shape)) for n, amount in drawn.items()
        }
    if model.initial_distribution == "exact" or not people:
        return state
    zeros = jax.tree.map(jnp.zeros_like, declared)
    weights, restore = stack_by_group(model, zeros | drawn, structure.shared_axes)
    totals = jnp.round(
        stack_by_group(model, zeros | {n: declared[n] for n in people}, structure.shared_axes)[
            0
        ].sum(0)
    )
    # Rounding the cumulative sum keeps each group's total.
    cumulative = jnp.cumsum(weights, 0)
    cumulative = jnp.floor(
        totals * ratio(cumulative, cumulative[-1]) + sampler.uniform(totals.shape)
    )
    rounded = restore(jnp.diff(jnp.minimum(cumulative, totals), axis=0, prepend=0.0))
    return state | {name: rounded[name] for name in people}


def _drawn_multipliers(layout: Layout, mean: Parts, error: Parts) -> Arrays:
    """Each multiplier in each sub-step of one step, from its mean and a drawn error.

    Noise that is drawn in each sub-step has its mean over the step throughout.
    """
    drawn = {
        key: value + error[key]
        if layout.is_signed(key)
        else add_bounded_error(_MIN_MULTIPLIER * value, value, error[key])
        for key, value in mean.items()
        if key[0] in NOISE_GROUPS
    }
    multipliers = layout.multipliers(drawn) | select_group("substep noise", drawn)
    return {
        n: jnp.broadcast_to(value, (layout.model.substeps, *value.shape))
        for n, value in multipliers.items()
    }


def _unreported_probabilities(
    model: Model, state: Arrays, scope: Scope, now: Timeline, is_observed: Arrays
) -> Arrays:
    """For each counted flow, the probability that one more event would go unreported."""
    hidden, probabilities = latent_values(model, state, scope, now), Arrays()
    for flow, name in counted_flows(model).items():
        reporting = reporting_at(model, name, scope.child(), now, hidden)
        reporting_probability = reporting.moments(jnp.ones(stream_shape(model, name)))[0]
        probabilities[flow] = (
            1 - scatter(model, name, reporting_probability)[flow] * is_observed[flow]
        )
    return probabilities


def _totals_with_surplus(
    model: Model,
    targets: Targets,
    state: Arrays,
    drawn: Parts,
    expected: Arrays,
    unreported: Arrays,
) -> Arrays:
    """Each flow's total in one step, corrected for how far ``state`` is from the ``drawn`` state.

    The surplus in a compartment, which may be negative, leaves by each flow as its other people do:

        extra = expected flow * surplus / people * unreported

    If more are expected to leave than are there, that number replaces the people. The last factor
    is there because the extra events must be ones that went unreported. ``expected`` has the flows
    at the model's rates from ``state``, with a row for each sub-step.
    """
    transfers, totals = model.structure.transfers, dict(targets.totals)
    leaving = dict.fromkeys(state, jnp.zeros(()))
    for name, transfer in transfers.items():
        if transfer.source is not None:
            leaving[transfer.source] += departures(transfer, expected[name].sum(0))
    for name in targets.totals:
        source = transfers[name].source
        if source is None or transfers[name].phase == "number" or model._is_signed(transfers[name]):
            continue
        surplus = state[source] - drawn["state", source]
        share = ratio(surplus, jnp.maximum(state[source], leaving[source]))
        extra = (
            expected[name].sum(0)
            * with_destination_axis(share, totals[name])
            * unreported.get(name, 1.0)
        )
        totals[name] = jnp.maximum(totals[name] + extra, targets.reported.get(name, 0.0))
    # Where every event is reported, the counts are the flow.
    return totals | {
        n: jnp.where(unreported[n] > 0, totals[n], reported)
        for n, reported in targets.reported.items()
    }


def _split_among_substeps(
    model: Model, expected: Arrays, totals: Arrays, sampler: Sampler
) -> Arrays:
    """Share each flow's total among the sub-steps as its expected flow is, and round at random.

    Flows between blocks have no total, and follow the rates alone. Real amounts are not rounded.
    """
    amounts = dict(expected)
    for name, total in totals.items():
        sizes = jnp.abs(expected[name])
        shares = jnp.where(sizes.sum(0) > 0, ratio(sizes, sizes.sum(0)), 1 / model.substeps)
        amounts[name] = expected[name] + shares * (total - expected[name].sum(0))
    for name, transfer in model.structure.transfers.items():
        if not model.structure.is_real(transfer):
            cumulative = jnp.cumsum(jnp.maximum(amounts[name], 0.0), 0)
            cumulative = jnp.floor(cumulative + sampler.uniform(cumulative.shape[1:]))
            amounts[name] = jnp.diff(cumulative, axis=0, prepend=0.0)
    return amounts


def _take_step(
    model: Model, state: Arrays, scope: Scope, now: Timeline, wanted: Arrays
) -> tuple[Arrays, Move]:
    """Move the ``wanted`` people in each sub-step. Returns the last state, and the moves made."""
    held = held_values(model, state, scope.child(nth(now.drivers, 0)), now.start)

    def body(before: Arrays, row: Substep) -> tuple[Arrays, Move]:
        index, t, drivers = row
        mover = GivenMover(nth(wanted, index))
        move = substep(model, before, scope.child(drivers | held), t, mover)
        move = with_given_amounts(model, move, mover.wanted)
        return clipped_state_after(model, move), move

    return over_substeps(model, body, state, now)


def history_from_draw(
    normal: NormalPaths,
    drawn: Path,
    scope: Scope,
    aligned: Aligned,
    stop: Array | int,
    sampler: Sampler,
) -> tuple[Population, Steps, Population]:
    """Build one history of whole people that follows a normal draw.

    ``drawn`` has the errors about ``normal.means``. Returns the population at time 0, every step,
    and the population after the first ``stop`` steps. The steps after those mean nothing.
    """
    layout, model = normal.layout, normal.layout.model
    (first_mean, means), (first_error, errors) = normal.means, drawn

    def drawn_noise_state(mean: Parts, error: Parts) -> PyTree:
        return jax.tree.map(jnp.add, layout.noise_state(mean), layout.noise_state(error))

    def step(carry: tuple[Population, Parts], row: PyTree) -> tuple[PyTree, Steps]:
        (before, drawn_before), (index, now, mean_and_error, targets) = carry, row
        noise = _drawn_multipliers(layout, *mean_and_error)
        noisy = now._replace(drivers=now.drivers | noise)
        _, (_, expected) = advance(
            model, before.state, scope.child(), noisy, lambda _: ExpectedMover()
        )
        unreported = _unreported_probabilities(
            model, before.state, scope, noisy, targets.is_observed
        )
        totals = _totals_with_surplus(
            model, targets, before.state, drawn_before, expected, unreported
        )
        wanted = _split_among_substeps(model, expected, totals, sampler.fork(index))
        state, moves = _take_step(model, before.state, scope, noisy, wanted)
        true_by_stream = true_counts(model, state, moves, before.windows, now, scope.child())
        after = Population(
            state,
            {name: true_by_stream[name] for name in now.opens},
            drawn_noise_state(*mean_and_error),
        )
        after = jax.tree.map(partial(jnp.where, index < stop), after, before)
        return (after, jax.tree.map(jnp.add, *mean_and_error)), Steps.of(
            model, after, moves.flows, noise
        )

    first = Population(
        _first_state(model, scope.child(), first_mean, first_error, sampler),
        empty_windows(model, aligned.timeline),
        drawn_noise_state(first_mean, first_error),
    )
    targets = flow_targets(layout, means, errors, aligned, sampler)
    rows = jnp.arange(len(aligned.timeline.start)), aligned.timeline, (means, errors), targets
    (last, _), steps = jax.lax.scan(
        step, (first, jax.tree.map(jnp.add, first_mean, first_error)), rows
    )
    return first, steps, last
