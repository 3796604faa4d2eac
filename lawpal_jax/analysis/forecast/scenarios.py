"""Changes to parameters or covariates from a date on, for a forecast or a counterfactual.

Every change is reduced to new value = old value * factor + offset, with a factor and an offset for
each sub-step. They are 1 and 0 before the change starts. After that, scaling by c has c and 0, and
setting to c has 0 and c.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from lawpal_jax.data.calendar import TimePoint, days_in
from lawpal_jax.errors import InputError, require_known
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.simulation import continue_from
from lawpal_jax.model.stochastic import draw_population
from lawpal_jax.model.timeline import TIME_SLACK, Timeline
from lawpal_jax.numerics.concrete import as_array
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.trees import Trees, is_tree

Changes = list[dict[str, tuple[Any, Any]]]
"""The changes in order, each as {name: (factor, offset)}, by step, sub-step and entry."""


@dataclass(frozen=True)
class Scenario:
    """A change to parameters or covariates.

    Args:
        start: The first date or time that it affects. By default, the first of the forecast or of
            the model.
        set: New values, by name.
        scale: Factors, by name. They keep each draw's uncertainty.
    """

    start: TimePoint | None = None
    set: Mapping[str, Any] = field(default_factory=dict)
    scale: Mapping[str, Any] = field(default_factory=dict)


def _first_changed_time(
    fit: Result, scenario: Scenario, edges: np.ndarray, may_start_at_zero: bool
) -> float:
    """The time from which a scenario holds. It changes the sub-steps that end then or later.

    ``edges`` has the start of the first sub-step, and the end of each.
    """
    calendar = fit.data.calendar
    if scenario.start is None:
        return float(edges[1])
    begin = float(calendar.model_times(scenario.start))
    if not edges[0] - TIME_SLACK * may_start_at_zero < begin <= edges[-1] + TIME_SLACK:
        first, final = map(calendar.describe, edges[[0, -1]])
        span = f"from {first} to" if may_start_at_zero else f"after {first} and by"
        raise InputError(f"A scenario must start {span} {final}, not at {scenario.start}.")
    # A day, or a unit of time, is labelled by its end. If it is one step, all of it changes.
    model = fit.require_model()
    is_at_most_a_day = model.step * days_in(calendar.unit or "day") <= 1
    ends_a_step = abs(begin - model.step * round(begin / model.step)) < TIME_SLACK
    return begin - (model.step - model.dt) * (is_at_most_a_day and ends_a_step)


def scenario_changes(
    fit: Result,
    scenarios: Scenario | Sequence[Scenario],
    timeline: Timeline,
    may_start_at_zero: bool = False,
) -> Changes:
    """Check the scenarios, and turn them into factors and offsets over a timeline.

    With ``may_start_at_zero``, a scenario may start at the very beginning of the timeline, as a
    counterfactual's may. Otherwise it must start after that.
    """
    model, changes = fit.require_model(), Changes()
    shapes = {n: np.shape(v) for n, v in fit.params.items() if not is_tree(v)}
    shapes |= {n: v.shape[2:] for n, v in timeline.drivers.items()}
    ends = timeline.start[:, None] + model.dt * np.arange(1, model.substeps + 1)
    for scenario in scenarios if isinstance(scenarios, Sequence) else [scenarios]:
        if not isinstance(scenario, Scenario):
            raise InputError(f"A scenario must be an lp.Scenario, not {scenario!r}.")
        begin = _first_changed_time(
            fit, scenario, np.append(timeline.start[0], ends), may_start_at_zero
        )
        for is_factor, values in ((False, scenario.set), (True, scenario.scale)):
            for name in set(values) & set(fit.params) - set(shapes):
                raise InputError(
                    f"Scenario: {name!r} is a tree, which cannot be changed. Multiply the rate by "
                    "a fixed parameter, and change that."
                )
            require_known("parameter or covariate", values, shapes, "Scenario")
            for name, value in values.items():
                if np.shape(value) not in ((), shapes[name]):
                    raise InputError(
                        f"Scenario: {name!r} has shape {shapes[name]}, not {np.shape(value)}."
                    )
                active = (ends >= begin - TIME_SLACK).reshape(ends.shape + (1,) * len(shapes[name]))
                number = np.broadcast_to(as_array(name, value), shapes[name])
                if not np.all(np.isfinite(number)):
                    raise InputError(f"Scenario: {name!r} needs finite numbers, not {value}.")
                factor = np.where(active, number * is_factor, 1.0)
                changes.append({name: (factor, active * number * (not is_factor))})
    return changes


def apply_changes(changes: Changes, params: Arrays, timeline: Timeline) -> Timeline:
    """The timeline, with the changes applied to its drivers: the values that vary by sub-step.

    A parameter that changes becomes a driver, which hides its usual value.
    """
    drivers = dict(timeline.drivers)
    for change in changes:
        ((name, (factor, offset)),) = change.items()
        drivers[name] = (drivers[name] if name in drivers else params[name]) * factor + offset
    return timeline._replace(drivers=drivers)


def refuse_unread_changes(
    model: Model, params: Trees, timeline: Timeline, changes: Changes
) -> None:
    """Refuse a change that would have no effect, since a step of the model never reads its name.

    One step is traced, and not run, to find the names that it reads.
    """
    read, one_step = set[str](), nth(timeline, slice(1))

    def trace(params: Arrays, key: jax.Array) -> None:
        sampler = Sampler(words_from_key(key))
        start = draw_population(model, Scope(params), one_step, sampler)
        continue_from(model, start, Scope(params, read), one_step, sampler)

    if changes:
        jax.eval_shape(trace, params, jax.random.key(0))
    for name in {name for change in changes for name in change} - read:
        raise InputError(f"Scenario: {name!r} has no effect after the initial state.")
