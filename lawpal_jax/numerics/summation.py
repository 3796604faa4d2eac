"""Sum a likelihood over a count whose mean and variance are known.

The count has the distribution of ``dispersed``. Where the posterior spans few integers the sum
is exact. Elsewhere its first terms are exact, and the rest is an integral. Nodes lie on a new
first axis, and no gradient passes through their placement.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.numerics.dispersed import excess_of, log_whole_count
from lawpal_jax.numerics.quadrature import normalise, weighted_moments
from lawpal_jax.numerics.safe import as_float, asinh, ratio

# Terms that are summed one by one, and nodes in each of the integral's two panels.
_EXACT, _PANEL = 16, 24
# The range ends where the log mass has fallen by this much.
_DROP = 20.0
_SEARCHES, _EACH_SIDE = 2, 12

Range = tuple[Array, Array, Array]
"""The lowest count that matters, the likeliest, and the highest."""


def _column(values: np.ndarray, like: Array) -> Array:
    return as_float(values).reshape(-1, *[1] * like.ndim)


def _narrow(log_joint: Callable[[Array], Array], span: Range, scale: Array) -> Range:
    """Look at counts that are dense at the centre, and keep the range that holds the mass."""
    low, centre, high = span
    side = _column(np.linspace(-1, 1, 2 * _EACH_SIDE + 1), centre)
    growth = jnp.exp(side * asinh(jnp.where(side < 0, centre - low, high - centre) / scale))
    points = jnp.maximum(jnp.round(centre + scale * (growth - 1 / growth) / 2), 0.0)
    mass = log_joint(points) + jnp.log(1 + points)
    mass = jnp.where(jnp.isnan(mass), -jnp.inf, mass)
    peak = mass.max(0)
    matters = mass >= peak - _DROP
    first, last = jnp.where(matters, points, high).min(0), jnp.where(matters, points, low).max(0)
    # Mass at an end means that the range was too short.
    below = jnp.where(first > low, jnp.where(points < first, points, low).max(0), 2 * low - high)
    above = jnp.where(last < high, jnp.where(points > last, points, high).min(0), 2 * high - low)
    return jnp.maximum(below, 0.0), jnp.where(mass == peak, points, high).min(0), above


def _nodes(span: Range) -> tuple[Array, Array]:
    """Counts, and the logarithms of their weights."""
    low, centre, high = span
    integers = low + _column(np.arange(_EXACT + 1 + 2 * _PANEL), low)
    start = low + _EXACT - 0.5
    end = jnp.maximum(high, integers[-1])
    knee = jnp.clip(centre, start + (end - start) / 100, (start + end) / 2)
    abscissae, weights = (_column(x, low) for x in np.polynomial.legendre.leggauss(_PANEL))
    # Euler and Maclaurin's correction joins the sum to the integral.
    ends = _column(np.append(np.ones(_EXACT - 1), [23 / 24, 1 / 24]), low)
    points, widths = [integers[: _EXACT + 1]], [ends * jnp.ones_like(low)]
    for left, right in ((start, knee), (knee, end)):
        half = jnp.log1p((right - left) / left) / 2
        points.append(left * jnp.exp(half * (1 + abscissae)))
        widths.append(points[-1] * half * weights)
    is_short = high <= integers[-1]
    return (
        jnp.where(is_short, integers, jnp.concatenate(points)),
        jnp.where(is_short, 0.0, jnp.log(jnp.concatenate(widths))),
    )


@jax.custom_jvp
def posterior_on_nodes(log_masses: Array, points: Array) -> tuple[Array, Array, Array]:
    """The log of the total mass, and the mean and variance of the points, which do not move."""
    total, shares = normalise(jnp.moveaxis(log_masses, 0, -1))
    return total, *weighted_moments(shares, jnp.moveaxis(points, 0, -1))


@posterior_on_nodes.defjvp
def _posterior_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Range, Range]:
    # One sum for all three, or XLA compiles the likelihood again for each.
    (log_masses, points), (total, mean, variance) = primals, posterior_on_nodes(*primals)
    shares = jnp.where(total > -jnp.inf, jnp.exp(log_masses - jnp.nan_to_num(total)), 0.0)
    gaps = points - mean
    effects = jnp.stack([shares, shares * gaps, shares * (gaps * gaps - variance)])
    first, second, third = (effects * tangents[0]).sum(1)
    return (total, mean, variance), (first, second, third)


def sum_over_counts(
    log_likelihood: Callable[[Array], Array], prior: tuple[Array, Array], guess: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """The log of the likelihood's mean, and the count's posterior mean and variance.

    ``prior`` is the count's mean and variance, and ``guess`` a rough posterior's.
    """
    mean, excess = prior[0], excess_of(*prior)

    def log_joint(counts: Array) -> Array:
        return log_whole_count(counts, mean, excess) + log_likelihood(counts)

    def search(carry: tuple[Range, Array], _: None) -> tuple[tuple[Range, Array], None]:
        span = jax.lax.stop_gradient(_narrow(log_joint, *carry))
        return (span, jnp.maximum((span[2] - span[0]) / 16, 1.0)), None

    largest = jnp.where(excess < 0, jnp.floor(ratio(mean, -excess)), jnp.inf)
    centre = jnp.round(jnp.clip(guess[0], 0.0, largest))
    scale = 1 + jnp.sqrt(jnp.maximum(guess[1], 0.0))
    reach = 8 * (1 + jnp.sqrt(prior[1]) + 3 * jnp.maximum(excess, 0.0))
    low = jnp.floor(jnp.maximum(jnp.minimum(mean - reach, centre - 8 * scale), 0.0))
    high = jnp.ceil(jnp.maximum(mean + reach, centre + 8 * scale))
    first = jax.lax.stop_gradient(((low, centre, high), scale))
    (span, _), _ = jax.lax.scan(search, first, length=_SEARCHES)
    points, log_weights = _nodes(jax.lax.stop_gradient(span))
    total, *after = posterior_on_nodes(log_weights + log_joint(points), points)
    is_possible = total > -jnp.inf
    return total, jnp.where(is_possible, after[0], mean), jnp.where(is_possible, after[1], prior[1])
