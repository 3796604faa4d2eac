"""Whether a fit by the moment filter rests on so few people that it needs the exact model."""

import numpy as np

from lawpal_jax.errors import SMALL_OUTBREAK
from lawpal_jax.fitting.target.space import parameters_at
from lawpal_jax.fitting.target.stack import Stack
from lawpal_jax.likelihood import few_infected
from lawpal_jax.likelihood.few_infected import FEW, counts_by_step, filtered_infected
from lawpal_jax.likelihood.moment_estimators import MomentEstimator
from lawpal_jax.shapes import Bool, Float

_UNITS_AT_ONCE = 64
SMALL_OUTBREAK_NOTE = (
    f"{SMALL_OUTBREAK}: most of the cases came while fewer than {FEW} people were infected. The "
    "moment filter is rough there, and its intervals may cover too little. For the exact fit, use "
    "method 'particle'."
)


def _hold_most_cases(counts: np.ndarray, is_chosen: np.ndarray) -> Bool[np.ndarray, " units"]:
    """Where nothing was counted, each report has the same weight."""
    weights = np.nan_to_num(np.abs(counts) + 1e-9)
    return (weights * is_chosen).sum(1) > weights.sum(1) / 2


def are_small_outbreaks(
    stack: Stack, positions: Float[np.ndarray, "units size"]
) -> Bool[np.ndarray, " units"]:
    """The counts say which units might be. Only those are filtered, since few may be reported."""
    estimator, is_small = stack.density.estimator, np.zeros(len(stack), bool)
    if not (isinstance(estimator, MomentEstimator) and few_infected.can_die_out(estimator)):
        return is_small
    counts = counts_by_step(stack.density.aligned)
    candidates = np.flatnonzero(_hold_most_cases(counts, counts < FEW))
    size = min(len(stack), _UNITS_AT_ONCE)
    for first in range(0, len(candidates), size):
        # Spare rows repeat the last unit, so that one program serves them all.
        rows = candidates[np.minimum(first + np.arange(size), len(candidates) - 1)]
        density = stack.unit(rows)
        params = density.fixed | parameters_at(density.space, positions[rows])
        infected = filtered_infected(estimator, params, density.aligned)
        is_small[rows] = _hold_most_cases(counts[rows], infected < FEW)
    return is_small
