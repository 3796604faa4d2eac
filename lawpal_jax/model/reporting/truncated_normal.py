"""Thinning by a probability from a normal distribution that is truncated to [0, 1].

``thinning.py`` integrates over that probability, with the nodes and the proposal that are given
here. The law is that of Whitehouse, Whiteley and Rimella (2023),
https://doi.org/10.1093/jrsssb/qkad065, and of LawPAL (Whitehouse 2025),
https://arxiv.org/abs/2505.06935. See ``docs/methods.md``.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.model.parts import Value
from lawpal_jax.model.reporting.law import CountUpdate, ObservationLaw, ReportContext
from lawpal_jax.model.reporting.thinning import RandomThinning
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.counts.dispersed import excess_of, feasible_excess
from lawpal_jax.numerics.counts.dispersed_normal import thin_by_normal
from lawpal_jax.numerics.quadrature import Nodes, normal_nodes
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.special import SQRT_TWO_PI
from lawpal_jax.numerics.thinning import (
    cap_sd,
    expand_log_integrand,
    mass_on_unit_interval,
    truncated_moments,
    unconfined_mode,
)


@dataclass(frozen=True, eq=False)
class RandomReporting(RandomThinning):
    """A reporting probability drawn afresh for each count, from a normal truncated to [0, 1].

    Functions take ``(p, t)``.

    Args:
        mean: The normal's mean, before truncation.
        sd: The normal's sd, before truncation.
    """

    sd: Value
    supports = {"mean": constraints.unit_interval, "sd": constraints.positive}
    _has_normal_prior = True

    def _at(self, context: ReportContext) -> tuple[ObservationLaw, Arrays]:
        what = f"The reporting sd of stream {context.stream!r}"
        remedy = ". For a fixed probability, give the stream that value alone"
        _, values = super()._at(context)
        sd = context.checked_value(self.sd, constraints.positive, what, remedy, idle_at_zero=True)
        return self, values | {"sd": sd if context.factor is None else context.factor * sd}

    def _probability_moments(self, values: Arrays) -> tuple[Array, Array]:
        return truncated_moments(values["mean"], values["sd"])

    def _draw_probability(self, values: Arrays, shape: tuple[int, ...], sampler: Sampler) -> Array:
        return sampler.unit_normal(jnp.broadcast_to(values["mean"], shape), values["sd"])

    def _nodes(
        self, count: Array, intensity: Array, values: Arrays, background: Array | None
    ) -> Nodes:
        return normal_nodes(count, intensity, values["mean"], values["sd"], background)

    def update(self, count: Array, mean: Array, variance: Array, values: Arrays) -> CountUpdate:
        excess = feasible_excess(count, mean, excess_of(mean, variance))
        return CountUpdate(*thin_by_normal(count, mean, excess, values["mean"], values["sd"]))

    def _propose_for_poisson(
        self, count: Array, intensity: Array, values: Arrays, sampler: Sampler
    ) -> tuple[Array, Array]:
        """Draw q from a logistic distribution on [0, 1], fitted to the Laplace approximation.

        It is centred on the posterior's mode within [0, 1]. Its tails are heavier than the
        posterior's, which bounds the weights.
        """
        mean, sd = values["mean"], cap_sd(values["sd"])
        mode = unconfined_mode(count, intensity, mean, sd * sd)
        point, scale, gradient, *_ = expand_log_integrand(count, intensity, mean, sd, mode)
        # A small count has a skewed posterior, so the proposal gets up to twice the variance.
        widening = 1 + 1 / (1 + count * count)
        # Inside [0, 1] the gradient is 0, and the logistic's variance is pi^2 / 9 times the widened
        # one. At a bound, the gradient adds the posterior's exponential rate of decay.
        inverse_scale = jnp.sqrt(3 / (scale * scale * widening) + gradient * gradient)
        # Draw by inverting the logistic's distribution function between its values at 0 and 1.
        low = jax.nn.sigmoid(-point * inverse_scale)
        high = jax.nn.sigmoid((1 - point) * inverse_scale)
        cdf = low + (high - low) * sampler.uniform(point.shape)
        q = jnp.clip(point + jnp.log(cdf / (1 - cdf)) / inverse_scale, 0.0, 1.0)
        proposal_density = cdf * (1 - cdf) * inverse_scale / (high - low)
        prior_height = 1 / (SQRT_TWO_PI * sd * mass_on_unit_interval(mean, sd))
        return q, jnp.log(prior_height / proposal_density) - (q - mean) ** 2 * (0.5 / (sd * sd))
