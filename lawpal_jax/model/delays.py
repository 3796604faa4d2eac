"""A reporting delay, as the chance of being reported after each wait."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.errors import InputError, require_count
from lawpal_jax.model.parts import Delay
from lawpal_jax.model.scope import Arrays, Scope, check_value, rounding_slack
from lawpal_jax.numerics.safe import ratio

LONGEST_DELAY = 200


def delay_hazard(
    stream: str, declared: Delay | Sequence[float]
) -> tuple[int, Callable[..., Array]]:
    """The number of waits, and a function of (x, p, t) that gives each one's hazard."""
    delay, what = (
        declared if isinstance(declared, Delay) else Delay(declared),
        f"The delay of stream {stream!r}",
    )
    check_value(delay.probabilities, "p, t", what)
    if delay.longest is None and (
        callable(delay.probabilities) or isinstance(delay.probabilities, str)
    ):
        raise InputError(f"{what} needs Delay(..., longest=...), to say how long it can be.")
    longest = int(np.size(delay.probabilities)) - 1 if delay.longest is None else delay.longest  # type: ignore[arg-type]
    require_count(f"The longest delay of stream {stream!r}", longest, most=LONGEST_DELAY)
    waits = longest + 1

    def hazard(_: Arrays, p: Scope, t: Array) -> Array:
        chances = jnp.broadcast_to(p.evaluate(delay.probabilities, (waits,), what, p, t), (waits,))
        holds = (chances >= 0) & (jnp.abs(chances.sum() - 1) <= rounding_slack())
        chances = p.checked(
            chances, holds, f"{what} has probabilities that do not sum to 1", 1 / waits
        )
        later = (np.triu(np.ones((waits, waits)), 1) * chances).sum(1)
        return 1 - ratio(later, later + chances)

    return waits, hazard
