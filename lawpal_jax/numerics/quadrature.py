"""Quadrature over a random reporting probability q, with nodes placed where the posterior lies.

The Poisson filters need the integral over 0 < q < 1 of

    Poisson(y; q z + k) prior(q),

and the mean and variance of q given y. Here y is ``count``, z is ``intensity``, the expected true
count, and k is ``background``, the expected number of spurious reports, or None for none.

``normal_nodes`` and ``beta_nodes`` place nodes for the two kinds of prior, and
``integrate_poisson`` sums over them. The arguments are elementwise, and nodes lie on a new last
axis. No gradient passes through their placement.

See ``lawpal-quadrature`` in docs/methods.md. ``thinning.py`` has closed forms for a normal prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.numerics.densities import log_beta_function, log_poisson
from lawpal_jax.numerics.safe import as_float, ratio, xlogy
from lawpal_jax.numerics.special import SQRT_TWO_PI
from lawpal_jax.numerics.thinning import Integral, cap_sd, mass_on_unit_interval, unconfined_mode
from lawpal_jax.shapes import Float

# The window of integration ends where the log integrand has fallen by at least this much, to 4e-8
# of its peak. A wider window would lose less mass, and spread the nodes more thinly.
LOG_DROP = 17.0
# Evenly spaced t, for ``beta_nodes``. Its ends give sinh(t) = 45 scales from the mode.
_SINH_GRID = np.linspace(-4.5, 4.5, 64)


class Nodes(NamedTuple):
    """Values of q, and log weights that include the prior's density."""

    points: Float[Array, "... nodes"]
    log_weights: Float[Array, "... nodes"]


def _distance_to_drop(gradient: Array, precision: Array) -> Array:
    """The distance w at which a quadratic has fallen by ``LOG_DROP``.

    It solves gradient * w + precision * w^2 / 2 = LOG_DROP, in the form that does not cancel.
    """
    return 2 * LOG_DROP / (gradient + jnp.sqrt(gradient * gradient + 2 * LOG_DROP * precision))


def _background_offset(intensity: Array, background: Array) -> Array:
    """k / z, by which the background shifts q, since q z + k = (q + k / z) z.

    It is capped where the count says nothing more about q.
    """
    return jnp.minimum(ratio(background, intensity), jnp.finfo(intensity.dtype).eps ** -0.5)


def normal_window(
    count: Array, intensity: Array, mean: Array, sd: Array, background: Array
) -> tuple[Array, Array, Array]:
    """The low end, the mode and the high end of the range of q that matters, for a normal prior.

    Each end is where a quadratic bound on the log integrand has fallen by ``LOG_DROP``, or else is
    0 or 1. The count's curvature, y / (q + k / z)^2, grows to the left, so its value at the mode
    gives the bound there.
    """
    offset, prior_precision = _background_offset(intensity, background), 1 / (sd * sd)
    mode = jnp.clip(unconfined_mode(count, intensity, mean + offset, sd * sd) - offset, 0.0, 1.0)
    shifted = mode + offset
    gradient = jnp.abs(ratio(count, shifted) - intensity - (mode - mean) * prior_precision)
    left = _distance_to_drop(gradient, ratio(count, shifted**2) + prior_precision)
    # The curvature falls to the right, so bound the reach, then use the curvature out there.
    bound_from_count = shifted * ratio(
        LOG_DROP + jnp.sqrt(LOG_DROP * (LOG_DROP + 2 * count)), count
    )
    right = jnp.minimum(
        _distance_to_drop(gradient, prior_precision), jnp.where(count > 0, bound_from_count, 1.0)
    )
    right = _distance_to_drop(gradient, ratio(count, shifted * (shifted + right)) + prior_precision)
    return jnp.maximum(mode - left, 0.0), mode, jnp.minimum(mode + right, 1.0)


def _weight_by_normal_prior(points: Array, log_widths: Array, mean: Array, sd: Array) -> Nodes:
    """Nodes whose weights are these widths times the density of a normal truncated to [0, 1]."""
    log_constant = -jnp.log(SQRT_TWO_PI * sd * mass_on_unit_interval(mean, sd))
    exponent = (points - mean[..., None]) ** 2 * (0.5 / (sd * sd))[..., None]
    return Nodes(points, log_widths + log_constant[..., None] - exponent)


def _legendre_nodes(low: Array, high: Array, size: int) -> tuple[Array, Array]:
    """Gauss-Legendre points between ``low`` and ``high``, and the logarithms of their weights."""
    abscissae, weights = np.polynomial.legendre.leggauss(size)
    half_width = jnp.maximum((high - low) / 2, jnp.finfo(low.dtype).tiny)[..., None]
    points = low[..., None] + half_width * as_float(1 + abscissae)
    return points, jnp.log(half_width) + as_float(np.log(weights))


def normal_nodes(
    count: Array, intensity: Array, mean: Array, sd: Array, background: Array | None
) -> Nodes:
    """Gauss-Legendre nodes for a normal prior truncated to [0, 1]."""
    sd, background = cap_sd(sd), jnp.zeros(()) if background is None else background
    low, _, high = normal_window(*jax.lax.stop_gradient((count, intensity, mean, sd, background)))
    return _weight_by_normal_prior(*_legendre_nodes(low, high, 24), mean, sd)


def _mode_without_background(shape: Array, b: Array, intensity: Array) -> Array:
    """Where q^shape (1 - q)^b exp(-q intensity) is largest. The intensity may be negative."""
    total = shape + b + intensity
    root = jnp.sqrt((shape - intensity) ** 2 + b * (b + 2 * (shape + intensity)))
    mode = jnp.where(total > 0, ratio(2 * shape, total + root), ratio(total - root, 2 * intensity))
    return jnp.minimum(mode, 1 - jnp.finfo(mode.dtype).eps)


def _logit_mode_and_scale(
    count: Array, intensity: Array, a: Array, b: Array, background: Array | None
) -> tuple[Array, Array]:
    """The mode and the Laplace sd of logit(q), given the count, under a Beta(a, b) prior.

    Without a background, the density of logit(q) is proportional to q^(y + a) (1 - q)^b exp(-q z).
    """
    shape = (count if background is None else jnp.maximum(count - background, 0.0)) + a
    mode = _mode_without_background(shape, b, intensity)
    if background is not None:
        # As in Newton's method, replace the count's log-likelihood by one that has no background,
        # and has the same gradient and curvature at the current mode. Then solve that exactly.
        for _ in range(5):
            expected = mode * intensity + background
            background_share = ratio(background, expected)
            shape = count * (1 - background_share) ** 2 + a
            effective_intensity = intensity * (1 - ratio(count, expected) * background_share)
            mode = _mode_without_background(shape, b, effective_intensity)
    precision = shape * (1 - mode) ** 2 + b * mode**2
    return jnp.log(mode) - jnp.log1p(-mode), 1 / jnp.sqrt(precision)


def beta_nodes(
    count: Array, intensity: Array, mean: Array, concentration: Array, background: Array | None
) -> Nodes:
    """Nodes for a Beta prior: the trapezoid rule in t, where logit(q) = centre + scale sinh(t).

    The change of variable removes the singularities that the prior may have at 0 and 1.
    """
    a, b = mean * concentration, (1 - mean) * concentration
    centre, scale = _logit_mode_and_scale(
        *jax.lax.stop_gradient((count, intensity, a, b, background))
    )
    logit = centre[..., None] + scale[..., None] * as_float(np.sinh(_SINH_GRID))
    log_point = jnp.minimum(logit, 0.0) - jnp.log1p(jnp.exp(-jnp.abs(logit)))
    log_spacing = as_float(np.log(np.cosh(_SINH_GRID) * (_SINH_GRID[1] - _SINH_GRID[0])))
    # a log(q) + b log(1 - q), which includes the logit's Jacobian, q (1 - q).
    log_prior = a[..., None] * log_point + b[..., None] * (log_point - logit)
    log_constant = jnp.log(scale) - log_beta_function(a, b)
    return Nodes(jnp.exp(log_point), log_prior + log_spacing + log_constant[..., None])


def normalise(
    log_weights: Float[Array, "... nodes"],
) -> tuple[Float[Array, "..."], Float[Array, "... nodes"]]:
    """The log of the weights' sum over the last axis, and each weight's share of that sum.

    If all the weights are 0, the first is minus infinity and the shares are equal.
    """
    peak = jax.lax.stop_gradient(jnp.max(log_weights, axis=-1))
    possible = peak > -jnp.inf
    peak = jnp.where(possible, peak, 0.0)
    weights = jnp.exp(jnp.where(possible[..., None], log_weights - peak[..., None], 0.0))
    total = jnp.sum(weights, axis=-1)
    return jnp.where(possible, peak + jnp.log(total), -jnp.inf), weights * (1 / total)[..., None]


def weighted_moments(shares: Array, values: Array) -> tuple[Array, Array]:
    """The mean and variance of values along the last axis, under shares that sum to 1."""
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
    """Integrate Poisson(count; q intensity + background) over the prior that ``nodes`` holds.

    Returns the integral, and the expected part of the count that is not background. Each node's
    probability is taken relative to the middle node's, so ``log_poisson`` is called only once.
    """
    thinned = nodes.points * intensity[..., None]
    if background is None:
        # The logarithms then depend on the nodes alone, and need no gradient.
        centre = jax.lax.stop_gradient(nodes.points[..., nodes.points.shape[-1] // 2])
        relative_means = ratio(nodes.points, centre[..., None])
        means, central_mean = thinned, centre * intensity
    else:
        means = thinned + background[..., None]
        central_mean = means[..., means.shape[-1] // 2]
        relative_means = ratio(means, central_mean[..., None])
    log_terms = xlogy(count[..., None], relative_means) - (means - central_mean[..., None])
    log_total, shares = normalise(nodes.log_weights + log_terms)
    integral = Integral(
        log_poisson(count, central_mean) + log_total, *weighted_moments(shares, nodes.points)
    )
    if background is None:
        return integral, count
    return integral, count * jnp.sum(shares * ratio(thinned, means), axis=-1)
