"""Line up a data set with a model's steps, to give the arrays that a filter scans over.

``Counts`` has a row for each report, and a filter needs a row for each step. A report goes in the
step at whose end its window closes, and the other steps hold NaN. With steps of one day, and
reports of 5 and 9 for the windows (0, 3] and (3, 6]:

    step      0      1      2      3      4      5
    counts    NaN    NaN    5      NaN    NaN    9
    opens     True   False  False  True   False  False

``opens``, in the ``Timeline``, tells a filter when to start a new total for the window. ``align``
is the way in. Schedules are static, so a window that does not fit is an error even under jit.
"""

import warnings
from collections.abc import Mapping
from functools import lru_cache, partial
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from lawpal_jax.data.calendar import Calendar, days_in
from lawpal_jax.data.counts import Counts, register_pytrees, time_index
from lawpal_jax.data.options import DAY
from lawpal_jax.data.reading import read_counts
from lawpal_jax.data.schedule import Schedule, uneven_advice
from lawpal_jax.data.times.indexes import errors_suggesting_read_counts
from lawpal_jax.errors import FLOAT64_ADVICE, InputError, LawpalWarning, require_known
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parts import Covariate, DayOfYear, Numbers
from lawpal_jax.model.reporting.thinning import Thinning
from lawpal_jax.model.timeline import DAYS_IN_YEAR, Timeline, build_timeline, covariate_at
from lawpal_jax.numerics.concrete import Floats, is_concrete
from lawpal_jax.numerics.safe import in_float32
from lawpal_jax.numerics.xla.cache.in_memory import code_of
from lawpal_jax.shapes import Float, Int

register_pytrees()

# In float32, a count's log-likelihood has a rounding error of about 6e-8 times the count.
_MAX_FLOAT32_COUNT = 1e5

Data: TypeAlias = Counts | Mapping[str, Numbers] | Numbers
"""``Counts``, pandas objects with times, or arrays with a row for each of the model's steps."""


class Grid(NamedTuple):
    """The model's steps over the span of a data set, and where the reports fall among them."""

    timeline: Timeline
    steps: dict[str, Int[np.ndarray, " reports"]]
    """For each stream, the step at whose end each of its reports falls, counted from 0."""

    @property
    def report_steps(self) -> np.ndarray:
        """The steps at which any stream reports, in order."""
        return np.unique(np.concatenate(list(self.steps.values())))


class Aligned(NamedTuple):
    """What a filter scans over: a row for each step, NaN where nothing was reported."""

    timeline: Timeline
    counts: dict[str, Any]
    """For each stream, an array of shape (steps, *strata)."""
    constants: dict[str, Any]
    """The individuals' covariates, which have no axis of steps. Empty for compartmental models."""


def report_shape(model: Model, data: Counts, name: str) -> tuple[int, ...]:
    """The shape of one report: the stream's strata, or the number of individuals in the data."""
    return model._report_shape(name, data.covariates)


def as_counts(model: Model, data: Data) -> Counts:
    """Convert any ``Data`` to ``Counts``. Bare arrays have a row for each of the model's steps."""
    if not model.streams:
        raise InputError("The model has no streams, so nothing in it is observed.")
    # This raises if an individual-based model is given data that do not list its individuals.
    model._constants(data.covariates if isinstance(data, Counts) else {})
    if isinstance(data, Counts):
        return data
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError("Read a file with read_counts first.")
    # A model whose step is a multiple of 7 runs in days. Stating "day", in place of the default
    # ``DAY``, makes weeks numbered 1, 2, 3 into windows of 7 days.
    unit = DAY if model.step % 7 else "day"
    if hasattr(data, "columns"):
        with errors_suggesting_read_counts():
            return read_counts(
                data, columns=list(model.streams), unit=unit, real=model.real_streams
            )
    if not isinstance(data, Mapping) and len(model.streams) > 1:
        raise InputError(f"Give counts by name for each stream: {', '.join(model.streams)}.")
    by_stream: Mapping[str, Any] = (
        data if isinstance(data, Mapping) else {next(iter(model.streams)): data}
    )
    real = [name for name in by_stream if name in model.real_streams]
    indexed = [name for name, array in by_stream.items() if time_index(array) is not None]
    if len(indexed) == len(by_stream):
        return Counts(by_stream, unit=unit, real=real)
    if indexed:
        raise InputError(f"Only {', '.join(indexed)} has an index of times. Give each stream one.")
    times = {name: model.step * np.arange(1, len(array) + 1) for name, array in by_stream.items()}
    return Counts(by_stream, times, window=model.step, real=real)


def blank_counts_at_every_step(model: Model, steps: int) -> Counts:
    """``Counts`` without values, whose schedule has a report for each stream at each step."""
    starts = build_timeline({}, model.step, 1, steps).start
    schedule = Schedule(np.round(starts + model.step, 9), np.round(starts, 9))
    names = model.streams
    return Counts.assemble(dict.fromkeys(names), dict.fromkeys(names, schedule), Calendar(0.0))


def column_labels(model: Model, stream: str) -> tuple[str, ...]:
    """A label for each cell of a stream's flattened strata, such as ``"child,north"``."""
    labels = [model.structure.labels[axis] for axis in model.structure.channels[stream].axes]
    return tuple(",".join(combination) for combination in product(*labels))


class _MisplacedWindowError(Exception):
    """A window does not fit the model's steps. Its arguments are the problem and the report's time.

    ``_build_grid`` is cached by schedule and knows no dates, so ``grid_for`` words the message.
    """


class _UnevenReportsError(Exception):
    """A stream has uneven reports and no declared window. Its argument is the stream's name.

    The advice depends on the dates, so ``grid_for`` words the message.
    """


def _times_in_steps(
    model: Model,
    name: str,
    times: Float[np.ndarray, " reports"],
    report_times: Float[np.ndarray, " reports"],
) -> Int[np.ndarray, " reports"]:
    """The windows' edges, ``times``, as whole numbers of steps since time 0.

    An edge that falls within a step is an error, which names that row's time in ``report_times``.
    """
    steps = np.round(times / model.step)
    for row in np.flatnonzero(np.abs(times / model.step - steps) > 1e-4)[:1]:
        raise _MisplacedWindowError(
            f"the window of {name!r} does not fit the model's steps of {model.step:g}. Check the "
            "model's step, and the data's window, start and unit",
            report_times[row],
        )
    return steps.astype(np.int64)


def _build_grid(model: Model, schedules: tuple[Schedule, ...]) -> Grid:
    """The part of the grid that depends only on the model and on each stream's schedule."""
    by_name = dict(zip(model.streams, schedules, strict=True))
    last_steps = {
        name: _times_in_steps(model, name, s.times, s.times) - 1 for name, s in by_name.items()
    }
    step_count = max(int(steps[-1]) for steps in last_steps.values()) + 1
    tabulated = {
        name: covariate
        for name, covariate in model.covariates.items()
        if isinstance(covariate, Covariate)
    }
    timeline = build_timeline(tabulated, model.step, model.substeps, step_count)
    for name, schedule in by_name.items():
        # Prevalence is observed at an instant, so it needs no window.
        if not model.structure.channels[name].is_incidence:
            continue
        if not schedule.is_settled:
            raise _UnevenReportsError(name)
        first_steps = _times_in_steps(model, name, schedule.starts, schedule.times)
        if first_steps[0] < 0:
            problem = f"the window of {name!r} opens before the model starts"
            raise _MisplacedWindowError(problem, schedule.times[0])
        if np.any(first_steps < last_steps[name]):  # Some window spans several steps.
            timeline.opens[name] = np.isin(np.arange(step_count), first_steps)
    return Grid(timeline, last_steps)


def max_completeness(model: Model, name: str) -> float:
    """The upper limit on a stream's completeness, which is the share of a count that has arrived.

    A share is above 1 if the count will be revised down. But a law that thins the true count cannot
    report more than all of it, so its limit is 1.
    """
    return 1.0 if isinstance(model.structure.channels[name].law, Thinning) else np.inf


def grid_for(model: Model, data: Counts) -> Grid:
    """Lay out the model's steps up to the data's last report, and find the step of each report.

    The timeline also gets the data's covariates, completeness and weekdays, unless the data are
    stacked or are of individuals.
    """
    require_known("stream", model.streams, data.schedules, "The model needs data for this")
    # The cache is kept with the model's compiled code, so it is dropped if the model changes.
    cached_build = code_of(model).get_or_build(
        _build_grid, lambda: lru_cache(64)(partial(_build_grid, model))
    )
    try:
        grid = cached_build(tuple(data.schedules[name] for name in model.streams))
    except _MisplacedWindowError as error:
        problem, time = error.args
        raise InputError(f"At {data.calendar.describe(time)}, {problem}.") from None
    except _UnevenReportsError as error:
        (name,) = error.args
        labels = data.calendar.labels(data.schedules[name].times)
        raise InputError(
            f"The reports of {name!r} are unevenly spaced, so their windows are unclear. "
            f"{uneven_advice(labels)}"
        ) from None
    if data.batch_shape or model._constants(data.covariates):
        return grid
    timeline = _with_data_covariates(model, data, grid.timeline)
    shares = {
        stream: spread_over_steps(data.completeness[stream], grid, stream, 1.0).clip(
            max=max_completeness(model, stream)
        )
        for stream in model.streams
        if stream in data.completeness
    }
    if data.calendar.unit is not None and any(
        s.weekday is not None for s in model.streams.values()
    ):
        timeline = timeline._replace(weekday=data.calendar.weekdays(timeline.start + model.step))
    return grid._replace(timeline=timeline._replace(completeness=shares))


def spread_over_steps(values: Floats, grid: Grid, name: str, filler: float) -> Floats:
    """Expand an array from a row for each report to one for each step, with ``filler`` between."""
    if len(values) == len(grid.timeline.start):
        return values
    # Steps without a report point at one extra row, which holds the filler.
    rows = np.full(len(grid.timeline.start), len(values))
    rows[grid.steps[name]] = np.arange(len(values))
    concatenate: Any = np.concatenate if is_concrete(values) else jnp.concatenate
    return concatenate([values, np.full((1, *values.shape[1:]), filler)])[rows]


def _with_data_covariates(model: Model, data: Counts, timeline: Timeline) -> Timeline:
    """Give the timeline the covariates that depend on the data.

    These are the day of the year, and any whose values the data set brings in place of the model's.
    """
    require_known("covariate", data.covariates, model.covariates, "The data")
    drivers = dict(timeline.drivers)
    origin, unit = data.calendar.origin, data.calendar.unit
    for name, covariate in model.covariates.items():
        if isinstance(covariate, DayOfYear) and unit is None:
            drivers[name] = covariate_at(
                name, covariate, timeline.start, model.step, model.substeps
            )
        elif isinstance(covariate, DayOfYear):
            times = timeline.start[:, None] + model.dt * np.arange(model.substeps)
            # A date stands for the end of that day, so time 0 is the start of the next: hence + 1.
            drivers[name] = (origin + 1 + days_in(str(unit)) * times) % DAYS_IN_YEAR
    for name, values in data.covariates.items():
        declared = model.covariates[name]
        if values.shape != np.shape(declared.values):
            raise InputError(
                f"The data's covariate {name!r} has shape {values.shape}, and the model's has "
                f"{np.shape(declared.values)}."
            )
        drivers[name] = covariate_at(
            name, declared, timeline.start, model.step, model.substeps, values
        )
        if is_concrete(values) and (missing := np.argwhere(np.isnan(drivers[name]))).size:
            when = data.calendar.describe(timeline.start[missing[0, 0]])
            raise InputError(f"The data's covariate {name!r} is missing in the step from {when}.")
    return timeline._replace(drivers=drivers)


def stream_counts(model: Model, data: Counts, name: str) -> Floats:
    """A stream's counts, with the axes and the order of labels that the model gives it."""
    values, shape = data[name], report_shape(model, data, name)
    if values is None:
        raise InputError(f"The data are blank: stream {name!r} has a schedule and no counts.")
    batch = data.batch_shape
    rows = len(data.schedules[name].times)
    if name in data.columns and shape and not model._constants(data.covariates):
        model_labels, data_labels = column_labels(model, name), data.columns[name]
        require_known("label", data_labels, model_labels, f"Stream {name!r} has mismatched strata")
        for label in set(model_labels) - set(data_labels):
            raise InputError(
                f"Stream {name!r} has mismatched strata: no counts for {label!r}. If none are "
                "known, give that label a row or a column with blank counts."
            )
        flat = values.reshape(*batch, rows, -1)
        if data_labels != model_labels:
            flat = flat[..., np.array([data_labels.index(label) for label in model_labels])]
        return flat.reshape(*batch, rows, *shape)
    if values.shape != (*batch, rows, *shape):
        raise InputError(
            f"Stream {name!r} has mismatched strata: each report has shape "
            f"{values.shape[len(batch) + 1 :]}, and the model's stream has {shape}."
        )
    return values


def align(model: Model, data: Counts) -> Aligned:
    """Put one data set on the model's steps, ready for a filter."""
    if data.batch_shape:
        raise InputError("These are stacked data sets. Use vmap, or observe inside a plate.")
    grid = grid_for(model, data)
    return Aligned(
        grid.timeline, stream_counts_by_step(grid, model, data), model._constants(data.covariates)
    )


def stream_counts_by_step(grid: Grid, model: Model, data: Counts) -> dict[str, Floats]:
    """Each stream's counts with a row for each step, and NaN at the steps without a report.

    The shape is (steps, *strata), or (steps, data sets, *strata) for stacked data.
    """
    counts = {}
    for name in model.streams:
        values = stream_counts(model, data, name)
        values = values.swapaxes(0, 1) if data.batch_shape else values
        is_untraced = is_concrete(values)
        if is_untraced and in_float32() and np.any(np.asarray(values) > _MAX_FLOAT32_COUNT):
            message = f"The counts of {name!r} are too large for float32. {FLOAT64_ADVICE}"
            warnings.warn(message, LawpalWarning, stacklevel=5)
        counts[name] = spread_over_steps(values, grid, name, np.nan)
    return counts


def describe_step(model: Model, data: Counts, step: int) -> str:
    """Name a step for a message, counting from 1, as in ``"step 3, 2024-01-06"``."""
    return f"step {step + 1}, {data.calendar.describe((step + 1) * model.step)}"
