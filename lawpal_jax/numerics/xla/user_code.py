"""Mark the operations that come from the user's functions, so the fast path can check them.

The package's own operations are few, and all are tested. A user's rate can hold anything.
"""

from contextlib import AbstractContextManager
from typing import Any

import jax

_MARK = "lawpal_user_code"


def user_code() -> AbstractContextManager[None]:
    """A context in which every traced operation is marked as the user's."""
    return jax.named_scope(_MARK)


def is_user_code(equation: Any) -> bool:
    """Whether an equation was traced within ``user_code``.

    Derivatives keep the mark. Equations inside a marked loop or call do not repeat it.
    """
    return _MARK in str(equation.source_info.name_stack)


def is_backward_pass(equation: Any) -> bool:
    """Whether reverse-mode differentiation made the equation, by transposing a linear one."""
    return "transpose(" in str(equation.source_info.name_stack)
