"""The keys of a config and their types, as pydantic models, and the reading of its TOML.

``Config`` is the whole file, and the other classes are its tables. docs/commands.md explains the
keys. Nothing here imports JAX.
"""

import datetime
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError, field_validator, model_validator

from lawpal_jax.data.advice import advice_dialect
from lawpal_jax.data.files.encodings import decode
from lawpal_jax.errors import InputError, require_known

TimePoint = float | str | datetime.date
Label = str | int | datetime.date
MAX_CONFIG_BYTES = 2**20


class Section(BaseModel):
    """A table of a config. Unknown keys and values of the wrong type are refused."""

    model_config = ConfigDict(extra="forbid", strict=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: object) -> object:
        if isinstance(values, dict):
            require_known("key", values, cls.model_fields)
        return values

    def explicit_values(self, *names: str) -> dict[str, Any]:
        """The keys that the config sets explicitly, with their values: all, or among ``names``."""
        return {n: getattr(self, n) for n in self.model_fields_set if not names or n in names}


class ModelSection(Section):
    """``[model]``: a catalog model, or a function in a Python file, and its keyword arguments."""

    catalog: str | None = None
    file: str | None = None
    function: str = "model"
    options: dict[str, Any] = {}

    @model_validator(mode="after")
    def _require_one_source(self) -> "ModelSection":
        if (self.catalog is None) == (self.file is None):
            raise ValueError("Give either catalog or file.")
        return self


class DataSection(Section):
    """``[data]``: a file or a published data set, and how to read it.

    ``covariates``, ``id`` and ``state`` are for ``read_individuals``. Most other keys are
    arguments of ``read_counts`` or ``read_line_list``.
    """

    dataset: str | None = None
    file: str | None = None
    line_list: bool = False
    covariates: str | None = None
    id: str = "id"
    state: str = "state"
    time: str | list[str] | None = None
    columns: str | list[str] | dict[str, str | list[str]] | None = None
    strata: str | list[str] = []
    where: dict[str, Label | list[Label]] | None = None
    exclude: dict[str, Label | list[Label]] | None = None
    latest: str | None = None
    as_of: TimePoint | None = None
    revisions: str | None = None
    reported: str | None = None
    add_up: bool = False
    first: TimePoint | None = None
    last: TimePoint | None = None
    window: float | str | list[float] | dict[str, float | str | list[float]] | None = None
    start: TimePoint | None = None
    lead_in: float = 0
    unit: str = "day"
    dated: str = "end"
    completeness: list[float] | None = None
    cumulative: bool = False
    first_total: str | None = None
    per: str | None = None
    negative: str = "error"
    missing: Label | list[Label] = []
    zero: Label | list[Label] = []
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

    @model_validator(mode="after")
    def _require_one_source(self) -> "DataSection":
        if self.dataset is not None and self.file is not None:
            raise ValueError("Give dataset or file, not both.")
        return self


class ParameterEntry(Section):
    """One entry of ``[parameters]``, such as ``q = { value = 0.5, prior = "Beta(2, 2)" }``.

    In a batch, ``column`` names a column with each unit's value. It is in the table of counts,
    or in ``file`` if that is given.
    """

    value: float | list[Any] | None = None
    published: str | None = None
    prior: str | None = None
    column: str | None = None
    file: str | None = None
    support: Literal["real", "positive", "unit_interval", "simplex"] | list[float] | None = None

    @model_validator(mode="after")
    def _require_one_source(self) -> "ParameterEntry":
        if (self.value is None) == (self.published is None):
            raise ValueError("Give a value, or else the name of some published estimates.")
        if self.file is not None and self.column is None:
            raise ValueError("file needs column, which names the one that holds the values.")
        return self


class FitSection(Section):
    """``[fit]``: the settings of the samplers and optimisers. Each kind of fit takes some."""

    starts: int | None = None
    chains: int | None = None
    warmup: int | None = None
    draws: int | None = None
    target_accept: float | None = None
    max_tree_depth: int | None = None
    iterations: int | None = None
    algorithm: str | None = None
    surrogate: str | None = None
    walk_sd: float | dict[str, float] | None = None


class Config(Section):
    """A whole config file."""

    method: dict[str, Any] = {"name": "lawpal"}
    model: ModelSection
    data: DataSection = DataSection()
    parameters: dict[str, ParameterEntry]
    fit: FitSection = FitSection()

    @field_validator("method", mode="before")
    @classmethod
    def _expand_bare_name(cls, method: object) -> object:
        """Read ``method = "pal"`` as ``method = { name = "pal" }``."""
        if isinstance(method, dict) and not isinstance(method.get("name"), str):
            raise ValueError("The method needs a name.")
        return {"name": method} if isinstance(method, str) else method

    @field_validator("parameters", mode="before")
    @classmethod
    def _expand_bare_values(cls, entries: object) -> object:
        """Read a parameter written ``n = 1000`` as ``n = { value = 1000 }``."""
        if not isinstance(entries, dict):
            return entries
        return {n: e if isinstance(e, dict) else {"value": e} for n, e in entries.items()}


def read_config_text(path: Path) -> str:
    """The text of a config file, in UTF-8 or else in the encoding that is detected."""
    try:
        if path.stat().st_size > MAX_CONFIG_BYTES:
            raise InputError(f"{path} is over 1 MiB, the limit for a config.")
        raw = path.read_bytes()
        with suppress(UnicodeDecodeError):  # TOML is UTF-8, so most configs need no detector.
            if b"\x00" not in raw:  # Zero bytes suggest UTF-16, which may also be valid UTF-8.
                return raw.decode("utf-8-sig")
        with advice_dialect("config", ()):
            # A config cannot name its encoding, so Latin letters are always taken as cp1252.
            return decode(raw, path, without=("cp1250", "cp1254", "cp1257", "cp850", "mac-roman"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def parse_config(text: str, path: Path) -> Config:
    """Parse and validate a config's text. An error names the file and the first key at fault."""
    try:
        return Config.model_validate(tomllib.loads(text))
    except ValidationError as error:
        first = error.errors()[0]
        # Keep ``data.window`` or ``parameters.q.value``. Beyond that, pydantic names union members.
        depth = 3 if first["loc"][:1] == ("parameters",) else 2
        key = ".".join(str(part) for part in first["loc"][:depth])
        problem = first["msg"].removeprefix("Value error, ")
        raise InputError(f"{path}{f', key {key}' if key else ''}: {problem}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
