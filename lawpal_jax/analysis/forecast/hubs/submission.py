"""Build the table that a hub asks for from a forecast's samples.

``build_submission`` plans the tasks, evaluates each target in every future, and summarises those
outcomes as the task's output types. It then checks the rows against the hub's rules.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lawpal_jax.analysis.forecast.hubs.checks import (
    not_allowed_message,
    rejection_error,
    require_rules,
)
from lawpal_jax.analysis.forecast.hubs.outcomes import CATEGORY, target_outcomes
from lawpal_jax.analysis.forecast.hubs.plans import Plan, Request, as_day, plan_submission
from lawpal_jax.analysis.forecast.hubs.rules import (
    END_COLUMNS,
    OUTPUT_COLUMNS,
    POINT_OUTPUTS,
    Hub,
    Task,
)
from lawpal_jax.analysis.forecast.hubs.streams import (
    Divisors,
    Stream,
    choose_stream,
    convert_to_target_unit,
    natural_units,
)
from lawpal_jax.errors import InputError, LawpalWarning, require_count

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def _output_kinds(task: Task, is_categorical: bool, samples: int) -> list[str]:
    """The output types to write for a task.

    They are the fullest summary that it takes, any that it requires, and samples if asked for.
    """
    possible = ["pmf", "cdf"] if is_categorical else ["quantile", "sample", "cdf", *POINT_OUTPUTS]
    taken = [kind for kind in possible if kind in task.outputs]
    required = [kind for kind, output in task.outputs.items() if output.is_required]
    for kind in set(required if taken else task.outputs) - set(possible):
        raise InputError(f"The hub takes {task.target.name!r} as a {kind}, which cannot be made.")
    wanted = {*taken[:1], *required, *(["sample"] if samples else [])}
    return [kind for kind in taken if kind in wanted]


def _summarise_outcome(outcome: xr.DataArray, kind: str, task: Task) -> xr.DataArray:
    """Summarise the futures as an output type other than samples, with its ids as first axis."""
    import xarray as xr

    if CATEGORY in outcome.dims:
        weights = outcome.cumsum(CATEGORY, skipna=False) if kind == "cdf" else outcome
        # Rounding takes away the error that could leave a sum of weights just above 1.
        probabilities = weights.mean("sample", skipna=False).round(12)
        return probabilities.assign_coords({CATEGORY: outcome[CATEGORY]}).transpose(CATEGORY, ...)
    if kind == "mean":
        return outcome.mean("sample", skipna=False).expand_dims({CATEGORY: [None]})
    ids = task.outputs[kind].ids
    try:
        points = [0.5] if kind == "median" else sorted(map(float, ids.required or ids.allowed))
    except ValueError:
        raise InputError(f"The {kind} of {task.target.name!r} has ids that are text.") from None
    if kind == "cdf":
        is_below = xr.DataArray(points, dims=CATEGORY) >= outcome
        values = is_below.where(outcome.notnull()).mean("sample", skipna=False)
    else:
        values = outcome.quantile(points, "sample", method="inverted_cdf", skipna=False)
        values = values.rename(quantile=CATEGORY)
    labels = [None] if kind == "median" else [f"{point:.10g}" for point in points]
    return values.assign_coords({CATEGORY: labels})


def _choose_samples(outcome: xr.DataArray, task: Task, asked: int) -> xr.DataArray:
    """The first ``asked`` futures or, if that is 0, the fewest that the hub takes."""
    count = asked or task.outputs["sample"].sampling["min_samples_per_task"]
    if count > outcome.sizes["sample"]:
        raise InputError(
            f"{task.target.name!r} is to have {count} samples, and the forecast has "
            f"{outcome.sizes['sample']}. Simulate more, with draws (--draws)."
        )
    chosen = outcome.isel(sample=slice(count)).assign_coords(sample=np.arange(count))
    if "time" not in chosen.dims:
        return chosen
    # The hubverse wants the same horizons in every sample, so a horizon that only some series have
    # is dropped.
    is_known = chosen.notnull().all("sample")
    is_complete = (is_known | ~is_known.any("time")).all(is_known.dims[1:])
    return chosen.isel(time=is_complete.values)


def _constant_id(name: str, task: Task, location: str) -> object:
    """The value of a column that the forecast has no stratum for."""
    required, allowed = task.ids[name]
    if name == "location" and (location != "all" or "all" in allowed):
        return location
    if len(allowed) < 2:
        return allowed[0] if allowed else None
    if name == "location":
        raise InputError(
            f"The hub needs a location for {task.target.name!r}. Give location (--location), such "
            f"as {allowed[0]}."
        )
    if len(required) == 1:  # Such as all ages, where the age groups are optional.
        return required[0]
    raise InputError(f"The hub needs the column {name!r}. Give the model such a stratum.")


def _as_rows(array: xr.DataArray, plan: Plan, location: str) -> pd.DataFrame:
    """One output type's array as rows, with a column for each task id. NaN values are dropped."""
    task = plan.task
    for axis in set(map(str, array.dims)) - {"sample", "time", CATEGORY, *task.ids}:
        raise InputError(f"The hub has no column for the stratum {axis!r}. Sum over it.")
    rows = array.to_dataframe("value").reset_index().dropna(subset="value")
    known_columns = {**task.keys, str(task.round_column): str(plan.reference)}
    if "time" in rows:
        ends = rows["time"].to_numpy().astype("datetime64[D]")
        known_columns["horizon"] = plan.horizons[np.searchsorted(plan.ends, ends)]
        known_columns |= dict.fromkeys(END_COLUMNS, ends.astype(str))
    for name, (_, allowed) in task.ids.items():
        if name in known_columns:
            rows[name] = known_columns[name]
            continue
        if name not in rows:
            rows[name] = _constant_id(name, task, location)
        if any(not isinstance(value, str) for value in allowed):  # A hub's labels may be numbers.
            by_text = {str(value): value for value in allowed}
            rows[name] = [by_text.get(str(label), label) for label in rows[name]]
    return rows


def _tables_by_output_type(
    outcome: xr.DataArray, plan: Plan, location: str, samples: int
) -> Iterator[pd.DataFrame]:
    """Yield a task's rows for each output type that is to be written."""
    for kind in _output_kinds(plan.task, CATEGORY in outcome.dims, samples):
        if kind == "sample":
            array = _choose_samples(outcome, plan.task, samples)
        else:
            array = _summarise_outcome(outcome, kind, plan.task)
        yield _as_rows(array, plan, location).assign(output_type=kind)


def _divide_among_tasks(
    tables: Sequence[pd.DataFrame], tasks: Sequence[Task]
) -> list[pd.DataFrame]:
    """Keep in each of one target's tables only the rows that its task takes.

    A target's tasks may be for different locations or groups. A row that no task takes is an error.
    """
    for name in dict.fromkeys(name for task in tasks for name in task.ids):
        allowed = [value for task in tasks if name in task.ids for value in task.ids[name].allowed]
        for table, task in zip(tables, tasks, strict=True):
            for value in table[name].dropna().unique() if name in task.ids else ():
                if value not in allowed:
                    raise rejection_error(
                        task, not_allowed_message(name, value, list(dict.fromkeys(allowed)))
                    )
    accepted = []
    for table, task in zip(tables, tasks, strict=True):
        is_taken = [
            table[name].isin(choices.allowed) | table[name].isna()
            for name, choices in task.ids.items()
        ]
        accepted.append(table[np.all(is_taken, axis=0)])
    strata = [name for name in tasks[0].ids if all(name in task.ids for task in tasks)]

    def id_combinations(parts: Sequence[pd.DataFrame]) -> set[tuple[str, ...]]:
        return {tuple(map(str, row)) for part in parts for row in part[strata].to_numpy()}

    for row in sorted(id_combinations(tables) - id_combinations(accepted))[:1]:
        raise rejection_error(
            tasks[0], f"none of its tasks takes {dict(zip(strata, row, strict=True))}"
        )
    return accepted


def _number_samples(tables: Sequence[pd.DataFrame], tasks: Sequence[Task]) -> None:
    """Give each sample its ``output_type_id``, in place.

    A compound task is a set of rows that are sampled jointly, such as one location's horizons. Ids
    run on from one compound task to the next, and no two model tasks share one.
    """
    ids: dict[tuple[object, ...], str] = {}
    for table, task in zip(tables, tasks, strict=True):
        if not (is_sample := table["output_type"] == "sample").any():
            continue
        compound = task.outputs["sample"].sampling.get("compound_taskid_set") or ()
        columns = table.loc[is_sample, [*compound, "sample"]].fillna("")
        keys = [(task.model_task, *row) for row in columns.itertuples(index=False)]
        for key in sorted(set(keys)):
            ids.setdefault(key, str(len(ids) + 1))
        table.loc[is_sample, CATEGORY] = [ids[key] for key in keys]


def _warn_of_unused(plans: Sequence[Plan], request: Request, divisors: Divisors) -> None:
    """Warn of each option that the user gave and that none of the targets needs."""
    targets = [plan.task.target for plan in plans]
    quantities, units = {t.quantity for t in targets}, {t.unit for t in targets}
    has_peak = bool(quantities & {"peak size", "peak time"})
    for name, value, is_used in (
        ("population", divisors.population, "rate" in units or "rate change" in quantities),
        ("denominator", divisors.denominator, "share" in units),
        ("season_start", request.season_start, has_peak or "running total" in quantities),
        ("season_end", request.season_end, has_peak),
    ):
        if value is not None and not is_used:
            message = f"{name} is not used, since none of the targets that are written needs it."
            warnings.warn(message, LawpalWarning, stacklevel=4)


def build_submission(
    hub: Hub,
    request: Request,
    streams: Sequence[Stream],
    are_user_chosen: bool,
    origin: np.ndarray,
    divisors: Divisors,
    samples: int,
) -> pd.DataFrame:
    """The rows for every task of the chosen targets, checked against the hub's rules.

    ``are_user_chosen`` says whether the user named the ``streams``, and ``origin`` is the date of
    the last report.
    """
    import pandas as pd

    require_count("samples", samples, least=0)
    last_report = as_day(origin)
    plans = plan_submission(hub, last_report, request, natural_units([s.kind for s in streams]))
    if samples and not any("sample" in plan.task.outputs for plan in plans):
        raise rejection_error(plans[0].task, "it takes no sample")
    tables, tasks = [], []
    for name in dict.fromkeys(plan.task.target.name for plan in plans):
        parts, target_plans = [], [plan for plan in plans if plan.task.target.name == name]
        stream = choose_stream(streams, target_plans[0].task.target, are_user_chosen)
        for plan in target_plans:
            outcome = target_outcomes(
                plan,
                convert_to_target_unit(plan.task.target, stream, divisors),
                last_report,
                divisors,
            )
            part = pd.concat(
                _tables_by_output_type(outcome, plan, divisors.location, samples), ignore_index=True
            )
            ids = part[CATEGORY] if CATEGORY in part else pd.Series(None, part.index)
            parts.append(part.assign(**{CATEGORY: ids.astype(object)}))
        tasks += [plan.task for plan in target_plans]
        tables += [part.copy() for part in _divide_among_tasks(parts, tasks[-len(parts) :])]
    _number_samples(tables, tasks)
    for table, task in zip(tables, tasks, strict=True):
        require_rules(table, task)
    _warn_of_unused(plans, request, divisors)
    columns = list(dict.fromkeys(name for task in tasks for name in task.ids))
    table = pd.concat(tables, ignore_index=True)[[*columns, *OUTPUT_COLUMNS]].infer_objects()
    if "horizon" in table and table["horizon"].isna().any():
        table = table.astype({"horizon": "Int64"})
    return table if np.any(table["value"] % 1) else table.astype({"value": int})
