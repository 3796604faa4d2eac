"""A rate may be anything that JAX can trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import dispatched_loops, sir

import lawpal_jax as lp

pytestmark = pytest.mark.newest
KNOTS, LEVELS = np.array([0.0, 2.0]), np.array([1.0, 2.0, 0.5])


@jax.custom_vjp
def root(x):
    return jnp.sqrt(x)


root.defvjp(lambda x: (root(x), x), lambda x, slope: (slope / (2 * jnp.sqrt(x)),))


def from_python(t):
    return jax.pure_callback(lambda time: np.cos(time / 9), jax.ShapeDtypeStruct((), t.dtype), t)


# Each is a function of beta, the infectives and the time, beside the same in plain arithmetic.
RATES = {
    "interp": (
        lambda b, i, t: jnp.interp(t + i / 100, KNOTS * 5, b * LEVELS[:2]),
        lambda b, i, t: b * (1 + (t + i / 100) / 10),
    ),
    "searchsorted": (
        lambda b, i, t: jnp.asarray(LEVELS)[jnp.searchsorted(KNOTS, t)],
        lambda b, i, t: 1.0 + (t > 0),
    ),
    "digitize": (
        lambda b, i, t: jnp.asarray(LEVELS)[jnp.digitize(t, KNOTS)],
        lambda b, i, t: 2 - 1.5 * (t >= 2),
    ),
    "pure_callback": (lambda b, i, t: from_python(t), lambda b, i, t: jnp.cos(t / 9)),
    "custom_vjp": (lambda b, i, t: root(b * i), lambda b, i, t: jnp.sqrt(b * i)),
    "cond": (
        lambda b, i, t: jax.lax.cond(t > 1, lambda: b * i / 10, lambda: b),
        lambda b, i, t: jnp.where(t > 1, b * i / 10, b),
    ),
    "while_loop": (
        lambda b, i, t: jax.lax.while_loop(lambda n: n <= t, lambda n: n + 1, 0.0),
        lambda b, i, t: t + 1,
    ),
    "complex": (lambda b, i, t: jnp.exp(1j * b * t).real, lambda b, i, t: jnp.cos(b * t)),
    "expm": (
        lambda b, i, t: jax.scipy.linalg.expm(b * jnp.eye(2))[0, 0],
        lambda b, i, t: jnp.exp(b),
    ),
}
QUICK = [("interp", "lawpal"), ("pure_callback", "lawpal")]


def both(factor, method):
    def rate(x, p, t):
        return p["beta"] * factor(p["beta"], x["I"], t) / 50

    model = sir(0.5, flows={"infection": lp.Flow("S", "I", rate)})
    return jax.value_and_grad(lambda b: lp.log_likelihood(model, {"beta": b}, [3, 4, 2], method))


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(name, method, marks=() if (name, method) in QUICK else pytest.mark.slow)
        for name in RATES
        for method in ("lawpal", "moment")
        if method == "lawpal" or name in ("interp", "pure_callback", "custom_vjp", "complex")
    ],
)
def test_a_rate_equals_its_plain_form(name, method):
    found, expected = (jax.jit(both(factor, method))(0.4) for factor in RATES[name])
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_interpolation_in_time_stays_on_the_fast_path():
    gradient = both(lambda b, i, t: jnp.interp(t, KNOTS, LEVELS[:2]), "lawpal")
    loops, outside = dispatched_loops(gradient, 0.4)
    assert loops >= 2
    assert outside == 0


def test_a_rate_with_an_effect_runs_once_for_each_step_in_turn():
    seen = []

    def rate(x, p, t):
        jax.debug.callback(lambda time: seen.append(float(time)), t, ordered=True)
        return 0.01

    lp.log_likelihood(sir(0.5, flows={"infection": lp.Flow("S", "I", rate)}), {}, [3, 4, 2])
    jax.effects_barrier()
    assert seen == [0, 1, 2]
