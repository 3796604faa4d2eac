"""A scan whose steps are kernels gives what ``lax.scan`` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sir
from jax import lax

import lawpal_jax as lp
from lawpal_jax.numerics.xla import long_loops
from lawpal_jax.numerics.xla.fusion import fused
from lawpal_jax.numerics.xla.switch import forced

pytestmark = [
    pytest.mark.newest,
    pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="Earlier releases keep loops whole."),
]


def assert_same(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), found, expected)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(("steps", "kernels"), [(20, 1), (4000, 2)])
def test_only_a_long_scan_gets_a_kernel_for_its_step(steps, kernels, reverse):
    def run(rate, unread, rows):
        def step(carry, row):
            level, key = carry
            level = jnp.tanh(rate * level + row[0]) + jax.random.uniform(key)
            return (level, jax.random.fold_in(key, 1)), (level, row[0] > 0, rate)

        first = jnp.zeros(3), jax.random.key(0)
        (last, _), tables = lax.scan(step, first, (rows, unread), reverse=reverse)
        return last, tables

    arguments = 0.7, np.ones(steps), np.random.default_rng(0).normal(size=(steps, 3))
    fast = jax.jit(lambda *args: fused(run, *args))
    assert fast.lower(*arguments).as_text().count("xla_cpu_small_call") == kernels
    assert_same(fast(*arguments), run(*arguments))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lawpal", "moment"])
def test_a_filter_and_its_gradient_are_the_same(monkeypatch, method):
    flows = {"infection": lp.Flow("S", "I", lambda x, p, t: p["beta"] * x["I"] / 1000)}

    def value_and_gradient():
        model = sir(0.5, flows=flows, substeps=2)
        return jax.value_and_grad(
            lambda beta: lp.log_likelihood(model, {"beta": beta}, [4, 9, None, 20], method)
        )(0.6)

    monkeypatch.setattr(long_loops, "_LARGE_BYTES", 0)
    found = value_and_gradient()
    with forced(False):
        assert_same(found, value_and_gradient())


def test_a_step_that_reads_only_the_loops_own_state_is_not_taken_for_a_constant():
    """XLA then removes the counter, so the check of the program comes before it runs for ever."""

    def run(rows):
        return lax.scan(lambda carry, _: (carry, 1.0), None, length=len(rows))[1] + rows

    rows = np.arange(20_000.0)
    compiled = jax.jit(lambda rows: fused(run, rows)).lower(rows).compile()
    assert "constant(true)" not in compiled.as_text()
    assert_same(compiled(rows), rows + 1)
