"""People who move between blocks, when each block has a separate covariance.

The block that they leave treats them as any other exit. The block that they reach sees a Poisson
inflow: it gains their mean and an equal variance, but no covariance with where they came from. That
is exact if the counts in the block that they left are Poisson. See docs/moment.md.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import Move, arrivals
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.structure import Transfer
from lawpal_jax.numerics.derivatives import held_fixed


def _leaves_block(model: Model, transfer: Transfer) -> np.ndarray:
    """For each entry of a flow along the blocks' stratum: whether it leads to another label."""
    if transfer.across is None:
        return np.array(True)
    places = np.arange(len(model.strata[transfer.across]))
    destinations = places if transfer.routes is None else transfer.routes.destinations
    other_axes = [index for index, axis in enumerate(transfer.axes[:-1]) if axis != transfer.across]
    return np.expand_dims(destinations != places[:, None], other_axes)


def stop_arrival_derivatives(model: Model, travel: Mapping[str, Transfer], move: Move) -> Move:
    """The same move, in which those who change block have no derivative where they arrive.

    Those whom a flow takes to their own block are added to its stayers, and keep their derivative.
    """
    stayed, flows = dict(move.stayed), dict(move.flows)
    for name, transfer in travel.items():
        leaves = _leaves_block(model, transfer)
        if transfer.across is not None:
            local = replace(transfer, axes=transfer.axes[:-1], across=None, routes=None)
            stayed[str(transfer.target)] += arrivals(model, local, (flows[name] * ~leaves).sum(-1))
        flows[name] = held_fixed(flows[name] * leaves)
    return Move(stayed, flows)


def arrival_variances(model: Model, travel: Mapping[str, Transfer], flows: Arrays) -> Arrays:
    """The Poisson variance that arrivals from other blocks add to each compartment.

    Real amounts and given numbers of people add none.
    """
    variances = Arrays()
    for name, transfer in travel.items():
        if transfer.phase != "number" and not model.structure.is_real(transfer):
            arriving = arrivals(model, transfer, flows[name] * _leaves_block(model, transfer))
            variances[str(transfer.target)] = variances.get(str(transfer.target), 0.0) + arriving
    return variances
