"""Draw a fit's histories in chunks on all cores, and keep only what the caller needs of them.

A run is one pass of a filter at one draw of the parameters, and may give several histories. A chunk
is the runs that one core handles at once. Whole histories are large, so the caller's ``Extractor``
reduces each chunk as soon as it is drawn. Runs that fail are replaced in later rounds.
``sources.py`` decides which filter draws which steps, and docs/paths.md describes the samplers.
"""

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
from lawpal_jax.analysis.paths.sources import PathSource
from lawpal_jax.data.alignment import Aligned
from lawpal_jax.data.simulated import as_key
from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.fitting.thresholds import MAX_PARTICLE_SD
from lawpal_jax.likelihood.moment_estimators import MomentEstimator
from lawpal_jax.likelihood.particle_estimator import ParticleEstimator
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.identity.declared import declared_by_draws
from lawpal_jax.model.paths.history import History, as_declared
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.stochastic import Population
from lawpal_jax.numerics.memory import require_memory_for_particles
from lawpal_jax.numerics.parallel import in_parallel
from lawpal_jax.numerics.placement import host_if_small, working_on
from lawpal_jax.numerics.trees import Trees, repeat_parameters
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.particles.histories import particle_histories
from lawpal_jax.progress import waiting
from lawpal_jax.shapes import Bool, PyTree

MAX_PATHS = 1_000_000
# A costly run gives several histories, up to a limit. They share their parameters, so that is done
# only where it leaves at least this many runs of the moment or the particle filter.
_MIN_MOMENT_RUNS, _MIN_PARTICLE_RUNS, _MAX_PATHS_PER_RUN = 100, 200, 20
# A run of the moment filter that stores fewer numbers than this takes a few milliseconds, so each
# history can have its own.
_CHEAP_RUN_SIZE = 50_000
# Limits on a chunk, which bound its memory: its histories, the numbers in them, and its runs if
# particles draw every step.
_MAX_PATHS_IN_CHUNK, _MAX_VALUES_IN_CHUNK, _PARTICLE_RUNS_IN_CHUNK = 50, 5e6, 4
# Failed runs are replaced, in up to this many rounds. If more than this share fail, a warning says
# so.
_MAX_FAILURE_SHARE, _MAX_ROUNDS = 0.05, 5

# This many runs at the estimate tell whether there are enough particles.
_TRIAL_RUNS = 8
# Particles are added automatically only while a run has at most this many values of compartments
# and flows, over all its particles and steps. That is about a minute for 200 runs.
_MAX_VALUES_IN_A_RUN = 1e7
_MORE_PARTICLES_ADVICE = "Pass method=lp.Method('particle', particles=...) with more"

Extractor = Callable[[Trees, History, Array], PyTree]
"""A function from a chunk's parameters, histories and a random key to what is kept of them.

Every array that it returns has a row for each history.
"""


def _flatten_runs(histories: History) -> History:
    """Merge the two leading axes, of the run and of the history within it, into one."""
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), histories)


@program("the paths", (0, 5), declared_by_draws, is_brief=True)
def _moment_histories(
    estimator: MomentEstimator,
    draws: Arrays,
    aligned: Aligned,
    stop: Array,
    key: Array,
    paths_per_run: int,
) -> History:
    """Histories by the moment filter: ``paths_per_run`` for each draw of the parameters.

    Each history's ``last`` is its population after ``stop`` steps.
    """

    def run_once(row: tuple[Arrays, Array]) -> History:
        return estimator.draw_histories(row[0], aligned, stop, row[1], paths_per_run)

    return _flatten_runs(map_draws(run_once, draws, key))


@program("the particle smoother", (0, 6), declared_by_draws)
def _particle_histories_by_draw(
    estimator: ParticleEstimator,
    draws: Arrays,
    starts: Population | None,
    aligned: Aligned,
    is_filtered: Bool[Array, " steps"],
    key: Array,
    paths_per_run: int,
) -> History:
    """Histories by the particle filter: ``paths_per_run`` for each draw of the parameters.

    Each run begins at its row of ``starts``, or else as the model does. Its particles move only in
    the steps where ``is_filtered`` is true.
    """

    def run_once(row: PyTree) -> History:
        (params, start), key = row
        kernel, model = estimator.kernel, estimator.model
        arguments = model, params, aligned, is_filtered, start, key, paths_per_run
        return particle_histories(kernel, *arguments)  # type: ignore[arg-type]

    return _flatten_runs(map_draws(run_once, (draws, starts), key))


class ParticlesDiedError(InputError):
    """Too few runs of the particles reached the last count."""


class _ChunkPlan(NamedTuple):
    """The sizes of the chunks in which histories are drawn."""

    paths_per_run: int
    """How many histories come from one run of the filter that draws the first steps."""
    runs: int
    """How many runs a chunk has."""
    window: slice
    """The steps that the particle filter is given.

    Its length is a power of two, or that of all the data, so that few programs are compiled.
    """


def _plan_chunks(source: PathSource, draws: int) -> _ChunkPlan:
    """Choose the chunks' sizes for ``draws`` histories, and refuse particles that would not fit."""
    moment, particles, handover, stop, aligned, _ = source
    first_filter, steps = moment or particles, len(aligned.timeline.start)
    assert first_filter is not None
    values_per_step = first_filter.model._values_per_step({})
    paths_per_run = draws // (_MIN_MOMENT_RUNS if moment else _MIN_PARTICLE_RUNS)
    if moment and moment.stored_per_value(aligned) * values_per_step < _CHEAP_RUN_SIZE:
        paths_per_run = 1
    paths_per_run = min(max(paths_per_run, 1), _MAX_PATHS_PER_RUN)
    paths_that_fit = _MAX_VALUES_IN_CHUNK / (steps * values_per_step)
    if moment:
        runs = max(int(min(_MAX_PATHS_IN_CHUNK, paths_that_fit) // paths_per_run), 1)
    else:  # This does not depend on ``paths_per_run``, so one program serves any number of draws.
        runs = max(int(min(_PARTICLE_RUNS_IN_CHUNK, paths_that_fit / _MAX_PATHS_PER_RUN)), 1)
    length = min(2 ** (stop - handover).bit_length(), steps) if handover else steps
    if particles:
        require_memory_for_particles(particles.kernel.particles, values_per_step, length)
    begin = min(handover, steps - length)
    return _ChunkPlan(paths_per_run, runs, slice(begin, begin + length))


def _draw_chunk(
    source: PathSource, plan: _ChunkPlan, params: Trees, key: Array
) -> tuple[Trees, History]:
    """Draw one chunk, with a run for each row of ``params``.

    Returns each history's parameters, and the histories. After a handover, each of the moment
    filter's histories is continued by a particle run of its own.
    """
    moment, particles, handover, stop, aligned, _ = source
    (first_key, second_key), steps = jax.random.split(key), len(aligned.timeline.start)
    params_by_path = jax.tree.map(lambda array: np.repeat(array, plan.paths_per_run, 0), params)
    early = None
    if moment:
        early = _moment_histories(
            moment, params, moment.pad_data(aligned), handover, first_key, plan.paths_per_run
        )
        early = early._replace(steps=nth(early.steps, np.s_[:, :steps]))
        if particles is None:
            return params_by_path, early
    indices = np.arange(steps)[plan.window]
    is_filtered = (indices >= handover) & (indices < stop)
    particle_inputs = nth(aligned, plan.window), is_filtered, second_key
    if early is None:
        # Each run draws the most histories, so that one program serves, and the extra ones are
        # dropped.
        histories = _particle_histories_by_draw(
            particles, params, None, *particle_inputs, _MAX_PATHS_PER_RUN
        )
        index_in_run = np.arange(len(histories.log_likelihood)) % _MAX_PATHS_PER_RUN
        return params_by_path, nth(histories, index_in_run < plan.paths_per_run)
    late = _particle_histories_by_draw(particles, params_by_path, early.last, *particle_inputs, 1)

    def join_at_handover(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return np.hstack([before[:, :handover], after[:, handover - plan.window.start :]])

    all_steps = jax.tree.map(join_at_handover, early.steps, late.steps)
    return params_by_path, History(
        early.first, all_steps, late.last, early.log_likelihood + late.log_likelihood
    )


def _with_enough_particles(
    fit: Result, source: PathSource, plan: _ChunkPlan, key: Array
) -> PathSource:
    """The source, with its particles quadrupled until trial runs at the estimate agree.

    A run whose particles barely explain the counts gives paths that lean towards the prior. If the
    user chose the number, or more would be too costly, it stays. Noisy trials then give a warning,
    and trials that all died give an error.
    """
    if source.particles is None:
        return source
    params, kernel = repeat_parameters(fit.params, plan.runs), source.particles.kernel
    keys = jax.random.split(key, math.ceil(_TRIAL_RUNS / plan.runs))
    trials = in_parallel(
        lambda trial_key: _draw_chunk(source, plan, params, trial_key)[1].log_likelihood, keys
    )
    log_likelihoods = np.concatenate(trials)[:: plan.paths_per_run]
    # After a handover the runs start from different states, so their values need not agree.
    if np.isfinite(log_likelihoods).all() and (
        source.handover or log_likelihoods.std(ddof=1) <= MAX_PARTICLE_SD
    ):
        return source
    steps = source.stop - source.handover
    work = 4 * kernel.particles * steps * source.particles.model._values_per_step({})
    if not source.is_user_chosen and work <= _MAX_VALUES_IN_A_RUN:
        larger_filter = replace(
            source.particles, kernel=replace(kernel, particles=4 * kernel.particles)
        )
        return _with_enough_particles(fit, source._replace(particles=larger_filter), plan, key)
    if not np.isfinite(log_likelihoods).any():
        _refuse_or_warn(source, len(log_likelihoods), 0, 1)
    if np.isfinite(log_likelihoods).all():
        warnings.warn(
            f"Runs of {kernel.particles:,} particles differ by an sd of "
            f"{log_likelihoods.std(ddof=1):.1f} in log-likelihood, so these paths are rough. "
            f"{_MORE_PARTICLES_ADVICE}.",
            LawpalWarning,
            stacklevel=5,
        )
    return source


def _refuse_or_warn(source: PathSource, tried: int, succeeded: int, wanted: int) -> None:
    """Raise if fewer histories succeeded than are wanted, and warn if many had to be replaced."""
    if succeeded >= wanted and succeeded >= (1 - _MAX_FAILURE_SHARE) * tried:
        return
    cause = "the parameters are invalid, or make the counts impossible"
    if source.particles:
        died = f"all {source.particles.kernel.particles:,} particles died"
        cause = f"{died}. {_MORE_PARTICLES_ADVICE}, or give the stream outliers"
    message = f"In {1 - succeeded / tried:.0%} of the draws there is no path, since {cause}."
    if succeeded < wanted:
        raise (ParticlesDiedError if source.particles else InputError)(message)
    warnings.warn(f"{message} Other draws took their place.", LawpalWarning, stacklevel=5)


def draw_histories(
    fit: Result, source: PathSource, draws: int, seed: int, extract: Extractor
) -> tuple[Trees, PyTree]:
    """Draw a fit's histories, and return their parameters and what ``extract`` takes from them.

    Every array has ``draws`` rows, in a random order.
    """
    plan, root_key = _plan_chunks(source, draws), as_key(seed)
    chunk_size, last_filter = plan.paths_per_run * plan.runs, source.particles or source.moment
    assert last_filter is not None

    def draw_one_chunk(params: Trees, round_index: int, index: int) -> PyTree:
        """The parameters and extracts of a chunk's successful histories, or None without any."""
        key, extract_key = jax.random.split(
            jax.random.fold_in(jax.random.fold_in(root_key, round_index), index)
        )
        rows = nth(params, slice(index * plan.runs, (index + 1) * plan.runs))
        rows, histories = _draw_chunk(source, plan, rows, key)
        is_possible = histories.log_likelihood > -np.inf
        if not is_possible.any():
            return None
        # A failed history would hold up the others in ``extract``, so a sound one takes its place
        # there, and is dropped afterwards.
        usable_rows = np.where(is_possible, np.arange(chunk_size), is_possible.argmax())
        if not is_possible.all():
            rows, histories = nth((rows, histories), usable_rows)
        return nth((rows, extract(rows, histories, extract_key)), is_possible)

    parts, tried, succeeded = list[PyTree](), 0, 0
    device = host_if_small(plan.runs * last_filter.numbers_per_step(source.aligned))
    with waiting("Drawing paths"), working_on(device):
        source = _with_enough_particles(
            fit, source, plan, jax.random.fold_in(root_key, _MAX_ROUNDS)
        )
        for round_index in range(_MAX_ROUNDS):
            # Later rounds try twice as many as are lacking, since some runs have already failed.
            chunks = math.ceil((draws - succeeded) / chunk_size * (2 if round_index else 1))
            params = fit.sample(chunks * plan.runs, seed + round_index)
            parts += filter(
                None, in_parallel(partial(draw_one_chunk, params, round_index), range(chunks))
            )
            tried += chunks * chunk_size
            if (
                succeeded := sum(len(jax.tree.leaves(part)[0]) for part in parts)
            ) >= draws or not succeeded:
                break
    _refuse_or_warn(source, tried, succeeded, draws)
    # Histories of one run are alike, and should not stand side by side.
    order = np.random.default_rng(seed).permutation(draws)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *parts)


def path_extractor(model: Model) -> Extractor:
    """An ``Extractor`` that keeps each path's first state, states, flows and noise."""
    return lambda _, histories, __: as_declared(model, histories.first, histories.steps, leading=1)


def draw_if_particles_can(
    fit: Result, source: PathSource | None, draws: int, seed: int, extract: Extractor
) -> tuple[Trees, PyTree] | None:
    """Call ``draw_histories``, but return None if there is no source or the particles die.

    It is for a caller that can fall back on the fit's filter, and warns if the particles died.
    """
    try:
        return None if source is None else draw_histories(fit, source, draws, seed, extract)
    except ParticlesDiedError:
        warnings.warn(
            "Few are infected at the end, but particles of the exact model could not follow the "
            "counts. So this rests on an approximate filter, which misjudges the chance of dying "
            "out. Run check, and see whether the model suits the data.",
            LawpalWarning,
            stacklevel=5,
        )
        return None
