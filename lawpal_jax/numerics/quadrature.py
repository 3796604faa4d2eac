"""Fixed nodes for an integral over a probability q, placed where a thinned count puts its mass.

Nodes lie on a new last axis. No gradient passes through their placement.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.numerics.densities import log_beta_function, log_poisson
from lawpal_jax.numerics.safe import as_float, ratio, xlogy
from lawpal_jax.numerics.special import SQRT_TWO_PI
from lawpal_jax.numerics.thinning import Integral, flat_beyond, unconfined_mode, unit_mass

# The window ends where the log integrand has fallen by at least this much.
DROP = 17.0
_SINH_GRID = np.linspace(-4.5, 4.5, 64)


class Nodes(NamedTuple):
    """Values of q, and log weights that include the prior's density."""

    points: Array
    log_weights: Array


def _reach(slope: Array, precision: Array) -> Array:
    """Solve slope * w + precision * w^2 / 2 = DROP for w."""
    return 2 * DROP / (slope + jnp.sqrt(slope * slope + 2 * DROP * precision))


def _offset(intensity: Array, background: Array) -> Array:
    """Background counts act as a shift of q. Past the cap, the count says nothing about q."""
    return jnp.minimum(ratio(background, intensity), jnp.finfo(intensity.dtype).eps ** -0.5)


def normal_window(
    count: Array, intensity: Array, mean: Array, sd: Array, background: Array
) -> tuple[Array, Array, Array]:
    offset, prior_precision = _offset(intensity, background), 1 / (sd * sd)
    point = jnp.clip(unconfined_mode(count, intensity, mean + offset, sd * sd) - offset, 0.0, 1.0)
    shifted = point + offset
    slope = jnp.abs(ratio(count, shifted) - intensity - (point - mean) * prior_precision)
    left = _reach(slope, ratio(count, shifted**2) + prior_precision)
    # The curvature falls to the right, so bound the reach, then use the curvature out there.
    from_count = shifted * ratio(DROP + jnp.sqrt(DROP * (DROP + 2 * count)), count)
    right = jnp.minimum(_reach(slope, prior_precision), jnp.where(count > 0, from_count, 1.0))
    right = _reach(slope, ratio(count, shifted * (shifted + right)) + prior_precision)
    return jnp.maximum(point - left, 0.0), point, jnp.minimum(point + right, 1.0)


def _under_normal(points: Array, log_widths: Array, mean: Array, sd: Array) -> Nodes:
    constant = -jnp.log(SQRT_TWO_PI * sd * unit_mass(mean, sd))
    exponent = (points - mean[..., None]) ** 2 * (0.5 / (sd * sd))[..., None]
    return Nodes(points, log_widths + constant[..., None] - exponent)


def _legendre(low: Array, high: Array, size: int) -> tuple[Array, Array]:
    abscissae, weights = np.polynomial.legendre.leggauss(size)
    half = jnp.maximum((high - low) / 2, jnp.finfo(low.dtype).tiny)[..., None]
    return low[..., None] + half * as_float(1 + abscissae), jnp.log(half) + as_float(
        np.log(weights)
    )


def normal_nodes(
    count: Array, intensity: Array, mean: Array, sd: Array, background: Array | None
) -> Nodes:
    """Gauss-Legendre nodes for a normal prior truncated to [0, 1]."""
    sd, background = flat_beyond(sd), jnp.zeros(()) if background is None else background
    low, _, high = normal_window(*jax.lax.stop_gradient((count, intensity, mean, sd, background)))
    return _under_normal(*_legendre(low, high, 24), mean, sd)


def _peak_without_background(shape: Array, b: Array, intensity: Array) -> Array:
    """Where q^shape (1 - q)^b exp(-q intensity) is largest. The intensity may be negative."""
    total = shape + b + intensity
    root = jnp.sqrt((shape - intensity) ** 2 + b * (b + 2 * (shape + intensity)))
    point = jnp.where(total > 0, ratio(2 * shape, total + root), ratio(total - root, 2 * intensity))
    return jnp.minimum(point, 1 - jnp.finfo(point.dtype).eps)


def _logit_peak(
    count: Array, intensity: Array, a: Array, b: Array, background: Array | None
) -> tuple[Array, Array]:
    shape = (count if background is None else jnp.maximum(count - background, 0.0)) + a
    point = _peak_without_background(shape, b, intensity)
    if background is not None:
        # As Newton would: replace the count by one with its slope and curvature and no background.
        for _ in range(5):
            expected = point * intensity + background
            false_share = ratio(background, expected)
            shape = count * (1 - false_share) ** 2 + a
            slope = intensity * (1 - ratio(count, expected) * false_share)
            point = _peak_without_background(shape, b, slope)
    precision = shape * (1 - point) ** 2 + b * point**2
    return jnp.log(point) - jnp.log1p(-point), 1 / jnp.sqrt(precision)


def beta_nodes(
    count: Array, intensity: Array, mean: Array, concentration: Array, background: Array | None
) -> Nodes:
    """A trapezoid rule on a stretched logit scale, which tames a Beta prior's endpoints."""
    a, b = mean * concentration, (1 - mean) * concentration
    centre, scale = _logit_peak(*jax.lax.stop_gradient((count, intensity, a, b, background)))
    logit = centre[..., None] + scale[..., None] * as_float(np.sinh(_SINH_GRID))
    log_point = jnp.minimum(logit, 0.0) - jnp.log1p(jnp.exp(-jnp.abs(logit)))
    spacing = as_float(np.log(np.cosh(_SINH_GRID) * (_SINH_GRID[1] - _SINH_GRID[0])))
    prior = a[..., None] * log_point + b[..., None] * (log_point - logit)
    constant = jnp.log(scale) - log_beta_function(a, b)
    return Nodes(jnp.exp(log_point), prior + spacing + constant[..., None])


def normalise(log_weights: Array) -> tuple[Array, Array]:
    """The log of the sum over the last axis, and each entry's share of it."""
    peak = jax.lax.stop_gradient(jnp.max(log_weights, axis=-1))
    possible = peak > -jnp.inf
    peak = jnp.where(possible, peak, 0.0)
    weights = jnp.exp(jnp.where(possible[..., None], log_weights - peak[..., None], 0.0))
    total = jnp.sum(weights, axis=-1)
    return jnp.where(possible, peak + jnp.log(total), -jnp.inf), weights * (1 / total)[..., None]


def weighted_moments(shares: Array, values: Array) -> tuple[Array, Array]:
    mean = jnp.sum(shares * values, axis=-1)
    return mean, jnp.sum(shares * (values - mean[..., None]) ** 2, axis=-1)


def mixture_moments(
    share: Array, first: tuple[Array, Array], second: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The mean and variance of a mixture, from the first part's share and each part's moments."""
    gap = first[0] - second[0]
    within = share * first[1] + (1 - share) * second[1]
    return share * first[0] + (1 - share) * second[0], within + (share * gap) * ((1 - share) * gap)


def integrate_poisson(
    count: Array, intensity: Array, background: Array | None, nodes: Nodes
) -> tuple[Integral, Array]:
    """Integrate Poisson(count; q intensity + background) over q.

    Also returns the expected part of the count that did not come from the background.
    """
    thinned = nodes.points * intensity[..., None]
    if background is None:
        # The logarithms then depend on the nodes alone, and need no gradient.
        centre = jax.lax.stop_gradient(nodes.points[..., nodes.points.shape[-1] // 2])
        relative = ratio(nodes.points, centre[..., None])
        means, central = thinned, centre * intensity
    else:
        means = thinned + background[..., None]
        central = means[..., means.shape[-1] // 2]
        relative = ratio(means, central[..., None])
    log_terms = xlogy(count[..., None], relative) - (means - central[..., None])
    total, shares = normalise(nodes.log_weights + log_terms)
    thinning = Integral(
        log_poisson(count, central) + total, *weighted_moments(shares, nodes.points)
    )
    if background is None:
        return thinning, count
    return thinning, count * jnp.sum(shares * ratio(thinned, means), axis=-1)
