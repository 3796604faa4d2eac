"""Normal reports, which may be any real number."""

from dataclasses import KW_ONLY, dataclass, replace

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.model.empty_compartments import replace_zeros
from lawpal_jax.model.parts import Value
from lawpal_jax.model.reporting.law import ObservationLaw, ReportContext
from lawpal_jax.model.reporting.proportional import ProportionalLaw
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.special import SQRT_TWO_PI


def _has_variance(values: Arrays) -> Array:
    """Where any of the three parts of the report's variance is above 0."""
    return values["sd"] + values["dispersion"] + values["cv"] > 0


@dataclass(frozen=True, eq=False)
class NormalReporting(ProportionalLaw):
    """A real-valued report, such as a concentration in wastewater.

    Its mean m is ``mean`` times the true count, and its variance is
    ``sd ** 2 + dispersion * m + (cv * m) ** 2``. Without ``sd``, a true count of 0 is reported
    as exactly 0. Functions take ``(p, t)``.

    Args:
        mean: The ratio of the report's mean m to the true count.
        sd: The sd that does not depend on m.
        dispersion: The variance for each unit of m.
        cv: The sd for each unit of m.
    """

    sd: Value = 0.0
    _: KW_ONLY
    dispersion: Value = 0.0
    cv: Value = 0.0
    supports = dict.fromkeys(("mean", "sd", "dispersion", "cv"), constraints.nonnegative)
    is_discrete = False
    _example = "NormalReporting(mean=1, sd=5)"
    _idle_at_zero = ("mean", "dispersion", "cv")

    def _at(self, context: ReportContext) -> tuple[ObservationLaw, Arrays]:
        _, values = super()._at(context)
        has_variance = _has_variance(values)
        if any(map(context.reads_held, (self.sd, self.dispersion, self.cv))):
            # A variance that is 0 only because a held value is 0 is no fault while the true count
            # is 0 too. That count is then reported as exactly 0.
            held = replace_zeros(context.held)
            occupied = replace(context, p=context.p.child(held), held={}, undefined={})
            is_emptied = ~has_variance & _has_variance(super()._at(occupied)[1])
            context.undefined[f"The variance of stream {context.stream!r}"] = is_emptied
            has_variance |= is_emptied
        complaint = (
            f"The variance of stream {context.stream!r} is not positive. Give it an sd, a "
            f"dispersion or a cv, as in lp.{self._example}"
        )
        return self, values | {"sd": context.p.checked(values["sd"], has_variance, complaint, 1.0)}

    def moments(self, true: Array, values: Arrays) -> tuple[Array, Array]:
        centre = self._centre(true, values)
        mean_dependent = centre * (values["dispersion"] + centre * values["cv"] ** 2)
        return centre, values["sd"] ** 2 + mean_dependent

    def sample(self, true: Array, values: Arrays, sampler: Sampler) -> Array:
        centre, variance = self.moments(true, values)
        return centre + jnp.sqrt(variance) * sampler.normal(centre.shape)

    def log_prob(self, count: Array, true: Array, values: Arrays) -> Array:
        centre, variance = self.moments(true, values)
        sd = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
        log_density = -(((count - centre) / sd) ** 2) / 2 - jnp.log(SQRT_TWO_PI * sd)
        # With no variance, the report is a point mass at its mean.
        return jnp.where(variance > 0, log_density, jnp.where(count == centre, 0.0, -jnp.inf))
