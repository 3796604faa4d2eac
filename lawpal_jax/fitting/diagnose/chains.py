"""Summarise Markov chains, and judge whether they have converged.

The diagnostics are those of Vehtari et al. (2021), https://doi.org/10.1214/20-BA1221. Each chain is
split in half, which gives M chains of N draws. With W the mean of their variances, B / N the
variance of their means, and c_t their mean autocovariance at lag t,

    V     = W (N - 1) / N + B / N         the pooled variance
    R-hat = sqrt(V / W)
    rho_t = 1 - (W - c_t) / V             the autocorrelation
    ESS   = M N / (1 + 2 sum_t rho_t)     the effective sample size, summed over t >= 1

The bulk ESS takes the normal scores of the draws' ranks. R-hat is the larger of its values for
those, and for the scores of the distances from the median. The tail ESS is the smaller of those for
the indicators of lying below the 5% and the 95% quantile.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.diagnostics import autocovariance, gelman_rubin
from scipy.special import ndtri

from lawpal_jax.fitting import thresholds
from lawpal_jax.fitting.diagnose.status import OK, REMEDIES, Verdict
from lawpal_jax.fitting.target.prior_draws import prior_draws
from lawpal_jax.fitting.target.space import ParameterSpace

# An entry is set by the prior if this share of its squared length lies along uninformed axes.
_UNINFORMED_SHARE = 0.2


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each entry's draws by the normal quantiles of their ranks. Ties share a rank."""

    def scores(column: np.ndarray) -> np.ndarray:
        _, inverse, ties = np.unique(column, return_inverse=True, return_counts=True)
        ranks = np.cumsum(ties) - (ties - 1) / 2
        # Blom's offsets, as in Vehtari et al. (2021).
        return ndtri((ranks - 3 / 8) / (len(column) + 1 / 4))[inverse]

    pooled = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    return np.apply_along_axis(scores, 0, pooled).reshape(draws.shape)


def _ess(chains: np.ndarray) -> np.ndarray:
    """The effective sample size of each entry, from draws whose first axes are chain and draw.

    The autocorrelations are summed in pairs, while the pairs are positive, and made non-increasing:
    Geyer's initial monotone sequence. The sum ends as in Stan, to suit antithetic chains, and the
    ESS is at most log10(total) times the total number of draws.
    """
    length, total = chains.shape[1], chains.shape[0] * chains.shape[1]
    within = chains.var(1, ddof=1).mean(0)
    pooled = within * (length - 1) / length + chains.mean(1).var(0, ddof=1)
    correlation = 1 - (within - autocovariance(chains, axis=1).mean(0)) / pooled
    correlation[0] = 1
    even, odd = correlation[: length - 1 : 2], correlation[1::2]
    pairs = np.minimum.accumulate(even + odd)
    end = np.minimum((pairs > 0).sum(0), len(pairs) - 1)
    last = np.take_along_axis(even, end[None], 0)[0]
    autocorrelation_time = 2 * np.maximum(pairs, 0).sum(0) - 1 + np.maximum(last, 0)
    return total / np.maximum(autocorrelation_time, 1 / np.log10(total))


def _ess_and_r_hat(draws: np.ndarray) -> dict[str, np.ndarray]:
    """The bulk ESS, R-hat and tail ESS of each entry.

    ArviZ has these too, but is slow to import, and warns through state that threads share.
    """
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]]).astype(float)
    bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - np.median(split, (0, 1))))
    with np.errstate(all="ignore"):
        r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(folded))
        quantiles = np.quantile(split, [0.05, 0.95], axis=(0, 1))
        tail = np.fmin(*(_ess((split <= quantile).astype(float)) for quantile in quantiles))
        return {"ess": _ess(bulk), "r_hat": r_hat, "ess_tail": tail}


def summarise_draws(draws: Mapping[str, np.ndarray]) -> dict[str, dict[str, np.ndarray]]:
    """Each parameter's mean, sd, quantiles, bulk and tail ESS, and R-hat, from chains of draws."""
    return {
        name: {
            "mean": values.mean((0, 1)),
            "sd": values.std((0, 1), ddof=1),
            "q05": np.quantile(values, 0.05, axis=(0, 1)),
            "q95": np.quantile(values, 0.95, axis=(0, 1)),
            **_ess_and_r_hat(values),
        }
        for name, values in draws.items()
    }


def judge_chains(
    table: Mapping[str, Mapping[str, Any]], stats: Mapping[str, Any], depth: int | None = None
) -> Verdict:
    """The status and warnings of a posterior. The status is the first problem found.

    ``table`` comes from ``summarise_draws``, and ``stats`` from the sampler. ``depth`` is the most
    doublings of a NUTS trajectory. A few divergent or shortened trajectories only give a warning.
    """
    messages: dict[str, str] = {}
    r_hats = {name: np.nan_to_num(row["r_hat"], nan=np.inf).max() for name, row in table.items()}
    worst = max(r_hats, key=lambda name: r_hats[name])
    if r_hats[worst] > thresholds.MAX_R_HAT:
        means = ", ".join(f"{mean:.1f}" for mean in stats["lp"].mean(1))
        messages["chains disagree"] = (
            f"THE CHAINS DISAGREE: R-hat is {r_hats[worst]:.4g} for {worst}. They may be in "
            f"different modes. Their mean log densities are {means}."
        )
    ess, kind, scarcest = min(
        (np.nan_to_num(row[column]).min(), kind, name)
        for name, row in table.items()
        for column, kind in (("ess", "ESS"), ("ess_tail", "tail ESS"))
    )
    if ess < thresholds.MIN_ESS:
        messages["too few effective draws"] = f"The {kind} of {scarcest} is only {ess:.0f}."
    problems = list(messages)
    is_cut_short = np.asarray(stats.get("n_steps", 0)) >= (2**depth - 1 if depth else np.inf)
    is_divergent = np.asarray(stats.get("diverging", False))
    for status, flags, largest_share, event in (
        ("divergences", is_divergent, thresholds.MAX_DIVERGENT_SHARE, "diverged"),
        (
            "trajectories cut short",
            is_cut_short,
            thresholds.MAX_SHARE_AT_TREE_DEPTH,
            f"reached the tree depth of {depth}",
        ),
    ):
        if flags.any():
            messages[status] = f"{flags.sum()} of {flags.size} draws {event}."
            problems += [status] if flags.mean() > largest_share else []
    notes = [f"{message} {REMEDIES[status]}" for status, message in messages.items()]
    return Verdict(problems[0] if problems else OK, notes)


def add_missed_mode(verdict: Verdict, share: float) -> Verdict:
    """Add a warning, and change an ok status, if modes without draws hold much of the mass.

    ``share`` is their share of it. Chains that all lie in one mode agree, so R-hat cannot tell of
    another.
    """
    if share <= thresholds.MAX_MISSED_MASS:
        return verdict
    status = "mode missed"
    note = f"The draws leave out a mode with about {share:.0%} of the mass. {REMEDIES[status]}"
    return Verdict(status if verdict.status == OK else verdict.status, [*verdict.warnings, note])


def parameters_set_by_prior(space: ParameterSpace, positions: np.ndarray, seed: int) -> list[str]:
    """The parameters that the data leave as the prior had them.

    The draws are standardised by the prior's means and sds. A principal axis of theirs is
    uninformed if the posterior keeps most of the prior's variance along it, and nearly its mean. An
    entry counts if a part of it lies along such axes. Entries with improper priors are left out.
    """
    drawn, is_drawn = prior_draws(space, seed)
    if not is_drawn.any():
        return []
    prior = drawn[:, is_drawn]
    scaled = (positions[:, is_drawn] - prior.mean(0)) / prior.std(0)
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(scaled.T)))
    is_unmoved = np.abs(scaled.mean(0) @ directions) < thresholds.UNINFORMED_SHIFT
    is_unmoved &= variances > thresholds.UNINFORMED_VARIANCE
    is_uninformed = np.sum(directions[:, is_unmoved] ** 2, axis=1) > _UNINFORMED_SHARE
    return list(dict.fromkeys(map(str, np.array(space.entry_paths)[is_drawn][is_uninformed])))
