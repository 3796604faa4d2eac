"""Random draws of the exact model: its first state, one step, and the true counts to report.

The simulator and the particle filters build on these. Exits from a compartment are multinomial,
with the probabilities of ``dynamics.py``, and inflows are Poisson.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.errors import FLOAT64_ADVICE
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import Exits, Move, advance, initial_state, step_totals
from lawpal_jax.model.noise.draws import Carried, draw_noise, open_step, start_noise
from lawpal_jax.model.real_valued import checked_amount
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import empty_windows, gather, window_so_far
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.random.samplers import Sampler, in_one_call, largest_count
from lawpal_jax.numerics.safe import in_float32, ratio


class Population(NamedTuple):
    """Everything that one realisation carries from step to step."""

    state: Arrays
    """The people in each compartment."""
    windows: Arrays
    """The true count so far, for each stream whose windows span several steps."""
    noise: Carried


class RandomMover:
    """Moves whole people at random.

    The exits from a compartment are one multinomial draw, taken as a chain of binomials:

        X_j ~ Binomial(n - X_1 - ... - X_(j-1), p_j / (p_j + ... + p_k + p_stay))

    Subclasses override ``binomials``, ``poisson`` and ``by_label`` to weight or score the draws.
    """

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler

    def split_all(self, people: Arrays, exits: dict[str, Exits]) -> Move:
        """Draw every compartment's first exit in one call, then every second exit, and so on.

        Each call takes about a second to compile, however many flows it draws.
        """
        left, flows = {source: people[source] for source in exits}, Arrays()
        # The exits that are still to be drawn, each with its probability summed over destinations.
        pending = {
            source: {
                n: c.sum(-1) if c.ndim > left[source].ndim else c
                for n, c in source_exits.probabilities.items()
            }
            for source, source_exits in exits.items()
        }
        # Reserving each flow's draws makes them the same however the calls are grouped. A flow to
        # several labels needs a second draw, to share its people among them.
        samplers = {
            name: self.sampler.reserve(1 + (probability.ndim > left[source].ndim))
            for source, source_exits in exits.items()
            for name, probability in source_exits.probabilities.items()
        }
        while names := {
            source: next(iter(undrawn)) for source, undrawn in pending.items() if undrawn
        }:
            draws = {}
            for source, name in names.items():
                marginal, later_exits = pending[source].pop(name), pending[source].values()
                # If nobody can stay, the last exit takes all who are left, without a draw.
                if later_exits or not exits[source].is_exhaustive:
                    probability = ratio(marginal, sum(later_exits, marginal + exits[source].stay))
                    draws[name] = samplers[name], left[source], probability
            drawn = self.binomials(draws)
            for source, name in names.items():
                flows[name] = drawn.get(name, left[source])
                probability = exits[source].probabilities[name]
                left[source] -= flows[name]
                if probability.ndim > left[source].ndim:
                    flows[name] = self.by_label(name, samplers[name], flows[name], probability)
        return Move(left, flows)

    def inflow(self, name: str, mean: Array) -> Array:
        return self.poisson(name, mean)

    def binomials(self, draws: dict[str, tuple[Sampler, Array, Array]]) -> Arrays:
        """Draw a binomial count for each flow, given its sampler, trials and probability."""
        return in_one_call(Sampler.binomial, draws)

    def poisson(self, name: str, mean: Array) -> Array:
        return self.sampler.poisson(mean)

    def by_label(self, name: str, sampler: Sampler, people: Array, probabilities: Array) -> Array:
        """Share a flow's people among the labels on the last axis of its probabilities."""
        return jnp.moveaxis(sampler.multinomial(people, jnp.moveaxis(probabilities, -1, 0)), 0, -1)

    def fixed_number(self, name: str, per_step: Array, index: Array, substeps: int) -> Array:
        """Spread a step's whole people evenly over its sub-steps, and draw the fraction left.

        A step then moves exactly ``per_step`` people if that is whole, and otherwise on average.
        """
        # A number such as 0.7 a day for 10 days must not fall short of 7 by rounding.
        people = jnp.floor(per_step * (1 + 4 * jnp.finfo(per_step.dtype).eps))
        even = people * (index + 1) // substeps - people * index // substeps
        return even + (self.sampler.uniform(per_step.shape) < (per_step - people) / substeps)


def stack_by_group(
    model: Model, state: Arrays, groups: tuple[str, ...]
) -> tuple[Array, Callable[[Array], Arrays]]:
    """Stack the population's cells into one array, and give a function that undoes that.

    The array's first axis runs over the compartments and their other strata. Its later axes are the
    strata in ``groups``.
    """
    structure, rows, layouts = model.structure, [], []
    for name, axes in structure.people.items():
        order = sorted(range(len(axes)), key=lambda index: axes[index] in groups)
        arranged = state[name].transpose(order)
        rows.append(arranged.reshape(-1, *structure.shape(groups)))
        layouts.append((name, arranged.shape, np.argsort(order)))

    def restore(joined: Array) -> Arrays:
        pieces = jnp.split(joined, np.cumsum([len(row) for row in rows])[:-1])
        return {
            name: piece.reshape(shape).transpose(order)
            for piece, (name, shape, order) in zip(pieces, layouts, strict=True)
        }

    return jnp.concatenate(rows), restore


def draw_multinomial_state(
    model: Model, expected: Arrays, groups: tuple[str, ...], sampler: Sampler
) -> Arrays:
    """Draw a state in proportion to ``expected``, keeping the total in each cell of ``groups``."""
    weights, restore = stack_by_group(model, expected, groups)
    return expected | restore(sampler.multinomial(jnp.round(weights.sum(0)), weights))


def require_countable(model: Model, state: Arrays, scope: Scope) -> None:
    """Record a fault if a compartment has more people than floats can count exactly."""
    limit = f"2^{math.log2(largest_count()):.0f}, beyond which whole numbers are not exact"
    complaint = f"A count passed {limit}" + (f". {FLOAT64_ADVICE}" if in_float32() else "")
    for name, people in state.items():
        if name not in model.structure.real:
            scope.require(people < largest_count(), complaint)


def draw_population(model: Model, scope: Scope, timeline: Timeline, sampler: Sampler) -> Population:
    """Draw the population at time 0, by the model's ``initial_distribution``.

    Real amounts, and the people of an ``Introduction``, are not drawn.
    """
    initial, real = initial_state(model, scope), model.structure.real
    expected = {name: mean * (name not in real) for name, mean in initial.items()}
    if model.initial_distribution == "exact":
        state = {name: jnp.round(mean) for name, mean in expected.items()}
    elif model.initial_distribution == "poisson":
        state = {name: sampler.poisson(mean) for name, mean in expected.items()}
    else:
        state = draw_multinomial_state(model, expected, model.structure.shared_axes, sampler)
    require_countable(model, state, scope)
    state |= {name: jnp.round(initial[name]) for name in model.structure.waiting}
    state |= {name: initial[name] for name in real}
    return Population(
        state, empty_windows(model, timeline), start_noise(model, scope, timeline, sampler)
    )


def true_counts(
    model: Model, state: Arrays, moves: Move, windows: Arrays, now: Timeline, scope: Scope
) -> Arrays:
    """What each stream would report, at the end of a step, if it missed nothing."""
    totals = step_totals(moves)
    truth = {
        name: window_so_far(name, windows, now) + gather(model, name, totals)
        if channel.is_incidence
        else gather(model, name, state)
        for name, channel in model.structure.channels.items()
    }
    if model.integrator == "exponential":
        return truth
    return {name: checked_amount(amount, name, scope) for name, amount in truth.items()}


def draw_step(
    model: Model, before: Population, scope: Scope, now: Timeline, sampler: Sampler
) -> tuple[Population, Move, Arrays, Timeline]:
    """Draw one step: first its process noise, and then its moves.

    It returns the next population, the moves by sub-step, each stream's true counts, and ``now``
    with the noise added to its drivers.
    """
    open_step(model, before.state, scope, now)
    carried, noise = draw_noise(model, before.noise, scope, now, sampler)
    noisy = now._replace(drivers=now.drivers | noise)
    state, moves = advance(
        model, before.state, scope, noisy, lambda i: RandomMover(sampler.fork(i))
    )
    require_countable(model, state, scope)
    truth = true_counts(model, state, moves, before.windows, now, scope)
    return (
        Population(state, {name: truth[name] for name in now.opens}, carried),
        moves,
        truth,
        noisy,
    )
