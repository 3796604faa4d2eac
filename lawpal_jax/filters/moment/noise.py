"""Process noise among the moment filter's variables."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.filters.moment.layout import carried_keys
from lawpal_jax.filters.moment.packing import Packing, Parts, keyed, own_jacobians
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
            return carried_keys(variables)
        return keyed(group, {name: own[MULTIPLIER] for name, own in variables.items()})

    shares = {n: dict.fromkeys(m.sds, m.shared) for n, m in noise.items() if m.shared is not None}
    means, sds = {n: m.means for n, m in noise.items()}, {n: m.sds for n, m in noise.items()}
    return by_key(means), by_key(sds), by_key(shares)


def noise_covariance(packing: Packing, sds: Parts, shares: Parts) -> Array:
    sd = packing.pack(sds)
    if not shares:
        return diagonal(sd * sd)
    owners = np.repeat(np.arange(len(packing.ends)), np.diff(packing.ends, prepend=0))
    are_peers = (owners[:, None] == owners) & ~np.eye(len(owners), dtype=bool)
    correlation = np.eye(len(owners)) + are_peers * packing.pack(shares)[..., None]
    return correlation * sd[:, :, None] * sd[:, None, :]


def move_noise(
    layout: StateLayout, before: Moments, slope: Array, scope: Scope
) -> tuple[Moments, Array]:
    """Step what noise carries. Only its own rows and columns of the covariance change."""
    model, carried = layout.model, layout.carried
    start = int(np.argmax(layout.variables.mask("carried")))
    own = slice(start, start + carried.width)

    def step(packed: Array) -> tuple[Array, tuple[list[Parts], Arrays]]:
        inner, state = scope.child(), layout.noise_state(carried.unpack(packed))
        noise = {name: noise_moments(model, name, state[name], inner) for name in state}
        means, *spread = noise_parts("carried", noise)
        return carried.pack(means), (spread, inner.faults)

    mean, pull_back, extras = jax.vjp(step, before.mean[:, own], has_aux=True)
    spread, faults = extras
    scope.absorb(faults)
    (jacobian,) = own_jacobians(pull_back, mean)

    def with_own(array: Array, rows: Array) -> Array:
        return jnp.concatenate([array[:, :start], rows, array[:, own.stop :]], axis=1)

    def applied(matrix: Array) -> Array:
        return with_own(matrix, jacobian @ matrix[:, own])

    covariance = applied(transposed(applied(before.covariance)))
    covariance += noise_covariance(layout.variables, *spread)
    return Moments(with_own(before.mean, mean), covariance), applied(slope)
