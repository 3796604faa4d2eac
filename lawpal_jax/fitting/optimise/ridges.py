"""Find and remove false curvature: a trace that is too slight to identify a parameter.

A likelihood is seldom exactly level. Along a ridge or on a plateau it keeps a trace of curvature,
from the variance of a count or from a search that stopped just off the crest. That gives a vast and
meaningless standard error.

On a log or logit scale, the size of the sd gives it away (``are_ridges``). An unbounded entry has
no natural scale, so there the likelihood is evaluated (``without_false_curvature``). If the
curvature is true, a move of k sds lowers the log density by k^2 / 2.

A ``factor`` here is a square root of the covariance. Each of its columns is a direction, with the
length of one sd.
"""

from typing import NamedTuple

import numpy as np

from lawpal_jax.fitting.target.evaluation import Point, Surface
from lawpal_jax.fitting.thresholds import MAX_MEANINGFUL_SD
from lawpal_jax.shapes import Bool, Float

# Over one sd, the curvature predicts a fall of 0.5. A plateau falls by under a tenth of that.
_PLATEAU_FALL = 0.05
# Over a tenth of an sd it predicts 0.005. A straight line that leaves a curved ridge falls at least
# 100 times as far.
_RIDGE_MOVE = 0.1
_RIDGE_FALL = 0.5


class _SuspectCurvature(NamedTuple):
    """A part of one unit's curvature that may be false, and the test that decides.

    It is false if, for each of the ``moves``, the fall in log density lies in ``fall_range``.
    """

    unit: int
    moves: Float[np.ndarray, "moves size"]
    fall_range: tuple[float, float]
    curvature: Float[np.ndarray, "size size"]


def _is_wide(
    factor: np.ndarray, position: np.ndarray, is_bounded: np.ndarray
) -> Bool[np.ndarray, "*units size directions"]:
    """Whether one sd along each direction moves each entry by a meaninglessly large amount.

    An unbounded entry has no natural scale, so its move is measured against its magnitude.
    """
    return (
        np.abs(factor) > MAX_MEANINGFUL_SD * np.where(is_bounded, 1.0, np.abs(position))[..., None]
    )


def are_ridges(
    factor: Float[np.ndarray, "*units size directions"],
    position: np.ndarray,
    is_bounded: np.ndarray,
) -> Bool[np.ndarray, "*units directions"]:
    """Which directions are ridges, along which entries trade off over a meaninglessly wide range.

    At least two entries must be wide, since one alone is just as wide when its estimate lies near a
    bound, or near 0. At least one of them must be bounded, since two unbounded entries that are
    near 0 are no sign of a ridge.
    """
    is_wide = _is_wide(factor, position, is_bounded)
    return (is_wide.sum(-2) > 1) & is_wide[..., is_bounded, :].any(-2)


def ridge_entries(
    factor: np.ndarray, position: np.ndarray, is_bounded: np.ndarray
) -> Bool[np.ndarray, "*units size"]:
    """Which entries trade off along the directions that ``are_ridges`` finds."""
    ridges = factor * are_ridges(factor, position, is_bounded)[..., None, :]
    return _is_wide(ridges, position, is_bounded).sum(-1) > 0


def _find_suspects(
    positions: Float[np.ndarray, "units size"],
    matrices: Float[np.ndarray, "units size size"],
    is_bounded: np.ndarray,
) -> list[_SuspectCurvature]:
    """List the possible plateaus and ridges of every unit, each with its test."""
    diagonals, suspects = np.diagonal(matrices, axis1=1, axis2=2), list[_SuspectCurvature]()
    sds = np.where(diagonals > 0, np.maximum(diagonals, 1e-300) ** -0.5, 0.0)
    # A possible plateau: an unbounded entry whose conditional sd exceeds its magnitude. A plateau
    # stretches away from 0, so the test moves that way.
    for unit, entry in np.argwhere(~is_bounded & (sds > np.abs(positions))).tolist():
        is_entry = np.arange(len(is_bounded)) == entry
        move = is_entry * np.copysign(sds[unit], positions[unit])
        row_and_column = matrices[unit] * (is_entry | is_entry[:, None])
        suspects.append(
            _SuspectCurvature(unit, move[None], (-_PLATEAU_FALL, _PLATEAU_FALL), row_and_column)
        )
    # A possible ridge: a direction that is wide in two entries or more. The test moves both ways.
    eigenvalues, eigenvectors = np.linalg.eigh(matrices * sds[:, :, None] * sds[:, None])
    positive_eigenvalues = np.where(eigenvalues > 0, eigenvalues, np.inf)
    factors = sds[:, :, None] * eigenvectors / np.sqrt(positive_eigenvalues)[:, None]
    for unit, column in np.argwhere(_is_wide(factors, positions, is_bounded).sum(1) > 1).tolist():
        axis = factors[unit, :, column]
        moves = _RIDGE_MOVE * np.array([axis, -axis])
        # An axis a has a^T H a = 1, so the part of the curvature H along it is (H a) (H a)^T.
        curvature_times_axis = matrices[unit] @ axis
        along_axis = np.outer(curvature_times_axis, curvature_times_axis)
        suspects.append(_SuspectCurvature(unit, moves, (_RIDGE_FALL, np.inf), along_axis))
    return suspects


def without_false_curvature(
    surface: Surface,
    optima: Point,
    matrices: Float[np.ndarray, "units size size"],
    is_bounded: np.ndarray,
) -> Float[np.ndarray, "units size size"]:
    """Each unit's curvature, minus the parts that the log density's values contradict.

    Most optima have no suspect part, and then nothing is evaluated.
    """
    corrected = np.array(matrices, float)
    finite = np.where(np.isfinite(corrected).all((1, 2), keepdims=True), corrected, 0.0)
    if is_bounded.all() or not (suspects := _find_suspects(optima.position, finite, is_bounded)):
        return corrected
    counts = [len(suspect.moves) for suspect in suspects]
    positions = np.concatenate(
        [optima.position[suspect.unit] + suspect.moves for suspect in suspects]
    )
    values = surface(positions, np.repeat([suspect.unit for suspect in suspects], counts)).value
    values_by_suspect = np.split(values, np.cumsum(counts)[:-1])
    for suspect, moved_values in zip(suspects, values_by_suspect, strict=True):
        falls, (low, high) = optima.value[suspect.unit] - moved_values, suspect.fall_range
        if np.all((low <= falls) & (falls <= high)):
            # A row and column that were zeroed for a plateau stay 0.
            corrected[suspect.unit] -= suspect.curvature * (corrected[suspect.unit] != 0)
    return corrected
