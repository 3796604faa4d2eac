"""Describe and plot what ``init`` read from a file, so that the user can spot a misreading.

A count's window is the span of time that it covers.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lawpal_jax.analysis.plotting.canvas import (
    BLUE,
    GREY,
    ORANGE,
    headless,
    panels,
    png_bytes,
    style_axes,
)
from lawpal_jax.cli.starters.answers import Signal
from lawpal_jax.data.calendar import are_month_ends
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.options import Options
from lawpal_jax.data.schedule import Schedule
from lawpal_jax.data.times.periods import SYSTEM_NAMES
from lawpal_jax.data.times.row_times import Times

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# A count is plotted as still coming in while less than this share of it has arrived.
_NEARLY_COMPLETE = 0.95


class ParsedSignal(NamedTuple):
    """One signal, with the file's counts and times, and the options by which they were read."""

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
        """The length of each count's window, in days."""
        return self.schedule.times - self.schedule.starts

    @property
    def usual_length(self) -> float:
        """The median length of a window, in days."""
        return float(np.sort(self.lengths)[len(self.lengths) // 2])


def _days_text(count: float) -> str:
    return "day" if count == 1 else f"{count:g} days"


def _describe_time(parsed: ParsedSignal) -> str:
    """Which columns gave the times, and how they were read."""
    times = parsed.times
    headers = " and ".join(map(repr, parsed.times.headers)) or "the rows' order"
    if times.system:
        return f"{headers}, as {SYSTEM_NAMES[times.system]} weeks"
    if times.are_ends:
        return f"{headers}, as {times.period}s"
    if not times.is_dated:
        hint = " (or give --time-unit week)" * (times.period is None)
        return f"{headers}, as numbered {times.period or 'day'}s{hint}"
    if parsed.signal.column is None or parsed.usual_length == 1:
        return f"{headers}, as dates"
    if np.datetime64(parsed.counts.index[-1], "D") in times.values:
        hint = " (or give --dated start)" * (times.period in (None, "week"))
        return f"{headers}, as each window's last day{hint}"
    return f"{headers}, as each window's first day"


def _describe_spacing(parsed: ParsedSignal) -> str:
    """The usual time between reports, such as "day", "7 days" or "calendar month"."""
    starts = parsed.counts.calendar.origin + parsed.schedule.starts
    is_month = 28 <= parsed.usual_length <= 31 and are_month_ends(starts[len(starts) // 2 :])
    return (
        "calendar month" if parsed.times.is_dated and is_month else _days_text(parsed.usual_length)
    )


def _describe_window(parsed: ParsedSignal) -> str:
    """The usual length of a window, with the range of lengths if they vary."""
    shortest = parsed.lengths.min()
    longest = parsed.lengths.max()
    spacing = _describe_spacing(parsed)
    usual = spacing if spacing[0].isdigit() else f"1 {spacing}"
    return usual if shortest == longest else f"{usual}; from {shortest:g} to {longest:g} days"


def _time_label(parsed: ParsedSignal, time: float) -> str:
    """A time of the model as a date, or as "day 12" if the data have no dates."""
    return parsed.counts.calendar.describe(time).replace("time", "day")


def _describe_row(parsed: ParsedSignal, row: int) -> str:
    """One count, with the first and last day that it covers."""
    schedule = parsed.schedule
    edges = (schedule.starts[row] + 1, schedule.times[row])
    span = " to ".join(dict.fromkeys(_time_label(parsed, edge) for edge in edges))
    count, style = parsed.values[row], ",.0f" if parsed.signal.is_count else "g"
    return f"{span}: {'missing' if np.isnan(count) else format(count, style)}"


def _describe_gaps(parsed: ParsedSignal) -> str:
    """How many counts are missing, cover a longer window than usual, or have no row."""
    schedule, parts = parsed.schedule, []
    holes = schedule.starts[1:] - schedule.times[:-1]
    missing = schedule.times[np.isnan(parsed.values)]
    longer = schedule.times[parsed.lengths >= 2 * parsed.usual_length]
    if missing.size:
        parts.append(f"{missing.size:,} missing, the first on {_time_label(parsed, missing[0])}")
    if longer.size:
        parts.append(
            f"{longer.size:,} bridged by a longer window, "
            f"the first to {_time_label(parsed, longer[0])}"
        )
    if absent := int(np.ceil(holes / parsed.usual_length - 0.2).sum()):
        after = _time_label(parsed, schedule.times[np.argmax(holes > 0)])
        parts.append(
            f"{absent:,} absent, the first after {after}. They count as missing. "
            "If they are zeros, give --absent zero."
        )
    return "; ".join(parts) or "none"


def _origin_of_total(options: Options) -> str:
    """A note of what the counts were derived from, if the file did not hold plain counts."""
    origins = {
        "running totals": options.cumulative,
        "averages": options.per not in (None, "window"),
        "additions": options.revisions == "add",
    }
    return "".join(f", from {origin}" for origin, applies in origins.items() if applies)


def describe(parsed: ParsedSignal) -> str:
    """What was read of one signal, as a sentence and a list of facts."""
    values = parsed.values
    known = int(np.sum(~np.isnan(values)))
    name = parsed.signal.stream if parsed.signal.column is None else repr(parsed.signal.column)
    first, last = (_time_label(parsed, time) for time in parsed.schedule.times[[0, -1]])
    facts = {
        "column": "none: each row is one case" if parsed.signal.column is None else name,
        "time": _describe_time(parsed),
        "window": _describe_window(parsed),
        "first": _describe_row(parsed, 0),
        "last": _describe_row(parsed, -1),
        "total": f"{np.nansum(values):,.0f}" + _origin_of_total(parsed.options),
        "gaps": _describe_gaps(parsed),
    }
    if (shares := parsed.counts.completeness.get(parsed.signal.stream)) is not None:
        latest = ", ".join(f"{share:.0%}" for share in shares[-7:])
        column = parsed.options.reported or parsed.options.latest
        facts["late"] = f"by {column!r}, these shares of the last counts are in: {latest}"
    if not parsed.signal.is_count:
        del facts["total"]
    noun = "count" if parsed.signal.is_count else "value"
    head = (
        f"Read {known} {noun}{'s' * (known != 1)} of {name}, "
        f"one every {_describe_spacing(parsed)}, from {first} to {last}."
    )
    return "\n".join([head, *(f"  {label:<8}{fact}" for label, fact in facts.items())])


def _draw_bars(ax: "Axes", parsed: ParsedSignal) -> None:
    """Draw one signal, with each count as a bar over its window."""
    schedule, labels = parsed.schedule, parsed.counts.calendar.labels
    # A date's label lies at its start, so a bar from the window's first day ends a day later.
    shift = 1 if parsed.times.is_dated else 0
    edges = labels(np.column_stack([schedule.starts, schedule.times]).ravel() + shift)
    # A count that covers several days is spread over them, so that it is not seen as a spike.
    windows_covered = (
        np.maximum(parsed.lengths / parsed.usual_length, 1) if parsed.signal.is_count else 1
    )
    heights = np.repeat(parsed.values / np.round(windows_covered), 2)
    # edges has each window's start and then its end. So even intervals are windows, which are gaps
    # if their count is missing, and odd ones lie between windows.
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
    ax.locator_params("y", integer=parsed.signal.is_count)
    noun = "count" if parsed.signal.is_count else "value"
    title = f"One {noun} every {_describe_spacing(parsed)}" + f". Grey has no {noun}." * bool(
        is_gap.any()
    )
    if (shares := parsed.counts.completeness.get(parsed.signal.stream)) is not None:
        late = np.where(np.repeat(shares, 2) < _NEARLY_COMPLETE, np.nan_to_num(heights), 0)
        ax.fill_between(edges, late, step="post", color=ORANGE, lw=0)
        title += f"{'' if title.endswith('.') else '.'} Orange is still coming in." * bool(
            late.any()
        )
    ax.set_title(title, loc="left", fontsize="medium")
    label = (
        "rise in " * parsed.options.cumulative + (parsed.signal.column or parsed.signal.stream)[:50]
    )
    style_axes(ax, edges, label, legend=False)
    ax.set_xlabel("" if parsed.times.is_dated else "day")


def draw_plot(parsed_signals: list[ParsedSignal]) -> bytes:
    """A PNG with a panel for each signal. Counts are bars, and time without a count is grey."""
    with headless():
        axes = panels(len(parsed_signals))
        for ax, parsed in zip(axes, parsed_signals, strict=True):
            _draw_bars(ax, parsed)
        return png_bytes(axes)
