"""Evaluate a hub's target in each simulated future, to give its outcome there.

The outcome is the stream's value, its running total, FluSight's category of rate change, or the
size or date of its peak. ``submission.py`` then summarises the outcomes over the futures.
"""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from lawpal_jax.analysis.forecast.hubs.plans import Plan
from lawpal_jax.analysis.forecast.hubs.streams import Divisors, Stream
from lawpal_jax.analysis.forecast.hubs.targets import TRENDS
from lawpal_jax.analysis.forecast.hubs.windows import days_between
from lawpal_jax.errors import InputError, LawpalWarning

if TYPE_CHECKING:
    import xarray as xr

CATEGORY = "output_type_id"
"""The axis of an outcome that is a category. Each sample has a weight of 1 to share along it."""

# From "Rate-trend forecast specifications" in model-output/README.md of
# https://github.com/cdcepi/FluSight-forecast-hub. For each horizon, they are the changes per
# 100,000 people from which a trend is no longer stable, and from which it is large.
_THRESHOLDS_2023 = {0: (1.0, 2.0), 1: (1.0, 3.0), 2: (2.0, 4.0), 3: (2.5, 5.0)}
_THRESHOLDS_SINCE_2024 = {0: (0.3, 1.7), 1: (0.5, 3.0), 2: (0.7, 4.0), 3: (1.0, 5.0)}
_THRESHOLDS_CHANGED = np.datetime64("2024-07-01")
# By the same rules, a change of fewer admissions than this is stable at any rate.
_MIN_CHANGE_IN_COUNT = 10


def _warn(message: str) -> None:
    warnings.warn(message, LawpalWarning, stacklevel=3)


def _dates_of(array: xr.DataArray) -> np.ndarray:
    return array["time"].values.astype("datetime64[D]")


def _name_series(mask: xr.DataArray) -> str:
    """The series where a mask is true, in words such as " for 01, 02". Empty without strata."""
    if not mask.dims:
        return ""
    flags = mask.to_series()
    labels = [str(label) for label in flags.index[flags]]
    return f" for {', '.join(labels[:10])}" + " and others" * (len(labels) > 10)


def _restrict_to_forecast(plan: Plan, stream: Stream, last_report: np.datetime64) -> Plan:
    """The plan, without the optional horizons that lie beyond the forecast.

    It refuses a forecast that is too short, or whose reports do not end on the hub's dates.
    """
    times, windows, required = _dates_of(stream.future), plan.windows, plan.task.horizons.required
    # A hub that requires some horizons lists the others as extras. One that does not wants all.
    needed = windows.ends(max(required)) if required else plan.ends[-1]
    if needed > times[-1]:
        raise InputError(
            f"The round on {plan.reference} needs a forecast to {needed} for "
            f"{plan.task.target.name!r}, and this one ends on {times[-1]}. Give a longer horizon, "
            "or an earlier reference date."
        )
    # A single report shows its length only by the data before it, whose last may be cut short.
    earlier = [last_report] if stream.past is None else _dates_of(stream.past)[-2:]
    report_dates = times if len(times) > 1 else np.append(earlier, times)
    expected = windows.between(report_dates[0], report_dates[-1])
    if not np.array_equal(report_dates, expected) and not (
        len(report_dates) > len(times) + 1 and np.array_equal(report_dates[[0, -1]], expected)
    ):
        ahead = [*plan.ends[plan.ends > last_report], plan.ends[-1]]
        remedy = "" if plan.task.end_dates.size else ", or give end_offset (--end-offset)"
        raise InputError(
            f"The hub's {windows.unit}s end on {ahead[0]} and so on, and the reports on "
            f"{', '.join(map(str, times[:2]))}. Fit counts over the hub's own windows"
            f"{remedy * bool(plan.horizons.size)}."
        )
    if not plan.horizons.size:
        return plan
    is_reached = plan.ends <= times[-1]
    return plan._replace(horizons=plan.horizons[is_reached], ends=plan.ends[is_reached])


def _require_known_somewhere(is_unknown: xr.DataArray, plan: Plan, reason: str) -> None:
    """Warn of the series for which a target is unknown, or raise if that is all of them.

    One location without data must not hold back the others, so it is only left out.
    """
    name = plan.task.target.name
    if is_unknown.all():
        raise InputError(f"The hub's target {name!r} cannot be written, since {reason}.")
    if is_unknown.any():
        _warn(f"The hub's target {name!r} is left out{_name_series(is_unknown)}, since {reason}.")


def _levels(plan: Plan, stream: Stream, last_report: np.datetime64) -> xr.DataArray:
    """The stream's samples at each horizon, which are NaN where it has been reported."""
    if last_report in plan.ends and stream.past is not None:
        latest = stream.samples_or_data_on(np.array([last_report]))
        if latest.isnull().all() and last_report in _dates_of(stream.past):
            _warn(
                f"Horizon {plan.horizons[plan.ends == last_report][0]} is left out, since the data "
                f"end with an empty report on {last_report}. To forecast it, end the data before "
                "that date."
            )
    return stream.samples_on(plan.ends)


def _running_totals(plan: Plan, stream: Stream, last_report: np.datetime64) -> xr.DataArray:
    """Each future's cumulative total at each horizon still to come, including any data."""
    first = plan.reference if plan.total_from is None else plan.total_from
    ends = np.union1d(plan.windows.between(first, plan.ends[-1]), plan.ends)
    # Hubs whose rounds open horizon 1 count from there. Others may mean the whole epidemic.
    if plan.total_from is None and days_between(plan.windows.horizon_0_end, plan.reference) != 1:
        _warn(
            f"The totals of {plan.task.target.name!r} start with the {plan.windows.unit} to "
            f"{ends[ends >= first][0]}. If the hub counts from an earlier date, give season_start "
            "(--season-start)."
        )
    paths = stream.samples_or_data_on(ends)
    paths = paths.where(paths["time"] >= first, 0.0)
    gaps = paths.isnull().any("sample")
    if gaps.any():
        missing = ends[gaps.any(gaps.dims[1:]).values][0]
        reason = f"its total starts on {first} and the data lack the count for {missing}"
        _require_known_somewhere(gaps.any("time"), plan, reason)
    totals = paths.cumsum("time", skipna=False).assign_coords(time=paths["time"])
    return totals.where(~gaps.any("time")).isel(
        time=np.isin(ends, plan.ends) & (ends > last_report)
    )


def _rate_changes(plan: Plan, stream: Stream, divisors: Divisors) -> xr.DataArray:
    """Each future's FluSight category at each horizon, as 0 or 1 along the ``CATEGORY`` axis.

    FluSight compares each week with the one that ends a week before the round.
    """
    import xarray as xr

    thresholds = (
        _THRESHOLDS_2023 if plan.reference < _THRESHOLDS_CHANGED else _THRESHOLDS_SINCE_2024
    )
    for horizon in set(plan.horizons.tolist()) - set(thresholds):
        raise InputError(f"FluSight has no thresholds for the rate change at horizon {horizon}.")
    population = divisors.population_of(stream, plan.task.target)
    baseline = stream.samples_or_data_on(plan.windows.ends([-1])).isel(time=0, drop=True)
    reason = (
        f"the data lack the count for {plan.windows.ends(-1)}, which the change is measured from. "
        "If they end with an empty report, end them before it"
    )
    _require_known_somewhere(baseline.isnull().any("sample"), plan, reason)
    change = stream.samples_on(plan.ends) - baseline
    # Rounding keeps a change that lies exactly on a threshold from falling just short of it.
    rate = (abs(change) * 100_000 / population).round(10)
    stable, large = (
        xr.DataArray([thresholds[horizon][side] for horizon in plan.horizons], dims="time")
        for side in (0, 1)
    )
    is_changed = (rate >= stable) & (abs(change) >= _MIN_CHANGE_IN_COUNT)
    # From -2 for a large decrease to 2 for a large increase, in the order of ``TRENDS``.
    category = np.sign(change) * is_changed * (1 + (rate >= large))
    categories = xr.DataArray(np.arange(-2, 3), {CATEGORY: list(TRENDS)}, CATEGORY)
    return (categories == category).where(change.notnull())


def _peaks(plan: Plan, stream: Stream, last_report: np.datetime64) -> xr.DataArray:
    """The size of each future's peak, or its date as weights along the ``CATEGORY`` axis.

    The season is what has been reported of it, followed by that future.
    """
    name, paths = plan.task.target.name, stream.samples_or_data_on(plan.ends)
    if (past := plan.ends <= last_report).any():
        if stream.past is None or _dates_of(stream.past)[0] > plan.ends[0]:
            raise InputError(
                f"The season of {name!r} starts with the {plan.windows.unit} to {plan.ends[0]}, "
                "and the forecast holds no data from then. Fit the whole season or, if the peak "
                "cannot have come so early, give a later season_start (--season-start)."
            )
        gaps = paths.isel(time=past).isnull().any("sample")
        is_unknown = gaps.all("time")
        _require_known_somewhere(is_unknown, plan, "the data have no report in its season")
        if (has_gap := gaps.any("time") & ~is_unknown).any():
            _warn(
                f"Some reports of the season are missing{_name_series(has_gap)}. {name!r} takes "
                "it that the peak was not among them."
            )
        paths = paths.where(~is_unknown)
    peaks = paths.max("time")
    if plan.task.target.quantity == "peak size":
        return peaks
    # Weeks that tie share the sample's weight, so that early ones are not favoured.
    is_peak = paths == peaks
    weights = is_peak.reindex(time=plan.task.peak_dates.astype(paths["time"].dtype), fill_value=0)
    weights = weights / is_peak.sum("time").where(peaks.notnull())
    return weights.assign_coords(time=plan.task.peak_dates.astype(str)).rename(time=CATEGORY)


def target_outcomes(
    plan: Plan, stream: Stream, last_report: np.datetime64, divisors: Divisors
) -> xr.DataArray:
    """The target's value in each future, by sample and stratum, and by time unless it is a peak.

    NaN marks what is not to be written: a horizon that has been reported, or a series of which the
    user has been warned.
    """
    plan = _restrict_to_forecast(plan, stream, last_report)
    used = stream.future.isel(time=_dates_of(stream.future) <= plan.ends[-1])
    if not np.isfinite(used).all():
        cause = " A share is undefined where nobody is tested." * (stream.denominators is not None)
        raise InputError(f"The forecast of {stream.name!r} has missing or infinite values.{cause}")
    match plan.task.target.quantity:
        case "level":
            return _levels(plan, stream, last_report)
        case "running total":
            return _running_totals(plan, stream, last_report)
        case "rate change":
            return _rate_changes(plan, stream, divisors)
        case _:
            return _peaks(plan, stream, last_report)
