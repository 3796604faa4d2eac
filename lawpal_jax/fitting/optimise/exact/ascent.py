"""Stochastic gradient ascent on the exact likelihood, by particles.

The cost of a gradient does not grow with the number of parameters (see ``particles/gradient.py``,
and docs/particles.md). Each iteration averages the gradient g of two runs, and moves by

    velocity <- 0.7 velocity + H^-1 g
    position <- position + 0.5 velocity

with a limit on the length of the move. The particles follow a parameter's effect for only about ten
steps. With blocks, its later effects, as through the number of susceptibles, are added to g from
the surrogate.

The curvature H mixes two estimates:

    H = share * products + (1 - share) * the surrogate's curvature + 0.5 diag(is_bounded)

``products`` is a running mean of sum_k g_k g_k^T, where g_k is the part of g from the k-th span of
steps (Berndt, Hall, Hall and Hausman 1974, https://www.nber.org/chapters/c10206). It is 0 between
different places, and between a place and the shared entries. Monte Carlo error adds to it, so noisy
directions take shorter steps.

The estimate is the mean of a window of positions, which averages that error out (Polyak and
Juditsky 1992, https://doi.org/10.1137/0330046). Since g is approximate, it can lead slowly downhill
along a ridge, so the window is the one in which the runs scored best.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from lawpal_jax.fitting.optimise.curvature import covariance_root
from lawpal_jax.fitting.optimise.places import PlaceEntries, rough_curvature, searcher_for
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.evaluation import Evaluator, Point
from lawpal_jax.fitting.target.identity import run_identity, within_noise
from lawpal_jax.likelihood.estimators import FilterEstimator
from lawpal_jax.numerics.parallel import in_parallel
from lawpal_jax.numerics.xla.cache.in_memory import jit_for_model
from lawpal_jax.particles.gradient import MEMORY, exact_gradient
from lawpal_jax.shapes import Float
from lawpal_jax.storage.checkpoints import Checkpoint, State, in_rounds

# The velocity averages the noise of about 1 / (1 - 0.7), or three, gradients.
_MOMENTUM = 0.7
# Half of a Newton step, since both the gradient and the curvature are approximate.
_LEARNING_RATE = 0.5
# The runs go in parallel, and an iteration is not lost if the particles of one run die.
_RUNS_PER_ITERATION = 2
# The weight of each new iteration in the running mean of the outer products.
_RUNNING_MEAN_WEIGHT = 0.1
# The outer products miss a parameter's late effects. Steps in such a parameter stay stable if the
# products make up no more than this share of H.
_MAX_OUTER_PRODUCT_SHARE = 0.5
# The lengths of the windows that may be averaged, as shares of all the iterations.
_SHORT_WINDOW, _LONG_WINDOW = 0.2, 0.4
# The gradient's parts are nearly independent between spans of this many steps.
_STEPS_PER_SPAN = 6
# The longest move, as the root mean square over a place's entries in standard errors.
_MAX_MOVE_IN_SES = 0.85
# The longest move of any entry on a log or logit scale.
_MAX_LOG_MOVE = 0.5
# This is added to H on a log or logit scale, so that a flat entry stays near its start.
_MIN_CURVATURE = 0.5
# Many cheap gradients go further than a few precise ones, so each uses only some of the particles.
_SHARE_OF_PARTICLES = 0.25
_MIN_PARTICLES = 128
# The surrogate only gives a start, so its search is short.
_SURROGATE_ITERATIONS = 150
# In that search, a normal penalty with this sd ties the bounded entries to the user's start.
_START_PENALTY_SD = 3.0


class AscentStart(NamedTuple):
    """Where the ascent begins."""

    position: Float[np.ndarray, " size"]
    curvature: Float[np.ndarray, "size size"]
    """The surrogate's rough curvature there, made positive definite."""


class Ascent(NamedTuple):
    """The estimate from an ascent, and the log-likelihoods on the way to it."""

    position: Float[np.ndarray, " size"]
    trace: Float[np.ndarray, "iterations runs"]
    """Each run's sum of its finite terms, or minus infinity if it gave no gradient."""

    @property
    def has_converged(self) -> bool:
        """Whether the log-likelihood has stopped rising over the last 40% of the iterations.

        The later half of those must gain less than 1, plus 3 standard errors, on the earlier half.
        """
        window = self.trace[-max(round(_LONG_WINDOW * len(self.trace)), 2) :]
        earlier, later = (half[np.isfinite(half)] for half in np.array_split(window, 2))
        if not (earlier.size and later.size):
            return False
        se = np.sqrt(earlier.var() / earlier.size + later.var() / later.size)
        return bool(later.mean() - earlier.mean() < 1 + 3 * se)


def find_ascent_start(surrogate: Evaluator, starts: Point) -> AscentStart:
    """Search the surrogate briefly for a start, and measure its curvature there.

    A penalty keeps the start short of any bound, where the gradient would vanish.
    """
    entries = PlaceEntries.of(surrogate.density())
    centre, precision = surrogate.density().start, surrogate.space.is_bounded / _START_PENALTY_SD**2

    def penalised(positions: np.ndarray, units: np.ndarray | None = None) -> Point:
        point = surrogate(positions, units)
        penalty_gradient = precision * (point.position - centre)
        penalty = np.sum(penalty_gradient * (point.position - centre), -1) / 2
        return Point(point.position, point.value - penalty, point.gradient - penalty_gradient)

    searcher = searcher_for(entries)
    optimum = searcher(penalised, penalised(starts.position), _SURROGATE_ITERATIONS).best
    root = covariance_root(rough_curvature(penalised, optimum, entries))[0]
    return AscentStart(optimum.position[0], np.linalg.inv(root @ root.T))


@jit_for_model()
def gradient_by_step(
    exact: LogDensity, position: np.ndarray, key: Array
) -> tuple[Float[Array, "step block"], Float[Array, "step size"]]:
    """The terms of one particle run, and each step's part of the gradient in the position."""
    free, pull_back = jax.vjp(exact.constrain, position)
    kernel, model = exact.estimator.kernel, exact.estimator.model
    terms, gradients = exact_gradient(kernel, model, free, exact.fixed, exact.aligned, key)
    return terms, jax.vmap(pull_back)(gradients)[0]


@jit_for_model()
def _fading_gradient(surrogate: LogDensity, position: np.ndarray) -> Float[Array, " size"]:
    """The surrogate's gradient, if it forgets a parameter's effects as fast as the particles do."""
    estimator = surrogate.estimator
    assert isinstance(estimator, FilterEstimator)

    def total(position: Array) -> Array:
        params = surrogate.fixed | surrogate.constrain(position)
        return estimator.fading_total(params, surrogate.aligned, MEMORY)

    return jax.grad(total)(position)


def late_effects(surrogate: Evaluator, position: np.ndarray) -> Float[np.ndarray, " size"]:
    """The part of the gradient that the particles forget, as the surrogate estimates it.

    It is the surrogate's full gradient minus its fading one, or 0 if either is not finite. Adding
    it keeps the initial susceptibles of small towns from drifting to 0. But a surrogate that is far
    off misleads: on Dhaka's cholera this loses 3 to 5 in log-likelihood. So it is used only with
    blocks.
    """
    point = surrogate(position[None].astype(surrogate.dtype)).take(0)
    late = point.gradient - np.asarray(_fading_gradient(surrogate.density(), point.position))
    return late if np.isfinite(point.value) and np.isfinite(late).all() else 0 * position


def _with_fewer_particles(exact: LogDensity) -> LogDensity:
    kernel = exact.estimator.kernel
    count = max(int(_SHARE_OF_PARTICLES * kernel.particles), _MIN_PARTICLES)
    fewer = replace(kernel, particles=min(count, kernel.particles))
    return replace(exact, estimator=replace(exact.estimator, kernel=fewer))


def _clip_move(
    move: np.ndarray, curvature: np.ndarray, groups: list[np.ndarray], is_bounded: np.ndarray
) -> np.ndarray:
    """Shorten a move to the limits on its length.

    Each group of entries is shortened separately, so that one place's wild gradient does not hold
    up the others.
    """
    move = move.copy()
    for group in groups:
        group_move = move[group]
        length_in_ses = np.sqrt(
            group_move @ curvature[np.ix_(group, group)] @ group_move / len(group_move)
        )
        longest = np.abs(group_move * is_bounded[group]).max()
        move[group] /= max(1.0, length_in_ses / _MAX_MOVE_IN_SES, longest / _MAX_LOG_MOVE)
    return move


def best_window(values: Float[np.ndarray, "iterations runs"]) -> slice:
    """The window of iterations whose trimmed mean score, minus two standard errors, is highest.

    An iteration's score is the log-likelihood of its best run, since a run falls far short when its
    particles miss a count. The first iteration is also a window by itself, for a climb that only
    lost ground.
    """
    count, scores = len(values), values.max(1)
    is_finite = np.isfinite(values).all(1)
    # The sd of one run. The median gap between two normal draws is about their sd, and wild runs do
    # not move it.
    sd = np.median(np.ptp(values[is_finite], axis=1)) if is_finite.any() else 0.0
    lengths = [max(round(share * count), 1) for share in (_LONG_WINDOW, _SHORT_WINDOW)]
    windows = [slice(end - n, end) for n in lengths for end in range(count, n - 1, -1)]

    def lower_bound(window: slice) -> float:
        ordered = np.sort(scores[window])
        quarter = len(ordered) // 4
        return ordered[quarter : len(ordered) - quarter].mean() - 2 * sd / len(ordered) ** 0.5

    return max([*windows, slice(0, 1)], key=lower_bound)


def _average_best_window(
    path: Float[np.ndarray, "iterations size"],
    values: Float[np.ndarray, "iterations runs blocks"],
    entries: PlaceEntries,
) -> Float[np.ndarray, " size"]:
    """The mean position over the window of iterations that scored best.

    If no entry is shared, each place has a separate window, judged by that place's counts.
    """
    if entries.shared.size:
        is_alive = np.isfinite(values).any((0, 1))  # Ignore a place whose particles always die.
        return path[best_window(values[..., is_alive].sum(2))].mean(0)
    position = np.empty(entries.size)
    for place, columns in enumerate(entries.per_place):
        position[columns] = path[best_window(values[..., place]), columns].mean(0)
    return position


def ascend(
    exact: LogDensity,
    surrogate: Evaluator,
    start: AscentStart,
    iterations: int,
    seed: int,
    checkpoint: Path | None,
    progress: bool,
) -> Ascent:
    """Climb from ``start`` for this many iterations, in rounds that a checkpoint can resume."""
    exact, entries = _with_fewer_particles(exact), PlaceEntries.of(exact)
    is_bounded = exact.space.is_bounded
    root_key = jax.random.fold_in(jax.random.key(seed), 100)
    groups = entries.groups()
    spans = np.arange(0, len(exact.aligned.timeline.start), _STEPS_PER_SPAN)
    # The outer products of a few spans miss some directions. So the surrogate's curvature is mixed
    # in, as if it were worth one span for each entry that acts on a place.
    share = len(spans) / (len(spans) + entries.per_place.shape[1] + len(entries.shared))
    share = min(share, _MAX_OUTER_PRODUCT_SHARE)
    fixed_curvature = (1 - share) * start.curvature + _MIN_CURVATURE * np.diag(is_bounded)

    def run(position: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
        """One run's terms by step and block, and its gradient's part from each span."""
        position = position.astype(exact.start.dtype)
        key = jax.random.fold_in(root_key, number)
        terms, span_gradients = jax.device_get(gradient_by_step(exact, position, key))
        return terms.astype(float), np.add.reduceat(span_gradients.astype(float), spans)

    def advance(state: State, index: int) -> tuple[State, int]:
        path = state["path"]
        velocity = state["velocity"]
        products = state["products"]
        numbers = range(_RUNS_PER_ITERATION * index, _RUNS_PER_ITERATION * (index + 1))
        runs = in_parallel(partial(run, path[-1]), numbers)
        terms, span_gradients = map(np.array, zip(*runs, strict=True))
        # A run is usable if some place survives each step. A place whose particles died goes on
        # afresh, but a step at which every place's died gives no gradient.
        if (is_usable := np.isfinite(terms).any(2).all(1)).any():
            span_gradients = span_gradients[is_usable]
            new_products = np.mean(span_gradients.mT @ span_gradients, 0) * entries.in_same_group()
            weight = max(_RUNNING_MEAN_WEIGHT, 1 / (index + 1))
            products = products + weight * (new_products - products)
            curvature = share * products + fixed_curvature
            gradient = span_gradients.sum(1).mean(0)
            if exact.estimator.blocks is not None:
                gradient += late_effects(surrogate, path[-1])
            velocity = _MOMENTUM * velocity + np.linalg.solve(curvature, gradient)
            move = _clip_move(_LEARNING_RATE * velocity, curvature, groups, is_bounded)
            position = path[-1] + move
            velocity = move / _LEARNING_RATE
        else:
            # No run gave a gradient, so go halfway back to the last position at which one did.
            was_possible = np.isfinite(state["trace"]).any(1)
            last_possible = path[:-1][was_possible][-1] if was_possible.any() else exact.start
            position = (path[-1] + last_possible) / 2
            velocity = 0 * velocity
        values = np.where(is_usable, terms.sum((1, 2), where=np.isfinite(terms)), -np.inf)
        state = {
            "path": np.vstack([path, position]),
            "trace": np.vstack([state["trace"], values]),
            "by_block": np.concatenate([state["by_block"], terms.sum(1)[None]]),
            "velocity": velocity,
            "products": products,
        }
        return state, index + 1

    def matches_stored_state(state: State) -> bool:
        """Whether fresh runs agree with a checkpoint's last log-likelihood."""
        if state["path"].shape[1] != entries.size:
            return False
        fresh = (run(state["path"][-2], number)[0] for number in range(5))
        return within_noise(
            state["trace"][-1].max(), [terms[terms > -np.inf].sum() for terms in fresh]
        )

    first = {
        "path": start.position[None].astype(float),
        "trace": np.zeros((0, _RUNS_PER_ITERATION)),
        "by_block": np.zeros((0, _RUNS_PER_ITERATION, len(entries.per_place))),
        "velocity": np.zeros(entries.size),
        "products": 0 * start.curvature,
    }
    resumable = Checkpoint(
        checkpoint, lambda: run_identity([exact], "ascent", iterations, seed), matches_stored_state
    )
    last = in_rounds("Climbing by particles", iterations, advance, first, resumable, progress)
    return Ascent(_average_best_window(last["path"][:-1], last["by_block"], entries), last["trace"])
