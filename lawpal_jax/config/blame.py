"""Trace an error to a line of the user's model file, to show in place of a traceback."""

import traceback

from lawpal_jax.errors import InputError

USER_FILES: set[str] = set()
"""The paths of the model files that this process has run."""


def blame_user_code(error: BaseException) -> str | None:
    """A one-line account of an error that arose in a model file, or None for any other error.

    It names the innermost line of such a file, as in ``model.py, line 12: KeyError: 'beta'``.
    """
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in USER_FILES]
    if not frames:
        return None
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"{frames[-1].filename}, line {frames[-1].lineno}: {kind}{error}"
