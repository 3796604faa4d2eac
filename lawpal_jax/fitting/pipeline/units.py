"""The inputs of the pipeline, and the first steps of every fit: its starts and its maxima.

``Units`` says what to fit, and ``Job`` says how.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.optimise.maximum import Maxima, maximise
from lawpal_jax.fitting.optimise.panel import maximise_panel, panel_starts
from lawpal_jax.fitting.optimise.starts import candidates_for, no_valid_start_error, valid_starts
from lawpal_jax.fitting.records import MACHINE_SETTINGS, Settings
from lawpal_jax.fitting.results.result import parameter_labels
from lawpal_jax.fitting.run.executor import LOCAL_EXECUTOR, Executor
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.evaluation import Evaluator, Point
from lawpal_jax.fitting.target.identity import run_identity, within_rounding
from lawpal_jax.fitting.target.prior_draws import with_prior_medians
from lawpal_jax.fitting.target.space import ParameterSpace
from lawpal_jax.fitting.target.stack import Stack
from lawpal_jax.likelihood.methods import Method
from lawpal_jax.numerics.parallel import run_concurrently
from lawpal_jax.numerics.trees import in_numpy
from lawpal_jax.numerics.xla.cache.identity import Identity
from lawpal_jax.progress import waiting
from lawpal_jax.shapes import Bool
from lawpal_jax.storage.checkpoints import Checkpoint, State, path_for_stage

if TYPE_CHECKING:
    import optax

# The most iterations in each search for a mode. A sampler's settings give no such limit.
MAX_MODE_ITERATIONS = 1000


class Unit(NamedTuple):
    """One data set to fit. The densities of the units of one job have the same shapes."""

    data: Counts
    density: LogDensity
    seed: int


@dataclass(frozen=True, eq=False)
class Units:
    """Many data sets to fit, with their densities stacked along a first axis."""

    stack: Stack
    seeds: np.ndarray
    data_indices: np.ndarray
    """The argument that ``data`` takes for each unit. It stays the same when some are taken."""
    data: Callable[[int], Counts]
    """Gives a unit's counts, which are made only when they are needed."""

    @classmethod
    def of(cls, unit: Unit) -> Units:
        return cls(
            Stack.of([unit.density]), np.array([unit.seed]), np.array([0]), lambda _: unit.data
        )

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, row: int) -> Unit:
        return Unit(self.data(self.data_indices[row]), self.stack.unit(row), int(self.seeds[row]))

    def take(self, rows: np.ndarray) -> Units:
        return Units(self.stack.take(rows), self.seeds[rows], self.data_indices[rows], self.data)


class Job(NamedTuple):
    """How to fit some units: the likelihood, the algorithm's settings, and where the work runs."""

    method: Method
    settings: Settings
    shared: tuple[str, ...] = ()
    """The parameters that have one value in all the units, which makes them a panel."""
    capacity: int = 1
    """How many units one compiled program holds."""
    executor: Executor = LOCAL_EXECUTOR
    checkpoint: Path | None = None
    optimizer: optax.GradientTransformation | None = None
    progress: bool = False
    is_surrogate: bool = False
    """Whether particles will correct the result, so that the method's own errors do not matter."""
    keeps_terms: bool = True
    """Whether a posterior keeps each step's log-likelihood at each draw. A batch's do not."""

    def is_shared(self, space: ParameterSpace) -> Bool[np.ndarray, " size"]:
        """Whether each entry of a position belongs to a shared parameter."""
        return np.isin(space.entry_paths, space.paths_of(self.shared))

    def identity(self, densities: Sequence[LogDensity], *others: object) -> Identity:
        """The digest that ties stored work to this job and these densities, on any machine."""
        plan = {key: value for key, value in self.settings.items() if key not in MACHINE_SETTINGS}
        return run_identity(densities, plan, self.shared, *others)

    def identity_of(self, evaluator: Evaluator) -> Identity:
        """The identity of this job on all of an evaluator's units."""
        return self.identity([evaluator.density(unit) for unit in range(len(evaluator))])

    def common_fields(self, unit: Unit) -> dict[str, Any]:
        """The fields of a unit's result that do not depend on what the fit finds."""
        model, space = unit.density.estimator.model, unit.density.space
        return {
            "model": model,
            "data": unit.data,
            "method": self.method,
            "fixed": in_numpy(unit.density.fixed),
            "labels": parameter_labels(model, space.shapes),
            "settings": self.settings | {"seed": unit.seed},
        }


class StartedUnits(NamedTuple):
    """The units that have a valid start, with their evaluator and their starts."""

    units: Units
    evaluator: Evaluator
    starts: Point
    """The evaluated starts, with an axis of units and one of starts."""


def start_units(
    units: Units, evaluator: Evaluator, job: Job
) -> tuple[StartedUnits, dict[int, InputError]]:
    """Find starts at which each unit's log density is finite.

    Returns the units that have one, and an error for each of the others, by its row.
    """
    space, count = evaluator.space, job.settings["starts"]
    is_shared, centres = job.is_shared(space), units.stack.density.start
    # The likelihood compiles on one core while the prior is drawn on another.
    candidates, _ = run_concurrently(
        partial(candidates_for, space, centres, units.seeds, count),
        partial(evaluator.take([0]), np.zeros(space.size)),
    )
    if job.shared:
        first = with_prior_medians(space, centres[0])
        starts = panel_starts(evaluator, candidates, count, is_shared, first)
    else:
        starts = valid_starts(evaluator, candidates, count)
    is_valid = np.isfinite(starts.value[:, 0])
    failures = {
        i: no_valid_start_error(
            units[i].density, units[i].data, candidates[i, 0], len(candidates[i])
        )
        for i in np.flatnonzero(~is_valid).tolist()
    }
    valid = np.flatnonzero(is_valid)
    started = StartedUnits(units.take(valid), evaluator.take(valid), starts.take(valid))
    if job.shared and valid.size:
        # Each unit takes an equal part of the shared priors, so that their sum counts those once.
        evaluator = started.evaluator.replace_fields(
            space=space.with_prior_weight(job.shared, 1 / len(valid))
        )
        started = StartedUnits(started.units, evaluator, evaluator(started.starts.position))
    return started, failures


def start_alone(unit: Unit, job: Job) -> StartedUnits:
    """Find one unit's starts, and raise an error if it has none."""
    started, failures = start_units(Units.of(unit), Evaluator([unit.density]), job)
    if failures:
        raise failures[0]
    return started


def find_maxima(started: StartedUnits, job: Job) -> Maxima:
    """Maximise each unit's density by BFGS or the user's optimiser, or a panel's jointly."""
    units, evaluator, starts = started
    seeds, most_iterations = units.seeds, job.settings.get("iterations", MAX_MODE_ITERATIONS)
    if job.optimizer is not None:
        from lawpal_jax.fitting.optimise.by_optax import search_by_optax

        return maximise(
            evaluator, starts, seeds, most_iterations, partial(search_by_optax, job.optimizer)
        )
    if not job.shared:
        return maximise(evaluator, starts, seeds, most_iterations)

    def agrees(state: State) -> bool:
        """Whether these densities give a checkpoint's stored values at its positions."""
        positions, stored = state["positions"], state["values"]
        is_alike = positions.shape == starts.position[:, 0].shape
        return is_alike and within_rounding(stored, evaluator(positions).value)

    checkpoint = Checkpoint(
        path_for_stage(job.checkpoint, "mode"), partial(job.identity_of, evaluator), agrees
    )
    with waiting("Fitting the shared parameters"):
        return maximise_panel(
            evaluator, starts, seeds, most_iterations, job.is_shared(evaluator.space), checkpoint
        )
