"""A change of coordinates that makes a posterior close to a standard normal.

A mass matrix can only rotate and scale. Epidemic posteriors are also skewed on the unconstrained
scale, which curves their ridges, so each entry gets a smooth skewing map too.

    z      [size]         the standard coordinates            coordinates
    L      [size size]    correlates the entries              factor
    c      [size]         the median                          centre
    s      [size]         the scale                           scale
    k      [size]         the skew, with |k| < s              skew
    x      [size]         the position                        position

    v = L z
    x = c + s v + k (sqrt(v^2 + 1) - 1)          entry by entry
    D = dx/dv = s + k v / sqrt(v^2 + 1)          which is positive, so the map has an inverse
    log p(z) = log p(x) + sum(log D)             up to the constant log |det L|
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lawpal_jax.fitting.target.evaluation import Point
from lawpal_jax.shapes import Float

# The map is fitted to the quantiles at v = -1.5, 0 and 1.5, whose normal probabilities are these.
_QUANTILE_Z = 1.5
_QUANTILE_LEVELS = (0.0668, 0.5, 0.9332)
# Each estimate is shrunk towards the old scale, no skew or the old covariance, as if that came from
# this many more draws. Larger numbers are steadier, and slower to learn.
_PRIOR_DRAWS_FOR_SCALE = 30
_PRIOR_DRAWS_FOR_SKEW = 100
_PRIOR_DRAWS_PER_ENTRY = 5
# The largest |k| / s. At 1, the derivative D would fall to 0 in one tail.
_MAX_SKEW = 0.75


class Preconditioner(NamedTuple):
    """The map from standard coordinates z to positions x.

    Its arrays may have a first axis, of chains or of modes, and may be NumPy's or JAX's.
    """

    centre: Float[Any, "*batch size"]
    scale: Float[Any, "*batch size"]
    skew: Float[Any, "*batch size"]
    factor: Float[Any, "*batch size size"]

    def with_point_axis(self) -> "Preconditioner":
        """The same maps, shaped to broadcast over several points for each."""
        return Preconditioner._make([*(column[..., None, :] for column in self[:3]), self.factor])

    def position(
        self, coordinates: Float[Any, "*batch size"]
    ) -> tuple[Float[Any, "*batch size"], Float[Any, "*batch size"]]:
        """The position x at these coordinates, and the derivatives D there."""
        v = coordinates @ self.factor.mT
        hyperbola = (v * v + 1) ** 0.5 - 1
        return self.centre + self.scale * v + self.skew * hyperbola, self.derivatives(v)

    def derivatives(self, v: Float[Any, "*batch size"]) -> Float[Any, "*batch size"]:
        """D = dx/dv, for each entry."""
        return self.scale + self.skew * v / (v * v + 1) ** 0.5

    def to_coordinates(self, coordinates: Float[Any, "*batch size"], point: Point) -> Point:
        """Convert the log density and its gradient from the position x to the coordinates z.

        The value gains the log Jacobian, sum(log D). With g the gradient in x, the gradient in z is
        L^T (g D + D' / D), where D' = k / (v^2 + 1)^(3/2).
        """
        v = coordinates @ self.factor.mT
        derivatives = self.derivatives(v)
        log = np.log if isinstance(v, np.ndarray) else jnp.log
        gradient = point.gradient * derivatives + self.skew / (v * v + 1) ** 1.5 / derivatives
        return Point(coordinates, point.value + log(derivatives).sum(-1), gradient @ self.factor)

    def unskew(self, positions: np.ndarray) -> np.ndarray:
        """Invert the skewing map: the v at which x is each of these positions.

        With y = x - c + k, it is v = (s y - k sqrt(y^2 + s^2 - k^2)) / (s^2 - k^2).
        """
        shifted = positions - self.centre + self.skew
        difference_of_squares = self.scale**2 - self.skew**2
        root = np.sqrt(shifted**2 + difference_of_squares)
        return (self.scale * shifted - self.skew * root) / difference_of_squares

    def coordinates(self, position: np.ndarray) -> np.ndarray:
        """The coordinates z of a position, which inverts ``position``."""
        return np.linalg.solve(self.factor, self.unskew(position)[..., None])[..., 0]


def linear_preconditioner(centre: np.ndarray, factor: np.ndarray) -> Preconditioner:
    """The map without skew, x = centre + factor @ z."""
    scale = np.linalg.norm(factor, axis=-1)
    return Preconditioner(centre, scale, 0 * scale, factor / scale[..., None])


def fit_preconditioner(
    preconditioner: Preconditioner,
    positions: Float[np.ndarray, "*batch draws size"],
    effective_count: int | None = None,
) -> Preconditioner:
    """Fit a new preconditioner to draws, staying near the old one if they are few.

    The centre, scale and skew match three quantiles of each entry. If v is standard normal, those
    at v = -t, 0 and t satisfy

        high - low = 2 s t        high + low - 2 median = 2 k (sqrt(t^2 + 1) - 1)

    The factor is a Cholesky root of the covariance of the unskewed draws. ``effective_count`` is
    the number of independent draws that they are worth, which by default is their number.
    """
    count, size = effective_count or positions.shape[-2], positions.shape[-1]
    low, median, high = np.quantile(positions, _QUANTILE_LEVELS, axis=-2)
    weight = count / (count + _PRIOR_DRAWS_FOR_SCALE)
    # The floor keeps the scale positive if the draws have not moved.
    sample_scale = np.maximum((high - low) / (2 * _QUANTILE_Z), 1e-3 * preconditioner.scale)
    scale = sample_scale**weight * preconditioner.scale ** (1 - weight)
    sample_skew = (high + low - 2 * median) / (2 * (np.hypot(_QUANTILE_Z, 1) - 1))
    skew = sample_skew * count / (count + _PRIOR_DRAWS_FOR_SKEW)
    skewed = Preconditioner(
        median, scale, np.clip(skew, -_MAX_SKEW * scale, _MAX_SKEW * scale), None
    )
    v = skewed.with_point_axis().unskew(positions)
    weight = count / (count + _PRIOR_DRAWS_PER_ENTRY * size)
    centred = v - v.mean(-2, keepdims=True)
    sample_covariance = centred.mT @ centred / (positions.shape[-2] - 1)
    covariance = (
        weight * sample_covariance + (1 - weight) * preconditioner.factor @ preconditioner.factor.mT
    )
    return skewed._replace(factor=np.linalg.cholesky(covariance + 1e-10 * np.eye(size)))
