"""Process noise among the moment filter's variables."""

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


def noise_parts(group: str, noise: dict[str, NoiseMoments]) -> tuple[Parts, Parts, Parts]:
    """The means, the sds and the shared shares, keyed as in the layout."""

    def by_key(variables: dict[str, Arrays]) -> Parts:
        if group == "carried":
            return carried_as_parts(variables)
        return as_parts(group, {name: values[MULTIPLIER] for name, values in variables.items()})

    shares = {n: dict.fromkeys(m.sds, m.shared) for n, m in noise.items() if m.shared is not None}
    means, sds = {n: m.means for n, m in noise.items()}, {n: m.sds for n, m in noise.items()}
    return by_key(means), by_key(sds), by_key(shares)


def noise_covariance(packing: Packing, sds: Parts, shares: Parts) -> Array:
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
    """Step what noise carries. Only its own rows and columns of the covariance change."""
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
