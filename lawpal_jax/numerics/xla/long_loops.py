"""Keep a loop over large arrays in one kernel, on releases of XLA that would break it up.

From JAX 0.12.2, XLA refuses to compile a loop as one kernel if its body has two independent
operations on large arrays, which it could give to separate threads. It counts the whole of an array
even if the operation reads or writes one row, as a scan does at each step. The loop then runs
operation by operation, about ten times slower.

A body that is itself a kernel counts as one operation. So ``scan_by_kernels`` puts all of a step
into one call, including the reading and writing of its rows.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun

from lawpal_jax.numerics.xla.jaxprs import scan_sections
from lawpal_jax.shapes import PyTree

# XLA calls an operation large if its inputs and results come to 256 KiB. An array that is updated
# in place is both, so half of that is enough.
_LARGE_BYTES = 2**17 if jax.__version_info__ >= (0, 12) else np.inf

State = tuple[Array, list[Array], list[Array]]
"""The number of steps taken, the scan's carry, and its stacked results."""


def call_as_kernel(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Return ``function(*args)``, as a call that asks XLA to compile all of it as one kernel."""
    return set_xla_metadata(jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false")


def is_long_scan(equation: Any) -> bool:
    """Whether the equation is a scan that XLA might break up, and ``scan_by_kernels`` can run."""
    if equation.primitive.name != "scan" or equation.effects or not equation.params["length"]:
        return False
    avals = [var.aval for var in (*equation.invars, *equation.outvars)]
    # On a mesh of devices, the stacked results would need shardings of their own.
    has_no_mesh = all(aval.sharding.mesh.empty for aval in avals)
    return has_no_mesh and sum(aval.size * aval.dtype.itemsize for aval in avals) >= _LARGE_BYTES


def scan_by_kernels(equation: Any, *inputs: Array) -> list[Array]:
    """The results of a scan's equation, from a loop whose every step is one call of a kernel."""
    params = equation.params
    consts_end, carry_end = scan_sections(params)
    carry_size, length = carry_end - consts_end, params["length"]

    def step(steps_taken: Array, carry: list[Array], tables: list[Array]) -> PyTree:
        index = length - 1 - steps_taken if params["reverse"] else steps_taken
        rows = [
            lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
            for table in inputs[carry_end:]
        ]
        results = jaxpr_as_fun(params["jaxpr"])(*inputs[:consts_end], *carry, *rows)
        tables = [
            lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)
            for table, row in zip(tables, results[carry_size:], strict=True)
        ]
        return results[:carry_size], tables

    def advance(state: State) -> State:
        # The counter must stay outside the call. If a loop's body is nothing but a call, XLA takes
        # the call's arguments for its results, finds them unchanged, and never ends the loop.
        carry, tables = call_as_kernel(step, *state)
        return state[0] + 1, carry, tables

    blank = [jnp.zeros(var.aval.shape, var.aval.dtype) for var in equation.outvars[carry_size:]]
    first: State = jnp.int32(0), list(inputs[consts_end:carry_end]), blank
    _, carry, tables = lax.while_loop(lambda state: state[0] < length, advance, first)
    return [*carry, *tables]
