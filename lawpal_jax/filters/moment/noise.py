"""Process noise among the moment filter's variables: its covariance, and its step.

White noise is drawn afresh, so it has only a mean and a covariance. Noise with memory, such as a
random walk, has variables that move once in each step, with a Jacobian J and a new covariance Q:

    P <- J P J^T + Q

J is the identity for every other variable.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.filters.moment.layout import carried_as_parts
from lawpal_jax.filters.moment.packing import Packing, Parts, as_parts, block_jacobians
from lawpal_jax.filters.moment.state import Moments, StateLayout, diagonal
from lawpal_jax.model.noise.draws import (
    NoiseMoments,
    noise_moments,
)
from lawpal_jax.model.noise.process import MULTIPLIER
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.numerics.derivatives import transposed
from lawpal_jax.shapes import Float


def noise_parts(group: str, noise: dict[str, NoiseMoments]) -> tuple[Parts, Parts, Parts]:
    """Key the noises' means, sds and shared fractions as the variables of ``group``.

    The shared fraction is the correlation between a noise's strata. Only a noise that declares one
    has it.
    """

    def by_key(variables: dict[str, Arrays]) -> Parts:
        if group == "carried":
            return carried_as_parts(variables)
        return as_parts(group, {name: values[MULTIPLIER] for name, values in variables.items()})

    shares = {n: dict.fromkeys(m.sds, m.shared) for n, m in noise.items() if m.shared is not None}
    means, sds = {n: m.means for n, m in noise.items()}, {n: m.sds for n, m in noise.items()}
    return by_key(means), by_key(sds), by_key(shares)


def noise_covariance(
    packing: Packing, sds: Parts, shares: Parts
) -> Float[Array, "block variable variable"]:
    """The covariance of the noise's new draws, by block, in the order of a packing.

    Different arrays are independent. The strata within one have the correlation ``shares``.
    """
    sd = packing.pack(sds)
    if not shares:
        return diagonal(sd * sd)
    key_of_column = np.repeat(np.arange(len(packing.ends)), np.diff(packing.ends, prepend=0))
    are_same_variable = (key_of_column[:, None] == key_of_column) & ~np.eye(
        len(key_of_column), dtype=bool
    )
    correlation = np.eye(len(key_of_column)) + are_same_variable * packing.pack(shares)[..., None]
    return correlation * sd[:, :, None] * sd[:, None, :]


def move_noise(
    layout: StateLayout, before: Moments, jacobian_so_far: Array, scope: Scope
) -> tuple[Moments, Array]:
    """Move the noise with memory by one step. Only its rows and columns of the covariance change.

    Also returns ``jacobian_so_far``, multiplied on the left by this move's Jacobian.
    """
    model, carried = layout.model, layout.carried
    start = int(np.argmax(layout.variables.mask("carried")))
    columns = slice(start, start + carried.width)

    def step(packed: Array) -> tuple[Array, tuple[list[Parts], Arrays]]:
        inner, state = scope.child(), layout.noise_state(carried.unpack(packed))
        noise = {name: noise_moments(model, name, state[name], inner) for name in state}
        means, *sds_and_shares = noise_parts("carried", noise)
        return carried.pack(means), (sds_and_shares, inner.faults)

    mean, pull_back, extras = jax.vjp(step, before.mean[:, columns], has_aux=True)
    sds_and_shares, faults = extras
    scope.absorb(faults)
    (jacobian,) = block_jacobians(pull_back, mean)

    def with_noise_rows(array: Array, rows: Array) -> Array:
        return jnp.concatenate([array[:, :start], rows, array[:, columns.stop :]], axis=1)

    def apply_jacobian(matrix: Array) -> Array:
        return with_noise_rows(matrix, jacobian @ matrix[:, columns])

    covariance = apply_jacobian(transposed(apply_jacobian(before.covariance)))
    covariance += noise_covariance(layout.variables, *sds_and_shares)
    return Moments(with_noise_rows(before.mean, mean), covariance), apply_jacobian(jacobian_so_far)
