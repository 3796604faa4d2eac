"""The check of a gradient, at a cost that does not grow with the number of places."""

import numpy as np

from lawpal_jax.fitting.diagnose.gradient import Mismatch, check_gradients
from lawpal_jax.fitting.optimise.curvature import Matrices
from lawpal_jax.fitting.optimise.places import PlaceEntries
from lawpal_jax.fitting.target.evaluation import Evaluator, Point, units_of

# On a log or logit scale, the most that an entry moves along one unit of its line.
_LONGEST_MOVE = 0.1


def checked_gradients(evaluator: Evaluator, centres: np.ndarray, factors: Matrices) -> Mismatch:
    """With many places, each parameter is moved in all of them at once, and is judged as one."""
    if not (entries := PlaceEntries.of(evaluator.density())).are_many:
        return check_gradients(evaluator, centres, factors, evaluator.space.is_bounded)
    directions, sds = entries.together(), np.linalg.norm(factors, axis=2)
    longest = _LONGEST_MOVE * np.where(
        evaluator.space.is_bounded, 1.0, np.maximum(np.abs(centres), 1.0)
    )
    scales = np.where(sds > 0, np.minimum(sds / len(entries.own) ** 0.5, longest), longest)

    def along_lines(positions: np.ndarray, units: np.ndarray | None = None) -> Point:
        units = units_of(positions, units)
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
