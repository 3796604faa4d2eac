"""Find curvature that is too slight to identify anything.

A likelihood is seldom exactly level. Along a ridge or on a plateau it keeps a trace of curvature,
from the variance of a count or from a search that stopped just off the crest. That gives a
standard error which is vast, and says nothing. On a log or logit scale its size gives it away. An
unbounded entry has no unit, so there the likelihood is asked whether it falls as the curvature
claims.
"""

from typing import NamedTuple

import numpy as np

from lawpal_jax.fitting.target.evaluation import Point, Surface
from lawpal_jax.fitting.thresholds import WIDEST_SD
from lawpal_jax.shapes import Bool, Float

# Over one sd, the curvature claims a fall of 0.5. A plateau falls by under a tenth of that.
_PLATEAU_FALL = 0.05
# Over a tenth of an sd it claims 0.005. A line that leaves a bending ridge falls 100 times as far.
_RIDGE_MOVE = 0.1
_RIDGE_FALL = 0.5


class _SuspectCurvature(NamedTuple):
    """A suspect part of one unit's curvature. It is false if each move's fall lies in the range."""

    unit: int
    moves: Float[np.ndarray, "moves size"]
    fall_range: tuple[float, float]
    curvature: Float[np.ndarray, "size size"]


def _is_wide(
    factor: np.ndarray, position: np.ndarray, is_bounded: np.ndarray
) -> Bool[np.ndarray, "*units size directions"]:
    """For an unbounded entry, its own size must stand for a unit."""
    return np.abs(factor) > WIDEST_SD * np.where(is_bounded, 1.0, np.abs(position))[..., None]


def are_ridges(
    factor: Float[np.ndarray, "*units size directions"],
    position: np.ndarray,
    is_bounded: np.ndarray,
) -> Bool[np.ndarray, "*units directions"]:
    """Which columns of a covariance's root trade entries over a range that means nothing.

    A trade takes two. One entry alone is as wide when its estimate merely lies near a bound, or
    near 0. And one of them must have a unit, since two that are near 0 are no sign of a ridge.
    """
    is_wide = _is_wide(factor, position, is_bounded)
    return (is_wide.sum(-2) > 1) & is_wide[..., is_bounded, :].any(-2)


def ridge_entries(factor: np.ndarray, position: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
    """Which entries are traded along those ridges."""
    ridges = factor * are_ridges(factor, position, is_bounded)[..., None, :]
    return _is_wide(ridges, position, is_bounded).sum(-1) > 0


def _find_suspects(
    positions: np.ndarray, matrices: np.ndarray, is_bounded: np.ndarray
) -> list[_SuspectCurvature]:
    diagonals, suspects = np.diagonal(matrices, axis1=1, axis2=2), list[_SuspectCurvature]()
    sds = np.where(diagonals > 0, np.maximum(diagonals, 1e-300) ** -0.5, 0.0)
    # A plateau stretches away from 0, and an sd on it exceeds the estimate.
    for unit, entry in np.argwhere(~is_bounded & (sds > np.abs(positions))).tolist():
        is_entry = np.arange(len(is_bounded)) == entry
        move = is_entry * np.copysign(sds[unit], positions[unit])
        row_and_column = matrices[unit] * (is_entry | is_entry[:, None])
        suspects.append(
            _SuspectCurvature(unit, move[None], (-_PLATEAU_FALL, _PLATEAU_FALL), row_and_column)
        )
    eigenvalues, eigenvectors = np.linalg.eigh(matrices * sds[:, :, None] * sds[:, None])
    positive_eigenvalues = np.where(eigenvalues > 0, eigenvalues, np.inf)
    factors = sds[:, :, None] * eigenvectors / np.sqrt(positive_eigenvalues)[:, None]
    for unit, column in np.argwhere(_is_wide(factors, positions, is_bounded).sum(1) > 1).tolist():
        axis = factors[unit, :, column]
        moves = _RIDGE_MOVE * np.array([axis, -axis])
        curvature_times_axis = matrices[unit] @ axis
        along_axis = np.outer(curvature_times_axis, curvature_times_axis)
        suspects.append(_SuspectCurvature(unit, moves, (_RIDGE_FALL, np.inf), along_axis))
    return suspects


def without_false_curvature(
    surface: Surface, optima: Point, matrices: np.ndarray, is_bounded: np.ndarray
) -> np.ndarray:
    """Each unit's curvature, less the parts that its values do not bear out.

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
            # An entry whose row has been taken out stays out.
            corrected[suspect.unit] -= suspect.curvature * (corrected[suspect.unit] != 0)
    return corrected
