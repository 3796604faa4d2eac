"""The masked linear function has the Jacobian's diagonal blocks, and never mixes groups."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lawpal_jax.numerics.xla.dependence.within_groups import within_groups

pytestmark = pytest.mark.newest
RNG = np.random.default_rng(0)
MIXING, WITHIN, POINT = RNG.random((3, 3)), RNG.random((3, 3)), 1 + RNG.random((3, 3))
# Groups lie along the first axis. The second has the same length, to tempt a guess.
EXACT = {
    "entrywise": lambda x: jnp.sin(x) * x,
    "matrix on the left": lambda x: x * (MIXING @ jnp.sqrt(x)),
    "matrix on the right": lambda x: (x.T @ MIXING).T,
    "matrix within a group": lambda x: x @ WITHIN,
    "both": lambda x: jnp.einsum("ij,jk,kl->il", MIXING, x, WITHIN),
    "a product written as a sum": lambda x: (MIXING[:, :, None] * x[None]).sum(1),
    "neighbours": lambda x: x**2 + jnp.roll(x, 1, 0) + x[::-1],
    "a total within a group": lambda x: x / x.sum(1, keepdims=True),
}
PARTIAL = {
    "a total of all": lambda x: x**2 + x.sum(),
    "a running total": lambda x: x**2 + jnp.cumsum(x, 0),
    "an inverse": lambda x: x**2 + jnp.linalg.solve(MIXING + np.eye(3), x),
}


def masked_jacobian(function):
    _, linear = jax.linearize(function, POINT)
    masked = within_groups(
        linear, lambda tree: jax.tree.map(lambda x: np.indices(x.shape)[0], tree)
    )
    return jax.jit(jax.jacfwd(masked))(POINT)


@pytest.mark.parametrize("name", EXACT)
def test_it_is_the_diagonal_blocks(name):
    expected = jax.jit(jax.jacfwd(EXACT[name]))(POINT) * np.eye(3)[:, None, :, None]
    np.testing.assert_allclose(masked_jacobian(EXACT[name]), expected, atol=1e-12)


@pytest.mark.parametrize("name", PARTIAL)
def test_what_passes_through_a_shared_value_is_left_out(name):
    expected = np.diag(2 * POINT.ravel()).reshape(3, 3, 3, 3)
    np.testing.assert_allclose(masked_jacobian(PARTIAL[name]), expected, atol=1e-12)
