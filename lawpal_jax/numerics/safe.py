"""Elementary operations whose values and gradients stay finite at zero.

``jnp.where`` differentiates both of its branches, so a NaN in the unused one still spoils the
gradient. The remedy, here and throughout the package, is two calls of ``where``: the first replaces
a dangerous input by a harmless one, and the second chooses the result.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.numerics.special import exp_parts, polynomial

# Taylor's series of (1 - exp(-x)) / x, and of its derivative.
_QUOTIENT_SERIES = [(-1) ** power / math.factorial(power + 1) for power in range(7)]
_DERIVATIVE_SERIES = [power * term for power, term in enumerate(_QUOTIENT_SERIES)][1:]


def as_float(value: object) -> Array:
    """Convert to an array in the precision that JAX is set to."""
    return jnp.asarray(value, dtype=jnp.result_type(float))


def in_float32() -> bool:
    """Whether JAX's default float is float32, as it is until ``jax_enable_x64`` is set."""
    return bool(jnp.result_type(float) == jnp.float32)


@jax.custom_jvp
def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """Divide, with x / 0 = 0. The derivative never squares the denominator."""
    is_zero = jnp.equal(denominator, 0)
    return jnp.where(is_zero, 0.0, numerator / jnp.where(is_zero, 1.0, denominator))


@ratio.defjvp
def _ratio_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    value = ratio(*primals)
    return value, (tangents[0] - value * tangents[1]) * ratio(1.0, primals[1])


@jax.custom_jvp
def one_minus_exp(hazard: Array) -> Array:
    """1 - exp(-hazard), accurate for hazards however small."""
    # Beyond 60 halvings, exp(-hazard) is lost in the rounding of 1, even in float64.
    scale, even, odd = exp_parts(hazard, 60.0)
    # 1 - scale (even + odd) / (even - odd), arranged so that nothing cancels when scale is 1.
    return ((1 - scale) * even - (1 + scale) * odd) / (even - odd)


@one_minus_exp.defjvp
def _one_minus_exp_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    value = one_minus_exp(primals[0])
    return value, (1 - value) * tangents[0]


def _divide_by_hazard(hazard: Array, numerator: Array, series: Sequence[float]) -> Array:
    """numerator / hazard, or for a small hazard the Taylor ``series`` of that quotient."""
    # Below this, the series gives the quotient to about float64's rounding.
    small = hazard < 0.01
    by_series = polynomial(series, jnp.where(small, hazard, 0.0))
    return jnp.where(small, by_series, numerator) / jnp.where(small, 1.0, hazard)


@jax.custom_jvp
def one_minus_exp_over(hazard: Array) -> Array:
    """(1 - exp(-hazard)) / hazard, which is 1 at 0."""
    return _divide_by_hazard(hazard, one_minus_exp(hazard), _QUOTIENT_SERIES)


@one_minus_exp_over.defjvp
def _one_minus_exp_over_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    (hazard,), value = primals, one_minus_exp_over(*primals)
    return value, _divide_by_hazard(
        hazard, 1 - one_minus_exp(hazard) - value, _DERIVATIVE_SERIES
    ) * tangents[0]


def log_or_minus_infinity(value: Array) -> Array:
    """log(value), or minus infinity with a zero gradient where the value is not above 0."""
    positive = value > 0
    return jnp.where(positive, jnp.log(jnp.where(positive, value, 1.0)), -jnp.inf)


def xlogy(weight: ArrayLike, value: Array) -> Array:
    """weight * log(value), with 0 log 0 = 0 and a finite gradient everywhere."""
    usable = value > 0
    product = weight * jnp.log(jnp.where(usable, value, 1.0))
    return jnp.where(usable | jnp.equal(weight, 0), product, -jnp.inf)


def asinh(x: Array) -> Array:
    """The inverse hyperbolic sine, from a logarithm and a square root.

    ``jnp.arcsinh`` is not among the operations that a whole-loop kernel may hold (``xla/kernels``).
    """
    magnitude = jnp.where(x < 0, -x, x)
    return jnp.where(x < 0, -1.0, 1.0) * jnp.log(magnitude + jnp.sqrt(1 + magnitude * magnitude))
