"""Tell the user what a long wait is for."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial

_PATIENCE = 1.0
_IS_TALKING = ContextVar("is_talking", default=False)


@contextmanager
def talking(shown: bool = True) -> Iterator[None]:
    """Within this, ``waiting`` speaks."""
    token = _IS_TALKING.set(shown)
    try:
        yield
    finally:
        _IS_TALKING.reset(token)


@contextmanager
def waiting(activity: str) -> Iterator[None]:
    """Name the activity on standard error, if it takes more than a second."""
    if not _IS_TALKING.get():
        yield
        return
    timer = threading.Timer(_PATIENCE, sys.stderr.write, [f"{activity}...\n"])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def restore_cursor() -> None:
    """A bar hides the terminal's cursor, which would stay hidden if the process ended under it."""
    if sys.__stderr__ is not None and sys.__stderr__.isatty():
        from rich.console import Console

        Console(file=sys.__stderr__).show_cursor()


@contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """A bar on standard error. Yields the function that advances it."""
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True, force_jupyter=False)
    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    with ExitStack() as stack:
        if not console.is_terminal:  # A file or a notebook gets the bar only once it is full.
            stack.enter_context(waiting(label))
        bar = stack.enter_context(Progress(*columns, console=console, redirect_stdout=False))
        yield partial(bar.advance, bar.add_task(label, total=total))
