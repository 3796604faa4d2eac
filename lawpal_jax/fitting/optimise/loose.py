"""An estimate's draws, which have spread even where it has no standard error."""

import numpy as np

from lawpal_jax.fitting.optimise.curvature import Laplace
from lawpal_jax.fitting.optimise.search import best_given
from lawpal_jax.fitting.optimise.starts import jitter_scales
from lawpal_jax.fitting.target.evaluation import Evaluator
from lawpal_jax.fitting.thresholds import AT_BOUND

# On a log or logit scale: the profile's stride, and how far a direction with no end is followed.
_PROFILE_STEP = 0.5
_PROFILE_RANGE = 3.0
_MAX_PROFILE_FALL = 8.0
_PROFILE_ITERATIONS = 30
_MAX_PROFILED_ENTRIES = 12
_FALL_BEFORE_REFIT = 0.05


def _identified_subspace(normal: Laplace, is_bounded: np.ndarray) -> Laplace:
    """Hold the entries whose sd on a log or logit scale is so wide that draws would overflow."""
    root = original = normal.factor[:, normal.factor.any(0)]
    while (sds := np.linalg.norm(root, axis=1) * is_bounded).max() > _PROFILE_RANGE:
        root = root @ np.linalg.svd(root[[sds.argmax()]])[2][1:].T
    padded = np.pad(root, ((0, 0), (0, len(root) - root.shape[1])))
    return normal if root is original else normal._replace(factor=padded)


def _entries_to_profile(normal: Laplace) -> list[int]:
    """One for each direction that ``normal`` leaves out."""
    root = normal.factor[:, normal.factor.any(0)]
    projector, entries = np.eye(len(root)) - root @ np.linalg.pinv(root), []
    for _ in range(len(root) - root.shape[1]):
        entries.append(entry := int(np.argmax(np.diag(projector))))
        projector = (
            projector - np.outer(projector[entry], projector[entry]) / projector[entry, entry]
        )
    return entries


def _profile_path(
    evaluator: Evaluator, optimum: np.ndarray, entry: int, is_held: np.ndarray, grid: np.ndarray
) -> list[tuple[np.ndarray, float]]:
    """The best position and its value at each place of one entry, until the value has fallen."""
    path = [(optimum, float(evaluator(optimum).value))]
    for grid_value in grid:
        point = evaluator(np.where(np.arange(len(optimum)) == entry, grid_value, path[-1][0]))
        if not is_held.all() and point.value < path[-1][1] - _FALL_BEFORE_REFIT:
            point = best_given(evaluator, is_held, point.position, _PROFILE_ITERATIONS)
        if point.value < path[0][1] - _MAX_PROFILE_FALL:
            break
        path.append((point.position, float(point.value)))
    return path


def normal_draws(
    evaluator: Evaluator, optimum: np.ndarray, normal: Laplace, count: int, rng: np.random.Generator
) -> np.ndarray:
    """For one unit. Along a loose direction they follow the profile likelihood instead."""
    normal = _identified_subspace(normal, evaluator.space.is_bounded)
    offsets = rng.standard_normal((count, len(optimum))) @ normal.factor.T
    entries = _entries_to_profile(normal)
    is_held = np.isin(np.arange(len(optimum)), entries) | (len(entries) > _MAX_PROFILED_ENTRIES)
    is_bounded, scales = evaluator.space.is_bounded, jitter_scales(evaluator.space, optimum)
    for entry in entries:
        at_bound = normal.flat[entry] and is_bounded[entry] and abs(optimum[entry]) > AT_BOUND
        if at_bound:
            inward = np.arange(min(abs(optimum[entry]), 30.0), -_PROFILE_RANGE, -_PROFILE_STEP)[1:]
            path = _profile_path(
                evaluator, optimum, entry, is_held, np.sign(optimum[entry]) * inward
            )
        else:
            moves = scales[entry] * np.arange(
                _PROFILE_STEP, _PROFILE_RANGE + _PROFILE_STEP, _PROFILE_STEP
            )
            below, above = (
                _profile_path(evaluator, optimum, entry, is_held, optimum[entry] + side * moves)
                for side in (-1, 1)
            )
            path = below[:0:-1] + above
        positions, values = map(np.array, zip(*path, strict=True))
        # Near a bound, equal weight goes to equal distances from it, not to their logarithms.
        values = values - at_bound * np.sign(optimum[entry]) * positions[:, entry]
        weights = np.exp(values - values.max())
        cdf = (np.cumsum(weights) - weights / 2) / weights.sum()
        uniforms = rng.random(count)
        offsets += np.array(
            [np.interp(uniforms, cdf, entry_offsets) for entry_offsets in (positions - optimum).T]
        ).T
    return optimum + offsets
