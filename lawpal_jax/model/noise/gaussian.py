"""Gaussian white noise, as in a stochastic differential equation.

Over a sub-step of length dt it is sd * dW / dt, for the increment dW of a Wiener process. With
Euler's integrator, that gives the Euler-Maruyama method.
"""

import math
from dataclasses import KW_ONLY, dataclass

from numpyro.distributions import constraints

from lawpal_jax.model.noise.process import MULTIPLIER, MeansAndSds, Noise
from lawpal_jax.model.parts import Names, Value
from lawpal_jax.model.scope import Arrays


@dataclass(frozen=True, eq=False)
class GaussianNoise(Noise):
    """A normal variate with mean 0 and variance ``sd ** 2 / dt``, drawn in each sub-step.

    Add it to a rate, in a model with ``integrator="euler"``, where a rate may be negative.

    Args:
        sd: Its strength, per unit of time.
        strata: The strata over which it varies.
        shared: The share of its variance that they have in common.
    """

    sd: Value
    _: KW_ONLY
    strata: Names = ()
    shared: Value | None = None
    supports = {"sd": constraints.nonnegative}
    is_signed = True
    per = "substep"

    def step(self, state: Arrays, values: Arrays, dt: float) -> MeansAndSds:
        return {MULTIPLIER: (0.0, values["sd"] / math.sqrt(dt))}
