"""Laws whose mean is proportional to the true count, and their update in closed form.

The true count H has the mean h (``mean``) and the variance V (``variance``). Given H, the report y
(``count``) has the mean r = c H, with c = ``values["mean"]``, and the variance r + a r^2. The
dispersion a is 0 for a Poisson report, and 1 / size for a negative binomial one. Over H, the report
has the mean and variance

    M = c h,    S = c^2 V + M + a (M^2 + c^2 V)

and is scored as a negative binomial with those moments. Spurious reports add to r and to M. With s
= c^2 V / S (``explained_share``) and M' = M + s (y - M) (``revised_mean``),

    E[H | y] = h + (c V / S) (y - M)
    Var[H | y] = V (1 - s) (M' + a M'^2) / (M + a (M^2 + s c^2 V))

That is Kalman's update, times a last factor of mean 1 by which a high count leaves more variance
than a low one. See ``docs/moment.md``.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from lawpal_jax.model.parts import Value
from lawpal_jax.model.reporting.law import CountUpdate, ObservationLaw, Prediction
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.counts.dispersed import log_negative_binomial
from lawpal_jax.numerics.safe import ratio


@dataclass(frozen=True, eq=False)
class ProportionalLaw(ObservationLaw):
    """A report whose mean is ``mean`` times the true count, plus any spurious reports."""

    mean: Value
    _takes_spurious = True
    _idle_at_zero: ClassVar[tuple[str, ...]] = ("mean",)

    def _centre(self, true: Array, values: Arrays) -> Array:
        """The report's mean, given its true count."""
        genuine = values["mean"] * true
        return genuine + values["spurious"] if "spurious" in values else genuine

    def _closed_form(
        self, count: Array, mean: Array, variance: Array, values: Arrays, dispersion: Array | float
    ) -> CountUpdate:
        """The update for a report of mean m and variance m + dispersion m^2, given H."""
        centre, covariance = self._centre(mean, values), values["mean"] * variance
        explained = values["mean"] * covariance
        residual = centre + dispersion * (centre * centre + explained)
        report = Prediction(centre, explained, residual, covariance)
        return conjugate_update(count, mean, variance, report, dispersion)


def conjugate_update(
    count: Array, mean: Array, variance: Array, report: Prediction, dispersion: Array | float
) -> CountUpdate:
    """The update in this module's docstring, given the report's predicted moments.

    It is exact for a Poisson report of a gamma variate.
    """
    report_variance = report.explained + report.residual
    precision = ratio(1.0, report_variance)
    explained_share, innovation = report.explained * precision, count - report.mean
    revised_mean = report.mean + explained_share * innovation
    expected_residual = report.mean + dispersion * (
        report.mean**2 + explained_share * report.explained
    )
    gain = report.covariance * precision
    scale = ratio(revised_mean * (1 + dispersion * revised_mean), expected_residual)
    # Spurious reports can take a linear update below zero. The floor is 1% of h (1 - s), which is
    # the least that the update can give without them.
    floor = 0.01 * mean * (report.residual * precision)
    excess = ratio(report.explained + dispersion * (report.mean**2 + report.explained), report.mean)
    return CountUpdate(
        log_negative_binomial(count, report.mean, excess),
        jnp.maximum(mean + gain * innovation, floor),
        (variance - gain * report.covariance) * jnp.where(expected_residual > 0, scale, 1.0),
    )
