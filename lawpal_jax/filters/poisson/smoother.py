"""Backward passes over a filter's moves (Whiteley and Rimella 2021).

Given the people in a cell after a sub-step, each came by one of the ways into it, in proportion
to the filtered means. Expected values give the smoother, and multinomial draws give paths.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import Move, at_destination, departures, settle
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio

BackwardRule = Callable[[Arrays, Move, Array], Move]
"""From the state after a sub-step, its filtered move and its number: the move that led there."""


def state_before(model: Model, move: Move) -> Arrays:
    """The state before a sub-step."""
    state = dict(move.stayed)
    for name, transfer in model.structure.transfers.items():
        if transfer.source is not None:
            state[transfer.source] = state[transfer.source] + departures(transfer, move.flows[name])
    return state


def _values_at_destinations(model: Model, per_cell: Arrays, outside: float) -> Move:
    flows = {
        name: jnp.full(model.structure.shape(transfer.axes), outside)
        if transfer.target is None
        else at_destination(model, transfer, per_cell)
        for name, transfer in model.structure.transfers.items()
    }
    return Move(per_cell, flows)


def in_proportion(model: Model) -> BackwardRule:
    def backward_rule(after: Arrays, move: Move, _: Array) -> Move:
        filtered_totals = _values_at_destinations(model, settle(model, move), 1.0)
        smoothed_totals = _values_at_destinations(model, after, 1.0)
        return jax.tree.map(
            lambda amount, filtered, smoothed: ratio(amount, filtered) * smoothed,
            move,
            filtered_totals,
            smoothed_totals,
        )

    return backward_rule


def _destination_cells(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Each entry of a flattened move: the cell that it enters, or -1, and its rank there."""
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
    cells, ranks = _destination_cells(model)

    def backward_rule(after: Arrays, move: Move, index: Array) -> Move:
        draws, people = sampler.fork(index), ravel_pytree(after)[0]
        means, unflatten = ravel_pytree(move)
        table = jnp.zeros((ranks.max() + 1, len(people)))
        table = table.at[ranks, cells].add(jnp.where(cells < 0, 0.0, means))
        arrived = draws.multinomial(people, table)[ranks, cells]
        # Later counts say nothing about those who left the population.
        return unflatten(
            jnp.where(cells < 0, draws.poisson(jnp.where(cells < 0, means, 0.0)), arrived)
        )

    return backward_rule


def backward(
    model: Model, last: Arrays, moves: Move, backward_rule: BackwardRule
) -> tuple[Arrays, Arrays, Move]:
    """From moves by step and sub-step: the first state, each step's state, and its total move."""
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
