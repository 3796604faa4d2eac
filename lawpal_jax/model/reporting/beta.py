"""Thinning by a probability from a Beta distribution."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.model.parts import Value
from lawpal_jax.model.reporting.law import ObservationLaw, Occasion
from lawpal_jax.model.reporting.thinning import RandomThinning
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.densities import log_beta_function
from lawpal_jax.numerics.quadrature import Nodes, beta_nodes
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio, xlogy


def _shapes(values: Arrays) -> tuple[Array, Array]:
    mean, concentration = values["mean"], values["concentration"]
    return mean * concentration, (1 - mean) * concentration


@dataclass(frozen=True, eq=False)
class BetaReporting(RandomThinning):
    """A reporting probability drawn afresh for each count, from a Beta distribution.

    Its shapes are ``mean * concentration`` and ``(1 - mean) * concentration``.

    Args:
        mean: The probability's mean.
        concentration: The sum of the two shapes. Higher is steadier.
    """

    concentration: Value
    supports = {"mean": constraints.unit_interval, "concentration": constraints.positive}
    _usable_means = constraints.open_interval(0.0, 1.0)

    def _at(self, occasion: Occasion) -> tuple[ObservationLaw, Arrays]:
        mean, where = super()._at(occasion)[1]["mean"], f"of stream {occasion.stream!r}"
        complaint = f"The reporting probability {where} has a mean of 0 or 1"
        return self, {
            "mean": occasion.p.checked(mean, (mean > 0) & (mean < 1), complaint, 0.5),
            "concentration": occasion.value(
                self.concentration,
                constraints.positive,
                f"The reporting concentration {where}",
                ". Write, for example, lp.BetaReporting(mean=0.5, concentration=20)",
                may_idle=True,
            ),
        }

    def _probability_moments(self, values: Arrays) -> tuple[Array, Array]:
        mean = values["mean"]
        return mean, mean * (1 - mean) / (values["concentration"] + 1)

    def _draw_probability(self, values: Arrays, shape: tuple[int, ...], sampler: Sampler) -> Array:
        return sampler.beta(*(jnp.broadcast_to(own, shape) for own in _shapes(values)))

    def _nodes(
        self, count: Array, intensity: Array, values: Arrays, background: Array | None
    ) -> Nodes:
        return beta_nodes(count, intensity, values["mean"], values["concentration"], background)

    def _propose_for_poisson(
        self, count: Array, intensity: Array, values: Arrays, sampler: Sampler
    ) -> tuple[Array, Array]:
        """The conjugate posterior of a tempered binomial count."""
        temper = jnp.maximum(1 - ratio(count, intensity), 1 / (1 + count))
        a, b = _shapes(values)
        hits, misses = temper * count, temper * jnp.maximum(intensity - count, 0.0)
        eps = jnp.finfo(hits.dtype).eps
        q = jnp.clip(sampler.beta(a + hits, b + misses), eps**4, 1 - eps)
        constant = log_beta_function(a + hits, b + misses) - log_beta_function(a, b)
        return q, constant - xlogy(hits, q) - xlogy(misses, 1 - q)
