"""Each unit's maximum: a search, the curvature there, and a wider search if that is in doubt."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lawpal_jax.fitting.optimise.curvature import Laplace, laplace
from lawpal_jax.fitting.optimise.misfit import misfit
from lawpal_jax.fitting.optimise.places import PlaceEntries, full_curvature, searcher_for
from lawpal_jax.fitting.optimise.ridges import without_false_curvature
from lawpal_jax.fitting.optimise.search import Optima
from lawpal_jax.fitting.optimise.starts import wider_starts
from lawpal_jax.fitting.target.evaluation import Evaluator, Point
from lawpal_jax.fitting.thresholds import DOUBTFUL_MISFIT, LARGEST_NEWTON_GAIN
from lawpal_jax.progress import waiting
from lawpal_jax.shapes import Float, Int

# On a log or logit scale, this is as good as the bound.
_BOUND_POSITION = 12.0
# In log density: a move to a bound may lose less than the first, if the other loses the second.
_NEGLIGIBLE_LOSS = 1e-4
_CLEAR_LOSS = 2.0

Searcher = Callable[[Evaluator, Point, int], Optima]


class Maxima(NamedTuple):
    """Arrays with a row for each unit."""

    points: Point
    normal: Laplace
    iterations: Int[np.ndarray, " units"]
    values_by_start: Float[np.ndarray, "units starts"]
    """Highest first. A place that no search filled has minus infinity."""


def snap_to_bounds(evaluator: Evaluator, points: Point, is_flat: np.ndarray) -> Point:
    """Put at its bound each flat entry that loses nothing on the way there, and much the other way.

    That leaves the other entries just off any ridge, so the curvature must be measured before.
    """
    is_candidate = (
        is_flat & evaluator.space.is_bounded & (np.abs(points.position) < _BOUND_POSITION)
    )
    points = Point(*map(np.array, points))
    for entry in np.flatnonzero(is_candidate.any(0)):
        units = np.flatnonzero(is_candidate[:, entry])
        positions = np.repeat(points.position[units, None], 2, axis=1)
        positions[..., entry] = -_BOUND_POSITION, _BOUND_POSITION
        at_bounds = evaluator.take(units)(positions)
        losses = points.value[units, None] - at_bounds.value
        snaps = (losses.min(1) < _NEGLIGIBLE_LOSS) & (losses.max(1) > _CLEAR_LOSS)
        points.put(units[snaps], at_bounds.take((snaps, losses.argmin(1)[snaps])))
    return points


def normal_at(evaluator: Evaluator, points: Point) -> Laplace:
    is_bounded, matrices = evaluator.space.is_bounded, full_curvature(evaluator, points.position)
    matrices = without_false_curvature(evaluator, points, matrices, is_bounded)
    return laplace(points, matrices, is_bounded)


def misfits(evaluator: Evaluator, positions: np.ndarray) -> Float[np.ndarray, " units"]:
    totals = np.sum(evaluator.in_full(positions)[1].terms, axis=1)
    return misfit(evaluator.stack.density.aligned, totals)


def maximise(
    evaluator: Evaluator,
    starts: Point,
    seeds: np.ndarray,
    max_iterations: int,
    searcher: Searcher | None = None,
) -> Maxima:
    """Searches near one start can agree on a poor optimum, so a doubtful one prompts more.

    Among many places some entry is nearly always flat, so there that alone is no cause for doubt.
    """
    entries = PlaceEntries.of(evaluator.density())
    searcher = searcher or searcher_for(entries)
    with waiting("Searching for the maximum"):
        optima = searcher(evaluator, starts, max_iterations)
    with waiting("Measuring the curvature at the estimate"):
        normal = normal_at(evaluator, optima.best)
    points = snap_to_bounds(evaluator, optima.best, normal.flat)
    iterations = optima.iterations[:, 0]
    values = np.pad(optima.ends.value, ((0, 0), (1, 0)), constant_values=-np.inf)
    is_suspect = misfits(evaluator, points.position) > DOUBTFUL_MISFIT
    is_suspect |= normal.flat.any(1) & (not entries.are_many)
    if (units := np.flatnonzero(is_suspect & (iterations < max_iterations))).size:
        with waiting("Searching more widely"):
            subset, subset_seeds = evaluator.take(units), seeds[units]
            # With priors, a first start may be no more than a draw from them.
            centres = points.position if evaluator.space.ordered_priors else starts.position[:, 0]
            wider = searcher(
                subset, wider_starts(subset, centres[units], subset_seeds), max_iterations
            )
        is_better = wider.best.value >= points.value[units] + LARGEST_NEWTON_GAIN
        if (units := units[is_better]).size:
            subset, best = evaluator.take(units), wider.best.take(is_better)
            for column, new in zip(normal, new_normal := normal_at(subset, best), strict=True):
                column[units] = new
            points.put(units, snap_to_bounds(subset, best, new_normal.flat))
            iterations[units], values[units, 0] = wider.iterations[is_better, 0], best.value
    return Maxima(points, normal, iterations, -np.sort(-values, axis=1))
