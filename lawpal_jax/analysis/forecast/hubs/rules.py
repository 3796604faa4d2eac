"""Read a hub's ``tasks.json`` into a flat list of tasks, one for each model task and target."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lawpal_jax.analysis.forecast.hubs.targets import Target, describe_target
from lawpal_jax.errors import InputError

OUTPUT_COLUMNS = ("output_type", "output_type_id", "value")
END_COLUMNS = ("target_end_date", "target_date")
POINT_OUTPUTS = ("mean", "median")
_MAX_FILE_BYTES = 50 * 2**20  # In bytes. The file is read into memory whole.


def are_dates(values: Collection[object]) -> bool:
    """Whether there are any values, and all have the form YYYY-MM-DD."""
    return bool(values) and all(re.fullmatch(r"\d{4}-\d\d-\d\d", str(value)) for value in values)


class Choices(NamedTuple):
    """The values that a column must have, and all that it may have, including those."""

    required: list[Any]
    allowed: list[Any]

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> Choices:
        # Older schemas write "NA" where a column is to be left empty.
        required, optional = (
            [value for value in entry.get(key) or () if value not in (None, "NA")]
            for key in ("required", "optional")
        )
        return cls(required, list(dict.fromkeys(required + optional)))


class Output(NamedTuple):
    """The rules for one output type, such as quantiles."""

    ids: Choices
    """The values of ``output_type_id``, such as the quantiles' levels."""
    is_required: bool
    value: Mapping[str, Any]
    """The rules for the column ``value``: its type, and any minimum and maximum."""
    sampling: Mapping[str, Any]
    """For samples, the hub's ``output_type_id_params``, such as how many it takes."""

    @classmethod
    def of(cls, kind: str, entry: Mapping[str, Any]) -> Output:
        ids, sampling = entry.get("output_type_id") or {}, entry.get("output_type_id_params", {})
        if kind == "sample":
            limits = "min_samples_per_task", "max_samples_per_task"
            sampling = sampling | {key: int(sampling[key]) for key in limits}
        # Before version 4 of the schema, an output was required if any of its ids were.
        is_required = entry.get("is_required", sampling.get("is_required", ids.get("required")))
        return cls(Choices.of(ids), bool(is_required), dict(entry["value"]), sampling)


class Task(NamedTuple):
    """One of a round's model tasks, for one target."""

    model_task: int
    """The model task's index among all of the hub's. Several targets may share one."""
    round_column: str | None
    """The task id that holds the reference date."""
    ids: dict[str, Choices]
    """The values of each task id, by the name of its column."""
    outputs: dict[str, Output]
    """The rules for each output type that it takes."""
    keys: dict[str, Any]
    """The task ids that name the target, and their values."""
    target: Target
    time_unit: str | None
    """What a horizon counts, such as ``"week"``."""
    rounds: np.ndarray
    """The reference dates, in order."""
    end_dates: np.ndarray
    """The dates on which the hub lets a horizon end, in order. It may list none."""
    peak_dates: np.ndarray
    """For the time of a peak: the dates among which it falls."""

    @property
    def horizons(self) -> Choices:
        return self.ids.get("horizon", Choices([], []))

    @property
    def is_required(self) -> bool:
        """Whether every submission to its rounds must have this target."""
        return bool(self.keys) and all(
            value in self.ids[name].required for name, value in self.keys.items()
        )


class Hub(NamedTuple):
    """A hub's rules, as read from its ``tasks.json``."""

    tasks: list[Task]
    column_types: dict[str, str]
    """The type of each column, by the hubverse's names for them."""


def _target_keys(metadata: Mapping[str, Any], ids: Mapping[str, Choices]) -> dict[str, Any]:
    """The task ids that name a target, each with its one value."""
    keys = {}
    for name, value in (metadata.get("target_keys") or {}).items():
        # Some hubs put each value in a list.
        values = value if isinstance(value, list) else [value]
        if len(values) != 1 and metadata["target_id"] not in values:
            raise ValueError(f"target {metadata['target_id']} has the keys {values}, and needs one")
        if name not in ids:
            raise ValueError(f"the target key {name} is not a task id")
        keys[name] = values[0] if len(values) == 1 else metadata["target_id"]
    return keys


def _sorted_dates(values: Collection[object]) -> np.ndarray:
    """The values as dates in order, or an empty array unless all of them are dates."""
    return np.unique(np.array(list(values) if are_dates(values) else [], "datetime64[D]"))


def _read_tasks(rules: Mapping[str, Any]) -> Iterator[Task]:
    """Yield a ``Task`` for each target of each model task in the parsed ``tasks.json``."""
    model_tasks = [(entry, task) for entry in rules["rounds"] for task in entry["model_tasks"]]
    for number, (entry, task) in enumerate(model_tasks):
        column = entry["round_id"] if entry["round_id_from_variable"] else None
        ids = {name: Choices.of(choices) for name, choices in task["task_ids"].items()}
        outputs = {kind: Output.of(kind, output) for kind, output in task["output_type"].items()}
        labels = {kind: outputs[kind].ids.allowed for kind in ("pmf", "cdf") if kind in outputs}
        maxima = [out.value.get("maximum") for kind, out in outputs.items() if kind not in labels]
        ends = [day for name in END_COLUMNS if name in ids for day in ids[name].allowed]
        for metadata in task["target_metadata"]:
            target = describe_target(metadata, labels.get("pmf", ()), next(iter(maxima), None))
            is_peak_time = target.quantity == "peak time"
            yield Task(
                number,
                column,
                ids,
                outputs,
                _target_keys(metadata, ids),
                target,
                metadata.get("time_unit"),
                _sorted_dates(ids[column].allowed if column else ()),
                _sorted_dates(ends),
                _sorted_dates(next(iter(labels.values()), ()) if is_peak_time else ()),
            )


def _hubverse_type(values: Collection[object]) -> str:
    """The hubverse's name for the narrowest type that holds these values."""
    if not values or any(isinstance(value, str) for value in values):
        return "character"
    return "integer" if all(isinstance(value, int) for value in values) else "double"


def _column_types(tasks: list[Task], declared_id_type: str) -> dict[str, str]:
    """The type of each column, found as hubData's ``create_hub_schema`` finds it.

    One type must serve all the hub's tasks.
    """
    types = {}
    for name in dict.fromkeys(name for task in tasks for name in task.ids):
        values = [value for task in tasks if name in task.ids for value in task.ids[name].allowed]
        types[name] = "Date" if are_dates(values) else _hubverse_type(values)
    outputs = [output for task in tasks for output in task.outputs.values()]
    ids = [value for output in outputs for value in output.ids.allowed]
    ids += [1 if out.sampling.get("type") == "integer" else "1" for out in outputs if out.sampling]
    is_whole = all(output.value.get("type") == "integer" for output in outputs)
    return types | {
        "output_type": "character",
        "output_type_id": _hubverse_type(ids) if declared_id_type == "auto" else declared_id_type,
        "value": "integer" if is_whole else "double",
    }


def read_hub(path: str | Path) -> Hub:
    """Read a hub's ``tasks.json``. A file that is unreadable or malformed is an ``InputError``."""
    try:
        if Path(path).stat().st_size > _MAX_FILE_BYTES:
            raise InputError(f"{path} is over {_MAX_FILE_BYTES // 2**20} MiB, the limit.")
        rules = json.loads(Path(path).read_bytes())
        tasks = list(_read_tasks(rules))
        types = _column_types(tasks, rules.get("output_type_id_datatype") or "auto")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is not a hub's tasks.json: {error!r}.") from None
    if not tasks:
        raise InputError(f"{path} has no targets.")
    return Hub(tasks, types)
