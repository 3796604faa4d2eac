"""Gamma multipliers, which are independent from one time to the next.

A gamma variate of mean m and sd s has the shape k = (m / s)^2 and the scale s^2 / m. Independent
variates with one scale add up to another, whose shape is the sum of theirs. The part that strata
share, and the coupling for counterfactuals, both rest on that.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid
from numpyro.distributions import constraints

from lawpal_jax.model.noise.process import MAX_SHIFT, MULTIPLIER, MeansAndSds, Noise
from lawpal_jax.model.parts import Names, Value
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.numerics.special import vector_log


def _is_random(mean: Array, sd: Array) -> Array:
    """Where a variate is worth drawing. With a smaller sd, rounding would exceed its spread."""
    return (mean > 0) & (sd > mean * jnp.finfo(mean.dtype).eps ** 0.5)


def _draw_gamma(mean: Array, sd: Array, sampler: Sampler) -> Array:
    """Draw a gamma variate with this mean and sd. Where the sd is negligible, it is the mean."""
    is_random = _is_random(mean, sd)
    shape = jnp.where(is_random, ratio(mean, sd) ** 2, 1.0)
    return mean * jnp.where(is_random, jnp.exp(sampler.log_gamma(shape)) / shape, 1.0)


class GammaMultiplier(Noise):
    """A base for noise whose multiplier has a gamma distribution."""

    def draw(self, mean: Array, sd: Array, shared: Array | None, sampler: Sampler) -> Array:
        """Draw a gamma variate with these moments in each stratum.

        With a shared part, it is the sum of a gamma variate that the strata have in common and one
        for each. That sum is itself gamma if all strata have one sd.
        """
        if shared is None:
            return _draw_gamma(mean, sd, sampler)
        # In units of each stratum's sd. The least mean / sd keeps every remainder's mean at 0 or
        # above.
        common_mean = shared * jnp.min(jnp.where(sd > 0, ratio(mean, sd), jnp.finfo(sd.dtype).max))
        common_part = sd * _draw_gamma(common_mean, jnp.sqrt(shared), sampler)
        return common_part + _draw_gamma(
            jnp.maximum(mean - sd * common_mean, 0.0), sd * jnp.sqrt(1 - shared), sampler
        )

    def _draw_tilted(
        self, mean: Array, sd: Array, tilt: Array, sampler: Sampler
    ) -> tuple[Array, Array]:
        """Draw with the scale multiplied by c, and return it with log(prior / proposal).

        To first order, tilting the density by exp(tilt x) gives c = 1 + tilt s^2 / m. If u is the
        draw before scaling, the log weight is k (log c - (c - 1) u / m).
        """
        untilted, shape = _draw_gamma(mean, sd, sampler), ratio(mean, sd) ** 2
        relative_shift = jnp.clip(tilt * sd, -MAX_SHIFT, MAX_SHIFT) * ratio(sd, mean)
        # Weights have a finite variance only while the scale stays above a half.
        scale = jnp.clip(1 + relative_shift, 0.55, 1 + MAX_SHIFT)
        return untilted * scale, shape * (vector_log(scale) - ratio(untilted, mean) * (scale - 1))

    def _draw_coupled(
        self, value: Array, old: tuple[Array, Array], new: tuple[Array, Array], sampler: Sampler
    ) -> Array:
        """The counterfactual of a gamma ``value``, which keeps as much of its draw as it can.

        On the unit scale, a fall in the shape from k to k' multiplies the variate by a Beta(k', k -
        k') draw. A rise adds an independent Gamma(k' - k) draw.
        """
        shape, new_shape = (_is_random(*moments) * ratio(*moments) ** 2 for moments in (old, new))
        part_shapes = jnp.stack([jnp.minimum(shape, new_shape), jnp.abs(new_shape - shape)])
        log_common, log_rest = sampler.log_gamma(jnp.where(part_shapes > 0, part_shapes, 1.0))
        total = ratio(value, old[0]) * shape
        total = jnp.where(
            new_shape < shape, total * sigmoid(log_common - log_rest), total + jnp.exp(log_rest)
        )
        relative = jnp.where(new_shape > 0, ratio(total, new_shape), 1.0)
        return jnp.where(new_shape == shape, value * ratio(new[0], old[0]), new[0] * relative)


@dataclass(frozen=True, eq=False)
class GammaNoise(GammaMultiplier):
    """A multiplier with mean 1 and variance ``1 / shape``, drawn afresh each time.

    Args:
        shape: The gamma's shape. Higher is less variable.
        per: ``"substep"`` or ``"step"``.
        strata: The strata over which it varies.
        shared: The share of its variance that they have in common.
    """

    shape: Value
    _: KW_ONLY
    per: Literal["substep", "step"] = "substep"
    strata: Names = ()
    shared: Value | None = None
    supports = {"shape": constraints.positive}

    def step(self, state: Arrays, values: Arrays, dt: float) -> MeansAndSds:
        return {MULTIPLIER: (1.0, 1 / jnp.sqrt(values["shape"]))}
