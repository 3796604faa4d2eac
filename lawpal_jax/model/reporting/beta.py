"""Thinning by a probability from a Beta distribution, which makes a report beta-binomial.

The probability q is Beta(a, b), with a = mean * concentration and b = (1 - mean) * concentration.
``thinning.py`` integrates over it, with the nodes and the proposal that are given here.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.model.parts import Value
from lawpal_jax.model.reporting.law import ObservationLaw, ReportContext
from lawpal_jax.model.reporting.thinning import RandomThinning
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.densities import log_beta_function
from lawpal_jax.numerics.quadrature import Nodes, beta_nodes
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio, xlogy


def _beta_shapes(values: Arrays) -> tuple[Array, Array]:
    mean, concentration = values["mean"], values["concentration"]
    return mean * concentration, (1 - mean) * concentration


@dataclass(frozen=True, eq=False)
class BetaReporting(RandomThinning):
    """A reporting probability drawn afresh for each count, from a Beta distribution.

    Its shapes are ``mean * concentration`` and ``(1 - mean) * concentration``.

    Args:
        mean: The probability's mean.
        concentration: The sum of the two shapes. Higher is less variable.
    """

    concentration: Value
    supports = {"mean": constraints.unit_interval, "concentration": constraints.positive}
    _usable_means = constraints.open_interval(0.0, 1.0)

    def _at(self, context: ReportContext) -> tuple[ObservationLaw, Arrays]:
        mean, where = super()._at(context)[1]["mean"], f"of stream {context.stream!r}"
        complaint = f"The reporting probability {where} has a mean of 0 or 1"
        return self, {
            "mean": context.p.checked(mean, (mean > 0) & (mean < 1), complaint, 0.5),
            "concentration": context.checked_value(
                self.concentration,
                constraints.positive,
                f"The reporting concentration {where}",
                ". Write, for example, lp.BetaReporting(mean=0.5, concentration=20)",
                idle_at_zero=True,
            ),
        }

    def _probability_moments(self, values: Arrays) -> tuple[Array, Array]:
        mean = values["mean"]
        return mean, mean * (1 - mean) / (values["concentration"] + 1)

    def _draw_probability(self, values: Arrays, shape: tuple[int, ...], sampler: Sampler) -> Array:
        return sampler.beta(
            *(jnp.broadcast_to(alpha_or_beta, shape) for alpha_or_beta in _beta_shapes(values))
        )

    def _nodes(
        self, count: Array, intensity: Array, values: Arrays, background: Array | None
    ) -> Nodes:
        return beta_nodes(count, intensity, values["mean"], values["concentration"], background)

    def _propose_for_poisson(
        self, count: Array, intensity: Array, values: Arrays, sampler: Sampler
    ) -> tuple[Array, Array]:
        """Draw q from the conjugate Beta posterior of a tempered binomial count.

        The count is read as successes among ``intensity`` trials. A Poisson count has 1 - q times a
        binomial's information about q, so both successes and failures are scaled by 1 - count /
        intensity. A floor keeps that positive where the count reaches the intensity.
        """
        tempering = jnp.maximum(1 - ratio(count, intensity), 1 / (1 + count))
        a, b = _beta_shapes(values)
        successes, failures = tempering * count, tempering * jnp.maximum(intensity - count, 0.0)
        # Keep q off 0 and 1, where the logarithms below are infinite.
        eps = jnp.finfo(successes.dtype).eps
        q = jnp.clip(sampler.beta(a + successes, b + failures), eps**4, 1 - eps)
        log_normaliser = log_beta_function(a + successes, b + failures) - log_beta_function(a, b)
        return q, log_normaliser - xlogy(successes, q) - xlogy(failures, 1 - q)
