"""What a file suggests but does not prove. Readers warn of it, and ``init`` stops to ask."""

import warnings

from lawpal_jax.errors import InputError, LawpalWarning


class Question(LawpalWarning, InputError):
    """A warning that the command line shows as bad input, where it is raised."""


def ask(message: str) -> None:
    warnings.warn(message, Question, stacklevel=3)


def stop_at_questions() -> None:
    """Raise each question, until the enclosing ``warnings.catch_warnings`` ends."""
    warnings.simplefilter("error", Question)
