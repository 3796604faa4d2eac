"""The errors and warnings that every layer shares."""

import warnings
from collections.abc import Collection, Iterable
from difflib import get_close_matches

FLOAT64_ADVICE = 'Turn on float64 first: jax.config.update("jax_enable_x64", True)'
# The opening words of two warnings, shared so that other code can repeat or recognise them.
NARROW_INTERVALS_WARNING = "The intervals are likely too narrow"
SMALL_OUTBREAK_WARNING = "This outbreak is small"
REAL_VALUED_ADVICE = (
    "For measurements, give the stream a real-valued law, such as lp.NormalReporting(mean, sd)"
)


class InputError(ValueError):
    """A model, parameter, data set or setting that cannot be used. The message says why."""


class LawpalWarning(UserWarning):
    """A result that was computed but needs the user's attention."""


def unknown_name(kind: str, name: object, known: Iterable[object], where: str = "") -> InputError:
    """Build the error for a name that does not exist, with the nearest one that does."""
    names = [str(option) for option in known]
    by_lower_case = {option.lower(): option for option in names}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    prefix = f"{where}: unknown" if where else "Unknown"
    return InputError(f"{prefix} {kind} {name!r}.{hint} Known: {listed or 'none'}.")


def require_known(
    kind: str, names: Iterable[object], known: Collection[object], where: str = ""
) -> None:
    """Raise an ``InputError`` for the first of ``names`` that is not among the ``known``."""
    for name in names:
        if name not in known:
            raise unknown_name(kind, name, known, where)


def require_count(name: str, value: object, least: int = 1, most: int | None = None) -> None:
    """Refuse a setting that is not a whole number in range."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and value.__index__() > most:
        raise InputError(f"{name} is {value:,}, past the limit of {most:,}.")


def require_seed(seed: object) -> None:
    """Refuse a seed that is not an unsigned 32-bit integer."""
    require_count("The seed", seed, least=0, most=2**32 - 1)


def warn_unused(names: Collection[str], algorithm: str) -> None:
    """Warn that an algorithm ignores these arguments, which the user changed from their defaults.

    Call it directly from a public function, so that the warning points to the user's line.
    """
    if names:
        message = f"Algorithm {algorithm!r} makes no use of {' or '.join(names)}."
        warnings.warn(message, LawpalWarning, stacklevel=3)
