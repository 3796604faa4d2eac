"""Find a start by fitting the first few counts, and then ever longer prefixes of the series.

Far from the optimum a model may overflow, or miss the outbreak altogether, and its gradient then
leads nowhere. Over a few steps it can do neither. Each stage takes a few iterations of BFGS from
where the last one ended, on a prefix that is up to twice as long.
"""

import jax
import numpy as np

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.fitting.optimise.search import search
from lawpal_jax.fitting.target.evaluation import Evaluator, Point, Surface, unit_indices
from lawpal_jax.shapes import Float, Int

# A model has no time to overflow in this many steps.
_FIRST_PREFIX_STEPS = 6
# If each prefix is twice as long as the last, a long series needs only a few more stages.
_PREFIX_GROWTH = 2
# A stage only supplies the next one's start, so its search need not converge.
_ITERATIONS_PER_STAGE = 12
# Doubling reaches the longest series allowed in 19 stages. The rest are for stages that grow less.
_MAX_STAGES = 24


def _truncate_by_padding(aligned: Aligned, steps: Int[np.ndarray, " units"]) -> Aligned:
    """Keep each unit's first ``steps`` steps, and turn the rest into padding.

    The shapes stay the same, so nothing is compiled again.
    """
    step_numbers = np.arange(aligned.timeline.start.shape[1])
    is_unpadded = step_numbers < steps[:, None]
    rows = np.arange(len(steps))[:, None], np.minimum(step_numbers, steps[:, None] - 1)
    timeline = jax.tree.map(lambda array: array[rows], aligned.timeline)
    timeline = timeline._replace(is_unpadded=is_unpadded)
    counts = {
        name: np.where(is_unpadded.T, values.T, np.nan).T for name, values in aligned.counts.items()
    }
    return Aligned(timeline, counts, aligned.constants)


def _with_anchor_penalty(surface: Surface, anchors: np.ndarray, scales: np.ndarray) -> Surface:
    """The surface minus the penalty sum(((position - anchor) / scale)^2) / 2.

    The penalty keeps the entries that a few counts do not determine near where they were.
    """

    def penalised(positions: np.ndarray, units: np.ndarray | None = None) -> Point:
        units = unit_indices(positions, units)
        positions, value, gradient = surface(positions, units)
        scaled_distance = (positions - anchors[units]) / scales[units]
        penalty = (scaled_distance**2).sum(-1) / 2
        return Point(positions, value - penalty, gradient - scaled_distance / scales[units])

    return penalised


def possible_steps(evaluator: Evaluator, positions: np.ndarray) -> Int[np.ndarray, "*batch"]:
    """For each position, the number of steps before the first whose counts are impossible."""
    return np.cumprod(np.isfinite(evaluator.evaluate_with_terms(positions)[1].terms), axis=-1).sum(
        -1
    )


def fit_on_prefixes(
    evaluator: Evaluator,
    positions: Float[np.ndarray, "units size"],
    scales: Float[np.ndarray, "units size"],
    is_free: np.ndarray | None = None,
) -> Float[np.ndarray, "units size"]:
    """Fit ever longer prefixes, and return each unit's position for a search on all the counts.

    ``scales`` are the sds of the penalty that ties each stage to the one before.
    """
    current, steps = positions.copy(), np.zeros(len(positions), int)
    if evaluator.density().aligned.constants:  # For individuals, having no report is data too.
        return current
    lengths = evaluator.stack.density.aligned.timeline.is_unpadded.sum(1)
    units = np.arange(len(positions))
    for _ in range(_MAX_STAGES):
        # The last possible step is left out, since the padding repeats it.
        max_steps = possible_steps(evaluator.take(units), current[units]) - 1
        steps[units] = np.minimum(
            np.maximum(_FIRST_PREFIX_STEPS, _PREFIX_GROWTH * steps[units]), max_steps
        )
        if not (units := units[(steps[units] > 0) & (steps[units] < lengths[units])]).size:
            break
        subset = evaluator.take(units)
        prefixes = subset.replace_fields(
            aligned=_truncate_by_padding(subset.stack.density.aligned, steps[units])
        )
        surface = _with_anchor_penalty(prefixes, current[units], scales[units])
        best = search(surface, surface(current[units, None]), _ITERATIONS_PER_STAGE, is_free).best
        current[units] = best.position
        if not (units := units[np.isfinite(best.value)]).size:
            break
    return current
