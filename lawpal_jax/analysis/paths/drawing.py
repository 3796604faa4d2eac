"""Draw a fit's histories a few at a time on all cores, and keep only what the caller needs."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from lawpal_jax.analysis.draws import map_draws
from lawpal_jax.analysis.paths.sources import Source
from lawpal_jax.data.alignment import Aligned
from lawpal_jax.data.simulated import as_key
from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.fitting.thresholds import NOISIEST_RUNS
from lawpal_jax.likelihood.moment_estimators import MomentEstimator
from lawpal_jax.likelihood.particle_estimator import ParticleEstimator
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.identity.declared import declared_by_draws
from lawpal_jax.model.paths.history import History, as_declared
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.stochastic import Population
from lawpal_jax.numerics.memory import require_room
from lawpal_jax.numerics.parallel import in_parallel
from lawpal_jax.numerics.placement import host_if_small, working_on
from lawpal_jax.numerics.trees import Trees, repeated
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.particles.histories import particle_histories
from lawpal_jax.progress import waiting
from lawpal_jax.shapes import PyTree

MOST_PATHS = 1_000_000
# A costly run of a filter gives several histories, provided that there are still so many runs.
_LEAST_MOMENT_RUNS, _LEAST_PARTICLE_RUNS, _MOST_FROM_A_RUN = 100, 200, 20
# Numbers that a run of the moment filter stores. Below this it takes a few milliseconds.
_MOST_IF_CHEAP = 50_000
# A chunk has up to so many histories, so many numbers in them, and so many whole particle runs.
_MOST_IN_CHUNK, _CHUNK_NUMBERS, _PARTICLE_RUNS_IN_CHUNK = 50, 5e6, 4
# A run that fails gives way to another. Past this share of the runs, the user is told.
_MOST_FAILING_QUIETLY, _ROUNDS = 0.05, 5

# Runs at the estimate tell whether there are enough particles.
_TRIAL_RUNS = 8
# Cells and flows over all the particles and steps of a run: about a minute for 200 runs.
_MOST_IN_A_RUN = 1e7
_MORE_PARTICLES = "Pass method=lp.Method('particle', particles=...) with more"

Keep = Callable[[Trees, History, Array], PyTree]
"""Of some histories, their parameters and a key: what to keep, with a row for each."""


def _flat(histories: History) -> History:
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), histories)


@program("the paths", (0, 5), declared_by_draws, is_brief=True)
def _by_moment(
    estimator: MomentEstimator, draws: Arrays, aligned: Aligned, stop: Array, key: Array, each: int
) -> History:
    def one(row: tuple[Arrays, Array]) -> History:
        return estimator.histories(row[0], aligned, stop, row[1], each)

    return _flat(map_draws(one, draws, key))


@program("the particle smoother", (0, 6), declared_by_draws)
def _by_particles(
    estimator: ParticleEstimator,
    draws: Arrays,
    starts: Population | None,
    aligned: Aligned,
    is_filtered: Array,
    key: Array,
    each: int,
) -> History:
    def one(row: PyTree) -> History:
        (params, start), key = row
        kernel, model = estimator.kernel, estimator.model
        return particle_histories(kernel, model, params, aligned, is_filtered, start, key, each)  # type: ignore[arg-type]

    return _flat(map_draws(one, (draws, starts), key))


class ParticlesDiedError(InputError):
    """Too few runs of the particles reached the last count."""


class _Plan(NamedTuple):
    each: int
    """The histories from one run of the first filter."""
    runs: int
    """The runs in a chunk."""
    window: slice
    """The steps that the particles are given. Its few lengths share compiled code."""


def _plan(source: Source, draws: int) -> _Plan:
    moment, particles, handover, stop, aligned, _ = source
    first, steps = moment or particles, len(aligned.timeline.start)
    assert first is not None
    per_step = first.model._values_per_step({})
    each = draws // (_LEAST_MOMENT_RUNS if moment else _LEAST_PARTICLE_RUNS)
    if moment and moment.stored_per_value(aligned) * per_step < _MOST_IF_CHEAP:
        each = 1
    each = min(max(each, 1), _MOST_FROM_A_RUN)
    room = _CHUNK_NUMBERS / (steps * per_step)
    if moment:
        runs = max(int(min(_MOST_IN_CHUNK, room) // each), 1)
    else:  # These runs do not depend on ``each``, so one program serves any number of draws.
        runs = max(int(min(_PARTICLE_RUNS_IN_CHUNK, room / _MOST_FROM_A_RUN)), 1)
    length = min(2 ** (stop - handover).bit_length(), steps) if handover else steps
    if particles:
        require_room(particles.kernel.particles, per_step, length)
    begin = min(handover, steps - length)
    return _Plan(each, runs, slice(begin, begin + length))


def _chunk(source: Source, plan: _Plan, params: Trees, key: Array) -> tuple[Trees, History]:
    """The histories of these draws of the parameters, and the parameters of each."""
    moment, particles, handover, stop, aligned, _ = source
    (first_key, second_key), steps = jax.random.split(key), len(aligned.timeline.start)
    of_each = jax.tree.map(lambda array: np.repeat(array, plan.each, 0), params)
    early = None
    if moment:
        early = _by_moment(
            moment, params, moment.with_room(aligned), handover, first_key, plan.each
        )
        early = early._replace(steps=nth(early.steps, np.s_[:, :steps]))
        if particles is None:
            return of_each, early
    indices = np.arange(steps)[plan.window]
    given = nth(aligned, plan.window), (indices >= handover) & (indices < stop), second_key
    if early is None:
        found = _by_particles(particles, params, None, *given, _MOST_FROM_A_RUN)
        return of_each, nth(
            found, np.arange(len(found.log_likelihood)) % _MOST_FROM_A_RUN < plan.each
        )
    late = _by_particles(particles, of_each, early.last, *given, 1)

    def joined(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return np.hstack([before[:, :handover], after[:, handover - plan.window.start :]])

    whole = jax.tree.map(joined, early.steps, late.steps)
    return of_each, History(
        early.first, whole, late.last, early.log_likelihood + late.log_likelihood
    )


def _with_enough_particles(fit: Result, source: Source, plan: _Plan, key: Array) -> Source:
    """A run whose particles barely explain the counts gives paths that lean towards the prior."""
    if source.particles is None:
        return source
    params, kernel = repeated(fit.params, plan.runs), source.particles.kernel
    keys = jax.random.split(key, math.ceil(_TRIAL_RUNS / plan.runs))
    trials = in_parallel(lambda own: _chunk(source, plan, params, own)[1].log_likelihood, keys)
    values = np.concatenate(trials)[:: plan.each]
    # After a handover the runs start from different states, so their values need not agree.
    if np.isfinite(values).all() and (source.handover or values.std(ddof=1) <= NOISIEST_RUNS):
        return source
    steps = source.stop - source.handover
    work = 4 * kernel.particles * steps * source.particles.model._values_per_step({})
    if not source.is_named and work <= _MOST_IN_A_RUN:
        more = replace(source.particles, kernel=replace(kernel, particles=4 * kernel.particles))
        return _with_enough_particles(fit, source._replace(particles=more), plan, key)
    if not np.isfinite(values).any():
        _refuse_or_warn(source, len(values), 0, 1)
    if np.isfinite(values).all():
        warnings.warn(
            f"Runs of {kernel.particles:,} particles differ by an sd of {values.std(ddof=1):.1f} "
            f"in log-likelihood, so these paths are rough. {_MORE_PARTICLES}.",
            LawpalWarning,
            stacklevel=5,
        )
    return source


def _refuse_or_warn(source: Source, tried: int, found: int, wanted: int) -> None:
    if found >= wanted and found >= (1 - _MOST_FAILING_QUIETLY) * tried:
        return
    cause = "the parameters are invalid, or make the counts impossible"
    if source.particles:
        died = f"all {source.particles.kernel.particles:,} particles died"
        cause = f"{died}. {_MORE_PARTICLES}, or give the stream outliers"
    words = f"In {1 - found / tried:.0%} of the draws there is no path, since {cause}."
    if found < wanted:
        raise (ParticlesDiedError if source.particles else InputError)(words)
    warnings.warn(f"{words} Other draws took their place.", LawpalWarning, stacklevel=5)


def draw_histories(
    fit: Result, source: Source, draws: int, seed: int, keep: Keep
) -> tuple[Trees, PyTree]:
    """The parameters behind each of so many histories, and what ``keep`` takes from them."""
    plan, root = _plan(source, draws), as_key(seed)
    size, first = plan.each * plan.runs, source.particles or source.moment
    assert first is not None

    def run(params: Trees, number: int, index: int) -> PyTree:
        key, other = jax.random.split(jax.random.fold_in(jax.random.fold_in(root, number), index))
        rows = nth(params, slice(index * plan.runs, (index + 1) * plan.runs))
        rows, histories = _chunk(source, plan, rows, key)
        is_possible = histories.log_likelihood > -np.inf
        if not is_possible.any():
            return None
        # A failed history would hold up the others in ``keep``, so a sound one takes its place.
        sound = np.where(is_possible, np.arange(size), is_possible.argmax())
        if not is_possible.all():
            rows, histories = nth((rows, histories), sound)
        return nth((rows, keep(rows, histories, other)), is_possible)

    parts, tried, found = list[PyTree](), 0, 0
    device = host_if_small(plan.runs * first.numbers_per_step(source.aligned))
    with waiting("Drawing paths"), working_on(device):
        source = _with_enough_particles(fit, source, plan, jax.random.fold_in(root, _ROUNDS))
        for number in range(_ROUNDS):
            chunks = math.ceil((draws - found) / size * (2 if number else 1))
            params = fit.sample(chunks * plan.runs, seed + number)
            parts += filter(None, in_parallel(partial(run, params, number), range(chunks)))
            tried += chunks * size
            if (found := sum(len(jax.tree.leaves(own)[0]) for own in parts)) >= draws or not found:
                break
    _refuse_or_warn(source, tried, found, draws)
    # Histories of one run are alike, and should not stand side by side.
    order = np.random.default_rng(seed).permutation(draws)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *parts)


def as_paths(model: Model) -> Keep:
    """Keep each path's first state, states, flows and noise."""
    return lambda _, histories, __: as_declared(model, histories.first, histories.steps, leading=1)


def draw_if_particles_can(
    fit: Result, source: Source | None, draws: int, seed: int, keep: Keep
) -> tuple[Trees, PyTree] | None:
    """For a caller that has the fit's own filter to fall back on."""
    try:
        return None if source is None else draw_histories(fit, source, draws, seed, keep)
    except ParticlesDiedError:
        warnings.warn(
            "Few are infected at the end, but particles of the exact model could not follow the "
            "counts. So this rests on an approximate filter, which misjudges the chance of dying "
            "out. Run check, and see whether the model suits the data.",
            LawpalWarning,
            stacklevel=5,
        )
        return None
