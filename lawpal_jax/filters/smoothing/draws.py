"""Draws from the moment filter's means and covariances, in which positive values stay positive.

A draw starts from standard normals that have the variables' correlations. A variable that can have
either sign is then mean + sd * normal, and any other is log-normal with its mean and sd.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.filters.moment.packing import Packing, select_group
from lawpal_jax.filters.moment.state import Moments, StateLayout
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio

NOISE_GROUPS = ("carried", "step noise", "substep noise")
"""The groups of variables that hold process noise."""


def correlation_eigensystem(
    moments: Moments, covariance: Array | None = None
) -> tuple[Array, Array, Array]:
    """The variables' sds, and the eigenvalues and eigenvectors of their correlation matrix.

    The variables' sizes differ widely, so the covariance is not decomposed as it stands. If another
    ``covariance`` is given, that is decomposed instead, in units of the same sds.
    """
    sd = jnp.sqrt(jnp.maximum(moments.variance, 0.0))
    # A variable with next to no variance is left out, so that a product of inverses stays finite.
    inverse_sd = jnp.where(sd > 1e-100, ratio(1.0, sd), 0.0)
    covariance = moments.covariance if covariance is None else covariance
    eigenvalues, eigenvectors = jnp.linalg.eigh(
        covariance * inverse_sd[:, :, None] * inverse_sd[:, None, :]
    )
    return sd, eigenvalues, eigenvectors


def correlated_normals(moments: Moments, sampler: Sampler) -> tuple[Array, Array]:
    """Return the variables' sds, and a draw of standard normals that have their correlations."""
    sd, eigenvalues, eigenvectors = correlation_eigensystem(moments)
    shocks = jnp.sqrt(jnp.maximum(eigenvalues, 0.0)) * sampler.normal(sd.shape)
    return sd, (eigenvectors * shocks[:, None, :]).sum(-1)


def log_normal(mean: Array, sd: Array, normal: Array) -> Array:
    """The log-normal variate with this mean and sd, given the standard normal behind it.

    It is mean * exp(s * normal - s^2 / 2), where s^2 = log(1 + (sd / mean)^2). The ratio of the sd
    to the mean is capped, so that a vanishing mean gives a finite result.
    """
    log_variance = jnp.log1p(jnp.minimum(ratio(sd, mean), 1e6) ** 2)
    return mean * jnp.exp(jnp.sqrt(log_variance) * normal - log_variance / 2)


def draw_multipliers(layout: StateLayout, moments: Moments, sampler: Sampler) -> Arrays:
    """Draw one step's multipliers, from the moments of all its variables.

    They are drawn together, because counts often fix the product of two far better than either. For
    noise that is drawn in each sub-step, the result is its mean over the step.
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
