"""A Poisson count with a normal reporting probability, which is integrated out in closed form.

These are the Laplace approximations of LawPAL (Whitehouse 2025, https://arxiv.org/abs/2505.06935).
See docs/methods.md. Every function works elementwise, on

    y    count       the reported count, which is Poisson with mean q z
    z    intensity   the expected true count
    mu   mean        the mean of the normal prior of the reporting probability q
    v    variance    its variance, sd^2

The integrand is Poisson(y; q z) Normal(q; mu, v). With b = mu - z v, its mode and scale are

    mode = (b + sqrt(b^2 + 4 y v)) / 2,    1 / scale^2 = y / mode^2 + 1 / v.

``gaussian_rule`` is Laplace's method on the whole line. ``confined_rule`` truncates the prior to
[0, 1], expands the log integrand to second order at its highest point there, and integrates that
expansion between the bounds. ``quadrature.py`` does the same integral numerically.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.scipy.special import erf

from lawpal_jax.numerics.densities import log_poisson
from lawpal_jax.numerics.safe import in_float32
from lawpal_jax.numerics.special import SQRT_TWO_PI, mills_ratio
from lawpal_jax.shapes import PyTree

Triple = tuple[Array, Array, Array]


class Integral(NamedTuple):
    """The count's log probability, and the mean and variance of q given the count."""

    term: Array
    mean: Array
    variance: Array


class Expansion(NamedTuple):
    """The log integrand to second order, about its highest point on [0, 1]."""

    point: Array
    scale: Array
    """One over the square root of minus the second derivative."""
    gradient: Array
    """The first derivative, which is 0 unless the point is at a bound."""
    above: Array
    """Whether the unconfined mode is above 1, so that the point is 1."""
    below: Array
    """Whether the integrand is highest at q = 0, which needs a count of 0."""


def cap_sd(sd: Array) -> Array:
    """The sd, capped where the truncated normal is already as good as uniform on [0, 1].

    With a larger sd, the mass on [0, 1] would be lost to cancellation.
    """
    return jnp.minimum(sd, 1e2 if in_float32() else 1e4)


def mass_on_unit_interval(mean: Array, sd: Array) -> Array:
    """The normal's mass on [0, 1], for a mean inside it."""
    width = sd * math.sqrt(2)
    return (erf((1 - mean) / width) + erf(mean / width)) / 2


def truncated_moments(mean: Array, sd: Array) -> tuple[Array, Array]:
    """The mean and variance of the normal truncated to [0, 1]."""
    # With no count and no intensity, the posterior is the prior.
    prior = confined_rule(jnp.zeros_like(mean), jnp.zeros_like(mean), mean, sd)
    return prior.mean, prior.variance


def unconfined_mode(count: Array, intensity: Array, mean: Array, variance: Array) -> Array:
    """The integrand's mode over q >= 0, which may exceed 1: the larger root of q^2 - b q - y v.

    For b < 0 the usual formula cancels. The root is then y v over the size of the other root.
    """
    half_b = mean / 2 - intensity * (variance / 2)
    negative, count_times_variance = half_b < 0, jnp.where(count > 0, count, 1.0) * variance
    larger_root = jnp.where(negative, -half_b, half_b) + jnp.sqrt(
        half_b * half_b + count_times_variance
    )
    return jnp.where(
        negative, count * variance / larger_root, jnp.where(count > 0, larger_root, 2 * half_b)
    )


def _scale_ratio(count: Array, point: Array, variance: Array) -> Array:
    """The expansion's scale over the prior's sd: q / sqrt(y v + q^2), at q = ``point``."""
    nonzero_point = jnp.where(count > 0, point, 1.0)
    return nonzero_point / jnp.sqrt(count * variance + nonzero_point * nonzero_point)


def gaussian_rule(count: Array, intensity: Array, mean: Array, sd: Array) -> Integral:
    """The integral by Laplace's method, with q free to leave [0, 1].

    The term is log(Poisson(y; mode z) scale / sd) - (mode - mu)^2 / (2 v).
    """
    variance = sd * sd
    mode = unconfined_mode(count, intensity, mean, variance)
    scale_ratio = _scale_ratio(count, mode, variance)
    term = log_poisson(count, mode * intensity, scale_ratio) - (mode - mean) ** 2 * (0.5 / variance)
    return Integral(term, mode, variance * scale_ratio**2)


def expand_log_integrand(
    count: Array, intensity: Array, mean: Array, sd: Array, mode: Array
) -> Expansion:
    """Expand the log integrand at its highest point on [0, 1], given its unconfined ``mode``."""
    variance = sd * sd
    gradient_at_zero = mean / variance - intensity
    above, below = mode > 1, (count == 0) & (mean / 2 - intensity * (variance / 2) < 0)
    point = jnp.where(above, 1.0, mode)
    gradient_at_one = count + gradient_at_zero - 1 / variance
    gradient = jnp.where(above, gradient_at_one, jnp.where(below, gradient_at_zero, 0.0))
    return Expansion(point, sd * _scale_ratio(count, point, variance), gradient, above, below)


def _truncated_gaussian(
    tilt: Array, room_above: Array, room_below: Array, flags: Triple
) -> tuple[Triple, Triple]:
    """The area, mean and variance of exp(tilt z - z^2 / 2), for -room_below < z < room_above.

    Here, and in the names that begin with ``z_``, z is (q - point) / scale. ``flags`` are an
    expansion's ``above`` and ``below``, and whether the lower bound applies. It does only for a
    count of 0. The tilt must be 0 unless one of the first two is set.

    The second result holds what the derivatives need: the function's heights at the upper and the
    lower bound, and the mean again, in a form that cannot cancel.
    """
    above, below, has_lower_bound = flags
    upper, lower = room_above - tilt, -room_below - tilt
    # Heights at the bounds relative to the height at the point: far outside [0, 1] the tilt
    # and the tail mass cancel, so neither is ever formed alone.
    at_upper = jnp.exp(room_above * (tilt - room_above / 2))
    at_lower = jnp.where(has_lower_bound, jnp.exp(-room_below * (tilt + room_below / 2)), 0.0)
    upper_side, lower_side = jnp.where(above, -1.0, 1.0), jnp.where(below, -1.0, 1.0)
    (upper_tail, d_upper_tail), (lower_tail, d_lower_tail) = (
        jax.jvp(mills_ratio, (distance,), (jnp.ones_like(distance),))
        for distance in (upper_side * upper, -lower_side * lower)
    )
    area = (
        jnp.where(above | below, 0.0, SQRT_TWO_PI)
        - upper_side * at_upper * upper_tail
        - lower_side * at_lower * lower_tail
    )
    first_moment = at_upper * (d_upper_tail - upper_side * room_above * upper_tail) - at_lower * (
        d_lower_tail - lower_side * room_below * lower_tail
    )
    mean_shift = (at_lower - at_upper) / area
    z_variance = 1 + (lower * at_lower - upper * at_upper) / area - mean_shift**2
    # Under a steep tilt that variance cancels, so its asymptotic form takes over.
    is_steep = jnp.abs(tilt) > (10.0 if in_float32() else 300.0)
    z_variance = jnp.where(is_steep, 1 / (tilt * tilt + 6), z_variance)
    return (area, tilt + mean_shift, z_variance), (at_upper, at_lower, first_moment / area)


@jax.custom_jvp
def _moments_within(tilt: Array, room_above: Array, room_below: Array, flags: Triple) -> Triple:
    """The first result of ``_truncated_gaussian``, with a derivative rule that saves work."""
    return _truncated_gaussian(tilt, room_above, room_below, flags)[0]


@_moments_within.defjvp
def _moments_within_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Triple, Triple]:
    """The tangents of the area A and the mean m in closed form, and the variance's by autodiff.

    In the tilt, dA = A m and dm = the variance, which is 1 - from_upper - from_lower. Moving a
    bound outwards adds the function's height there to the area.
    """
    (tilt, room_above, room_below, flags), (d_tilt, d_above, d_below, _) = primals, tangents
    values, (*_, d_z_variance), (at_upper, at_lower, z_mean) = jax.jvp(
        partial(_truncated_gaussian, flags=flags),
        (tilt, room_above, room_below),
        tangents[:3],
        has_aux=True,
    )
    area = values[0]
    d_area = area * z_mean * d_tilt + at_upper * d_above + at_lower * d_below
    from_upper = at_upper * (room_above - z_mean) / area
    from_lower = at_lower * (room_below + z_mean) / area
    return values, (
        d_area,
        (1 - from_upper - from_lower) * d_tilt + from_upper * d_above - from_lower * d_below,
        d_z_variance,
    )


def _bounded_moments(count: Array, intensity: Array, mean: Array, sd: Array, mode: Array) -> Triple:
    """The area and variance of the expansion between the bounds, and its mean less ``mode``.

    The first two are in terms of z = (q - point) / scale, and the last is in terms of q.
    """
    point, scale, gradient, above, below = expand_log_integrand(count, intensity, mean, sd, mode)
    inverse_scale = 1 / scale
    rooms = (1 - point) * inverse_scale, point * inverse_scale
    area, z_mean, z_variance = _moments_within(gradient * scale, *rooms, (above, below, count == 0))
    return area, z_variance, (point - mode) + scale * z_mean


@custom_vmap
def _all_of_batch(flags: Array) -> Array:
    """Whether all the flags are set, over any ``vmap`` axes too.

    With one answer for the whole batch, a ``cond`` on it stays a branch. Otherwise ``vmap`` would
    turn it into a select, which computes both sides.
    """
    return jnp.all(flags)


@_all_of_batch.def_vmap
def _all_of_batch_vmap(size: int, mapped: Sequence[bool], flags: Array) -> tuple[Array, bool]:
    return _all_of_batch(flags), False


def _unless_clear_of_bounds(
    count: Array, sd: Array, mode: Array, if_clear: PyTree, otherwise: Callable[[], PyTree]
) -> PyTree:
    """``if_clear`` for entries that the bounds do not affect, and ``otherwise()`` for the rest.

    An entry is clear if its count is above 0 and its mode is nine scales below 1, so that the
    bound's effect is lost in rounding. ``otherwise`` is skipped if every entry is clear. An entry's
    result does not depend on the others in its batch, though the branch does.
    """
    variance = sd * sd
    # (1 - mode)^2 > 9^2 scale^2, multiplied out to avoid a division.
    is_far = (1 - mode) ** 2 * (count * variance + mode**2) > 81 * variance * mode**2
    is_clear = is_far & (count > 0) & (mode < 1)
    return jax.lax.cond(
        _all_of_batch(is_clear),
        lambda: if_clear,
        lambda: jax.tree.map(partial(jnp.where, is_clear), if_clear, otherwise()),
    )


def _unbounded_moments(like: Array) -> Triple:
    """What ``_bounded_moments`` gives when the bounds have no effect."""
    return jnp.full_like(like, SQRT_TWO_PI), jnp.ones_like(like), jnp.zeros_like(like)


@jax.custom_jvp
def _effect_of_bounds(
    count: Array, intensity: Array, mean: Array, sd: Array, mode: Array
) -> Triple:
    """``_bounded_moments`` behind a branch, which halves a step's time far from the bounds."""
    bounded = partial(_bounded_moments, count, intensity, mean, sd, mode)
    return _unless_clear_of_bounds(count, sd, mode, _unbounded_moments(mode), bounded)


@_effect_of_bounds.defjvp
def _effect_of_bounds_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Triple, Any]:
    # Differentiating the branch itself would store every intermediate. Store only the 3 by 4
    # Jacobian.
    count, *inputs = primals
    *_, sd, mode = inputs
    zero, one = jnp.zeros_like(mode), jnp.ones_like(mode)

    def values_and_jacobian() -> tuple[Triple, PyTree]:
        values, linear = jax.linearize(
            partial(_bounded_moments, count), *jnp.broadcast_arrays(*inputs)
        )

        # A pass for each result, since zeros for the others would not save their work.
        def gradient_of(output: int) -> tuple[Array, ...]:
            return jax.linear_transpose(
                lambda *input_tangents: linear(*input_tangents)[output], *[mode] * 4
            )(one)

        return values, [*map(gradient_of, range(3))]

    if_clear = _unbounded_moments(mode), [(zero,) * 4] * 3
    values, jacobian = _unless_clear_of_bounds(count, sd, mode, if_clear, values_and_jacobian)
    return values, tuple(sum(map(jnp.multiply, row, tangents[1:])) for row in jacobian)


def confined_rule(count: Array, intensity: Array, mean: Array, sd: Array) -> Integral:
    """The integral by Laplace's method over [0, 1], with the prior truncated to that range.

    It is exact at a count of 0, where the log integrand is quadratic.
    """
    sd = cap_sd(sd)
    variance = sd * sd
    mode = unconfined_mode(count, intensity, mean, variance)
    area, z_variance, mean_shift = _effect_of_bounds(count, intensity, mean, sd, mode)
    point, scale, *_ = expand_log_integrand(count, intensity, mean, sd, mode)
    weight = scale * area * (1 / (SQRT_TWO_PI * sd * mass_on_unit_interval(mean, sd)))
    term = log_poisson(count, point * intensity, weight) - (point - mean) ** 2 * (0.5 / variance)
    return Integral(term, mode + mean_shift, scale * scale * z_variance)
