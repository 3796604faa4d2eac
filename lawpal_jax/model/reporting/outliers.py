"""A share of reports that have nothing to do with the true count."""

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
        share: The chance that a report is wild.
        scale: The mean size of a wild value.
    """

    share: Value
    scale: Value = 100.0


class Contamination(NamedTuple):
    """``Outliers`` at one report."""

    share: Array
    scale: Array

    def _log_prob_wild(self, count: Array, is_discrete: bool) -> Array:
        shifted = jnp.abs(count) + self.scale
        tail = (2 * shifted + 1) / (shifted + 1) / (shifted + 1) if is_discrete else 1 / shifted
        return 2 * jnp.log(self.scale / shifted) + jnp.log(tail)

    def mix(self, count: Array, term: Array, is_discrete: bool) -> tuple[Array, Array]:
        """From a report's log probability if genuine: that in all, and the chance that it is."""
        log_genuine = log_or_minus_infinity(1 - self.share) + term
        log_wild = log_or_minus_infinity(self.share) + self._log_prob_wild(count, is_discrete)
        is_possible = jnp.maximum(log_genuine, log_wild) > -jnp.inf
        total = jnp.logaddexp(log_genuine, jnp.where(is_possible, log_wild, 0.0))
        return jnp.where(is_possible, total, -jnp.inf), jnp.exp(log_genuine - total)

    def contaminate(self, counts: Array, is_discrete: bool, sampler: Sampler) -> Array:
        size = self.scale * (sampler.uniform(counts.shape) ** -0.5 - 1)
        uniform = sampler.uniform(counts.shape)
        wild = jnp.floor(size) if is_discrete else jnp.where(uniform < self.share / 2, -size, size)
        return jnp.where(uniform < self.share, wild, counts)
