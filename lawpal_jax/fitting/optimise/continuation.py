"""Fit the first counts first, and then ever more of them.

Far from the optimum a model may overflow, or miss the outbreak altogether, and its gradient then
leads nowhere. Over a short stretch it can do neither.
"""

import jax
import numpy as np

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.fitting.optimise.search import search
from lawpal_jax.fitting.target.evaluation import Evaluator, Point, Surface, units_of
from lawpal_jax.shapes import Float, Int

_FIRST_PREFIX_STEPS = 6
_PREFIX_GROWTH = 2
_ITERATIONS_PER_STAGE = 12
_MAX_STAGES = 24


def _truncate_by_padding(aligned: Aligned, steps: Int[np.ndarray, " units"]) -> Aligned:
    """Each unit's later steps become padding, so that the shapes stay and nothing is compiled."""
    step_numbers = np.arange(aligned.timeline.start.shape[1])
    is_unpadded = step_numbers < steps[:, None]
    rows = np.arange(len(steps))[:, None], np.minimum(step_numbers, steps[:, None] - 1)
    timeline = jax.tree.map(lambda array: array[rows], aligned.timeline)
    timeline = timeline._replace(is_real=is_unpadded)
    counts = {
        name: np.where(is_unpadded.T, values.T, np.nan).T for name, values in aligned.counts.items()
    }
    return Aligned(timeline, counts, aligned.constants)


def _with_anchor_penalty(surface: Surface, anchors: np.ndarray, scales: np.ndarray) -> Surface:
    """What a few counts leave open stays near where it was."""

    def penalised(positions: np.ndarray, units: np.ndarray | None = None) -> Point:
        units = units_of(positions, units)
        positions, value, gradient = surface(positions, units)
        scaled_distance = (positions - anchors[units]) / scales[units]
        penalty = (scaled_distance**2).sum(-1) / 2
        return Point(positions, value - penalty, gradient - scaled_distance / scales[units])

    return penalised


def possible_steps(evaluator: Evaluator, positions: np.ndarray) -> Int[np.ndarray, "*batch"]:
    """How long each position goes before a count is impossible."""
    return np.cumprod(np.isfinite(evaluator.in_full(positions)[1].terms), axis=-1).sum(-1)


def fit_on_prefixes(
    evaluator: Evaluator,
    positions: Float[np.ndarray, "units size"],
    scales: Float[np.ndarray, "units size"],
    is_free: np.ndarray | None = None,
) -> Float[np.ndarray, "units size"]:
    """Where to search from on all the counts. ``scales`` are moves that cost little."""
    current, steps = positions.copy(), np.zeros(len(positions), int)
    if evaluator.density().aligned.constants:  # For individuals, having no report is data too.
        return current
    lengths = evaluator.stack.density.aligned.timeline.is_real.sum(1)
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
        prefixes = subset.changed(
            aligned=_truncate_by_padding(subset.stack.density.aligned, steps[units])
        )
        surface = _with_anchor_penalty(prefixes, current[units], scales[units])
        best = search(surface, surface(current[units, None]), _ITERATIONS_PER_STAGE, is_free).best
        current[units] = best.position
        if not (units := units[np.isfinite(best.value)]).size:
            break
    return current
