"""Rates and reporting drawn from a grammar of ordinary JAX, on which the fast path must be plain's.

An expression is Python text over ``a``, a parameter; ``v``, a vector of three; ``w``, weights that
the function closes over; ``t``, the time; and in a rate ``i``, the infectives. Every rule keeps its
value of order 1, so that any expression is a valid rate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lawpal_jax as lp
from lawpal_jax.numerics.xla.switch import forced

COUNTS = [3, 5, None, 6]
# a, v and w, in that order. The first point has ties, at which a derivative is a convention.
POINTS = np.array([[0.5, 0.2, 0.2, -0.3, 0.4, -0.1], [0.31, -0.43, 0.11, 0.59, 0.23, 0.67]])
UNOPTIMISED = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False
LEAVES = ["a", "v[0]", "v[2]", "w[0]", "t / 4", "0.3", "v @ v", "w @ v[1:]"]
# Each E is an expression, and each V a vector of three.
SCALARS = [
    "(E + E)",
    "(E * E)",
    "(E - E / (1.5 + E ** 2))",
    "jnp.tanh(E)",
    "jnp.exp(-E ** 2)",
    "jnp.sqrt(1 + E ** 2)",
    "(1.2 + jnp.sin(E)) ** a",
    "jnp.abs(E)",
    "jnp.maximum(E, 0.5)",
    "jnp.clip(E, 0.2, 0.7)",
    "jax.nn.softplus(E)",
    "jax.nn.relu(E)",
    "jax.nn.logsumexp(V)",
    "jax.scipy.special.gammaln(2 + jnp.tanh(E))",
    "jnp.polyval(V, t / 4)",
    "jnp.polyval(V, jnp.tanh(E))",
    "jnp.interp(t + 0.3, KNOTS, V)",
    "jnp.interp(2.1 + jnp.tanh(E), KNOTS, V)",
    "V.mean()",
    "V.prod()",
    "V.max()",
    "(V @ V / 3)",
    "V[1]",
    "V[t.astype(int) % 3]",
    "V[jnp.searchsorted(KNOTS, t + 0.2) - 1]",
    "V[jnp.argmax(v)]",
    "jnp.asarray(TABLE)[50 * t.astype(int)] * E",
    "jnp.where(t < 2, E, E)",
    "jnp.where(E > 0.137, E, E)",
    "jnp.select([t < 1, t < 3], [E, E], E)",
    "lax.cond(t < 2, lambda: E, lambda: E)",
    "lax.cond(t > 0, lambda z: z / t, lambda z: z, E)",
    "lax.switch(t.astype(int), [lambda: E, lambda: E, lambda: a])",
    "lax.scan(lambda c, z: (c / 2 + z * E, None), E * ONE, V)[0]",
    "lax.scan(lambda c, z: (jnp.sin(c + z), None), ONE, V, reverse=True)[0]",
    "lax.fori_loop(0, 3, lambda k, c: c / 2 + V[k], ONE) / 2",
    "lax.while_loop(lambda n: n <= t, lambda n: n + 2, 0.0) * E / 4",
    "jax.grad(lambda z: jnp.sin(z * E))(E * ONE)",
    "jax.jit(lambda z: z * E)(E)",
    "jax.checkpoint(lambda z: jnp.cos(z * a))(E)",
    "(lax.stop_gradient(E) * E)",
    "with_jvp(E * ONE, E * ONE)",
    "with_vjp(E * ONE)",
]
VECTORS = [
    "jnp.stack([E, E, E * ONE])",
    "(V * E)",
    "jnp.cumsum(V)",
    "jnp.sort(V)",
    "V[::-1]",
    "V[np.array([2, 0, 0])]",
    "V.at[1].set(E)",
    "V.at[t.astype(int) % 3].add(E)",
    "jnp.roll(V, t.astype(int))",
    "(MIXING @ V)",
    "jax.nn.softmax(V)",
    "jnp.convolve(V, w)[:3]",
    "jnp.linalg.solve(jnp.eye(3) + jnp.tanh(E) * MIXING / 2, V)",
    "lax.map(lambda z: z * E, V)",
    "lax.map(jnp.sin, lax.map(jnp.cos, V))",
    "lax.scan(lambda c, z: (c * z, c + z), ONE, V)[1]",
    "lax.associative_scan(jnp.add, V)",
    "jax.vmap(lambda z: jnp.sin(z + E))(V)",
]
LAWS = ["{}", "lp.PoissonReporting({})", "lp.NegativeBinomialReporting({}, 8.0)"]


@jax.custom_jvp
def with_jvp(x, y):
    return jnp.sin(x) * y


@with_jvp.defjvp
def _(primals, tangents):
    (x, y), (dx, dy) = primals, tangents
    return with_jvp(x, y), jnp.cos(x) * y * dx + jnp.sin(x) * dy


with_vjp = jax.custom_vjp(lambda x: jnp.tanh(x))
with_vjp.defvjp(lambda x: (jnp.tanh(x), x), lambda x, slope: (slope / jnp.cosh(x) ** 2,))
NAMES = {
    "lax": jax.lax,
    "KNOTS": np.array([0.0, 1.5, 5.0]),
    "TABLE": np.cos(np.arange(300.0)),
    "MIXING": np.array([[0.5, 0.0, 0.2], [0.0, 0.7, 0.1], [0.3, 0.3, 0.0]]),
    "ONE": np.float64(1.0),
}


class Case(NamedTuple):
    rate: str
    reporting: str
    initial: str
    law: str
    method: str
    substeps: int
    are_weights_traced: bool


def expression(rng, depth, leaves, kind="E"):
    if depth <= 0:
        return f"({rng.choice(leaves)})" if kind == "E" else "v"
    rule, text = rng.choice(SCALARS if kind == "E" else VECTORS), ""
    for place, letter in enumerate(rule):
        is_slot = letter in "EV" and not rule[max(place - 1, 0) : place].isalpha()
        deeper = depth - 1 - (rng.random() < 0.4)
        text += expression(rng, deeper, leaves, letter) if is_slot else letter
    return f"({text})"


def draw_case(seed):
    rng = np.random.default_rng(seed)
    return Case(
        expression(rng, 3, [*LEAVES, "i", "i", "i"]),
        expression(rng, 2, LEAVES),
        expression(rng, rng.integers(2), LEAVES),
        str(rng.choice(LAWS)),
        str(rng.choice(["moment", "moment", "lawpal"])),
        int(rng.choice([1, 1, 2])),
        bool(rng.random() < 0.25),
    )


def model_of(case, w):
    def value(text, p, t, i=None):
        return eval(text, globals() | NAMES | {"a": p["a"], "v": p["v"], "w": w, "t": t, "i": i})

    def rate(x, p, t):
        return 0.4 * (1.3 + jnp.tanh(value(case.rate, p, t, x["I"] / 20))) * x["I"]

    def chance(p, t):
        return 0.5 + 0.3 * jnp.tanh(value(case.reporting, p, t))

    def infectives(p):
        return 15 + 5 * jnp.tanh(value(case.initial, p, jnp.ones(())))

    law = eval(case.law.format("chance"), globals() | {"chance": chance})
    return lp.Model(
        ["I"],
        {"I": infectives},
        {"infection": lp.Inflow("I", rate), "recovery": lp.Flow("I", None, 0.2)},
        {"cases": lp.Incidence("infection", law)},
        substeps=case.substeps,
    )


def log_likelihood_of(case):
    once = model_of(case, POINTS[0, 4:])

    def log_likelihood(point):
        model = model_of(case, point[4:]) if case.are_weights_traced else once
        return lp.log_likelihood(model, {"a": point[0], "v": point[1:4]}, COUNTS, case.method)

    return log_likelihood


def check_case(seed):
    """The fast path is compiled as a user's would be. One plain program gives all the answers."""
    case = draw_case(seed)
    with forced(False):
        both = jax.value_and_grad(log_likelihood_of(case))
        lowered = jax.jit(lambda point, way: jax.jvp(both, (point,), (way,))).lower(*POINTS)
    plain = lowered.compile(UNOPTIMISED)
    values, gradients = map(np.array, zip(*(plain(x, x)[0] for x in POINTS), strict=True))
    hessians = np.array(
        [np.column_stack([plain(x, way)[1][1] for way in np.eye(6)]) for x in POINTS]
    )
    assert np.isfinite(values).all() and np.isfinite(hessians).all(), case
    if "stop_gradient" not in repr(case):  # The plain path's own Hessian must be right too.
        way = 1e-6 * np.cos(np.arange(6.0))
        above, below = (plain(POINTS[1] + side * way, way)[0][1] for side in (1, -1))
        np.testing.assert_allclose((above - below) / 2, hessians[1] @ way, 1e-5, 1e-11)

    fast = log_likelihood_of(case)
    found = {
        "value": (fast(POINTS[0]), values[0]),
        "value and gradient under vmap": (
            np.column_stack(jax.jit(jax.vmap(jax.value_and_grad(fast)))(POINTS)),
            np.column_stack([values, gradients]),
        ),
        "Hessian under jit": (jax.jit(jax.hessian(fast))(POINTS[0]), hessians[0]),
    }
    if case.are_weights_traced:
        found["gradient without jit"] = jax.grad(fast)(POINTS[1]), gradients[1]
    for what, (ours, theirs) in found.items():
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9, err_msg=f"{what}: {case}")
