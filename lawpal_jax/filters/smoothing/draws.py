"""Draws from the moment filter's means and covariances, which keep positive things positive."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.filters.moment.packing import Packing, select_group
from lawpal_jax.filters.moment.state import Moments, StateLayout
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio

NOISE_GROUPS = ("carried", "step noise", "substep noise")


def correlation_eigensystem(
    moments: Moments, covariance: Array | None = None
) -> tuple[Array, Array, Array]:
    """The sds, and the eigenvalues and eigenvectors of the correlations.

    If another ``covariance`` is given, it is decomposed instead, in units of those sds.
    """
    sd = jnp.sqrt(jnp.maximum(moments.variance, 0.0))
    inverse_sd = jnp.where(sd > 1e-100, ratio(1.0, sd), 0.0)
    covariance = moments.covariance if covariance is None else covariance
    eigenvalues, eigenvectors = jnp.linalg.eigh(
        covariance * inverse_sd[:, :, None] * inverse_sd[:, None, :]
    )
    return sd, eigenvalues, eigenvectors


def correlated_normals(moments: Moments, sampler: Sampler) -> tuple[Array, Array]:
    """The variables' sds, and standard normals with their correlations."""
    sd, eigenvalues, eigenvectors = correlation_eigensystem(moments)
    shocks = jnp.sqrt(jnp.maximum(eigenvalues, 0.0)) * sampler.normal(sd.shape)
    return sd, (eigenvectors * shocks[:, None, :]).sum(-1)


def log_normal(mean: Array, sd: Array, normal: Array) -> Array:
    """The log-normal variate with these moments, given the standard normal behind it."""
    log_variance = jnp.log1p(jnp.minimum(ratio(sd, mean), 1e6) ** 2)
    return mean * jnp.exp(jnp.sqrt(log_variance) * normal - log_variance / 2)


def draw_multipliers(layout: StateLayout, moments: Moments, sampler: Sampler) -> Arrays:
    """Draw one step's multipliers, from the moments of all its variables.

    They are drawn together, because counts often fix the product of two far better than either.
    Noise that is drawn in each sub-step stands for its mean over the step.
    """
    columns = np.flatnonzero(layout.variables.mask(*NOISE_GROUPS))
    noise = Moments(moments.mean[:, columns], moments.covariance[:, columns][:, :, columns])
    shapes = {k: shape for k, shape in layout.variables.shapes.items() if k[0] in NOISE_GROUPS}
    packing = Packing(shapes, layout.block_count)
    sd, normal = correlated_normals(noise, sampler)
    drawn = jnp.where(
        packing.where(layout.is_signed),
        noise.mean + sd * normal,
        log_normal(noise.mean, sd, normal),
    )
    parts = packing.unpack(drawn)
    return layout.multipliers(parts) | select_group("substep noise", parts)
