"""A primitive that runs a routine in each lane: as one kernel on CUDA, and on arrays elsewhere.

Its parameters are the ``routine``; ``plain``, a JAX function that computes the same for one lane;
the number of ``lanes``; and ``by_lane``, which says for each argument whether it has a first axis
of lanes, or is shared by all. Every result has a first axis of lanes.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from lawpal_jax.numerics.safe import in_float32
from lawpal_jax.numerics.xla.cuda.inlining import inline_program
from lawpal_jax.numerics.xla.cuda.nvrtc import compile_to_ptx
from lawpal_jax.numerics.xla.cuda.source import Packed, Routine, kernel_source, write_routine
from lawpal_jax.numerics.xla.scalar.graph import Graph

Flat = Callable[..., list[Array]]
# Blocks are small so that a few thousand lanes spread over all of a card's processors.
_THREADS_PER_BLOCK = 64
# In bytes. If a thread for each lane would need more scratch memory than this, there are fewer
# threads, and each takes several lanes in turn.
_MAX_SCRATCH_BYTES = 2**30

_lanes_p = Primitive("lawpal_lanes")
_lanes_p.multiple_results = True


def in_a_thread(routine: Routine, plain: Flat, *args: Array) -> list[Array]:
    """Return ``plain(*args)``, computed by the routine. Under ``vmap``, each member is a lane."""
    by_lane = (False,) * len(args)
    outputs = _lanes_p.bind(*args, routine=routine, plain=plain, by_lane=by_lane, lanes=1)
    return [output[0] for output in outputs]


def routine_for(function: Flat, dtypes: Sequence[np.dtype]) -> Routine:
    """The routine that computes a JAX function of scalars with these dtypes."""
    scalars = [ShapeDtypeStruct((), dtype) for dtype in dtypes]
    leaves = [Graph().leaf("input", scalar) for scalar in scalars]
    return write_routine(*inline_program(jax.make_jaxpr(function)(*scalars), leaves))


@cache
def _for_one_entry(function: Callable[..., Array], dtypes: tuple[np.dtype, ...], _: bool) -> Flat:
    """A function of flat arrays as a routine for one entry.

    The last argument, whether floats are float32, is only part of the cache's key.
    """

    def on_scalars(*values: Array) -> list[Array]:
        return [function(*(value[None] for value in values))[0]]

    return partial(in_a_thread, routine_for(on_scalars, dtypes), on_scalars)


def entry_by_entry(function: Callable[..., Array], *arrays: Array) -> Array:
    """Return ``function(*arrays)``, with a lane for each entry of the flat arrays."""
    dtypes = tuple(array.dtype for array in arrays)
    return jax.vmap(_for_one_entry(function, dtypes, in_float32()))(*arrays)[0]


def _in_arrays(
    *args: Array, plain: Flat, by_lane: tuple[bool, ...], lanes: int, **_: object
) -> list[Array]:
    """Evaluate the primitive in plain JAX."""
    return jax.vmap(plain, [0 if is_by_lane else None for is_by_lane in by_lane], axis_size=lanes)(
        *args
    )


def _launch(
    source: str, threads: int, arrays: list[Array], results: list[ShapeDtypeStruct]
) -> Sequence[Array]:
    """Compile a kernel's source, and have XLA launch it on this many threads."""
    sizes = {
        "grid_x": threads // _THREADS_PER_BLOCK,
        "block_x": _THREADS_PER_BLOCK,
        "shared_mem_bytes": 0,
    }
    sizes |= dict.fromkeys(["grid_y", "grid_z", "block_y", "block_z"], 1)
    return jax.ffi.ffi_call("__gpu$xla.gpu.ptx", results)(
        *arrays,
        name="lawpal",
        kernel_type="ptx",
        kernel_data=compile_to_ptx(source),
        **{name: np.int32(size) for name, size in sizes.items()},
    )


def _as_kernel(
    *args: Array, routine: Routine, by_lane: tuple[bool, ...], lanes: int, **_: object
) -> list[Array]:
    """Evaluate the primitive as a CUDA kernel.

    Arguments are packed into one array for each dtype and layout. Scratch memory is requested as
    further results, which are then dropped.
    """
    groups: dict[tuple[np.dtype, bool], dict[int, Array]] = {}
    for number, arg in enumerate([*args, *map(jnp.asarray, routine.constants)]):
        is_by_lane = number < len(args) and by_lane[number]
        if arg.size:
            rows = arg.reshape(lanes, -1).T if is_by_lane else arg.ravel()
            groups.setdefault((arg.dtype, is_by_lane), {})[number] = rows
    packed = [
        Packed(*key, {i: len(rows) for i, rows in group.items()}) for key, group in groups.items()
    ]
    scratch_per_thread = sum(dtype.itemsize * size for dtype, size in routine.scratch.items())
    threads = _THREADS_PER_BLOCK * math.ceil(
        min(lanes, _MAX_SCRATCH_BYTES / max(scratch_per_thread, 1)) / _THREADS_PER_BLOCK
    )
    results = [ShapeDtypeStruct((output.size, lanes), output.dtype) for output in routine.outputs]
    results += [ShapeDtypeStruct((size, threads), dtype) for dtype, size in routine.scratch.items()]
    arrays = [jnp.concatenate([*group.values()]) for group in groups.values()]
    buffers = _launch(kernel_source(routine, packed, lanes, threads), threads, arrays, results)
    pairs = zip(buffers, routine.outputs, strict=False)
    return [rows.T.reshape(lanes, *output.shape) for rows, output in pairs]


def _rehearse() -> None:
    """Compile a small kernel with a loop and several arrays. If there is a card, run it."""

    def powers(base: Array, count: Array) -> list[Array]:
        return [
            jax.lax.scan(lambda x, _: (x * base, x), jnp.sqrt(base * base), length=3)[1],
            -count,
        ]

    bases, count = np.arange(_THREADS_PER_BLOCK + 6, dtype=np.float32), np.int32(7)
    routine = routine_for(powers, [bases.dtype, count.dtype])
    kernel = jax.jit(partial(_as_kernel, routine=routine, by_lane=(True, False), lanes=len(bases)))
    kernel.trace(bases, count)
    if (device := jax.local_devices()[0]).platform == "gpu":
        actual, negated = kernel(*jax.device_put((bases, count), device))
        np.testing.assert_allclose(actual, bases[:, None] ** [1, 2, 3], rtol=1e-5)
        np.testing.assert_array_equal(negated, -count)


@cache
def _can_launch() -> bool:
    """Whether kernels pass their self-test, which runs once. It warns if they do not."""
    # A new thread is outside whatever the caller is tracing.
    with ThreadPoolExecutor(1) as pool:
        error = pool.submit(_rehearse).exception()
    if error is not None:
        warnings.warn(
            f"lawpal-jax cannot launch its own GPU kernels with JAX {jax.__version__}: {error!r}. "
            "Plain JAX gives the same results, more slowly. Set LAWPAL_FUSE=0 to silence this.",
            RuntimeWarning,
            stacklevel=2,
        )
    return error is None


def _lower_for_cuda(context: mlir.LoweringRuleContext, *args: Any, **params: Any) -> Any:
    function = _as_kernel if params["lanes"] and _can_launch() else _in_arrays
    return mlir.lower_fun(function, multiple_results=True)(context, *args, **params)


def _batch(
    args: Sequence[Array],
    axes: Sequence[int | None],
    *,
    by_lane: tuple[bool, ...],
    lanes: int,
    **params: Any,
) -> tuple[list[Array], list[int]]:
    """The batching rule: ``size`` members, each with ``lanes`` lanes, become size * lanes lanes."""
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)

    def merge_axes(arg: Array, axis: int | None, has_lanes: bool) -> Array:
        if axis is None and not has_lanes:
            return arg
        arg = arg[None] if axis is None else jnp.moveaxis(arg, axis, 0)
        arg = arg if has_lanes else arg[:, None]
        shape = arg.shape[2:]
        return jnp.broadcast_to(arg, (size, lanes, *shape)).reshape(size * lanes, *shape)

    varies = tuple(
        has_lanes or axis is not None for has_lanes, axis in zip(by_lane, axes, strict=True)
    )
    outputs = _lanes_p.bind(
        *map(merge_axes, args, axes, by_lane), by_lane=varies, lanes=size * lanes, **params
    )
    return [output.reshape(size, lanes, *output.shape[1:]) for output in outputs], [0] * len(
        outputs
    )


def _abstract_eval(*_: object, routine: Routine, lanes: int, **__: object) -> list[Any]:
    return [
        jax.core.ShapedArray((lanes, *output.shape), output.dtype) for output in routine.outputs
    ]


def _evaluate(*args: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(_lanes_p.bind, **params))(*args)


_lanes_p.def_impl(_evaluate)
_lanes_p.def_abstract_eval(_abstract_eval)
mlir.register_lowering(_lanes_p, mlir.lower_fun(_in_arrays, multiple_results=True))
mlir.register_lowering(_lanes_p, _lower_for_cuda, platform="cuda")
batching.primitive_batchers[_lanes_p] = _batch
