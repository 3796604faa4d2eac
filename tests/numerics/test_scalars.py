"""A filter written out in scalars agrees with its array form, under any transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_gradient_matches, record_scalar_programs, sir
from hypothesis import given
from hypothesis import strategies as st

import lawpal_jax as lp
from lawpal_jax.likelihood.methods import bind
from lawpal_jax.numerics.counts.dispersed_normal import thin_by_normal
from lawpal_jax.numerics.special import vector_exp, vector_log
from lawpal_jax.numerics.xla.scalar import terms as scalar_terms

PARAMS = {"beta": jnp.array(0.6), "gamma": jnp.array(0.2), "q": jnp.array(0.5)}
COUNTS = lp.Counts([4, 9, None, 20, 31, 0.0])
KNOTS = np.array([0.0, 2.0, 9.0])
RATES = {
    "table": lambda x, p, t: jnp.array([1.0, 0.5, 2.0])[t.astype(int) % 3] * x["I"],
    "power": lambda x, p, t: x["I"] ** p["q"] * jnp.cos(t / 9) + jnp.tanh(p["q"]),
    "sorted": lambda x, p, t: jnp.sort(jnp.stack([x["I"], x["S"] * p["q"]]))[0],
    "branch": lambda x, p, t: jax.lax.cond(t < 3, lambda: x["I"], lambda: x["I"] * p["q"]),
    "loop": lambda x, p, t: jax.lax.fori_loop(0, 3, lambda i, v: v * p["q"] + x["I"], 0.0),
    "solve": lambda x, p, t: jnp.linalg.solve(jnp.eye(2) + p["q"], jnp.ones(2) * x["I"]).sum(),
}


def both_forms(model):
    estimator, _, aligned = bind(model, COUNTS, "moment")
    assert estimator._suits_scalars(aligned)
    return (
        lambda p: estimator._terms_in_scalars(p, aligned)[0],
        lambda p: estimator._terms_in_arrays(p, aligned),
    )


def assert_same(found, expected):
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9), found, expected
    )


@pytest.mark.slow
def test_the_rotavirus_gradient_is_small_enough_for_scalars(monkeypatch):
    """It lies near the limit. On arrays, its gradient takes up to seven times as long."""
    written = record_scalar_programs(monkeypatch)
    problem = lp.load_config("rotavirus")

    def log_likelihood(free):
        return lp.log_likelihood(problem.model, problem.fixed | free, problem.data, "moment")

    jax.eval_shape(jax.grad(log_likelihood), problem.start)
    assert max(map(len, written)) >= len(problem.start)


def weighted(terms):
    return lambda p: (terms(p) * np.arange(1, 7)).sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", RATES)
@pytest.mark.exhaustive_after(3)
def test_any_rate(name):
    flows = {
        "infection": lp.Flow("S", "I", lambda x, p, t: p["beta"] * RATES[name](x, p, t) / 1000),
        "recovery": lp.Flow("I", "R", "gamma"),
    }
    scalars, arrays = both_forms(sir(flows=flows, substeps=2))
    assert_same(jax.jit(scalars)(PARAMS), jax.jit(arrays)(PARAMS))
    assert_gradient_matches(weighted(scalars), PARAMS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.jacrev(f),
        lambda f: jax.jacfwd(f),
        lambda f: lambda p: jax.grad(jax.grad(lambda beta: f(p | {"beta": beta}).sum()))(p["beta"]),
        lambda f: (
            lambda p: jax.vmap(jax.grad(weighted(f)))(
                jax.tree.map(lambda x: x * jnp.array([1, 0.9]), p)
            )
        ),
    ],
)
@pytest.mark.exhaustive_after(2)
def test_any_transformation(transform):
    assert_same(*(jax.jit(transform(form))(PARAMS) for form in both_forms(sir())))


@pytest.mark.newest
def test_zeros_and_unread_compartments_cost_nothing(monkeypatch):
    sizes, program, (scalar, _) = [], scalar_terms.Program, both_forms(sir())

    def measured(outputs):
        loops = [nodes for level, nodes in program(outputs).levels.items() if level]
        sizes.append(sum(node.op == "variable" for nodes in loops for node in nodes))
        return program(outputs)

    monkeypatch.setattr(scalar_terms, "Program", measured)
    jax.eval_shape(scalar, PARAMS)
    # The means of S and I, and one triangle of their covariance.
    assert sizes == [2 + 3]


@given(st.floats(-700, 700))
def test_the_vector_functions_are_exact_to_rounding(x):
    assert float(jax.jit(vector_exp)(x)) == pytest.approx(np.exp(x), rel=3e-13, abs=0)
    assert float(jax.jit(vector_log)(np.exp(x))) == pytest.approx(x, rel=1e-14, abs=1e-15)


@pytest.mark.parametrize("excess", [-0.4, 1e-4, 6.0])
def test_the_update_has_the_slopes_of_its_values(excess):
    def every_result(inputs):
        results = jax.tree.leaves(thin_by_normal(jnp.array(14.0), *inputs))
        return jnp.dot(jnp.stack(results), np.array([1, 0.3, 0.02, 20, 300]))

    assert_gradient_matches(every_result, (40.0, excess, 0.45, 0.15), rtol=2e-4)
