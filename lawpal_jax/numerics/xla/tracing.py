"""Answer questions about a function, such as what it depends on, even while JAX is tracing."""

from collections.abc import Callable
from typing import TypeVar

import jax

from lawpal_jax.numerics.parallel import run_concurrently
from lawpal_jax.shapes import PyTree

Result = TypeVar("Result")


def outside_any_trace(task: Callable[[], Result]) -> Result:
    """Run a task on concrete values, whatever transformation the caller is under."""
    if not hasattr(jax.core, "eval_context"):
        return run_concurrently(task)[0]  # Each thread has its own traces.
    with jax.core.eval_context():
        return task()


def depends_on_input(function: Callable[[PyTree], PyTree], example: PyTree) -> bool:
    """Whether any operation leads from a function's argument to its result."""
    try:
        jax.eval_shape(
            jax.vmap(function, out_axes=None), jax.tree.map(lambda leaf: leaf[None], example)
        )
    except (ValueError, NotImplementedError):  # The result would differ along the mapped axis.
        return True
    return False


def _bytes_made(program: object) -> int:
    """The total size of the arrays that a jaxpr makes, at any depth, at 8 bytes an entry."""
    if isinstance(program, tuple):
        return sum(map(_bytes_made, program))
    return sum(
        sum(8 * getattr(var.aval, "size", 0) for var in equation.outvars)
        + _bytes_made(tuple(equation.params.values()))
        for equation in getattr(program, "eqns", ())
    )


def working_bytes(function: Callable[..., object], *args: object) -> int:
    """A generous bound on a call's memory: as if no array that it makes were ever freed."""
    return max(_bytes_made(jax.make_jaxpr(function)(*args)), 1)
