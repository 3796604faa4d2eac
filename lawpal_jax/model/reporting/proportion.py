"""A proportion that is reported without its denominator.

The report over ``out_of`` is Beta(a, b), with

    odds = (mean * true + least / 2) / out_of,    a = 1 / cv^2,    b = a / odds

Its mean is odds / (1 + odds). While the odds are small, it is nearly a gamma variate whose
coefficient of variation is ``cv``.
"""

from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.model.parts import Value
from lawpal_jax.model.reporting.law import ObservationLaw
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.densities import log_beta_function
from lawpal_jax.numerics.random.samplers import Sampler


def _beta_shapes(true: Array, values: Arrays) -> tuple[Array, Array]:
    """The shapes a and b of the report's Beta distribution.

    The report is X / (X + Y), for gamma variates X and Y whose means are in the ratio of the odds.
    """
    odds = (values["mean"] * true + values["least"] / 2) / values["out_of"]
    shape = values["cv"] ** -2
    return shape, shape / odds


@dataclass(frozen=True, eq=False)
class ProportionReporting(ObservationLaw):
    """A proportion or a percentage, such as the share of emergency visits that are for influenza.

    It has a Beta distribution. While it is small, its mean is ``mean`` times the true count, plus
    half of ``least``. It is the odds that grow in that way, so a large report nears ``out_of`` but
    never passes it. If the number tested is known, use ``PositivesReporting``. Functions take
    ``(p, t)``.

    Args:
        mean: What each true event adds to the report.
        cv: The coefficient of variation of a small report: its sd over its mean.
        out_of: 1 for a proportion, or 100 for a percentage.
        least: A report that is nearer than this to 0 or to the whole is taken to be this near, as
            if it had been rounded.
    """

    mean: Value
    cv: Value
    _: KW_ONLY
    out_of: Value = 1.0
    least: Value = 1e-5
    supports = {
        "mean": constraints.nonnegative,
        "cv": constraints.positive,
        "out_of": constraints.positive,
        "least": constraints.positive,
    }
    is_discrete = False
    _example = "ProportionReporting(mean=0.001, cv=0.1, out_of=100)"

    def _largest(self, values: Arrays) -> tuple[Array, str]:
        return values["out_of"], "the whole, out_of"

    def moments(self, true: Array, values: Arrays) -> tuple[Array, Array]:
        (a, b), whole = _beta_shapes(true, values), values["out_of"]
        share = a / (a + b)
        return whole * share, whole**2 * share * (1 - share) / (a + b + 1)

    def sample(self, true: Array, values: Arrays, sampler: Sampler) -> Array:
        return values["out_of"] * sampler.beta(*jnp.broadcast_arrays(*_beta_shapes(true, values)))

    def log_prob(self, count: Array, true: Array, values: Arrays) -> Array:
        (a, b), whole = _beta_shapes(true, values), values["out_of"]
        share = jnp.clip(count, values["least"], whole - values["least"]) / whole
        log_density = (
            (a - 1) * jnp.log(share) + (b - 1) * jnp.log1p(-share) - log_beta_function(a, b)
        )
        return jnp.where((count >= 0) & (count <= whole), log_density - jnp.log(whole), -jnp.inf)
