"""Maximise the density of a panel, whose units share some entries and have the rest to themselves.

Given the shared entries s, each unit u has a separate optimum in its local entries l. The search
climbs the sum of those optima, which is the profile log density:

    P(s) = sum_u max_l f_u(l, s)

The gradient of P is the sum of the units' gradients in s at their optima. Its curvature is a sum of
Schur complements (see ``panel_curvature.py``). Each round measures that curvature, and takes a few
iterations of BFGS that start with Newton's step. So the cost is linear in the number of units.
"""

import numpy as np

from lawpal_jax.fitting.optimise.curvature import Laplace, covariance_root, curvature, laplace
from lawpal_jax.fitting.optimise.maximum import Maxima, misfits, snap_to_bounds
from lawpal_jax.fitting.optimise.panel_curvature import (
    joint_covariance_roots,
    schur_complement,
    submatrices,
)
from lawpal_jax.fitting.optimise.ridges import ridge_entries, without_false_curvature
from lawpal_jax.fitting.optimise.search import search
from lawpal_jax.fitting.optimise.starts import valid_starts, wider_starts
from lawpal_jax.fitting.target.evaluation import Evaluator, Point
from lawpal_jax.fitting.thresholds import MAX_NEWTON_GAIN, SUSPECT_MISFIT
from lawpal_jax.storage.checkpoints import Checkpoint, State, in_rounds

# This only stops a search that never settles. The gain, below, ends any other.
_MAX_ROUNDS = 120
# The iterations of BFGS in one round, after which the curvature is measured again.
_ITERATIONS_PER_STEP = 3
# The search ends at this gain in log density: a move of about a thousandth of a standard error.
_MIN_GAIN = 1e-6
# The furthest that a round's first trial moves a bounded shared entry. It is short because the
# units' optima must be able to follow.
_MAX_FIRST_MOVE = 0.5
# How many other values of the shared entries are tried, if some units cannot start at the first.
_MAX_OTHER_STARTS = 4


class _Profile:
    """The profile P as a ``Surface`` over the shared entries, expanded around one point.

    Attributes:
        points: Each unit's optimum at that point.
        current: The point's shared entries, with the value and the gradient of P.
        curvature: The curvature of P there.
        response: How each unit's local optimum moves with the shared entries.
        local_normal: Each unit's Laplace approximation in its local entries.
    """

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
            local_points, submatrices(local_curvature, is_local, is_local), is_bounded[is_local]
        )
        # If a unit stopped at the edge of the possible values, and not at a peak, its curvature
        # does not predict how it moves. Its response is taken as 0.
        is_at_peak = self.local_normal.newton_gain <= MAX_NEWTON_GAIN
        roots = self.local_normal.factor * is_at_peak[:, None, None]
        self.response, self.curvature = schur_complement(matrices, roots, is_shared)
        # The second term allows for local gradients that are not quite 0.
        profile_gradients = (
            gradient[:, is_shared] + (local_points.gradient[:, None] @ self.response)[:, 0]
        )
        self.current = Point(
            position[:1, is_shared], value.sum()[None], profile_gradients.sum(0)[None]
        )
        self._optima_cache = {self.current.position.tobytes(): self.points}

    def unit_optima(self, shared: np.ndarray) -> Point:
        """Each unit's optimum at these values of the shared entries.

        A unit's search starts where its response predicts, or from its old local entries if those
        are better.
        """
        positions, is_local = self.points.position.copy(), ~self.is_shared
        if (key := shared.astype(positions.dtype).tobytes()) not in self._optima_cache:
            positions[:, self.is_shared] = shared
            predicted, moves = positions.copy(), self.response @ (shared - self.current.position[0])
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
        """The profile's value and gradient, which are the sums of the units' at their optima."""
        optima = [self.unit_optima(row) for row in positions.reshape(-1, positions.shape[-1])]
        values = np.reshape([points.value.sum() for points in optima], positions.shape[:-1])
        gradients = [points.gradient[:, self.is_shared].sum(0) for points in optima]
        return Point(positions, values, np.reshape(gradients, positions.shape))

    def step_shared_entries(self) -> Point | None:
        """The units' optima after one round in the shared entries. None if it gains too little."""
        root, gradient = covariance_root(self.curvature), self.current.gradient[0]
        step = (inverse_hessian := root @ root.mT)[0] @ gradient
        if step @ gradient / 2 < _MIN_GAIN:
            return None
        is_bounded = self.evaluator.space.is_bounded[self.is_shared]
        longest = np.abs(step[is_bounded]).max(initial=_MAX_FIRST_MOVE)
        start = self.current.take(np.s_[:, None])
        shortened = inverse_hessian * _MAX_FIRST_MOVE / longest
        best = search(self, start, _ITERATIONS_PER_STEP, inverse_hessian=shortened).best
        has_gained = best.value[0] > self.current.value[0] + _MIN_GAIN
        return self.unit_optima(best.position[0]) if has_gained else None

    def joint_normal(self) -> Laplace:
        """Each unit's Laplace approximation in all its entries, local and shared."""
        is_shared, is_bounded = self.is_shared, self.evaluator.space.is_bounded
        matrix = without_false_curvature(self, self.current, self.curvature, is_bounded[is_shared])
        shared = laplace(self.current, matrix, is_bounded[is_shared])
        factor = joint_covariance_roots(
            self.local_normal.factor, self.response, shared.factor, is_shared
        )
        flat, confounded = np.zeros((2, *self.points.position.shape), bool)
        for entries, normal in ((is_shared, shared), (~is_shared, self.local_normal)):
            flat[:, entries], confounded[:, entries] = normal.flat, normal.confounded
        # Neither part alone shows a ridge that trades a shared entry against a local one.
        confounded |= ridge_entries(factor, self.points.position, is_bounded)
        return Laplace(
            factor, flat, confounded, np.maximum(shared.newton_gain, self.local_normal.newton_gain)
        )


def _search_widely(profile: _Profile, centres: np.ndarray, seeds: np.ndarray) -> Point | None:
    """Try to escape a poor optimum, and return the units' new optima, or None if no better.

    Each unit that fits badly is searched alone, from wide starts and with the shared entries free.
    The unit that fits worst is also searched if a shared entry is flat, or if no unit has
    converged. Then every unit is maximised again, at the current shared entries and at the worst
    unit's.
    """
    evaluator, current, is_shared = profile.evaluator, profile.points.position, profile.is_shared
    unit_misfits = misfits(evaluator, current)
    is_suspect, normal = unit_misfits > SUSPECT_MISFIT, profile.joint_normal()
    is_suspect[unit_misfits.argmax()] |= (
        normal.flat[0, is_shared].any() or normal.newton_gain.min() > MAX_NEWTON_GAIN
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
    return best if best.value.sum() > profile.current.value[0] + MAX_NEWTON_GAIN else None


def panel_starts(
    evaluator: Evaluator,
    candidates: np.ndarray,
    count: int,
    is_shared: np.ndarray,
    first: np.ndarray,
) -> Point:
    """Valid starts for each unit, all with the same shared entries.

    Those are the entries of ``first``. If some units have no valid start there, they are fitted
    alone, and the shared entries of one such fit are used if they give more units a start.
    """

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
    """Find the panel's maximum, in rounds that a checkpoint can resume.

    All the starts must have the same shared entries. ``iterations`` limits each search of a unit.
    The first time that the rounds stop gaining, a wider search is tried.
    """

    latest: _Profile | None = None

    def profile_at(positions: np.ndarray) -> _Profile:
        """The profile around these positions, reusing the latest if they are the same.

        The last round ends where it began, so its curvatures serve for the result too.
        """
        nonlocal latest
        if latest is None or not np.array_equal(latest.points.position, positions):
            latest = _Profile(evaluator, positions, is_shared, iterations)
        return latest

    def advance(state: State, done: int) -> tuple[State, int]:
        if not done:
            points: Point | None = search(evaluator, starts, iterations, ~is_shared).best
        else:
            profile = profile_at(state["positions"])
            if (points := profile.step_shared_entries()) is None and not state["is_widened"]:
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
