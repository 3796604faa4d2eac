"""Draws around a point estimate, including in the directions that have no standard error.

Where the Laplace approximation holds, the draws are normal. Each other direction is represented by
one entry. That entry steps along a grid while the identified entries are maximised again, which
traces its profile likelihood. Each draw then adds an offset along that path, chosen with a
probability in proportion to the likelihood.
"""

import numpy as np

from lawpal_jax.fitting.optimise.curvature import Laplace
from lawpal_jax.fitting.optimise.search import maximise_holding
from lawpal_jax.fitting.optimise.starts import jitter_scales
from lawpal_jax.fitting.target.evaluation import Evaluator
from lawpal_jax.fitting.thresholds import AT_BOUND
from lawpal_jax.shapes import Float

# The spacing of a profile's grid, in units of ``jitter_scales``.
_PROFILE_STEP = 0.5
# How far a profile goes each way if it never falls. A bounded entry with a larger sd than this is
# profiled too.
_PROFILE_RANGE = 3.0
# A profile ends once its log density has fallen by this much, to exp(-8) of the peak.
_MAX_PROFILE_FALL = 8.0
_PROFILE_ITERATIONS = 30
# If more entries than this need a profile, the others are not maximised again, to save time.
_MAX_PROFILED_ENTRIES = 12
# The other entries are maximised again only after a step that loses this much in log density.
_FALL_BEFORE_REFIT = 0.05


def _identified_subspace(normal: Laplace, is_bounded: np.ndarray) -> Laplace:
    """Condition the approximation on each bounded entry whose sd is so wide that draws overflow.

    The widest is fixed first, and each one removes a column from the factor.
    """
    root = original = normal.factor[:, normal.factor.any(0)]
    while (sds := np.linalg.norm(root, axis=1) * is_bounded).max() > _PROFILE_RANGE:
        # Keep the combinations of columns that leave this entry unmoved: its row's null space.
        root = root @ np.linalg.svd(root[[sds.argmax()]])[2][1:].T
    padded = np.pad(root, ((0, 0), (0, len(root) - root.shape[1])))
    return normal if root is original else normal._replace(factor=padded)


def _entries_to_profile(normal: Laplace) -> list[int]:
    """Choose one entry to stand for each direction that ``normal`` leaves out.

    This is a pivoted Cholesky factorisation of the projector onto those directions: it takes the
    entry that lies most within them, removes its direction, and repeats.
    """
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
    """Trace one entry's profile along a grid, as pairs of a position and its log density.

    The path starts at the optimum, and ends early if the density falls too far.
    """
    path = [(optimum, float(evaluator(optimum).value))]
    for grid_value in grid:
        point = evaluator(np.where(np.arange(len(optimum)) == entry, grid_value, path[-1][0]))
        if not is_held.all() and point.value < path[-1][1] - _FALL_BEFORE_REFIT:
            point = maximise_holding(evaluator, is_held, point.position, _PROFILE_ITERATIONS)
        if point.value < path[0][1] - _MAX_PROFILE_FALL:
            break
        path.append((point.position, float(point.value)))
    return path


def normal_draws(
    evaluator: Evaluator,
    optimum: Float[np.ndarray, " size"],
    normal: Laplace,
    count: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "count size"]:
    """Draw ``count`` positions around one unit's optimum.

    They are normal in the identified directions, and follow the profile likelihood in the others.
    """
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
        # Near a bound, equal weight goes to equal distances from it, and not to equal steps in
        # their logarithms. This is the log Jacobian of that change.
        values = values - at_bound * np.sign(optimum[entry]) * positions[:, entry]
        # Draw along the path, by interpolating the inverse of its distribution function.
        weights = np.exp(values - values.max())
        cdf = (np.cumsum(weights) - weights / 2) / weights.sum()
        uniforms = rng.random(count)
        offsets += np.array(
            [np.interp(uniforms, cdf, entry_offsets) for entry_offsets in (positions - optimum).T]
        ).T
    return optimum + offsets
