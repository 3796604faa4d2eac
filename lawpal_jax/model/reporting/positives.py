"""Positives out of a known number tested.

With s = min(true / population, 1), the report is binomial with ``tested`` trials and the
probability

    s * sensitivity + (1 - s) * (1 - specificity)
"""

from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.model.parts import Value
from lawpal_jax.model.reporting.law import ObservationLaw, ReportContext
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.densities import log_binomial
from lawpal_jax.numerics.random.samplers import Sampler


@dataclass(frozen=True, eq=False)
class PositivesReporting(ObservationLaw):
    """The positives among people who are tested at random, as in a survey.

    The report is binomial. Functions take ``(p, t)``.

    Args:
        tested: The number of tests, most often a covariate's name.
        population: The people from whom they are drawn. The true count over this is the share
            who are truly positive, up to 1.
        sensitivity: The probability that such a person tests positive.
        specificity: The probability that anyone else tests negative.
    """

    tested: Value
    population: Value
    _: KW_ONLY
    sensitivity: Value = 1.0
    specificity: Value = 1.0
    supports = {
        "tested": constraints.nonnegative,
        "population": constraints.positive,
        "sensitivity": constraints.unit_interval,
        "specificity": constraints.unit_interval,
    }
    _example = 'PositivesReporting(tested="tests", population=50_000)'
    _idle_at_zero = ("population", "sensitivity")

    def _at(self, context: ReportContext) -> tuple[ObservationLaw, Arrays]:
        _, values = super()._at(context)
        complaint = f"The number tested in stream {context.stream!r} is not a whole number"
        context.p.require(values["tested"] == jnp.floor(values["tested"]), complaint)
        return self, values

    def _largest(self, values: Arrays) -> tuple[Array, str]:
        return values["tested"], "the number tested"

    def _positive_probability(self, true: Array, values: Arrays) -> Array:
        """The probability that one test is positive."""
        share = jnp.minimum(true / values["population"], 1.0)
        return share * values["sensitivity"] + (1 - share) * (1 - values["specificity"])

    def sample(self, true: Array, values: Arrays, sampler: Sampler) -> Array:
        return sampler.binomial(values["tested"], self._positive_probability(true, values))

    def log_prob(self, count: Array, true: Array, values: Arrays) -> Array:
        return log_binomial(count, values["tested"], self._positive_probability(true, values))

    def moments(self, true: Array, values: Arrays) -> tuple[Array, Array]:
        probability = self._positive_probability(true, values)
        return values["tested"] * probability, values["tested"] * probability * (1 - probability)
