"""Loops over parameters, and values that a rate closes over, keep their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_gradient_matches, sir
from jax import lax

import lawpal_jax as lp
from lawpal_jax.numerics.xla.fusion import in_scalars
from lawpal_jax.numerics.xla.switch import forced

pytestmark = pytest.mark.newest
COUNTS = [1, 2, 2, 3]
LOOPS = {
    "polyval": lambda c, t: jnp.polyval(c, t / 48),
    "scan": lambda c, t: lax.scan(lambda total, z: (total * t / 48 + z, None), 0.0, c)[0],
    "two maps": lambda c, t: lax.map(jnp.sin, lax.map(lambda z: z * (1 + t / 9), c)).sum(),
}


def with_log_rate(log_rate):
    infection = lp.Flow("S", "I", lambda x, p, t: jnp.exp(log_rate(p, t)) * x["I"] / 1000)
    return sir(0.3, flows={"infection": infection, "recovery": lp.Flow("I", "R", 0.2)})


@pytest.mark.parametrize(
    "name", ["polyval", *(pytest.param(n, marks=pytest.mark.slow) for n in ("scan", "two maps"))]
)
def test_a_loop_over_a_parameter(name):
    model = with_log_rate(lambda p, t: LOOPS[name](p["c"], t))
    assert_gradient_matches(
        lambda p: lp.log_likelihood(model, p, COUNTS, "moment"), {"c": np.array([0.5, -0.8, -0.6])}
    )


def test_a_loop_over_a_parameter_that_bears_no_mark():
    """A law or a noise of the user's own class is not marked as the user's code."""

    def terms(weights, times):
        def step(level, t):
            level = lax.scan(lambda total, z: (total * t + z, None), level, weights)[0]
            return level / 4, level

        return lax.scan(step, 0.0, times)[1]

    weights, times = np.array([0.5, -0.8, 0.3]), np.array([0.2, 0.7])
    found = jax.grad(lambda w: in_scalars(terms, w, times)[1])(weights)
    np.testing.assert_allclose(found, jax.grad(lambda w: terms(w, times).sum())(weights))


@pytest.mark.slow
def test_weights_that_a_rate_closes_over():
    def log_likelihood(b):
        return lp.log_likelihood(with_log_rate(lambda p, t: 0.01 * t + b), {}, COUNTS, "moment")

    assert jax.jit(jax.grad(log_likelihood))(-1.0) == pytest.approx(1.9339, abs=1e-4)
    assert jax.grad(log_likelihood)(-1.0) == pytest.approx(1.9339, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("is_fast", [True, False])
def test_a_hessian_is_the_slope_of_the_gradient(is_fast):
    """JAX drops custom rules when it differentiates a scan twice."""
    reporting = lp.NegativeBinomialReporting("q", 8.0)
    flows = {"birth": lp.Inflow("A", lambda x, p, t: p["rate"] * (1 + x["A"] / 9))}
    model = lp.Model(["A"], {}, flows, {"cases": lp.Incidence("birth", reporting)})
    slopes = jax.grad(lambda z: lp.log_likelihood(model, {"rate": z[0], "q": z[1]}, COUNTS))
    point, way = np.array([4.0, 0.4]), np.array([1.0, 0.3])
    with forced(is_fast):
        both = jax.jit(lambda z: jax.jvp(slopes, (z,), (way,)))
        above, below = (both(point + step * way)[0] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(both(point)[1], (above - below) / 2e-6, rtol=1e-6)


def test_a_hessian_through_a_condition_on_the_time():
    """The choice of branch passes between two kernels as an integer, which has no derivative."""

    def rate(x, p, t):
        return lax.cond(t > 0, lambda z: z / t, lambda z: z, p["rate"] * (1 + x["A"] / 9))

    def curvature(is_fast):
        flows, streams = {"birth": lp.Inflow("A", rate)}, {"y": lp.Incidence("birth", 0.5)}
        model = lp.Model(["A"], {}, flows, streams)
        with forced(is_fast):
            return jax.hessian(lambda z: lp.log_likelihood(model, {"rate": z}, COUNTS, "pal"))(4.0)

    assert curvature(True) == pytest.approx(curvature(False), rel=1e-10)
