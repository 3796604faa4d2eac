"""Whether the fast path is on. Nothing that needs JAX's internals is imported until it is.

It has two parts: whole-loop "kernels", and filters written out in "scalars", which need kernels
too. A part is on unless ``LAWPAL_FUSE`` is 0, or it fails the self-test in ``self_test.py``, or, on
a release of JAX that the tests have not run on, it fails a check on a real filter.
"""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Literal

import jax

Part = Literal["kernels", "scalars"]
_TRIED_RELEASES = ((0, 10), (0, 11), (0, 12))
_REHEARSING, _CHECKING = threading.Lock(), threading.Lock()
_forced: ContextVar[bool | None] = ContextVar("forced", default=None)
_verdicts: dict[Part, bool] = {}
"""For each part that has been checked on a real filter, whether it passed."""


def is_enabled(part: Part = "kernels") -> bool:
    """Whether this part of the fast path may be used. The first call runs its self-test."""
    if (choice := _forced.get()) is not None:
        return choice
    if os.environ.get("LAWPAL_FUSE") == "0":
        return False
    parts: tuple[Part, ...] = "kernels", part
    with _REHEARSING:
        return all(_works(needed) and _verdicts.get(needed, True) for needed in parts)


@contextmanager
def forced(is_on: bool) -> Iterator[None]:
    """Trace with the fast path on or off, whatever is known of it."""
    token = _forced.set(is_on)
    try:
        yield
    finally:
        _forced.reset(token)


def check_if_untried(part: Part, check: Callable[[], None]) -> None:
    """On a JAX that the tests have not run on, switch a part off unless ``check`` passes."""
    if _is_tested_release():
        return
    with _CHECKING:
        if part not in _verdicts and is_enabled(part):
            _verdicts[part] = _passes(part, check)


def _is_tested_release() -> bool:
    return jax.__version_info__[:2] in _TRIED_RELEASES


def _rehearse(part: Part) -> None:
    from lawpal_jax.numerics.xla import self_test

    self_test.rehearse(part, checks_numbers=not _is_tested_release())


@cache
def _works(part: Part) -> bool:
    """Whether a part passes its self-test, which runs once in a process."""
    return _passes(part, partial(_rehearse, part))


def _passes(part: Part, check: Callable[[], None]) -> bool:
    """Run a check, and turn any error that it raises into a warning and False."""
    # A new thread is outside whatever the caller is tracing.
    with ThreadPoolExecutor(1) as pool:
        error = pool.submit(check).exception()
    if error is not None:
        warnings.warn(
            f"lawpal-jax's fast path ({part}) does not work with JAX {jax.__version__}: {error!r}. "
            "Plain JAX gives the same results, more slowly. Upgrade lawpal-jax, or set "
            "LAWPAL_FUSE=0 to silence this.",
            RuntimeWarning,
            stacklevel=2,
        )
    return error is None
