"""Joint normal draws of all the moment filter's variables, given all the counts.

A draw is the smoothed means plus errors. With the full covariance, the errors are sampled
backwards. Each array has a first axis for the block, and then one or two for the variable.

    P    History.before      the filtered covariance before a step
    P'   History.predicted   the predicted covariance after it
    J    History.jacobian    the Jacobian of the predicted mean in the mean before the step

The last error is drawn from the last filtered covariance. An error e' after a step then gives the
error before it:

    e = G e' + Normal(0, P - G P' G^T),        G = P J^T P'^-1

See Carter and Kohn (1994), https://doi.org/10.1093/biomet/81.3.541. At a low rank, the errors come
from the simulation smoother in ``low_rank/errors.py``.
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

# The limit on an error along each whitened direction of the predicted covariance.
_MAX_SDS = 5.0
Path = tuple[Parts, Parts]
"""The variables at time 0, and after each step along a first axis."""


class NormalPaths(NamedTuple):
    """The normal approximation to the variables' whole path, given all the counts."""

    layout: Layout
    means: Path
    """The smoothed means."""
    draw_errors: Callable[[Sampler], Path]
    """Draws one path of errors, to be added to the means."""


def _covariance_root(covariance: Array, scale: Moments) -> Float[Array, "block variable variable"]:
    """A matrix L such that L L^T is the covariance.

    The variables' sizes differ widely, so it is decomposed in units of the sds of ``scale``.
    """
    sd, eigenvalues, eigenvectors = correlation_eigensystem(scale, covariance)
    return sd[:, :, None] * eigenvectors * jnp.sqrt(jnp.maximum(eigenvalues, 0.0))[:, None, :]


def _whitening_matrix(moments: Moments) -> Float[Array, "block variable variable"]:
    """A matrix B such that B B^T is a pseudo-inverse of the covariance.

    Conservation of people makes the covariance singular. So directions are dropped if their
    eigenvalue, among the correlations, is under the square root of the machine precision.
    """
    sd, eigenvalues, eigenvectors = correlation_eigensystem(moments)
    scaled = eigenvectors * jnp.where(sd > 1e-100, ratio(1.0, sd), 0.0)[..., None]
    is_kept = eigenvalues > jnp.finfo(eigenvalues.dtype).eps ** 0.5
    return scaled * (is_kept * jnp.where(is_kept, eigenvalues, 1.0) ** -0.5)[:, None, :]


def full_covariance_paths(layout: StateLayout, last: Moments, history: History) -> NormalPaths:
    """The normal paths of a filter with the full covariance, by backward sampling."""

    def backward_matrices(step: History) -> tuple[Array, Array, Array]:
        """Return B^T, the gain P J^T B, and a root of P - G P' G^T. G is the gain times B^T."""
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
        # The update is not linear, so an error can lie outside the predicted covariance. The
        # inverse must not magnify that.
        whitened = jnp.clip(matvec(whitening, error), -_MAX_SDS, _MAX_SDS)
        return matvec(gain, whitened) + matvec(root, shocks), error

    def draw_errors(sampler: Sampler) -> Path:
        error = matvec(last_root, sampler.normal(last.mean.shape))
        rows = matrices, sampler.normal(means.shape)
        return as_path(*jax.lax.scan(backward_step, error, rows, reverse=True))

    return NormalPaths(layout, as_path(first.mean, means), draw_errors)


def low_rank_paths(run: DetailedRun) -> NormalPaths:
    """The normal paths of the low-rank filter, by the simulation smoother."""
    return NormalPaths(
        run.layout, smoothed_means(run), lambda sampler: smoothed_errors(run, sampler)
    )
