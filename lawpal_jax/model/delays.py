"""Reporting delays, as the hazard of being reported after each wait.

A delayed stream's events wait in a queue, which ``structure.py`` builds. If a wait of k sub-steps
has probability p_k, an event that has waited k sub-steps is reported with probability

    h_k = p_k / (p_k + p_(k+1) + ...)

For a delay with a density f, and sub-steps of length dt, double interval censoring gives

    p_k = integral of f(w) max(0, 1 - |w / dt - k|) dw

See Park et al. (2024), https://doi.org/10.1101/2024.01.12.24301247.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from lawpal_jax.errors import InputError, require_count
from lawpal_jax.model.identity.calls import call_declared
from lawpal_jax.model.parts import Delay, ErlangDelay
from lawpal_jax.model.scope import Arrays, Scope, argument_checks, check_value, rounding_slack
from lawpal_jax.numerics.safe import as_float, ratio
from lawpal_jax.shapes import Float

MAX_DELAY = 200
# The most of a distribution that may lie past the longest wait, and be shared among the others.
MAX_MASS_CUT_OFF = 0.05
# Gauss-Legendre nodes for the integral over each sub-step.
_NODES = 24
# A density may be infinite at the shortest wait. Substituting w = u^4 there crowds the nodes
# towards it.
_CROWDING = 4


def _density(wait: Distribution, times: Array) -> Array:
    """A distribution's density or mass at these times, which is 0 outside its support."""
    is_inside = wait.support(times)
    inside = jnp.where(is_inside, times, wait.support.feasible_like(times))
    return jnp.where(is_inside, jnp.exp(wait.log_prob(inside)), 0.0)


def discretised(wait: Distribution, waits: int, dt: float) -> Float[Array, " wait"]:
    """The probability that a report comes 0, 1, ... sub-steps after the sub-step of its event.

    The event is uniform within its sub-step. So a wait of k + f sub-steps, for a fraction f, ends k
    sub-steps later with probability 1 - f, and k + 1 later with probability f. A discrete
    distribution is simply read at the waits that are whole units of time. The result is not scaled
    to sum to 1.
    """
    starts = as_float(np.arange(waits))
    if wait.is_discrete:
        times = starts * dt
        is_whole = jnp.abs(times - jnp.round(times)) < 1e-6 * dt
        return jnp.where(is_whole, _density(wait, jnp.round(times)), 0.0)
    shortest = getattr(wait.support, "lower_bound", 0.0) / dt
    longest = getattr(wait.support, "upper_bound", waits * dt) / dt
    # Each sub-step's interval of waits, cut to the support. Rows are intervals, columns nodes.
    low, high = (jnp.clip(edge, starts, starts + 1)[:, None] for edge in (shortest, longest))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    power = jnp.where(starts <= shortest, _CROWDING, 1)[:, None]
    fractions = (nodes + 1) / 2
    points = low + (high - low) * fractions**power
    masses = (high - low) * weights / 2 * power * fractions ** (power - 1)
    # An interval outside the support has no weight, and must not meet an infinite density.
    masses *= dt * _density(wait, dt * jnp.where(high > low, points, (shortest + longest) / 2))
    # The share f of the mass at k + f belongs to the next wait.
    carried_forward = (masses * (points - starts[:, None])).sum(1)
    return masses.sum(1) - carried_forward + jnp.pad(carried_forward[:-1], (1, 0))


def _checked_wait_probabilities(
    wait: Distribution, waits: int, dt: float, p: Scope, what: str
) -> Array:
    """Discretise a delay's distribution, record any fault in it, and scale it to sum to 1."""
    if wait.batch_shape or wait.event_shape:
        raise InputError(f"{what} must be one distribution, not an array of shape {wait.shape()}.")
    probabilities = discretised(wait, waits, dt)
    total = probabilities.sum()
    # A total above 1 is quadrature error, as for a very narrow density. Up to 1% is scaled away.
    is_valid = jnp.all(probabilities >= 0) & (total < 1.01)
    for *_, holds in argument_checks(wait):
        is_valid &= jnp.all(holds)
    p.require(is_valid, f"{what} has invalid arguments, or is too narrow to discretise")
    is_covered = ~is_valid | (total > 1 - MAX_MASS_CUT_OFF)
    p.require(
        is_covered,
        f"{what} has over {MAX_MASS_CUT_OFF:.0%} of its mass past the longest wait of {waits - 1} "
        "sub-steps, or below 0, or is far narrower than a sub-step. Raise longest, or give a "
        "wait that hardly varies as probabilities",
    )
    is_sound = is_valid & is_covered
    return jnp.where(is_sound, probabilities / jnp.where(is_sound, total, 1.0), 1 / waits)


def delay_hazard(
    stream: str, declared: Delay | Sequence[float], dt: float
) -> tuple[int, Callable[..., Array]]:
    """The number of possible waits, and a function of (x, p, t) that gives each one's hazard."""
    delay = declared if isinstance(declared, Delay) else Delay(declared)
    what, declared_wait = f"The delay of stream {stream!r}", delay.probabilities
    is_function = callable(declared_wait) and not isinstance(declared_wait, Distribution)
    if hasattr(declared_wait, "cdf") and not isinstance(declared_wait, Distribution):
        raise InputError(f"{what} must be one of NumPyro's distributions, not {declared_wait!r}.")
    if not isinstance(declared_wait, Distribution):
        check_value(declared_wait, "p, t", what)
    if delay.longest is None and (
        callable(declared_wait) or isinstance(declared_wait, str | Distribution)
    ):
        raise InputError(f"{what} needs Delay(..., longest=...), to say how long it can be.")
    longest = int(np.size(declared_wait)) - 1 if delay.longest is None else delay.longest  # type: ignore[arg-type]
    require_count(f"The longest delay of stream {stream!r}", longest, most=MAX_DELAY)
    waits = longest + 1

    def hazard(_: Arrays, p: Scope, t: Array) -> Array:
        wait = call_declared(declared_wait, p, t) if is_function else declared_wait  # type: ignore[arg-type]
        if isinstance(wait, Distribution):
            probabilities = _checked_wait_probabilities(wait, waits, dt, p, what)
        else:
            probabilities = jnp.broadcast_to(p.evaluate(wait, (waits,), what), (waits,))
            holds = (probabilities >= 0) & (jnp.abs(probabilities.sum() - 1) <= rounding_slack())
            complaint = f"{what} has probabilities that do not sum to 1"
            probabilities = p.checked(probabilities, holds, complaint, 1 / waits)
        survival = (np.triu(np.ones((waits, waits)), 1) * probabilities).sum(1)
        return 1 - ratio(survival, survival + probabilities)

    return waits, hazard


def stage_rate(stream: str, delay: ErlangDelay) -> Callable[..., Array]:
    """A function of (x, p, t) that gives the rate of leaving each stage."""
    what = f"The mean delay of stream {stream!r}"
    require_count(f"The stages of the delay of stream {stream!r}", delay.stages, most=MAX_DELAY)
    check_value(delay.mean, "p, t", what)
    return lambda _, p, t: delay.stages / p.positive(p.evaluate(delay.mean, (), what, p, t), what)
