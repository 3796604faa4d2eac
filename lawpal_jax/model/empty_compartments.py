"""Arguments of a noise or a law that an empty compartment takes to the edge of their support.

A gamma shape of k I is 0 when nobody is infectious, and an sd of s sqrt(I) then has an infinite
derivative. Neither is a mistake in the model, provided that the argument has nothing to act on
there. ``evaluate_at_empty`` tells these cases from true faults, and keeps the gradient finite.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions.constraints import Constraint

from lawpal_jax.model.scope import Arrays


def replace_zeros(amounts: Mapping[str, Array], least: Array | float = 1.0) -> Arrays:
    """The amounts, with ``least`` in place of each 0."""
    return {name: amount + jnp.where(amount == 0, least, 0.0) for name, amount in amounts.items()}


def _is_valid(value: Array, support: Constraint) -> Array:
    return support(value) & (jnp.abs(value) < jnp.inf)


def _is_at_edge(value: Array, support: Constraint) -> Array:
    """Where a value is on a bound of its support, or is the NaN or infinity of a division by 0.

    A value beyond a bound is not at the edge. It is an ordinary fault.
    """
    is_at_edge = jnp.isnan(value) | (value == jnp.inf)
    for side in ("lower_bound", "upper_bound"):
        if hasattr(support, side):
            is_at_edge |= value == getattr(support, side)
    return is_at_edge


def evaluate_at_empty(
    argument: Callable[[Arrays], Array], amounts: Mapping[str, Array], support: Constraint
) -> tuple[Array, Array]:
    """An argument's value given amounts that may be 0, and where those zeros leave it undefined.

    The argument is evaluated at the amounts (``actual``), and again with one person in place of
    each 0 (``occupied``). An entry that is at an edge only in the first is there because of the
    zeros. If that edge is outside the support, the entry is undefined: the occupied value stands
    in, and the caller must make sure that it has no effect. Any other invalid entry is returned as
    it is, for the caller to report.
    """
    actual, occupied = jax.lax.stop_gradient(
        (argument(dict(amounts)), argument(replace_zeros(amounts)))
    )
    is_emptied = (
        _is_at_edge(actual, support)
        & _is_valid(occupied, support)
        & ~_is_at_edge(occupied, support)
    )
    is_undefined = is_emptied & ~_is_valid(actual, support)
    # An infinite derivative in one entry would make the whole gradient NaN, even with a weight of
    # 0. So the gradient is taken from just beside the edge, and the value is left exact.
    beside = argument(
        replace_zeros(amounts, jnp.any(is_emptied) * jnp.finfo(actual.dtype).eps ** 2)
    )
    beside = jnp.where(is_emptied, 0.0, beside)
    value = jnp.where(is_undefined, occupied, actual)
    return value + (beside - jax.lax.stop_gradient(beside)), is_undefined
