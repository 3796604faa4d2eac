"""Find how much memory there is, and refuse a run that needs more before anything is compiled."""

import math
import os
from functools import cache
from pathlib import Path

import jax

from lawpal_jax.errors import InputError
from lawpal_jax.shapes import PyTree

# Arrays alive at once within a step, as a multiple of what a step carries and records.
_WORKING_COPIES = 6


def current_device() -> jax.Device:
    """JAX's default device. ``jax.default_device`` may hold a device or a platform's name."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()[0]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def memory_limit() -> int:
    """The bytes of memory on the default device, or for a CPU the machine's or the container's."""
    return (current_device().memory_stats() or {}).get("bytes_limit") or _host_memory()


@cache
def _host_memory() -> int:
    """The lesser of physical memory and a container's limit, or 16 GiB if neither is known."""
    limits = []
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and container.read_text().strip().isdigit():
        limits.append(int(container.read_text()))
    return min(filter(None, limits), default=16 * 2**30)


def bytes_of(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def require_memory(needed: float, what: str) -> None:
    """Refuse work that needs more bytes than there are. ``what`` names it in the error."""
    if needed > memory_limit():
        raise InputError(
            f"{what} would need about {needed / 2**30:,.1f} GiB, and there are "
            f"{memory_limit() / 2**30:,.1f} GiB. Ask for fewer."
        )


def require_memory_for_particles(particles: int, values_per_step: int, kept_steps: int) -> None:
    """Refuse a particle filter that would not fit in memory.

    ``values_per_step`` is how many numbers a particle has in one step, and ``kept_steps`` is for
    how many steps they are stored. The estimate takes 8 bytes for each number, and allows each
    particle 8 numbers more.
    """
    copies = _WORKING_COPIES + kept_steps
    subject = f"{particles:,} particles" + (" with their paths" if kept_steps else "")
    require_memory(8.0 * particles * (values_per_step + 8) * copies, subject)
