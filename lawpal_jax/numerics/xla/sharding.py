"""Let code that knows nothing of device meshes run inside shard_map, or on an explicit mesh."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar, cast

import jax
from jax.sharding import NamedSharding, PartitionSpec

from lawpal_jax.numerics.placement import full_precision
from lawpal_jax.numerics.xla.cache.in_memory import jit_for_model
from lawpal_jax.shapes import PyTree

Function = TypeVar("Function", bound=Callable[..., PyTree])


def _varying_axes(leaf: object) -> frozenset[str]:
    """The axes of the enclosing shard_map along which a value differs between devices."""
    kind = getattr(jax.typeof(leaf), "manual_axis_type", None)
    return getattr(kind, "varying", frozenset())


def _on_mesh(function: Callable[..., PyTree], args: PyTree) -> PyTree:
    """Return ``function(*args)``, with any explicit sharding or shard_map types hidden from it."""
    leaves = jax.tree.leaves(args)
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is not None and mesh.explicit_axes:
        # Loops and branches would each have to declare their shardings. XLA can infer them.
        replicated = NamedSharding(mesh, PartitionSpec())
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(
                lambda arguments: _on_mesh(function, arguments),
                axes=mesh.explicit_axes,
                out_sharding=replicated,
            )(args)
    if axes := frozenset[str]().union(*map(_varying_axes, leaves)):
        from lawpal_jax.numerics.xla.primitives.varying import as_if_invariant

        return as_if_invariant(function, args, axes, _varying_axes)
    return function(*args)


def jit_on_any_mesh(*static: int) -> Callable[[Function], Function]:
    """A decorator like ``jit_for_model``, whose function also works on any mesh of devices.

    The function must be called by position, and use no collective. ``static`` are the positions of
    its static arguments. Its matrix products are in full precision.
    """

    def decorate(function: Function) -> Function:
        @wraps(function)
        def inside(*args: PyTree) -> PyTree:
            def call(*traced: PyTree) -> PyTree:
                return function(*(args[i] if i in static else a for i, a in enumerate(traced)))

            with full_precision():
                return _on_mesh(call, [None if i in static else a for i, a in enumerate(args)])

        return cast(Function, jit_for_model(*static)(inside))

    return decorate
