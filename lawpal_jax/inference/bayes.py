"""Posterior sampling."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from lawpal_jax.errors import InputError, require_count
from lawpal_jax.inference.diagnostics import judge_chains, summarise_draws
from lawpal_jax.inference.methods import Bound, Method, as_method, bind
from lawpal_jax.inference.modes import Mode, chain_starts, find_modes
from lawpal_jax.inference.nuts import Chain, NutsSettings, run_chains
from lawpal_jax.inference.optimise import LBFGS
from lawpal_jax.inference.pointwise import excess_findings, refilter
from lawpal_jax.inference.provenance import announce, record_settings
from lawpal_jax.inference.results import BayesFit, parameter_labels, plain
from lawpal_jax.inference.running import progress_bar
from lawpal_jax.inference.starts import MOST_RETRIES, posterior_candidates, search, valid_points
from lawpal_jax.inference.target import Target, constrain_all, posterior_target

MOST_DRAWS = 10_000_000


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


def describe_priors(priors: Mapping[str, Distribution]) -> dict[str, Any]:
    def describe(prior: Any) -> Any:
        if not isinstance(prior, Distribution):
            return (
                plain(np.asarray(prior)) if isinstance(prior, jax.typing.ArrayLike) else repr(prior)
            )
        names = dict.fromkeys([*prior.arg_constraints, "base_dist"])
        parts = {name: describe(getattr(prior, name)) for name in names if hasattr(prior, name)}
        return {"family": type(prior).__name__, **parts}

    return {name: describe(prior) for name, prior in priors.items()}


def posterior_fit(
    bound: Bound,
    target: Target,
    method: Method,
    chains: Chain,
    modes: list[Mode],
    settings: dict[str, Any],
    with_pointwise: bool = True,
) -> BayesFit:
    """Summarise and judge chains of unconstrained positions."""
    by_chain = chains.positions.shape[:2]
    positions = chains.positions.reshape(-1, target.size)
    # The modes ride along, to save a compilation.
    stacked = np.concatenate([positions, *(mode.point.position[None] for mode in modes)])
    values = jax.device_get(constrain_all(target, stacked))
    draws = {
        name: values[name][: len(positions)].reshape(by_chain + values[name].shape[1:])
        for name, _ in target.layout
    }
    table = summarise_draws(draws)
    status, notes = judge_chains(table, chains.stats)
    info: dict[str, Any] = {"divergences": int(np.sum(chains.stats.get("diverging", 0)))}
    info["modes"] = [
        {
            "share": mode.share,
            "log_density": float(mode.point.value),
            "parameters": {name: plain(values[name][row]) for name in draws},
        }
        for row, mode in enumerate(modes, len(positions))
    ]
    if len(modes) > 1:
        shares = ", ".join(f"{mode.share:.0%}" for mode in modes)
        notes.append(
            f"The search found {len(modes)} modes, holding about {shares} of the mass, and started "
            "a chain in each. They are listed under modes."
        )
    pointwise = None
    if with_pointwise and not method.is_random:
        terms, excess = refilter(bound, target, positions)
        findings, excess_notes = excess_findings(method, excess)
        pointwise, info, notes = terms.reshape(*by_chain, -1), info | findings, notes + excess_notes
    return BayesFit(
        model=bound.estimator.model,
        data=bound.data,
        method=method,
        fixed={name: np.asarray(value) for name, value in target.fixed.items()},
        status=status,
        warnings=notes,
        draws=draws,
        statistics=table,
        labels=parameter_labels(bound.estimator.model, draws),
        info=info,
        settings=settings | {"priors": describe_priors(target.priors)},
        sample_stats=chains.stats,
        pointwise=pointwise,
    )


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
    draws: int = 1500,
    target_accept: float = 0.9,
    max_tree_depth: int = 10,
    seed: int = 0,
    progress: bool = True,
) -> BayesFit:
    """Sample the posterior with NUTS, with chains in parallel, started from the best optimum.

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
        seed: The same seed gives the same draws.
        progress: Whether to show a bar on standard error.
    """
    check_run_length(chains, warmup, draws, seed)
    require_count("max_tree_depth", max_tree_depth, most=20)
    if not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    method, rng = as_method(method), np.random.default_rng(seed)
    bound = bind(model, data, method)
    target = posterior_target(bound, priors, fixed, start)
    modes = locate_modes(bound, target, start, starts, rng)
    nuts = NutsSettings(warmup, draws, target_accept, max_tree_depth)
    with progress_bar("NUTS", chains * (warmup + draws), progress) as advance:
        run = run_chains(target, chain_starts(target, modes, chains, rng), nuts, advance)
    settings = record_settings("nuts", seed, chains=chains, starts=starts, **nuts._asdict())
    return announce(posterior_fit(bound, target, method, run, modes, settings))
