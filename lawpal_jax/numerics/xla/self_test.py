"""A self-test of the fast path on a tiny filter, which fails if JAX's internals have changed.

``switch.py`` runs it once for each part, before that part's first use.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array, lax

from lawpal_jax.numerics.xla.hoisting import split_scan
from lawpal_jax.numerics.xla.kernels import fused


def _terms(scan: Callable[..., tuple[Array, Array]], rate: Array, counts: Array) -> Array:
    """The terms of a toy filter, whose state is multiplied by ``rate`` in each step."""

    def step(level: Array, count: Array) -> tuple[Array, Array]:
        return lax.mul(level, rate), lax.mul(level, count)

    return scan(step, rate, counts)[1]


_plain = partial(_terms, lax.scan)


def _in_kernel(rate: Array, counts: Array) -> Array:
    return fused(partial(_terms, split_scan), rate, counts)


def _in_scalars(rate: Array, counts: Array) -> Array:
    from lawpal_jax.numerics.xla.scalar.terms import in_scalars

    return in_scalars(_plain, rate, counts)[0]


def rehearse(part: str, checks_numbers: bool) -> None:
    """Lower a batch of the toy filter's gradients by one part of the fast path, or raise.

    ``checks_numbers`` also compares them with plain JAX's, which costs two compilations.
    """
    arguments = np.array([0.5, 0.75], np.float32), np.arange(3, dtype=np.float32)

    def lowered(terms: Callable[[Array, Array], Array]) -> jax.stages.Lowered:
        def value_and_vjp(rate: Array, counts: Array) -> tuple[Array, Array]:
            values, pull_back = jax.vjp(lambda varied_rate: terms(varied_rate, counts), rate)
            return values, pull_back(counts)[0]

        return jax.jit(jax.vmap(value_and_vjp, (0, None))).lower(*arguments)

    fast = lowered(_in_kernel if part == "kernels" else _in_scalars)
    if checks_numbers:
        actual, expected = (program.compile()(*arguments) for program in (fast, lowered(_plain)))
        jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-5), actual, expected)
