"""The options for reading a table, gathered in one validated object.

``read_counts``, ``read_line_list``, a config's ``[data]`` and the flags of ``init`` and ``batch``
all become an ``Options``, which the readers pass among themselves.
"""

import datetime
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np

from lawpal_jax.data.advice import format_option
from lawpal_jax.data.calendar import DAYS_IN, TimePoint
from lawpal_jax.data.schedule import Window
from lawpal_jax.errors import InputError, require_count, require_known
from lawpal_jax.model.parts import Names

Label: TypeAlias = str | int | float | datetime.date
Labels: TypeAlias = Label | Collection[Label]
ColumnChoice: TypeAlias = Names | Mapping[str, Names] | None


class Unstated(str):
    """A default value, which can be told apart from the same word given by the user.

    A file may overrule only the default. A header ``week_start`` overrules ``Unstated("end")``, but
    not ``dated="end"``.
    """


DAY, END = Unstated("day"), Unstated("end")
# The column that dates the versions of a count, unless the option ``latest`` names another.
VERSION_COLUMN = "as_of"
# The allowed values of the options that take one of a few words.
_CHOICES = {
    "unit": tuple(DAYS_IN),
    "time_unit": tuple(DAYS_IN),
    "dated": ("end", "start"),
    "negative": ("error", "missing"),
    "weeks": ("iso", "mmwr"),
    "absent": ("missing", "zero"),
    "blank": ("missing", "zero"),
    "first_total": ("count", "baseline"),
    "false_zeros": ("auto", "missing", "carried", "none"),
    "revisions": ("replace", "add"),
    "per": (*DAYS_IN, "window"),
}


@dataclass(frozen=True, eq=False)
class Options:
    """How to read a table. A value of the wrong type or range is an ``InputError``.

    ``read_line_list`` documents ``stream`` and ``reported``, and ``read_counts`` all the others.
    """

    time: Names | None = None
    columns: ColumnChoice = None
    strata: Names = ()
    where: Mapping[str, Labels] | None = None
    exclude: Mapping[str, Labels] | None = None
    latest: str | None = None
    as_of: TimePoint | None = None
    revisions: str | None = None
    add_up: bool = False
    first: TimePoint | None = None
    last: TimePoint | None = None
    window: Window | Mapping[str, Window] | None = None
    start: TimePoint | None = None
    lead_in: float = 0
    unit: str = DAY
    dated: str = END
    cumulative: bool = False
    first_total: str | None = None
    per: str | None = None
    negative: str = "error"
    missing: Labels = ()
    zero: Labels = ()
    false_zeros: str | None = None
    blank: str = "missing"
    absent: str | None = None
    date_format: str | None = None
    weeks: str | None = None
    year: int | None = None
    time_unit: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    real: bool | Names = False
    stream: str = "cases"
    reported: str | None = None

    def __post_init__(self) -> None:
        for name in ("time", "columns", "strata", "real"):
            object.__setattr__(self, name, _as_tuples(getattr(self, name)))
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                require_known(format_option(name), [str(value)], choices)
        for name in (
            "latest",
            "date_format",
            "thousands",
            "encoding",
            "sheet",
            "stream",
            "reported",
        ):
            self._require(name, isinstance(getattr(self, name), str | None), "text")
        for name in ("where", "exclude"):
            value = getattr(self, name)
            is_valid = value is None or (isinstance(value, Mapping) and _are_names(list(value)))
            self._require(name, is_valid, "a mapping from columns to their values")
        for name in ("first", "last", "start", "as_of"):
            kinds = Real | str | datetime.date | np.datetime64 | np.ndarray | None
            value = getattr(self, name)
            self._require(
                name, isinstance(value, kinds) and not getattr(value, "ndim", 0), "one time"
            )
        self._require("time", self.time is None or _are_names(self.time, 1), "columns' names")
        self._require("strata", _are_names(self.strata), "columns' names")
        groups = self.columns.values() if isinstance(self.columns, Mapping) else [self.columns]
        is_valid = bool(groups) and all(_are_names(group, 1) for group in groups)
        self._require("columns", self.columns is None or is_valid, "columns' names")
        mark = self.thousands or ","
        self._require("thousands", len(mark) == 1 and not mark.isalnum(), "one mark, such as '.'")
        if self.year is not None:
            require_count(format_option("year"), self.year, least=1600, most=2199)
        is_length = isinstance(self.lead_in, Real) and 0 <= self.lead_in < 1e6
        self._require("lead_in", is_length, "a length of at least 0")
        if self.first_total and not self.cumulative:
            raise InputError(
                f"{format_option('first_total')} needs {format_option('cumulative', True)}."
            )
        if self.per in DAYS_IN and self.cumulative:
            raise InputError(f"Running totals are not averages. Leave {format_option('per')} out.")

    def _require(self, name: str, is_valid: bool, wanted: str) -> None:
        """Raise an error that says what the option takes, unless ``is_valid``."""
        if not is_valid:
            raise InputError(f"{format_option(name)} takes {wanted}, not {getattr(self, name)!r}.")

    @property
    def asks_for_versions(self) -> bool:
        """Whether an option is set that needs a column to date the versions of each count."""
        return self.as_of is not None or self.revisions == "add"

    def window_of(self, stream: str) -> Window:
        return self.window.get(stream) if isinstance(self.window, Mapping) else self.window


def _as_tuples(names: object) -> object:
    """Turn any iterable of names, such as a data frame's ``columns``, into a tuple.

    A single name stays as it is, and a mapping has each of its values converted.
    """
    if isinstance(names, Mapping):
        return {key: _as_tuples(group) for key, group in names.items()}
    return tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else names


def _are_names(names: object, least: int = 0) -> bool:
    """Whether ``names`` is one string, or a collection of at least ``least`` strings."""
    if not isinstance(names, Collection) or isinstance(names, str):
        return isinstance(names, str)
    return len(names) >= least and all(isinstance(name, str) for name in names)
