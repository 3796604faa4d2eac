"""The maximum of units that share some entries.

Given the shared entries, each unit has an optimum of its own. The search climbs the sum of those,
the profile, and takes its steps from that sum's curvature, as Newton's method does.
"""

import numpy as np

from lawpal_jax.fitting.optimise.curvature import Laplace, covariance_root, curvature, laplace
from lawpal_jax.fitting.optimise.maximum import Maxima, misfits, snap_to_bounds
from lawpal_jax.fitting.optimise.ridges import ridge_entries, without_false_curvature
from lawpal_jax.fitting.optimise.search import search
from lawpal_jax.fitting.optimise.sharing import block, eliminated, joined_roots
from lawpal_jax.fitting.optimise.starts import valid_starts, wider_starts
from lawpal_jax.fitting.target.evaluation import Evaluator, Point
from lawpal_jax.fitting.thresholds import DOUBTFUL_MISFIT, LARGEST_NEWTON_GAIN
from lawpal_jax.storage.checkpoints import Checkpoint, State, in_rounds

# The curvature is measured again after a few iterations. A gain in log density under the last
# number is a move of about a thousandth of a standard error.
_MAX_ROUNDS = 120
_ITERATIONS_PER_STEP = 3
_MIN_GAIN = 1e-6
# On a log or logit scale: the furthest that a step is first tried, since the units must follow it.
_MAX_FIRST_MOVE = 0.5
_MAX_OTHER_STARTS = 4


class _Profile:
    """A surface over the shared entries, near a point at which each unit is at its optimum."""

    def __init__(
        self, evaluator: Evaluator, positions: np.ndarray, is_shared: np.ndarray, iterations: int
    ) -> None:
        self.evaluator, self.is_shared, self.iterations = evaluator, is_shared, iterations
        self.points = evaluator(positions)
        is_local = ~is_shared
        is_bounded = evaluator.space.is_bounded
        matrices = curvature(evaluator, positions)
        local_curvature = matrices * np.outer(is_local, is_local)
        local_curvature = without_false_curvature(
            evaluator, self.points, local_curvature, is_bounded
        )
        position, value, gradient = self.points
        local_points = Point(position[:, is_local], value, gradient[:, is_local])
        self.local_normal = laplace(
            local_points, block(local_curvature, is_local, is_local), is_bounded[is_local]
        )
        # A unit that stopped at a wall, and not at a peak, does not follow by the curvature.
        is_at_peak = self.local_normal.newton_gain <= LARGEST_NEWTON_GAIN
        roots = self.local_normal.factor * is_at_peak[:, None, None]
        self.response, self.curvature = eliminated(matrices, roots, is_shared)
        profile_gradients = (
            gradient[:, is_shared] + (local_points.gradient[:, None] @ self.response)[:, 0]
        )
        self.here = Point(
            position[:1, is_shared], value.sum()[None], profile_gradients.sum(0)[None]
        )
        self._optima_cache = {self.here.position.tobytes(): self.points}

    def unit_optima(self, shared: np.ndarray) -> Point:
        """Each unit's optimum at other values of the shared entries."""
        positions, is_local = self.points.position.copy(), ~self.is_shared
        if (key := shared.astype(positions.dtype).tobytes()) not in self._optima_cache:
            positions[:, self.is_shared] = shared
            predicted, moves = positions.copy(), self.response @ (shared - self.here.position[0])
            predicted[:, is_local] += np.clip(moves, -2 * _MAX_FIRST_MOVE, 2 * _MAX_FIRST_MOVE)
            candidates = self.evaluator(np.stack([predicted, positions], axis=1))
            better = np.arange(len(predicted))[:, None], candidates.value.argmax(1)[:, None]
            starts = candidates.take(better)
            normal = self.local_normal
            fallback_diagonal = (normal.flat | normal.confounded)[:, None] * np.eye(is_local.sum())
            covariance = normal.factor @ normal.factor.mT + fallback_diagonal
            embedding = np.eye(len(is_local))[:, is_local]
            inverse_hessian = embedding @ covariance @ embedding.T
            self._optima_cache[key] = search(
                self.evaluator, starts, self.iterations, is_local, inverse_hessian
            ).best
        return self._optima_cache[key]

    def __call__(self, positions: np.ndarray, units: np.ndarray | None = None) -> Point:
        """At the units' optima, the profile's gradient is the sum of theirs."""
        optima = [self.unit_optima(row) for row in positions.reshape(-1, positions.shape[-1])]
        values = np.reshape([points.value.sum() for points in optima], positions.shape[:-1])
        gradients = [points.gradient[:, self.is_shared].sum(0) for points in optima]
        return Point(positions, values, np.reshape(gradients, positions.shape))

    def stepped(self) -> Point | None:
        """The units after one step in the shared entries. None if that would gain too little."""
        root, gradient = covariance_root(self.curvature), self.here.gradient[0]
        step = (inverse_hessian := root @ root.mT)[0] @ gradient
        if step @ gradient / 2 < _MIN_GAIN:
            return None
        is_bounded = self.evaluator.space.is_bounded[self.is_shared]
        longest = np.abs(step[is_bounded]).max(initial=_MAX_FIRST_MOVE)
        start = self.here.take(np.s_[:, None])
        shortened = inverse_hessian * _MAX_FIRST_MOVE / longest
        best = search(self, start, _ITERATIONS_PER_STEP, inverse_hessian=shortened).best
        has_gained = best.value[0] > self.here.value[0] + _MIN_GAIN
        return self.unit_optima(best.position[0]) if has_gained else None

    def joint_normal(self) -> Laplace:
        """Of all of each unit's entries, with the uncertainty in the shared ones."""
        is_shared, is_bounded = self.is_shared, self.evaluator.space.is_bounded
        matrix = without_false_curvature(self, self.here, self.curvature, is_bounded[is_shared])
        shared = laplace(self.here, matrix, is_bounded[is_shared])
        factor = joined_roots(self.local_normal.factor, self.response, shared.factor, is_shared)
        flat, confounded = np.zeros((2, *self.points.position.shape), bool)
        for entries, normal in ((is_shared, shared), (~is_shared, self.local_normal)):
            flat[:, entries], confounded[:, entries] = normal.flat, normal.confounded
        # Neither part alone shows a ridge that trades a shared entry against a unit's own.
        confounded |= ridge_entries(factor, self.points.position, is_bounded)
        return Laplace(
            factor, flat, confounded, np.maximum(shared.newton_gain, self.local_normal.newton_gain)
        )


def _search_widely(profile: _Profile, centres: np.ndarray, seeds: np.ndarray) -> Point | None:
    """Search alone and widely the units that fit doubtfully. None if the panel gains nothing."""
    evaluator, current, is_shared = profile.evaluator, profile.points.position, profile.is_shared
    unit_misfits = misfits(evaluator, current)
    is_suspect, normal = unit_misfits > DOUBTFUL_MISFIT, profile.joint_normal()
    is_suspect[unit_misfits.argmax()] |= (
        normal.flat[0, is_shared].any() or normal.newton_gain.min() > LARGEST_NEWTON_GAIN
    )
    if not (units := np.flatnonzero(is_suspect)).size:
        return None
    alone, subset = current.copy(), evaluator.take(units)
    starts = wider_starts(subset, centres[units], seeds[units])
    alone[units] = search(subset, starts, profile.iterations).best.position

    def optima_given(shared: np.ndarray) -> Point:
        starts = evaluator(np.where(is_shared, shared, np.stack([alone, current, centres], axis=1)))
        return search(evaluator, starts, profile.iterations, ~is_shared).best

    best = max(
        optima_given(current[0]),
        optima_given(alone[unit_misfits.argmax()]),
        key=lambda points: points.value.sum(),
    )
    return best if best.value.sum() > profile.here.value[0] + LARGEST_NEWTON_GAIN else None


def panel_starts(
    evaluator: Evaluator,
    candidates: np.ndarray,
    count: int,
    is_shared: np.ndarray,
    first: np.ndarray,
) -> Point:
    """With the shared entries of ``first``, or those of a lone optimum that suit more units."""

    def starts_given(shared: np.ndarray) -> Point:
        return valid_starts(evaluator, np.where(is_shared, shared, candidates), count, ~is_shared)

    starts = starts_given(first)
    if not (without_start := np.flatnonzero(np.isinf(starts.value[:, 0]))).size:
        return starts
    subset, candidates = evaluator.take(without_start), candidates.copy()
    alone = search(subset, valid_starts(subset, candidates[without_start], count)).best
    candidates[without_start, 1] = alone.position
    others = map(starts_given, alone.position[np.isfinite(alone.value)][:_MAX_OTHER_STARTS])
    return max([starts, *others], key=lambda points: np.isfinite(points.value[:, 0]).sum())


def maximise_panel(
    evaluator: Evaluator,
    starts: Point,
    seeds: np.ndarray,
    iterations: int,
    is_shared: np.ndarray,
    checkpoint: Checkpoint,
) -> Maxima:
    """All the starts have the same shared entries. ``iterations`` limits each unit's searches."""

    latest: _Profile | None = None

    def profile_at(positions: np.ndarray) -> _Profile:
        """The last round ends where it began, and has measured every unit's curvature there."""
        nonlocal latest
        if latest is None or not np.array_equal(latest.points.position, positions):
            latest = _Profile(evaluator, positions, is_shared, iterations)
        return latest

    def advance(state: State, done: int) -> tuple[State, int]:
        if not done:
            points: Point | None = search(evaluator, starts, iterations, ~is_shared).best
        else:
            profile = profile_at(state["positions"])
            if (points := profile.stepped()) is None and not state["is_widened"]:
                points = _search_widely(profile, starts.position[:, 0], seeds)
                state = state | {"is_widened": True}
        if points is None:
            return state, _MAX_ROUNDS
        progress = {"positions": points.position, "values": points.value, "steps": done}
        return state | progress, done + 1

    last = in_rounds("The panel", _MAX_ROUNDS, advance, {"is_widened": False}, checkpoint, False)
    profile = profile_at(last["positions"])
    normal = profile.joint_normal()
    points = snap_to_bounds(evaluator, profile.points, normal.flat & ~is_shared)
    return Maxima(points, normal, np.full(len(evaluator), last["steps"]), np.zeros((len(seeds), 0)))
