"""BFGS in many lanes at once, written for NumPy and JAX alike.

The method is that of Nocedal and Wright (2006), chapter 6, turned round to maximise. A lane is one
search. Each call of ``advance_lanes`` uses one new gradient in every lane, wherever that lane is in
its line search. So there is no loop within a loop, and no lane waits for another or depends on it.

    x   position          [size]
    f   value             the log density at x
    g   gradient          [size]
    B   inverse_hessian   [size, size], an estimate of the inverse of minus the Hessian
    d   direction         [size], equal to B g
    t   step              the multiple of d that is tried next

The line search looks for a t that meets the Wolfe conditions:

    f(x + t d) - f(x) >= c1 t g.d      sufficient increase
    g(x + t d).d      <= c2 g.d        curvature

It multiplies t by 4 while only the first holds. Once a trial has failed it, or from the fifth trial
on, the first condition alone is enough. With the move s = t d and the gradient difference
y = g(x) - g(x + s), the update is

    u  = r B y
    B <- r B + (1 + u.y / s.y) s s^T / s.y - (s u^T + u s^T) / s.y

This is the usual update of the scaled matrix r B, where r = s.y / y.By. The scale r is clipped to
[1, 10], except in the first update after a restart.
"""

from typing import Any, NamedTuple

import numpy as np

from lawpal_jax.fitting.target.evaluation import Point
from lawpal_jax.shapes import Bool, Float, Int

# The constants c1 and c2 of the Wolfe conditions.
_SUFFICIENT_INCREASE = 1e-4
_CURVATURE_CONDITION = 0.9
# A line search that has gained nothing gives up after this many trials.
_MAX_TRIALS = 25
# A lane ends after this many iterations in a row that gain only rounding error.
_MAX_STALLS = 3
# A line search's first trial moves no entry further than this, or than a quarter of the largest
# entry if that is more.
_MAX_FIRST_MOVE = 3.0
# A lane is reviewed every ``size`` iterations, but no more often than this.
MIN_REVIEW_INTERVAL = 12
# A lane that gains less than this between reviews is only creeping towards a bound, and ends.
_MIN_GAIN_PER_REVIEW = 1e-5
# Measuring the Hessian costs a gradient for each entry, so it is done only up to this size.
_MAX_SIZE_FOR_NEWTON = 50
# A lane ends when no free entry of its gradient is larger than this.
GRADIENT_TOLERANCE = 1e-8


class SearchSettings(NamedTuple):
    """What is the same in every lane of a search."""

    is_free: Bool[Any, " size"]
    resolution: float
    """The relative rounding error of a log density."""
    max_iterations: int


class Lanes(NamedTuple):
    """The state of many searches, with a row for each."""

    position: Float[Any, "lanes size"]
    value: Float[Any, " lanes"]
    gradient: Float[Any, "lanes size"]
    inverse_hessian: Float[Any, "lanes size size"]
    """B. Its rows and columns are 0 for the entries that are held, and every update keeps that."""
    direction: Float[Any, "lanes size"]
    step: Float[Any, " lanes"]
    """The multiple of the direction to try next. It lies between ``low`` and ``high``."""
    low: Float[Any, " lanes"]
    """In this line search, the last step that met the sufficient increase condition, or 0."""
    high: Float[Any, " lanes"]
    """In this line search, the last step that failed that condition, or infinity."""
    value_at_restart: Float[Any, " lanes"]
    value_at_review: Float[Any, " lanes"]
    trials: Int[Any, " lanes"]
    """The number of trials so far in this line search."""
    stalls: Int[Any, " lanes"]
    """The number of iterations in a row that gained only rounding error."""
    updates: Int[Any, " lanes"]
    """The number of updates of B since the last restart."""
    iterations: Int[Any, " lanes"]
    is_running: Bool[Any, " lanes"]
    needs_curvature: Bool[Any, " lanes"]
    """Whether the lane is paused until ``search`` measures its Hessian."""

    def take(self, rows: np.ndarray | slice) -> "Lanes":
        return Lanes(*(column[rows] for column in self))

    def put(self, rows: np.ndarray, other: "Lanes") -> None:
        for column, values in zip(self, other, strict=True):
            column[rows] = values

    def replace_where(self, where: Bool[Any, " lanes"], **columns: Any) -> "Lanes":
        """A copy with new values of some fields, in the lanes where the mask is true."""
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
        """The position x + t d, at which each lane needs its next value and gradient."""
        return self.position + self.step[:, None] * self.direction

    def gradient_norm(self, settings: SearchSettings) -> Float[Any, " lanes"]:
        """The largest absolute value of the gradient, over the free entries."""
        return abs(self.gradient * settings.is_free).max(1)


def _matvec(
    matrices: Float[Any, "lanes size size"], vectors: Float[Any, "lanes size"]
) -> Float[Any, "lanes size"]:
    return (matrices * vectors[:, None, :]).sum(2)


def begin_line_search(lanes: Lanes, where: Bool[Any, " lanes"], settings: SearchSettings) -> Lanes:
    """Start a line search along d = B g in the marked lanes, with t = 1 unless that is too far.

    A lane whose gradient has vanished ends instead.
    """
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


def _restart(lanes: Lanes, where: Bool[Any, " lanes"], settings: SearchSettings) -> Lanes:
    """Reset B to a multiple of the identity, so that the next direction is the gradient's.

    The multiple makes a full step move the steepest entry by 1.
    """
    xp = lanes.value.__array_namespace__()
    gradient_norm = xp.maximum(lanes.gradient_norm(settings), GRADIENT_TOLERANCE)
    inverse_hessian = xp.diag(settings.is_free) / gradient_norm[:, None, None]
    return lanes.replace_where(
        where, inverse_hessian=inverse_hessian, updates=0, value_at_restart=lanes.value
    )


def initial_lanes(
    starts: Point, settings: SearchSettings, inverse_hessian: np.ndarray | None
) -> Lanes:
    """A lane for each start, ready for its first trial. An impossible start does not run."""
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


def _bfgs_update(
    lanes: Lanes,
    where: Bool[Any, " lanes"],
    move: Float[Any, "lanes size"],
    gradient_difference: Float[Any, "lanes size"],
) -> Lanes:
    """Update B in the marked lanes from s and y, by the formula in the module's docstring.

    A lane with s.y <= 0 keeps its B, since the new one would not be positive definite.
    """
    xp = lanes.value.__array_namespace__()
    predicted_move = _matvec(lanes.inverse_hessian, gradient_difference)
    curvature = (move * gradient_difference).sum(1, keepdims=True)
    # BFGS is slow to correct a B that is too small, so B is scaled up (Al-Baali 1998).
    scale = curvature / (predicted_move * gradient_difference).sum(1, keepdims=True)
    scale = xp.where(lanes.updates[:, None] > 0, xp.clip(scale, 1.0, 10.0), scale)
    predicted_move = predicted_move * scale
    weight = (1 + (predicted_move * gradient_difference).sum(1, keepdims=True) / curvature) / 2
    half_update = move[:, :, None] * ((weight * move - predicted_move) / curvature)[:, None, :]
    inverse_hessian = lanes.inverse_hessian * scale[..., None] + half_update + half_update.mT
    return lanes.replace_where(
        where & (curvature[:, 0] > 0), inverse_hessian=inverse_hessian, updates=lanes.updates + 1
    )


def _review_progress(lanes: Lanes, where: Bool[Any, " lanes"]) -> Lanes:
    """Review the marked lanes that are due: end any that has gained too little since last time.

    The first review, and every second one after it, also asks for the Hessian to be measured.
    """
    size = lanes.position.shape[1]
    interval = max(size, MIN_REVIEW_INTERVAL)
    return lanes.replace_where(
        where & (lanes.iterations % interval == interval // 2),
        is_running=lanes.is_running & (lanes.value - lanes.value_at_review > _MIN_GAIN_PER_REVIEW),
        value_at_review=lanes.value,
        needs_curvature=(lanes.iterations // interval % 2 == 0) & (size <= _MAX_SIZE_FOR_NEWTON),
    )


def advance_lanes(lanes: Lanes, tried: Point, settings: SearchSettings) -> Lanes:
    """Advance each moving lane, given the value and the gradient at its trial point.

    A lane either continues its line search, or gives that up, or takes the step.
    """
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

    # Case 1: the line search goes on. It extends the step until one fails, and then bisects. If
    # none has succeeded, it backtracks to the peak of the parabola that fits the slope and the
    # gain, kept between 0.1 and 0.5 of the step.
    low = xp.where(has_gained, step, lanes.low)
    high = xp.where(has_gained, lanes.high, step)
    parabola_peak = xp.fmin(xp.fmax(slope * step / (2 * (slope * step - gain)), 0.1), 0.5)
    bracketed = xp.where(low > 0, (low + high) / 2, parabola_peak * step)
    next_step = xp.where(high < np.inf, bracketed, 4 * step)
    lanes = lanes.replace_where(
        is_moving, step=next_step, low=low, high=high, trials=lanes.trials + 1
    )

    # Case 2: it gives up. The lane restarts, or ends if the last restart gained nothing.
    could_gain = (lanes.trials < _MAX_TRIALS) & (step * slope > tolerance / 10)
    is_stuck = is_moving & ~has_gained & ~could_gain
    lanes = lanes.replace_where(
        is_stuck, is_running=lanes.value - lanes.value_at_restart > tolerance
    )
    lanes = _restart(lanes, is_stuck, settings)

    # Case 3: it takes the step.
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

    # Once the Hessian has been measured, g.d predicts the gain that remains. A lane that gained
    # only rounding error and predicts no more has converged.
    first_review = max(size, MIN_REVIEW_INTERVAL) // 2
    has_measured_hessian = (size <= _MAX_SIZE_FOR_NEWTON) & (iterations > first_review)
    predicts_no_gain = abs((lanes.gradient * lanes.direction).sum(1)) <= tolerance / 100
    has_converged = is_taken & has_measured_hessian & (stalls > 0) & predicts_no_gain
    return _review_progress(lanes.replace_where(has_converged, is_running=False), is_taken)
