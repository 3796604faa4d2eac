"""Derivative rules that make the backward pass of a filter cheaper than autodiff's own."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from lawpal_jax.numerics.placement import full_precision
from lawpal_jax.shapes import PyTree


def transposed(matrices: Array) -> Array:
    return jnp.swapaxes(matrices, -1, -2)


def behind_barrier(tree: PyTree) -> PyTree:
    """The same arrays, which XLA then stores, where it might repeat their work for each reader.

    Integers go round the barrier. It would give them a tangent in a second derivative, and a
    condition that such an integer chooses cannot be linearised.
    """
    leaves, structure = jax.tree.flatten(tree)
    is_float = [jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) for leaf in leaves]
    stored = iter(jax.lax.optimization_barrier(list(compress(leaves, is_float))))
    pairs = zip(leaves, is_float, strict=True)
    return jax.tree.unflatten(
        structure, [next(stored) if is_stored else leaf for leaf, is_stored in pairs]
    )


def _matmul(left: Array, right: Array) -> Array:
    with full_precision():  # A derivative's rule is traced outside its caller's settings.
        return left @ right


def _symmetric_tangent(half_terms: list[Array], right: Array) -> Array:
    product = _matmul(sum(half_terms[1:], half_terms[0]), transposed(right))
    return product + transposed(product)


@jax.custom_jvp
def sandwich(outer: Array, symmetric: Array) -> Array:
    """outer @ symmetric @ outer.T."""
    return _matmul(_matmul(outer, symmetric), transposed(outer))


@partial(sandwich.defjvp, symbolic_zeros=True)
def _sandwich_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (outer, symmetric), (d_outer, d_symmetric) = primals, tangents
    half_terms = [] if isinstance(d_outer, SymbolicZero) else [_matmul(d_outer, symmetric)]
    half_terms += [] if isinstance(d_symmetric, SymbolicZero) else [_matmul(outer, d_symmetric) / 2]
    return sandwich(outer, symmetric), _symmetric_tangent(half_terms, outer)


@jax.custom_jvp
def weighted_square(columns: Array, weights: Array) -> Array:
    """columns @ diag(weights) @ columns.T."""
    return _matmul(columns * weights[..., None, :], transposed(columns))


@partial(weighted_square.defjvp, symbolic_zeros=True)
def _weighted_square_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    (columns, weights), (d_columns, d_weights) = primals, tangents
    half_terms = [] if isinstance(d_columns, SymbolicZero) else [d_columns * weights[..., None, :]]
    half_terms += (
        [] if isinstance(d_weights, SymbolicZero) else [columns * d_weights[..., None, :] / 2]
    )
    return weighted_square(columns, weights), _symmetric_tangent(half_terms, columns)


def symmetric(matrices: Array) -> Array:
    """The upper triangle, mirrored. In scalars, the lower one is then never computed."""
    return jnp.where(np.tri(matrices.shape[-1], dtype=bool), transposed(matrices), matrices)


@jax.custom_jvp
def held_fixed(values: PyTree) -> PyTree:
    """A constant to the innermost derivative alone. ``stop_gradient`` would stop all of them."""
    return values


@partial(held_fixed.defjvp, symbolic_zeros=True)
def _held_fixed_jvp(primals: tuple[PyTree], _: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    def zero(value: Array) -> SymbolicZero:
        return SymbolicZero(jax.typeof(value).to_tangent_aval())

    return primals[0], jax.tree.map(zero, primals[0])


def as_one_operation(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Call a function that works on long arrays, which a filter in scalars then leaves whole."""

    def kept_whole(*arguments: PyTree) -> PyTree:
        return function(*arguments)

    return jax.jit(kept_whole)(*args)


def with_stored_slopes(function: Callable[..., Any], *arrays: Array) -> PyTree:
    """Call an elementwise function so that its gradient stores only its partial derivatives.

    That pays where it does much work between a few inputs and outputs, as a quadrature does.
    """
    wrapped = jax.custom_jvp(partial(as_one_operation, function))

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def _jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
        argnums = [index for index, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]

        def value_and_partial(index: int, point: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
            def of_one_argument(value: Array) -> PyTree:
                return function(*point[:index], value, *point[index + 1 :])

            return jax.jvp(of_one_argument, (point[index],), (jnp.ones_like(point[index]),))

        values_and_partials = as_one_operation(
            lambda *point: [value_and_partial(index, point) for index in argnums], *primals
        )

        def total_tangent(*partials: Array) -> Array:
            first, *rest = (
                derivative * tangents[i] for derivative, i in zip(partials, argnums, strict=True)
            )
            return sum(rest, first)

        return values_and_partials[0][0], jax.tree.map(
            total_tangent, *(partials for _, partials in values_and_partials)
        )

    return wrapped(*arrays)
