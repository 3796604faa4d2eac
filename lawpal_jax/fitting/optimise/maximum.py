"""Find each unit's maximum: search, measure the curvature, and if in doubt search more widely."""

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
from lawpal_jax.fitting.thresholds import MAX_NEWTON_GAIN, SUSPECT_MISFIT
from lawpal_jax.progress import waiting
from lawpal_jax.shapes import Bool, Float, Int

# On a log or logit scale, 12 or -12 stands for the bound: exp(-12) is 6e-6.
_BOUND_POSITION = 12.0
# An entry is put at a bound if that loses less than the first of these in log density, while the
# opposite bound loses more than the second.
_NEGLIGIBLE_LOSS = 1e-4
_CLEAR_LOSS = 2.0

Searcher = Callable[[Evaluator, Point, int], Optima]
"""A search, as a function of the evaluator, the starts and the limit on iterations."""


class Maxima(NamedTuple):
    """The best point of each unit, and how it was found. Arrays have a row for each unit."""

    points: Point
    normal: Laplace
    iterations: Int[np.ndarray, " units"]
    values_by_start: Float[np.ndarray, "units starts"]
    """The value at which each search ended, highest first, padded with minus infinity."""


def snap_to_bounds(
    evaluator: Evaluator, points: Point, is_flat: Bool[np.ndarray, "units size"]
) -> Point:
    """Move flat entries to a bound, where that loses nothing and the opposite bound loses much.

    The move leaves the other entries just off the crest of any ridge, where the optimum can look
    like a saddle. So the curvature must be measured before it.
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


def laplace_at(evaluator: Evaluator, points: Point) -> Laplace:
    """The Laplace approximation at each unit's point, without any false curvature."""
    is_bounded, matrices = evaluator.space.is_bounded, full_curvature(evaluator, points.position)
    matrices = without_false_curvature(evaluator, points, matrices, is_bounded)
    return laplace(points, matrices, is_bounded)


def misfits(evaluator: Evaluator, positions: np.ndarray) -> Float[np.ndarray, " units"]:
    """How far each unit's log-likelihood lies below a random walk's, for each count."""
    totals = np.sum(evaluator.evaluate_with_terms(positions)[1].terms, axis=1)
    return misfit(evaluator.stack.density.aligned, totals)


def maximise(
    evaluator: Evaluator,
    starts: Point,
    seeds: np.ndarray,
    max_iterations: int,
    searcher: Searcher | None = None,
) -> Maxima:
    """Search from each unit's starts, and return its best point with the Laplace approximation.

    Searches from nearby starts can agree on a poor optimum. So a unit is searched again from widely
    scattered starts if it fits badly or has a flat entry, unless it ran out of iterations. Among
    many places some entry is nearly always flat, so there only a bad fit prompts that.
    """
    entries = PlaceEntries.of(evaluator.density())
    searcher = searcher or searcher_for(entries)
    with waiting("Searching for the maximum"):
        optima = searcher(evaluator, starts, max_iterations)
    with waiting("Measuring the curvature at the estimate"):
        normal = laplace_at(evaluator, optima.best)
    points = snap_to_bounds(evaluator, optima.best, normal.flat)
    iterations = optima.iterations[:, 0]
    # The extra first column is for the result of a wider search.
    values = np.pad(optima.ends.value, ((0, 0), (1, 0)), constant_values=-np.inf)
    is_suspect = misfits(evaluator, points.position) > SUSPECT_MISFIT
    is_suspect |= normal.flat.any(1) & (not entries.are_many)
    if (units := np.flatnonzero(is_suspect & (iterations < max_iterations))).size:
        with waiting("Searching more widely"):
            subset, subset_seeds = evaluator.take(units), seeds[units]
            # With priors, the first start may be only a draw from them, and so a poor centre.
            centres = points.position if evaluator.space.ordered_priors else starts.position[:, 0]
            wider = searcher(
                subset, wider_starts(subset, centres[units], subset_seeds), max_iterations
            )
        is_better = wider.best.value >= points.value[units] + MAX_NEWTON_GAIN
        if (units := units[is_better]).size:
            subset, best = evaluator.take(units), wider.best.take(is_better)
            for column, new in zip(normal, new_normal := laplace_at(subset, best), strict=True):
                column[units] = new
            points.put(units, snap_to_bounds(subset, best, new_normal.flat))
            iterations[units], values[units, 0] = wider.iterations[is_better, 0], best.value
    return Maxima(points, normal, iterations, -np.sort(-values, axis=1))
