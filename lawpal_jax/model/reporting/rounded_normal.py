"""Normal reports that are rounded to a count.

This is the law for measles in He, Ionides and King (2010), https://doi.org/10.1098/rsif.2009.0151.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from lawpal_jax.model.reporting.normal import NormalReporting
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.densities import log_rounded_normal
from lawpal_jax.numerics.random.samplers import Sampler


@dataclass(frozen=True, eq=False)
class RoundedNormalReporting(NormalReporting):
    """``NormalReporting`` rounded to a whole number, with everything below 0.5 counted as 0.

    The mean and the variance are those before rounding. He, Ionides and King (2010) have
    ``mean`` = rho, ``dispersion`` = 1 - rho and ``cv`` = psi.

    Args:
        mean: The ratio of the report's mean m to the true count.
        sd: The sd that does not depend on m.
        dispersion: The variance for each unit of m.
        cv: The sd for each unit of m.
    """

    is_discrete = True
    _example = "RoundedNormalReporting(mean=0.5, dispersion=0.5, cv=0.1)"

    def sample(self, true: Array, values: Arrays, sampler: Sampler) -> Array:
        return jnp.maximum(jnp.floor(super().sample(true, values, sampler) + 0.5), 0.0)

    def log_prob(self, count: Array, true: Array, values: Arrays) -> Array:
        return log_rounded_normal(count, *self.moments(true, values))
