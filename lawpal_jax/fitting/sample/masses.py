"""Estimate each mode's share of the posterior's mass.

Chains that never cross between modes visit them according to where they began, so the shares of
their draws say nothing of the masses. Let p be the unnormalised posterior, Z its integral over the
positions nearest to one mode, g a normal density fitted to that mode, and l = p / g. Bridge
sampling takes equally many draws x_i from the chains and y_i from g, and iterates

    Z <- sum_i [l(y_i) / (l(y_i) + Z)] / sum_i [1 / (l(x_i) + Z)]

That is the estimator of Meng and Wong (1996), as explained by Gronau et al. (2017,
https://doi.org/10.1016/j.jmp.2017.09.005). For a mode without draws, Z is the mean of l(y_i).
"""

import numpy as np
from scipy.special import logsumexp

from lawpal_jax.fitting.optimise.search import search
from lawpal_jax.fitting.sample.modes import Mode, find_modes, nearest_mode, normal_log_density
from lawpal_jax.fitting.target.evaluation import Surface
from lawpal_jax.shapes import Float

# These three trade the accuracy of the masses against time.
_MAX_DRAWS = 2000
_BRIDGE_ITERATIONS = 30
_MAX_SEARCH_ITERATIONS = 200


def _log_mass_by_bridge(
    surface: Surface, modes: list[Mode], index: int, draws: np.ndarray, rng: np.random.Generator
) -> float:
    """log Z of the mode ``index``, by bridge sampling between its draws and a fitted normal."""
    thinning = -(-len(draws) // _MAX_DRAWS)
    draws, mode = draws[::thinning], modes[index]
    # The covariance is shrunk towards the Laplace one, which counts as five draws for each entry.
    centre, weight = draws.mean(0), len(draws) / (len(draws) + 5 * draws.shape[1])
    sample_covariance = (draws - centre).T @ (draws - centre) / len(draws)
    factor = np.linalg.cholesky(
        weight * sample_covariance + (1 - weight) * mode.factor @ mode.factor.T
    )
    proposed = centre + rng.standard_normal(draws.shape) @ factor.T
    # log l at both sets of draws. A proposal that falls in another mode has l = 0.
    at_draws, at_proposed = (
        surface(x).value - normal_log_density(x, centre, factor) for x in (draws, proposed)
    )
    at_proposed = np.where(nearest_mode(modes, proposed) == index, at_proposed, -np.inf)
    log_mass = np.median(at_draws)
    for _ in range(_BRIDGE_ITERATIONS):
        log_numerator = logsumexp(at_proposed - np.logaddexp(at_proposed, log_mass))
        log_denominator = logsumexp(-np.logaddexp(at_draws, log_mass))
        log_mass = log_numerator - log_denominator
    return float(log_mass)


def _log_mass_by_importance(
    surface: Surface, modes: list[Mode], index: int, rng: np.random.Generator
) -> float:
    """log Z of the mode ``index``, by importance sampling from its normal approximation."""
    centre, factor = modes[index].point.position, modes[index].factor
    proposed = centre + rng.standard_normal((_MAX_DRAWS, len(centre))) @ factor.T
    log_weights = surface(proposed).value - normal_log_density(proposed, centre, factor)
    is_in_mode = (nearest_mode(modes, proposed) == index) & ~np.isnan(log_weights)
    return float(logsumexp(np.where(is_in_mode, log_weights, -np.inf)) - np.log(_MAX_DRAWS))


def shares_of_mass(
    surface: Surface,
    modes: list[Mode],
    positions: Float[np.ndarray, "draws size"],
    rng: np.random.Generator,
) -> Float[np.ndarray, " modes"]:
    """Each mode's share of the posterior's mass, given the pooled draws of all the chains."""
    mode_of_draw = nearest_mode(modes, positions)
    log_masses = [
        _log_mass_by_bridge(surface, modes, index, positions[mode_of_draw == index], rng)
        if index in mode_of_draw
        else _log_mass_by_importance(surface, modes, index, rng)
        for index in range(len(modes))
    ]
    return np.exp(log_masses - logsumexp(log_masses))


def resample_to_shares(mode_of_draw: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """The indices of ``count`` draws, among which the modes occur in proportion to ``shares``.

    They are evenly spaced within each mode. A mode that has no draw is left out.
    """
    cumulative = np.cumsum(shares[mode_of_draw] / np.bincount(mode_of_draw)[mode_of_draw])
    return np.searchsorted(cumulative, cumulative[-1] * (np.arange(count) + 0.5) / count)


def unvisited_share(
    surface: Surface, starts: np.ndarray, draws: np.ndarray, is_free: np.ndarray
) -> float:
    """Search for modes from ``starts``, and return the share of the mass in those with no draw.

    The shares are those of the Laplace approximation. Only the entries in ``is_free`` are searched.
    """
    if not is_free.any():
        return 0.0
    ends = search(surface, surface(starts[None]), _MAX_SEARCH_ITERATIONS, is_free).ends
    (modes,) = find_modes(surface, ends, is_free)
    visited = set(nearest_mode(modes, draws[:, is_free]).tolist()) if len(modes) > 1 else {0}
    return sum(mode.share for index, mode in enumerate(modes) if index not in visited)
