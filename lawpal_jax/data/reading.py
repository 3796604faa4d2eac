"""Read counts from wide or long tables, and from line lists, which have a row for each case.

Both public functions gather their arguments in an ``Options``, and then take three steps, which
are in ``readers/``: open the table and choose its rows, find each row's time, and count.
docs/data.md has examples of the files that they read.
"""

from collections.abc import Mapping
from typing import Literal

from lawpal_jax.data.calendar import TimePoint
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.files.opening import Source
from lawpal_jax.data.options import DAY, END, ColumnChoice, Labels, Options
from lawpal_jax.data.readers.counting import count_rows
from lawpal_jax.data.readers.line_lists import count_events
from lawpal_jax.data.readers.rows import open_table, read_count_rows, read_event_rows
from lawpal_jax.data.schedule import Window
from lawpal_jax.model.parts import Names


def read_counts(
    source: Source,
    *,
    time: Names | None = None,
    columns: ColumnChoice = None,
    strata: Names = (),
    where: Mapping[str, Labels] | None = None,
    exclude: Mapping[str, Labels] | None = None,
    latest: str | None = None,
    as_of: TimePoint | None = None,
    revisions: Literal["replace", "add"] | None = None,
    add_up: bool = False,
    first: TimePoint | None = None,
    last: TimePoint | None = None,
    window: Window | Mapping[str, Window] | None = None,
    start: TimePoint | None = None,
    lead_in: float = 0,
    unit: str = DAY,
    dated: str = END,
    cumulative: bool = False,
    first_total: Literal["count", "baseline"] | None = None,
    per: Literal["day", "week", "window"] | None = None,
    negative: Literal["error", "missing"] = "error",
    missing: Labels = (),
    zero: Labels = (),
    false_zeros: Literal["auto", "missing", "carried", "none"] | None = None,
    blank: Literal["missing", "zero"] = "missing",
    absent: Literal["missing", "zero"] | None = None,
    date_format: str | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    year: int | None = None,
    time_unit: Literal["day", "week"] | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    real: bool | Names = False,
) -> Counts:
    """Read counts from CSV, TSV, R's files, xlsx, Parquet, an archive of one, or pandas.

    Args:
        source: A path, a data frame or a series.
        time: The column of dates, weeks, months or numbers; or several, such as
            ``["year", "week"]``. By default, what the headers and cells show to be the time.
        columns: The columns of counts; or a mapping from each stream to its column, or to its
            columns in the order of its strata. By default, every column of numbers is a stream,
            and columns named like ``cases[child]`` join into one.
        strata: In a long table, the columns that hold the strata's labels.
        where: Keep the rows with these values, such as ``{"region": ["North", "East"]}``.
        exclude: Leave out the rows with these values, such as ``{"age": "all"}``.
        latest: The column that dates each version of a count, or that gives its delay. The newest
            version is kept.
        as_of: Leave out the versions after this date. ``latest`` is then ``"as_of"`` by default.
        revisions: Whether each version replaces the count, or holds only what is to be added to
            it. By default it replaces it, with a warning if the revisions look like additions.
        add_up: Whether to add up the rows that share a time and a stratum.
        first: The earliest date, week, month or number to keep.
        last: The latest date, week, month or number to keep.
        window: As for ``Counts``.
        start: As for ``Counts``.
        lead_in: Unless ``start`` is given, the model starts this long before the first window, in
            its own unit of time. A reporting delay starts empty, and needs that time to fill.
        unit: The model's unit of time, ``"day"`` or ``"week"``, for dates and numbered weeks.
            If it is not given, numbered weeks without a year are the model's own time.
        dated: Whether a row carries the ``"end"`` of its window or the ``"start"``. If it is not
            given, a header such as ``week_start`` decides.
        cumulative: Whether the numbers are running totals.
        first_total: Whether the first total is the first window's count or only a baseline. By
            default it is a baseline if it exceeds the next count, and also exceeds 10 plus twice
            the mean of the next 1, 2 or 3 counts.
        per: ``"day"`` or ``"week"`` if the numbers are averages over that time. Each is scaled to
            its window and rounded. By default each is the count of its ``"window"``, with a
            warning if the header says otherwise.
        negative: Whether a negative count, or a falling total, is an error or is passed over.
        missing: The file's own marks for a missing count, such as ``["-", "<5"]``.
        zero: The file's own marks for 0, such as ``"-"``.
        false_zeros: How to read a 0 that may mean that nothing was reported. ``"missing"`` makes
            every 0 missing, and ``"carried"`` lets the next count cover its window too. ``"auto"``
            treats only weekdays that usually have no report, and zeros amid large counts, in those
            ways, and a warning says which. The default, ``"none"``, takes every 0 as real.
        blank: Whether an empty cell is a missing count or 0.
        absent: Whether a time without a row is a missing count or 0. By default it is missing, but
            if a sum under ``add_up`` lacks some of its rows, you are asked to choose.
        date_format: A ``strptime`` format, or ``"serial"`` for a spreadsheet's day numbers.
        weeks: The system that numbers the weeks, where the file does not show which.
        year: The year of the first week or month, where the file has only their numbers.
        time_unit: Whether times that are plain numbers are days or weeks, where the header does
            not say.
        thousands: The character that groups digits, where that is ambiguous.
        encoding: The text's encoding. By default it is detected, and a warning names any but UTF-8.
        sheet: Which of several sheets, R data frames or files in a zip to read.
        real: As for ``Counts``.

    Returns:
        The counts in order of time, each dated by the last day of its window.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"date": ["2024-01-06", "2024-01-13"], "cases": [3, 8]})
        >>> lp.read_counts(table)
        Counts(cases: (2,); 2024-01-06 to 2024-01-13)
    """
    options = Options(**{name: value for name, value in locals().items() if name != "source"})
    return count_rows(read_count_rows(open_table(source, options), options), options)


def read_line_list(
    source: Source,
    *,
    time: Names | None = None,
    reported: str | None = None,
    as_of: TimePoint | None = None,
    stream: str = "cases",
    strata: Names = (),
    where: Mapping[str, Labels] | None = None,
    exclude: Mapping[str, Labels] | None = None,
    first: TimePoint | None = None,
    last: TimePoint | None = None,
    window: float | str = 1,
    start: TimePoint | None = None,
    lead_in: float = 0,
    unit: str = DAY,
    missing: Labels = (),
    date_format: str | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    year: int | None = None,
    time_unit: Literal["day", "week"] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Counts:
    """Count a table with one row per event into windows. A window without events counts 0.

    Rows without a time are left out, and a warning says how many.

    Args:
        source: A path or a data frame.
        time: As for ``read_counts``.
        reported: The column of the days on which the events were reported. The counts then run to
            the last of those days, and have the completeness that the delays suggest.
        as_of: Leave out the events that were reported after this day. It needs ``reported``.
        stream: The name of the counts.
        strata: As for ``read_counts``.
        where: As for ``read_counts``.
        exclude: As for ``read_counts``.
        first: Where the first window opens. By default, at the earliest event.
        last: Where the last window closes, by default at the latest event. If that cuts it short,
            it is kept as a shorter window.
        window: A length, or ``"week"`` or ``"month"`` for those of the calendar. A week ends on
            Sunday, or with ``weeks="mmwr"`` on Saturday.
        start: As for ``read_counts``.
        lead_in: As for ``read_counts``.
        unit: As for ``read_counts``.
        missing: The file's own marks for an unknown time.
        date_format: As for ``read_counts``.
        weeks: As for ``read_counts``.
        year: As for ``read_counts``.
        time_unit: As for ``read_counts``.
        encoding: As for ``read_counts``.
        sheet: As for ``read_counts``.

    Returns:
        The number of events in each window, by stratum if ``strata`` are named.
    """
    options = Options(**{name: value for name, value in locals().items() if name != "source"})
    return count_events(read_event_rows(open_table(source, options), options), options)
