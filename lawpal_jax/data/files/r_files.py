"""Read R's .rds and .rda files with the library rdata, and find the data frames in them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.data.advice import remedy
from lawpal_jax.data.files.limits import decompress
from lawpal_jax.errors import InputError, require_known

if TYPE_CHECKING:
    import pandas as pd

SUFFIXES = (".rds", ".rda", ".rdata")


def _convert_dates(days: np.ndarray, _: Mapping[str, object]) -> np.ndarray:
    """Convert R's ``Date``, which is a number of days since 1970, to NumPy's dates."""
    return np.floor(np.ma.filled(days.astype(float), np.nan)).astype("datetime64[D]")


def _convert_date_times(seconds: np.ndarray, attributes: Mapping[str, np.ndarray]) -> np.ndarray:
    """Convert R's ``POSIXct``, in seconds since 1970, to clock times in its time zone or in UTC."""
    import pandas as pd

    zone = str(np.ravel(attributes.get("tzone", ""))[0]) or "UTC"
    utc_times = pd.to_datetime(np.asarray(seconds, float), unit="s", utc=True)
    return np.asarray(utc_times.tz_convert(zone).tz_localize(None))


def read_r_objects(raw: bytes, path: str) -> Any:
    """Parse an .rds file into its one object, or an .rda file into a dict of objects by name."""
    import rdata

    classes = rdata.conversion.DEFAULT_CLASS_MAP
    tibbles = dict.fromkeys(["tbl_df", "spec_tbl_df", "data.table"], classes["data.frame"])
    converters: dict[Any, Any] = dict(classes)
    converters.update(tibbles, Date=_convert_dates, POSIXct=_convert_date_times)
    try:
        parsed = rdata.parser.parse_data(decompress(raw, path))
        return rdata.conversion.convert(parsed, converters)
    except InputError:
        raise
    except Exception as error:  # The parser has no error type of its own.
        raise InputError(f"{path} is not a readable R data file: {error!r}") from None


def _find_frames(item: object, name: str = "") -> dict[str, "pd.DataFrame"]:
    """The data frames at any depth of lists, by R's paths, such as ``flu$weekly`` or ``[[2]]``."""
    import pandas as pd

    if isinstance(item, pd.DataFrame):
        return {name: item}
    children: dict[str, object] = {}
    if isinstance(item, dict):
        children = {f"{name}${key}" if name else str(key): child for key, child in item.items()}
    elif isinstance(item, list):
        children = {f"{name}[[{position}]]": child for position, child in enumerate(item, 1)}
    return {
        key: frame
        for child_name, child in children.items()
        for key, frame in _find_frames(child, child_name).items()
    }


def read_r_frame(raw: bytes, path: str, name: str | None) -> "pd.DataFrame":
    """Read one data frame from an R file. If it has several, ``name`` chooses among them."""
    import pandas as pd

    contents = read_r_objects(raw, path)
    if isinstance(contents, pd.DataFrame):
        return contents
    frames = _find_frames(contents)
    if name is None and isinstance(contents, dict):  # Prefer the frames that are not in a list.
        frames = {key: frame for key, frame in frames.items() if key in contents} or frames
    # A shell takes "$" for a variable, so "weekly" will do for "flu$weekly" if it is unique.
    suffix_matches = [key for key in frames if key.endswith(f"${name}")]
    name = suffix_matches[0] if name not in frames and len(suffix_matches) == 1 else name
    if name is not None:
        require_known("data frame", [name], frames, path)
    elif len(frames) > 1:
        advice = remedy("Name one, as in {}.", "sheet", next(iter(frames)))
        raise InputError(f"{path} has several data frames: {', '.join(frames)}.{advice}")
    elif not frames:
        raise InputError(f"{path} holds no data frame.")
    return frames[next(iter(frames)) if name is None else name]
