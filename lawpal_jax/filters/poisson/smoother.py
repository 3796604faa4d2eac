"""The Poisson filters' backward pass, which gives smoothed means or sampled paths.

A person in a cell after a sub-step either stayed there, or arrived by one of the flows into it. For
one cell:

    a_k   move    the filtered mean of those who came by way k: a ``Move`` has them all
    x     after   the people in the cell after the sub-step, given all the counts

Each came by way k with probability p_k = a_k / sum(a). The smoother takes the expected numbers,
x p_k, and a sampled path draws them from Multinomial(x, p). Summing them by where they came from
gives the state before the sub-step, and the pass goes on backwards from there.

See Whiteley and Rimella (2021), https://arxiv.org/abs/2006.13700, and docs/methods.md.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import Move, at_destination, departures, state_after
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio

BackwardRule = Callable[[Arrays, Move, Array], Move]
"""A function that returns the move that led to the state after a sub-step.

Its arguments are that state, the sub-step's filtered move, and the sub-step's index in the whole
run.
"""


def state_before(model: Model, move: Move) -> Arrays:
    """The state before a sub-step: those who stayed in each cell, plus those who left it."""
    state = dict(move.stayed)
    for name, transfer in model.structure.transfers.items():
        if transfer.source is not None:
            state[transfer.source] = state[transfer.source] + departures(transfer, move.flows[name])
    return state


def _values_at_destinations(model: Model, per_cell: Arrays, outside: float) -> Move:
    """For each entry of a move, the value of ``per_cell`` in the cell where its people end up.

    Flows that leave the population get the value ``outside``.
    """
    flows = {
        name: jnp.full(model.structure.shape(transfer.axes), outside)
        if transfer.target is None
        else at_destination(model, transfer, per_cell)
        for name, transfer in model.structure.transfers.items()
    }
    return Move(per_cell, flows)


def expected_shares(model: Model) -> BackwardRule:
    """The smoother's rule, which gives each way into a cell its expected share x p_k.

    Flows that leave the population keep their filtered means.
    """

    def backward_rule(after: Arrays, move: Move, _: Array) -> Move:
        filtered_totals = _values_at_destinations(model, state_after(model, move), 1.0)
        smoothed_totals = _values_at_destinations(model, after, 1.0)
        return jax.tree.map(
            lambda amount, filtered, smoothed: ratio(amount, filtered) * smoothed,
            move,
            filtered_totals,
            smoothed_totals,
        )

    return backward_rule


def _destination_cells(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of a flattened move: the cell that it enters, and its rank there.

    A cell is an index into the flattened state, or -1 for outside the population. The ranks number
    the ways into each cell from 0.
    """
    structure = model.structure
    with jax.ensure_compile_time_eval():
        zeros = {name: jnp.zeros(structure.shape(a)) for name, a in structure.compartments.items()}
        flat, unflatten = ravel_pytree(zeros)
        numbered = _values_at_destinations(model, unflatten(jnp.arange(len(flat)) + 1.0), 0.0)
        cells = np.asarray(ravel_pytree(numbered)[0]).astype(int) - 1
    order = np.argsort(cells, kind="stable")
    ranks = np.empty_like(cells)
    ranks[order] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    return cells, np.where(cells < 0, 0, ranks)


def multinomial_shares(model: Model, sampler: Sampler) -> BackwardRule:
    """The rule for sampled paths, which draws how many came by each way into a cell."""
    cells, ranks = _destination_cells(model)

    def backward_rule(after: Arrays, move: Move, index: Array) -> Move:
        draws, people = sampler.fork(index), ravel_pytree(after)[0]
        means, unflatten = ravel_pytree(move)
        # With a row for each way in and a column for each cell, one multinomial draw serves all.
        table = jnp.zeros((ranks.max() + 1, len(people)))
        table = table.at[ranks, cells].add(jnp.where(cells < 0, 0.0, means))
        arrived = draws.multinomial(people, table)[ranks, cells]
        # Later counts say nothing about those who left the population.
        return unflatten(
            jnp.where(cells < 0, draws.poisson(jnp.where(cells < 0, means, 0.0)), arrived)
        )

    return backward_rule


def backward_pass(
    model: Model, last: Arrays, moves: Move, backward_rule: BackwardRule
) -> tuple[Arrays, Arrays, Move]:
    """Apply a rule to every sub-step in turn, backwards from the state ``last``.

    ``moves`` has the filtered moves, with axes for the step and the sub-step. Returns the state at
    time 0, the state after each step, and each step's move summed over its sub-steps.
    """
    steps = len(next(iter(moves.stayed.values())))

    def substep(after: Arrays, inputs: tuple[Move, Array]) -> tuple[Arrays, tuple[Arrays, Move]]:
        move = backward_rule(after, *inputs)
        return state_before(model, move), (after, move)

    flat = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), moves)
    first, stacked = jax.lax.scan(
        substep, last, (flat, jnp.arange(steps * model.substeps)), reverse=True
    )
    states, smoothed_moves = jax.tree.map(
        lambda array: array.reshape(steps, -1, *array.shape[1:]), stacked
    )
    return (
        first,
        jax.tree.map(lambda a: a[:, -1], states),
        jax.tree.map(lambda a: a.sum(1), smoothed_moves),
    )
