"""Tell concrete values from traced ones, and convert them to arrays of floats.

Nothing here imports JAX unless it is loaded already, so commands that need none start quickly.
"""

import sys
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from lawpal_jax.errors import InputError

if TYPE_CHECKING:
    from jax import Array

    Floats: TypeAlias = np.ndarray | Array
else:
    Floats = np.ndarray


def is_concrete(tree: object) -> bool:
    """Whether the values are known now, as opposed to traced by jit, grad or vmap."""
    if not sys.modules.get("jax"):
        return True
    import jax

    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def unmasked(values: Any) -> np.ndarray:
    """The values as floats, with NaN wherever a masked array hides one.

    ``np.asarray`` would use the number that lies under the mask.
    """
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values, dtype=float)


def as_array(name: str, value: object) -> Any:
    """Convert a parameter to an array of floats, or raise an error that gives its ``name``.

    Values that are not JAX's already stay in NumPy, which avoids the cost of a JAX dispatch.
    """
    try:
        if sys.modules.get("jax"):
            import jax.numpy as jnp

            if isinstance(value, jnp.ndarray) or not is_concrete(value):
                return jnp.asarray(value, jnp.result_type(float))
        if value is None or isinstance(value, str):
            raise TypeError
        return unmasked(value)
    except (TypeError, ValueError):
        raise InputError(f"Parameter {name!r} must be a number or an array: {value!r}") from None
