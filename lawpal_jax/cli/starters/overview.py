"""What ``init`` understood of a file, in words and as a plot."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lawpal_jax.analysis.plotting.canvas import (
    BLUE,
    GREY,
    ORANGE,
    finish,
    headless,
    panels,
    png_bytes,
)
from lawpal_jax.cli.starters.answers import Signal
from lawpal_jax.data.calendar import are_month_ends
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.options import Options
from lawpal_jax.data.schedule import Schedule
from lawpal_jax.data.times.axis import Times
from lawpal_jax.data.times.periods import SYSTEM_NAMES

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NEARLY_COMPLETE = 0.95


class Understood(NamedTuple):
    """One signal, among all the counts that were read."""

    counts: Counts
    times: Times
    options: Options
    signal: Signal

    @property
    def values(self) -> np.ndarray:
        return self.counts[self.signal.stream]

    @property
    def schedule(self) -> Schedule:
        return self.counts.schedules[self.signal.stream]

    @property
    def lengths(self) -> np.ndarray:
        return self.schedule.times - self.schedule.starts

    @property
    def usual_length(self) -> float:
        return float(np.sort(self.lengths)[len(self.lengths) // 2])


def _days(count: float) -> str:
    return "day" if count == 1 else f"{count:g} days"


def _time(read: Understood) -> str:
    times, named = read.times, " and ".join(map(repr, read.times.headers)) or "the rows' order"
    if times.system:
        return f"{named}, as {SYSTEM_NAMES[times.system]} weeks"
    if times.are_ends:
        return f"{named}, as {times.period}s"
    if not times.is_dated:
        other = " (or give --time-unit week)" * (times.period is None)
        return f"{named}, as numbered {times.period or 'day'}s{other}"
    if read.signal.column is None or read.usual_length == 1:
        return f"{named}, as dates"
    if np.datetime64(read.counts.index[-1], "D") in times.values:
        other = " (or give --dated start)" * (times.period in (None, "week"))
        return f"{named}, as each window's last day{other}"
    return f"{named}, as each window's first day"


def _spacing(read: Understood) -> str:
    starts = read.counts.calendar.origin + read.schedule.starts
    is_month = 28 <= read.usual_length <= 31 and are_month_ends(starts[len(starts) // 2 :])
    return "calendar month" if read.times.is_dated and is_month else _days(read.usual_length)


def _window(read: Understood) -> str:
    shortest, longest, spacing = read.lengths.min(), read.lengths.max(), _spacing(read)
    usual = spacing if spacing[0].isdigit() else f"1 {spacing}"
    return usual if shortest == longest else f"{usual}; from {shortest:g} to {longest:g} days"


def _when(read: Understood, time: float) -> str:
    return read.counts.calendar.describe(time).replace("time", "day")


def _row(read: Understood, row: int) -> str:
    schedule = read.schedule
    edges = (schedule.starts[row] + 1, schedule.times[row])
    span = " to ".join(dict.fromkeys(_when(read, edge) for edge in edges))
    count, style = read.values[row], ",.0f" if read.signal.is_count else "g"
    return f"{span}: {'missing' if np.isnan(count) else format(count, style)}"


def _gaps(read: Understood) -> str:
    schedule, parts = read.schedule, []
    holes = schedule.starts[1:] - schedule.times[:-1]
    missing = schedule.times[np.isnan(read.values)]
    longer = schedule.times[read.lengths >= 2 * read.usual_length]
    if missing.size:
        parts.append(f"{missing.size:,} missing, the first on {_when(read, missing[0])}")
    if longer.size:
        parts.append(
            f"{longer.size:,} bridged by a longer window, the first to {_when(read, longer[0])}"
        )
    if absent := int(np.ceil(holes / read.usual_length - 0.2).sum()):
        after = _when(read, schedule.times[np.argmax(holes > 0)])
        parts.append(
            f"{absent:,} absent, the first after {after}. They count as missing. "
            "If they are zeros, give --absent zero."
        )
    return "; ".join(parts) or "none"


def _origin_of_total(options: Options) -> str:
    origins = {
        "running totals": options.cumulative,
        "averages": options.per not in (None, "window"),
        "additions": options.revisions == "add",
    }
    return "".join(f", from {words}" for words, holds in origins.items() if holds)


def describe(read: Understood) -> str:
    values = read.values
    known = int(np.sum(~np.isnan(values)))
    name = read.signal.stream if read.signal.column is None else repr(read.signal.column)
    first, last = (_when(read, time) for time in read.schedule.times[[0, -1]])
    facts = {
        "column": "none: each row is one case" if read.signal.column is None else name,
        "time": _time(read),
        "window": _window(read),
        "first": _row(read, 0),
        "last": _row(read, -1),
        "total": f"{np.nansum(values):,.0f}" + _origin_of_total(read.options),
        "gaps": _gaps(read),
    }
    if (shares := read.counts.completeness.get(read.signal.stream)) is not None:
        latest = ", ".join(f"{share:.0%}" for share in shares[-7:])
        column = read.options.reported or read.options.latest
        facts["late"] = f"by {column!r}, these shares of the last counts are in: {latest}"
    if not read.signal.is_count:
        del facts["total"]
    noun = "count" if read.signal.is_count else "value"
    head = (
        f"Read {known} {noun}{'s' * (known != 1)} of {name}, one every {_spacing(read)}, "
        f"from {first} to {last}."
    )
    return "\n".join([head, *(f"  {label:<8}{fact}" for label, fact in facts.items())])


def _draw_bars(ax: "Axes", read: Understood) -> None:
    schedule, labels = read.schedule, read.counts.calendar.labels
    # A date's label lies at its start, so a bar from the window's first day ends a day later.
    shift = 1 if read.times.is_dated else 0
    edges = labels(np.column_stack([schedule.starts, schedule.times]).ravel() + shift)
    # A count that covers several days is spread over them, so that it is not seen as a spike.
    spread = np.maximum(read.lengths / read.usual_length, 1) if read.signal.is_count else 1
    heights = np.repeat(read.values / np.round(spread), 2)
    is_gap = np.isnan(heights[:-1])
    is_gap[1::2] = schedule.starts[1:] > schedule.times[:-1]
    heights[1:-1:2][is_gap[1::2]] = 0
    ax.fill_between(edges, np.nan_to_num(heights), step="post", color=BLUE, lw=0)
    if is_gap.any():
        gaps, whole_height = np.append(is_gap, 0), ax.get_xaxis_transform()
        ax.fill_between(
            edges, gaps, step="post", color=GREY, alpha=0.2, lw=0, transform=whole_height
        )
    ax.set_ylim(bottom=min(np.nanmin(heights), 0))
    ax.locator_params("y", integer=read.signal.is_count)
    noun = "count" if read.signal.is_count else "value"
    title = f"One {noun} every {_spacing(read)}" + f". Grey has no {noun}." * bool(is_gap.any())
    if (shares := read.counts.completeness.get(read.signal.stream)) is not None:
        late = np.where(np.repeat(shares, 2) < _NEARLY_COMPLETE, np.nan_to_num(heights), 0)
        ax.fill_between(edges, late, step="post", color=ORANGE, lw=0)
        title += f"{'' if title.endswith('.') else '.'} Orange is still coming in." * bool(
            late.any()
        )
    ax.set_title(title, loc="left", fontsize="medium")
    label = "rise in " * read.options.cumulative + (read.signal.column or read.signal.stream)[:50]
    finish(ax, edges, label, legend=False)
    ax.set_xlabel("" if read.times.is_dated else "day")


def draw_plot(reads: list[Understood]) -> bytes:
    """Each count as a bar over its window, and the time without a count in grey."""
    with headless():
        axes = panels(len(reads))
        for ax, read in zip(axes, reads, strict=True):
            _draw_bars(ax, read)
        return png_bytes(axes)
