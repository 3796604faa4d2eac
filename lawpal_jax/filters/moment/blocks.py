"""The moment filter's prediction, with a separate covariance for each block.

The means move together, fully coupled. The covariances between blocks are dropped, and in each
sub-step each block's covariance becomes

    P' = J P J^T + G Var(e) G^T + A C A^T + diag(arrivals)

The symbols are those of ``predict.py``, but J, G and A hold only the derivatives of a block's
variables in that same block's variables, noise and flows. One reverse pass finds them for all the
blocks. People who arrive from other blocks count as a Poisson inflow, as ``travel.py`` explains.

Arrays here have the block on their last axis, so that the work on all blocks is vectorised. See
docs/moment.md.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.moment.noise import noise_parts
from lawpal_jax.filters.moment.packing import BlocksLast, as_parts, select_group
from lawpal_jax.filters.moment.predict import begin_step, packed_substep
from lawpal_jax.filters.moment.state import Moments, StateLayout
from lawpal_jax.filters.moment.travel import arrival_variances
from lawpal_jax.model.dynamics import (
    Splits,
    Substep,
    departures,
    over_substeps,
    with_destination_axis,
)
from lawpal_jax.model.noise.draws import noise_moments, white_noises
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.derivatives import symmetric
from lawpal_jax.numerics.xla.dependence.diagonal import diagonal_blocks
from lawpal_jax.numerics.xla.fusion import blockwise_product
from lawpal_jax.shapes import Float

Vectors = Float[Array, "variable block"]
Matrices = Float[Array, "variable variable block"]
_Carry = tuple[Vectors, Matrices, Matrices | None]
"""The mean, the covariance, and the mean's Jacobian since the step's start if that is wanted."""


def _times_flow_covariance(
    layout: StateLayout, flows: Arrays, splits: Splits, effects: Arrays
) -> Arrays:
    """Multiply the flows' covariance C by ``effects``, which is one row a of A.

    Exits from a cell are multinomial, with means F and probabilities p, so

        (C a)_k = F_k (a_k - sum_j p_j a_j)

    Inflows are Poisson, and have no such sum.
    """
    transfers, centred = layout.model.structure.transfers, dict(effects)
    for probabilities in splits.probabilities:
        first, *rest = (
            departures(transfers[n], effects[n] * probability)
            for n, probability in probabilities.items()
        )
        mean_effect = sum(rest, first)
        centred |= {
            name: effects[name] - with_destination_axis(mean_effect, effects[name])
            for name in probabilities
        }
    return {name: flows[name] * deviation for name, deviation in centred.items()}


def _substep(
    layout: StateLayout, scope: Scope, before: _Carry, inputs: Substep
) -> tuple[_Carry, tuple[Arrays, Arrays]]:
    """Predict one sub-step, as the body of a scan.

    Its outputs are the means of the flows that are not among the variables, and the faults.
    """
    (mean, covariance, jacobian_so_far), (_, t, drivers) = before, inputs
    model, inner, width = layout.model, scope.child(drivers), len(mean)
    packings = layout.variables, layout.substep_noise, layout.flows
    variables, noises, flow_errors = (
        BlocksLast(packing.shapes, packing.blocks) for packing in packings
    )
    noise = {name: noise_moments(model, name, {}, inner) for name in white_noises(model, "substep")}
    noise_means, noise_sds, _ = noise_parts("substep noise", noise)
    step = partial(packed_substep, layout, (variables, noises, flow_errors), inner, t)
    expansion_point = noises.pack(noise_means), flow_errors.pack({})
    mean, pull_back, extras = jax.vjp(step, mean, *expansion_point, has_aux=True)
    flows, splits, faults = extras
    inner.absorb(faults)
    identity = jnp.broadcast_to(jnp.eye(width)[..., None], covariance.shape)
    pull_back_within_blocks = diagonal_blocks(pull_back, axis=-1)
    jacobian, noise_jacobian, flow_jacobian = jax.vmap(pull_back_within_blocks)(identity)

    def times_flow_covariance(row: Array) -> Array:
        effects = select_group("flow", flow_errors.unpack(row))
        return flow_errors.pack(
            as_parts("flow", _times_flow_covariance(layout, flows, splits, effects))
        )

    # Each term of P' is a left factor times the transpose of a right one.
    left = blockwise_product(jacobian, covariance), flow_jacobian, noise_jacobian
    right = (
        jacobian,
        jax.vmap(times_flow_covariance)(flow_jacobian),
        noise_jacobian * noises.pack(noise_sds) ** 2,
    )
    first, *rest = (
        blockwise_product(*pair) for pair in zip(left, right, strict=True) if pair[0].size
    )
    after = sum(rest, first)
    if arriving := arrival_variances(model, layout.travel, flows):
        after += identity * variables.pack(as_parts("state", arriving))
    if jacobian_so_far is not None:
        jacobian_so_far = blockwise_product(jacobian, jacobian_so_far.swapaxes(0, 1))
    travel_flows = {name: flows[name] for name in layout.travel_flows if layout.detailed}
    return (mean, after, jacobian_so_far), (travel_flows, inner.faults)


def predict_by_blocks(
    layout: StateLayout, before: Moments, scope: Scope, now: Timeline
) -> tuple[Moments, Array | None, Arrays]:
    """Predict the moments at the step's end, with the block on the first axis as usual.

    Also returns the mean's Jacobian in the mean before the step, and the totals of the layout's
    ``travel_flows``. Unless the layout is detailed, those are None and empty.
    """
    (mean, covariance), jacobian = begin_step(layout, before, scope, now)
    first = mean, covariance, jacobian if layout.detailed else None
    first = jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), first)
    # Computing a sub-step again is faster than storing its Jacobians.
    body = jax.checkpoint(partial(_substep, layout, scope), prevent_cse=False)
    last, (travel_flows, faults) = over_substeps(layout.model, body, first, now)
    scope.absorb(faults)
    mean, covariance, jacobian = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), last)
    return (
        Moments(mean, symmetric(covariance)),
        jacobian,
        {name: by_substep.sum(0) for name, by_substep in travel_flows.items()},
    )
