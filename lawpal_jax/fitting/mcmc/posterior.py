"""Turn chains into a summarised and judged fit."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from lawpal_jax.fitting.descriptions import describe_objective
from lawpal_jax.fitting.importance import log_ratios, weigh, weighted_statistics
from lawpal_jax.fitting.mcmc.diagnostics import LEAST_ESS, judge_chains, summarise_draws
from lawpal_jax.fitting.mcmc.modes import Mode
from lawpal_jax.fitting.mcmc.nuts import Chain
from lawpal_jax.fitting.objective import Objective, constrain_all
from lawpal_jax.fitting.pointwise import by_report, excess_findings
from lawpal_jax.fitting.prior_draws import PriorDraws
from lawpal_jax.fitting.results.fit import BayesFit, parameter_labels
from lawpal_jax.fitting.results.records import Findings, Settings
from lawpal_jax.likelihood.methods import Likelihood, Method
from lawpal_jax.numerics.pareto import LARGEST_K_HAT
from lawpal_jax.storage.json_values import plain

MOST_WEIGHED = 2000


def posterior_fit(
    likelihood: Likelihood,
    objective: Objective,
    method: Method,
    chains: Chain,
    modes: list[Mode],
    prior: PriorDraws,
    settings: Settings,
    info: Findings,
) -> BayesFit:
    """Summarise and judge chains of unconstrained positions."""
    by_chain = chains.positions.shape[:2]
    positions = chains.positions.reshape(-1, objective.size)
    stacked = np.concatenate([positions, *(mode.point.position[None] for mode in modes)])
    values = constrain_all(objective, stacked)
    draws = {
        name: values[name][: len(positions)].reshape(by_chain + values[name].shape[1:])
        for name, _ in objective.layout
    }
    table = summarise_draws(draws)
    status, notes = judge_chains(table, chains.stats)
    info = info.copy()
    if "diverging" in chains.stats:
        info["divergences"] = int(chains.stats["diverging"].sum())
    elif "accepted" in chains.stats:
        info["acceptance_rate"] = float(chains.stats["accepted"].mean())
        info["collapses"] = int(chains.stats["collapsed"].sum())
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
    if loose := uninformed(objective, positions, prior):
        notes.append(f"The data do not identify {', '.join(loose)}: the prior sets that posterior.")
    pointwise = None
    if not method.is_random and chains.pointwise is not None:
        terms, excess = chains.pointwise
        findings, excess_notes = excess_findings(likelihood.estimator, excess)
        pointwise, info, notes = by_report(likelihood, terms), info | findings, notes + excess_notes
    return BayesFit(
        model=likelihood.estimator.model,
        data=likelihood.data,
        method=method,
        fixed={name: np.asarray(value) for name, value in objective.fixed.items()},
        status=status,
        warnings=notes,
        draws=draws,
        statistics=table,
        labels=parameter_labels(likelihood.estimator.model, draws),
        info=info,
        settings=settings | describe_objective(objective),
        sample_stats=chains.stats,
        pointwise=pointwise,
    )


def uninformed(objective: Objective, positions: np.ndarray, prior: PriorDraws) -> list[str]:
    """Parameters along whose directions the posterior is the prior, in spread and in place."""
    if not prior.is_drawn.any():
        return []
    before = prior.positions[:, prior.is_drawn]
    scaled = (positions[:, prior.is_drawn] - before.mean(0)) / before.std(0)
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(scaled.T)))
    unmoved = (variances > 0.7) & (np.abs(scaled.mean(0) @ directions) < 0.5)
    loose = np.sum(directions[:, unmoved] ** 2, axis=1) > 0.2
    return list(dict.fromkeys(map(str, np.array(objective.owners)[prior.is_drawn][loose])))


def reweighted(
    fit: BayesFit,
    exact: Likelihood,
    approximate: Likelihood,
    checkpoint: str | Path | None,
    progress: bool,
) -> BayesFit:
    """Correct an approximate posterior by importance sampling, on thinned chains."""
    chains, length = next(iter(fit.draws.values())).shape[:2]
    every, seed = -(-chains * length // MOST_WEIGHED), fit.settings["seed"]
    thinned = jax.tree.map(
        lambda v: v[:, ::every].reshape(-1, *v.shape[2:]), (fit.draws, fit.sample_stats)
    )
    values = {name: thinned[0][name] for name in fit.draws}
    count = len(next(iter(values.values())))
    held = {
        name: np.broadcast_to(value, (count, *value.shape)) for name, value in fit.fixed.items()
    }
    weights, k_hat, ess = weigh(
        log_ratios(exact, approximate, held | values, seed, checkpoint, progress)
    )
    table = {
        name: row
        | weighted_statistics(values[name], weights)
        | {"ess": np.minimum(row["ess"], count) * ess / count}
        for name, row in fit.statistics.items()
    }
    status, notes = fit.status, list(fit.warnings)
    if k_hat > LARGEST_K_HAT or ess < LEAST_ESS:
        status = "unreliable weights"
        notes.append(
            f"The weights have k-hat {k_hat:.2f} and ESS {ess:.0f}. Use more particles, or PMMH."
        )
    rows = np.random.default_rng(seed).choice(count, (chains, count // chains), p=weights)
    return replace(
        fit,
        status=status,
        warnings=notes,
        draws={name: array[rows] for name, array in values.items()},
        sample_stats={name: array[rows] for name, array in thinned[1].items()},
        statistics=table,
        info=fit.info | {"k_hat": k_hat, "importance_ess": ess},
    )
