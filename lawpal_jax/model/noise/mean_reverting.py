"""A first-order autoregression on the log scale.

The multiplier is exp(level), and the level is an Ornstein-Uhlenbeck process. Over a step of length
dt, with a = exp(-dt / timescale) and z standard normal,

    level' = a level + sd sqrt(1 - a^2) z
"""

from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.model.noise.process import LEVEL, MeansAndSds, Noise
from lawpal_jax.model.parts import Names, Value
from lawpal_jax.model.scope import Arrays


def ornstein_uhlenbeck_step(variable: Array, values: Arrays, dt: float) -> tuple[Array, Array]:
    """The exact transition of an Ornstein-Uhlenbeck process, as a mean and an sd."""
    decay = dt / values["timescale"]
    return variable * jnp.exp(-decay), values["sd"] * jnp.sqrt(-jnp.expm1(-2 * decay))


@dataclass(frozen=True, eq=False)
class MeanReverting(Noise):
    """A multiplier whose logarithm is an AR(1) process around 0. It moves at each step's start.

    Args:
        sd: The logarithm's sd in the long run, which it also starts with.
        timescale: The time over which its autocorrelation falls to 1 / e.
        strata: The strata over which it varies.
        shared: The share of its variance that they have in common.
    """

    sd: Value
    timescale: Value
    _: KW_ONLY
    strata: Names = ()
    shared: Value | None = None
    supports = {"sd": constraints.nonnegative, "timescale": constraints.positive}
    carries = (LEVEL,)

    def start(self, values: Arrays) -> MeansAndSds:
        return {LEVEL: (0.0, values["sd"])}

    def step(self, state: Arrays, values: Arrays, dt: float) -> MeansAndSds:
        return {LEVEL: ornstein_uhlenbeck_step(state[LEVEL], values, dt)}
