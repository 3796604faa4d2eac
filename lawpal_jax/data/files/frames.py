"""Make a ``Table`` from a data frame, a series or a Parquet file.

The values are written out as text, so that the same rules parse them as parse a CSV file. What
pandas knows about periods is kept in ``Table.periods`` and ``Table.period_starts``.
"""

from __future__ import annotations

import io
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lawpal_jax.data.files.layout import make_table
from lawpal_jax.data.files.limits import check_cell_limit, check_size_limit
from lawpal_jax.data.files.table import Column, Table, as_text
from lawpal_jax.data.times.words import is_date_or_period
from lawpal_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# These are pandas' codes for frequencies. Those that end in S label each period by its first day.
_PERIOD_BY_FREQUENCY = {"D": "day", "W": "week", "M": "month", "Q": "quarter", "Y": "year"}
_PERIOD_BY_START_FREQUENCY = {"MS": "month", "QS": "quarter", "YS": "year"}


def _as_column(values: pd.Series) -> Column:
    """A series as a column of text, in which missing values are blank."""
    import pandas as pd
    import pyarrow as pa

    if values.dtype.kind in "iu":
        return Column(pa.array(values).cast(pa.string()).fill_null(""))
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):  # The cells are lists or the like.
        codes, distinct = pd.factorize(values.map(str))
    cells = [as_text(value) for value in np.asarray(distinct.astype(object))]
    # pandas gives a missing value the code -1. Such rows point to a blank that is added at the end.
    return Column.from_cells([*cells, ""], np.where(codes < 0, len(cells), codes))


def index_holds_dates(index: pd.Index) -> bool:
    """Whether an index holds dates or periods, perhaps as text such as ``"2023-W45"``."""
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    return index.dtype.kind not in "iuf" and len(index) > 0 and is_date_or_period(as_text(index[0]))


def _index_to_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Make a column, in front of the others, of each level of the index that has a name or dates.

    A level of dates without a name is called ``date``. A level is skipped if a column has its name.
    """
    import pandas as pd

    index = frame.index
    levels = {}
    for position, name in enumerate(index.names):
        level = index.get_level_values(position)
        name = "date" if name is None and index_holds_dates(level) else name
        if name is not None and name not in frame.columns:
            levels[name] = level
    if not levels:
        return frame
    return pd.concat([pd.DataFrame(levels), frame.reset_index(drop=True)], axis=1)


def from_frame(frame: pd.DataFrame | pd.Series, source: str) -> Table:
    """Make a table from a series, or from a data frame of pandas or of another library.

    A series without a name is called ``cases``. Times of day are dropped, and a pandas period
    becomes its last day. ``source`` names the data in messages.
    """
    import pandas as pd

    if isinstance(frame, pd.Series):
        frame = frame.to_frame(frame.name if isinstance(frame.name, str) else "cases")
    elif not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame({name: list(frame[name]) for name in frame.columns})
    check_cell_limit(frame.size, source)
    names, columns, periods = [], [], {}
    for name, values in _index_to_columns(frame).items():
        names.append(as_text(name))
        if isinstance(values.dtype, pd.PeriodDtype):
            # "W-SUN" becomes "W", "QE-DEC" becomes "Q", and "ME" becomes "M".
            frequency = values.dt.freq.rule_code.partition("-")[0].removesuffix("E")
            if frequency not in _PERIOD_BY_FREQUENCY or values.dt.freq.n != 1:
                raise InputError(
                    f"{source}: the periods of {names[-1]!r} must be days, weeks, months, quarters "
                    f"or years, not {values.dtype}."
                )
            periods[names[-1]], values = _PERIOD_BY_FREQUENCY[frequency], values.dt.end_time
        if values.dtype.kind == "M":
            values = values.dt.tz_localize(None).dt.normalize()
        columns.append(_as_column(values))
    # An index from resample("MS") labels each month by its first day, and its frequency says so.
    start_period = _PERIOD_BY_START_FREQUENCY.get(
        str(getattr(frame.index, "freqstr", None)).partition("-")[0]
    )
    period_starts = {names[0]: start_period} if start_period and len(names) > frame.shape[1] else {}
    table = make_table(source, names, columns, np.arange(len(frame)) + 1)
    return replace(table, periods=periods, period_starts=period_starts)


def from_parquet(raw: bytes, source: str) -> Table:
    """Read a Parquet file's bytes as a table, if its metadata show that it is within the limits."""
    import pyarrow
    import pyarrow.parquet

    try:
        metadata = pyarrow.parquet.read_metadata(io.BytesIO(raw))
        check_cell_limit(metadata.num_rows * metadata.num_columns, source)
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        check_size_limit(sum(group.total_byte_size for group in groups), source)
        # A cell that holds a list has many values, so the values are counted as well as the cells.
        value_counts = (
            group.column(index).num_values for group in groups for index in range(group.num_columns)
        )
        check_cell_limit(sum(value_counts), source)
        # With dictionary encoding, a long text that every row repeats is held in memory only once.
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw), read_dictionary=metadata.schema.names)
        frame = file.read().to_pandas()
    except InputError:
        raise
    except Exception as error:  # Damaged metadata fails in many ways.
        raise InputError(f"{source} is not a readable Parquet file: {error}") from None
    return from_frame(frame, source)
