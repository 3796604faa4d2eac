"""Weigh modes by their mass, since chains that never cross weigh them by where they began."""

import numpy as np
from scipy.special import logsumexp

from lawpal_jax.fitting.density import Density
from lawpal_jax.fitting.mcmc.modes import Mode

_MOST_DRAWS, _ROUNDS = 2000, 30


def _log_normal(positions: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
    distances = (np.linalg.solve(factor, (positions - centre).T) ** 2).sum(0)
    return -(distances + len(centre) * np.log(2 * np.pi)) / 2 - np.linalg.slogdet(factor)[1]


def nearest_mode(modes: list[Mode], positions: np.ndarray) -> np.ndarray:
    heights = [np.log(m.share) + _log_normal(positions, m.point.position, m.factor) for m in modes]
    return np.argmax(heights, axis=0)


def _log_mass(
    density: Density, modes: list[Mode], number: int, draws: np.ndarray, rng: np.random.Generator
) -> float:
    """By bridge sampling (Meng and Wong 1996), between a mode's draws and a normal like them."""
    draws, mode = draws[:: -(-len(draws) // _MOST_DRAWS)], modes[number]
    centre, weight = draws.mean(0), len(draws) / (len(draws) + 5 * draws.shape[1])
    spread = (draws - centre).T @ (draws - centre) / len(draws)
    factor = np.linalg.cholesky(weight * spread + (1 - weight) * mode.factor @ mode.factor.T)
    proposed = centre + rng.standard_normal(draws.shape) @ factor.T
    own, other = (density(x).value - _log_normal(x, centre, factor) for x in (draws, proposed))
    other, mass = np.where(nearest_mode(modes, proposed) == number, other, -np.inf), np.median(own)
    for _ in range(_ROUNDS):
        mass = logsumexp(other - np.logaddexp(other, mass)) - logsumexp(-np.logaddexp(own, mass))
    return float(mass)


def by_mass(
    density: Density, modes: list[Mode], positions: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[list[Mode], np.ndarray]:
    """The modes with better shares, and ``count`` rows of ``positions`` in those shares."""
    owners = nearest_mode(modes, positions)
    sizes = np.bincount(owners, minlength=len(modes))
    masses = np.array(
        [
            _log_mass(density, modes, number, positions[owners == number], rng) if size else -np.inf
            for number, size in enumerate(sizes)
        ]
    )
    shares = np.exp(masses - logsumexp(masses))
    ends = np.cumsum(shares[owners] / sizes[owners])
    rows = np.searchsorted(ends, ends[-1] * (np.arange(count) + 0.5) / count)
    return [m._replace(share=float(s)) for m, s in zip(modes, shares, strict=True)], rows
