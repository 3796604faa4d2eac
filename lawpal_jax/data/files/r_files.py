"""Data frames from R's .rds and .rda files."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.data.advice import remedy
from lawpal_jax.data.files.limits import expanded
from lawpal_jax.errors import InputError, require_known

if TYPE_CHECKING:
    import pandas as pd

SUFFIXES = (".rds", ".rda", ".rdata")


def _dates(days: np.ndarray, _: Mapping[str, object]) -> np.ndarray:
    return np.floor(np.ma.filled(days.astype(float), np.nan)).astype("datetime64[D]")


def _clock_times(seconds: np.ndarray, attributes: Mapping[str, np.ndarray]) -> np.ndarray:
    """As the clock read in their own time zone, or in UTC if they have none."""
    import pandas as pd

    zone = str(np.ravel(attributes.get("tzone", ""))[0]) or "UTC"
    moments = pd.to_datetime(np.asarray(seconds, float), unit="s", utc=True)
    return np.asarray(moments.tz_convert(zone).tz_localize(None))


def read_r_objects(raw: bytes, path: str) -> Any:
    """An .rds file's one object, or an .rda file's by name."""
    import rdata

    classes = rdata.conversion.DEFAULT_CLASS_MAP
    tibbles = dict.fromkeys(["tbl_df", "spec_tbl_df", "data.table"], classes["data.frame"])
    converters: dict[Any, Any] = dict(classes)
    converters.update(tibbles, Date=_dates, POSIXct=_clock_times)
    try:
        parsed = rdata.parser.parse_data(expanded(raw, path))
        return rdata.conversion.convert(parsed, converters)
    except InputError:
        raise
    except Exception as error:  # The parser has no error type of its own.
        raise InputError(f"{path} is not a readable R data file: {error!r}") from None


def _frames_in(item: object, name: str = "") -> dict[str, "pd.DataFrame"]:
    """The data frames at any depth of lists, named as R would reach them."""
    import pandas as pd

    if isinstance(item, pd.DataFrame):
        return {name: item}
    parts: dict[str, object] = {}
    if isinstance(item, dict):
        parts = {f"{name}${key}" if name else str(key): part for key, part in item.items()}
    elif isinstance(item, list):
        parts = {f"{name}[[{place}]]": part for place, part in enumerate(item, 1)}
    return {key: frame for at, part in parts.items() for key, frame in _frames_in(part, at).items()}


def read_r_frame(raw: bytes, path: str, name: str | None) -> "pd.DataFrame":
    """``name`` chooses among the data frames of a file that has several."""
    import pandas as pd

    found = read_r_objects(raw, path)
    if isinstance(found, pd.DataFrame):
        return found
    frames = _frames_in(found)
    if name is None and isinstance(found, dict):  # Those outside any list come first.
        frames = {key: frame for key, frame in frames.items() if key in found} or frames
    # A shell takes "$" for a variable, so the last part of a name will do if it is unique.
    endings = [key for key in frames if key.endswith(f"${name}")]
    name = endings[0] if name not in frames and len(endings) == 1 else name
    if name is not None:
        require_known("data frame", [name], frames, path)
    elif len(frames) > 1:
        advice = remedy("Name one, as in {}.", "sheet", next(iter(frames)))
        raise InputError(f"{path} has several data frames: {', '.join(frames)}.{advice}")
    elif not frames:
        raise InputError(f"{path} holds no data frame.")
    return frames[next(iter(frames)) if name is None else name]
