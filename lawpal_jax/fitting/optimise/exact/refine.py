"""Move a surrogate's optimum to the exact model's, with some dozens of runs of a particle filter.

The slope is measured across two standard errors or more, where Monte Carlo error matters little.
The same runs give each step's slope, and so the curvature (Berndt, Hall, Hall and Hausman 1974).
Unlike a differentiated filter, this needs no derivative of a random count. Positions are in the
surrogate's standard errors, from its optimum.
"""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import eigh

from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.space import parameters_at
from lawpal_jax.model.dynamics import nth
from lawpal_jax.numerics.parallel import in_parallel
from lawpal_jax.progress import progress_bar

# How far out the slope is measured: in standard errors, and at most on a log or logit scale.
_MIN_PROBE_DISTANCE = 2.0
_MAX_PROBE_DISTANCE = 3.0
_MAX_LOG_MOVE = 1.0
# A step that loses this much log-likelihood has hit a wall, and is measured again at a third.
_MAX_FALL = 40.0
_RETRIES = 3
_MIN_CURVATURE = 0.25
# A move that should gain more than this in log-likelihood is first tried, at these lengths.
_LARGE_GAIN = 2.0
_TRIAL_LENGTHS = np.array([2.0, 1.0, 0.5, 0.25])
# What error may cost for each parameter. Sampling error costs four times as much.
_TOLERATED_LOSS = 1 / 8
_RUNS_AT_CENTRE = 4
_VARIANCE_CHUNKS = 8
_MIN_SPANS_PER_PARAMETER = 4

Terms = Callable[[np.ndarray], np.ndarray]


class Refined(NamedTuple):
    position: np.ndarray
    trace: list[float]
    """The exact log-likelihood at each round's centre."""
    has_settled: bool


class _GradientEstimate(NamedTuple):
    """What one round measured, or a weighted mean of several."""

    centre: np.ndarray
    by_span: np.ndarray
    """The slope of each step's term, in columns."""
    extra_curvature: np.ndarray
    """Curvature that those slopes do not show, as on a curved ridge or in a short series."""
    error_covariance: np.ndarray
    """The covariance of the error in their sum."""

    def curvature(self) -> np.ndarray:
        """Error adds to the slopes' squares. That is taken off, up to half."""
        outer_products = self.by_span @ self.by_span.T
        eigenvalues, eigenvectors = np.linalg.eigh(outer_products + self.extra_curvature)
        raw = (eigenvectors * np.maximum(eigenvalues, _MIN_CURVATURE)) @ eigenvectors.T
        error_shares, basis = eigh(self.error_covariance, raw)
        return raw @ (basis * np.maximum(1 - error_shares, 0.5)) @ basis.T @ raw

    def averaged_with(self, new: "_GradientEstimate", share: float) -> "_GradientEstimate":
        means = ((1 - share) * a + share * b for a, b in zip(self, new, strict=True))
        covariance = (1 - share) ** 2 * self.error_covariance + share**2 * new.error_covariance
        return _GradientEstimate(*means)._replace(error_covariance=covariance)


def exact_terms(exact: LogDensity, positions: np.ndarray, key: jax.Array) -> np.ndarray:
    """One run of the particle filter at each position, with a column for each step."""
    values = parameters_at(exact.space, positions)

    def run(row: int) -> np.ndarray:
        params, run_key = exact.fixed | nth(values, row), jax.random.fold_in(key, row)
        return np.asarray(exact.estimator.terms(params, exact.aligned, run_key), float)

    return np.array(in_parallel(run, range(len(positions))))


def span_starts(runs: np.ndarray, min_spans: int) -> np.ndarray:
    """Spans of steps whose errors are nearly independent, from runs at one position.

    A filter that looks ahead errs in one step's term, and takes that back in the next few.
    """
    options = [np.arange(0, runs.shape[1], 2**power) for power in range(6)]
    options = [options[0], *(starts for starts in options[1:] if len(starts) >= min_spans)]
    variances = np.array([np.add.reduceat(runs, starts, 1).var(0).sum() for starts in options])
    return options[np.argmax(variances <= 2 * variances.min())]


def _probe_directions(curvature: np.ndarray, log_axes: np.ndarray, distance: float) -> np.ndarray:
    """Rows with independent errors, turned so that shortening the flat ones spares the rest."""
    whitened = np.linalg.inv(np.linalg.cholesky(curvature))
    probes = distance * np.linalg.svd(whitened @ log_axes)[0].T @ whitened
    longest = np.abs(probes @ log_axes).max(1, keepdims=True)
    return probes / np.maximum(longest / _MAX_LOG_MOVE, 1.0)


def _variance_of_sum(runs: np.ndarray) -> float:
    """Long stretches err independently, so that a few runs tell it."""
    return sum(chunk.sum(1).var(ddof=1) for chunk in np.array_split(runs, _VARIANCE_CHUNKS, axis=1))


def _measure_gradient(
    terms: Terms, centre: np.ndarray, probes: np.ndarray
) -> tuple[_GradientEstimate, float, float] | None:
    """Also the value at the centre, and a run's variance. None if the centre is impossible."""
    at_centre = terms(np.tile(centre, (_RUNS_AT_CENTRE, 1)))
    probes = probes.copy()
    if not np.isfinite(at_centre).all():
        return None
    value = at_centre.sum(1).mean()
    sides = np.full((2, len(probes), at_centre.shape[1]), -np.inf)
    for attempt in range(_RETRIES + 1):
        if (rows := sides.sum(2).min(0) < value - _MAX_FALL).any():
            probes[rows] /= 3 if attempt else 1
            at_probes = terms(centre + np.concatenate([probes[rows], -probes[rows]]))
            sides[:, rows] = at_probes.reshape(2, rows.sum(), -1)
    sides = np.maximum(sides, at_centre.mean(0) - _MAX_FALL)
    half_differences = (sides[0] - sides[1]) / 2
    side_means = sides.mean(0)
    # The sides are noisier than the centre, but their spread also holds real differences.
    variance = _variance_of_sum(at_centre)
    if len(probes) > 2:
        variance = np.clip(2 * _variance_of_sum(side_means), variance / 2, 1.5 * variance)
    second_differences = 2 * (value - side_means.sum(1) - 2 * variance**0.5)
    inverse = np.linalg.inv(probes)
    unexplained = np.maximum(second_differences - np.sum(half_differences**2, 1), 0.0)
    extra_curvature = (inverse * unexplained) @ inverse.T
    error_covariance = variance / 2 * inverse @ inverse.T
    by_span = inverse @ half_differences
    return _GradientEstimate(centre, by_span, extra_curvature, error_covariance), value, variance


def _line_search(
    terms: Terms, centre: np.ndarray, move: np.ndarray, value: float, sd: float
) -> np.ndarray:
    """A run's error could mislead, so another length must beat the full move by about that."""
    scores = np.append(terms(centre + _TRIAL_LENGTHS[:, None] * move).sum(1), value)
    lengths = np.append(_TRIAL_LENGTHS, 0.0)
    return centre + move * lengths[np.argmax(scores - np.abs(lengths - 1) * sd)]


def refine(
    exact: LogDensity,
    origin: np.ndarray,
    factor: np.ndarray,
    rounds: int,
    seed: int,
    progress: bool,
) -> Refined:
    axes = factor.T[factor.any(0)]
    trace = list[float]()
    log_axes = axes * exact.space.is_bounded
    size = len(axes)
    keys = (jax.random.fold_in(jax.random.key(seed), number) for number in count(100))

    def step_terms(points: np.ndarray) -> np.ndarray:
        return exact_terms(exact, origin + points @ axes, next(keys))

    def span_terms(points: np.ndarray) -> np.ndarray:
        return np.add.reduceat(step_terms(points), starts, 1)

    position = np.zeros(size)
    curvature = np.eye(size)
    distance = _MIN_PROBE_DISTANCE
    has_settled = not size
    pooled: _GradientEstimate | None = None
    effective_rounds = 0.0
    with progress_bar("Refining by particles", rounds, progress) as advance:
        pilot = np.nan_to_num(step_terms(np.zeros((2, size))), neginf=0.0)
        starts = span_starts(pilot, _MIN_SPANS_PER_PARAMETER * size)
        while not has_settled and len(trace) < rounds:
            probes = _probe_directions(curvature, log_axes, distance)
            if (measured := _measure_gradient(span_terms, position, probes)) is None:
                break
            new, value, variance = measured
            effective_rounds = effective_rounds + 1
            pooled = pooled.averaged_with(new, 1 / effective_rounds) if pooled else new
            gradient = pooled.by_span.sum(1)
            curvature = pooled.curvature()
            # No direction is trusted for much more than a unit on a log or logit scale.
            inverse = np.linalg.inv(curvature + log_axes @ log_axes.T)
            gain = gradient @ inverse @ gradient / 2
            error = np.trace(inverse @ pooled.error_covariance) / 2
            # A slope that is mostly Monte Carlo error would only add that to the estimate.
            move = pooled.centre - position + inverse @ gradient * gain / (gain + error / 2 + 1e-12)
            before = position
            position = position + move
            if move @ curvature @ move / 2 > _LARGE_GAIN:
                position = _line_search(span_terms, before, move, value, variance**0.5)
            # What was measured far away no longer holds.
            staleness = (position - pooled.centre) @ curvature @ (position - pooled.centre) / 2
            effective_rounds *= np.exp(-((staleness / (2 * error + _LARGE_GAIN)) ** 2))
            has_settled = max(error, 2 * (gain - error)) < max(_TOLERATED_LOSS * size, 0.5)
            distance = float(np.clip(1.5 * variance**0.5, _MIN_PROBE_DISTANCE, _MAX_PROBE_DISTANCE))
            trace.append(float(value))
            advance(1)
    return Refined(origin + position @ axes, trace, has_settled)
