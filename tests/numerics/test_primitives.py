"""Each operation that the fast path takes from a user's function gives what plain JAX gives."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest
from helpers import record_scalar_programs, sir
from jax import lax

import lawpal_jax as lp
from lawpal_jax.numerics.safe import one_minus_exp
from lawpal_jax.numerics.special import vector_exp, vector_log
from lawpal_jax.numerics.xla.fusion import fused, in_scalars
from lawpal_jax.numerics.xla.jaxprs import walk_equations
from lawpal_jax.numerics.xla.scan import split_scan
from lawpal_jax.numerics.xla.switch import forced
from lawpal_jax.numerics.xla.tested import TESTED, operation_name
from lawpal_jax.numerics.xla.user_code import user_code

pytestmark = [pytest.mark.newest, pytest.mark.optimised]
SMOOTH = """acos asin asinh atan atanh cbrt cos cosh digamma erf erf_inv erfc exp exp2 expm1 lgamma
log log1p logistic neg rsqrt sin sinh sqrt square tan tanh""".split()
START, STEPS = np.array([0.25, 0.5, 0.5]), np.arange(3.0)


# Neither rule is the true derivative, so that a path which ignores one is found out.
with_jvp = jax.custom_jvp(lambda x, y: x * y)
with_jvp.defjvps(lambda dx, _, x, y: 0.7 * dx, lambda dy, _, x, y: x * x * dy)
with_vjp = jax.custom_vjp(lambda x: jnp.tanh(x))
with_vjp.defvjp(lambda x: (jnp.tanh(x), x), lambda x, slope: (slope / (2 + x),))


def matrix(v):
    return jnp.eye(3) + jnp.outer(v, v)


# Functions of three numbers in (0, 1), the last two of which begin equal, and of the step.
GROUPS = {
    "elementwise": lambda v, t: [
        *(getattr(lax, name)(v[0]) for name in SMOOTH),
        lax.acosh(1 + v[0]),
        lax.atan2(v[0], v[1]),
        v[0] ** v[1] / v[2] ** 3 - v[0] ** -2,
        special.gammainc(2.0, v[0]) + 2 * special.gammaincc(3.0, v[0]),
    ],
    "steps and ties": lambda v, t: [
        jnp.abs(v[1] - v[2]) + jnp.sign(v[0]) * (v[0] % 0.1),
        (jnp.floor(t / 2) + jnp.ceil(t / 2) + jnp.round(t / 4) + t.astype(int) // 2) * v[0],
        jnp.maximum(v[1], v[2]) + 3 * jnp.minimum(v[1], 0.5) + lax.clamp(0.3, v, 0.7).sum(),
        v.max() + 2 * v[1:].min() + v.prod() + v[jnp.argmax(v)] + v[jnp.argmin(v)],
        jnp.where((t > 0) & ~(t >= 2) | (t < 0) ^ (t <= 1), v[0], v[1]),
        jnp.where(jnp.all(t != STEPS) | jnp.any(t == 2 * STEPS) & jnp.isfinite(t), v[0], v[2]),
        lax.stop_gradient(v[0]) * jnp.copy(v)[0],
    ],
    "moving entries": lambda v, t: [
        *jnp.split(jnp.concatenate([jnp.tile(v[::-1], 2), jnp.pad(v, 1)]), [4]),
        *jnp.unstack(jnp.stack([v, v * jnp.arange(3)]).T.reshape(2, 3)),
        v[t.astype(int)] + v[np.array([2, 0])],
        lax.dynamic_update_slice(v, v[:1], (t.astype(int),)),
        v.at[t.astype(int)].set(v[0]) + v.at[np.array([0, 0])].add(v[1:]),
        jnp.interp(t + v[0], STEPS * 2, v) + jnp.sort(v)[0] + jnp.searchsorted(STEPS, t, "right"),
    ],
    "sums and solves": lambda v, t: [
        jnp.cumsum(v) + jnp.cumprod(v) + lax.cumlogsumexp(v),
        lax.cummax(v[:2]) + lax.cummin(v[:2]),
        matrix(v) @ v + jnp.convolve(v, v)[:3],
        jnp.linalg.solve(matrix(v), v) + jnp.linalg.cholesky(matrix(v))[2],
    ],
    "calls": lambda v, t: [
        lax.cond(t > 0, lambda: v[0] / t, lambda: v[1]),
        jax.checkpoint(jnp.sin)(v[0]) + with_jvp(v[0], v[1]),
        jnp.polyval(STEPS, t) * v[0],
    ],
    "bits": lambda v, t: [
        one_minus_exp(v[0]) + vector_exp(v[1] * vector_log(v[2])),
        (lax.bitcast_convert_type(v[0], np.int64) >> 52 << 1) * v[1],
    ],
    "loops": lambda v, t: [jnp.polyval(v, t), lax.map(jnp.sin, lax.map(jnp.cos, v))],
    "reverse only": lambda v, t: [with_vjp(v[0])],
}
IN_ARRAYS = ("loops", "reverse only")


def terms_by(scan, group):
    def terms(start, steps):
        def step(v, t):
            with user_code():
                results = jnp.concatenate([jnp.ravel(x) for x in GROUPS[group](v, t)])
            term = results @ np.cos(np.arange(len(results)))
            return 0.9 * v + 0.01 * jnp.sin(term) * np.arange(1, 4), term

        return scan(step, start, steps)[1]

    return terms


def value_and_gradient(terms):
    return jax.value_and_grad(lambda start: terms(start, STEPS).sum())


@pytest.mark.slow
@pytest.mark.parametrize("group", GROUPS)
def test_every_part_of_the_fast_path_agrees_with_plain_jax(group, monkeypatch):
    written = record_scalar_programs(monkeypatch)
    plain = terms_by(lax.scan, group)
    expected = jax.jit(value_and_gradient(plain))(START)
    for fast in (
        lambda *args: fused(terms_by(split_scan, group), *args),
        lambda *args: in_scalars(plain, *args)[0],
    ):
        assert "lawpal_fused" in str(jax.make_jaxpr(fast)(START, STEPS))
        found = jax.jit(value_and_gradient(fast))(START)
        np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-9)
    assert ((0,) in written) == (group not in IN_ARRAYS)


def test_those_cases_hold_every_operation_that_is_called_tested():
    functions = [terms_by(lax.scan, group) for group in GROUPS]
    programs = [jax.make_jaxpr(f)(START, STEPS) for f in functions]
    programs += [jax.make_jaxpr(value_and_gradient(f))(START) for f in functions]
    found = {operation_name(e) for program in programs for e in walk_equations(program.eqns)}
    # Only some releases of JAX have these.
    assert TESTED - found <= set(
        "SearchSorted empty2 le_to lt_to one_minus_square polynomial".split()
    )


UNTESTED = {
    "a while loop": lambda b: lax.while_loop(lambda z: z < 1, lambda z: 2 * z, b),
    "a Fourier transform": lambda b: jnp.fft.rfft(jnp.stack([b, b]))[0].real,
}


@pytest.mark.parametrize("method", ["lawpal", "moment"])
@pytest.mark.parametrize("name", UNTESTED)
def test_any_other_operation_leaves_the_filter_to_plain_jax(name, method):
    rate = lp.Flow("S", "I", lambda x, p, t: UNTESTED[name](p["b"]) * x["I"] / 1000)
    model = sir(0.5, flows={"infection": rate})

    def slope(b):
        return jax.jvp(lambda b: lp.log_likelihood(model, {"b": b}, [3, 4], method), (b,), (1.0,))

    operations = {e.primitive.name for e in walk_equations(jax.make_jaxpr(slope)(0.3).eqns)}
    assert "scan" in operations
    assert not [name for name in operations if name.startswith("lawpal")]


def test_a_nan_that_zero_multiplies_is_still_a_fault():
    def value(is_fast):
        rate = lp.Flow("S", "I", lambda x, p, t: 0.01 + 0.0 * jnp.log(p["b"]))
        model = sir(0.5, flows={"infection": rate})
        with forced(is_fast):
            return jax.jit(lambda b: lp.log_likelihood(model, {"b": b}, [3, 4], "moment"))(0.0)

    assert value(True) == value(False) == -np.inf
