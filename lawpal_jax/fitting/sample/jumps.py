"""Metropolis-Hastings proposals that jump from one mode to the matching point of another.

A random walk seldom crosses between modes. With m_k the centre of mode k and L_k a square root of
its covariance, a jump from mode i to a mode j, chosen uniformly among the others, proposes

    x' = m_j + L_j L_i^-1 (x - m_i)

The map is deterministic, so the Hastings ratio is its Jacobian, |det L_j| / |det L_i|.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.fitting.sample.modes import Mode
from lawpal_jax.shapes import Float

# The share of proposals that are jumps. More would mix the modes faster, and each mode more slowly.
_JUMP_PROBABILITY = 0.2


class ModeJumps(NamedTuple):
    """The modes' normal approximations, with a row for each mode."""

    centres: Float[np.ndarray, "modes size"]
    factors: Float[np.ndarray, "modes size size"]
    inverses: Float[np.ndarray, "modes size size"]
    """The inverse of each factor."""
    log_volumes: Float[np.ndarray, " modes"]
    """log |det L| for each factor L."""
    log_shares: Float[np.ndarray, " modes"]

    @classmethod
    def between(cls, modes: list[Mode]) -> "ModeJumps | None":
        """The jumps between these modes, or None if there is only one."""
        if len(modes) < 2:
            return None
        centres = np.array([mode.point.position for mode in modes])
        factors = np.array([mode.factor for mode in modes])
        columns = factors, np.linalg.inv(factors), np.linalg.slogdet(factors)[1]
        shares = np.log([mode.share for mode in modes])
        return cls(centres, *(column.astype(centres.dtype) for column in (*columns, shares)))

    def _locate(self, position: Array) -> tuple[Array, Array]:
        """The most probable mode for a position, and L^-1 (position - centre) in that mode."""
        standardised = (self.inverses * (position - self.centres)[:, None, :]).sum(-1)
        nearest = jnp.argmax(self.log_shares - self.log_volumes - (standardised**2).sum(1) / 2)
        return nearest, standardised[nearest]

    def propose(self, position: Array, walk_proposal: Array, key: Array) -> tuple[Array, Array]:
        """Choose at random between a jump from ``position`` and the random walk's proposal.

        Returns the chosen proposal and the log of its Hastings ratio, which is 0 for the walk.
        """
        (source, standardised), count = self._locate(position), len(self.centres)
        choice_key, target_key = jax.random.split(key)
        target = (source + jax.random.randint(target_key, (), 1, count)) % count
        landing = self.centres[target] + self.factors[target] @ standardised
        log_jacobian = self.log_volumes[target] - self.log_volumes[source]
        # From a landing that is nearer to a third mode, no jump leads back.
        log_ratio = jnp.where(self._locate(landing)[0] == target, log_jacobian, -jnp.inf)
        is_jump = jax.random.uniform(choice_key) < _JUMP_PROBABILITY
        return jnp.where(is_jump, landing, walk_proposal), jnp.where(is_jump, log_ratio, 0.0)
