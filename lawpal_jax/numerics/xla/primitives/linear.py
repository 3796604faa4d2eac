"""A linear map with a hand-written transpose, which still takes every JAX transformation.

A ``custom_vjp`` would give up forward mode. ``scalar/terms.py`` uses this primitive to run a
filter's forward derivative on arrays, and its reverse derivative in scalars.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lawpal_jax.numerics.xla.jaxprs import jvp_skipping_zeros

Forward = Callable[[Sequence[Array], Sequence[Array]], Array]
Transposed = Callable[[Sequence[Array], Array], Sequence[Array]]

_linear_p = Primitive("lawpal_linear")


def linear_map(
    forward: Forward,
    transposed: Transposed,
    fixed: Sequence[Array],
    varied: Sequence[Array],
    like: Array,
) -> Array:
    """Return ``forward(fixed, varied)``, which is linear in ``varied`` and shaped as ``like``.

    ``transposed(fixed, cotangent)`` gives the cotangents of ``varied``. ``forward`` is traced only
    if its value is needed, which in reverse mode it is not.
    """
    result = jax.core.ShapedArray(like.shape, like.dtype)
    return _linear_p.bind(
        *fixed, *varied, forward=forward, transposed=transposed, count=len(fixed), result=result
    )


def _apply(*args: Array, forward: Forward, count: int, **_: object) -> Array:
    """Evaluate the map. The first ``count`` arguments are the fixed ones."""
    return forward(args[:count], args[count:])


def _transpose(
    cotangent: Array, *args: Array, transposed: Transposed, count: int, **_: object
) -> list[Array | None]:
    input_cotangents = transposed(args[:count], ad.instantiate_zeros(cotangent))
    wanted = map(ad.is_undefined_primal, args[count:])
    return [None] * count + [
        value if is_wanted else None
        for value, is_wanted in zip(input_cotangents, wanted, strict=True)
    ]


def _differentiate(
    primals: Sequence[Array], tangents: Sequence[Array], **params: Any
) -> tuple[Array, Array]:
    return jvp_skipping_zeros(partial(_apply, **params), primals, tangents)


def _batch(args: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[Array, int]:
    """The batching rule: the same primitive, with both of its functions under ``vmap``."""
    count, result = params["count"], params["result"]
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    varied = [
        jnp.broadcast_to(arg, (size, *arg.shape)) if axis is None else jnp.moveaxis(arg, axis, 0)
        for arg, axis in zip(args[count:], axes[count:], strict=True)
    ]

    def mapped(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda fixed, rest: jax.vmap(function, (tuple(axes[:count]), 0))(tuple(fixed), rest)

    like: Any = jax.ShapeDtypeStruct((size, *result.shape), result.dtype)
    return linear_map(
        mapped(params["forward"]), mapped(params["transposed"]), args[:count], varied, like
    ), 0


_linear_p.def_impl(_apply)
_linear_p.def_abstract_eval(lambda *_, result, **__: result)
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply, multiple_results=False))
ad.primitive_jvps[_linear_p] = _differentiate
ad.primitive_transposes[_linear_p] = _transpose
batching.primitive_batchers[_linear_p] = _batch
