"""Check a batch's data, and align each unit's counts with the model's steps.

Units whose data differ only in their counts form a group, which is checked and aligned once. That
keeps a batch of very many units quick to take in.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from lawpal_jax.data.alignment import Aligned, as_counts, grid_for, stream_counts_by_step
from lawpal_jax.data.calendar import Calendar
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.padding import padded
from lawpal_jax.errors import InputError, require_count
from lawpal_jax.fitting.batch.per_unit import Column, value_at_row
from lawpal_jax.likelihood.methods import Method, bind
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.parts import DayOfYear
from lawpal_jax.numerics.trees import Trees, repeat_parameters
from lawpal_jax.shapes import Int

MAX_UNITS = 1_000_000
BatchData = Counts | Sequence[Counts] | Mapping[Any, Counts]


class Padding(NamedTuple):
    """The common shape to which every unit is padded, so that one program serves them all."""

    steps: int
    opens: frozenset[str]
    """The streams for which any unit's timeline marks where a window of several steps opens."""
    completeness: frozenset[str]
    """The streams for which any unit's timeline has incomplete reports."""


@dataclass(frozen=True, eq=False)
class BatchUnits:
    """The units of a batch that can be fitted, or of one chunk of it, in the order given."""

    labels: list[str]
    data: Counts | list[Counts]
    """The counts: one stack of all the units', or a list of each unit's."""
    values: dict[str, np.ndarray]
    """The values of the parameters that differ by unit, with a row for each unit."""
    groups: dict[int, Aligned]
    """The aligned data of each group, whose counts have an axis of steps and then one of units."""
    group_of_unit: Int[np.ndarray, " units"]
    column_in_group: Int[np.ndarray, " units"]
    """Each unit's index along its group's axis of units."""

    def __len__(self) -> int:
        return len(self.labels)

    def counts(self, row: int) -> Counts:
        return self.data[row] if isinstance(self.data, list) else nth(self.data, row)

    def values_of(self, row: int) -> Trees:
        return {name: value_at_row(values, row) for name, values in self.values.items()}

    def aligned(self, row: int) -> Aligned:
        """One unit's aligned data, without padding."""
        aligned_group = self.groups[self.group_of_unit[row]]
        return aligned_group._replace(
            counts=nth(aligned_group.counts, np.s_[:, self.column_in_group[row]])
        )

    def take(self, rows: np.ndarray) -> "BatchUnits":
        """The units in ``rows``, without the others' data, so that a worker is sent no more."""
        groups, column_in_group = {}, np.zeros(len(rows), int)
        for group, in_group in _rows_by_group(self.group_of_unit[rows]).items():
            aligned_group, column_in_group[in_group] = self.groups[group], np.arange(len(in_group))
            groups[group] = aligned_group._replace(
                counts=nth(aligned_group.counts, np.s_[:, self.column_in_group[rows[in_group]]])
            )
        row_list = rows.tolist()
        data = (
            [self.data[i] for i in row_list]
            if isinstance(self.data, list)
            else nth(self.data, rows)
        )
        values = {name: column[rows] for name, column in self.values.items()}
        return BatchUnits(
            [self.labels[i] for i in row_list],
            data,
            values,
            groups,
            self.group_of_unit[rows],
            column_in_group,
        )

    def padding(self) -> Padding:
        """The smallest shape that holds every unit."""
        timelines = [aligned.timeline for aligned in self.groups.values()]
        return Padding(
            max(len(timeline.start) for timeline in timelines),
            frozenset(name for timeline in timelines for name in timeline.opens),
            frozenset(name for timeline in timelines for name in timeline.completeness),
        )

    def stacked(self, padding: Padding) -> Aligned:
        """All the units' aligned data, padded to one shape and stacked along a first axis."""
        parts, row_sets = [], []
        for group, rows in _rows_by_group(self.group_of_unit).items():
            aligned_group = pad_to_common_shape(self.groups[group], padding)
            common = Aligned(
                **repeat_parameters(aligned_group._replace(counts={})._asdict(), len(rows))
            )
            counts = {
                name: stream.swapaxes(0, 1)[self.column_in_group[rows]]
                for name, stream in aligned_group.counts.items()
            }
            parts.append(common._replace(counts=counts))
            row_sets.append(rows)
        order = np.argsort(np.concatenate(row_sets))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *parts)


def _rows_by_group(groups: np.ndarray) -> dict[int, np.ndarray]:
    """The indices at which each distinct value occurs in ``groups``."""
    order = np.argsort(groups, kind="stable")
    numbers, firsts = np.unique(groups[order], return_index=True)
    return dict(zip(numbers.tolist(), np.split(order, firsts[1:]), strict=False))


def labelled_data(
    data: BatchData, per_unit: Mapping[str, Any]
) -> tuple[list[str], Counts | list[Any]]:
    """The units' labels, and their data as one stack or as a list of what was given for each.

    A single data set is repeated for every unit that ``per_unit`` has a value for.
    """
    keys: Any
    if isinstance(data, Counts) and not data.batch_shape:
        if not per_unit:
            raise InputError("A batch needs several data sets, or per_unit values for one.")
        first = next(iter(per_unit.values()))
        keys = first if isinstance(first, Mapping) else range(len(first))
    else:
        keys = (
            data
            if isinstance(data, Mapping)
            else range(data.batch_shape[0] if isinstance(data, Counts) else len(data))
        )
    require_count("The number of units", len(keys), most=MAX_UNITS)
    labels = [*map(str, keys)]
    if len(set(labels)) < len(labels):
        raise InputError("Two units have the same label.")
    if not isinstance(data, Counts):
        return labels, [*(data.values() if isinstance(data, Mapping) else data)]
    return labels, jax.tree.map(np.asarray, data) if data.batch_shape else [data] * len(labels)


def _reads_dates(model: Model) -> bool:
    """Whether the model depends on the calendar, through weekdays or the day of the year."""
    has_weekdays = any(stream.weekday is not None for stream in model.streams.values())
    return has_weekdays or any(
        isinstance(covariate, DayOfYear) for covariate in model.covariates.values()
    )


def _group_by_schedule(model: Model, data: Counts | Mapping[int, Counts]) -> list[list[int]]:
    """Group the rows of units whose data differ only in counts, as far as the model can tell.

    A unit with covariates or incomplete reports is grouped only with repeats of the same object.
    """
    reads_dates, groups = _reads_dates(model), defaultdict[Hashable, list[int]](list)
    if isinstance(data, Counts):
        origins = np.asarray(data.calendar.origin) * reads_dates
        is_alone = bool(data.covariates or data.completeness)
        keys = np.arange(len(origins)) if is_alone else origins
        return [*map(np.ndarray.tolist, _rows_by_group(keys).values())]
    for row, counts in data.items():
        shapes = [getattr(values, "shape", None) for values in counts.values.values()]
        layout = (
            *counts.schedules.items(),
            *counts.values,
            *shapes,
            *counts.columns.items(),
            counts.real,
        )
        dates = counts.calendar.unit, reads_dates and float(np.sum(counts.calendar.origin))
        is_alone = bool(counts.covariates or counts.completeness or counts.batch_shape)
        groups[id(counts) if is_alone else (layout, dates)].append(row)
    return [*groups.values()]


def _align_group(
    model: Model, method: Method, data: Counts | list[Counts], rows: list[int]
) -> Aligned:
    """Align a group's counts with the model's steps, with an axis of units after that of steps.

    Only the first unit is bound to the model, since the checks that it passes hold for the others.
    """
    first = data[rows[0]] if isinstance(data, list) else nth(data, rows[0])
    aligned = bind(model, first, method).aligned
    if len(rows) == 1 or aligned.constants:
        counts = {
            name: np.repeat(np.asarray(stream)[:, None], len(rows), 1)
            for name, stream in aligned.counts.items()
        }
        return jax.tree.map(np.asarray, aligned._replace(counts=counts))
    values = {
        name: np.array([data[row].values[name] for row in rows])
        if isinstance(data, list)
        else data[name][rows]
        for name in model.streams
    }
    stack = first.evolve(values=values, calendar=Calendar(np.zeros(len(rows)), first.calendar.unit))
    return jax.tree.map(
        np.asarray,
        aligned._replace(counts=stream_counts_by_step(grid_for(model, first), model, stack)),
    )


def _as_counts(model: Model, given: object) -> Counts:
    """One unit's data as ``Counts``. An error given in their place is raised."""
    if isinstance(given, InputError):
        raise given
    if given is None:
        raise InputError("It has no data.")
    return given if isinstance(given, Counts) else as_counts(model, given)  # type: ignore[arg-type]


def gather_units(
    model: Model,
    labels: list[str],
    data: Counts | list[Any],
    columns: Mapping[str, Column],
    method: Method,
) -> tuple[BatchUnits, dict[str, str]]:
    """Check and align every unit, and return the usable ones and why each other is not, by label.

    Raises ``InputError`` if none is usable.
    """
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be a Model, not a {type(model).__name__}.")
    faults, usable = dict[int, str](), dict[int, Counts]()
    if isinstance(data, list):
        for row, given in enumerate(data):
            try:
                usable[row] = _as_counts(model, given)
            except InputError as error:
                faults[row] = str(error)
        data = [usable.get(row) for row in range(len(data))]
    groups = dict[int, Aligned]()
    group_of_unit, column_in_group = np.zeros((2, len(labels)), int)
    pending = _group_by_schedule(model, usable if isinstance(data, list) else data)
    while pending:
        rows = pending.pop()
        try:
            aligned = _align_group(model, method, data, rows)
        except InputError as error:  # The message may name a date, so retry the others singly.
            faults[rows[0]] = str(error)
            pending += [[row] for row in rows[1:]]
            continue
        group_of_unit[rows] = len(groups)
        column_in_group[rows] = range(len(rows))
        groups[len(groups)] = aligned
        gaps = [
            np.isnan(stream).all(0).reshape(len(rows), -1) for stream in aligned.counts.values()
        ]
        if not aligned.constants:
            empty = np.array(rows)[np.hstack(gaps).all(1)]
            faults |= dict.fromkeys(empty.tolist(), "All its counts are missing.")
    for column in columns.values():
        faults = column.faults | faults
    failures = {labels[row]: faults[row] for row in sorted(faults)}
    if len(failures) == len(labels):
        raise InputError(f"No unit can be fitted. Unit {labels[0]!r}: {faults[0]}")
    values = {name: column.values for name, column in columns.items()}
    all_units = BatchUnits(labels, data, values, groups, group_of_unit, column_in_group)
    if not faults:
        return all_units, failures
    return all_units.take(np.delete(np.arange(len(labels)), [*faults])), failures


def pad_to_common_shape(aligned: Aligned, padding: Padding) -> Aligned:
    """Pad aligned data to the batch's number of steps, and give them the same timeline entries.

    A stream that lacks an entry gets the neutral one: a window opens at every step, and every
    report is complete.
    """
    timeline, steps = aligned.timeline, len(aligned.timeline.start)
    timeline = timeline._replace(
        opens={name: timeline.opens.get(name, np.ones(steps, bool)) for name in padding.opens},
        completeness={
            name: timeline.completeness.get(name, np.ones(steps)) for name in padding.completeness
        },
    )
    return padded(aligned._replace(timeline=timeline), padding.steps)
