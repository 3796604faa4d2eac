"""A hub's ``tasks.json``: which task a forecast answers, and whether a table obeys it."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lawpal_jax.errors import InputError, require_known

if TYPE_CHECKING:
    import pandas as pd

OUTPUT_COLUMNS = ("output_type", "output_type_id", "value")
_LARGEST_FILE = 50 * 2**20


class Choices(NamedTuple):
    required: list[Any]
    allowed: list[Any]

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> Choices:
        required, optional = (list(entry.get(key) or ()) for key in ("required", "optional"))
        return cls(required, required + optional)


class Task(NamedTuple):
    """One of a round's model tasks, for one target."""

    round_column: str | None
    """The task id that holds the reference date."""
    ids: dict[str, Choices]
    outputs: Mapping[str, Any]
    keys: Mapping[str, str]
    """The task ids that name the target, and their values."""
    target: str
    time_unit: str | None

    @property
    def dates(self) -> list[str]:
        return sorted(self.ids[self.round_column].allowed) if self.round_column else []

    def needs(self, kind: str) -> bool:
        own = self.outputs.get(kind, {})
        return bool(own.get("is_required", own.get("output_type_id_params", {}).get("is_required")))


def _tasks(rules: Mapping[str, Any]) -> Iterator[Task]:
    for own in rules["rounds"]:
        column = own["round_id"] if own["round_id_from_variable"] else None
        for task in own["model_tasks"]:
            ids = {name: Choices.of(entry) for name, entry in task["task_ids"].items()}
            for target in task["target_metadata"]:
                keys, name = target.get("target_keys") or {}, target["target_id"]
                unit = target.get("time_unit") if target.get("is_step_ahead") else None
                is_count = "proportion" not in target.get("target_units", "")
                if unit and is_count and {"quantile", "sample"} & set(task["output_type"]):
                    yield Task(column, ids, task["output_type"], keys, name, unit)


def read_tasks(path: str | Path) -> list[Task]:
    """The tasks that a forecast of counts, so many steps ahead, can answer."""
    try:
        if Path(path).stat().st_size > _LARGEST_FILE:
            raise InputError(f"{path} is over {_LARGEST_FILE // 2**20} MiB, the limit.")
        tasks = list(_tasks(json.loads(Path(path).read_bytes())))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is not a hub's tasks.json: {error!r}.") from None
    if not tasks:
        raise InputError(f"{path} asks for no quantiles or samples of counts ahead.")
    return tasks


def choose_task(
    tasks: list[Task], target: str | None, date: str | None, last: str
) -> tuple[Task, str]:
    """The task and its reference date: by default, the first after the ``last`` report."""
    targets = dict.fromkeys(task.target for task in tasks)
    if target is None and len(targets) > 1:
        raise InputError(f"The hub has several targets. Name one of: {', '.join(targets)}.")
    require_known("target", [target] if target else [], targets, "The hub")
    rounds = {d: task for task in tasks if target in (None, task.target) for d in task.dates}
    if not rounds:
        raise InputError("The hub's rounds are not named by a column of reference dates.")
    later = sorted(own for own in rounds if own > (date or last))
    if date is None and not later:
        raise InputError(f"The hub has no round after the last report, on {last}.")
    if date is not None and date not in rounds:
        nearest = [*sorted(own for own in rounds if own < date)[-1:], *later[:1]]
        raise InputError(f"The hub has no round on {date}. The nearest: {', '.join(nearest)}.")
    return rounds[date or later[0]], date or later[0]


def _value_faults(rows: pd.DataFrame, kind: str, rule: Mapping[str, Any]) -> Iterator[str]:
    values = rows["value"].to_numpy(float)
    if not np.all(
        (values >= rule.get("minimum", -np.inf)) & (values <= rule.get("maximum", np.inf))
    ):
        yield f"a {kind} lies outside {rule.get('minimum')} to {rule.get('maximum')}"
    if rule.get("type") == "integer" and np.any(values % 1):
        yield f"a {kind} is not a whole number"


def _quantile_faults(rows: pd.DataFrame, task: Task) -> Iterator[str]:
    levels = Choices.of(task.outputs["quantile"]["output_type_id"])
    ordered = rows.assign(level=rows["output_type_id"].astype(float)).sort_values("level")
    for _, own in ordered.groupby(list(task.ids), dropna=False):
        if not set(levels.required) <= set(own["level"]) <= set(levels.allowed):
            yield f"the levels must be {levels.required}"
        if np.any(np.diff(own["value"]) < 0):
            yield "the quantiles must not fall"


def _sample_faults(rows: pd.DataFrame, task: Task) -> Iterator[str]:
    rule = task.outputs["sample"]["output_type_id_params"]
    least, most = rule["min_samples_per_task"], rule["max_samples_per_task"]
    if not rows.groupby(list(task.ids), dropna=False).size().between(least, most).all():
        yield f"each task takes {least} to {most} samples"
    if rows["output_type_id"].str.len().max() > rule.get("max_length", np.inf):
        yield f"a sample's id has over {rule['max_length']} characters"
    compound = list(rule.get("compound_taskid_set") or ())
    if compound and (rows.groupby("output_type_id")[compound].nunique() > 1).any(axis=None):
        yield f"a sample's id must belong to one {', '.join(compound)}"


def _faults(table: pd.DataFrame, task: Task) -> Iterator[str]:
    for name, (_, allowed) in task.ids.items():
        for value in table[name].dropna().unique():
            if value not in allowed:
                yield f"{name} {value!s} is not one of {', '.join(map(str, allowed[:4]))} and so on"
    required = {
        name: own.required
        for name, own in task.ids.items()
        if own.required and name != task.round_column and name not in task.keys
    }
    present = set(table[list(required)].itertuples(index=False, name=None))
    for values in product(*required.values()) if required else ():
        if values not in present:
            yield f"it needs rows for {dict(zip(required, values, strict=True))}"
    if table.duplicated([*task.ids, *OUTPUT_COLUMNS[:2]]).any():
        yield "a row is repeated"
    kinds = dict(list(table.groupby("output_type")))
    yield from (f"it needs a {k}" for k in task.outputs if task.needs(k) and k not in kinds)
    for kind, rows in kinds.items():
        if kind not in task.outputs:
            yield f"it takes no {kind}"
            continue
        yield from _value_faults(rows, str(kind), task.outputs[str(kind)]["value"])
        yield from (_sample_faults if kind == "sample" else _quantile_faults)(rows, task)


def require_rules(table: pd.DataFrame, task: Task) -> None:
    for fault in _faults(table, task):
        raise InputError(f"The hub would reject this forecast of {task.target!r}: {fault}.")
