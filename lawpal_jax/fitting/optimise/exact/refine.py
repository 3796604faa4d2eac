"""Move a surrogate's optimum to the exact model's, by Newton steps from a particle filter's values.

This takes some dozens of runs. The gradient comes from central differences across two standard
errors or more, where Monte Carlo error matters little. Unlike a differentiated filter, that needs
no derivative of a random count. See docs/particles.md.

Coordinates are in the surrogate's standard errors, from its optimum: z stands for the position
``origin + z @ axes``. The terms are summed over spans of steps whose errors are nearly independent.

    D   probes             [size, size]    rows d, for runs at z + d and z - d
    G   by_span            [size, spans]   each span's gradient: D^-1 (f(z + d) - f(z - d)) / 2
    g   gradient           [size]          the sum of G over the spans
    v   variance                           the Monte Carlo variance of one run's total
    V   error_covariance   [size, size]    of g, which is v / 2 D^-1 D^-T
    H   curvature          [size, size]    G G^T + extra_curvature - V, with floors

G G^T is the estimate of Berndt, Hall, Hall and Hausman (1974),
https://www.nber.org/chapters/c10206. Rounds near each other are pooled. With W as the inverse of H
plus a damping term, a round moves from their centre by

    gain = g^T W g / 2,    error = trace(W V) / 2,    move = W g * gain / (gain + error / 2)

``gain`` is what Newton's step seems to gain in log-likelihood, and ``error`` is what Monte Carlo
error in g is expected to cost.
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
from lawpal_jax.shapes import Float, Int

# The length of a probe, in standard errors. It grows within this range if the runs are noisy.
_MIN_PROBE_DISTANCE = 2.0
_MAX_PROBE_DISTANCE = 3.0
# The furthest that a probe moves an entry on a log or logit scale.
_MAX_LOG_MOVE = 1.0
# A probe that loses this much log-likelihood has left the region where the model fits at all. It is
# tried again at a third of its length.
_MAX_FALL = 40.0
_RETRIES = 3
# The floor on the eigenvalues of G G^T + extra_curvature. The surrogate's are all 1.
_MIN_CURVATURE = 0.25
# A move that should gain more than this in log-likelihood is first tried at these multiples.
_LARGE_GAIN = 2.0
_TRIAL_LENGTHS = np.array([2.0, 1.0, 0.5, 0.25])
# The log-likelihood that error may cost for each parameter. The sampling error of the estimate
# costs 1/2, which is four times as much.
_TOLERATED_LOSS = 1 / 8
_RUNS_AT_CENTRE = 4
_VARIANCE_CHUNKS = 8
_MIN_SPANS_PER_PARAMETER = 4

Terms = Callable[[np.ndarray], np.ndarray]
"""Runs the filter at each row of coordinates, and gives the terms with a column for each span."""


class Refined(NamedTuple):
    """The estimate from refinement, and whether it had stopped moving."""

    position: np.ndarray
    trace: list[float]
    """The particle estimate of the log-likelihood at each round's centre."""
    has_converged: bool


class _GradientEstimate(NamedTuple):
    """The gradient and the curvature that one round measured, or a weighted mean of several."""

    centre: Float[np.ndarray, " size"]
    by_span: Float[np.ndarray, "size spans"]
    """G: the gradient of each span's terms."""
    extra_curvature: Float[np.ndarray, "size size"]
    """Curvature that G G^T does not show, as on a curved ridge or in a short series."""
    error_covariance: Float[np.ndarray, "size size"]
    """V: the covariance of the Monte Carlo error in the whole gradient."""

    def curvature(self) -> np.ndarray:
        """The curvature H, corrected for Monte Carlo error.

        That error adds about V to G G^T. So V is subtracted, but never more than half of the
        curvature in any direction.
        """
        outer_products = self.by_span @ self.by_span.T
        eigenvalues, eigenvectors = np.linalg.eigh(outer_products + self.extra_curvature)
        raw = (eigenvectors * np.maximum(eigenvalues, _MIN_CURVATURE)) @ eigenvectors.T
        error_shares, basis = eigh(self.error_covariance, raw)
        return raw @ (basis * np.maximum(1 - error_shares, 0.5)) @ basis.T @ raw

    def averaged_with(self, new: "_GradientEstimate", share: float) -> "_GradientEstimate":
        """The weighted mean with a new, independent estimate, whose weight is ``share``."""
        means = ((1 - share) * a + share * b for a, b in zip(self, new, strict=True))
        covariance = (1 - share) ** 2 * self.error_covariance + share**2 * new.error_covariance
        return _GradientEstimate(*means)._replace(error_covariance=covariance)


def exact_terms(
    exact: LogDensity, positions: Float[np.ndarray, "rows size"], key: jax.Array
) -> Float[np.ndarray, "rows steps"]:
    """The terms of one run of the particle filter at each position."""
    values = parameters_at(exact.space, positions)

    def run(row: int) -> np.ndarray:
        params, run_key = exact.fixed | nth(values, row), jax.random.fold_in(key, row)
        return np.asarray(exact.estimator.terms(params, exact.aligned, run_key), float)

    return np.array(in_parallel(run, range(len(positions))))


def span_starts(runs: Float[np.ndarray, "runs steps"], min_spans: int) -> Int[np.ndarray, " spans"]:
    """The first step of each span, for spans long enough to have nearly independent errors.

    A filter that looks ahead errs in one step's term, and takes that back in the next few. So spans
    of 1, 2, 4, ..., 32 steps are compared on ``runs``, the terms of several runs at one position.
    The shortest is chosen whose variances sum to at most twice the least such sum. Spans longer
    than 1 are considered only if there are ``min_spans`` of them.
    """
    options = [np.arange(0, runs.shape[1], 2**power) for power in range(6)]
    options = [options[0], *(starts for starts in options[1:] if len(starts) >= min_spans)]
    variances = np.array([np.add.reduceat(runs, starts, 1).var(0).sum() for starts in options])
    return options[np.argmax(variances <= 2 * variances.min())]


def _probe_directions(curvature: np.ndarray, log_axes: np.ndarray, distance: float) -> np.ndarray:
    """The probes D: rows that are ``distance`` standard errors long, and uncorrelated under H.

    A probe is shortened if it moves a bounded entry too far. They are first rotated so that the
    flat directions, which need that, lie in few probes, and the rest keep their length.
    ``log_axes`` turns coordinates into moves of the bounded entries.
    """
    whitened = np.linalg.inv(np.linalg.cholesky(curvature))
    probes = distance * np.linalg.svd(whitened @ log_axes)[0].T @ whitened
    longest = np.abs(probes @ log_axes).max(1, keepdims=True)
    return probes / np.maximum(longest / _MAX_LOG_MOVE, 1.0)


def _variance_of_sum(runs: np.ndarray) -> float:
    """Estimate the variance of a run's total, as the sum of the variances of chunks of its terms.

    Long chunks have independent errors, and summing over them makes a few runs enough.
    """
    return sum(chunk.sum(1).var(ddof=1) for chunk in np.array_split(runs, _VARIANCE_CHUNKS, axis=1))


def _measure_gradient(
    terms: Terms, centre: np.ndarray, probes: np.ndarray
) -> tuple[_GradientEstimate, float, float] | None:
    """Run the filter at the centre, and on both sides of it along each probe.

    Returns the estimate, the mean log-likelihood at the centre, and the variance of one run.
    Returns None if any run at the centre is impossible.
    """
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
    # Runs at the sides are noisier than those at the centre, but their spread also holds real
    # differences. So they may change the centre's variance by at most half.
    variance = _variance_of_sum(at_centre)
    if len(probes) > 2:
        variance = np.clip(2 * _variance_of_sum(side_means), variance / 2, 1.5 * variance)
    # These estimate d^T H d for each probe d, with the fall reduced by two sds of a run so that
    # noise is not taken for curvature. What G G^T leaves unexplained is the extra curvature.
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
    """Try several multiples of a move, including 0, and return the best position.

    One run's error could mislead, so a multiple k must beat the full move by |k - 1| times ``sd``.
    """
    scores = np.append(terms(centre + _TRIAL_LENGTHS[:, None] * move).sum(1), value)
    lengths = np.append(_TRIAL_LENGTHS, 0.0)
    return centre + move * lengths[np.argmax(scores - np.abs(lengths - 1) * sd)]


def refine(
    exact: LogDensity,
    origin: Float[np.ndarray, " size"],
    factor: Float[np.ndarray, "size size"],
    rounds: int,
    seed: int,
    progress: bool,
) -> Refined:
    """Refine the surrogate's optimum ``origin``, for at most this many rounds.

    ``factor`` is a square root of the surrogate's covariance. The directions that it leaves out
    stay as they are.
    """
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
    has_converged = not size
    pooled: _GradientEstimate | None = None
    effective_rounds = 0.0
    with progress_bar("Refining by particles", rounds, progress) as advance:
        pilot = np.nan_to_num(step_terms(np.zeros((2, size))), neginf=0.0)
        starts = span_starts(pilot, _MIN_SPANS_PER_PARAMETER * size)
        while not has_converged and len(trace) < rounds:
            probes = _probe_directions(curvature, log_axes, distance)
            if (measured := _measure_gradient(span_terms, position, probes)) is None:
                break
            new, value, variance = measured
            effective_rounds = effective_rounds + 1
            pooled = pooled.averaged_with(new, 1 / effective_rounds) if pooled else new
            gradient = pooled.by_span.sum(1)
            curvature = pooled.curvature()
            # Damping: no direction is trusted for much more than 1 on a log or logit scale.
            inverse = np.linalg.inv(curvature + log_axes @ log_axes.T)
            gain = gradient @ inverse @ gradient / 2
            error = np.trace(inverse @ pooled.error_covariance) / 2
            # Shrink the step, since a gradient that is mostly Monte Carlo error would only add that
            # error to the estimate.
            move = pooled.centre - position + inverse @ gradient * gain / (gain + error / 2 + 1e-12)
            before = position
            position = position + move
            if move @ curvature @ move / 2 > _LARGE_GAIN:
                position = _line_search(span_terms, before, move, value, variance**0.5)
            # Rounds that were measured far from the new position lose their weight.
            staleness = (position - pooled.centre) @ curvature @ (position - pooled.centre) / 2
            effective_rounds *= np.exp(-((staleness / (2 * error + _LARGE_GAIN)) ** 2))
            # Stop once the cost of error, and twice the gain beyond it, are both tolerable.
            has_converged = max(error, 2 * (gain - error)) < max(_TOLERATED_LOSS * size, 0.5)
            distance = float(np.clip(1.5 * variance**0.5, _MIN_PROBE_DISTANCE, _MAX_PROBE_DISTANCE))
            trace.append(float(value))
            advance(1)
    return Refined(origin + position @ axes, trace, has_converged)
