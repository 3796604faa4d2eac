"""Compute any results of a filter in scalars, such as its last state, without a derivative."""

from collections.abc import Callable
from itertools import islice

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.numerics.xla.kernels import fused
from lawpal_jax.numerics.xla.scalar.emit import Program
from lawpal_jax.numerics.xla.scalar.graph import Graph, Node, UnsuitedError
from lawpal_jax.numerics.xla.scalar.interpreter import Interpreter
from lawpal_jax.numerics.xla.scalar.terms import MAX_OPERATIONS_IN_VALUE, suits_scalars
from lawpal_jax.shapes import PyTree


def values_in_scalars(
    looped: Callable[..., PyTree], reference: Callable[..., PyTree], *args: PyTree
) -> PyTree:
    """Return ``looped(*args)``, computed in scalars, or else ``reference(*args)``, which equals it.

    ``looped`` is one plain scan. ``reference`` serves where it is too large for scalars, or holds
    an operation that they lack.
    """
    leaves, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, args))
    traced, shapes = jax.make_jaxpr(
        lambda *flat: looped(*jax.tree.unflatten(tree, flat)), return_shape=True
    )(*leaves)
    graph = Graph()
    inputs = [graph.leaf("input", aval, is_active=False) for aval in traced.in_avals]
    try:
        if not suits_scalars(traced):
            raise UnsuitedError
        outputs = Interpreter(graph, False).run(traced, inputs)
        groups = [[output] if isinstance(output, Node) else list(output.flat) for output in outputs]
        program = Program([node for group in groups for node in group])
        if program.size > MAX_OPERATIONS_IN_VALUE:
            raise UnsuitedError
    except UnsuitedError:
        return reference(*args)

    def run(*values: Array) -> list[Array]:
        remaining = iter(program(dict(zip(inputs, values, strict=True))))
        return [
            jnp.stack(list(islice(remaining, len(group)))).reshape(aval.shape)
            for group, aval in zip(groups, traced.out_avals, strict=True)
        ]

    return jax.tree.unflatten(jax.tree.structure(shapes), fused(run, *leaves))
