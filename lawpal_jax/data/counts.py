"""``Counts``, the data set that every filter and fitter takes.

A stream is one series of reports, such as cases or deaths. For each stream, ``Counts`` holds an
array with a row for each report, and a ``Schedule`` of the windows that the reports cover. One
``Calendar`` maps the model's time to the user's dates.

``Counts`` is a JAX pytree, but this module does not import JAX, so files can be read without it.
"""

import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.data.calendar import Calendar, TimePoint, TimePoints, as_numbers, days_in
from lawpal_jax.data.options import DAY
from lawpal_jax.data.schedule import (
    Schedule,
    Window,
    calendar_window,
    make_schedule,
    refuse_bad_gaps,
    window_lengths,
)
from lawpal_jax.errors import REAL_VALUED_ADVICE, InputError, require_known, unknown_name
from lawpal_jax.model.parts import Names, Numbers, as_names
from lawpal_jax.model.timeline import TIME_SLACK
from lawpal_jax.numerics.concrete import Floats, as_array, is_concrete, unmasked

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, tuple[str, ...]]
# A completeness of this or more is refused, as it is surely a percentage given for a share.
_MAX_SHARE = 10


class Counts:
    """Counts for one or more streams, with the time and window of each report.

    The counts are leaves and the schedule is static: other counts on the same schedule, at
    any dates and with any gaps, compile nothing new.

    Args:
        values: An array for each stream, with a row for each report. NaN or None is missing.
            A bare array is the stream ``"cases"``.
        times: Numbers or dates on which the windows end; by default those in a pandas index, or
            1, 2, and so on.
        window: The length of the windows, or of each one, in the model's unit of time. By
            default it is the shortest gap, and an absent row is a missing report. With
            ``"accumulate"``, each window reaches back to the previous row. Dates also take
            ``"day"``, ``"week"``, ``"month"``, ``"quarter"`` and ``"year"``. Dates that all end
            a month cover calendar months by default.
        start: The number or date of the model's initial state. By default, the first window
            opens there.
        unit: The model's unit of time if the times are dates: ``"day"`` or ``"week"``.
        covariates: Values that replace those of the model's covariates, row for row. They are
            leaves too, so each data set can bring its own.
        real: Whether the values are measurements, which may be fractional or negative; or the
            names of the streams that are. Those need a real-valued observation law.

    ``times`` and ``window`` may also be mappings, with an entry for each stream.
    """

    values: dict[str, Any]
    """Each stream's array, of shape (reports, *strata). NaN marks a missing count."""
    schedules: dict[str, Schedule]
    """Each stream's reporting windows, in the model's time."""
    calendar: Calendar
    """The map from the model's time to the user's dates or numbers."""
    covariates: dict[str, Any]
    """Values that replace those of the model's covariates, or that describe its individuals."""
    completeness: dict[str, Any]
    """The share of each report that has arrived, for the streams that are still coming in."""
    completeness_sd: dict[str, Any]
    """The sd of the logarithm of each share in ``completeness``, where it is uncertain."""
    real: frozenset[str]
    """The streams whose values need not be counts."""
    columns: Columns
    """For streams read from labelled columns: the labels, which align them with the strata."""

    def __init__(
        self,
        values: Any,
        times: TimePoints | Mapping[str, TimePoints] | None = None,
        *,
        window: Window | Mapping[str, Window] | None = None,
        start: TimePoint | None = None,
        unit: str = DAY,
        covariates: Mapping[str, Any] | None = None,
        real: bool | Names = False,
    ) -> None:
        self.covariates = {n: as_array(n, value) for n, value in (covariates or {}).items()}
        by_stream = values if isinstance(values, Mapping) else {"cases": values}
        if not by_stream:
            raise InputError("There are no streams of counts.")
        self.real = real_streams(real, by_stream)
        arrays = {name: _as_counts_array(name, array) for name, array in by_stream.items()}
        numeric_times, windows = {}, {}
        for name, array in arrays.items():
            time_and_window = (
                _option_for_stream(times, name, arrays),
                _option_for_stream(window, name, arrays),
            )
            ends, windows[name] = _times_and_window(by_stream[name], *time_and_window, unit)
            numeric_times[name] = _numeric_times(name, ends, len(array))
        if len({dated for _, dated in numeric_times.values()}) > 1:
            raise InputError("Some streams have dates and others have numbers. Use one kind.")
        dated = next(iter(numeric_times.values()))[1]
        days_per_unit = days_in(unit) if dated else 1
        # Times count from the earliest report, until ``_set_time_zero`` moves the origin.
        earliest = min(numbers.min() for numbers, _ in numeric_times.values())
        self.calendar = Calendar(np.float64(earliest), str(unit) if dated else None)
        self.values, self.schedules, self.columns, self.completeness = {}, {}, {}, {}
        self.completeness_sd = {}
        for name, (numbers, _) in numeric_times.items():
            model_times = (numbers - earliest) / days_per_unit
            self._add_stream(name, arrays[name], model_times, windows[name])
        self._set_time_zero(start, days_per_unit)
        self.check()

    def _add_stream(self, name: str, array: Any, times: np.ndarray, window: Window) -> None:
        """Sort one stream's reports by time, work out their windows, and store both."""
        order = np.argsort(times, kind="stable")
        refuse_bad_gaps(times[order], self.calendar.describe)
        if not isinstance(window, str | None) and window_lengths(window, len(order)).ndim:
            window = np.asarray(window)[order]
        days_per_unit = days_in(self.calendar.unit or "day")
        days = self.calendar.origin + days_per_unit * times[order] if self.calendar.unit else None
        window = calendar_window(window, days, days_per_unit)
        schedule = make_schedule(times[order], window, 1.0)
        if np.any(np.diff(order) < 0):
            array = array[order]
        if schedule.overlaps().size and is_concrete(array):
            # A weekly column in a daily table overlaps only through its blank rows, so drop them.
            has_count = ~np.isnan(array).reshape(len(array), -1).all(1)
            if has_count.any():
                array, schedule = array[has_count], schedule.select(has_count)
        for row in schedule.overlaps()[:1]:
            first, second = (self.calendar.describe(t) for t in schedule.times[row - 1 : row + 1])
            raise InputError(
                f"Stream {name!r} has overlapping windows, ending {first} and {second}."
            )
        self.values[name], self.schedules[name] = array, schedule

    def _set_time_zero(self, start: TimePoint | None, days_per_unit: int) -> None:
        """Shift all times so that 0 is at ``start``, or by default where the first window opens."""
        first_window_start = min(schedule.starts[0] for schedule in self.schedules.values())
        zero = first_window_start if start is None else float(self.calendar.model_times(start))
        for name, schedule in self.schedules.items():
            if not schedule.times[0] > zero + TIME_SLACK:
                raise InputError(
                    f"The model starts at {self.calendar.describe(zero)}, which must be before "
                    f"the first report of {name!r}, at {self.calendar.describe(schedule.times[0])}."
                )
            # Schedules are compared byte for byte, so round them, and turn -0.0 into 0.0.
            times, starts = (np.round(t - zero, 9) + 0.0 for t in (schedule.times, schedule.starts))
            self.schedules[name] = Schedule(times, starts, schedule.is_settled)
        self.calendar = Calendar(self.calendar.origin + zero * days_per_unit, self.calendar.unit)

    def check(self) -> None:
        """Refuse the first count that is negative, fractional or infinite."""
        for name, array in self.values.items():
            if array is None or not is_concrete(array):
                continue
            numbers = np.asarray(array)
            bad = np.isinf(numbers)
            if name not in self.real:
                bad |= (numbers < 0) | (np.floor(numbers) < numbers)
            if bad.any():
                index = tuple(np.argwhere(bad)[0])
                row = index[len(self.batch_shape)]
                raise InputError(
                    f"Stream {name!r} has the count {numbers[index]:g} in row {row + 1}, at "
                    f"{self.calendar.describe(self.schedules[name].times[row])}. Counts are whole "
                    "numbers of at least 0: correct it, or mark it missing with NaN. "
                    f"{REAL_VALUED_ADVICE}, and give Counts real=True."
                )

    @classmethod
    def assemble(
        cls,
        values: Mapping[str, Floats | None],
        schedules: Mapping[str, Schedule],
        calendar: Calendar,
        columns: Columns | None = None,
        covariates: Mapping[str, Any] | None = None,
        completeness: Mapping[str, Any] | None = None,
        real: Iterable[str] = (),
        completeness_sd: Mapping[str, Any] | None = None,
    ) -> "Counts":
        """Build ``Counts`` from parts that are already valid.

        Args:
            values: Each stream's array.
            schedules: Each stream's times and windows.
            calendar: The map from model time to dates.
            columns: Each stream's labels.
            covariates: Values that replace the model's.
            completeness: The share of each report that has arrived.
            real: The streams that need not be counts.
            completeness_sd: The sd of the logarithm of each of those shares.

        Returns:
            The counts, unchecked.
        """
        counts = object.__new__(cls)
        counts.values, counts.schedules = dict(values), dict(schedules)
        counts.calendar, counts.columns = calendar, dict(columns or {})
        counts.covariates, counts.completeness = dict(covariates or {}), dict(completeness or {})
        counts.real, counts.completeness_sd = frozenset(real), dict(completeness_sd or {})
        return counts

    def evolve(self, **parts: Any) -> "Counts":
        """A copy with some attributes replaced.

        Args:
            **parts: The new values, named as the arguments of ``assemble`` are.

        Returns:
            The copy, unchecked.
        """
        return self.assemble(**(vars(self) | parts))

    def tree_flatten(self) -> tuple[Any, Any]:
        """Split into the arrays that JAX may trace, and the static schedules and labels."""
        static = (
            tuple(sorted(self.schedules.items())),
            tuple(sorted(self.columns.items())),
            self.real,
        )
        shares = self.completeness, self.completeness_sd
        return (self.values, self.calendar, self.covariates, *shares), static

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Counts":
        """Rebuild ``Counts`` from the two parts that ``tree_flatten`` returns."""
        schedules, columns, real = static
        values, calendar, covariates, completeness, completeness_sd = children
        return cls.assemble(
            values,
            dict(schedules),
            calendar,
            dict(columns),
            covariates,
            completeness,
            real,
            completeness_sd,
        )

    def __getitem__(self, stream: str) -> Any:
        if stream not in self.values:
            raise unknown_name("stream", stream, self.values)
        return self.values[stream]

    def __repr__(self) -> str:
        first, last = (self.calendar.describe(time) for time in self.times[[0, -1]])
        shapes = ", ".join(f"{name}: {np.shape(array)}" for name, array in self.values.items())
        return f"Counts({shapes}; {first} to {last})"

    @property
    def times(self) -> np.ndarray:
        """The model times at which any stream reports."""
        return np.unique(np.concatenate([s.times for s in self.schedules.values()]))

    @property
    def index(self) -> np.ndarray:
        """The times at which any stream reports, as the user's dates or numbers."""
        return self.calendar.labels(self.times)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the leading axes that ``stack`` or vmap added, or () for one data set."""
        return tuple(np.shape(self.calendar.origin))

    def replace(self, **values: Any) -> "Counts":
        """A copy with other counts, which may be traced, on the same schedule.

        Args:
            **values: An array for each stream to replace, in its present shape.

        Returns:
            A copy with those counts.
        """
        require_known("stream", values, self.values)
        arrays = {name: _as_counts_array(name, array) for name, array in values.items()}
        for name, array in arrays.items():
            if self[name] is not None and array.shape != self[name].shape:
                raise InputError(
                    f"Stream {name!r} has shape {self[name].shape}, not {array.shape}."
                )
        counts = self.evolve(values=self.values | arrays)
        counts.check()
        return counts

    def blank(self) -> "Counts":
        """The schedule without counts: NumPyro's ``obs=None``, for use under ``Predictive``.

        Returns:
            The same times and windows, with no values.
        """
        return self.evolve(values=dict.fromkeys(self.values))

    def until(self, moment: TimePoint) -> "Counts":
        """The reports up to and including a date or number.

        Args:
            moment: The last date or number to keep.

        Returns:
            A shorter copy.
        """
        last = float(self.calendar.model_times(moment)) + TIME_SLACK
        is_kept = {name: schedule.times <= last for name, schedule in self.schedules.items()}
        for name, rows in is_kept.items():
            if not rows.any():
                raise InputError(f"Stream {name!r} has no report by {moment}.")
        values = {name: self.values[name][rows] for name, rows in is_kept.items()}
        schedules = {name: self.schedules[name].select(rows) for name, rows in is_kept.items()}
        shares = {
            attribute: {
                name: array[is_kept[name]] for name, array in getattr(self, attribute).items()
            }
            for attribute in ("completeness", "completeness_sd")
        }
        return self.evolve(values=values, schedules=schedules, **shares)

    def incomplete(
        self, shares: Numbers, stream: str | None = None, *, sd: Numbers | None = None
    ) -> "Counts":
        """Say that the latest counts are still coming in.

        Args:
            shares: How much of each of the last reports has arrived, oldest first. Each
                multiplies that report's reporting probability. One above 1 says that the count
                will be revised down, which a law that thins the true count takes as 1.
            stream: The stream, or by default all of them.
            sd: The uncertainty of each share, as the sd of its logarithm. Forecasts allow for it.

        Returns:
            The same counts, with these shares.
        """
        last_shares, completeness = unmasked(shares), dict(self.completeness)
        last_sds, completeness_sd = unmasked(0 if sd is None else sd), dict(self.completeness_sd)
        if last_sds.shape not in ((), last_shares.shape) or not np.all(
            (last_sds >= 0) & (last_sds < np.inf)
        ):
            raise InputError(f"sd takes one number of at least 0 for each share, not {sd!s}.")
        for name in self.values if stream is None else [stream]:
            rows = len(self[name])
            if (
                last_shares.ndim != 1
                or len(last_shares) > rows
                or not np.all((last_shares > 0) & (last_shares < _MAX_SHARE))
            ):
                raise InputError(
                    f"Completeness takes up to {rows} shares, such as 0.8 for 80%. Each is above "
                    f"0 and below {_MAX_SHARE}, unlike {shares!s}."
                )
            completeness[name] = np.append(np.ones(rows - len(last_shares)), last_shares)
            completeness_sd.pop(name, None)
            if last_sds.any():
                completeness_sd[name] = np.append(
                    np.zeros(rows - len(last_shares)), last_sds + 0 * last_shares
                )
        return self.evolve(completeness=completeness, completeness_sd=completeness_sd)

    def take(self, indices: Numbers) -> "Counts":
        """One or more of the stacked data sets, as for a plate's subsample.

        Args:
            indices: An index into the stack, or several.

        Returns:
            That data set, or a stack of those.
        """
        import jax
        import jax.numpy as jnp

        if not self.batch_shape:
            raise InputError("take is for stacked data sets.")
        convert: Any = np.asarray if is_concrete((self, indices)) else jnp.asarray
        return jax.tree.map(lambda leaf: convert(leaf)[convert(indices)], self)

    @staticmethod
    def stack(datasets: Sequence["Counts"]) -> "Counts":
        """Join data sets that share a schedule along a new first axis, for vmap or a plate.

        Args:
            datasets: Data sets with the same streams, shapes and schedules.

        Returns:
            One ``Counts``, whose arrays have a row for each.
        """
        import jax
        import jax.numpy as jnp

        layouts = {
            (jax.tree.structure(data), tuple(np.shape(leaf) for leaf in jax.tree.leaves(data)))
            for data in datasets
        }
        if len(layouts) != 1:
            raise InputError("Stacked data sets need the same streams, shapes and schedules.")
        join: Any = np.stack if is_concrete(datasets) else jnp.stack
        return jax.tree.map(lambda *leaves: join(leaves), *datasets)

    def to_frame(self) -> "pd.DataFrame":
        """A wide table, with columns named like ``cases[child]`` for streams with strata.

        Returns:
            A table indexed by date or time.
        """
        import pandas as pd

        if self.batch_shape:
            raise InputError("These are stacked data sets. Take one before making a table.")
        series: dict[str, Any] = {}
        for name, array in self.values.items():
            flat = np.asarray(array).reshape(len(array), -1)
            labels = self.columns.get(name, [str(index) for index in range(flat.shape[1])])
            headers = [name] if array.ndim == 1 else [f"{name}[{label}]" for label in labels]
            index = self.calendar.labels(self.schedules[name].times)
            series |= {header: pd.Series(flat[:, i], index) for i, header in enumerate(headers)}
        frame = pd.DataFrame(series)
        frame = frame.astype({h: "Int64" for h in frame if not np.any(np.nan_to_num(frame[h]) % 1)})
        return frame.rename_axis("time" if self.calendar.unit is None else "date")


@cache
def register_pytrees() -> None:
    """Register ``Counts`` and ``Calendar`` as JAX pytrees, once.

    Reading a file needs no JAX, so this is put off until JAX has been imported for another reason.
    """
    import jax

    jax.tree_util.register_pytree_node_class(Counts)
    jax.tree_util.register_dataclass(Calendar, data_fields=["origin"], meta_fields=["unit"])


def real_streams(real: bool | Names, streams: Collection[str]) -> frozenset[str]:
    """The streams that the option ``real`` selects: all of them, none, or those that it names."""
    names = (streams if real else ()) if isinstance(real, bool) else as_names(real)
    require_known("stream", names, streams, "real")
    return frozenset(names)


def _option_for_stream(option: Any, name: str, streams: Mapping[str, Any]) -> Any:
    """One stream's value of an option that is either shared by all or a mapping by stream."""
    if not isinstance(option, Mapping):
        return option
    require_known("stream", option, streams)
    return option.get(name)


def time_index(values: object) -> "pd.Index | None":
    """The index of a pandas series or data frame, if it holds times."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(values, pandas.Series | pandas.DataFrame):
        return None
    from lawpal_jax.data.times.indexes import holds_times

    return values.index if holds_times(values.index) else None


def _times_and_window(
    values: object, times: TimePoints | None, window: Window, unit: str
) -> tuple[TimePoints | None, Window]:
    """A stream's times and window, read from a pandas index where one supplies them.

    One does if ``times`` holds pandas periods, or is None while ``values`` is indexed by time.
    """
    is_periodic = str(getattr(times, "dtype", "")).startswith("period")
    index = times if is_periodic else time_index(values) if times is None else None
    if index is None:
        return times, window
    from lawpal_jax.data.times.indexes import index_windows

    return index_windows(index, window, unit)


def _numeric_times(name: str, times: TimePoints | None, rows: int) -> tuple[np.ndarray, bool]:
    """A stream's times as floats, by default 1, 2, ..., and whether they were dates."""
    numbers, dated = as_numbers(np.arange(1, rows + 1) if times is None else times)
    if numbers.shape != (rows,):
        raise InputError(f"Stream {name!r} has {rows} rows and {numbers.size} times.")
    if not np.all(np.isfinite(numbers)):
        raise InputError(f"Row {np.argmin(np.isfinite(numbers)) + 1} of {name!r} has no time.")
    return numbers, dated


def _as_counts_array(name: str, values: Any) -> Floats:
    """A stream's values as floats, with NaN for None, pandas' NA and masked entries."""
    if not is_concrete(values):
        array: Any = as_array(name, values)
    elif isinstance(values, np.ma.MaskedArray):
        array = unmasked(values)
    else:
        try:
            array = np.asarray(values)
            if array.dtype == object:
                import pandas as pd

                array = np.where(pd.isna(array), np.nan, array)
            array = array.astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"Stream {name!r} must be an array of numbers: {error}") from None
    if array.ndim == 0 or array.size == 0:
        raise InputError(f"Stream {name!r} has no rows.")
    return array


if sys.modules.get("jax"):
    register_pytrees()
