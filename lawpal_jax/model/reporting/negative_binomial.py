"""Negative binomial reports, whose update in closed form is that of ``proportional.py``."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.model.parts import Value
from lawpal_jax.model.reporting.law import CountUpdate
from lawpal_jax.model.reporting.proportional import ProportionalLaw
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.counts.dispersed import log_negative_binomial
from lawpal_jax.numerics.random.samplers import Sampler


@dataclass(frozen=True, eq=False)
class NegativeBinomialReporting(ProportionalLaw):
    """A report of mean m, which is ``mean`` times the true count, and variance m + m^2 / ``size``.

    Functions take ``(p, t)``.

    Args:
        mean: The ratio of the report's mean to the true count.
        size: The negative binomial's size. Higher is nearer to the Poisson.
    """

    size: Value
    supports = {"mean": constraints.nonnegative, "size": constraints.positive}
    _example = "NegativeBinomialReporting(mean=0.5, size=10)"
    _idle_at_zero = ("mean", "size")

    def sample(self, true: Array, values: Arrays, sampler: Sampler) -> Array:
        centre = self._centre(true, values)
        size = jnp.broadcast_to(values["size"], centre.shape)
        # A Poisson count whose mean is multiplied by a gamma variate of mean 1 and shape size.
        return sampler.poisson(centre * jnp.exp(sampler.log_gamma(size)) / size)

    def log_prob(self, count: Array, true: Array, values: Arrays) -> Array:
        centre = self._centre(true, values)
        return log_negative_binomial(count, centre, centre / values["size"])

    def moments(self, true: Array, values: Arrays) -> tuple[Array, Array]:
        centre = self._centre(true, values)
        return centre, centre * (1 + centre / values["size"])

    def update(self, count: Array, mean: Array, variance: Array, values: Arrays) -> CountUpdate:
        return self._closed_form(count, mean, variance, values, 1 / values["size"])
