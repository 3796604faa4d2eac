"""Proposals from a place in one mode to the matching place in another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.fitting.sample.modes import Mode

_JUMP_PROBABILITY = 0.2


class ModeJumps(NamedTuple):
    """The modes' normal approximations, by row."""

    centres: np.ndarray
    factors: np.ndarray
    inverses: np.ndarray
    log_volumes: np.ndarray
    log_shares: np.ndarray

    @classmethod
    def between(cls, modes: list[Mode]) -> "ModeJumps | None":
        if len(modes) < 2:
            return None
        centres = np.array([mode.point.position for mode in modes])
        factors = np.array([mode.factor for mode in modes])
        columns = factors, np.linalg.inv(factors), np.linalg.slogdet(factors)[1]
        shares = np.log([mode.share for mode in modes])
        return cls(centres, *(column.astype(centres.dtype) for column in (*columns, shares)))

    def _locate(self, position: Array) -> tuple[Array, Array]:
        """The nearest mode, and the position in that mode's sds."""
        standardised = (self.inverses * (position - self.centres)[:, None, :]).sum(-1)
        nearest = jnp.argmax(self.log_shares - self.log_volumes - (standardised**2).sum(1) / 2)
        return nearest, standardised[nearest]

    def propose(self, position: Array, walk_proposal: Array, key: Array) -> tuple[Array, Array]:
        """A jump from ``position``, or else ``step``. Also returns the log of Hastings's ratio."""
        (source, standardised), count = self._locate(position), len(self.centres)
        choice_key, target_key = jax.random.split(key)
        target = (source + jax.random.randint(target_key, (), 1, count)) % count
        landing = self.centres[target] + self.factors[target] @ standardised
        log_jacobian = self.log_volumes[target] - self.log_volumes[source]
        # From a landing that is nearer to a third mode, no jump leads back.
        log_ratio = jnp.where(self._locate(landing)[0] == target, log_jacobian, -jnp.inf)
        is_jump = jax.random.uniform(choice_key) < _JUMP_PROBABILITY
        return jnp.where(is_jump, landing, walk_proposal), jnp.where(is_jump, log_ratio, 0.0)
