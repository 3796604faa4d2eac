"""End the process soon after Ctrl-C, whatever its threads are doing.

A compilation cannot be cancelled. While the main thread is in one, Python cannot raise
``KeyboardInterrupt``, and while another thread is in one, Python waits for it before it exits. So
a watcher thread waits for the signal, gives the command a moment to unwind and to save its
checkpoint, and then ends the process.
"""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from lawpal_jax.storage.atomic import stop_writing

# The exit status that a shell reports for a process that Ctrl-C ended. Typer exits with it too.
_INTERRUPTED = 128 + signal.SIGINT
# Time enough to begin saving. A file that has been begun is finished, however long that takes.
_SECONDS_TO_UNWIND = 1.0


def _end_process() -> NoReturn:
    """Let files that are being written finish, and exit without waiting for any other thread."""
    stop_writing()
    try:
        sys.stderr.flush()
    finally:
        os._exit(_INTERRUPTED)


def _watch_for_interrupt(receiver: socket.socket, sender: socket.socket) -> None:
    """Wait until SIGINT's number arrives on ``receiver``, and end the process a moment later."""
    # The signal module holds only the sender's file descriptor, so this thread keeps it open.
    with receiver, sender:
        while signal.SIGINT not in receiver.recv(64):
            pass
        time.sleep(_SECONDS_TO_UNWIND)
        _end_process()


@contextmanager
def ending_on_interrupt() -> Iterator[None]:
    """Make Ctrl-C end the whole process soon, even during a compilation.

    Use it only in the main thread of a process that runs one command and exits.
    """
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    # Python writes a signal's number here at once, even if it cannot yet run the handler.
    signal.set_wakeup_fd(sender.fileno())
    threading.Thread(target=_watch_for_interrupt, args=(receiver, sender), daemon=True).start()
    try:
        yield
    except KeyboardInterrupt:
        _end_process()
    except SystemExit as ending:
        if ending.code == _INTERRUPTED:
            _end_process()
        raise
