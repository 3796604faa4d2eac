"""Trace an error to the user's model file."""

import traceback

from lawpal_jax.errors import InputError

USER_FILES: set[str] = set()


def blame_user_code(error: BaseException) -> str | None:
    """A one-line account of an error that arose in a model file."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in USER_FILES]
    if not frames:
        return None
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"{frames[-1].filename}, line {frames[-1].lineno}: {kind}{error}"
