"""Outliers: a share of reports that have nothing to do with the true count.

A report is a mixture. With probability 1 - ``share`` it is genuine, and follows the stream's law.
Otherwise it is a wild value, whose size W has a heavy-tailed Lomax distribution of mean ``scale``:

    P(W > y) = (1 + y / scale)^-2
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lawpal_jax.model.parts import Value
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import log_or_minus_infinity


@dataclass(frozen=True, eq=False)
class Outliers:
    """Reports that are replaced by a wild value, so that no single one is impossible.

    A wild value exceeds y with probability ``(1 + y / scale) ** -2``. It is rounded down under a
    discrete law, and takes either sign under a real-valued one. Functions take ``(p, t)``.

    Args:
        share: The probability that a report is wild.
        scale: The mean size of a wild value.
    """

    share: Value
    scale: Value = 100.0


class Contamination(NamedTuple):
    """The arguments of ``Outliers`` at one report, as arrays."""

    share: Array
    scale: Array

    def _log_prob_wild(self, count: Array, is_discrete: bool) -> Array:
        """The log probability, or log density, of a wild value.

        With s the scale and z = |y| + s, a count has the probability (s / z)^2 - (s / (z + 1))^2. A
        real value may take either sign, and has the density s^2 / z^3.
        """
        shifted = jnp.abs(count) + self.scale
        tail = (2 * shifted + 1) / (shifted + 1) / (shifted + 1) if is_discrete else 1 / shifted
        return 2 * jnp.log(self.scale / shifted) + jnp.log(tail)

    def mix(self, count: Array, term: Array, is_discrete: bool) -> tuple[Array, Array]:
        """A report's log probability under the mixture, and the probability that it is genuine.

        ``term`` is the report's log probability under the stream's law.
        """
        log_genuine = log_or_minus_infinity(1 - self.share) + term
        log_wild = log_or_minus_infinity(self.share) + self._log_prob_wild(count, is_discrete)
        is_possible = jnp.maximum(log_genuine, log_wild) > -jnp.inf
        total = jnp.logaddexp(log_genuine, jnp.where(is_possible, log_wild, 0.0))
        return jnp.where(is_possible, total, -jnp.inf), jnp.exp(log_genuine - total)

    def contaminate(self, counts: Array, is_discrete: bool, sampler: Sampler) -> Array:
        """Replace each count by a wild value, with probability ``share``."""
        size = self.scale * (sampler.uniform(counts.shape) ** -0.5 - 1)
        # One uniform decides both whether a report is wild and, if it is real-valued, its sign.
        uniform = sampler.uniform(counts.shape)
        wild = jnp.floor(size) if is_discrete else jnp.where(uniform < self.share / 2, -size, size)
        return jnp.where(uniform < self.share, wild, counts)
