"""Joint normal draws of all the moment filter's variables, given all the counts.

With the full covariance they are sampled backwards (Carter and Kohn 1994). If P and P' are the
filtered covariance and the next predicted one, and J is the slope between them, an error e' after
a step gives the error before it:

    e = G e' + Normal(0, P - G P' G^T),  where G = P J^T P'^-1.

At a low rank they come from the simulation smoother (Durbin and Koopman 2002).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.filters.low_rank.beliefs import DetailedRun, smoothed_errors, smoothed_means
from lawpal_jax.filters.moment.layout import Layout
from lawpal_jax.filters.moment.packing import Parts
from lawpal_jax.filters.moment.state import Moments, StateLayout
from lawpal_jax.filters.smoothing.adjoint import History, matvec, smoothed_moments
from lawpal_jax.filters.smoothing.draws import correlation_eigensystem
from lawpal_jax.numerics.derivatives import transposed
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.shapes import Float, PyTree

_MOST_SDS = 5.0
Path = tuple[Parts, Parts]
"""The variables at time 0, and after each step along a first axis."""


class NormalPaths(NamedTuple):
    layout: Layout
    means: Path
    draw_errors: Callable[[Sampler], Path]


def _covariance_root(covariance: Array, scale: Moments) -> Float[Array, "block variable variable"]:
    """L with L L^T equal to the covariance. The variables' sizes differ widely, hence the scale."""
    sd, eigenvalues, eigenvectors = correlation_eigensystem(scale, covariance)
    return sd[:, :, None] * eigenvectors * jnp.sqrt(jnp.maximum(eigenvalues, 0.0))[:, None, :]


def _whitening_matrix(moments: Moments) -> Float[Array, "block variable variable"]:
    """A root of the covariance's pseudo-inverse. Conservation of people makes it singular."""
    sd, eigenvalues, eigenvectors = correlation_eigensystem(moments)
    scaled = eigenvectors * jnp.where(sd > 1e-100, ratio(1.0, sd), 0.0)[..., None]
    is_kept = eigenvalues > jnp.finfo(eigenvalues.dtype).eps ** 0.5
    return scaled * (is_kept * jnp.where(is_kept, eigenvalues, 1.0) ** -0.5)[:, None, :]


def in_full(layout: StateLayout, last: Moments, history: History) -> NormalPaths:
    def backward_matrices(step: History) -> PyTree:
        whitening = _whitening_matrix(step.predicted)
        gain = step.before.covariance @ transposed(step.jacobian) @ whitening
        unexplained = step.before.covariance - gain @ transposed(gain)
        return transposed(whitening), gain, _covariance_root(unexplained, step.before)

    def as_path(first: Array, later: Array) -> Path:
        return layout.variables.unpack(first), jax.vmap(layout.variables.unpack)(later)

    first, (means, _) = smoothed_moments(layout, last, history)
    matrices = jax.lax.map(backward_matrices, history)
    last_root = _covariance_root(last.covariance, last)

    def backward_step(error: Array, row: PyTree) -> tuple[Array, Array]:
        (whitening, gain, root), shocks = row
        # An update that is not linear strays outside the prediction, which must not be magnified.
        whitened = jnp.clip(matvec(whitening, error), -_MOST_SDS, _MOST_SDS)
        return matvec(gain, whitened) + matvec(root, shocks), error

    def draw_errors(sampler: Sampler) -> Path:
        error = matvec(last_root, sampler.normal(last.mean.shape))
        rows = matrices, sampler.normal(means.shape)
        return as_path(*jax.lax.scan(backward_step, error, rows, reverse=True))

    return NormalPaths(layout, as_path(first.mean, means), draw_errors)


def at_low_rank(run: DetailedRun) -> NormalPaths:
    return NormalPaths(
        run.layout, smoothed_means(run), lambda sampler: smoothed_errors(run, sampler)
    )
