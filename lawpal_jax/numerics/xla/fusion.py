"""Entry points to the fast path. Each falls back on plain, public JAX where that is off.

The modules behind them use JAX's internals, so they are imported only when needed.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from lawpal_jax.numerics.placement import on_accelerator
from lawpal_jax.numerics.xla.switch import is_enabled
from lawpal_jax.shapes import Float, PyTree

Result = TypeVar("Result")
Terms = Callable[[PyTree, PyTree], Array]
"""A filter: from its parameters and its data to the log-likelihood's term for each step."""


def fused(function: Callable[..., Result], *args: PyTree) -> Result:
    """Return ``function(*args)``, compiled as a single kernel where the CPU backend can."""
    if not is_enabled():
        return function(*args)
    from lawpal_jax.numerics.xla import kernels

    return kernels.fused_if_tested(function, *args)


def in_scalars(
    looped: Terms, params: PyTree, data: PyTree
) -> tuple[Float[Array, " steps"], Float[Array, ""]]:
    """A filter's log-likelihood terms and their sum, computed in scalars where that is possible.

    ``looped`` gives the terms as the output of one plain scan. See ``scalar/terms.py``.
    """
    if not is_enabled("scalars"):
        step_terms = looped(params, data)
        return step_terms, step_terms.sum()
    from lawpal_jax.numerics.xla.scalar import terms

    return terms.in_scalars(looped, params, data)


def values_in_scalars(
    looped: Callable[..., Result], reference: Callable[..., Result], *args: PyTree
) -> Result:
    """Return ``looped(*args)``, computed in scalars, or else ``reference(*args)``, which equals it.

    ``looped`` is one plain scan with any results. It is for values that need no derivative.
    """
    if not is_enabled("scalars"):
        return reference(*args)
    from lawpal_jax.numerics.xla.scalar import values

    return values.values_in_scalars(looped, reference, *args)


def blockwise_product(
    left: Float[Array, "i k block"], right: Float[Array, "j k block"]
) -> Float[Array, "i j block"]:
    """For each block, the left matrix times the transpose of the right."""
    if not is_enabled():
        return jnp.einsum("ikb,jkb->ijb", left, right)
    from lawpal_jax.numerics.xla.primitives import blockwise

    return blockwise.product(left, right)


def entry_by_entry(function: Callable[..., Array], *arrays: Array) -> Array:
    """Return ``function(*arrays)``, for a function that works on flat arrays entry by entry.

    It may hold ``while`` loops. On a GPU each entry gets a thread, so no loop waits for the host.
    """
    if not (on_accelerator() and is_enabled("scalars")):
        return function(*arrays)
    from lawpal_jax.numerics.xla.cuda import launch

    return launch.entry_by_entry(function, *arrays)
