"""A fit's sampled paths as users hold them, with totals and attack rates over any period."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lawpal_jax.analysis.labelled import interval_levels
from lawpal_jax.analysis.paths.drawing import MAX_PATHS, draw_histories, path_extractor
from lawpal_jax.analysis.paths.intervals import Interval, summarise_draws
from lawpal_jax.analysis.paths.sources import choose_path_source
from lawpal_jax.data.alignment import grid_for
from lawpal_jax.data.calendar import Calendar, TimePoint, days_in
from lawpal_jax.errors import InputError, require_count, require_known
from lawpal_jax.filters.driver import Paths
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.likelihood.methods import Method
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.noise.draws import noise_shape
from lawpal_jax.model.parts import Names, as_names
from lawpal_jax.model.reproduction.infections import reachable
from lawpal_jax.model.timeline import TIME_SLACK
from lawpal_jax.numerics.memory import require_memory
from lawpal_jax.numerics.trees import Trees
from lawpal_jax.shapes import Bool, Float, PyTree


class StepTimes(NamedTuple):
    """The times of a fit's steps, which turn a user's dates into a choice of steps."""

    ends: Float[np.ndarray, " step"]
    """The end of each step, in the model's time. The first is also the length of a step."""
    calendar: Calendar

    @classmethod
    def of(cls, fit: Result) -> StepTimes:
        model = fit.require_model()
        return cls(grid_for(model, fit.data).timeline.start + model.step, fit.data.calendar)

    def _model_time(self, moment: TimePoint) -> float:
        """A date or time of the data as a time of the model. It must lie within the paths."""
        time = float(self.calendar.model_times(moment))
        if not -TIME_SLACK <= time <= self.ends[-1] + TIME_SLACK:
            span = " to ".join(map(self.calendar.describe, (0.0, self.ends[-1])))
            raise InputError(f"{moment} lies outside the data, whose paths run from {span}.")
        return time

    def _require_whole_steps(self, moment: TimePoint, allowed: np.ndarray) -> None:
        """Refuse a date that is not among the ``allowed`` times, if a step has several days.

        A step's total cannot be split among its days, and taking all of it would mislead.
        """
        time, allowed = self._model_time(moment), np.sort(allowed)
        if self.ends[0] > self._day_length and np.abs(allowed - time).min() > TIME_SLACK:
            nearest = allowed[max(np.searchsorted(allowed, time) - 1, 0) :][:2]
            others = " or ".join(map(self.calendar.describe, nearest))
            raise InputError(
                f"{moment} falls within a step, and paths have a total for each whole step. Use "
                f"{others}, or a model with shorter steps."
            )

    @property
    def _day_length(self) -> float:
        """One day, in the model's unit of time. It is 1 for data without dates."""
        return 1 / days_in(self.calendar.unit or "day")

    def steps_until(self, end: TimePoint | None) -> int:
        """How many steps have ended by a date or time. None means all of them."""
        count = (
            len(self.ends)
            if end is None
            else np.sum(self.ends <= self._model_time(end) + TIME_SLACK)
        )
        if not count:
            raise InputError(f"No step of the model has ended by {end}.")
        return int(count)

    def period(self, start: TimePoint | None, end: TimePoint | None) -> Bool[np.ndarray, " step"]:
        """A mask of the steps that are dated from ``start`` to ``end``, both included."""
        chosen = np.arange(len(self.ends)) < self.steps_until(end)
        if end is not None:
            self._require_whole_steps(end, self.ends)
        if start is not None:
            first_days = self.ends - self.ends[0] + self._day_length
            self._require_whole_steps(start, np.hstack([0.0, self.ends, first_days]))
            chosen &= self.ends >= self._model_time(start) - TIME_SLACK
        if not chosen.any():
            raise InputError(f"No step of the model lies in the period from {start} to {end}.")
        return chosen


class FitPaths(Paths):
    """``Paths`` of a fit, each with its own draw of the parameters.

    Attributes:
        params: Each path's parameters, along a first axis.
    """

    params: Trees
    _clock: StepTimes
    _populations: dict[str, set[str]]
    """For each flow, the compartments that make up the population of its attack rate."""
    _leading = 1
    """How many axes come before the step's. A lone path has none."""

    @classmethod
    def _of(
        cls, clock: StepTimes, populations: dict[str, set[str]], params: Trees, arrays: PyTree
    ) -> FitPaths:
        """Build paths from ``arrays``: the first state, the states, the flows and the noise."""
        paths = cls(clock.ends, *arrays)  # type: ignore[arg-type]
        paths.params, paths._clock, paths._populations = params, clock, populations
        return paths

    def _single_path(self, row: int) -> FitPaths:
        """One of the paths, whose arrays and parameters have no axis for the path."""
        path = self._of(self._clock, self._populations, *nth((self.params, self[1:]), row))
        path._leading = 0
        return path

    def __repr__(self) -> str:
        contents = (
            f"{len(self.times)} steps of {', '.join([*self.states, *self.flows, *self.noise])}"
        )
        return f"FitPaths({self._path_count:,} paths; {contents})"

    @property
    def _path_count(self) -> int:
        return len(next(iter(self.initial.values()))) if self._leading else 1

    @property
    def dates(self) -> np.ndarray:
        """The end of each step, as the data's dates or numbers."""
        return self._clock.calendar.labels(self._clock.ends)

    def total(
        self,
        flows: Names,
        start: TimePoint | None = None,
        end: TimePoint | None = None,
        *,
        by_stratum: bool = False,
    ) -> np.ndarray:
        """How many people took a flow in a period, on each path.

        Args:
            flows: A flow's name, or several to add up.
            start: The first date or time that counts. By default, the model's start.
            end: The last date or time that counts. By default, that of the last report. Where a
                step has several days, ``end`` must be a step's last day, and ``start`` either a
                step's first day or its last, by which the step is dated.
            by_stratum: Whether to keep the strata, as later axes.

        Returns:
            A total for each path.
        """
        require_known("flow", as_names(flows), self.flows)
        steps, axis = self._clock.period(start, end), self._leading
        names = dict.fromkeys(as_names(flows))
        totals = [np.compress(steps, self.flows[name], axis).sum(axis) for name in names]
        return self._add_up(totals, by_stratum)

    def _add_up(self, arrays: list[Any], by_stratum: bool) -> np.ndarray:
        """Add up several totals on each path, over their strata too unless ``by_stratum``."""
        if not by_stratum:
            return np.sum(
                [array.sum(tuple(range(self._leading, array.ndim))) for array in arrays], 0
            )
        if len({array.shape for array in arrays}) != 1:
            raise InputError(
                "by_stratum needs flows and compartments that all have the same strata."
            )
        return np.sum(arrays, 0)

    def attack_rate(
        self,
        flows: Names,
        start: TimePoint | None = None,
        end: TimePoint | None = None,
        *,
        by_stratum: bool = False,
    ) -> np.ndarray:
        """A flow's ``total``, divided by the population at time 0. Reinfections count again.

        The population is the compartments among which those people move, so it has no vectors
        and no reservoirs.

        Args:
            flows: The flow of new infections, or several.
            start: As for ``total``.
            end: As for ``total``.
            by_stratum: Whether to give each stratum its own rate, among its own people.

        Returns:
            A rate for each path.
        """
        events = self.total(flows, start, end, by_stratum=by_stratum)
        compartments = set().union(*(self._populations[name] for name in as_names(flows)))
        people = self._add_up(
            [sizes for n, sizes in self.initial.items() if n in compartments], by_stratum
        )
        if people.shape != events.shape or not np.all(people > 0):
            raise InputError("An attack rate needs people at time 0 in each of the flow's strata.")
        return events / people

    def interval(
        self, quantity: ArrayLike | Callable[[FitPaths], ArrayLike], level: float = 0.9
    ) -> Interval:
        """Summarise anything that has a value on each path.

        Args:
            quantity: Those values, or a function of one path. The function gets an object like
                this one, whose arrays and ``params`` have no axis for the path.
            level: The interval's probability.

        Returns:
            The mean, the sd, the median and the central interval.
        """
        interval_levels(level)  # Refuses a bad level before any work.
        if callable(quantity):
            values = [quantity(self._single_path(row)) for row in range(self._path_count)]
            return summarise_draws(values, level)  # type: ignore[arg-type]
        if np.shape(quantity)[:1] != (self._path_count,):
            raise InputError(
                f"The quantity needs a first axis of {self._path_count:,} paths, and has shape "
                f"{np.shape(quantity)}."
            )
        return summarise_draws(quantity, level)


def populations_by_flow(model: Model) -> dict[str, set[str]]:
    """For each flow, the compartments that are connected to it by flows in either direction."""
    structure, populations = model.structure, dict[str, set[str]]()
    compartment_of = {stage: name for name, stages in structure.stages.items() for stage in stages}
    endpoints = {
        name: [
            compartment_of[end]
            for end in (transfer.source, transfer.target)
            if end in compartment_of
        ]
        for name, transfer in structure.transfers.items()
    }
    links = [link for pair in endpoints.values() for link in permutations(pair, 2)]
    for name, pair in endpoints.items():
        for key in (name, structure.transfers[name].declared):
            populations[key] = populations.get(key, set()) | reachable(pair, links)
    return populations


def require_room_for_paths(model: Model, steps: int, draws: int, worlds: int = 1) -> None:
    """Refuse paths that would not fit in memory. A counterfactual has two ``worlds``."""
    require_count("draws", draws, least=2, most=MAX_PATHS)
    structure = model.structure
    shapes = [structure.shape(structure.axes_of_state(name)) for name in model.compartments]
    shapes += [structure.shape(structure.axes_of_flow(name)) for name in structure.flows]
    shapes += [noise_shape(model, name) for name in model.noise]
    # A number takes 8 bytes. The chunks are joined and then shuffled, which makes three copies at
    # most.
    needed = 3 * 8.0 * worlds * draws * steps * sum(map(math.prod, shapes))
    require_memory(needed, f"{draws:,} paths")


def fit_paths(fit: Result, draws: int, seed: int, method: str | Method | None) -> FitPaths:
    """Draw whole histories given the counts, each with a draw of the fit's parameters."""
    model, clock = fit.require_model(), StepTimes.of(fit)
    require_room_for_paths(model, len(clock.ends), draws)
    params, arrays = draw_histories(
        fit, choose_path_source(fit, method), draws, seed, path_extractor(model)
    )
    return FitPaths._of(clock, populations_by_flow(model), params, arrays)
