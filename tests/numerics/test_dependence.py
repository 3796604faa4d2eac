"""The analysis of which rows depend on which, against Jacobians at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lawpal_jax.numerics.xla.dependence.groups import keeps_groups_apart

MATRIX, PICKS = np.arange(1.0, 10).reshape(3, 3), np.array([2, 0, 0])
# Each works within the rows of a square array. On its transpose, it mixes them.
WITHIN_ROWS = {
    "sum": lambda x: x / x.sum(1, keepdims=True),
    "product": lambda x: x @ MATRIX,
    "batched product": lambda x: jnp.einsum("abc,ac->ab", x[:, :, None] * MATRIX, x),
    "cumulative": lambda x: jnp.cumsum(x, 1),
    "reversal": lambda x: x[:, ::-1],
    "roll": lambda x: jnp.roll(x, 1, 1),
    "stack": lambda x: jnp.stack([x[:, 1], x[:, 2], x[:, 0]], 1),
    "padding": lambda x: jax.lax.pad(x, 0.0, [(0, 0, 0), (-2, 0, 1)]),
    "reshape": lambda x: jnp.tile(x, (1, 2)).reshape(3, 3, 2).sum(-1),
    "gather": lambda x: x[:, PICKS],
    "batched gather": lambda x: jax.vmap(lambda row, i: row[i])(x, PICKS)[:, None] * x,
    "scatter": lambda x: x.at[:, PICKS].add(x),
    "window": lambda x: x * jax.lax.dynamic_slice(x, (0, jnp.argmax(MATRIX[0])), (3, 1)),
    "update": lambda x: jax.lax.dynamic_update_slice(x, x[:, :1], (0, jnp.argmax(MATRIX[0]))),
    "map": lambda x: jax.lax.map(lambda row: row * row.sum(), x),
    "loop": lambda x: jax.lax.fori_loop(0, 50, lambda _, y: jnp.sin(y[:, ::-1]) + x, x),
    "branch": lambda x: jax.lax.cond(MATRIX[0, 0] > 0, lambda: x[:, ::-1], lambda: x),
    "checkpoint": jax.checkpoint(lambda x: jax.nn.softplus(x @ MATRIX)),
}


def keeps_rows_apart(function):
    def rows(shape):
        return np.arange(3)[:, None]

    found = []

    def ask(x):
        found.append(keeps_groups_apart(jax.vjp(function, x)[1], x, rows))

    jax.eval_shape(ask, np.ones((3, 3)))
    assert keeps_groups_apart(function, np.ones((3, 3)), rows) == found[0]
    return found[0]


@pytest.mark.parametrize("name", WITHIN_ROWS)
def test_work_within_rows_is_told_from_work_across_them(name):
    assert keeps_rows_apart(WITHIN_ROWS[name])
    assert not keeps_rows_apart(lambda x: WITHIN_ROWS[name](x.T).T)


@pytest.mark.slow
def test_the_examples_do_work_within_rows():
    def leaks(x):
        def leak(function):
            return jnp.abs(jax.jacfwd(function)(x) * (1 - np.eye(3))[:, None, :, None]).sum()

        return [(leak(f), leak(lambda y, f=f: f(y.T).T)) for f in WITHIN_ROWS.values()]

    within, across = np.array(jax.jit(leaks)(np.random.default_rng(0).random((3, 3)))).T
    assert np.all(within == 0) and np.all(across > 0)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.at[0].add(x[1]),
        lambda x: x.at[1].add(x[0]),
        lambda x: jnp.where(jnp.zeros(()) > 1, x[::-1], x),
        lambda x: jax.lax.scan(lambda last, row: (row, last), x[0], x)[1],
        lambda x: jax.lax.scan(lambda last, row: (row, last), x[2], x, reverse=True)[1],
        lambda x: jnp.linalg.solve(MATRIX, x),
    ],
    ids=["from below", "from above", "switched off", "scan", "scan backwards", "unknown"],
)
def test_one_leak_is_enough(function):
    assert not keeps_rows_apart(function)
