"""A search among hundreds of parameters, most of which belong to one place each.

A place's parameters act mostly on that place's counts. So if a parameter is moved in all the places
at once, one difference of gradients gives a column of every place's curvature. This rough curvature
costs a gradient for each of a place's entries and for each shared one, whatever the number of
places. It starts off BFGS, which would otherwise need an iteration for each entry to learn it.

A "slot" is one of the entries that every place has, such as its transmission rate.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lawpal_jax.fitting.optimise.curvature import Matrices, curvature, diagonals
from lawpal_jax.fitting.optimise.search import Optima, search
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.evaluation import Evaluator, Point, Surface, select_units
from lawpal_jax.model.declaration import parameter_axes
from lawpal_jax.progress import report_progress, showing_progress
from lawpal_jax.shapes import Bool, Float, Int

# Up to this many entries, the plain search measures the whole curvature often enough.
_MAX_SIZE_FOR_PLAIN_SEARCH = 50
# The iterations between measurements of the rough curvature.
_ITERATIONS_PER_ROUND = 15
# A search ends after a round that gains less than this in log density.
_MIN_GAIN_PER_ROUND = 1e-3


class PlaceEntries(NamedTuple):
    """The indices in a position of each place's entries, and of the shared entries."""

    per_place: Int[np.ndarray, "places slots"]
    shared: Int[np.ndarray, " shared"]

    @classmethod
    def of(cls, density: LogDensity) -> "PlaceEntries":
        """Sort a density's entries into the places' and the shared ones.

        A parameter belongs to the places if its declared shape has the blocks' stratum.
        """
        model, stratum, offset = density.estimator.model, density.estimator.blocks, 0
        places = len(model.strata[stratum]) if stratum else 1
        per_place = [np.zeros((places, 0), int)]
        for path, shape in density.space.layout:
            axes, indices = parameter_axes(model, path), offset + np.arange(math.prod(shape))
            if stratum in axes and shape[axes.index(stratum)] == places:
                per_place.append(np.moveaxis(indices.reshape(shape), axes.index(stratum), 0))
            offset += len(indices)
        table = np.hstack([part.reshape(places, part.size // places) for part in per_place])
        return cls(table, np.setdiff1d(np.arange(offset), table))

    @property
    def size(self) -> int:
        return self.per_place.size + self.shared.size

    @property
    def are_many(self) -> bool:
        """Whether places have entries, and there are too many in all for the plain search."""
        return self.per_place.size > 0 and self.size > _MAX_SIZE_FOR_PLAIN_SEARCH

    def joint_moves(self) -> Bool[np.ndarray, "directions size"]:
        """A mask for each joint move: one for each slot in all places, then each shared entry."""
        return np.array(
            [
                np.isin(np.arange(self.size), entries)
                for entries in (*self.per_place.T, *self.shared)
            ]
        )

    def groups(self) -> list[Int[np.ndarray, " entries"]]:
        """Each place's entries, and then the shared ones. No group is empty."""
        return [group for group in (*self.per_place, self.shared) if group.size]

    def in_same_group(self) -> Bool[np.ndarray, "size size"]:
        """Whether two entries belong to the same place, or are both shared."""
        place_of_entry = np.full(self.size, -1)
        place_of_entry[self.per_place] = np.arange(len(self.per_place))[:, None]
        return place_of_entry == place_of_entry[:, None]


def rough_curvature(surface: Surface, points: Point, entries: PlaceEntries) -> Matrices:
    """Approximate the curvature by forward differences, moving all the places at once.

    The curvature between different places is taken as 0. What the other places' moves do to a
    place's gradient is therefore counted as the effect of its own move.
    """
    directions, slots = entries.joint_moves(), entries.per_place.shape[1]
    width = float(np.finfo(points.position.dtype).eps) ** 0.35
    moved = surface(points.position[:, None] + width * directions)
    gradient_falls = (points.gradient[:, None] - moved.gradient).astype(float) / width
    matrices = directions[:slots].T @ gradient_falls[:, :slots] * entries.in_same_group()
    matrices[:, entries.shared] = gradient_falls[:, slots:]
    matrices[:, :, entries.shared] = gradient_falls[:, slots:].mT
    return (matrices + matrices.mT) / 2


def full_curvature(evaluator: Evaluator, positions: Float[np.ndarray, "units size"]) -> Matrices:
    """The full curvature. With many places, the rough one replaces the first of its two passes."""
    if not (entries := PlaceEntries.of(evaluator.density())).are_many:
        return curvature(evaluator, positions)
    rough = rough_curvature(evaluator, evaluator(positions), entries)
    return curvature(evaluator, positions, diagonals(rough))


def _cautious_inverse(matrices: Matrices, gradients: np.ndarray) -> Matrices:
    """A positive definite inverse of each curvature, for a Newton step of limited length.

    Each eigenvalue is replaced by its absolute value, and raised if the step along its eigenvector
    would be longer than 1.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    gradient_sizes = np.abs(gradients[:, None] @ eigenvectors)
    return (
        eigenvectors
        / np.maximum(np.abs(eigenvalues)[:, None], gradient_sizes + 1e-8)
        @ eigenvectors.mT
    )


def search_by_places(
    entries: PlaceEntries, surface: Surface, starts: Point, max_iterations: int
) -> Optima:
    """Maximise as ``search`` does, but restart BFGS from the rough curvature in each round."""
    units, count, _ = starts.position.shape
    lane_units = np.repeat(np.arange(units), count)
    points = Point(
        *(np.array(column).reshape(len(lane_units), *column.shape[2:]) for column in starts)
    )
    iterations, lanes = np.zeros(len(lane_units), int), np.flatnonzero(np.isfinite(points.value))
    for done in range(0, max_iterations, _ITERATIONS_PER_ROUND):
        subset, before = select_units(surface, lane_units[lanes]), points.take(lanes)
        inverse_hessian = _cautious_inverse(
            rough_curvature(subset, before, entries), before.gradient
        )
        length = min(_ITERATIONS_PER_ROUND, max_iterations - done)
        with showing_progress(False):  # One round's progress says little of the whole search's.
            optima = search(
                subset, before.take(np.s_[:, None]), length, inverse_hessian=inverse_hessian
            )
        report_progress((done + length) / max_iterations)
        points.put(lanes, optima.best)
        iterations[lanes] += optima.iterations[:, 0]
        if not (lanes := lanes[optima.best.value > before.value + _MIN_GAIN_PER_ROUND]).size:
            break
    ends = Point(*(column.reshape(units, count, *column.shape[1:]) for column in points))
    return Optima.in_order(ends, iterations.reshape(units, count))


def searcher_for(entries: PlaceEntries) -> Callable[[Surface, Point, int], Optima]:
    """Choose ``search_by_places`` for a model of many places, and ``search`` for any other."""
    return partial(search_by_places, entries) if entries.are_many else search
