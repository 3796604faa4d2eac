"""The fast path's entrances. Each is plain, public JAX where the fast path is off."""

from collections.abc import Callable
from typing import TypeVar

from jax import Array
from jaxtyping import PyTree

from lawpal_jax.numerics.xla.switch import is_enabled

Result = TypeVar("Result")
Terms = Callable[[PyTree, PyTree], Array]


def fused(function: Callable[..., Result], *args: PyTree) -> Result:
    """Return ``function(*args)``, compiled as a single kernel where the CPU backend can."""
    if not is_enabled():
        return function(*args)
    from lawpal_jax.numerics.xla import kernels

    return kernels.fused_if_tested(function, *args)


def in_scalars(looped: Terms, params: PyTree, data: PyTree) -> tuple[Array, Array]:
    """A filter's terms and their sum, written out in scalars where they can be."""
    if not is_enabled("scalars"):
        found = looped(params, data)
        return found, found.sum()
    from lawpal_jax.numerics.xla.scalar import terms

    return terms.in_scalars(looped, params, data)


def values_in_scalars(
    looped: Callable[..., Result], reference: Callable[..., Result], *args: PyTree
) -> Result:
    """Any results of a filter, without a derivative, written out in scalars where they can be."""
    if not is_enabled("scalars"):
        return reference(*args)
    from lawpal_jax.numerics.xla.scalar import values

    return values.values_in_scalars(looped, reference, *args)
