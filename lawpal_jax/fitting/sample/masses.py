"""Weigh modes by their mass, since chains that never cross weigh them by where they began."""

import numpy as np
from scipy.special import logsumexp

from lawpal_jax.fitting.optimise.search import search
from lawpal_jax.fitting.sample.modes import Mode, find_modes, nearest_mode, normal_log_density
from lawpal_jax.fitting.target.evaluation import Surface

_MOST_DRAWS, _BRIDGE_ITERATIONS, _MOST_SEARCH_ITERATIONS = 2000, 30, 200


def _log_mass_by_bridge(
    surface: Surface, modes: list[Mode], index: int, draws: np.ndarray, rng: np.random.Generator
) -> float:
    """By bridge sampling (Meng and Wong 1996), between a mode's draws and a normal like them."""
    draws, mode = draws[:: -(-len(draws) // _MOST_DRAWS)], modes[index]
    centre, weight = draws.mean(0), len(draws) / (len(draws) + 5 * draws.shape[1])
    sample_covariance = (draws - centre).T @ (draws - centre) / len(draws)
    factor = np.linalg.cholesky(
        weight * sample_covariance + (1 - weight) * mode.factor @ mode.factor.T
    )
    proposed = centre + rng.standard_normal(draws.shape) @ factor.T
    at_draws, at_proposed = (
        surface(x).value - normal_log_density(x, centre, factor) for x in (draws, proposed)
    )
    at_proposed, log_mass = (
        np.where(nearest_mode(modes, proposed) == index, at_proposed, -np.inf),
        np.median(at_draws),
    )
    for _ in range(_BRIDGE_ITERATIONS):
        log_mass = logsumexp(at_proposed - np.logaddexp(at_proposed, log_mass)) - logsumexp(
            -np.logaddexp(at_draws, log_mass)
        )
    return float(log_mass)


def _log_mass_by_importance(
    surface: Surface, modes: list[Mode], index: int, rng: np.random.Generator
) -> float:
    """By importance sampling from the mode's normal approximation."""
    centre, factor = modes[index].point.position, modes[index].factor
    proposed = centre + rng.standard_normal((_MOST_DRAWS, len(centre))) @ factor.T
    log_weights = surface(proposed).value - normal_log_density(proposed, centre, factor)
    is_in_mode = (nearest_mode(modes, proposed) == index) & ~np.isnan(log_weights)
    return float(logsumexp(np.where(is_in_mode, log_weights, -np.inf)) - np.log(_MOST_DRAWS))


def shares_of_mass(
    surface: Surface, modes: list[Mode], positions: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    mode_of_draw = nearest_mode(modes, positions)
    log_masses = [
        _log_mass_by_bridge(surface, modes, index, positions[mode_of_draw == index], rng)
        if index in mode_of_draw
        else _log_mass_by_importance(surface, modes, index, rng)
        for index in range(len(modes))
    ]
    return np.exp(log_masses - logsumexp(log_masses))


def resample_to_shares(mode_of_draw: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """Evenly spaced rows, of which each mode that owns any has its share."""
    cumulative = np.cumsum(shares[mode_of_draw] / np.bincount(mode_of_draw)[mode_of_draw])
    return np.searchsorted(cumulative, cumulative[-1] * (np.arange(count) + 0.5) / count)


def unvisited_share(
    surface: Surface, starts: np.ndarray, draws: np.ndarray, is_free: np.ndarray
) -> float:
    """Of the modes that searches from ``starts`` find, by their normal approximations."""
    if not is_free.any():
        return 0.0
    ends = search(surface, surface(starts[None]), _MOST_SEARCH_ITERATIONS, is_free).ends
    (modes,) = find_modes(surface, ends, is_free)
    visited = set(nearest_mode(modes, draws[:, is_free]).tolist()) if len(modes) > 1 else {0}
    return sum(mode.share for index, mode in enumerate(modes) if index not in visited)
