"""Custom derivative rules, which make a filter's backward pass cheaper than autodiff would.

Matrices may have leading batch axes.
"""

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
from lawpal_jax.shapes import Float, PyTree


def transposed(matrices: Array) -> Array:
    return jnp.swapaxes(matrices, -1, -2)


def behind_barrier(tree: PyTree) -> PyTree:
    """The same arrays, behind an optimisation barrier that makes XLA store them.

    Without it, XLA might compute an array again for each operation that reads it. Integers bypass
    the barrier: it would give them a tangent in a second derivative, and a ``cond`` whose branch
    such an integer chooses cannot be linearised.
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
    """H @ right.T plus its transpose, where H is the sum of ``half_terms``."""
    product = _matmul(sum(half_terms[1:], half_terms[0]), transposed(right))
    return product + transposed(product)


@jax.custom_jvp
def sandwich(
    outer: Float[Array, "... m n"], symmetric: Float[Array, "... n n"]
) -> Float[Array, "... m m"]:
    """A S A^T, for ``outer`` A and ``symmetric`` S.

    Symmetry lets the tangent be H A^T plus its transpose, with H = dA S + A dS / 2, which takes
    fewer matrix products than the product rule.
    """
    return _matmul(_matmul(outer, symmetric), transposed(outer))


@partial(sandwich.defjvp, symbolic_zeros=True)
def _sandwich_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (outer, symmetric), (d_outer, d_symmetric) = primals, tangents
    half_terms = [] if isinstance(d_outer, SymbolicZero) else [_matmul(d_outer, symmetric)]
    half_terms += [] if isinstance(d_symmetric, SymbolicZero) else [_matmul(outer, d_symmetric) / 2]
    return sandwich(outer, symmetric), _symmetric_tangent(half_terms, outer)


@jax.custom_jvp
def weighted_square(
    columns: Float[Array, "... m n"], weights: Float[Array, "... n"]
) -> Float[Array, "... m m"]:
    """C diag(w) C^T, for ``columns`` C and ``weights`` w, with a tangent like ``sandwich``'s."""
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
    """The symmetric matrices that have these upper triangles.

    A filter that is written out in scalars (``xla/scalar``) then never computes the lower one.
    """
    return jnp.where(np.tri(matrices.shape[-1], dtype=bool), transposed(matrices), matrices)


@jax.custom_jvp
def held_fixed(values: PyTree) -> PyTree:
    """The same values, which only the innermost derivative treats as constants.

    ``stop_gradient`` would stop every enclosing derivative too.
    """
    return values


@partial(held_fixed.defjvp, symbolic_zeros=True)
def _held_fixed_jvp(primals: tuple[PyTree], _: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    def zero(value: Array) -> SymbolicZero:
        return SymbolicZero(jax.typeof(value).to_tangent_aval())

    return primals[0], jax.tree.map(zero, primals[0])


def as_one_operation(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Return ``function(*args)``, marked so that ``xla/scalar`` does not expand it into scalars.

    It is for a function that works on long arrays, such as the nodes of a quadrature.
    """

    # The scalar interpreter recognises the call by this name.
    def kept_whole(*arguments: PyTree) -> PyTree:
        return function(*arguments)

    return jax.jit(kept_whole)(*args)


def with_stored_partials(function: Callable[..., Any], *arrays: Array) -> PyTree:
    """Call an elementwise function so that its gradient stores only its partial derivatives.

    Reverse mode would store every intermediate array. Here a forward pass for each input gives the
    derivatives. That pays where there is much work between a few inputs and outputs, as in a
    quadrature.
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
