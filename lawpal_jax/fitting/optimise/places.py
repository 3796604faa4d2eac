"""A search among hundreds of parameters, most of which belong to one place each.

A place's parameters act mostly on its own counts. So one gradient, with a parameter moved in all
the places at once, gives a column of every place's curvature. That rough curvature steers BFGS,
which would otherwise need an iteration for each entry to learn it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lawpal_jax.fitting.optimise.curvature import Matrices, curvature, diagonals
from lawpal_jax.fitting.optimise.search import Optima, search
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.evaluation import Evaluator, Point, Surface, among
from lawpal_jax.model.declaration import parameter_axes
from lawpal_jax.progress import reached, talking
from lawpal_jax.shapes import Bool, Float, Int

# Up to this many entries, the plain search measures the whole curvature often enough.
_MOST_IN_PLAIN_SEARCH = 50
# The iterations between measurements of the curvature, and a gain too small to go on for.
_ITERATIONS_PER_ROUND = 15
_MIN_GAIN_PER_ROUND = 1e-3


class PlaceEntries(NamedTuple):
    """Which entries of a position belong to each place, and which are shared."""

    own: Int[np.ndarray, "places slots"]
    shared: Int[np.ndarray, " shared"]

    @classmethod
    def of(cls, density: LogDensity) -> "PlaceEntries":
        """A parameter belongs to the places if its declared shape has the blocks' stratum."""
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
        return self.own.size + self.shared.size

    @property
    def are_many(self) -> bool:
        return self.own.size > 0 and self.size > _MOST_IN_PLAIN_SEARCH

    def together(self) -> Bool[np.ndarray, "directions size"]:
        """The entries that move together: each slot in all the places, then each shared one."""
        return np.array(
            [np.isin(np.arange(self.size), entries) for entries in (*self.own.T, *self.shared)]
        )

    def groups(self) -> list[Int[np.ndarray, " entries"]]:
        """Each place's entries, and then the shared ones. No group is empty."""
        return [group for group in (*self.own, self.shared) if group.size]

    def in_same_group(self) -> Bool[np.ndarray, "size size"]:
        place_of_entry = np.full(self.size, -1)
        place_of_entry[self.own] = np.arange(len(self.own))[:, None]
        return place_of_entry == place_of_entry[:, None]


def rough_curvature(surface: Surface, points: Point, entries: PlaceEntries) -> Matrices:
    """What a move in one place does to the others is counted as its effect on itself."""
    directions, slots = entries.together(), entries.own.shape[1]
    width = float(np.finfo(points.position.dtype).eps) ** 0.35
    moved = surface(points.position[:, None] + width * directions)
    gradient_falls = (points.gradient[:, None] - moved.gradient).astype(float) / width
    matrices = directions[:slots].T @ gradient_falls[:, :slots] * entries.in_same_group()
    matrices[:, entries.shared] = gradient_falls[:, slots:]
    matrices[:, :, entries.shared] = gradient_falls[:, slots:].mT
    return (matrices + matrices.mT) / 2


def full_curvature(evaluator: Evaluator, positions: Float[np.ndarray, "units size"]) -> Matrices:
    """``curvature``, at half its cost where the rough one can set the widths of its differences."""
    if not (entries := PlaceEntries.of(evaluator.density())).are_many:
        return curvature(evaluator, positions)
    rough = rough_curvature(evaluator, evaluator(positions), entries)
    return curvature(evaluator, positions, diagonals(rough))


def _cautious_inverse(matrices: Matrices, gradients: np.ndarray) -> Matrices:
    """With its signs made right, and such that Newton's step is at most 1 along each axis."""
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
    units, count, _ = starts.position.shape
    lane_units = np.repeat(np.arange(units), count)
    points = Point(
        *(np.array(column).reshape(len(lane_units), *column.shape[2:]) for column in starts)
    )
    iterations, lanes = np.zeros(len(lane_units), int), np.flatnonzero(np.isfinite(points.value))
    for done in range(0, max_iterations, _ITERATIONS_PER_ROUND):
        subset, before = among(surface, lane_units[lanes]), points.take(lanes)
        inverse_hessian = _cautious_inverse(
            rough_curvature(subset, before, entries), before.gradient
        )
        length = min(_ITERATIONS_PER_ROUND, max_iterations - done)
        with talking(False):  # One round's progress says little of the whole search's.
            optima = search(
                subset, before.take(np.s_[:, None]), length, inverse_hessian=inverse_hessian
            )
        reached((done + length) / max_iterations)
        points.put(lanes, optima.best)
        iterations[lanes] += optima.iterations[:, 0]
        if not (lanes := lanes[optima.best.value > before.value + _MIN_GAIN_PER_ROUND]).size:
            break
    ends = Point(*(column.reshape(units, count, *column.shape[1:]) for column in points))
    return Optima.in_order(ends, iterations.reshape(units, count))


def searcher_for(entries: PlaceEntries) -> Callable[[Surface, Point, int], Optima]:
    return partial(search_by_places, entries) if entries.are_many else search
