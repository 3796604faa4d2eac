"""Read ``fit_batch``'s ``per_unit``: the parameter values that differ from unit to unit."""

from collections.abc import Mapping, Sequence, Sized
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.numerics.concrete import unmasked
from lawpal_jax.numerics.trees import Trees, as_parameter, in_numpy, is_tree


class Column(NamedTuple):
    """One parameter's values in all the units."""

    values: np.ndarray
    """A row for each unit: of floats, or of objects if the values are trees or differ in shape."""
    faults: dict[int, str]
    """The reason for each row that has no usable value."""


def check_per_unit(per_unit: object, data: object) -> dict[str, Any]:
    """Check that ``per_unit`` gives a collection of values for each name, and return it as a dict.

    A pandas series whose index holds the keys of ``data`` becomes a dict, to be matched by label.
    Any other is matched by order.
    """
    if not isinstance(per_unit, Mapping | None):
        raise InputError(f"per_unit must be a dict by parameter, not a {type(per_unit).__name__}.")
    by_name = dict(per_unit or {})
    labels = set(map(str, data)) if isinstance(data, Mapping) else set()
    for name, values in by_name.items():
        is_sized = isinstance(values, Sized) and getattr(values, "ndim", 1) > 0
        if not is_sized or isinstance(values, str | set) or hasattr(values, "columns"):
            raise InputError(
                f"per_unit[{name!r}] needs a value for each unit, in a dict, a list, an array or a "
                f"series, and is a {type(values).__name__}. One value for all belongs in fixed."
            )
        if hasattr(values, "to_dict") and type(values.index).__name__ != "RangeIndex":
            index = set(map(str, values.index))
            # A numeric index that only partly matches the labels is more likely to be the row
            # numbers of a filtered table.
            if index == labels or (index & labels and values.index.dtype.kind not in "iuf"):
                by_name[name] = values.to_dict()
    return by_name


def _in_label_order(name: str, values: Any, labels: Sequence[str]) -> tuple[Any, dict[int, str]]:
    """One parameter's values in the order of ``labels``, and a reason for each row without one."""
    if not isinstance(values, Mapping):
        if len(values) != len(labels):
            raise InputError(
                f"per_unit[{name!r}] has {len(values)} values for {len(labels)} units."
            )
        return values, {}
    by_label = {str(label): value for label, value in values.items()}
    require_known("unit", by_label, dict.fromkeys(labels), f"per_unit[{name!r}]")
    lacking = [row for row, label in enumerate(labels) if label not in by_label]
    faults = dict.fromkeys(lacking, f"It has no value of {name!r}.")
    return [by_label.get(label, np.nan) for label in labels], faults


def column_of(name: str, values: Any, labels: Sequence[str]) -> Column:
    """One parameter's ``Column``, from values that are keyed by label or in the labels' order."""
    values, faults = _in_label_order(name, values, labels)
    with suppress(ValueError, TypeError):  # Most are plain numbers, and are taken all at once.
        is_numeric = np.asarray(values).dtype.kind in "fiu"
        if is_numeric and not is_tree(as_parameter(name, next(iter(values)))):
            return Column(unmasked(values).copy(), faults)
    objects = np.empty(len(labels), object)
    for row, value in enumerate(values):
        try:
            objects[row] = in_numpy({name: as_parameter(name, value)})[name]
        except InputError as error:
            faults[row] = str(error)
    return Column(objects, faults)


def value_at_row(values: np.ndarray, row: int) -> Any:
    """One unit's value in a column. A number comes as an array with no axes."""
    return values[row] if values.dtype == object else values[row, ...]


def values_at_row(columns: Mapping[str, Column], row: int) -> Trees:
    """One unit's values by parameter, without any that it lacks."""
    return {
        name: value_at_row(column.values, row)
        for name, column in columns.items()
        if row not in column.faults
    }
