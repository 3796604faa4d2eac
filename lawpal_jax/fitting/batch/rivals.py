"""Modes that a panel's chains miss, since they all start at one optimum."""

from collections.abc import Sequence

import numpy as np

from lawpal_jax.fitting.density import Density, Point
from lawpal_jax.fitting.laplace import curvature_at
from lawpal_jax.fitting.mcmc.masses import nearest_mode
from lawpal_jax.fitting.mcmc.modes import distinct_optima
from lawpal_jax.fitting.search import Surface, search

_MOST_ITERATIONS = 200


def _unvisited_share(surface: Surface, starts: np.ndarray, draws: np.ndarray) -> float:
    """By the normal approximations at the optima that are found from ``starts``."""
    points = surface(starts)
    valid = Point(*(column[np.isfinite(points.value)] for column in points))
    modes = distinct_optima(
        search(surface, valid, _MOST_ITERATIONS), lambda position: curvature_at(surface, position)
    )
    visited = set(nearest_mode(modes, draws).tolist()) if len(modes) > 1 else {0}
    return sum(mode.share for number, mode in enumerate(modes) if number not in visited)


def _missed_in_unit(
    density: Density, best: np.ndarray, is_own: np.ndarray, prior: np.ndarray, draws: np.ndarray
) -> float:
    """In its own entries, given the shared ones."""

    def given_shared(rows: np.ndarray) -> Point:
        positions = np.tile(best, (len(rows), 1))
        positions[:, is_own] = rows
        points = density(positions)
        return Point(rows, points.value, points.gradient[:, is_own])

    if not is_own.any():
        return 0.0
    return _unvisited_share(given_shared, np.vstack([best, prior])[:, is_own], draws[:, is_own])


def missed_shares(
    joint: Density,
    units: Sequence[Density],
    places: np.ndarray,
    is_shared: np.ndarray,
    best: np.ndarray,
    prior: np.ndarray,
    draws: np.ndarray,
) -> list[float]:
    """For each unit, the share of the mass in modes that hold no draw.

    ``best`` and ``draws`` are the whole panel's, and ``places`` has each unit's entries in them.
    ``prior`` has draws for one unit, from which to search.
    """
    starts = np.tile(best, (1 + len(prior), 1))
    starts[1:, places[0][is_shared]] = prior[:, is_shared]
    common = _unvisited_share(joint, starts, draws)
    return [
        max(common, _missed_in_unit(unit, best[own], ~is_shared, prior, draws[:, own]))
        for unit, own in zip(units, places, strict=True)
    ]
