"""Posterior sampling."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from lawpal_jax.errors import InputError, require_count, require_known
from lawpal_jax.inference.methods import Bound, Method, as_method, bind, surrogate_for
from lawpal_jax.inference.modes import Mode, chain_starts, find_modes
from lawpal_jax.inference.nuts import NutsSettings, run_chains
from lawpal_jax.inference.optimise import LBFGS
from lawpal_jax.inference.pmmh import SCREEN_DEPTH, Screen, run_pmmh
from lawpal_jax.inference.posterior import posterior_fit, reweighted
from lawpal_jax.inference.provenance import announce, record_settings
from lawpal_jax.inference.results import BayesFit
from lawpal_jax.inference.running import progress_bar
from lawpal_jax.inference.starts import MOST_RETRIES, posterior_candidates, search, valid_points
from lawpal_jax.inference.target import Target, posterior_target

MOST_DRAWS = 10_000_000
_EXACT_ALGORITHMS = ("pmmh", "delayed-acceptance", "importance")


def check_run_length(chains: int, warmup: int, draws: int, seed: int) -> None:
    require_count("chains", chains, most=1024)
    require_count("warmup", warmup, least=0, most=MOST_DRAWS)
    require_count("draws", draws, least=8)
    require_count("chains times draws", chains * draws, most=MOST_DRAWS)
    require_count("The seed", seed, least=0, most=2**32 - 1)


def locate_modes(
    bound: Bound, target: Target, start: Any, starts: int, rng: np.random.Generator
) -> list[Mode]:
    require_count("starts", starts, most=10_000)
    candidates = posterior_candidates(target, start, starts + MOST_RETRIES, rng)
    points = valid_points(bound, target, candidates, starts)
    return find_modes(target, search(target, points, LBFGS, 1000))


def fit_bayes(
    model: Any,
    data: Any,
    priors: Mapping[str, Distribution],
    *,
    fixed: Mapping[str, Any] | None = None,
    method: str | Method = "lawpal",
    start: Mapping[str, Any] | None = None,
    starts: int = 32,
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 2500,
    target_accept: float = 0.9,
    max_tree_depth: int = 10,
    algorithm: str | None = None,
    surrogate: str | Method | None = None,
    checkpoint: str | Path | None = None,
    seed: int = 0,
    progress: bool = True,
) -> BayesFit:
    """Sample the posterior, with chains in parallel, started from the best of several optima.

    Args:
        model: The model.
        data: Its counts.
        priors: A NumPyro distribution for each free parameter.
        fixed: The values of the other parameters.
        method: The likelihood.
        start: Values from which to search, besides draws from the prior.
        starts: How many searches for the mode to make.
        chains: How many chains to run.
        warmup: Iterations of tuning in each chain, which are dropped.
        draws: Iterations kept from each chain.
        target_accept: The acceptance rate that the step size is tuned for.
        max_tree_depth: The most doublings of a trajectory.
        algorithm: ``"nuts"`` for a deterministic method. For a particle method, ``"pmmh"`` (the
            default), ``"delayed-acceptance"`` or ``"importance"``.
        surrogate: For a particle method: the deterministic one that places the chains, screens
            proposals or is corrected. By default, the most accurate that takes the model.
        checkpoint: For a particle method: a file that keeps its progress. The same call resumes
            from it, with the same result.
        seed: The same seed gives the same draws.
        progress: Whether to show a bar on standard error.
    """
    check_run_length(chains, warmup, draws, seed)
    require_count("max_tree_depth", max_tree_depth, most=20)
    if not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    method, rng = as_method(method), np.random.default_rng(seed)
    allowed = _EXACT_ALGORITHMS if method.is_random else ("nuts",)
    algorithm = algorithm or allowed[0]
    require_known("algorithm", [algorithm], allowed, f"For method {method.name!r}")
    if not method.is_random and (surrogate is not None or checkpoint is not None):
        raise InputError("surrogate and checkpoint are for particle methods.")
    bound = bind(model, data, method)
    guide_method = surrogate_for(bound, surrogate) if method.is_random else method
    guide = bind(model, data, guide_method)
    target = posterior_target(guide, priors, fixed, start)
    modes = locate_modes(guide, target, start, starts, rng)
    beginnings = chain_starts(target, modes, chains, rng)
    settings = record_settings(
        algorithm, seed, chains=chains, starts=starts, warmup=warmup, draws=draws
    )
    if method.is_random:
        settings["surrogate"] = guide_method.name
    if algorithm in ("nuts", "importance"):
        nuts = NutsSettings(warmup, draws, target_accept, max_tree_depth)
        with progress_bar("NUTS", chains * (warmup + draws), progress) as advance:
            run = run_chains(target, beginnings, nuts, advance)
        fit = posterior_fit(guide, target, method, run, modes, settings | nuts._asdict())
        return announce(
            reweighted(fit, bound, guide, checkpoint, progress) if method.is_random else fit
        )
    exact, (peak, factor, _) = posterior_target(bound, priors, fixed, start), modes[0]
    screen = (
        Screen(target, peak.value - SCREEN_DEPTH - target.size) if algorithm != "pmmh" else None
    )
    positions = [beginning.point.position for beginning in beginnings]
    run = run_pmmh(
        bound,
        exact,
        screen,
        positions,
        peak.position,
        factor,
        warmup,
        draws,
        seed,
        checkpoint,
        progress,
    )
    return announce(posterior_fit(bound, exact, method, run, modes, settings))
