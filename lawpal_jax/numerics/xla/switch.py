"""Whether the fast path is on. Nothing that needs JAX's internals is imported until it is."""

import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Literal

import jax

Part = Literal["kernels", "scalars"]
_TRIED_RELEASES = ((0, 10), (0, 12))
_REHEARSING = threading.Lock()


def is_enabled(part: Part = "kernels") -> bool:
    if os.environ.get("LAWPAL_FUSE") == "0":
        return False
    with _REHEARSING:
        return _works("kernels") and _works(part)


def _rehearse(part: Part) -> None:
    from lawpal_jax.numerics.xla import rehearsal

    rehearsal.rehearse(part, checks_numbers=jax.__version_info__[:2] not in _TRIED_RELEASES)


@cache
def _works(part: Part) -> bool:
    # A new thread is outside whatever the caller is tracing.
    with ThreadPoolExecutor(1) as pool:
        error = pool.submit(_rehearse, part).exception()
    if error is not None:
        warnings.warn(
            f"lawpal-jax's fast path ({part}) does not work with JAX {jax.__version__}: {error!r}. "
            "Plain JAX gives the same results, more slowly. Upgrade lawpal-jax, or set "
            "LAWPAL_FUSE=0 to silence this.",
            RuntimeWarning,
            stacklevel=2,
        )
    return error is None
