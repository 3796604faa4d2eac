"""Gamma white noise, whose strength does not depend on the length of a sub-step.

The multiplier is the increment of a gamma process over a sub-step, divided by its length dt. See
Breto, He, Ionides and King (2009), https://doi.org/10.1214/08-AOAS201.
"""

import math
from dataclasses import KW_ONLY, dataclass

from numpyro.distributions import constraints

from lawpal_jax.model.noise.gamma import GammaMultiplier
from lawpal_jax.model.noise.process import MULTIPLIER, MeansAndSds
from lawpal_jax.model.parts import Names, Value
from lawpal_jax.model.scope import Arrays


@dataclass(frozen=True, eq=False)
class WhiteNoise(GammaMultiplier):
    """A gamma multiplier with mean 1 and variance ``sd ** 2 / dt``, drawn in each sub-step.

    Args:
        sd: The sd of its integral over a unit of time, however many sub-steps there are.
        strata: The strata over which it varies.
        shared: The share of its variance that they have in common.
    """

    sd: Value
    _: KW_ONLY
    strata: Names = ()
    shared: Value | None = None
    supports = {"sd": constraints.nonnegative}
    per = "substep"

    def step(self, state: Arrays, values: Arrays, dt: float) -> MeansAndSds:
        return {MULTIPLIER: (1.0, values["sd"] / math.sqrt(dt))}
