"""Move a surrogate's optimum to the exact model's, with a few dozen runs of a particle filter.

The gap between the two log-likelihoods is small and smooth. So its slope can be measured across
more than a standard error, where Monte Carlo error matters little, and the surrogate supplies the
curvature. Unlike a differentiated filter, this needs no derivative of a random count.
"""

from typing import NamedTuple

import jax
import numpy as np

from lawpal_jax.fitting.density import Density, Point
from lawpal_jax.fitting.laplace import Laplace, bounded_entries
from lawpal_jax.fitting.objective import Objective, constrain_all
from lawpal_jax.fitting.search import search
from lawpal_jax.model.dynamics import nth
from lawpal_jax.numerics.parallel import in_parallel
from lawpal_jax.progress import progress_bar

# How far out the gap is measured: in standard errors, and at most on a log or logit scale.
_REACH, _FURTHEST = 2.0, 1.0
# In log-likelihood: a round that moves the estimate by less than this is the last.
_SETTLED = 0.5


class Refined(NamedTuple):
    position: np.ndarray
    trace: list[float]
    """The exact log-likelihood that each round predicts at its centre."""
    has_settled: bool


def exact_values(exact: Objective, positions: np.ndarray, key: jax.Array) -> np.ndarray:
    """One run of the particle filter at each position."""
    values = constrain_all(exact, positions)

    def run(row: int) -> float:
        params, own = exact.fixed | nth(values, row), jax.random.fold_in(key, row)
        return float(exact.estimator.terms(params, exact.aligned, own).sum())

    return np.array(in_parallel(run, range(len(positions))))


def _axes(objective: Objective, normal: Laplace) -> np.ndarray:
    """Rows along which the surrogate's errors are independent."""
    axes = _REACH * normal.factor.T[normal.factor.any(0)]
    longest = np.abs(axes * bounded_entries(objective)).max(1, keepdims=True, initial=0.0)
    return axes / np.maximum(longest / _FURTHEST, 1.0)


def _tilted_optimum(
    density: Density, centre: np.ndarray, axes: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """The slopes level off beyond where they were measured, so a flat direction cannot run away."""
    along = np.linalg.pinv(axes)

    def tilted(positions: np.ndarray) -> Point:
        point, bent = density(positions), np.tanh((positions - centre) @ along / 2)
        gradient = point.gradient + ((1 - bent**2) * slopes) @ along.T
        return Point(point.position, point.value + 2 * bent @ slopes, gradient)

    return search(tilted, tilted(centre[None]))[0].best.position


def refine(
    exact: Objective,
    density: Density,
    top: Point,
    normal: Laplace,
    rounds: int,
    seed: int,
    progress: bool,
) -> Refined:
    axes, position, trace = _axes(exact, normal), top.position, list[float]()
    measured, spreads = list[np.ndarray](), list[float]()
    with progress_bar("Refining by particles", rounds, progress) as advance:
        for number in range(rounds if len(axes) else 0):
            design = position + np.concatenate([axes, -axes, 0 * axes[:1], 0 * axes[:1]])
            key, surrogate = jax.random.fold_in(jax.random.key(seed), number + 100), density(design)
            with np.errstate(invalid="ignore"):
                gaps = np.ma.masked_invalid(exact_values(exact, design, key) - surrogate.value)
            above, below, middle = np.split(gaps, [len(axes), 2 * len(axes)])
            levels = np.ma.concatenate([(above + below) / 2, middle])
            if levels.count() < 2:
                return Refined(position, trace, False)
            measured.append(np.ma.filled((above - below) / 2, 0.0))
            spreads.append(float(levels.var(ddof=1)))
            trace.append(float(surrogate.value[-1] + levels.mean()))
            slopes, noise = np.mean(measured, 0), len(axes) * np.mean(spreads) / len(measured)
            # Slopes that are mostly Monte Carlo error would only add that to the estimate.
            slopes *= max(1 - noise / max(slopes @ slopes, 1e-300), 0.0)
            before, position = position, _tilted_optimum(density, position, axes, slopes)
            advance(1)
            moved = np.linalg.lstsq(normal.factor, position - before)[0]
            if moved @ moved / 2 < _SETTLED:
                return Refined(position, trace, True)
            if moved @ moved > _REACH**2:  # What was measured there no longer holds.
                measured, spreads = [], []
    return Refined(position, trace, not len(axes))
