"""A mark on the operations that the user's functions trace, which the fast path treats with care.

The package's own operations are few, and all are tested. A rate can hold anything.
"""

from contextlib import AbstractContextManager
from typing import Any

import jax

_MARK = "lawpal_user_code"


def user_code() -> AbstractContextManager[None]:
    return jax.named_scope(_MARK)


def is_user_code(equation: Any) -> bool:
    """Derivatives keep the mark. Inside a marked loop or call, equations do not repeat it."""
    return _MARK in str(equation.source_info.name_stack)


def is_backward_pass(equation: Any) -> bool:
    """Whether reverse-mode differentiation made the equation, from one that is linear."""
    return "transpose(" in str(equation.source_info.name_stack)
