"""A random walk on the log scale.

The multiplier is exp(level). Over a step of length dt, with z standard normal,

    level' = level + sd sqrt(dt) z
"""

import math
from dataclasses import KW_ONLY, dataclass

from numpyro.distributions import constraints

from lawpal_jax.model.noise.process import LEVEL, MeansAndSds, Noise
from lawpal_jax.model.parts import Names, Value
from lawpal_jax.model.scope import Arrays


@dataclass(frozen=True, eq=False)
class RandomWalk(Noise):
    """A multiplier whose logarithm is a random walk. It moves at each step's start.

    Args:
        sd: The sd of the logarithm's change over a unit of time.
        initial_sd: The logarithm's sd at time 0, where its mean is 0.
        strata: The strata over which it varies.
        shared: The share of its variance that they have in common.
    """

    sd: Value
    _: KW_ONLY
    initial_sd: Value = 0.0
    strata: Names = ()
    shared: Value | None = None
    supports = {"sd": constraints.nonnegative, "initial_sd": constraints.nonnegative}
    carries = (LEVEL,)

    def start(self, values: Arrays) -> MeansAndSds:
        return {LEVEL: (0.0, values["initial_sd"])}

    def step(self, state: Arrays, values: Arrays, dt: float) -> MeansAndSds:
        return {LEVEL: (state[LEVEL], values["sd"] * math.sqrt(dt))}
