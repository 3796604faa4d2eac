"""Plain arithmetic in place of operations that XLA would hand to its runtime or a library.

None of those can be called from inside a whole-loop kernel: a matrix product with a side of 8
or more, a scatter, or the log-gamma function. At small sizes the plain form is faster anyway.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from lawpal_jax.numerics.special import log_gamma
from lawpal_jax.numerics.xla.jaxprs import walk_equations
from lawpal_jax.numerics.xla.long_loops import is_long_scan, scan_by_kernels

# Past this many elements XLA hands a reduction to a library too.
MAX_REDUCTION_SIZE = 4000
# A matrix product's sums are written out term by term if they have at most the first number of
# terms, and the whole product has at most the second number of multiplications.
_MAX_UNROLLED_TERMS, _MAX_UNROLLED_SIZE = 24, 100_000


def _group_axes(array: Array, batch: Sequence[int], contracted: Sequence[int]) -> Array:
    """Reshape an operand of a matrix product to three axes: batch, contracted and free."""
    free = [axis for axis in range(array.ndim) if axis not in (*batch, *contracted)]
    sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, contracted, free)]
    return array.transpose(*batch, *contracted, *free).reshape(sizes)


def _multiply_out(
    dimensions: lax.DotDimensionNumbers, result: jax.core.ShapedArray, left: Array, right: Array
) -> Array:
    """``dot_general``, as elementwise products and sums."""
    contracted, batch = dimensions
    left, right = map(_group_axes, (left, right), batch, contracted)
    left, right = left.astype(result.dtype)[..., None], right.astype(result.dtype)[:, :, None]
    if left.shape[1] > _MAX_UNROLLED_TERMS:
        return (left * right).sum(1).reshape(result.shape)
    first, *rest = (left[:, index] * right[:, index] for index in range(left.shape[1]))
    return sum(rest, first).reshape(result.shape)


def _update_one_window(
    adds: bool, params: Mapping[str, Any], array: Array, index: Array, update: Array
) -> Array:
    """A scatter with a single index, as a dynamic slice and update. It ``adds``, or overwrites."""
    dimensions = params["dimension_numbers"]
    update = jnp.expand_dims(update, dimensions.inserted_window_dims)
    start_by_axis = dict(zip(dimensions.scatter_dims_to_operand_dims, index, strict=True))
    starts = [start_by_axis.get(axis, jnp.zeros((), index.dtype)) for axis in range(array.ndim)]
    last_starts = [full - size for full, size in zip(array.shape, update.shape, strict=True)]
    is_inside = jnp.all(
        jnp.stack([(s >= 0) & (s <= r) for s, r in zip(starts, last_starts, strict=True)])
    )
    starts = [jnp.maximum(start, 0) for start in starts]
    old = lax.dynamic_slice(array, starts, update.shape)
    applies = is_inside | (params["mode"] == lax.GatherScatterMode.CLIP)
    return lax.dynamic_update_slice(
        array, jnp.where(applies, old + update if adds else update, old), starts
    )


def _log_abs_gamma(x: Array) -> Array:
    """log |Gamma(x)|. For x <= 0 it uses Gamma(x) Gamma(1 - x) = pi / sin(pi x)."""
    positive = log_gamma(jnp.where(x > 0, x, 1 - x))
    reflected = jnp.log(jnp.pi / jnp.abs(jnp.sin(jnp.pi * (x - jnp.round(x))))) - positive
    return jnp.where(jnp.isinf(x), jnp.inf, jnp.where(x > 0, positive, reflected))


def plain_form(equation: Any) -> Callable[..., Array] | None:
    """A function that can stand in for the equation, if it needs one and there is one."""
    name, params = equation.primitive.name, equation.params
    if name == "lgamma":
        return _log_abs_gamma
    if name in ("scatter", "scatter-add") and equation.invars[1].aval.ndim == 1:
        is_plain = (
            equation.invars[0].aval.ndim and not params["dimension_numbers"].operand_batching_dims
        )
        return partial(_update_one_window, name == "scatter-add", params) if is_plain else None
    if name == "dot_general":
        ((contracted, _), _), result = params["dimension_numbers"], equation.outvars[0].aval
        length = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
        limit = _MAX_UNROLLED_SIZE if length <= _MAX_UNROLLED_TERMS else MAX_REDUCTION_SIZE
        if 0 < length * math.prod(result.shape) <= limit:
            return partial(_multiply_out, params["dimension_numbers"], result)
    return None


# A primitive that lowers as a call of ``function``. It has no derivative or batching rule.
_stand_in_p = Primitive("lawpal_stand_in")
_stand_in_p.multiple_results = True
_stand_in_p.def_abstract_eval(lambda *_, function, results: results)
mlir.register_lowering(
    _stand_in_p,
    mlir.lower_fun(lambda *args, function, results: function(*args), multiple_results=True),
)


def _stand_in_for(equation: Any, function: Callable[..., list[Array]]) -> Any:
    """An equation with the same inputs and results, which ``function`` computes."""
    results = tuple(var.aval for var in equation.outvars)
    return equation.replace(
        primitive=_stand_in_p, params={"function": function, "results": results}
    )


def _rewrite_program(value: Any) -> Any:
    """Rewrite the jaxprs in an equation's parameter. Any other parameter is returned as it is."""
    if type(value) is tuple:
        return tuple(map(_rewrite_program, value))
    if not hasattr(value, "eqns"):
        return value
    if getattr(value, "jaxpr", value) is not value:
        return value.replace(jaxpr=_rewrite_program(value.jaxpr))
    return value.replace(eqns=[in_plain_form(equation) for equation in value.eqns])


def in_plain_form(equation: Any) -> Any:
    """The equation, with stand-ins at any depth. The result can be lowered, but not transformed."""
    if function := plain_form(equation):
        return _stand_in_for(equation, lambda *args: [function(*args)])
    if not any(plain_form(inner) or is_long_scan(inner) for inner in walk_equations([equation])):
        return equation
    rewritten = equation.replace(
        params={name: _rewrite_program(v) for name, v in equation.params.items()}
    )
    if is_long_scan(equation):
        return _stand_in_for(rewritten, partial(scan_by_kernels, rewritten))
    return rewritten
