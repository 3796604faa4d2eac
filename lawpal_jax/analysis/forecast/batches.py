"""One forecast for all the units of a batch, such as its regions, and for their total.

``forecast_members`` forecasts each unit separately, up to a common last date. ``combine_members``
then puts their samples in an order that correlates the units (``copula.py``), gives each unit
without a forecast the others' futures, and stacks them all along a new axis.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lawpal_jax.analysis.criticism.residuals import OneStep, predict_one_step
from lawpal_jax.analysis.forecast.copula import coupled_rows, error_correlation
from lawpal_jax.analysis.forecast.futures import forecast
from lawpal_jax.analysis.forecast.result import Forecast, summed_to, time_labels
from lawpal_jax.analysis.forecast.scenarios import Scenario
from lawpal_jax.analysis.states import initial_states
from lawpal_jax.data.calendar import days_in
from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError, LawpalWarning, require_count
from lawpal_jax.fitting.batch.jobs import unit_seed
from lawpal_jax.fitting.batch.result import BatchResult
from lawpal_jax.fitting.diagnose.status import OK, status_warning
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.model.declaration import Model
from lawpal_jax.numerics.memory import require_memory
from lawpal_jax.numerics.parallel import in_parallel, run_concurrently
from lawpal_jax.numerics.trees import in_numpy, repeat_parameters
from lawpal_jax.progress import showing_progress, waiting

if TYPE_CHECKING:
    import xarray as xr

MAX_UNITS = 5000
# A unit is flagged if a count is missing among this many of its last reports.
_RECENT_REPORTS = 4


class Member(NamedTuple):
    """One unit of a batch, with its separate forecast and its one-step predictions."""

    fit: Result
    forecast: Forecast
    predictions: dict[str, OneStep]


def unit_axis(model: Model) -> str:
    """The name of the units' axis: "location", or "unit" if a stratum already has that name."""
    return "unit" if "location" in model.strata else "location"


def _last_report_time(data: Counts) -> float:
    """The time of a unit's last report, in the model's unit, from an origin common to all."""
    return float(data.calendar.origin / days_in(data.calendar.unit or "day") + data.times[-1])


def forecast_members(
    batch: BatchResult,
    horizon: float,
    draws: int,
    scenarios: Scenario | Sequence[Scenario],
    seed: int,
) -> dict[str, Member | InputError]:
    """Forecast each unit separately, to ``horizon`` past the batch's newest report.

    A unit that cannot be forecast gets the error that says why. If none can be, it raises.
    """
    import xarray  # noqa: F401  Threads must not race to import it.

    require_count("The number of units in a forecast", len(batch.fits), most=MAX_UNITS)
    require_count("draws", draws, least=2)
    model, inputs = batch._require_inputs()
    if not horizon > 0:
        raise InputError(f"horizon must be positive, not {horizon}.")
    cells = len(batch.fits) * (len(model.compartments) + 1) * horizon / model.step
    require_memory(32.0 * draws * cells, f"{draws:,} futures of {len(batch.fits):,} units")
    end = max(map(_last_report_time, inputs.data.values())) + horizon

    def forecast_unit(label: str) -> Member | InputError:
        member_seed = unit_seed(seed, label)
        try:
            if "reason" in batch.fits[label]:
                raise InputError(batch.fits[label]["reason"])
            fit = batch._unit_result(label)
            return Member(
                fit,
                *run_concurrently(
                    lambda: forecast(
                        fit, end - _last_report_time(fit.data), draws, scenarios, member_seed
                    ),
                    lambda: predict_one_step(fit, member_seed),
                ),
            )
        except InputError as error:
            return error

    first, *others = batch.fits
    with waiting(f"Forecasting {len(batch.fits):,} units"):
        results = [forecast_unit(first)]
        with showing_progress(False):
            results += in_parallel(forecast_unit, others)
    if not any(isinstance(result, Member) for result in results):
        # Raise the error of a unit that was fitted, if there is one.
        fitted = [
            result
            for result, fit in zip(results, batch.fits.values(), strict=True)
            if fit["parameters"]
        ]
        raise InputError(str([*fitted, *results][0]))
    return dict(zip(batch.fits, results, strict=True))


def _stack_units(arrays: Mapping[str, xr.DataArray], axis: str) -> xr.DataArray:
    """Stack the units' arrays along a new axis after sample and time. Missing dates become NaN."""
    import xarray as xr

    stacked = xr.concat(list(arrays.values()), axis, join="outer")
    leading = [name for name in ("sample", "time") if name in stacked.dims]
    return stacked.assign_coords({axis: list(arrays)}).transpose(*leading, axis, ...)


def _align_dates(members: Mapping[str, Member]) -> dict[str, Forecast]:
    """Each unit's forecast, cut to the dates of the unit whose data end latest.

    Samples for the earlier dates, which a late unit has not yet reported, go into ``unreported``.
    """
    newest = max(
        (member.forecast for member in members.values()), key=lambda candidate: candidate.origin
    )

    def on_newest_dates(label: str, field: str) -> dict[str, xr.DataArray]:
        arrays, wanted = getattr(members[label].forecast, field), getattr(newest, field)
        if not all(
            np.isin(wanted[name]["time"], array["time"]).all() for name, array in arrays.items()
        ):
            raise InputError(
                f"Unit {label!r} reports on other days than the newest. Forecast it alone, with "
                "batch.unit."
            )
        return {name: array.sel(time=wanted[name]["time"]) for name, array in arrays.items()}

    return {
        label: replace(
            member.forecast,
            counts=on_newest_dates(label, "counts"),
            states=on_newest_dates(label, "states"),
            unreported={
                name: array.isel(time=array["time"].values <= newest.origin)
                for name, array in member.forecast.counts.items()
            },
            origin=newest.origin,
        )
        for label, member in members.items()
    }


def _correlate_units(
    members: Mapping[str, Member], draws: int, rng: np.random.Generator
) -> dict[str, Forecast]:
    """The units' forecasts on common dates, with samples ordered to rise and fall together.

    The correlation is measured on the first stream's first stratum. A unit's samples are ranked by
    their total of that stream.
    """
    forecasts = _align_dates(members)
    stream, first = next(iter(next(iter(forecasts.values())).counts.items()))
    predictions = {label: member.predictions[stream] for label, member in members.items()}
    ranks, means = (
        _stack_units(
            {label: prediction[index] for label, prediction in predictions.items()}, "_unit"
        ).values
        for index in (0, 1)
    )
    ranks, means = (array.reshape(*array.shape[:2], -1)[..., 0] for array in (ranks, means))
    correlation = error_correlation(ranks, means, first.sizes["time"])
    totals = [summed_to(unit.counts[stream], "sample").values for unit in forecasts.values()]
    return {
        label: replace(
            unit,
            counts={name: array[rows] for name, array in unit.counts.items()},
            states={name: array[rows] for name, array in unit.states.items()},
            denominators={name: array[rows] for name, array in unit.denominators.items()},
            unreported={name: array[rows] for name, array in unit.unreported.items()},
        )
        for (label, unit), rows in zip(
            forecasts.items(), coupled_rows(totals, correlation, draws, rng), strict=True
        )
    }


def _initial_population(fit: Result, overrides: Mapping[str, np.ndarray]) -> float:
    """The total of all compartments at time 0, at the estimate with these parameters replaced."""
    params = repeat_parameters(in_numpy({**fit.params, **overrides}), 1)
    return float(sum(cells.sum() for cells in initial_states(fit.require_model(), params).values()))


def _borrow_forecast(
    batch: BatchResult,
    label: str,
    members: Mapping[str, Member],
    forecasts: Mapping[str, Forecast],
    rng: np.random.Generator,
) -> Forecast | None:
    """A stand-in forecast for a unit that has none, or None if its population is unknown.

    Each of its futures is that of another unit, chosen at random and scaled by the ratio of their
    populations. Streams of shares are not scaled.
    """
    model, inputs = batch._require_inputs()
    values_of_unit, first = inputs.fixed_by_unit.get(label, {}), next(iter(members))
    # The unit's size is unknown if it lacks a per-unit value that the others were given.
    if set(inputs.fixed_by_unit.get(first, {})) - set(values_of_unit):
        return None
    scales = np.array(
        [
            _initial_population(m.fit, values_of_unit) / _initial_population(m.fit, {})
            for m in members.values()
        ]
    )
    if not np.all(np.isfinite(scales) & (scales > 0)):
        return None
    template = forecasts[first]
    donors = rng.integers(len(scales), size=len(next(iter(template.counts.values()))))

    def from_donors(field: str, name: str) -> xr.DataArray:
        arrays = [getattr(forecasts[donor], field)[name] for donor in members]
        if field == "denominators":  # Those of a late unit begin earlier.
            arrays = [array.sel(time=template.counts[name]["time"]) for array in arrays]
        is_share = field == "counts" and template.kinds[name] in ("share", "percent")
        factors = np.ones_like(scales) if is_share else scales
        values = np.stack(
            [factors[donor] * arrays[donor].values[row] for row, donor in enumerate(donors)]
        )
        return arrays[0].copy(data=values if name in model.real_streams else values.round())

    history = {name: array * np.nan for name, array in template.history.items()}
    counts, states, denominators = (
        {name: from_donors(field, name) for name in getattr(template, field)}
        for field in ("counts", "states", "denominators")
    )
    population = (
        values_of_unit.get("population", template.population) if template.population else None
    )
    return Forecast(
        counts,
        states,
        history,
        template.origin,
        kinds=template.kinds,
        denominators=denominators,
        unreported={name: array[:, :0] for name, array in counts.items()},
        population=None if population is None else float(population),
    )


def _unit_warnings(member: Member, origin: np.ndarray) -> list[str]:
    """Reasons to flag a unit: an unsound fit, late or missing counts, or a last count of 0."""
    sentences = [warning_text] if (warning_text := status_warning(member.fit.status)) else []
    for name, array in member.forecast.history.items():
        series = summed_to(array, "time")
        known = series.dropna("time")
        if known.size and known["time"][-1] < origin:
            sentences.append(
                f"Its last count of {name} is for {time_labels(known['time'][-1:])[0]}."
            )
        elif series[-_RECENT_REPORTS:].isnull().any():
            sentences.append(f"Some of its last {_RECENT_REPORTS} counts of {name} are missing.")
        if known.size and known[-1] == 0:
            sentences.append(f"Its last count of {name} is 0.")
    return sentences


def _append_total(
    fields: dict[str, dict[str, xr.DataArray]],
    axis: str,
    total: str,
    weights: Mapping[str, xr.DataArray],
) -> None:
    """Append the units' total to every array in ``fields``, in place, under the label ``total``.

    Where a unit has no count, the total of ``completed`` is scaled up by that unit's share of the
    forecast's first report. A stream of shares has ``weights``, and its total is the units'
    weighted mean.
    """
    import xarray as xr

    # The counts go last, since the units' shares are read from them before they have a total.
    for field, arrays in reversed(fields.items()):
        for name, array in arrays.items():
            summed = array.sum(axis, min_count=1)
            if field == "unreported":  # Some units have reported, so this sum would be too low.
                summed = array.sum(axis, skipna=False)
            elif name in weights and field != "states":
                summed = array.weighted(weights[name]).mean(axis)
            elif field == "completed":
                sizes = fields["counts"][name].isel(time=0).median("sample").drop_vars("time") + 1
                summed *= sizes.sum(axis) / (sizes * array.notnull()).sum(axis)
            arrays[name] = xr.concat([array, summed.assign_coords({axis: total})], axis)


def _stack_forecasts(
    forecasts: Mapping[str, Forecast], axis: str, total: str | None
) -> dict[str, dict[str, xr.DataArray]]:
    """The array fields of ``Forecast``, stacked over the units, with any total appended."""
    import xarray as xr

    fields = {}
    for field in ("counts", "states", "history", "completed", "denominators", "unreported"):
        by_unit = {
            label: (forecast.history if field == "completed" else {}) | getattr(forecast, field)
            for label, forecast in forecasts.items()
        }
        fields[field] = {
            name: _stack_units({label: arrays[name] for label, arrays in by_unit.items()}, axis)
            for name in next(iter(by_unit.values()))
        }
    if total is not None:
        # Shares do not add up. The people in each unit stand in for what its share is out of.
        people = {
            label: sum(array.isel(time=0).mean("sample").sum() for array in unit.states.values())
            for label, unit in forecasts.items()
        }
        sizes = [unit.population or float(people[label]) for label, unit in forecasts.items()]
        weights = xr.DataArray(sizes, {axis: list(forecasts)}, axis)
        shares = _share_streams(next(iter(forecasts.values())))
        _append_total(fields, axis, total, dict.fromkeys(shares, weights))
    return fields


def _share_streams(forecast: Forecast) -> list[str]:
    return [name for name, kind in forecast.kinds.items() if kind in ("share", "percent")]


def _populations_by_unit(
    forecasts: Mapping[str, Forecast], total: str | None
) -> dict[str, float] | None:
    """Each unit's population, and that of any total. It is None unless every unit has one."""
    sizes = {label: unit.population for label, unit in forecasts.items()}
    known = {label: size for label, size in sizes.items() if isinstance(size, float)}
    if len(known) < len(sizes):
        return None
    return known if total is None else known | {total: sum(known.values())}


def combine_members(
    batch: BatchResult,
    results: Mapping[str, Member | InputError],
    total: str | None,
    draws: int,
    seed: int,
) -> Forecast:
    """Join the results of ``forecast_members`` into one forecast, with flags for doubtful units."""
    if total in batch.fits:
        raise InputError(
            f"{total!r} is a unit, so it cannot name their total. Leave that unit out."
        )
    members = {label: result for label, result in results.items() if isinstance(result, Member)}
    rng, flags = np.random.default_rng(seed), {}
    forecasts = _correlate_units(members, draws, rng)
    origin, borrowed = next(iter(forecasts.values())).origin, {}
    for label, result in results.items():
        if isinstance(result, Member):
            flags[label] = " ".join(_unit_warnings(result, origin) + result.forecast.notes)
        elif (substitute := _borrow_forecast(batch, label, members, forecasts, rng)) is None:
            flags[label] = f"It is left out, also of any total, since its size is unknown. {result}"
        else:
            borrowed[label] = substitute
            flags[label] = f"Its forecast is the other units', scaled by population. {result}"
    forecasts |= borrowed
    forecasts = {label: forecasts[label] for label in results if label in forecasts}
    fields = _stack_forecasts(forecasts, unit_axis(batch._require_inputs()[0]), total)
    first = next(iter(forecasts.values()))
    notes = [
        f"For {total}, {name} is the mean of the units' shares, weighted by population."
        for name in _share_streams(first)
        if total is not None
    ]
    return Forecast(
        fields["counts"],
        fields["states"],
        fields["history"],
        origin,
        next((status for status in batch.status.values() if status != OK), OK),
        fields["completed"],
        notes=notes,
        flags={label: message for label, message in flags.items() if message},
        kinds=first.kinds,
        denominators=fields["denominators"],
        unreported=fields["unreported"],
        population=_populations_by_unit(forecasts, total),
    )


def forecast_batch(
    batch: BatchResult,
    horizon: float,
    total: str | None,
    draws: int,
    scenarios: Scenario | Sequence[Scenario],
    seed: int,
) -> Forecast:
    """Forecast every unit of a batch and any total of them, and warn if some units are flagged."""
    members = forecast_members(batch, horizon, draws, scenarios, seed)
    result = combine_members(batch, members, total, draws, seed)
    if result.flags:
        listed = ", ".join(list(result.flags)[:10]) + " and others" * (len(result.flags) > 10)
        warnings.warn(f"See the forecast's flags for {listed}.", LawpalWarning, stacklevel=3)
    return result
