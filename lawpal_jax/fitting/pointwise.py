"""Filter again at each draw, for what a fit reports beyond its parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.data.alignment import grid_for
from lawpal_jax.fitting.objective import Objective
from lawpal_jax.fitting.results.records import Findings
from lawpal_jax.likelihood.estimators import Estimator
from lawpal_jax.likelihood.methods import Likelihood
from lawpal_jax.numerics.parallel import in_parallel
from lawpal_jax.numerics.xla.fusion import fused

_BLOCK = 250


def count_excess(objective: Objective, position: Array) -> Array:
    """How many reporting probabilities exceed 1, which only the Gaussian rule allows."""
    if not objective.estimator.can_report_above_one:
        return jnp.zeros((), int)
    return objective.estimator.details(
        objective.fixed | objective.constrain(position), objective.aligned
    ).reporting_above_one


@jax.jit
def _terms_and_excess(objective: Objective, positions: Array) -> tuple[Array, Array]:
    def one(position: Array) -> tuple[Array, Array]:
        terms = objective.estimator.terms(
            objective.fixed | objective.constrain(position), objective.aligned
        )
        return terms, count_excess(objective, position)

    return fused(lambda: jax.lax.map(one, positions))


def refilter(
    likelihood: Likelihood, objective: Objective, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At each position: the terms by report time, and how many probabilities exceed 1."""
    size = min(_BLOCK, len(positions))
    padded = np.resize(positions, (-(-len(positions) // size) * size, positions.shape[1]))
    blocks = in_parallel(
        lambda block: jax.device_get(_terms_and_excess(objective, block)),
        padded.reshape(-1, size, positions.shape[1]),
    )
    terms, excess = (np.concatenate(parts)[: len(positions)] for parts in zip(*blocks, strict=True))
    return terms[:, grid_for(likelihood.estimator.model, likelihood.data).report_steps], excess


def excess_findings(estimator: Estimator, excess: np.ndarray) -> tuple[Findings, list[str]]:
    """How often the Gaussian rule used a reporting probability above 1."""
    if not estimator.can_report_above_one:
        return {}, []
    share, mean = float(np.mean(excess > 0)), float(np.mean(excess))
    where = "at the estimate" if len(excess) == 1 else f"in {share:.0%} of the draws"
    note = (
        f"A reporting probability exceeds 1 {where}, which is impossible. "
        "Method 'lawpal' confines it to [0, 1]."
    )
    findings: Findings = {"reporting_above_one": {"share_of_draws": share, "mean_count": mean}}
    return findings, [note] if share else []
