"""Choose between the CPU and an accelerator for compiled work. See docs/gpu.md.

Throughout, a device of None means "leave JAX's default as it is".
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import jax

from lawpal_jax.numerics.concrete import is_concrete
from lawpal_jax.numerics.memory import current_device, memory_limit
from lawpal_jax.numerics.parallel import map_in_lanes
from lawpal_jax.numerics.safe import in_float32
from lawpal_jax.numerics.xla.tracing import working_bytes
from lawpal_jax.shapes import PyTree

# With fewer numbers in a step, an accelerator would spend its time launching kernels.
_MIN_VALUES_FOR_ACCELERATOR = 20_000


def on_accelerator() -> bool:
    """Whether the default device is a GPU or another accelerator."""
    chosen = jax.default_device.value
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) != "cpu"


def fills_accelerator(numbers_per_step: float) -> bool:
    """Whether work is large enough to gain from an accelerator, or the user chose the device."""
    return numbers_per_step >= _MIN_VALUES_FOR_ACCELERATOR or jax.default_device.value is not None


def host(*_: object) -> jax.Device | None:
    """The CPU, or None if it is the default device already, or is unavailable.

    It ignores any arguments, so that it can serve as a ``Program``'s ``home``.
    """
    if not on_accelerator():
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return None


def host_if_small(numbers_per_step: float) -> jax.Device | None:
    """The CPU for work that an accelerator would only slow, unless the user chose the device."""
    return None if fills_accelerator(numbers_per_step) else host()


def working_on(device: jax.Device | None) -> AbstractContextManager[object]:
    """A context in which ``device`` is JAX's default."""
    return nullcontext() if device is None else jax.default_device(device)


def on_host_if_small(numbers_per_step: float, *arguments: PyTree) -> AbstractContextManager[object]:
    """A context that sends a small call with these arguments to the CPU.

    It does nothing if the call is being traced, since it must then run with the caller's program,
    or if an argument is committed to a device.
    """
    if (device := host_if_small(numbers_per_step)) is None:
        return nullcontext()
    # Under jit even a constant is traced, which shows a trace that the arguments do not.
    is_traced = not is_concrete((arguments, jax.device_put(0, device)))
    must_stay = is_traced or any(getattr(x, "committed", False) for x in jax.tree.leaves(arguments))
    return working_on(None if must_stay else device)


def device_name() -> str:
    """The kind of the default device, such as "cpu" or "NVIDIA H100 80GB HBM3"."""
    return str(current_device().device_kind)


def full_precision() -> AbstractContextManager[object]:
    """A context in which float32 matrices are multiplied in full precision.

    Accelerators would keep only about three digits. A precision that the user set is left alone.
    """
    if not in_float32() or jax.default_matmul_precision.value is not None:
        return nullcontext()
    return jax.default_matmul_precision("highest")


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Map a function over the first axis of ``rows``, as ``lax.map`` does.

    A CPU takes one row at a time. An accelerator takes as many as fit in a quarter of its memory.
    """
    if not on_accelerator():
        return jax.lax.map(function, rows)
    count = len(jax.tree.leaves(rows)[0])
    bytes_per_row = working_bytes(function, jax.tree.map(lambda array: array[0], rows))
    # -(-a // b) is a / b, rounded up.
    rounds = -(-count // max(memory_limit() // (4 * bytes_per_row), 1))
    return map_in_lanes(function, rows, -(-count // rounds))
