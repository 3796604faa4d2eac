"""Poisson reports, whose update in closed form is that of ``proportional.py``."""

from dataclasses import dataclass

from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.model.parts import Value
from lawpal_jax.model.reporting.law import CountUpdate
from lawpal_jax.model.reporting.proportional import ProportionalLaw
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.densities import log_poisson
from lawpal_jax.numerics.random.samplers import Sampler


@dataclass(frozen=True, eq=False)
class PoissonReporting(ProportionalLaw):
    """A Poisson report, whose mean is ``mean`` times the true count.

    Unlike a thinned count, it may exceed the true one. A function takes ``(p, t)``.

    Args:
        mean: The ratio of the report's mean to the true count.
    """

    mean: Value = 1.0
    supports = {"mean": constraints.nonnegative}
    _example = "PoissonReporting(mean=0.5)"

    def sample(self, true: Array, values: Arrays, sampler: Sampler) -> Array:
        return sampler.poisson(self._centre(true, values))

    def log_prob(self, count: Array, true: Array, values: Arrays) -> Array:
        return log_poisson(count, self._centre(true, values))

    def moments(self, true: Array, values: Arrays) -> tuple[Array, Array]:
        centre = self._centre(true, values)
        return centre, centre

    def update(self, count: Array, mean: Array, variance: Array, values: Arrays) -> CountUpdate:
        return self._closed_form(count, mean, variance, values, 0.0)
