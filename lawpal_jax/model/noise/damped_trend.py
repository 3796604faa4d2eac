"""A trend on the log scale whose slope reverts to zero.

The multiplier is exp(level). Over a step of length dt, with a = exp(-dt / timescale) and
independent standard normals z_1 and z_2,

    level' = level + dt slope + level_sd sqrt(dt) z_1
    slope' = a slope + sd sqrt(1 - a^2) z_2
"""

import math
from dataclasses import KW_ONLY, dataclass

from numpyro.distributions import constraints

from lawpal_jax.model.noise.mean_reverting import ornstein_uhlenbeck_step
from lawpal_jax.model.noise.process import LEVEL, MeansAndSds, Noise
from lawpal_jax.model.parts import Names, Value
from lawpal_jax.model.scope import Arrays


@dataclass(frozen=True, eq=False)
class DampedTrend(Noise):
    """A multiplier that keeps rising or falling for a while, and then levels off.

    Its logarithm starts at 0. At each step's start it moves by its slope times the step, and the
    slope then moves as an AR(1) process around 0.

    Args:
        sd: The slope's sd in the long run, per unit of time, which it also starts with.
        timescale: The time over which the slope's autocorrelation falls to 1 / e.
        level_sd: The sd, per unit of time, of a random walk that is added to the logarithm.
        strata: The strata over which it varies.
        shared: The share of its variance that they have in common.
    """

    sd: Value
    timescale: Value
    _: KW_ONLY
    level_sd: Value = 0.0
    strata: Names = ()
    shared: Value | None = None
    supports = {
        "sd": constraints.nonnegative,
        "timescale": constraints.positive,
        "level_sd": constraints.nonnegative,
    }
    carries = (LEVEL, "slope")

    def start(self, values: Arrays) -> MeansAndSds:
        return {LEVEL: (0.0, 0.0), "slope": (0.0, values["sd"])}

    def step(self, state: Arrays, values: Arrays, dt: float) -> MeansAndSds:
        return {
            LEVEL: (state[LEVEL] + dt * state["slope"], values["level_sd"] * math.sqrt(dt)),
            "slope": ornstein_uhlenbeck_step(state["slope"], values, dt),
        }
