"""One pass gives the diagonal blocks of the whole Jacobian, whatever couples the blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lawpal_jax.numerics.xla.dependence.diagonal import (
    diagonal_blocks,
    off_diagonal_product,
)
from lawpal_jax.numerics.xla.jaxprs import walk_equations
from lawpal_jax.numerics.xla.primitives import blockwise

pytestmark = pytest.mark.newest
RNG, BLOCKS = np.random.default_rng(0), 5
MATRIX, POINT, SEED = RNG.random((BLOCKS, BLOCKS)), *RNG.random((2, BLOCKS, 2))
ROWS, COLUMNS = np.nonzero((MATRIX > 0.5) & ~np.eye(BLOCKS, dtype=bool))
ENDS = RNG.integers(BLOCKS, size=(BLOCKS, 2))

# Each maps an array by block and variable to another.
IN_ONE_PASS = {
    "entrywise": lambda x: jnp.sin(x) * x[:, ::-1],
    "matrix": lambda x: MATRIX @ x,
    "matrix on the right": lambda x: (x.T @ MATRIX).T * x,
    "matrix and vector": lambda x: x * (MATRIX @ x[:, 0])[:, None],
    "neighbours": lambda x: x * jnp.roll(x, 1, 0),
    "pairs": lambda x: x * (MATRIX * jnp.tanh(x[:, :1] - x[:, 1])).sum(1, keepdims=True),
    "sparse": lambda x: x * off_diagonal_product((ROWS, COLUMNS), MATRIX[ROWS, COLUMNS], x),
}
OTHERS = {
    "total": lambda x: x / x.sum(),
    "totals": lambda x: x * jnp.log(x.sum(0) ** 2 + 1),
    "commuting": lambda x: MATRIX @ jnp.tanh(MATRIX.T @ x),
    "commuting on the right": lambda x: (jnp.tanh(x.T @ MATRIX) @ MATRIX.T).T,
    "commuting by a vector": lambda x: x * (MATRIX @ jnp.tanh(x[:, 0] @ MATRIX))[:, None],
    "indexing": lambda x: x * x[ENDS[:, 0]] + jax.ops.segment_sum(x, ENDS[:, 1], BLOCKS),
    "cumulative": lambda x: jnp.cumsum(x, 0),
    "loop": lambda x: jax.lax.scan(lambda c, row: (c * row + 1, c * row), x[0], x)[1],
    "branch": lambda x: jax.lax.cond(x[0, 0] > 0, lambda: MATRIX @ x, lambda: x),
    "sorting": lambda x: jnp.sort(x, 0),
    "constant": lambda x: 0 * x + 1,
}
FUNCTIONS = IN_ONE_PASS | OTHERS


def in_one_pass(function):
    return diagonal_blocks(jax.vjp(function, POINT)[1])


def assert_exact(function):
    whole = jax.jit(jax.jacrev(function))(POINT)
    (found,) = jax.jit(lambda seed: in_one_pass(function)(seed))(SEED)
    np.testing.assert_allclose(found, np.einsum("bi,bibj->bj", SEED, whole), 1e-10, 1e-12)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_equals_the_diagonal_of_the_jacobian(name):
    assert_exact(FUNCTIONS[name])


@pytest.mark.slow
@settings(max_examples=20)
@given(st.lists(st.sampled_from(list(FUNCTIONS)), min_size=3, max_size=3))
def test_so_do_sums_and_compositions(names):
    first, second, third = (FUNCTIONS[name] for name in names)
    assert_exact(lambda x: second(first(x)) + third(x))


@pytest.mark.parametrize("name", IN_ONE_PASS)
def test_one_crossing_keeps_no_copy_for_each_block(name):
    traced = jax.make_jaxpr(in_one_pass(FUNCTIONS[name]))(SEED)
    shapes = [
        var.aval.shape for equation in walk_equations(traced.eqns) for var in equation.outvars
    ]
    assert all(shape.count(BLOCKS) < 2 or shape == MATRIX.shape for shape in shapes)


@pytest.mark.parametrize("name", [name for name in OTHERS if "commuting" in name])
def test_commuting_takes_no_product_of_the_whole_matrix_for_each_block(name):
    traced = jax.make_jaxpr(in_one_pass(FUNCTIONS[name]))(SEED)
    products = [
        equation
        for equation in walk_equations(traced.eqns)
        if equation.primitive.name == "dot_general"
    ]
    assert products and all(product.params["dimension_numbers"][1][0] for product in products)


@pytest.mark.parametrize("inner", [3, 40])
def test_a_blockwise_product_and_its_derivatives_equal_einsums(inner):
    left, right = RNG.normal(size=(4, 2, inner, BLOCKS)), RNG.normal(size=(3, inner, BLOCKS))

    def results(product):
        def value(left, right):
            return jnp.sin(product(left, right)).sum()

        def curvature(left):
            slopes = jax.grad(value, (0, 1))
            return product(left, right), jax.jvp(slopes, (left, right), (left, right))

        return jax.jit(jax.vmap(curvature))(left)

    plain = results(lambda a, b: jnp.einsum("ikb,jkb->ijb", a, b))
    jax.tree.map(np.testing.assert_allclose, results(blockwise.product), plain)
