"""Compare a log density's gradient with differences of its value, one entry at a time.

Over any interval, the change in the value must equal the integral of the gradient. At an optimum
both are near 0, so the intervals run outwards from it along each axis, to where there is a slope.
The trapezoid rule accounts for most of them at once. An interval that has a residual is halved
again and again, keeping the half with the larger one, and the way that it shrinks tells its cause:

    curvature           It falls eightfold with each halving, and is soon gone.
    a kink              It halves, but the mean slope lies between the gradients at the two ends.
    a wrong gradient    It halves, and the mean slope lies far from both.
    a step              It stays.

Only the last two are reported. No random number is drawn, and a sound density costs about ten
evaluations for each entry. Many densities of one size can be checked together, as lanes.
"""

# ruff: noqa: F722 (it would read the shapes in annotations as code)

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from lawpal_jax.fitting.density import Lanes, Surface, as_lanes

# In conditional sds: where the first interval ends. That covers 99% of a normal posterior.
_FIRST_REACH = 2.5
# Each later interval ends this many times further out. The second so reaches 20 sds, where a wrong
# slope stands far above rounding error, and where a step may hide a better optimum.
_GROWTH = 8.0
# Intervals are added until the log density has changed by this much. Beyond that lies no mass.
_DEPTH = 50.0
# No part of an interval is examined that lies this far below the centre, at over 30 sds. There a
# filter may be far from the conditions that its approximations were made for.
_GREATEST_DEPTH = 500.0
# An entry with no effect is given up after this many intervals, 512 times as far as the first.
_MOST_INTERVALS = 4
# The share of a slope that may be in error. The gradient of a law's quadrature leaves out the
# movement of its nodes, and this much would change a standard error by only 1%.
_SLOPE_TOLERANCE = 0.02
# In log density: a residual below this is not followed, since it could change no conclusion.
_LEAST_RESIDUAL = 0.002
# In log density: a lone jump below this changes the density by 5%, and is let pass. A law that
# changes its formula or its nodes makes such jumps.
_LEAST_JUMP = 0.05
# A residual must be this many times the median rounding error, which is about ten sds of it. It is
# a difference of two values, and halving seeks out the worst.
_NOISE_MULTIPLE = 15.0
# Rounding error is measured at ten points, which are uneven so that none rounds as the last did.
# Their spacing is the first of these shares of an interval at which the value is seen to move.
_NOISE_PLACES, _NOISE_SPACINGS = np.arange(10) ** 1.2, (1 / 8192, 1 / 1024, 1 / 128)
# A mismatch must last through this many halvings in a row. A density that merely wiggles within an
# interval can pass for one once or twice.
_LEAST_RUN = 4
# A residual that outlasts this many halvings lies within a billionth of its interval: it is a jump.
_MOST_HALVINGS = 30
# An interval that ends at an impossible point is halved this often, to find a part that does not.
_MOST_RETREATS = 6


class Mismatch(NamedTuple):
    """For each entry of the position. At most one of the two is true."""

    is_wrong: Bool[np.ndarray, " size"]
    """The gradient is not the slope of the value."""
    has_step: Bool[np.ndarray, " size"]
    """The value jumps, which no gradient shows."""


class _Knots(NamedTuple):
    """A point on each of several lines. A line is one axis through one lane's centre."""

    place: Float[np.ndarray, " lines"]
    value: Float[np.ndarray, " lines"]
    slope: Float[np.ndarray, " lines"]

    def take(self, rows: np.ndarray) -> "_Knots":
        return _Knots(*(column[rows] for column in self))

    def where(self, keeps: np.ndarray, other: "_Knots") -> "_Knots":
        return _Knots(*np.where(keeps, self, other))


class _Intervals(NamedTuple):
    line: Int[np.ndarray, " intervals"]
    """The lane times the size of a position, plus the entry."""
    inner: _Knots
    outer: _Knots

    def take(self, rows: np.ndarray) -> "_Intervals":
        return _Intervals(self.line[rows], self.inner.take(rows), self.outer.take(rows))


_Probe = Callable[[np.ndarray, np.ndarray], _Knots]
"""From lines and a place on each, to the knots there."""


def _first_reaches(centres: np.ndarray, factors: np.ndarray) -> Float[np.ndarray, "lanes size"]:
    """A wrong gradient gives a wrong sd, or none, so a reach is also at most the entry's unit."""
    sds = np.linalg.norm(factors := np.nan_to_num(factors, posinf=0, neginf=0), axis=2)
    correlation_roots = factors / np.where(sds > 0, sds, 1.0)[..., None]
    conditional_sds = sds / np.linalg.norm(np.linalg.pinv(correlation_roots), axis=1)
    units = np.maximum(np.abs(centres) / 10, 1.0)
    return np.where(sds > 0, np.minimum(_FIRST_REACH * conditional_sds, units), units)


def _outward_intervals(
    probe: _Probe, centres: _Knots, reaches: np.ndarray, limits: np.ndarray
) -> _Intervals:
    """Ever longer intervals on both sides of each line's centre, until the value has changed."""
    possible = np.flatnonzero(np.isfinite(centres.value))
    lines, sides = np.tile(possible, 2), np.repeat([-1.0, 1.0], len(possible))
    inner, found = centres.take(lines), []
    for number in range(_MOST_INTERVALS):
        places = centres.place[lines] + sides * reaches[lines] * _GROWTH**number
        outer = probe(lines, np.clip(places, -limits[lines], limits[lines]))
        found.append((lines, np.array(inner), np.array(outer)))
        is_level = np.abs(outer.value - centres.value[lines]) < _DEPTH
        goes_on = is_level & (np.abs(places) < limits[lines])
        lines, sides, inner = lines[goes_on], sides[goes_on], outer.take(goes_on)
    lines, inners, outers = map(np.hstack, zip(*found, strict=True))
    return _Intervals(lines, _Knots(*inners), _Knots(*outers))


def _residual(a: _Knots, b: _Knots, bulge: np.ndarray | float = 0.0) -> np.ndarray:
    """The change from a to b that the gradient leaves unexplained, beyond the tolerance.

    ``bulge`` is how far the mean gradient is thought to lie above that of the two ends.
    """
    length = b.place - a.place
    error = np.abs(b.value - a.value - length * ((a.slope + b.slope) / 2 + bulge))
    return error - _SLOPE_TOLERANCE * np.abs(length) * np.minimum(np.abs(a.slope), np.abs(b.slope))


def _rounding_error(
    probe: _Probe, intervals: _Intervals, lowest: np.ndarray
) -> Float[np.ndarray, " intervals"]:
    """The typical rounding error of the value near each interval's end, from third differences.

    The terms of a log-likelihood nearly cancel, so in float32 this is often far above the
    precision of their sum. The points lie close together, lest a flight of steps pass for noise,
    and are spread only where the value does not yet follow the gradient. A median ignores one step.
    """
    lines, inner, outer = intervals
    # The outer end has the steeper slope, on which rounding shows sooner.
    begin, end = (
        a.where(outer.value > lowest, b).place for a, b in [(outer, inner), (inner, outer)]
    )
    errors, rows = np.zeros(len(lines)), np.arange(len(lines))
    for spacing in _NOISE_SPACINGS:
        places = begin[rows, None] + spacing * _NOISE_PLACES * (end - begin)[rows, None]
        knots = probe(np.repeat(lines[rows], len(_NOISE_PLACES)), places.ravel())
        place, value, slope = np.reshape(knots, (3, *places.shape))
        fours, values = sliding_window_view(np.array([place, value - value[:, :1]]), 4, axis=2)
        weights = 1 / np.prod(fours[..., None] - fours[..., None, :] + np.eye(4), axis=-1)
        thirds = np.sum(weights * values, axis=-1) / np.linalg.norm(weights, axis=-1)
        errors[rows] = np.nan_to_num(np.median(np.abs(thirds), axis=1), posinf=0.0)
        expected = np.diff(place) * slope[:, 1:]
        follows = (np.abs(np.diff(value) - expected) <= np.abs(expected) / 2) & (
            np.diff(place) != 0
        )
        rows = rows[follows.mean(1) < 3 / 4]
    return errors


def _worse_half(
    inner: _Knots, middle: _Knots, outer: _Knots, lowest: np.ndarray
) -> tuple[_Knots, _Knots, np.ndarray]:
    """The ends of the half to follow, and its residual if that is finite.

    A parabola through the three gradients takes out most of the curvature, which could otherwise
    outweigh a jump in the other half. A half that lies wholly below ``lowest`` is left.
    """
    bulge = np.where(np.isfinite(outer.value), 2 * middle.slope - inner.slope - outer.slope, 0) / 12
    near, far = _residual(inner, middle, bulge), _residual(middle, outer, bulge)
    is_far_wanted = np.isfinite(middle.value) & (np.maximum(middle.value, outer.value) > lowest)
    is_near_wanted = np.maximum(inner.value, middle.value) > lowest
    # A half with an impossible end is followed only if the other shows nothing.
    is_far_worse = np.where(np.isfinite(far), far > near, near < _LEAST_RESIDUAL)
    is_far = is_far_wanted & (is_far_worse | ~is_near_wanted)
    return middle.where(is_far, inner), outer.where(is_far, middle), np.where(is_far, far, near)


def _noise(
    probe: _Probe, intervals: _Intervals, lowest: np.ndarray, rows: np.ndarray, eps: float
) -> np.ndarray:
    """For those rows of the intervals: the largest residual that rounding could leave."""
    errors, lines = np.zeros(intervals.line.max() + 1), intervals.line[rows]
    # In float64 the error is far below any residual that is followed, and is not measured.
    if eps > np.finfo(np.float64).eps:
        near = np.isin(intervals.line, lines)
        measured = _rounding_error(probe, intervals.take(near), lowest[near])
        np.maximum.at(errors, intervals.line[near], measured)
    of_sum = eps * np.abs(lowest[rows])
    return np.maximum(_NOISE_MULTIPLE * np.maximum(errors[lines], of_sum), eps**0.5)


def _bisect(
    probe: _Probe, intervals: _Intervals, lowest: np.ndarray, eps: float
) -> tuple[Bool[np.ndarray, " intervals"], Bool[np.ndarray, " intervals"]]:
    """Whether each interval holds a mismatch, and whether that is a jump."""
    lines, inner, outer = intervals
    rows, residual = np.arange(len(lines)), _residual(inner, outer)
    is_mismatch, is_jump = np.zeros((2, len(lines)), bool)
    # How many halvings in a row have shown a mismatch, and the largest residual among them.
    run, peak, noise = np.zeros((3, len(lines)))
    two_back, one_back = np.full((2, len(lines)), np.inf)
    for halvings in range(_MOST_HALVINGS + 1):
        if halvings == _LEAST_RUN - 1:  # Nothing is decided sooner, and most checks are over.
            noise[rows] = _noise(probe, intervals, lowest, rows, eps)
        length, is_possible = np.abs(outer.place - inner.place), np.isfinite(residual)
        is_real = residual > noise[rows]
        is_large = is_real & (residual > _LEAST_RESIDUAL)
        # A kink between the ends leaves a residual of at most half this.
        stands_out = is_possible & (residual > length * np.abs(outer.slope - inner.slope))
        run[rows] = np.where(stands_out, run[rows] + is_large, 0)
        peak[rows] = np.where(stands_out, np.maximum(peak[rows], residual), 0.0)
        # A run counts once it ends, since what looks like a step may prove to be a sharp sigmoid.
        is_last = (halvings == _MOST_HALVINGS) | (length <= 4 * eps * np.abs(inner.place))
        has_ended = ~is_large | (is_last & (peak[rows] > _LEAST_JUMP))
        is_mismatch[rows] |= has_ended & (run[rows] >= _LEAST_RUN)
        # Two halvings leave a quarter of a wrong gradient's residual, and all of a jump's.
        is_jump[rows] = is_mismatch[rows] & is_last & is_real & (residual > two_back[rows] / 2)
        two_back[rows], one_back[rows] = one_back[rows], residual
        # A mismatch is followed while it can be seen, since it may be a flight of small steps.
        is_open = np.where(is_mismatch[rows], is_real, is_large)
        goes_on = ~is_last & np.where(is_possible, is_open, halvings < _MOST_RETREATS)
        if not goes_on.any():
            break
        rows, inner, outer = rows[goes_on], inner.take(goes_on), outer.take(goes_on)
        middle = probe(lines[rows], (inner.place + outer.place) / 2)
        inner, outer, residual = _worse_half(inner, middle, outer, lowest[rows])
    return is_mismatch, is_jump


def check_gradients(
    evaluate: Lanes,
    centres: Float[np.ndarray, "lanes size"],
    factors: Float[np.ndarray, "lanes size size"],
    is_bounded: Bool[np.ndarray, " size"],
) -> list[Mismatch]:
    """Check each lane's density around its centre, which is usually its optimum.

    ``factors`` are square roots of the covariances there. They only suggest how far to look, and
    have rows of zeros where nothing is known. ``is_bounded`` marks a log or logit scale.
    """
    count, size = centres.shape
    middle = evaluate(np.arange(count), centres)
    dtype = middle.position.dtype
    eps, lane_of = float(np.finfo(dtype).eps), np.repeat(np.arange(count), size)

    def probe(lines: np.ndarray, places: np.ndarray) -> _Knots:
        if not len(lines):
            return _Knots(*np.zeros((3, 0)))
        positions, on_line = middle.position[lines // size], (np.arange(len(lines)), lines % size)
        positions[on_line] = places  # This rounds them as the density will.
        _, values, gradients = evaluate(lines // size, positions)
        return _Knots(*np.array([positions[on_line], values, gradients[on_line]], float))

    columns = middle.position.ravel(), middle.value[lane_of], middle.gradient.ravel()
    origins = _Knots(*np.array(columns, float))
    # Further out on a logit scale, the distance to the bound has lost half its digits.
    limits = np.maximum(np.abs(centres) + 1, -np.log(eps) / 2)
    with np.errstate(all="ignore"):
        reaches = _first_reaches(centres, factors)
        intervals = _outward_intervals(
            probe, origins, reaches.ravel(), np.where(is_bounded, limits, np.inf).ravel()
        )
        found = _bisect(probe, intervals, origins.value[intervals.line] - _GREATEST_DEPTH, eps)
    is_mismatch, is_jump = (
        np.isin(np.arange(count * size), intervals.line[flags]).reshape(count, size)
        for flags in found
    )
    return list(map(Mismatch, is_mismatch & ~is_jump, is_jump))


def check_gradient(
    density: Surface, centre: np.ndarray, factor: np.ndarray, is_bounded: np.ndarray
) -> Mismatch:
    """``check_gradients`` for one density."""
    return check_gradients(as_lanes(density), centre[None], factor[None], is_bounded)[0]


def any_mismatch(found: Sequence[Mismatch]) -> Mismatch:
    """What is found in any of several checks of one model."""
    is_wrong, has_step = np.any(found, axis=0)
    return Mismatch(is_wrong & ~has_step, has_step)
