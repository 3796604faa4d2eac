"""Special functions as short rational approximations.

JAX's versions cost several times more inside a loop. On recent JAX the log-gamma function is also a
runtime call, which keeps the loop from being compiled as one kernel. The ``vector_`` functions use
only arithmetic and bit operations, so a CPU can apply them to several entries at once.

Coefficients are listed from the constant term up. ``scripts/studies/rationals.py`` derives those
for Mills' ratio and for the error of Stirling's formula.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

SQRT_TWO_PI = math.sqrt(2 * math.pi)

# 2^f is about P(f) / P(-f), with these coefficients of P: the Pade approximant of degree 6.
_EXP2_PADE = tuple(math.log(2) ** k * math.comb(6, k) / math.perm(12, k) for k in range(7))
# 2 atanh(s) / s, as a series in s^2.
_ATANH_SERIES = tuple(2 / (2 * order + 1) for order in range(10))

# fmt: off
# (1 / R(x) - x) / w, as a rational function of w = 4 / (x + 4). R is Mills' ratio.
_HAZARD_NUMERATOR = (
    0.2500000000000419, -0.4358808298826379, 0.8372270245326674, -0.6171823569016055,
    0.5822813622136562, -0.1325797145760324, 0.12726839886729568, 0.024107263182565054,
    0.01638792950217176,
)
_HAZARD_DENOMINATOR = (
    1.0, -2.743523319443228, 5.2174314099653945, -5.9105776710741935, 5.100085513780217,
    -2.8717563283928746, 1.2609562579907012, -0.30227319224621413, 0.06635326383269669,
)
# x times the error of Stirling's formula, as a rational function of w = 1 / x.
_STIRLING_NUMERATOR = (
    0.08333333333333293, 0.31721585939341046, 0.7435085378563157, 0.947345081138213,
    0.7587294145405344, 0.3236925700461076, 0.06474264283191385, 0.0009300531394751575,
)
_STIRLING_DENOMINATOR = (
    1.0, 3.806590312717431, 8.95543578802374, 11.495027298203693, 9.393744154975112,
    4.231218442695412, 1.0119533632027267, 0.06950058896441078,
)
# fmt: on


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """The sum of coefficients[i] * x^i, by Estrin's scheme.

    A filter's loop is limited by the latency of dependent operations, and this has about half the
    latency of Horner's scheme.
    """
    while len(coefficients) > 1:
        pairs = [coefficients[i : i + 2] for i in range(0, len(coefficients), 2)]
        coefficients = [pair[0] + pair[1] * x if len(pair) == 2 else pair[0] for pair in pairs]
        x = x * x
    return coefficients[0]


def exp_parts(x: Array, most_halvings: float) -> tuple[Array, Array, Array]:
    """The parts s, e and o of exp(-x) = s (e + o) / (e - o).

    Write exp(-x) = 2^-n 2^f, with n whole and |f| <= 1/2. Then s = 2^-n is built from its bits, and
    e and o are the even and odd terms of the Pade approximant of 2^f. A large x is capped so that n
    is at most ``most_halvings``.

    This form ends in a division, whose result XLA stores rather than computing it for each use.
    """
    power = x * math.log2(math.e)
    power = jnp.where(power > most_halvings, most_halvings, power)
    whole = jax.lax.round(power, jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    info = jnp.finfo(power.dtype)
    exponent = (info.maxexp - 1) - whole.astype(f"int{info.bits}")
    scale = jax.lax.bitcast_convert_type(exponent << info.nmant, power.dtype)
    fraction = whole - power
    square = fraction * fraction
    return (
        scale,
        polynomial(_EXP2_PADE[::2], square),
        fraction * polynomial(_EXP2_PADE[1::2], square),
    )


@jax.custom_jvp
def vector_exp(x: Array) -> Array:
    """exp(x) for x up to a few hundred. It vectorises, where XLA's takes one entry at a time."""
    scale, even, odd = exp_parts(-x, jnp.finfo(x.dtype).maxexp - 1.0)
    return scale * (even + odd) / (even - odd)


@vector_exp.defjvp
def _vector_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = vector_exp(*primals)
    return value, value * tangents[0]


def _log_by_series(x: Array, x_minus_one: Array | None) -> Array:
    """log(x) for x > 0. Give ``x_minus_one`` if that is known more precisely than x.

    Write x = 2^k m, with the mantissa m between sqrt(1/2) and sqrt(2). Then

        log(x) = k log(2) + 2 atanh(s),    s = (m - 1) / (m + 1).
    """
    info = jnp.finfo(x.dtype)
    integer_type = np.dtype(f"int{info.bits}")
    bits = jax.lax.bitcast_convert_type(x, integer_type)
    exponent = (bits - np.asarray(0.5**0.5, x.dtype).view(integer_type)) >> info.nmant
    # JAX drops a custom rule when it differentiates a scan twice, and then differentiates this
    # code. So the mantissa is a product, which has a derivative, and is not cut from the bits.
    exponent = jnp.minimum(exponent, info.maxexp - 2)
    inverse_scale = (info.maxexp - 1 - exponent) << info.nmant
    mantissa = x * jax.lax.bitcast_convert_type(inverse_scale, x.dtype)
    mantissa_minus_one = (
        mantissa - 1 if x_minus_one is None else jnp.where(exponent == 0, x_minus_one, mantissa - 1)
    )
    s = mantissa_minus_one / (mantissa + 1)
    value = exponent.astype("int32").astype(x.dtype) * math.log(2) + s * polynomial(
        _ATANH_SERIES, s * s
    )
    return jnp.where(x < jnp.inf, value, x)


@jax.custom_jvp
def vector_log(x: Array) -> Array:
    """log(x) for x > 0. It vectorises, where XLA's takes one entry at a time."""
    return _log_by_series(x, None)


def vector_log1p(x: Array) -> Array:
    """log(1 + x) for x > -1, for the samplers. It has no derivative rule."""
    return _log_by_series(1 + x, x)


@vector_log.defjvp
def _vector_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return vector_log(*primals), tangents[0] * (1 / primals[0])


def _mills_ratio_and_hazard_excess(x: Array) -> tuple[Array, Array]:
    """Mills' ratio R(x), and 1 / R(x) - x, by which the normal's hazard exceeds x."""
    w = 4 / (x + 4)
    numerator = w * polynomial(_HAZARD_NUMERATOR, w)
    denominator = polynomial(_HAZARD_DENOMINATOR, w)
    return denominator / (x * denominator + numerator), numerator / denominator


@jax.custom_jvp
def mills_ratio(x: Array) -> Array:
    """Mills' ratio: the normal's upper tail over its density, for x >= 0, to a relative 2e-13."""
    return _mills_ratio_and_hazard_excess(x)[0]


@mills_ratio.defjvp
def _mills_ratio_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # R' = x R - 1 cancels in the tail. It equals -R (1 / R - x), which does not.
    excess = _mills_ratio_and_hazard_excess(primals[0])[1]
    value = 1 / (primals[0] + excess)  # XLA would compute the polynomials again for the other form.
    return value, (-value * excess) * tangents[0]


def stirling_error(x: Array) -> Array:
    """log(x!) - (x + 1/2) log(x) + x - log(2 pi) / 2, for real x >= 1, to a relative 5e-15."""
    return stirling_error_of_inverse(1 / x)


def stirling_error_of_inverse(w: Array) -> Array:
    """``stirling_error(1 / w)``, for 0 <= w <= 1."""
    return w * polynomial(_STIRLING_NUMERATOR, w) / polynomial(_STIRLING_DENOMINATOR, w)


def stirling_error_derivative(w: Array) -> Array:
    """The derivative of ``stirling_error_of_inverse`` with respect to w."""
    numerator = polynomial(_STIRLING_NUMERATOR, w)
    denominator = polynomial(_STIRLING_DENOMINATOR, w)
    d_numerator = polynomial([(k + 1) * term for k, term in enumerate(_STIRLING_NUMERATOR)], w)
    w_times_d_denominator = polynomial(
        [k * term for k, term in enumerate(_STIRLING_DENOMINATOR)], w
    )
    return (d_numerator * denominator - numerator * w_times_d_denominator) / (
        denominator * denominator
    )


def log_gamma(x: Array) -> Array:
    """log Gamma(x) for x > 0, from Stirling's formula for (x + 1)! = (x + 1) x Gamma(x)."""
    shifted = x + 1
    stirling = (x + 0.5) * jnp.log(shifted) - shifted + math.log(SQRT_TWO_PI)
    return stirling + stirling_error(shifted) - jnp.log(x)
