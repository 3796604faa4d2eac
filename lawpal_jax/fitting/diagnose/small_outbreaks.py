"""Whether a fit by the moment filter rests on so few infected people that it needs particles.

The filter's normal approximation is rough while fewer than ``FEW_INFECTED`` are infected. See
docs/small-outbreaks.md.
"""

import numpy as np

from lawpal_jax.errors import SMALL_OUTBREAK_WARNING
from lawpal_jax.fitting.target.space import parameters_at
from lawpal_jax.fitting.target.stack import Stack
from lawpal_jax.likelihood import few_infected
from lawpal_jax.likelihood.few_infected import FEW_INFECTED, counts_by_step, filtered_infected
from lawpal_jax.likelihood.moment_estimators import MomentEstimator
from lawpal_jax.shapes import Bool, Float

# The units that are filtered in one call. More would take fewer calls, and more memory.
_UNITS_AT_ONCE = 64
SMALL_OUTBREAK_NOTE = (
    f"{SMALL_OUTBREAK_WARNING}: most of the cases came while fewer than {FEW_INFECTED} people were "
    "infected. The moment filter is rough there, and its intervals may cover too little. For the "
    "exact fit, use method 'particle'."
)


def _hold_most_cases(
    counts: Float[np.ndarray, "units steps"], is_chosen: Bool[np.ndarray, "units steps"]
) -> Bool[np.ndarray, " units"]:
    """Whether the chosen steps hold over half of each unit's reported cases.

    If all of a unit's counts are 0, each report has the same weight. Missing counts have none.
    """
    weights = np.nan_to_num(np.abs(counts) + 1e-9)
    return (weights * is_chosen).sum(1) > weights.sum(1) / 2


def are_small_outbreaks(
    stack: Stack, positions: Float[np.ndarray, "units size"]
) -> Bool[np.ndarray, " units"]:
    """Whether most of each unit's cases came while few people were infected.

    Low counts pick out the candidates. But counts may be low only because few cases are reported,
    so the filter then runs on those units, at ``positions``, to estimate the numbers infected.
    """
    estimator, is_small = stack.density.estimator, np.zeros(len(stack), bool)
    if not (isinstance(estimator, MomentEstimator) and few_infected.can_die_out(estimator)):
        return is_small
    counts = counts_by_step(stack.density.aligned)
    candidates = np.flatnonzero(_hold_most_cases(counts, counts < FEW_INFECTED))
    size = min(len(stack), _UNITS_AT_ONCE)
    for first in range(0, len(candidates), size):
        # Spare rows repeat the last unit, so that one program serves them all.
        rows = candidates[np.minimum(first + np.arange(size), len(candidates) - 1)]
        density = stack.unit(rows)
        params = density.fixed | parameters_at(density.space, positions[rows])
        infected = filtered_infected(estimator, params, density.aligned)
        is_small[rows] = _hold_most_cases(counts[rows], infected < FEW_INFECTED)
    return is_small
