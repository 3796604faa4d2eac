"""The check of the gradient, at a cost that does not grow with the number of places.

In a spatial model, a parameter may have an entry for each of hundreds of places. Then
``gradient``'s check runs along one line for each parameter, which moves it in all the places.
"""

import numpy as np

from lawpal_jax.fitting.diagnose.gradient import Mismatch, check_gradients
from lawpal_jax.fitting.optimise.curvature import Matrices
from lawpal_jax.fitting.optimise.places import PlaceEntries
from lawpal_jax.fitting.target.evaluation import Evaluator, Point, unit_indices

# The most that an entry moves along one unit of its line, on a log or logit scale. On any other
# scale this is multiplied by the entry's magnitude, if that is over 1.
_MAX_MOVE = 0.1


def check_unit_gradients(evaluator: Evaluator, centres: np.ndarray, factors: Matrices) -> Mismatch:
    """Check each unit's gradient around its centre, entry by entry unless there are many places.

    With many, each parameter is moved in all the places at once, and they share its verdict.
    ``factors`` are square roots of the covariances at the centres.
    """
    if not (entries := PlaceEntries.of(evaluator.density())).are_many:
        return check_gradients(evaluator, centres, factors, evaluator.space.is_bounded)
    directions, sds = entries.joint_moves(), np.linalg.norm(factors, axis=2)
    longest = _MAX_MOVE * np.where(
        evaluator.space.is_bounded, 1.0, np.maximum(np.abs(centres), 1.0)
    )
    # A move of sd / sqrt(places) in every place is about one sd in all.
    scales = np.where(sds > 0, np.minimum(sds / len(entries.per_place) ** 0.5, longest), longest)

    def along_lines(positions: np.ndarray, units: np.ndarray | None = None) -> Point:
        """The density as a function of the distance moved along each of ``directions``."""
        units = unit_indices(positions, units)
        _, values, gradients = evaluator(
            centres[units] + positions @ directions * scales[units], units
        )
        return Point(
            positions.astype(evaluator.dtype), values, gradients * scales[units] @ directions.T
        )

    origins, identity = np.zeros((len(centres), len(directions))), np.eye(len(directions))
    is_bounded = np.ones(len(directions), bool)
    mismatch = check_gradients(along_lines, origins, origins[..., None] + identity, is_bounded)
    return Mismatch(*(flags @ directions for flags in mismatch))
