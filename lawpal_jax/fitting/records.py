"""The types of a fit's ``info`` and ``settings`` dicts. Their keys depend on the algorithm."""

from typing import Any, TypedDict

import numpy as np

# Settings that say where a fit ran, and do not change what it finds.
MACHINE_SETTINGS = frozenset({"versions", "device"})


class FoundMode(TypedDict):
    """One mode of a posterior, with its share of the posterior's mass."""

    share: float
    log_density: float
    parameters: dict[str, Any]


class Truncation(TypedDict):
    """The rank and the blocks of a low-rank moment filter, and what that approximation costs."""

    rank: int
    blocks: list[str]
    loss: float
    """How far the log-likelihood at the estimate moves if the filter keeps more covariance."""


class Findings(TypedDict, total=False):
    """A fit's ``info``: what it found besides the parameters."""

    log_likelihood: float
    log_likelihood_se: float
    log_likelihood_by_start: list[float]
    log_likelihood_by_pass: np.ndarray
    log_posterior: float
    aic: float
    iterations: int
    divergences: int
    acceptance_rate: float
    collapses: int
    """For PMMH: how many runs of the particle filter lost all their particles."""
    modes: list[FoundMode]
    set_by_prior: list[str]
    """The parameters that the data do not inform."""
    k_hat: float
    importance_ess: float
    importance_rejected: dict[str, Any]
    """If NUTS replaced importance sampling: the latter's k-hat and ESS, if it got that far."""
    hmc_rejected: str
    """If NUTS replaced HMC: the status of HMC's draws."""
    reporting_above_one: dict[str, float]
    """For ``lawpal-gaussian``: how often a reporting probability exceeded 1."""
    sd_ratio_with_chance: dict[str, float]
    """For a Poisson filter: each parameter's sd by the moment filter, over its sd in this fit."""
    truncation: Truncation
    """For a low-rank moment filter: its rank, and the error in log-likelihood from that."""
    panel_log_likelihood: float
    shared: list[str]
    """For a panel's unit: the parameters that all the units have in common."""


class Settings(TypedDict, total=False):
    """A fit's ``settings``: how it was run."""

    algorithm: str
    method: str
    surrogate: str
    seed: int
    precision: str
    device: str
    """Where the fit ran, such as "cpu" or the name of a GPU."""
    versions: dict[str, str]
    starts: int
    iterations: int
    walk_sd: np.ndarray
    chains: int
    warmup: int
    draws: int
    target_accept: float
    max_tree_depth: int
    shared: list[str]
    priors: dict[str, Any]
    supports: dict[str, Any]
    config: dict[str, Any]
    model: dict[str, str]
    """The identity of the model that was fitted, and the release that computed it."""
