"""Products of many small matrices, stacked along their last axis.

XLA's CPU backend multiplies small matrices one at a time. Written out as a sum, a product works on
several at once in the vector registers, and is five times faster. The derivative of that sum would
be slower than either, so the product is a primitive, whose derivatives are products too.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lawpal_jax.shapes import Float

# The most terms that are written out. Each adds to the code that must be compiled.
_MAX_UNROLLED_TERMS = 32
_product_p = Primitive("lawpal_blockwise_product")


def product(
    left: Float[Array, "... i k block"], right: Float[Array, "... j k block"]
) -> Float[Array, "... i j block"]:
    """For each block, the left matrix times the transpose of the right."""
    return _product_p.bind(left, right)


def _by_einsum(left: Array, right: Array) -> Array:
    return jnp.einsum("...ikb,...jkb->...ijb", left, right, precision="highest")


@jax.jit
def _as_sum(left: Array, right: Array) -> Array:
    first, *rest = (
        left[..., k, None, :] * right[..., None, :, k, :] for k in range(left.shape[-2])
    )
    return sum(rest, first)


def _on_cpu(left: Array, right: Array) -> Array:
    """The product as a written-out sum, if that is short enough.

    The sum is kept as a call. Otherwise XLA would compute it again for everything that reads it.
    """
    if not 0 < left.shape[-2] <= _MAX_UNROLLED_TERMS:
        return _by_einsum(left, right)
    return set_xla_metadata(_as_sum(left, right), inlineable="false")


def _abstract_eval(left: Array, right: Array) -> object:
    return left.update(shape=(*left.shape[:-2], right.shape[-3], left.shape[-1]), weak_type=False)  # type: ignore[attr-defined]


def _transpose_blocks(matrices: Array) -> Array:
    return jnp.swapaxes(matrices, -3, -2)


def _transpose(cotangent: Array, left: Array, right: Array) -> list[Array | None]:
    """The transpose rule. For P = L R^T with the cotangent C, L gets C R, and R gets C^T L."""
    if type(cotangent) is ad.Zero:
        return [None, None]
    if ad.is_undefined_primal(left):
        return [product(cotangent, _transpose_blocks(right)), None]
    return [None, product(_transpose_blocks(cotangent), _transpose_blocks(left))]


def _batch(args: tuple[Array, Array], axes: tuple[int | None, int | None]) -> tuple[Array, int]:
    moved = (
        x[None] if i is None else jnp.moveaxis(x, i, 0) for x, i in zip(args, axes, strict=True)
    )
    left, right = moved
    size = max(len(left), len(right))
    return product(*(jnp.broadcast_to(x, (size, *x.shape[1:])) for x in (left, right))), 0


_product_p.def_impl(_by_einsum)
_product_p.def_abstract_eval(_abstract_eval)
mlir.register_lowering(_product_p, mlir.lower_fun(_by_einsum, multiple_results=False))
mlir.register_lowering(_product_p, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")
ad.defjvp(
    _product_p,
    lambda tangent, _, right: product(tangent, right),
    lambda tangent, left, _: product(left, tangent),
)
ad.primitive_transposes[_product_p] = _transpose
batching.primitive_batchers[_product_p] = _batch
