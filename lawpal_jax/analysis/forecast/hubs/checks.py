"""Check a submission's table against one of a hub's tasks, before it is written.

A fault is a clause that says which rule is broken. It completes the sentence of
``rejection_error``.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from lawpal_jax.analysis.forecast.hubs.rules import OUTPUT_COLUMNS, POINT_OUTPUTS, Output, Task
from lawpal_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def not_allowed_message(name: str, value: object, allowed: list[object]) -> str:
    """The fault for a value that the hub does not allow, with the first few that it does."""
    listed = ", ".join(map(str, allowed[:4])) + " and so on" * (len(allowed) > 4)
    return f"{name} {value!s} is not one of {listed}"


def rejection_error(task: Task, fault: str) -> InputError:
    return InputError(f"The hub would reject this forecast of {task.target.name!r}: {fault}.")


def _value_faults(rows: pd.DataFrame, kind: str, output: Output) -> Iterator[str]:
    """Yield the faults in one output type's values: out of range, or wrongly fractional."""
    values = rows["value"].to_numpy(float)
    least, most = output.value.get("minimum", -np.inf), output.value.get("maximum", np.inf)
    for value in values[~((values >= least) & (values <= most))][:1]:
        yield f"a {kind} is {value:g}, which lies outside {least} to {most}"
    if output.value.get("type") == "integer" and np.any(values % 1):
        yield f"a {kind} is not a whole number"


def _distribution_faults(rows: pd.DataFrame, kind: str, task: Task) -> Iterator[str]:
    """Yield the faults in the rows of quantiles, a cdf or a pmf.

    The rows of quantiles or of a cdf must come in the order of their ids.
    """
    ids = task.outputs[kind].ids
    are_numbers = not any(isinstance(value, str) for value in ids.allowed)
    rows = rows.astype({"output_type_id": float}) if are_numbers else rows
    for _, group in rows.groupby(list(task.ids), dropna=False):
        if not set(ids.required) <= set(group["output_type_id"]) <= set(ids.allowed):
            yield f"the ids of a {kind} must be {ids.required or ids.allowed}"
        if kind == "pmf" and not np.isclose(group["value"].sum(), 1):
            yield "the probabilities must sum to 1"
        if kind != "pmf" and np.any(np.diff(group["value"]) < 0):
            yield f"the values of a {kind} must not fall"


def _sample_faults(rows: pd.DataFrame, task: Task) -> Iterator[str]:
    """Yield the faults in the number of samples, and in their ids."""
    rule = task.outputs["sample"].sampling
    least, most = rule["min_samples_per_task"], rule["max_samples_per_task"]
    if not rows.groupby(list(task.ids), dropna=False).size().between(least, most).all():
        yield f"each task takes {least} to {most} samples"
    if rows["output_type_id"].str.len().max() > rule.get("max_length", np.inf):
        yield f"a sample's id has over {rule['max_length']} characters"
    compound = list(rule.get("compound_taskid_set") or ())
    if compound and (rows.groupby("output_type_id")[compound].nunique() > 1).any(axis=None):
        yield f"a sample's id must belong to one {', '.join(compound)}"


def _faults(table: pd.DataFrame, task: Task) -> Iterator[str]:
    """Yield every way in which the table breaks the task's rules."""
    for name, (_, allowed) in task.ids.items():
        for value in table[name].dropna().unique():
            if value not in allowed:
                yield not_allowed_message(name, value, allowed)
    required = {
        name: choices.required
        for name, choices in task.ids.items()
        if choices.required and name != task.round_column and name not in task.keys
    }
    # A target's other task may be for other locations, and then needs no rows.
    if table.empty and "location" not in required:
        return
    present = set(table[list(required)].itertuples(index=False, name=None))
    for values in product(*required.values()) if required else ():
        if values not in present:
            yield f"it needs rows for {dict(zip(required, values, strict=True))}"
    if table.duplicated([*task.ids, *OUTPUT_COLUMNS[:2]]).any():
        yield "a row is repeated"
    for kind, output in task.outputs.items():
        rows = table[table["output_type"] == kind]
        if rows.empty:
            if output.is_required:
                yield f"it needs a {kind}"
            continue
        yield from _value_faults(rows, kind, output)
        if kind == "sample":
            yield from _sample_faults(rows, task)
        elif kind not in POINT_OUTPUTS:
            yield from _distribution_faults(rows, kind, task)


def require_rules(table: pd.DataFrame, task: Task) -> None:
    """Raise an ``InputError`` for the first of the task's rules that the table breaks."""
    for fault in _faults(table, task):
        raise rejection_error(task, fault)
