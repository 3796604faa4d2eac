"""Annotations that give an array's shape, in the notation of jaxtyping.

Only type checkers need that package, so fitting works where it is not installed.
"""

from typing import TYPE_CHECKING, Any

__all__ = ["Bool", "Float", "Int", "PyTree", "UInt32"]

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree, UInt32
else:

    class _Shaped:
        """A stand-in at run time, by which ``Float[Array, "steps"]`` is just ``Array``."""

        def __class_getitem__(cls, parts: tuple[type, str]) -> type:
            return parts[0]

    Bool = Float = Int = UInt32 = _Shaped
    PyTree = Any
