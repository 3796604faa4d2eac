"""Questions about a function that are answered while its caller is being traced."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

from lawpal_jax.numerics.parallel import side_by_side

Result = TypeVar("Result")


def outside_any_trace(task: Callable[[], Result]) -> Result:
    """Run a task on concrete values, whatever transformation the caller is under."""
    if not hasattr(jax.core, "eval_context"):
        return side_by_side(task)[0]  # Each thread has its own traces.
    with jax.core.eval_context():
        return task()


def depends_on_input(function: Callable[[Array], Array], example: Array) -> bool:
    """Whether any operation leads from a function's argument to its result."""
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), example[None])
    except (ValueError, NotImplementedError):  # The result would differ along the mapped axis.
        return True
    return False
