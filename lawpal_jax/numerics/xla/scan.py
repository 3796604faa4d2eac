"""Variants of ``lax.scan``. Those that need the fast path fall back on plain JAX without it."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from lawpal_jax.numerics.xla.switch import is_enabled
from lawpal_jax.shapes import PyTree


def split_scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: PyTree,
    inputs: PyTree,
    scan: Callable[..., tuple[Any, Any]] = jax.lax.scan,
) -> tuple[Any, Any]:
    """Return ``scan(step, carry, inputs)``, with only the recursion left inside the loop."""
    if not is_enabled():
        return scan(step, carry, inputs)
    from lawpal_jax.numerics.xla import hoisting

    return hoisting.split_scan(step, carry, inputs, scan)


def recomputing_scan(step: Callable[[Any, Any], tuple[Any, Any]], *args: PyTree) -> tuple[Any, Any]:
    """``jax.lax.scan``, whose gradient stores only the carry, and computes each step again."""
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), *args)


def with_invariants_hoisted(function: Callable[[Any], Any], example: Array) -> Callable[[Any], Any]:
    """The same function of one array, with all work that does not depend on it done in advance.

    ``example`` gives the array's shape and dtype.
    """
    if not is_enabled():
        return function
    from lawpal_jax.numerics.xla import hoisting

    return hoisting.with_invariants_hoisted(function, example)


def scan_or_call(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: PyTree, inputs: PyTree
) -> tuple[PyTree, PyTree]:
    """``lax.scan``, or a direct call of ``step`` if the inputs have just one row."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.lax.scan(step, carry, inputs)
    carry, output = step(carry, jax.tree.map(lambda array: array[0], inputs))
    return carry, jax.tree.map(lambda array: array[None], output)
