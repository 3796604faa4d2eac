"""Whether a set of chains can be believed."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

LARGEST_R_HAT = 1.05
LEAST_ESS = 100
MOST_DIVERGENT = 0.01


class Verdict(NamedTuple):
    status: str
    warnings: list[str]


def import_arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import.
        import arviz
    return arviz


def _for_each_entry(statistic: Any, draws: np.ndarray) -> np.ndarray:
    flat = draws.reshape(*draws.shape[:2], -1)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        values = [float(statistic(flat[..., index])) for index in range(flat.shape[-1])]
    return np.reshape(values, draws.shape[2:])


def summarise_draws(draws: Mapping[str, np.ndarray]) -> dict[str, dict[str, np.ndarray]]:
    """Moments, quantiles, bulk ESS and rank-normalised split R-hat (Vehtari et al. 2021)."""
    arviz = import_arviz()

    def r_hat(chains: np.ndarray) -> Any:
        half = chains.shape[1] // 2
        return arviz.rhat(chains if len(chains) > 1 else chains[0, : 2 * half].reshape(2, half))

    return {
        name: {
            "mean": values.mean((0, 1)),
            "sd": values.std((0, 1), ddof=1),
            "q05": np.quantile(values, 0.05, axis=(0, 1)),
            "q95": np.quantile(values, 0.95, axis=(0, 1)),
            "ess": _for_each_entry(arviz.ess, values),
            "r_hat": _for_each_entry(r_hat, values),
        }
        for name, values in draws.items()
    }


def judge_chains(table: Mapping[str, Mapping[str, Any]], stats: Mapping[str, Any]) -> Verdict:
    problems, notes = [], []
    r_hats = {name: np.nan_to_num(row["r_hat"], nan=np.inf).max() for name, row in table.items()}
    worst = max(r_hats, key=lambda name: r_hats[name])
    if r_hats[worst] > LARGEST_R_HAT:
        levels = ", ".join(f"{level:.1f}" for level in stats["lp"].mean(1))
        problems.append("chains disagree")
        notes.append(
            f"THE CHAINS DISAGREE: R-hat is {r_hats[worst]:.3g} for {worst}. They may be in "
            f"different modes. Their mean log densities are {levels}."
        )
    sizes = {name: np.nan_to_num(row["ess"]).min() for name, row in table.items()}
    scarcest = min(sizes, key=lambda name: sizes[name])
    if sizes[scarcest] < LEAST_ESS:
        problems.append("too few effective draws")
        notes.append(f"The ESS of {scarcest} is only {sizes[scarcest]:.0f}. Take more draws.")
    diverging = np.asarray(stats.get("diverging", False))
    if diverging.any():
        if diverging.mean() > MOST_DIVERGENT:
            problems.append("divergences")
        notes.append(f"{diverging.sum()} of {diverging.size} draws diverged. Raise target_accept.")
    return Verdict(problems[0] if problems else "ok", notes)
