"""Draws from the moment filter's means and covariances, which keep positive things positive."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.filters.moment.packing import Packing, named
from lawpal_jax.filters.moment.state import Moments, StateLayout
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio

NOISE_GROUPS = ("carried", "step noise", "substep noise")


def standardised(moments: Moments, covariance: Array | None = None) -> tuple[Array, Array, Array]:
    """The sds, and the eigenvalues and eigenvectors of the correlations.

    If another ``covariance`` is given, it is decomposed instead, in units of those sds.
    """
    sd = jnp.sqrt(jnp.maximum(moments.variance, 0.0))
    inverse = jnp.where(sd > 1e-100, ratio(1.0, sd), 0.0)
    covariance = moments.covariance if covariance is None else covariance
    values, vectors = jnp.linalg.eigh(covariance * inverse[:, :, None] * inverse[:, None, :])
    return sd, values, vectors


def correlated_normals(moments: Moments, sampler: Sampler) -> tuple[Array, Array]:
    """The variables' sds, and standard normals with their correlations."""
    sd, values, vectors = standardised(moments)
    shocks = jnp.sqrt(jnp.maximum(values, 0.0)) * sampler.normal(sd.shape)
    return sd, (vectors * shocks[:, None, :]).sum(-1)


def log_normal(mean: Array, sd: Array, normal: Array) -> Array:
    """The log-normal variate with these moments, given the standard normal behind it."""
    spread = jnp.log1p(jnp.minimum(ratio(sd, mean), 1e6) ** 2)
    return mean * jnp.exp(jnp.sqrt(spread) * normal - spread / 2)


def draw_multipliers(layout: StateLayout, moments: Moments, sampler: Sampler) -> Arrays:
    """Draw one step's multipliers, from the moments of all its variables.

    They are drawn together, because counts often fix the product of two far better than either.
    Noise that is drawn in each sub-step stands for its mean over the step.
    """
    columns = np.flatnonzero(layout.variables.mask(*NOISE_GROUPS))
    noise = Moments(moments.mean[:, columns], moments.covariance[:, columns][:, :, columns])
    shapes = {k: shape for k, shape in layout.variables.shapes.items() if k[0] in NOISE_GROUPS}
    packing = Packing(shapes, layout.count)
    sd, normal = correlated_normals(noise, sampler)
    drawn = jnp.where(
        packing.where(layout.is_signed),
        noise.mean + sd * normal,
        log_normal(noise.mean, sd, normal),
    )
    parts = packing.unpack(drawn)
    return layout.multipliers(parts) | named("substep noise", parts)
