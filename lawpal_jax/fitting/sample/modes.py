"""Find each unit's posterior modes among the ends of its searches, and start the chains there.

Each mode has a Laplace approximation: a normal at its position m, whose covariance L L^T is the
inverse of minus the Hessian of the log density. L is held in ``factor``. By that approximation, the
mode's mass is proportional to p(m) |det L|.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lawpal_jax.fitting.optimise.curvature import covariance_root, curvature
from lawpal_jax.fitting.target.evaluation import Point, Surface, select_units
from lawpal_jax.shapes import Float, Int, UInt32

# In log density: an optimum this far below the best has too little mass to be worth a Hessian.
_MAX_MODE_DEPTH = 15.0
# A mode with less of the mass gets no chain. Each further mode costs a chain.
_MIN_SHARE = 0.002


class Mode(NamedTuple):
    """A local maximum of the posterior, with its Laplace approximation."""

    point: Point
    factor: Float[np.ndarray, "size size"]
    """A square root of the covariance of the normal approximation."""
    share: float = 1.0
    """The mode's share of the posterior's mass. At first it comes from that approximation."""


class ModeSearch(NamedTuple):
    """What the searches found of one unit's posterior, before any sampling."""

    modes: list[Mode]
    tried: Point
    """The starts, and if importance sampling is to follow, every point that the searches tried."""


class ChainStart(NamedTuple):
    """Where one chain begins, and the normal approximation of the mode that it begins in."""

    unit: int
    mode: int
    """The index of that mode among its unit's."""
    centre: Float[np.ndarray, " size"]
    factor: Float[np.ndarray, "size size"]
    position: Float[np.ndarray, " size"]
    seed: UInt32[np.ndarray, " 2"]
    """The raw data of the chain's random key."""


def find_modes(
    surface: Surface, ends: Point, is_free: np.ndarray | None = None
) -> list[list[Mode]]:
    """Cluster the end points of each unit's searches into modes, with the largest share first.

    ``ends`` has axes of units and searches, with each unit's highest first. That one is always a
    mode. The highest point not yet assigned is another if its Hessian is negative definite and a
    Newton step from it is under one sd. Any end within two sds of a mode belongs to that mode. With
    ``is_free``, the modes have only those entries.
    """
    free = slice(None) if is_free is None else is_free
    modes = [list[Mode]() for _ in ends.value]
    points = Point(ends.position[..., free], ends.value, ends.gradient[..., free])
    is_unassigned = ends.value >= ends.value[:, :1] - _MAX_MODE_DEPTH
    while (units := np.flatnonzero(is_unassigned.any(1))).size:
        rows = is_unassigned[units].argmax(1)
        candidates = points.take((units, rows))
        in_all_entries = curvature(select_units(surface, units), ends.position[units, rows])
        curvatures = in_all_entries[:, free][..., free]
        factors = covariance_root(curvatures)
        is_stationary = np.linalg.norm(candidates.gradient[:, None] @ factors, axis=(1, 2)) < 1
        is_mode = (is_stationary & (np.linalg.eigvalsh(curvatures)[:, 0] > 0)) | (rows == 0)
        gaps = np.linalg.solve(factors, (points.position[units] - candidates.position[:, None]).mT)
        is_unassigned[units] &= ~(is_mode[:, None] & (np.linalg.norm(gaps, axis=1) < 2))
        is_unassigned[units, rows] = False
        for row in np.flatnonzero(is_mode):
            modes[units[row]].append(Mode(candidates.take(row), factors[row]))
    return [*map(_with_laplace_shares, modes)]


def _with_laplace_shares(modes: list[Mode]) -> list[Mode]:
    """The modes with their shares by the Laplace approximation, largest first."""
    log_masses = np.array([mode.point.value + np.linalg.slogdet(mode.factor)[1] for mode in modes])
    shares = np.exp(log_masses - np.logaddexp.reduce(log_masses))
    with_shares = [
        mode._replace(share=float(share)) for mode, share in zip(modes, shares, strict=True)
    ]
    return sorted(with_shares, key=lambda mode: -mode.share)


def main_modes(modes: list[Mode]) -> list[Mode]:
    """The largest mode, and any other with enough of the mass to get a chain."""
    return [modes[0], *(mode for mode in modes[1:] if mode.share >= _MIN_SHARE)]


def normal_log_density(positions: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The log density at each row of ``positions``, for covariance ``factor @ factor.T``."""
    squares = (np.linalg.solve(factor, (positions - centre).T) ** 2).sum(0)
    return -(squares + len(centre) * np.log(2 * np.pi)) / 2 - np.linalg.slogdet(factor)[1]


def nearest_mode(
    modes: list[Mode], positions: Float[np.ndarray, "rows size"]
) -> Int[np.ndarray, " rows"]:
    """For each position, the index of the mode whose share times normal density is highest."""
    log_densities = [
        np.log(mode.share) + normal_log_density(positions, mode.point.position, mode.factor)
        for mode in modes
    ]
    return np.argmax(log_densities, axis=0)


def chain_starts(
    surface: Surface, modes: Sequence[list[Mode]], chains: int, seeds: Iterable[int]
) -> list[ChainStart]:
    """Draw a start for every chain of every unit, from the normal approximation of its mode.

    Each lesser mode gets one chain, and the largest gets the rest, but at least one. So a unit with
    many modes has more than ``chains``.
    """
    starts, offsets = [], []
    for unit, (unit_modes, seed) in enumerate(zip(modes, seeds, strict=True)):
        others, rng = list(range(1, len(unit_modes))), np.random.default_rng([seed, 1])
        for index in [0] * max(chains - len(others), 1) + others:
            (centre, *_), factor, _ = unit_modes[index]
            offsets.append((factor @ rng.standard_normal(len(centre))).astype(centre.dtype))
            chain_seed = rng.integers(2**32, size=2, dtype=np.uint32)
            starts.append(ChainStart(unit, index, centre, factor, centre, chain_seed))
    units = np.array([start.unit for start in starts])
    centres = np.array([start.centre for start in starts])
    peak_values = np.array([modes[start.unit][start.mode].point.value for start in starts])
    moves = np.array(offsets)
    # Halve a start's offset while its log density is implausibly low. A typical draw from a normal
    # lies size / 2 below the peak, and a start may lie up to 2 size + 5 below.
    for _ in range(30):
        is_low = surface(centres + moves, units).value <= peak_values - 2 * centres.shape[1] - 5
        if not is_low.any():
            break
        moves[is_low] /= 2
    return [
        start._replace(position=position)
        for start, position in zip(starts, centres + moves, strict=True)
    ]
