"""Decide which of a hub's tasks a forecast is to answer, in which round, and for which dates.

Planning needs only the date of the last report, so it can also say how far to forecast. Throughout,
``reference`` is the round's reference date.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lawpal_jax.analysis.forecast.hubs.rules import Hub, Task, read_hub
from lawpal_jax.analysis.forecast.hubs.windows import Windows, days_between, horizon_windows
from lawpal_jax.data.calendar import TimePoint, as_dates, as_numbers
from lawpal_jax.errors import InputError, require_count, require_known

# The most days that may pass from the last report to the round.
_MAX_DAYS_TO_ROUND, _MAX_DAYS_TO_MONTHLY_ROUND = 28, 3 * 31
# A hub lists the weeks of one season, and may keep the rounds of others. A round belongs to the
# listed season if it is within this many days of it.
_SEASON_MARGIN = 90


class Request(NamedTuple):
    """What the user asked for. Each part has the meaning that it has in ``to_hubverse``."""

    reference_date: TimePoint | None = None
    target: str | Sequence[str] | None = None
    end_offset: int | None = None
    season_start: TimePoint | None = None
    season_end: TimePoint | None = None


class Plan(NamedTuple):
    """The dates with which to answer one task."""

    task: Task
    reference: np.datetime64
    """The round's reference date."""
    windows: Windows
    horizons: np.ndarray
    """The horizons that the hub takes in this round, in order. A peak has none."""
    ends: np.ndarray
    """The last day of each horizon or, for a peak, of each week of the season."""
    total_from: np.datetime64 | None = None
    """For a running total: the date that the user gave for its start."""


def as_day(moment: TimePoint | np.ndarray) -> np.datetime64:
    """A date as a ``datetime64`` day. A plain number is refused."""
    numbers, is_dated = as_numbers(np.atleast_1d(moment))  # type: ignore[arg-type]
    if not is_dated:
        raise InputError(f"A hub's file needs dates, and {moment} is none.")
    return as_dates(numbers)[0]


def _optional_day(moment: TimePoint | None) -> np.datetime64 | None:
    return None if moment is None else as_day(moment)


def unique_names(given: str | Sequence[str] | None) -> list[str]:
    """One name, several or None, as a list without repeats."""
    return list(dict.fromkeys([given] if isinstance(given, str) else given or ()))


def _target_names(tasks: Sequence[Task]) -> list[str]:
    return list(dict.fromkeys(task.target.name for task in tasks))


def _default_targets(tasks: Sequence[Task], units: Collection[str]) -> list[str]:
    """The targets to write if the user names none.

    They are those that the hub requires, or else the one that takes the forecast as it stands. It
    is an error if several do.
    """
    if required := [task for task in tasks if task.is_required]:
        return _target_names(required)
    levels = [task for task in tasks if task.target.quantity == "level"]
    names = _target_names([task for task in levels if task.target.unit in units] or levels or tasks)
    if len(names) > 1:
        raise InputError(
            "The hub has several targets. Name one or more with target (--target): "
            f"{', '.join(_target_names(tasks))}."
        )
    return names


def _is_horizon_1_reported(
    task: Task, reference: np.datetime64, last_report: np.datetime64, offset: int | None
) -> bool:
    """Whether the data already hold a round's horizon 1. It is false for a peak, which has none."""
    if task.target.quantity in ("peak size", "peak time", "unknown"):
        return False
    return bool(horizon_windows(task, reference, last_report, offset).ends(1) <= last_report)


def _choose_round(
    tasks: Sequence[Task],
    date: np.datetime64 | None,
    last_report: np.datetime64,
    offset: int | None,
) -> np.datetime64:
    """The reference date of a round that takes all these tasks' targets.

    It is ``date`` if that is given, and otherwise the first after the last report in which horizon
    1 is still to be reported.
    """
    by_target = [
        np.concatenate([task.rounds for task in tasks if task.target.name == name])
        for name in _target_names(tasks)
    ]
    if not all(rounds.size for rounds in by_target):
        raise InputError("The hub's rounds are not named by a column of reference dates.")
    rounds = np.unique(reduce(np.intersect1d, by_target))
    names = " and ".join(map(repr, _target_names(tasks)))
    if not rounds.size:
        raise InputError(f"No round of the hub takes {names} together.")
    if date is not None:
        if date not in rounds:
            nearest = ", ".join(map(str, [*rounds[rounds < date][-1:], *rounds[rounds > date][:1]]))
            raise InputError(f"The hub has no round on {date} for {names}. The nearest: {nearest}.")
        return date
    for day in rounds[rounds > last_report]:
        in_round = [task for task in tasks if day in task.rounds]
        if not any(_is_horizon_1_reported(task, day, last_report, offset) for task in in_round):
            return day
    raise InputError(f"The hub has no round after the last report, on {last_report}, for {names}.")


def _plan_horizons(
    task: Task, reference: np.datetime64, last_report: np.datetime64, request: Request
) -> Plan:
    """Plan a target that has horizons: which of them to write, and the date on which each ends."""
    windows = horizon_windows(task, reference, last_report, request.end_offset)
    horizons = np.array(sorted(task.horizons.allowed))
    ends, is_required = windows.ends(horizons), np.isin(horizons, task.horizons.required)
    # A horizon that ends before the round is often reported already, and is then left out.
    if (is_reported := (ends <= last_report) & (is_required | (ends >= reference))).any():
        raise InputError(
            f"The data run to {last_report}, so they already hold horizon "
            f"{horizons[is_reported][0]} of the round on {reference}. Give a later reference date, "
            "or end the data earlier."
        )
    is_wanted = np.isin(ends, task.end_dates) if task.end_dates.size else np.ones(len(ends), bool)
    total_from = _optional_day(request.season_start)
    if task.target.quantity == "rate change":  # Horizon -1 is what the others are compared with.
        is_wanted &= horizons >= 0
    elif task.target.quantity == "running total":
        is_wanted &= ends >= (reference if total_from is None else total_from)
    is_wanted |= is_required
    if not np.any(ends[is_wanted] > last_report):
        raise InputError(
            f"The round on {reference} has no horizon of {task.target.name!r} left to forecast "
            f"after {last_report}. Check reference_date, end_offset and season_start."
        )
    return Plan(task, reference, windows, horizons[is_wanted], ends[is_wanted], total_from)


def _plan_peak(
    task: Task, hub: Hub, reference: np.datetime64, last_report: np.datetime64, request: Request
) -> Plan:
    """Plan a target that is a peak's size or date, by finding the weeks of its season.

    By default, the season is the span of the dates among which the hub lets the peak fall.
    """
    name, is_time = task.target.name, task.target.quantity == "peak time"
    if is_time and not task.peak_dates.size:
        raise InputError(f"The hub's target {name!r} is not a pmf or a cdf over dates.")
    # A peak's size lists no dates, so it takes those of the peak's time in the same round.
    sources = [task] if is_time else [other for other in hub.tasks if reference in other.rounds]
    listed = next((other.peak_dates for other in sources if other.peak_dates.size), task.peak_dates)
    first, final = _optional_day(request.season_start), _optional_day(request.season_end)
    is_listed = (
        listed.size
        and max(days_between(reference, listed[0]), days_between(listed[-1], reference))
        <= _SEASON_MARGIN
    )
    if is_listed:
        first, final = listed[0] if first is None else first, listed[-1] if final is None else final
    elif is_time:
        raise InputError(
            f"The hub takes {name!r} only for the weeks from {listed[0]} to {listed[-1]}, and the "
            f"round on {reference} is in another season. Give that season's tasks.json."
        )
    if first is None or final is None:
        raise InputError(
            f"The hub does not say which weeks make the season of {name!r} in the round on "
            f"{reference}. Give season_start and season_end (--season-start, --season-end)."
        )
    windows = Windows(task.time_unit or "week", listed[0] if listed.size else last_report)
    if not (ends := windows.between(first, final)).size:
        raise InputError(f"The season from {first} to {final} holds no {windows.unit}'s end.")
    return Plan(task, reference, windows, np.array([], int), ends)


def _plan_task(
    task: Task, hub: Hub, reference: np.datetime64, last_report: np.datetime64, request: Request
) -> Plan:
    """Plan one task, after refusing a target that cannot be written and data that are too old."""
    target = task.target
    is_summed_share = (target.quantity, target.unit) == ("running total", "share")
    if target.quantity == "unknown" or is_summed_share:
        raise InputError(
            f"The hub's target {target.name!r} cannot be written. Those that can are counts, "
            "shares and rates so many steps ahead, running totals, peaks, and FluSight's rate "
            "change."
        )
    if target.unit == "unknown":
        raise InputError(
            f"The hub's target {target.name!r} is no count, and the hub does not say what it is "
            'out of. In a copy of tasks.json, give it target_units such as "per 100,000".'
        )
    longest = _MAX_DAYS_TO_MONTHLY_ROUND if task.time_unit == "month" else _MAX_DAYS_TO_ROUND
    if (wait := days_between(last_report, reference)) > longest:
        raise InputError(
            f"The data end on {last_report}, {wait} days before the round on {reference}, and the "
            f"limit is {longest}. Give newer data, or an earlier reference date."
        )
    if target.quantity in ("peak size", "peak time"):
        return _plan_peak(task, hub, reference, last_report, request)
    return _plan_horizons(task, reference, last_report, request)


def plan_submission(
    hub: Hub, last_report: np.datetime64, request: Request, units: Collection[str]
) -> list[Plan]:
    """A plan for every task of the targets that were asked for, and of those the hub requires.

    ``units`` says whether the streams hold counts or shares, which decides the default target.
    """
    if request.end_offset is not None:
        require_count("end_offset", request.end_offset, least=-366, most=366)
    date, names = _optional_day(request.reference_date), unique_names(request.target)
    require_known("target", names, _target_names(hub.tasks), "The hub")
    if not names:
        still_open = [
            task
            for task in hub.tasks
            if np.any(task.rounds > last_report if date is None else task.rounds == date)
        ]
        names = _default_targets(still_open or hub.tasks, units)
    asked = [task for task in hub.tasks if task.target.name in names]
    reference = _choose_round(asked, date, last_report, request.end_offset)
    in_round = [task for task in hub.tasks if reference in task.rounds]
    names += _target_names([task for task in in_round if task.is_required])
    chosen = [task for task in in_round if task.target.name in names]
    return [_plan_task(task, hub, reference, last_report, request) for task in chosen]


def days_needed(plans: Sequence[Plan], last_report: np.datetime64) -> int:
    """How many days past the last report a forecast must reach, to answer all the plans.

    A forecast has at least one report, so a season that has been wholly reported asks for a week.
    """
    return max(
        days_between(last_report, plan.ends[-1]) if plan.ends[-1] > last_report else 7
        for plan in plans
    )


def hub_horizon(
    tasks: str | Path,
    last_report: TimePoint,
    reference_date: TimePoint | None = None,
    target: str | Sequence[str] | None = None,
    *,
    end_offset: int | None = None,
    season_start: TimePoint | None = None,
    season_end: TimePoint | None = None,
) -> int:
    """How far a forecast must reach for a hub's round. It refuses a date that is not allowed.

    Args:
        tasks: The hub's ``tasks.json``.
        last_report: The date of the newest count.
        reference_date: The round. By default, the first after the last report in which horizon 1
            is still to be reported.
        target: One or more of the hub's targets. By default, those that it requires, or its one
            target of counts.
        end_offset: The days from the round to the end of horizon 0. By default, it is found from
            the hub's dates.
        season_start: The first date of a peak's season, or of a running total.
        season_end: The last date of a peak's season.

    Returns:
        The days from the last report to the end of the hub's furthest horizon or, for a peak, of
        its season.
    """
    last_day = as_day(last_report)
    request = Request(reference_date, target, end_offset, season_start, season_end)
    return days_needed(plan_submission(read_hub(tasks), last_day, request, ["count"]), last_day)
