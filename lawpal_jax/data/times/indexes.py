"""Read the times in the index of a pandas series or data frame, by the same rules as a file's.

``Counts`` uses this when it is given a pandas object.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from lawpal_jax.data.files.frames import from_frame, index_holds_dates
from lawpal_jax.data.options import Options
from lawpal_jax.data.schedule import Window
from lawpal_jax.data.times.finding import time_columns
from lawpal_jax.data.times.parsing import read_times
from lawpal_jax.data.times.windows import place_windows, warn_of_unstated_unit
from lawpal_jax.data.times.words import names_a_time, part_named
from lawpal_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@contextmanager
def errors_suggesting_read_counts() -> Iterator[None]:
    """Within the block, add to each ``InputError`` that options must be given to ``read_counts``.

    This is for callers that take pandas objects, but none of the options that an error may suggest.
    """
    try:
        yield
    except InputError as error:
        raise InputError(
            f"{error} Options go to read_counts, whose result can be passed here."
        ) from None


def holds_times(index: pd.Index) -> bool:
    """Whether a pandas index gives the rows' times, and does not merely label them.

    It does if it holds dates, or has a name such as ``day``. But numbers that count up by 1 are
    only labels, unless they are named as weeks.
    """
    if index.nlevels > 1:
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        return any(index_holds_dates(level) or names_a_time(str(level.name)) for level in levels)
    if index_holds_dates(index) or part_named(str(index.name)) == "week":
        return True
    counts_up = index.dtype.kind in "iuf" and bool(np.all(np.diff(index) == 1))
    return names_a_time(str(index.name)) and not counts_up


def index_windows(index: pd.Index, window: Window, unit: str) -> tuple[np.ndarray, Window]:
    """The times and the window for ``Counts``, read from an index as from a file's column."""
    import pandas as pd

    table, options = from_frame(pd.DataFrame(index=index), "The index"), Options(unit=unit)
    with errors_suggesting_read_counts():
        times = read_times(table, time_columns(table, options) or tuple(table.columns), options)
    warn_of_unstated_unit(times, options, table.source)
    return place_windows(times, window, options)
