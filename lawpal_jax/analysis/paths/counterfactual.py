"""Counterfactuals: what would have happened under a scenario, and so what a measure averted.

Each of a fit's paths is replayed under the scenario by ``model/paths/counterfactual.py``. The
factual world and the scenario's share their process noise, and as many people and events as they
can, so a scenario that changes nothing averts exactly nothing. On each path,

    averted = the scenario's total - the factual total.

docs/paths.md lists the assumptions. The pairing follows Kaminsky et al. (2019):
https://doi.org/10.1098/rstb.2018.0279
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from lawpal_jax.analysis.draws import map_draws
from lawpal_jax.analysis.forecast.scenarios import (
    Changes,
    Scenario,
    apply_changes,
    refuse_unread_changes,
    scenario_changes,
)
from lawpal_jax.analysis.paths.drawing import draw_histories
from lawpal_jax.analysis.paths.intervals import Interval, summarise_draws
from lawpal_jax.analysis.paths.result import (
    FitPaths,
    StepTimes,
    populations_by_flow,
    require_room_for_paths,
)
from lawpal_jax.analysis.paths.sources import choose_path_source
from lawpal_jax.analysis.plotting.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Panels,
    add_status_warning,
    assign_panels,
    draw_bands,
    style_axes,
)
from lawpal_jax.data.alignment import grid_for
from lawpal_jax.data.calendar import TimePoint
from lawpal_jax.data.padding import padded_timeline
from lawpal_jax.errors import InputError, require_known
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.likelihood.methods import Method, bind
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.identity.declared import declared_by_draws
from lawpal_jax.model.parts import Names, as_names
from lawpal_jax.model.paths.counterfactual import Alternative, draw_counterfactual
from lawpal_jax.model.paths.history import History, as_declared
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import case_streams
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.trees import Trees
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.shapes import PyTree

if TYPE_CHECKING:
    import pandas as pd


@dataclass(repr=False, eq=False)
class Counterfactual:
    """What happened and what a scenario would have brought, paired draw by draw."""

    paths: FitPaths
    """The histories under the scenario."""
    factual: FitPaths
    """The histories as they were. Each is the same as its partner until the scenario starts."""
    status: str
    """The fit's status."""
    _reports: tuple[dict[str, np.ndarray], dict[str, np.ndarray]]
    """The mean count of each incidence stream by path and step, in fact and in the scenario."""
    _starts: list[float]
    """When each scenario starts, in the model's time."""

    def _values_by_step(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A flow, or else a stream's expected reports, by path and step, in both worlds."""
        worlds = [
            {f"reported {stream}": counts for stream, counts in reports.items()} | dict(paths.flows)
            for reports, paths in zip(self._reports, (self.factual, self.paths), strict=True)
        ]
        name = f"reported {name}" if name in self._reports[0] and name not in worlds[0] else name
        require_known("flow or stream", [name], worlds[0])
        return np.asarray(worlds[0][name]), np.asarray(worlds[1][name])

    def _totals(
        self, names: Names, start: TimePoint | None, end: TimePoint | None, by_stratum: bool
    ) -> list[np.ndarray]:
        """Each path's total of these flows or streams over a period, in both worlds."""
        steps = self.factual._clock.period(start, end)
        pairs = map(self._values_by_step, dict.fromkeys(as_names(names)))
        return [
            self.factual._add_up([values[:, steps].sum(1) for values in world], by_stratum)
            for world in zip(*pairs, strict=True)
        ]

    def averted(
        self,
        of: Names,
        start: TimePoint | None = None,
        end: TimePoint | None = None,
        *,
        level: float = 0.9,
        by_stratum: bool = False,
    ) -> Interval:
        """The events in the scenario, less those that happened.

        That is what a measure averted, if the scenario takes it away. If the scenario adds one,
        the number is negative, and its size is what the measure would have averted.

        Args:
            of: A flow, or several to add up. An incidence stream's name, alone or after
                ``"reported "``, gives its expected counts.
            start: The first date or time that counts. By default, the model's start.
            end: The last date or time that counts. By default, that of the last report.
            level: The interval's probability.
            by_stratum: Whether to give a figure for each stratum.

        Returns:
            The mean, the sd, the median and the central interval.
        """
        factual, scenario = self._totals(of, start, end, by_stratum)
        return summarise_draws(scenario - factual, level)

    def summary(self, start: TimePoint | None = None, end: TimePoint | None = None) -> pd.DataFrame:
        """Each flow's total and each incidence stream's, in fact, in the scenario, and averted.

        Args:
            start: The first date or time that counts. By default, the model's start.
            end: The last date or time that counts. By default, that of the last report.

        Returns:
            A table of ``mean``, ``q05``, ``median`` and ``q95``, by ``of`` and ``quantity``.
        """
        import pandas as pd

        rows = []
        for name in [*self.factual.flows, *(f"reported {stream}" for stream in self._reports[0])]:
            factual, scenario = self._totals(name, start, end, False)
            totals = {"factual": factual, "scenario": scenario, "averted": scenario - factual}
            for quantity, values in totals.items():
                mean, _, *quantiles, _ = summarise_draws(values, 0.9)
                rows.append((name, quantity, mean, *quantiles))
        table = pd.DataFrame(rows, columns=["of", "quantity", "mean", "q05", "median", "q95"])
        table.attrs["status"] = self.status
        return table

    def __repr__(self) -> str:
        return self.summary().to_string(index=False, float_format="{:,.1f}".format)

    def plot(self, of: Names | None = None, *, axes: Panels | None = None) -> np.ndarray:
        """Plot the factual and the scenario's bands over time, summed over the strata.

        A dotted line marks the scenario's start.

        Args:
            of: Flows or incidence streams, as for ``averted``. By default, those streams.
            axes: Matplotlib axes to draw on, one for each.

        Returns:
            The axes.
        """
        default_names = [f"reported {name}" for name in self._reports[0]] or list(
            self.factual.flows
        )
        axes, pairs = assign_panels(default_names if of is None else list(as_names(of)), axes)
        for index, (ax, name) in enumerate(pairs):
            factual, scenario = (
                values.reshape(*values.shape[:2], -1).sum(2)
                for values in self._values_by_step(name)
            )
            # A stream has nothing in the steps between its reports.
            is_stream = name not in self.factual.flows and factual.any()
            shown = factual.any(0) | scenario.any(0) if is_stream else slice(None)
            dates = self.factual.dates[shown]
            draw_bands(ax, dates, scenario[:, shown], ORANGE, "scenario")
            draw_bands(ax, dates, factual[:, shown], BLUE, "what happened")
            for line in ax.lines:
                line.set_label("")
            for start in self.factual._clock.calendar.labels(self._starts):
                ax.axvline(start, color=GREY, lw=0.8, ls=":")
            style_axes(ax, dates, name, legend=index == 0)
        return add_status_warning(axes, self.status)


@program("the counterfactual", (0,), declared_by_draws, is_brief=True)
def _replay_with_changes(
    model: Model,
    draws: Arrays,
    histories: History,
    timeline: Timeline,
    changes: Changes,
    key: Array,
) -> Alternative:
    """Replay each history under the scenario's changes, with that history's parameters."""

    def replay_one(row: PyTree) -> Alternative:
        (params, history), sampler = row[0], Sampler(words_from_key(row[1]))
        # The factual world gets a factor of 1 and an offset of 0. Both worlds then read the changed
        # names from their drivers, so that their arithmetic is alike.
        no_changes = [{n: (1 + 0 * a, 0 * b) for n, (a, b) in change.items()} for change in changes]
        timelines = (
            apply_changes(no_changes, params, timeline),
            apply_changes(changes, params, timeline),
        )
        return draw_counterfactual(model, history, Scope(params), timelines, sampler)

    return map_draws(replay_one, (draws, histories), key)


def counterfactual(
    fit: Result,
    scenarios: Scenario | Sequence[Scenario],
    draws: int,
    seed: int,
    method: str | Method | None,
) -> Counterfactual:
    """Draw a fit's paths, and pair each with its replay under the scenarios."""
    model, clock = fit.require_model(), StepTimes.of(fit)
    model._require_compartments("Counterfactuals are")
    steps, timeline = len(clock.ends), bind(model, fit.data, fit.method).aligned.timeline
    require_room_for_paths(model, steps, draws, worlds=2)
    changes = scenario_changes(fit, scenarios, timeline, may_start_at_zero=True)
    refuse_unread_changes(model, fit.params, timeline, changes)
    padded_rows = np.minimum(np.arange(len(padded_timeline(timeline).start)), steps - 1)
    pad_steps = partial(jax.tree.map, lambda array: np.asarray(array)[padded_rows])
    has_report = {
        name: np.isin(np.arange(steps), report_steps)
        for name, report_steps in grid_for(model, fit.data).steps.items()
        if name in case_streams(model)
    }

    def extract(params: Trees, histories: History, key: Array) -> PyTree:
        """The scenario's paths, the factual paths, and both worlds' expected reports."""
        padded = histories._replace(steps=nth(histories.steps, np.s_[:, padded_rows]))
        replayed = _replay_with_changes(model, params, padded, *pad_steps((timeline, changes)), key)
        scenario_steps, counts, faults = nth(replayed, np.s_[:, :steps])
        for complaint, occurred in faults.items():
            if occurred.any():
                date = clock.calendar.describe(clock.ends[occurred.any(0).argmax()])
                raise InputError(f"{complaint}, under the scenario, at {date}.")
        # Expected counts become 0 in steps without a report. The step's axis goes last, to
        # broadcast.
        reports = [
            {
                name: (world_counts[name].swapaxes(1, -1) * is_report_step).swapaxes(1, -1)
                for name, is_report_step in has_report.items()
            }
            for world_counts in counts
        ]
        worlds = (
            as_declared(model, histories.first, world_steps, 1)
            for world_steps in (scenario_steps, histories.steps)
        )
        return *worlds, tuple(reports)

    params, (*worlds, reports) = draw_histories(
        fit, choose_path_source(fit, method), draws, seed, extract
    )
    paths, factual = (
        FitPaths._of(clock, populations_by_flow(model), params, arrays) for arrays in worlds
    )
    scenario_list = scenarios if isinstance(scenarios, Sequence) else [scenarios]
    starts = [
        float(clock.calendar.model_times(scenario.start))
        for scenario in scenario_list
        if scenario.start is not None
    ]
    return Counterfactual(paths, factual, fit.status, reports, starts)
