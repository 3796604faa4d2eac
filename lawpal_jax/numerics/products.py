"""Small matrix products as plain arithmetic.

XLA hands a product with a side of 8 or more to a library, which cannot be called from inside a
whole-loop kernel, and which is slower at these sizes anyway.
"""

import math
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from lawpal_jax.numerics.jaxprs import with_nested

# Past this many elements XLA hands a reduction to a library too.
LARGEST_REDUCTION = 4000
_LONGEST_UNROLLED, _LARGEST_UNROLLED = 24, 100_000


def _stacked(array: Array, batch: Any, contracted: Any) -> Array:
    """Arrange as (batch, contracted, free)."""
    free = [axis for axis in range(array.ndim) if axis not in (*batch, *contracted)]
    sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, contracted, free)]
    return array.transpose(*batch, *contracted, *free).reshape(sizes)


def _multiply_out(left: Array, right: Array, *, dimension_numbers: Any, result: Any) -> Array:
    contracted, batch = dimension_numbers
    left, right = map(_stacked, (left, right), batch, contracted)
    left, right = left.astype(result.dtype)[..., None], right.astype(result.dtype)[:, :, None]
    if left.shape[1] > _LONGEST_UNROLLED:
        return (left * right).sum(1).reshape(result.shape)
    first, *rest = (left[:, index] * right[:, index] for index in range(left.shape[1]))
    return sum(rest, first).reshape(result.shape)


_product_p = Primitive("lawpal_product")
_product_p.def_abstract_eval(lambda *_, result, **__: result)
mlir.register_lowering(_product_p, mlir.lower_fun(_multiply_out, multiple_results=False))


def is_small_product(equation: Any) -> bool:
    (contracted, _), _ = equation.params["dimension_numbers"]
    length = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
    work = length * math.prod(equation.outvars[0].aval.shape)
    return 0 < work <= (_LARGEST_UNROLLED if length <= _LONGEST_UNROLLED else LARGEST_REDUCTION)


def _rewrite_program(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_rewrite_program, value))
    if not hasattr(value, "eqns"):
        return value
    if getattr(value, "jaxpr", value) is not value:
        return value.replace(jaxpr=_rewrite_program(value.jaxpr))
    return value.replace(eqns=[without_library_products(equation) for equation in value.eqns])


def without_library_products(equation: Any) -> Any:
    """The equation, with every product in it multiplied out. Only lowering may follow."""
    if equation.primitive is jax.lax.dot_general_p:
        params = {
            "dimension_numbers": equation.params["dimension_numbers"],
            "result": equation.outvars[0].aval,
        }
        return equation.replace(primitive=_product_p, params=params)
    if not any(inner.primitive is jax.lax.dot_general_p for inner in with_nested([equation])):
        return equation
    return equation.replace(
        params={name: _rewrite_program(v) for name, v in equation.params.items()}
    )
