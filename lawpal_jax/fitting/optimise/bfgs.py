"""One move of BFGS (Nocedal and Wright 2006, chapter 6) in many lanes, for NumPy or JAX alike.

A lane is one search. Each move takes one gradient in every lane, wherever that lane is in its line
search, so there is no loop within a loop, and no lane waits for another or depends on it.
"""

from typing import Any, NamedTuple

import numpy as np

from lawpal_jax.fitting.target.evaluation import Point
from lawpal_jax.shapes import Bool, Float, Int

# Wolfe's conditions on a step's gain, and on the slope at its end.
_SUFFICIENT_INCREASE = 1e-4
_CURVATURE_CONDITION = 0.9
_MAX_TRIALS = 25
_MAX_STALLS = 3
# No step's first trial moves an entry further than this.
_MAX_FIRST_MOVE = 3.0
# A lane is reviewed at least this many iterations apart. It ends if it has gained less than the
# second number since the last review, since it then only creeps towards a bound.
MIN_REVIEW_INTERVAL = 12
_MIN_GAIN_PER_REVIEW = 1e-5
_MAX_SIZE_FOR_NEWTON = 50
GRADIENT_TOLERANCE = 1e-8


class SearchSettings(NamedTuple):
    is_free: Bool[Any, " size"]
    resolution: float
    """The relative rounding error of a value."""
    max_iterations: int


class Lanes(NamedTuple):
    position: Float[Any, "lanes size"]
    value: Float[Any, " lanes"]
    gradient: Float[Any, "lanes size"]
    inverse_hessian: Float[Any, "lanes size size"]
    """Of minus the Hessian. It is 0 in the entries that are held, and every update keeps it so."""
    direction: Float[Any, "lanes size"]
    step: Float[Any, " lanes"]
    """The multiple of the direction to try next. It lies between ``low`` and ``high``."""
    low: Float[Any, " lanes"]
    high: Float[Any, " lanes"]
    value_at_restart: Float[Any, " lanes"]
    value_at_review: Float[Any, " lanes"]
    trials: Int[Any, " lanes"]
    """In the present line search."""
    stalls: Int[Any, " lanes"]
    """Iterations in a row that gained only rounding error."""
    updates: Int[Any, " lanes"]
    """Of the inverse, since the last restart."""
    iterations: Int[Any, " lanes"]
    is_running: Bool[Any, " lanes"]
    needs_curvature: Bool[Any, " lanes"]
    """Such a lane stands still until it is given a measured inverse."""

    def take(self, rows: np.ndarray | slice) -> "Lanes":
        return Lanes(*(column[rows] for column in self))

    def put(self, rows: np.ndarray, other: "Lanes") -> None:
        for column, values in zip(self, other, strict=True):
            column[rows] = values

    def replace_where(self, where: Any, **columns: Any) -> "Lanes":
        """With new values of some columns, in the lanes that are marked."""
        xp, old = self.value.__array_namespace__(), self._asdict()
        mask_by_rank = {1: where, 2: where[:, None], 3: where[:, None, None]}
        return self._replace(
            **{
                name: xp.where(mask_by_rank[old[name].ndim], new, old[name])
                for name, new in columns.items()
            }
        )

    @property
    def is_moving(self) -> Bool[Any, " lanes"]:
        return self.is_running & ~self.needs_curvature

    @property
    def trial(self) -> Float[Any, "lanes size"]:
        """Where each lane needs its next gradient."""
        return self.position + self.step[:, None] * self.direction

    def gradient_norm(self, settings: SearchSettings) -> Float[Any, " lanes"]:
        return abs(self.gradient * settings.is_free).max(1)


def _matvec(matrices: Any, vectors: Any) -> Any:
    return (matrices * vectors[:, None, :]).sum(2)


def begin_line_search(lanes: Lanes, where: Any, settings: SearchSettings) -> Lanes:
    """Begin a line search."""
    xp = lanes.value.__array_namespace__()
    direction = _matvec(lanes.inverse_hessian, lanes.gradient)
    max_move = xp.maximum(_MAX_FIRST_MOVE, abs(lanes.position).max(1) / 4)
    return lanes.replace_where(
        where,
        direction=direction,
        step=max_move / xp.maximum(abs(direction).max(1), max_move),
        low=0.0,
        high=np.inf,
        trials=0,
        is_running=lanes.is_running & (lanes.gradient_norm(settings) > GRADIENT_TOLERANCE),
    )


def _restart(lanes: Lanes, where: Any, settings: SearchSettings) -> Lanes:
    """Forget the curvature, so that the next direction is the steepest."""
    xp = lanes.value.__array_namespace__()
    gradient_norm = xp.maximum(lanes.gradient_norm(settings), GRADIENT_TOLERANCE)
    inverse_hessian = xp.diag(settings.is_free) / gradient_norm[:, None, None]
    return lanes.replace_where(
        where, inverse_hessian=inverse_hessian, updates=0, value_at_restart=lanes.value
    )


def initial_lanes(
    starts: Point, settings: SearchSettings, inverse_hessian: np.ndarray | None
) -> Lanes:
    position, value, gradient = (np.array(column, float) for column in starts)
    (count, size), everywhere = position.shape, np.ones(len(value), bool)
    lanes = Lanes(
        position=position,
        value=value,
        gradient=gradient,
        inverse_hessian=np.zeros((count, size, size)),
        direction=np.zeros((count, size)),
        step=np.zeros(count),
        low=np.zeros(count),
        high=np.zeros(count),
        value_at_restart=np.zeros(count),
        value_at_review=np.full(count, -np.inf),
        trials=np.zeros(count, np.int32),
        stalls=np.zeros(count, np.int32),
        updates=np.zeros(count, np.int32),
        iterations=np.zeros(count, np.int32),
        is_running=np.isfinite(value),
        needs_curvature=~everywhere,
    )
    lanes = _restart(lanes, everywhere, settings)
    if inverse_hessian is not None:
        lanes = lanes.replace_where(everywhere, inverse_hessian=inverse_hessian, updates=1)
    return begin_line_search(lanes, everywhere, settings)


def _bfgs_update(lanes: Lanes, where: Any, move: Any, gradient_difference: Any) -> Lanes:
    """The BFGS update, from a move and the fall in the gradient over it."""
    xp = lanes.value.__array_namespace__()
    predicted_move = _matvec(lanes.inverse_hessian, gradient_difference)
    curvature = (move * gradient_difference).sum(1, keepdims=True)
    # BFGS is slow to mend steps that are too short, so it is scaled up (Al-Baali 1998).
    scale = curvature / (predicted_move * gradient_difference).sum(1, keepdims=True)
    scale = xp.where(lanes.updates[:, None] > 0, xp.clip(scale, 1.0, 10.0), scale)
    predicted_move = predicted_move * scale
    weight = (1 + (predicted_move * gradient_difference).sum(1, keepdims=True) / curvature) / 2
    half_update = move[:, :, None] * ((weight * move - predicted_move) / curvature)[:, None, :]
    inverse_hessian = lanes.inverse_hessian * scale[..., None] + half_update + half_update.mT
    return lanes.replace_where(
        where & (curvature[:, 0] > 0), inverse_hessian=inverse_hessian, updates=lanes.updates + 1
    )


def _review_progress(lanes: Lanes, where: Any) -> Lanes:
    """Now and then: end a search that only creeps, or ask for its curvature to be measured."""
    size = lanes.position.shape[1]
    interval = max(size, MIN_REVIEW_INTERVAL)
    return lanes.replace_where(
        where & (lanes.iterations % interval == interval // 2),
        is_running=lanes.is_running & (lanes.value - lanes.value_at_review > _MIN_GAIN_PER_REVIEW),
        value_at_review=lanes.value,
        needs_curvature=(lanes.iterations // interval % 2 == 0) & (size <= _MAX_SIZE_FOR_NEWTON),
    )


def advance_lanes(lanes: Lanes, tried: Point, settings: SearchSettings) -> Lanes:
    """Each moving lane, once it knows the value and the gradient at its trial."""
    xp = lanes.value.__array_namespace__()
    is_moving = lanes.is_moving
    step = lanes.step
    size = lanes.position.shape[1]
    tolerance = 1e-9 + settings.resolution * abs(lanes.value)
    slope = (lanes.gradient * lanes.direction).sum(1)
    gain = tried.value - lanes.value
    has_gained = gain >= _SUFFICIENT_INCREASE * step * abs(slope)
    slope_at_trial = (tried.gradient * lanes.direction).sum(1)
    meets_curvature_condition = slope_at_trial <= _CURVATURE_CONDITION * slope

    # The line search goes on: further out until it fails, and then within the bracket.
    low = xp.where(has_gained, step, lanes.low)
    high = xp.where(has_gained, lanes.high, step)
    parabola_peak = xp.fmin(xp.fmax(slope * step / (2 * (slope * step - gain)), 0.1), 0.5)
    bracketed = xp.where(low > 0, (low + high) / 2, parabola_peak * step)
    next_step = xp.where(high < np.inf, bracketed, 4 * step)
    lanes = lanes.replace_where(
        is_moving, step=next_step, low=low, high=high, trials=lanes.trials + 1
    )

    # Or it gives up. The lane then starts afresh, unless the last fresh start gained nothing.
    could_gain = (lanes.trials < _MAX_TRIALS) & (step * slope > tolerance / 10)
    is_stuck = is_moving & ~has_gained & ~could_gain
    lanes = lanes.replace_where(
        is_stuck, is_running=lanes.value - lanes.value_at_restart > tolerance
    )
    lanes = _restart(lanes, is_stuck, settings)

    # Or it takes the step.
    stops_extending = meets_curvature_condition | (high < np.inf) | (lanes.trials > 4)
    is_taken = is_moving & has_gained & stops_extending
    move = (tried.position - lanes.position) * settings.is_free
    lanes = _bfgs_update(lanes, is_taken, move, lanes.gradient - tried.gradient)
    stalls = xp.where(gain <= tolerance, lanes.stalls + 1, 0)
    iterations = lanes.iterations + 1
    lanes = lanes.replace_where(
        is_taken,
        **tried._asdict(),
        stalls=stalls,
        iterations=iterations,
        is_running=(stalls < _MAX_STALLS) & (iterations < settings.max_iterations),
    )
    lanes = begin_line_search(lanes, is_stuck | is_taken, settings)

    # Once the curvature has been measured, a lane that neither gained nor expects to is at its top.
    first_review = max(size, MIN_REVIEW_INTERVAL) // 2
    has_measured_hessian = (size <= _MAX_SIZE_FOR_NEWTON) & (iterations > first_review)
    predicts_no_gain = abs((lanes.gradient * lanes.direction).sum(1)) <= tolerance / 100
    has_converged = is_taken & has_measured_hessian & (stalls > 0) & predicts_no_gain
    return _review_progress(lanes.replace_where(has_converged, is_running=False), is_taken)
