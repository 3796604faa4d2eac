"""What one history would have been under other parameters, with the same random events.

The factual world replays a recorded history, and the other world is drawn given it. The two share
as many people and events as they can (Kaminsky et al. 2019,
https://doi.org/10.1098/rstb.2018.0279). Say that X of n people took a flow of probability p, where
the other world has n' people and the probability p'. Then:

- min(n, n') people are in both worlds, and a hypergeometric number of the X are among them.
- If p' < p, each of those events stands with probability p' / p.
- If p' > p, they all stand, and each other shared person moves with probability (p' - p) / (1 - p).
- Those who are in the other world alone move with probability p'.

Poisson inflows are thinned or added to in the same way, and each kind of noise couples its own
draws. So the other world follows its own model exactly, and equals the factual one until something
differs. In every pair here the factual world comes first, and ``old`` and ``new`` name the two. See
``docs/paths.md``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import (
    Exits,
    ExpectedMover,
    Move,
    Substep,
    departures,
    held_values,
    nth,
    over_substeps,
    substep,
    with_destination_axis,
)
from lawpal_jax.model.noise.draws import Carried, noise_moments, open_step, white_noises
from lawpal_jax.model.noise.process import LEVEL, MULTIPLIER
from lawpal_jax.model.paths.given_flows import GivenMover, clipped_state_after, with_given_amounts
from lawpal_jax.model.paths.history import History, Steps
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.stochastic import Population, RandomMover, require_countable, true_counts
from lawpal_jax.model.streams import latent_values, reporting_at
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.shapes import Float, PyTree

_Pair = tuple[Array, Array]
"""An array for the factual world, and one for the other."""
_ExitTable = tuple[_Pair, tuple[Array, ...]]


class World(NamedTuple):
    """The factual world or the other one, at the start of a step."""

    population: Population
    scope: Scope
    now: Timeline


def coupled_binomial(
    events: Array, factual: tuple[Array, Array], other: tuple[Array, Array], sampler: Sampler
) -> Array:
    """Draw the other world's count, given the factual ``events``, by the rules at the top.

    ``factual`` is the pair (n, p), and ``other`` is (n', p').
    """
    (people, p), (new_people, new_p) = factual, other
    shared = jnp.minimum(people, new_people)
    common, is_lower = sampler.hypergeometric(people, events, shared), new_p < p
    p_switch = ratio(jnp.abs(new_p - p), jnp.where(is_lower, p, 1 - p))
    switched, extra = sampler.binomial(
        jnp.stack([jnp.where(is_lower, common, shared - common), new_people - shared]),
        jnp.minimum(jnp.stack([p_switch, new_p]), 1.0),
    )
    return common + jnp.where(is_lower, -switched, switched) + extra


def _stack_exits(people: Array, arrays: Arrays) -> Float[Array, "exit cell"]:
    """Stack a compartment's exits as rows. A flow to several labels has a row for each label."""
    return jnp.concatenate([array.reshape(people.size, -1).T for array in arrays.values()])


def _conditional_probabilities(people: Array, exits: Exits) -> Float[Array, "exit cell"]:
    """The probability of each exit, for those who took none of the earlier ones."""
    probabilities = _stack_exits(people, exits.probabilities)
    stay = jnp.broadcast_to(exits.stay, people.shape).ravel() * (not exits.is_exhaustive)
    return ratio(probabilities, jax.lax.cumsum(probabilities, reverse=True) + stay)


class CoupledMover:
    """Moves the other world's people, given what ``factual`` has just done in the same sub-step."""

    def __init__(self, factual: GivenMover, is_emptied: Arrays, sampler: Sampler) -> None:
        """``is_emptied`` says where each flow of a fixed number emptied its factual source."""
        self.factual, self.is_emptied, self.sampler = factual, is_emptied, sampler

    def split_all(self, people: Arrays, exits: dict[str, Exits]) -> Move:
        queues = self.factual.in_expectation
        move = ExpectedMover().split_all(people, {s: e for s, e in exits.items() if s in queues})
        drawn = {
            source: source_exits for source, source_exits in exits.items() if source not in queues
        }
        if not drawn:
            return move
        flows, left = self._draw_exits(
            [self._exit_table(people[s], source_exits) for s, source_exits in drawn.items()]
        )
        for source, source_exits in drawn.items():
            size, first = people[source].size, 0
            move.stayed[source] = left[:size].reshape(people[source].shape)
            for name, probability in source_exits.probabilities.items():
                rows = probability.size // size
                move.flows[name] = flows[first : first + rows, :size].T.reshape(probability.shape)
                first += rows
            flows, left = flows[:, size:], left[size:]
        return move

    def _exit_table(self, people: Array, exits: Exits) -> _ExitTable:
        """One compartment's inputs to ``coupled_binomial``.

        They are each world's people by cell, and then the factual events and each world's
        conditional probabilities, by exit and cell.
        """
        factual_people, factual_exits = self.factual.splits[tuple(exits.probabilities)]
        events = _stack_exits(
            people, {name: self.factual.wanted[name] for name in exits.probabilities}
        )
        probabilities = (
            _conditional_probabilities(people, factual_exits),
            _conditional_probabilities(people, exits),
        )
        return (factual_people.ravel(), people.ravel()), (events, *probabilities)

    def _draw_exits(self, tables: list[_ExitTable]) -> tuple[Float[Array, "exit cell"], Array]:
        """Draw the exits in turn, and return the other world's flows and those who stay.

        The cells of all compartments go side by side, so that each sampler is compiled once.
        """
        most_exits = max(len(rows[0]) for _, rows in tables)

        def side_by_side(*arrays: Array) -> Array:
            return jnp.hstack(
                [jnp.pad(array, ((0, most_exits - len(array)), (0, 0))) for array in arrays]
            )

        def take(left: _Pair, row: PyTree) -> tuple[_Pair, Array]:
            index, (events, p, new_p) = row
            draws = self.sampler.fork(index)
            moved = coupled_binomial(events, (left[0], p), (left[1], new_p), draws)
            return (left[0] - events, left[1] - moved), moved

        people = jax.tree.map(lambda *parts: jnp.hstack(parts), *(sizes for sizes, _ in tables))
        rows = jax.tree.map(side_by_side, *(by_exit for _, by_exit in tables))
        (_, left), flows = jax.lax.scan(take, people, (np.arange(most_exits), rows))
        return flows, left

    def inflow(self, name: str, mean: Array) -> Array:
        """Thin the factual arrivals where the mean is lower, and add more where it is higher."""
        events, factual = self.factual.wanted[name], self.factual.inflow_means[name]
        lost = self.sampler.binomial(events, ratio(jnp.maximum(factual - mean, 0.0), factual))
        return events - lost + self.sampler.poisson(jnp.maximum(mean - factual, 0.0))

    def fixed_number(self, name: str, per_step: Array, index: Array, substeps: int) -> Array:
        """Reuse the factual count where both worlds ask for the same number, and else draw one.

        That keeps the draw which decided a fraction of a person. Where the factual source ran out,
        its count is only a lower bound on what was asked for.
        """
        fresh = RandomMover(self.sampler).fixed_number(name, per_step, index, substeps)
        taken = self.factual.wanted[name]
        same = jnp.where(self.is_emptied[name], jnp.maximum(taken, fresh), taken)
        return jnp.where(per_step == self.factual.numbers[name], same, fresh)


def _source_emptied(model: Model, move: Move, numbers: Arrays) -> Arrays:
    """For each entry of each flow of a fixed number: whether its source was empty just after it.

    It works backwards from those who stayed, putting each flow's people back.
    """
    left, is_emptied = dict(move.stayed), Arrays()
    for name in reversed(numbers):
        transfer, taken = model.structure.transfers[name], move.flows[name]
        later = (
            jax.lax.cumsum(taken, taken.ndim - 1, reverse=True) - taken if transfer.across else 0
        )
        is_emptied[name] = with_destination_axis(left[str(transfer.source)], taken) + later == 0
        left[str(transfer.source)] += departures(transfer, taken)
    return is_emptied


def _coupled_amounts(model: Model, recorded: Arrays, factual: Move, other: Move) -> Arrays:
    """The other world's flows of real amounts.

    Recorded amounts depart a little from what the factual rates give, and the part that both worlds
    share keeps that departure. So a smaller flow is the recorded one times new / old. A larger or
    signed one is the recorded one plus new - old.
    """
    amounts, transfers = Arrays(), model.structure.transfers
    for name in filter(lambda name: model.structure.is_real(transfers[name]), recorded):
        old, new = factual.flows[name], other.flows[name]
        is_scaled = (new < old) & (not model._is_signed(transfers[name]))
        amounts[name] = recorded[name] + (new - old) * jnp.where(
            is_scaled, ratio(recorded[name], old), 1.0
        )
    return amounts


def _coupled_noise(
    model: Model, worlds: tuple[World, World], recorded: Steps, sampler: Sampler
) -> tuple[Carried, Arrays]:
    """The other world's noise: its carried variables, and its multipliers by sub-step."""

    def coupled(name: str, values: Arrays, index: Array | int, draws: Sampler) -> Arrays:
        """The other world's variables of a noise in sub-step ``index``, given the factual ones."""
        old, new = (
            noise_moments(
                model, name, population.noise.get(name, {}), p.child(nth(now.drivers, index))
            )
            for population, p, now in worlds
        )
        return {
            key: model.noise[name]._draw_coupled(
                value, (old.means[key], old.sds[key]), (new.means[key], new.sds[key]), draws
            )
            for key, value in values.items()
        }

    carried = {
        name: coupled(name, variables, 0, sampler) for name, variables in recorded.carried.items()
    }
    # Scale the recorded multiplier, so that an unchanged level gives exactly the same value.
    noise = {
        name: recorded.noise[name] * jnp.exp(variables[LEVEL] - recorded.carried[name][LEVEL])
        for name, variables in carried.items()
    }
    for name in white_noises(model, "step"):
        value = coupled(name, {MULTIPLIER: recorded.noise[name][0]}, 0, sampler)[MULTIPLIER]
        noise[name] = jnp.broadcast_to(value, recorded.noise[name].shape)
    for name in white_noises(model, "substep"):
        noise[name] = sampler.map(
            lambda draws, row, name=name: coupled(name, {MULTIPLIER: row[1]}, row[0], draws),  # type: ignore[misc]
            (jnp.arange(model.substeps), recorded.noise[name]),
            model.substeps,
        )[MULTIPLIER]
    return carried, noise


def _step_both_worlds(
    model: Model, worlds: tuple[World, World], flows: Arrays, sampler: Sampler
) -> tuple[tuple[Arrays, Arrays], tuple[Move, Move]]:
    """Take one step in both worlds, and return their last states and their moves by sub-step.

    ``flows`` are the recorded ones. Each world's drivers must already include its noise.
    """
    held = [
        held_values(model, population.state, p.child(nth(now.drivers, 0)), now.start)
        for population, p, now in worlds
    ]

    def body(states: tuple[Arrays, Arrays], row: Substep) -> PyTree:
        index, t, _ = row
        old, new = (
            world.scope.child(nth(world.now.drivers, index) | world_held)
            for world, world_held in zip(worlds, held, strict=True)
        )
        mover = GivenMover(nth(flows, index), model.structure.queues)
        factual = substep(model, states[0], old, t, mover)
        is_emptied = _source_emptied(model, factual, mover.numbers)
        other = substep(
            model, states[1], new, t, CoupledMover(mover, is_emptied, sampler.fork(index))
        )
        amounts = _coupled_amounts(model, mover.wanted, factual, other)
        moves = (
            with_given_amounts(model, factual, mover.wanted),
            with_given_amounts(model, other, amounts),
        )
        return tuple(clipped_state_after(model, move) for move in moves), (moves, new.faults)

    first = worlds[0].population.state, worlds[1].population.state
    states, (moves, faults) = over_substeps(model, body, first, worlds[0].now)
    worlds[1].scope.absorb(faults)
    return states, moves


def _expected_counts(
    model: Model, world: World, state: Arrays, moves: Move
) -> tuple[Arrays, Arrays]:
    """Each stream's mean count once all late reports are in, and the windows to carry on."""
    before, scope, now = world
    truth = true_counts(model, state, moves, before.windows, now, scope.child())
    hidden, complete = latent_values(model, before.state, scope, now), now._replace(completeness={})
    means = {n: reporting_at(model, n, scope, complete, hidden).moments(truth[n])[0] for n in truth}
    shaped = {name: jnp.broadcast_to(mean, truth[name].shape) for name, mean in means.items()}
    return shaped, {name: truth[name] for name in now.opens}


class Alternative(NamedTuple):
    """A counterfactual history. Arrays have a row for each step."""

    steps: Steps
    """What happened in the other world."""
    expected_counts: tuple[Arrays, Arrays]
    """Each stream's mean counts, in the factual world and in the other."""
    faults: Arrays


def draw_counterfactual(
    model: Model,
    history: History,
    scope: Scope,
    timelines: tuple[Timeline, Timeline],
    sampler: Sampler,
) -> Alternative:
    """Draw the counterfactual of a history.

    The worlds differ only in their timelines, so a parameter that changes must be among the
    drivers. The first timeline is the factual one.
    """

    def step(populations: tuple[Population, Population], row: PyTree) -> PyTree:
        index, nows, recorded = row
        draws = sampler.fork(index)
        old, new = (
            World(population, scope.child(), now)
            for population, now in zip(populations, nows, strict=True)
        )
        for world in (old, new):
            open_step(model, world.population.state, world.scope, world.now)
        carried, noise = _coupled_noise(model, (old, new), recorded, draws)
        old, new = (
            world._replace(now=world.now._replace(drivers=world.now.drivers | multipliers))
            for world, multipliers in ((old, recorded.noise), (new, noise))
        )
        states, moves = _step_both_worlds(model, (old, new), recorded.flows, draws)
        require_countable(model, states[1], new.scope)
        counts, windows = zip(
            *map(_expected_counts, (model,) * 2, (old, new), states, moves), strict=True
        )
        after = tuple(map(Population, states, windows, (recorded.carried, carried)))
        steps = Steps.of(model, after[1], moves[1].flows, noise)
        return after, Alternative(steps, counts, new.scope.faults)

    rows = jnp.arange(len(timelines[0].start)), timelines, history.steps
    return jax.lax.scan(step, (history.first, history.first), rows)[1]
