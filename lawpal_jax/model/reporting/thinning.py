"""Binomial thinning: each event is reported with a probability q, which is fixed or random.

The report y (``count``) of a true count H (``true``) is Binomial(H, q). For the moment filter, H
has the mean h (``mean``), the variance V (``variance``) and the excess dispersion d = V / h - 1
(``excess``). It is taken as negative binomial if d > 0, Poisson if d = 0, and binomial if d < 0.
Thinning keeps that family, so for a fixed q the update has a closed form:

    P(y | q) = q^y / y! * (1 + q d)^(-y - h / d) * prod_(j < y) (h + j d)
    E[H | y, q] = y + u,    Var[H | y, q] = u (1 + d) / (1 + q d)
    u = (1 - q) (h + d y) / (1 + q d)

A random q is integrated out by quadrature, with nodes on a new last axis, or drawn from a proposal
for particles. Nodes and proposals are built for a Poisson count of mean q * ``intensity``. Other
counts are first scaled to a Poisson count that says about as much about q. See ``docs/moment.md``.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from lawpal_jax.model.parts import Value
from lawpal_jax.model.reporting.law import CountUpdate, ObservationLaw, ReportContext
from lawpal_jax.model.scope import Arrays, check_value
from lawpal_jax.numerics.counts.dispersed import (
    excess_of,
    feasible_excess,
    log_constant,
    log_negative_binomial,
    relative_information,
    thin,
)
from lawpal_jax.numerics.densities import log_binomial
from lawpal_jax.numerics.derivatives import with_stored_partials
from lawpal_jax.numerics.quadrature import Nodes, normalise, weighted_moments
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio

SPURIOUS = "spurious"
"""The key in a random thinning's ``values`` for the mean of spurious reports, if it has any."""


@dataclass(frozen=True, eq=False)
class Thinning(ObservationLaw):
    """A fixed reporting probability, which a stream declares as a bare value."""

    mean: Value
    supports = {"mean": constraints.unit_interval}
    _takes_spurious = True
    _usable_means: ClassVar[constraints.Constraint] = constraints.unit_interval
    """The means at which the law is defined, for when a held value of 0 takes one to an edge."""

    def _check(self, stream: str) -> None:
        hint = ". A function of (true, p, t) goes in lp.CustomReporting"
        for name in self.supports:
            check_value(getattr(self, name), "p, t", f"Reporting in stream {stream!r}", hint)

    def _at(self, context: ReportContext) -> tuple[ObservationLaw, Arrays]:
        p, what = context.p, f"The reporting probability of stream {context.stream!r}"
        mean = context.unchecked_value(self.mean, self._usable_means, what, idle_at_zero=True)
        scaled = mean if context.factor is None else context.factor * mean
        return self, {"mean": p.probability(scaled, what)}

    def _probability_moments(self, values: Arrays) -> tuple[Array, Array]:
        """The mean and variance of q, before the report is seen."""
        return values["mean"], jnp.zeros_like(values["mean"])

    def _draw_probability(self, values: Arrays, shape: tuple[int, ...], sampler: Sampler) -> Array:
        """Draw q from its prior."""
        return jnp.broadcast_to(values["mean"], shape)

    def _propose(
        self, count: Array, intensity: Array, values: Arrays, sampler: Sampler, trials: Array | None
    ) -> tuple[Array, ArrayLike]:
        """Draw q from a proposal that suits the count, and return it with log(prior / proposal).

        The count's mean is q * intensity. It is binomial if ``trials`` is given, and otherwise
        Poisson.
        """
        return self._draw_probability(values, count.shape, sampler), 0.0

    def sample(self, true: Array, values: Arrays, sampler: Sampler) -> Array:
        return sampler.binomial(true, self._draw_probability(values, true.shape, sampler))

    def log_prob(self, count: Array, true: Array, values: Arrays) -> Array:
        return log_binomial(count, true, values["mean"])

    def moments(self, true: Array, values: Arrays) -> tuple[Array, Array]:
        # The variance is H E[q (1 - q)] + H^2 Var(q).
        q, q_variance = self._probability_moments(values)
        return true * q, true * (q * (1 - q) + q_variance * (true - 1))

    def update(self, count: Array, mean: Array, variance: Array, values: Arrays) -> CountUpdate:
        excess = feasible_excess(count, mean, excess_of(mean, variance))
        kernel, *posterior = thin(count, mean, excess, values["mean"])
        term = log_constant(count, mean, excess) + kernel
        return CountUpdate(term, posterior[0], posterior[1], self._probability_moments(values))

    def _weigh(self, count: Array, true: Array, values: Arrays, sampler: Sampler) -> Array:
        q, log_ratio = self._propose(count, true, values, sampler, true)
        return log_binomial(count, true, q) + log_ratio


@dataclass(frozen=True, eq=False)
class RandomThinning(Thinning):
    """A reporting probability that is drawn afresh for each count."""

    _has_normal_prior: ClassVar[bool] = False
    """Whether its arguments are the ``mean`` and ``sd`` that LawPAL's closed forms take."""

    @abstractmethod
    def _nodes(
        self, count: Array, intensity: Array, values: Arrays, background: Array | None
    ) -> Nodes:
        """A quadrature over q that suits a Poisson count of mean q * intensity + background."""

    @abstractmethod
    def _propose_for_poisson(
        self, count: Array, intensity: Array, values: Arrays, sampler: Sampler
    ) -> tuple[Array, Array]:
        """Draw q for a Poisson count of mean q * intensity, with log(prior / proposal)."""

    def _propose(
        self, count: Array, intensity: Array, values: Arrays, sampler: Sampler, trials: Array | None
    ) -> tuple[Array, ArrayLike]:
        factor = 1.0 if trials is None else _binomial_information_factor(count, trials)
        return self._propose_for_poisson(count * factor, intensity * factor, values, sampler)

    def log_prob(self, count: Array, true: Array, values: Arrays) -> Array:
        count, true = jnp.broadcast_arrays(count, true)
        # A known true count has no variance, which is an excess of -1.
        tempering = relative_information(count, true, -jnp.ones(()))
        points, log_weights = self._nodes(count * tempering, true * tempering, values, None)
        return normalise(log_weights + log_binomial(count[..., None], true[..., None], points))[0]

    def update(self, count: Array, mean: Array, variance: Array, values: Arrays) -> CountUpdate:
        return update_by_quadrature(
            self._integrate, list(self.supports), count, mean, variance, values
        )

    def _update_with_spurious(
        self, count: Array, mean: Array, variance: Array, values: Arrays
    ) -> CountUpdate:
        """``update``, for a count that includes the Poisson spurious reports in ``values``."""
        names = [*self.supports, SPURIOUS]
        return update_by_quadrature(
            self._integrate_with_spurious, names, count, mean, variance, values
        )

    def _integrate(self, count: Array, mean: Array, variance: Array, values: Arrays) -> CountUpdate:
        """Integrate the closed-form update over q. The variance is by the law of total variance."""
        excess = feasible_excess(count, mean, excess_of(mean, variance))
        tempering = relative_information(*jax.lax.stop_gradient((count, mean, excess)))
        points, log_weights = self._nodes(count * tempering, mean * tempering, values, None)
        log_kernels, means, variances = thin(
            count[..., None], mean[..., None], excess[..., None], points
        )
        log_integral, posterior_weights = normalise(log_weights + log_kernels)
        posterior_mean, between_variance = weighted_moments(posterior_weights, means)
        return CountUpdate(
            log_constant(count, mean, excess) + log_integral,
            posterior_mean,
            between_variance + jnp.sum(posterior_weights * variances, axis=-1),
            weighted_moments(posterior_weights, points),
        )

    def _integrate_with_spurious(
        self, count: Array, mean: Array, variance: Array, values: Arrays
    ) -> CountUpdate:
        """Integrate over q, for a thinned count plus spurious reports of Poisson mean s.

        Given q, the recorded count has the mean q h + s, and a variance that is q^2 (V - h) more.
        It gets the count distribution with those exact moments, and H gets Kalman's linear update.
        """
        spurious = values[SPURIOUS]
        genuine = jnp.maximum(count - spurious, 0.0)
        # Spurious reports are Poisson, and dilute the true count's excess. This only places nodes.
        diluted_excess = excess_of(mean, variance) * jnp.where(
            count > 0, ratio(genuine, count), 1.0
        )
        tempering = relative_information(*jax.lax.stop_gradient((genuine, mean, diluted_excess)))
        q, log_weights = self._nodes(
            count * tempering, mean * tempering, values, spurious * tempering
        )
        count, mean, variance, spurious = (x[..., None] for x in (count, mean, variance, spurious))
        record_mean, extra_variance = q * mean + spurious, q * q * (variance - mean)
        excess = feasible_excess(count, record_mean, ratio(extra_variance, record_mean))
        log_integral, posterior_weights = normalise(
            log_weights + log_negative_binomial(count, record_mean, excess)
        )
        gain = ratio(q * variance, record_mean + extra_variance)
        posterior_mean, between_variance = weighted_moments(
            posterior_weights, mean + gain * (count - record_mean)
        )
        within_variance = jnp.sum(posterior_weights * variance * (1 - gain * q), axis=-1)
        return CountUpdate(
            log_integral,
            posterior_mean,
            between_variance + within_variance,
            weighted_moments(posterior_weights, q),
        )


def update_by_quadrature(
    rule: Callable[[Array, Array, Array, Arrays], CountUpdate],
    names: list[str],
    count: Array,
    mean: Array,
    variance: Array,
    values: Arrays,
) -> CountUpdate:
    """Apply the quadrature ``rule``, so that a gradient stores its derivatives and not its nodes.

    ``names`` lists the entries of ``values`` that the rule reads.
    """

    def integrate(count: Array, mean: Array, variance: Array, *arguments: Array) -> CountUpdate:
        return rule(count, mean, variance, dict(zip(names, arguments, strict=True)))

    return with_stored_partials(integrate, count, mean, variance, *(values[n] for n in names))


def _binomial_information_factor(count: Array, trials: Array) -> Array:
    """How many times larger a Poisson count must be to say as much about q as a binomial one.

    The ratio of their Fisher informations is 1 / (1 - q). This estimates it from the count, with 1
    added above and below to keep it finite.
    """
    return (trials + 1) / (jnp.maximum(trials - count, 0.0) + 1)
