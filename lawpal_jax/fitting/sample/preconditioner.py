"""Coordinates in which a posterior is close to a standard normal.

A mass matrix can only rotate and scale. Epidemic posteriors are also skewed on the
unconstrained scale, which bends their ridges, so each entry gets a smooth skewing map too.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lawpal_jax.fitting.target.evaluation import Point

# The quantiles of the standard normal at -1.5, 0 and 1.5.
_QUANTILE_LEVELS, _QUANTILE_Z = (0.0668, 0.5, 0.9332), 1.5
_MOST_SKEW = 0.75


class Preconditioner(NamedTuple):
    """position = centre + scale v + skew (sqrt(v^2 + 1) - 1), with v = factor @ coordinates.

    Its arrays may have a first axis, of chains or of modes.
    """

    centre: Any
    scale: Any
    skew: Any
    factor: Any

    def with_point_axis(self) -> "Preconditioner":
        """With a first axis: the same, for several points each."""
        return Preconditioner._make([*(column[..., None, :] for column in self[:3]), self.factor])

    def position(self, coordinates: Any) -> tuple[Any, Any]:
        """The position, and the slope of each entry in its own v."""
        v = coordinates @ self.factor.mT
        hyperbola = (v * v + 1) ** 0.5 - 1
        return self.centre + self.scale * v + self.skew * hyperbola, self.derivatives(v)

    def derivatives(self, v: Any) -> Any:
        return self.scale + self.skew * v / (v * v + 1) ** 0.5

    def pulled_back(self, coordinates: Any, point: Point) -> Point:
        """A point as the density of the coordinates sees it, with the map's log Jacobian."""
        v = coordinates @ self.factor.mT
        derivatives, log = self.derivatives(v), np.log if isinstance(v, np.ndarray) else jnp.log
        gradient = point.gradient * derivatives + self.skew / (v * v + 1) ** 1.5 / derivatives
        return Point(coordinates, point.value + log(derivatives).sum(-1), gradient @ self.factor)

    def unskew(self, positions: np.ndarray) -> np.ndarray:
        shifted, difference_of_squares = (
            positions - self.centre + self.skew,
            self.scale**2 - self.skew**2,
        )
        return (
            self.scale * shifted - self.skew * np.sqrt(shifted**2 + difference_of_squares)
        ) / difference_of_squares

    def coordinates(self, position: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.factor, self.unskew(position)[..., None])[..., 0]


def linear_preconditioner(centre: np.ndarray, factor: np.ndarray) -> Preconditioner:
    scale = np.linalg.norm(factor, axis=-1)
    return Preconditioner(centre, scale, 0 * scale, factor / scale[..., None])


def fit_preconditioner(
    preconditioner: Preconditioner, positions: np.ndarray, effective_count: int | None = None
) -> Preconditioner:
    """Fit a preconditioner to draws, leaning on the old one as far as they are few."""
    count, size = effective_count or positions.shape[-2], positions.shape[-1]
    low, median, high = np.quantile(positions, _QUANTILE_LEVELS, axis=-2)
    weight = count / (count + 30)
    scale = np.maximum(
        (high - low) / (2 * _QUANTILE_Z), 1e-3 * preconditioner.scale
    ) ** weight * preconditioner.scale ** (1 - weight)
    skew = (high + low - 2 * median) / (2 * (np.hypot(_QUANTILE_Z, 1) - 1)) * count / (count + 100)
    skewed = Preconditioner(
        median, scale, np.clip(skew, -_MOST_SKEW * scale, _MOST_SKEW * scale), None
    )
    v, weight = skewed.with_point_axis().unskew(positions), count / (count + 5 * size)
    centred = v - v.mean(-2, keepdims=True)
    sample_covariance = centred.mT @ centred / (positions.shape[-2] - 1)
    covariance = (
        weight * sample_covariance + (1 - weight) * preconditioner.factor @ preconditioner.factor.mT
    )
    return skewed._replace(factor=np.linalg.cholesky(covariance + 1e-10 * np.eye(size)))
