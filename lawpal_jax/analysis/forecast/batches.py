"""One forecast for all the units of a batch."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lawpal_jax.analysis.criticism.residuals import OneStep, one_step
from lawpal_jax.analysis.forecast.coupling import coupled_rows, error_correlation
from lawpal_jax.analysis.forecast.futures import forecast
from lawpal_jax.analysis.forecast.result import Forecast, summed_to, time_labels
from lawpal_jax.analysis.forecast.scenarios import Scenario
from lawpal_jax.analysis.states import initial_states
from lawpal_jax.data.calendar import days_in
from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError, LawpalWarning, require_count
from lawpal_jax.fitting.batch.jobs import unit_seed
from lawpal_jax.fitting.batch.result import BatchResult
from lawpal_jax.fitting.diagnose.status import OK, caution
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.model.declaration import Model
from lawpal_jax.numerics.memory import require_memory
from lawpal_jax.numerics.parallel import in_parallel, side_by_side
from lawpal_jax.numerics.trees import in_numpy, repeated
from lawpal_jax.progress import talking, waiting

if TYPE_CHECKING:
    import xarray as xr

MOST_UNITS = 5000
_RECENT = 4


class Member(NamedTuple):
    fit: Result
    forecast: Forecast
    predictions: dict[str, OneStep]


def unit_axis(model: Model) -> str:
    return "unit" if "location" in model.strata else "location"


def _end(data: Counts) -> float:
    """On a scale that all the units share, in the model's unit."""
    return float(data.calendar.origin / days_in(data.calendar.unit or "day") + data.times[-1])


def forecast_members(
    batch: BatchResult,
    horizon: float,
    draws: int,
    scenarios: Scenario | Sequence[Scenario],
    seed: int,
) -> dict[str, Member | InputError]:
    """Each unit's own forecast, or the reason that it has none."""
    import xarray  # noqa: F401  Threads must not race to import it.

    require_count("The number of units in a forecast", len(batch.fits), most=MOST_UNITS)
    require_count("draws", draws, least=2)
    model, inputs = batch._require_inputs()
    if not horizon > 0:
        raise InputError(f"horizon must be positive, not {horizon}.")
    cells = len(batch.fits) * (len(model.compartments) + 1) * horizon / model.step
    require_memory(32.0 * draws * cells, f"{draws:,} futures of {len(batch.fits):,} units")
    end = max(map(_end, inputs.data.values())) + horizon

    def member(label: str) -> Member | InputError:
        own = unit_seed(seed, label)
        try:
            if "reason" in batch.fits[label]:
                raise InputError(batch.fits[label]["reason"])
            fit = batch._member(label)
            return Member(
                fit,
                *side_by_side(
                    lambda: forecast(fit, end - _end(fit.data), draws, scenarios, own),
                    lambda: one_step(fit, own),
                ),
            )
        except InputError as error:
            return error

    first, *others = batch.fits
    with waiting(f"Forecasting {len(batch.fits):,} units"):
        found = [member(first)]
        with talking(False):
            found += in_parallel(member, others)
    if not any(isinstance(own, Member) for own in found):
        fitted = [
            own for own, fit in zip(found, batch.fits.values(), strict=True) if fit["parameters"]
        ]
        raise InputError(str([*fitted, *found][0]))
    return dict(zip(batch.fits, found, strict=True))


def _stacked(arrays: Mapping[str, xr.DataArray], axis: str) -> xr.DataArray:
    import xarray as xr

    whole = xr.concat(list(arrays.values()), axis, join="outer")
    ahead = [own for own in ("sample", "time") if own in whole.dims]
    return whole.assign_coords({axis: list(arrays)}).transpose(*ahead, axis, ...)


def _on_common_dates(members: Mapping[str, Member]) -> dict[str, Forecast]:
    newest = max((own.forecast for own in members.values()), key=lambda own: own.origin)

    def cut(label: str, kind: str) -> dict[str, xr.DataArray]:
        arrays, wanted = getattr(members[label].forecast, kind), getattr(newest, kind)
        if not all(
            np.isin(wanted[name]["time"], own["time"]).all() for name, own in arrays.items()
        ):
            raise InputError(
                f"Unit {label!r} reports on other days than the newest. Forecast it alone, with "
                "batch.unit."
            )
        return {name: own.sel(time=wanted[name]["time"]) for name, own in arrays.items()}

    return {
        label: replace(
            member.forecast,
            counts=cut(label, "counts"),
            states=cut(label, "states"),
            unreported={
                name: array.isel(time=array["time"].values <= newest.origin)
                for name, array in member.forecast.counts.items()
            },
            origin=newest.origin,
        )
        for label, member in members.items()
    }


def _coupled(
    members: Mapping[str, Member], draws: int, rng: np.random.Generator
) -> dict[str, Forecast]:
    """The first stream's first stratum measures the correlation."""
    forecasts = _on_common_dates(members)
    stream, first = next(iter(next(iter(forecasts.values())).counts.items()))
    predictions = {label: own.predictions[stream] for label, own in members.items()}
    ranks, sizes = (
        _stacked({label: own[part] for label, own in predictions.items()}, "_unit").values
        for part in (0, 1)
    )
    ranks, sizes = (own.reshape(*own.shape[:2], -1)[..., 0] for own in (ranks, sizes))
    correlation = error_correlation(ranks, sizes, first.sizes["time"])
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


def _population(fit: Result, changes: Mapping[str, np.ndarray]) -> float:
    params = repeated(in_numpy({**fit.params, **changes}), 1)
    return float(sum(own.sum() for own in initial_states(fit.require_model(), params).values()))


def _borrowed(
    batch: BatchResult,
    label: str,
    members: Mapping[str, Member],
    forecasts: Mapping[str, Forecast],
    rng: np.random.Generator,
) -> Forecast | None:
    """Each future is that of another unit, scaled by population. None if that is unknown."""
    model, inputs = batch._require_inputs()
    values_of_unit, first = inputs.own.get(label, {}), next(iter(members))
    if set(inputs.own.get(first, {})) - set(values_of_unit):
        return None
    scales = np.array(
        [_population(m.fit, values_of_unit) / _population(m.fit, {}) for m in members.values()]
    )
    if not np.all(np.isfinite(scales) & (scales > 0)):
        return None
    template = forecasts[first]
    donors = rng.integers(len(scales), size=len(next(iter(template.counts.values()))))

    def mixed(kind: str, name: str) -> xr.DataArray:
        arrays = [getattr(forecasts[donor], kind)[name] for donor in members]
        if kind == "denominators":  # Those of a late unit begin earlier.
            arrays = [array.sel(time=template.counts[name]["time"]) for array in arrays]
        is_share = kind == "counts" and template.kinds[name] in ("share", "percent")
        factors = np.ones_like(scales) if is_share else scales
        values = np.stack(
            [factors[donor] * arrays[donor].values[row] for row, donor in enumerate(donors)]
        )
        return arrays[0].copy(data=values if name in model.real_streams else values.round())

    history = {name: array * np.nan for name, array in template.history.items()}
    counts, states, denominators = (
        {name: mixed(kind, name) for name in getattr(template, kind)}
        for kind in ("counts", "states", "denominators")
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


def _doubts(member: Member, origin: np.ndarray) -> list[str]:
    found = [words] if (words := caution(member.fit.status)) else []
    for name, array in member.forecast.history.items():
        series = summed_to(array, "time")
        known = series.dropna("time")
        if known.size and known["time"][-1] < origin:
            found.append(f"Its last count of {name} is for {time_labels(known['time'][-1:])[0]}.")
        elif series[-_RECENT:].isnull().any():
            found.append(f"Some of its last {_RECENT} counts of {name} are missing.")
        if known.size and known[-1] == 0:
            found.append(f"Its last count of {name} is 0.")
    return found


def _with_total(
    parts: dict[str, dict[str, xr.DataArray]],
    axis: str,
    total: str,
    weights: Mapping[str, xr.DataArray],
) -> None:
    """Where a unit has no count, the completed total gives it its share of the forecast.

    A stream of shares has ``weights``, and its total is the units' weighted mean.
    """
    import xarray as xr

    for kind, arrays in reversed(parts.items()):  # The counts go last, since they set the shares.
        for name, array in arrays.items():
            summed = array.sum(axis, min_count=1)
            if kind == "unreported":  # Some units have reported, so this sum would be too low.
                summed = array.sum(axis, skipna=False)
            elif name in weights and kind != "states":
                summed = array.weighted(weights[name]).mean(axis)
            elif kind == "completed":
                sizes = parts["counts"][name].isel(time=0).median("sample").drop_vars("time") + 1
                summed *= sizes.sum(axis) / (sizes * array.notnull()).sum(axis)
            arrays[name] = xr.concat([array, summed.assign_coords({axis: total})], axis)


def _joined(
    forecasts: Mapping[str, Forecast], axis: str, total: str | None
) -> dict[str, dict[str, xr.DataArray]]:
    import xarray as xr

    parts = {}
    for kind in ("counts", "states", "history", "completed", "denominators", "unreported"):
        own = {
            label: (forecast.history if kind == "completed" else {}) | getattr(forecast, kind)
            for label, forecast in forecasts.items()
        }
        parts[kind] = {
            name: _stacked({label: arrays[name] for label, arrays in own.items()}, axis)
            for name in next(iter(own.values()))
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
        _with_total(parts, axis, total, dict.fromkeys(shares, weights))
    return parts


def _share_streams(forecast: Forecast) -> list[str]:
    return [name for name, kind in forecast.kinds.items() if kind in ("share", "percent")]


def _populations(forecasts: Mapping[str, Forecast], total: str | None) -> dict[str, float] | None:
    sizes = {label: unit.population for label, unit in forecasts.items()}
    known = {label: size for label, size in sizes.items() if isinstance(size, float)}
    if len(known) < len(sizes):
        return None
    return known if total is None else known | {total: sum(known.values())}


def combined(
    batch: BatchResult,
    found: Mapping[str, Member | InputError],
    total: str | None,
    draws: int,
    seed: int,
) -> Forecast:
    if total in batch.fits:
        raise InputError(
            f"{total!r} is a unit, so it cannot name their total. Leave that unit out."
        )
    members = {label: own for label, own in found.items() if isinstance(own, Member)}
    rng, flags = np.random.default_rng(seed), {}
    forecasts = _coupled(members, draws, rng)
    origin, borrowed = next(iter(forecasts.values())).origin, {}
    for label, own in found.items():
        if isinstance(own, Member):
            flags[label] = " ".join(_doubts(own, origin) + own.forecast.notes)
        elif (other := _borrowed(batch, label, members, forecasts, rng)) is None:
            flags[label] = f"It is left out, also of any total, since its size is unknown. {own}"
        else:
            borrowed[label] = other
            flags[label] = f"Its forecast is the other units', scaled by population. {own}"
    forecasts |= borrowed
    forecasts = {label: forecasts[label] for label in found if label in forecasts}
    parts = _joined(forecasts, unit_axis(batch._require_inputs()[0]), total)
    first = next(iter(forecasts.values()))
    notes = [
        f"For {total}, {name} is the mean of the units' shares, weighted by population."
        for name in _share_streams(first)
        if total is not None
    ]
    return Forecast(
        parts["counts"],
        parts["states"],
        parts["history"],
        origin,
        next((status for status in batch.status.values() if status != OK), OK),
        parts["completed"],
        notes=notes,
        flags={label: words for label, words in flags.items() if words},
        kinds=first.kinds,
        denominators=parts["denominators"],
        unreported=parts["unreported"],
        population=_populations(forecasts, total),
    )


def forecast_batch(
    batch: BatchResult,
    horizon: float,
    total: str | None,
    draws: int,
    scenarios: Scenario | Sequence[Scenario],
    seed: int,
) -> Forecast:
    found = forecast_members(batch, horizon, draws, scenarios, seed)
    result = combined(batch, found, total, draws, seed)
    if result.flags:
        listed = ", ".join(list(result.flags)[:10]) + " and others" * (len(result.flags) > 10)
        warnings.warn(f"See the forecast's flags for {listed}.", LawpalWarning, stacklevel=3)
    return result
