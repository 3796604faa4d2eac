"""Each unit's posterior modes, and where each chain starts."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lawpal_jax.fitting.optimise.curvature import covariance_root, curvature
from lawpal_jax.fitting.target.evaluation import Point, Surface, among
from lawpal_jax.shapes import Float

# An optimum this far below the best holds no mass worth a Hessian.
_DEEPEST_MODE = 15.0
_LEAST_SHARE = 0.002


class Mode(NamedTuple):
    point: Point
    factor: np.ndarray
    """A square root of the covariance of the normal approximation."""
    share: float = 1.0
    """Its part of the posterior's mass, by that approximation."""


class ModeSearch(NamedTuple):
    """What is known of one unit's posterior before sampling."""

    modes: list[Mode]
    tried: Point
    """Points that the searches tried, if importance sampling is to follow."""


class ChainStart(NamedTuple):
    unit: int
    mode: int
    centre: np.ndarray
    factor: np.ndarray
    position: np.ndarray
    seed: np.ndarray


def find_modes(
    surface: Surface, ends: Point, is_free: np.ndarray | None = None
) -> list[list[Mode]]:
    """From each unit's searches' ends, highest first. Any within two sds of a mode belongs to it.

    The largest share comes first. The modes have only the free entries.
    """
    free, modes = slice(None) if is_free is None else is_free, [list[Mode]() for _ in ends.value]
    points = Point(ends.position[..., free], ends.value, ends.gradient[..., free])
    is_unassigned = ends.value >= ends.value[:, :1] - _DEEPEST_MODE
    while (units := np.flatnonzero(is_unassigned.any(1))).size:
        rows = is_unassigned[units].argmax(1)
        candidates = points.take((units, rows))
        curvatures = curvature(among(surface, units), ends.position[units, rows])[:, free][
            ..., free
        ]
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
    log_masses = np.array([mode.point.value + np.linalg.slogdet(mode.factor)[1] for mode in modes])
    shares = np.exp(log_masses - np.logaddexp.reduce(log_masses))
    with_shares = [
        mode._replace(share=float(share)) for mode, share in zip(modes, shares, strict=True)
    ]
    return sorted(with_shares, key=lambda mode: -mode.share)


def main_modes(modes: list[Mode]) -> list[Mode]:
    return [modes[0], *(mode for mode in modes[1:] if mode.share >= _LEAST_SHARE)]


def normal_log_density(positions: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
    squares = (np.linalg.solve(factor, (positions - centre).T) ** 2).sum(0)
    return -(squares + len(centre) * np.log(2 * np.pi)) / 2 - np.linalg.slogdet(factor)[1]


def nearest_mode(modes: list[Mode], positions: Float[np.ndarray, "rows size"]) -> np.ndarray:
    log_densities = [
        np.log(mode.share) + normal_log_density(positions, mode.point.position, mode.factor)
        for mode in modes
    ]
    return np.argmax(log_densities, axis=0)


def chain_starts(
    surface: Surface, modes: Sequence[list[Mode]], chains: int, seeds: Iterable[int]
) -> list[ChainStart]:
    """Scatter chains around each unit's main mode. Another mode gets one, if need be an extra."""
    starts, offsets = [], []
    for unit, (unit_modes, seed) in enumerate(zip(modes, seeds, strict=True)):
        others, rng = list(range(1, len(unit_modes))), np.random.default_rng([seed, 1])
        for index in [0] * max(chains - len(others), 1) + others:
            (centre, *_), factor, _ = unit_modes[index]
            offsets.append((factor @ rng.standard_normal(len(centre))).astype(centre.dtype))
            chain_seed = rng.integers(2**32, size=2, dtype=np.uint32)
            starts.append(ChainStart(unit, index, centre, factor, centre, chain_seed))
    units, centres = (
        np.array([start.unit for start in starts]),
        np.array([start.centre for start in starts]),
    )
    peak_values, moves = (
        np.array([modes[start.unit][start.mode].point.value for start in starts]),
        np.array(offsets),
    )
    # Pull back until each start is no worse than a typical draw.
    for _ in range(30):
        is_low = surface(centres + moves, units).value <= peak_values - 2 * centres.shape[1] - 5
        if not is_low.any():
            break
        moves[is_low] /= 2
    return [
        start._replace(position=position)
        for start, position in zip(starts, centres + moves, strict=True)
    ]
