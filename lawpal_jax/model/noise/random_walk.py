"""A random walk on the log scale."""

import math
from dataclasses import KW_ONLY, dataclass

from numpyro.distributions import constraints

from lawpal_jax.model.noise.process import LEVEL, MeansAndSds, Noise
from lawpal_jax.model.parts import Names, Value
from lawpal_jax.model.scope import Arrays


@dataclass(frozen=True, eq=False)
class RandomWalk(Noise):
    """A multiplier whose logarithm is a random walk.

    The logarithm starts with mean 0 and sd ``initial_sd``. At the start of each step it moves
    with variance ``sd ** 2`` per unit of time. It varies over ``strata``, which have the share
    ``shared`` of its variance in common.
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
