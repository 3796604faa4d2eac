"""Loops compile whole under the caller's own transformations, and give the same numbers."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import (
    LARGE_OUTBREAK,
    LAWPAL_METHODS,
    SIR,
    counting_compilations,
    dispatched_loops,
    sir,
)
from numpyro.infer.util import log_density

import lawpal_jax as lp

pytestmark = [pytest.mark.newest, pytest.mark.optimised]


def log_likelihood(params, counts=LARGE_OUTBREAK, method="lawpal"):
    return lp.log_likelihood(lp.catalog.sir(), params | {"n": 1e6}, counts, method)


@pytest.mark.parametrize("method", LAWPAL_METHODS)
def test_gradient_is_compiled_whole(method):
    loops, outside = dispatched_loops(jax.grad(lambda p: log_likelihood(p, method=method)), SIR)
    assert loops >= 2
    assert outside == 0


def test_long_series_stay_on_the_fast_path():
    assert dispatched_loops(jax.grad(log_likelihood), SIR, np.zeros(6000))[1] == 0


def test_numpyro_gradient_is_compiled_whole():
    def posterior():
        params = {name: numpyro.sample(name, dist.Uniform(0, 1)) for name in SIR}
        lp.observe("cases", lp.catalog.sir(), params | {"n": 1e6}, LARGE_OUTBREAK)

    loops, outside = dispatched_loops(jax.grad(lambda p: log_density(posterior, (), {}, p)[0]), SIR)
    assert loops >= 2
    assert outside == 0


def test_the_switch_turns_it_off_and_changes_no_number(monkeypatch):
    fast = jax.grad(log_likelihood)(SIR)
    monkeypatch.setenv("LAWPAL_FUSE", "0")
    jax.clear_caches()
    text = jax.jit(jax.grad(log_likelihood)).lower(SIR).as_text()
    assert "xla_cpu_small_call" not in text
    chex.assert_trees_all_close(jax.grad(log_likelihood)(SIR), fast, rtol=1e-10)
    jax.clear_caches()


@pytest.mark.slow
def test_every_order_and_mode_of_differentiation_agrees():
    def of_vector(vector):
        return log_likelihood(dict(zip(SIR, vector, strict=True)), LARGE_OUTBREAK[:20])

    point = jnp.array(list(SIR.values()))
    gradient = jax.jit(jax.grad(of_vector))
    np.testing.assert_allclose(jax.jacfwd(of_vector)(point), gradient(point), rtol=1e-9)
    differences = [(gradient(point + h) - gradient(point - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    for second in (jax.hessian(of_vector), jax.jacrev(jax.jacrev(of_vector))):
        np.testing.assert_allclose(jax.jit(second)(point), differences, rtol=1e-5)


@pytest.mark.parametrize("size", [3, 5000])
def test_vmap_equals_a_loop(size):
    betas = np.linspace(0.25, 0.35, size)
    both = jax.value_and_grad(lambda beta: log_likelihood(SIR | {"beta": beta}))
    batched = np.array(jax.jit(jax.vmap(both))(betas))
    np.testing.assert_allclose(batched[:, [0, -1]].T, [both(betas[0]), both(betas[-1])], rtol=1e-10)


@pytest.mark.parametrize(
    "awkward",
    [
        lambda v: jnp.sort(v)[1],
        lambda v: jnp.linalg.matrix_power(jnp.outer(jnp.tile(v, 3), jnp.tile(v, 3)) / 99, 2).mean(),
        lambda v: v.at[jnp.argmax(v)].add(1.0).min(),
        lambda v: v[jnp.array([2, 0, 0])].mean(),
        lambda v: jnp.linalg.solve(jnp.diag(v) + 1, v).sum(),
        lambda v: jax.scipy.special.gammaln(v).mean(),
        lambda v: jnp.linalg.matrix_power(
            jnp.outer(jnp.tile(v, 20), jnp.tile(v, 20)) / 900, 2
        ).mean(),
    ],
)
def test_rates_that_need_the_runtime_fall_back_safely(awkward):
    def rate(x, p, t):
        return p["beta"] * jnp.abs(awkward(jnp.array([1.0, 2.0, 3.0]) + x["I"] / 100)) / 100

    model = sir(0.5, flows={"infection": lp.Flow("S", "I", rate)})
    both = jax.jit(
        jax.value_and_grad(lambda beta: lp.log_likelihood(model, {"beta": beta}, [3, 4, 2]))
    )
    np.testing.assert_allclose(both(0.4)[1], (both(0.400001)[0] - both(0.399999)[0]) / 2e-6, 1e-5)


def test_the_counter_sees_what_must_compile():
    with counting_compilations() as compiled:
        lp.log_likelihood(sir(0.5), {"beta": 0.3, "gamma": 0.2}, [3, 4])
    assert compiled


def test_twenty_data_sets_of_one_shape_compile_once():
    jitted = jax.jit(log_likelihood)
    rng = np.random.default_rng(0)

    def new_data(index):
        counts = np.where(rng.random(30) < 0.1, np.nan, rng.poisson(900, 30))
        return lp.Counts(
            counts, np.datetime64("2020-01-01") + (index + np.arange(30)).astype("m8[D]")
        )

    log_likelihood(SIR, new_data(0)), jitted(SIR, new_data(0))
    arrays = len(jax.live_arrays())
    with counting_compilations() as compiled:
        values = {
            (float(log_likelihood(SIR, d)), float(jitted(SIR, d))) for d in map(new_data, range(20))
        }
    assert len(values) == 20
    assert not compiled
    assert len(jax.live_arrays()) <= arrays


@pytest.mark.slow
def test_importing_changes_nothing_and_starts_nothing():
    script = """
import sys, lawpal_jax, jax, numpyro
assert not jax.config.jax_enable_x64
assert not {"pandas", "xarray", "arviz", "matplotlib"} & set(sys.modules)
numpyro.set_host_device_count(2)
print(jax.local_device_count())
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "2", result.stderr
