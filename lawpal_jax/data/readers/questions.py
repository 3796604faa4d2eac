"""Questions about what a file suggests but does not prove, such as that its counts are averages.

The readers issue a question as a warning, and go on. ``lawpal init`` stops at it instead.
"""

import warnings

from lawpal_jax.errors import InputError, LawpalWarning


class Question(LawpalWarning, InputError):
    """A warning that is also an ``InputError``, so that if it is raised, it shows as bad input."""


def ask(message: str) -> None:
    """Issue a ``Question``, whose message should name the options that would answer it."""
    warnings.warn(message, Question, stacklevel=3)


def stop_at_questions() -> None:
    """Make each question an error, until the enclosing ``warnings.catch_warnings`` ends."""
    warnings.simplefilter("error", Question)
