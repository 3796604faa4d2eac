"""Hide from a function that its arguments differ between the devices of a shard_map.

shard_map's check wants each loop's carry, each branch and each cotangent marked as varying or
not, in the user's rates too. A function with no collective computes the same either way, so its
arguments lose the mark and its results regain it.
"""

from collections.abc import Callable
from functools import partial

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lawpal_jax.shapes import PyTree

Axes = frozenset[str]

# The identity on values. It changes only the axes along which their type says that they vary.
_mark_p = Primitive("lawpal_mark")


def _abstract_eval(aval: ShapedArray, *, before: Axes, after: Axes) -> ShapedArray:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=after))


def as_if_invariant(
    function: Callable[..., PyTree], args: PyTree, axes: Axes, axes_of: Callable[[Array], Axes]
) -> PyTree:
    """Return ``function(*args)``, traced as if the arguments were the same on every device.

    The results are marked as varying along ``axes``. ``axes_of`` gives the axes along which an
    argument varies.
    """

    def remove_mark(leaf: Array) -> Array:
        # The cast's transpose sums the devices' gradients of a value that they share.
        if missing := axes - axes_of(leaf):
            leaf = jax.lax.pcast(leaf, tuple(sorted(missing)), to="varying")
        return _mark_p.bind(leaf, before=axes, after=frozenset())

    results = function(*jax.tree.map(remove_mark, args))
    return jax.tree.map(partial(_mark_p.bind, before=frozenset(), after=axes), results)


_mark_p.def_abstract_eval(_abstract_eval)
mlir.register_lowering(_mark_p, lambda context, value, **_: [value])
ad.deflinear2(
    _mark_p, lambda value, _, before, after: [_mark_p.bind(value, before=after, after=before)]
)
batching.defvectorized(_mark_p)
