"""First cases who arrive at an unknown time. Until then they wait outside the population.

Each time of arrival is logistic, with centre m and scale s = sd sqrt(3) / pi. Its cumulative hazard
is H(t) = softplus((t - m) / s), so the rate of arrival in a sub-step is

    (H(t + dt) - H(t)) / dt
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import jax
from jax import Array

from lawpal_jax.model.parts import Value
from lawpal_jax.model.scope import Arrays, Scope, check_value


@dataclass(frozen=True, eq=False)
class Introduction:
    """A fixed number of infected people who arrive from outside, once, at about a given time.

    Each one's time of arrival has a logistic distribution, cut off at time 0. Make ``time`` a
    parameter to estimate the date. Or fix it, give a wide ``sd``, and read the date from the
    flow's paths, which suits a particle filter better.

    Args:
        target: The compartment that they enter.
        time: The centre of the distribution, in the model's time. A function takes ``(p)``.
        sd: Its standard deviation. The default is one step, which keeps the likelihood smooth.
        people: How many arrive, in each stratum. A function takes ``(p)``.
    """

    target: str
    time: Value
    _: KW_ONLY
    sd: Value | None = None
    people: Value = 1


def waiting_name(flow: str) -> str:
    """The name of the compartment in which an ``Introduction``'s people wait."""
    return f"{flow} waiting"


def arrival_rate(
    flow: str, introduction: Introduction, step: float, dt: float
) -> Callable[..., Array]:
    """A function of (x, p, t): the logistic distribution's mean hazard over a sub-step."""
    declared = {"time": introduction.time, "sd": step, "people": introduction.people}
    declared |= {} if introduction.sd is None else {"sd": introduction.sd}
    descriptions = {name: f"The {name} of flow {flow!r}" for name in declared}
    for name, value in declared.items():
        check_value(value, "p", descriptions[name])

    def rate(x: Arrays, p: Scope, t: Array) -> Array:
        shape = x[waiting_name(flow)].shape
        time, sd = (
            p.evaluate(declared[name], shape, descriptions[name], p) for name in ("time", "sd")
        )
        scale = p.positive(sd, descriptions["sd"]) * math.sqrt(3) / math.pi
        before, after = (jax.nn.softplus((edge - time) / scale) for edge in (t, t + dt))
        return (after - before) / dt

    return rate
