"""What a forecast says, in words: growing or falling, how sure, and what to expect.

The trend compares two periods: the latest whole one in the data, and the second one ahead. A period
is a week for daily incidence, and otherwise one report. The reports in ``workflow`` print these
sentences.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lawpal_jax.analysis.forecast.result import Forecast, summed_to, time_labels

if TYPE_CHECKING:
    import xarray as xr

UNCLEAR = "not clearly set to grow or fall"
# The least probabilities for which a trend is called "very likely" and "likely".
_VERY_LIKELY, _LIKELY = 0.95, 0.75
# With fewer reports, or with less than a week of them, a trend would be the prior's.
_MIN_REPORTS = 4
_NUMBER_WORDS = "no one two three four five six seven eight nine ten eleven twelve".split()
# By the period's length in days.
_PERIOD_NAMES = {1: "day", 7: "week", 28: "month", 29: "month", 30: "month", 31: "month"}


def format_rounded(value: float) -> str:
    """A number as text, rounded to the two or three figures that a forecast can support."""
    if value == 0 or not math.isfinite(value):
        return "0" if value == 0 else "unknown"
    if abs(value) < 100:
        return f"{value:.0f}" if abs(value) >= 10 or value % 1 == 0 else f"{value:.2g}"
    return f"{float(f'{value:.3g}'):,.0f}"


def format_percent(share: float) -> str:
    """A probability as a whole percentage that never claims certainty."""
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"


def describe_trend(rise: float, fall: float) -> str:
    """A phrase such as "likely to grow", from the probabilities of a rise and of a fall."""
    probability, direction = max((rise, "grow"), (fall, "fall"))
    if probability < _LIKELY:
        return UNCLEAR
    return f"{'very ' * (probability >= _VERY_LIKELY)}likely to {direction}"


class Period(NamedTuple):
    """A stream's value over one period, such as a week."""

    end: str
    """The label of the period's last report."""
    values: np.ndarray
    """The value in each of the forecast's samples or, for a period of the data, one number."""

    def quantile(self, level: float) -> str:
        """A quantile as text. It uses the rule of the forecast's table, so that the two agree."""
        return format_rounded(float(np.quantile(self.values, level, method="inverted_cdf")))

    @property
    def expected(self) -> str:
        """The median, as text."""
        return self.quantile(0.5)

    @property
    def interval(self) -> str:
        """The central 90% interval, as text."""
        return f"{self.quantile(0.05)} to {self.quantile(0.95)}"


class Outlook(NamedTuple):
    """One stream's recent and forecast values, and the sentences that describe them."""

    name: str
    span: str
    """The words that come before a period's end, such as "the week to" or "the report of"."""
    last: Period | None
    """The latest whole period, with its late reports. None if there are no counts."""
    reported: float
    """How much of ``last`` has been reported so far."""
    soon: Period
    """The second period ahead, which is far enough for a trend to show through the noise."""
    furthest: Period
    """The last whole period of the forecast."""
    is_too_short: bool = False
    """Whether there are too few reports to show a trend."""
    quiet_for: str = ""
    """How long every report has been 0, if that is two periods or more."""

    @property
    def chances(self) -> tuple[float, float]:
        """The probabilities that the period ``soon`` is above ``last``, and that it is below."""
        last = np.nan if self.last is None else self.last.values
        return float(np.mean(self.soon.values > last)), float(np.mean(self.soon.values < last))

    @property
    def trend(self) -> str:
        """The trend as a short phrase, or the reason that there is none."""
        if self.last is None:
            return "without counts"
        if self.quiet_for:
            return f"at 0 for {self.quiet_for}"
        return "too few to show a trend" if self.is_too_short else describe_trend(*self.chances)

    @property
    def headline(self) -> str:
        """The trend as one sentence."""
        if self.last is None:
            return f"There is no count of {self.name} to compare the forecast with."
        if self.quiet_for:
            return f"Every report of {self.name} has been 0 for {self.quiet_for}."
        if self.is_too_short:
            return (
                f"There are too few reports of {self.name} to say whether they will grow or fall."
            )
        return f"Reports of {self.name} are {self.trend}."

    @property
    def sentences(self) -> list[str]:
        """The figures behind the headline: the latest period, and what to expect ahead."""
        sentences, (rise, fall) = [], self.chances
        if self.is_too_short:
            sentences.append("The forecast rests mostly on the priors.")
        elif self.last is not None and not self.quiet_for:
            count = (
                f"{self.reported:,.0f}"
                if abs(self.reported) >= 10
                else format_rounded(self.reported)
            )
            had = f"had {count}"
            # Late reports are mentioned only if they change the count by over 3%.
            if abs(self.last.values - self.reported) > 0.03 * abs(self.reported):
                had = f"will have about {self.last.expected} once late reports are in"
            sentences.append(
                f"{self.span.capitalize()} {self.last.end} {had}. The chance that {self.span} "
                f"{self.soon.end} has {'more' if rise > fall else 'fewer'} is "
                f"{format_percent(max(rise, fall))}."
            )
        for period in {period.end: period for period in (self.soon, self.furthest)}.values():
            sentences.append(
                f"For {self.span} {period.end}, expect about {period.expected}, with a 90% "
                f"interval of {period.interval}."
            )
        return sentences


def _last_period(values: np.ndarray, lengths: np.ndarray, period_length: int) -> slice | None:
    """The rows of the latest whole period that has no missing report, or None if there is none.

    ``lengths`` are those of the reports' windows. They and ``period_length`` are in units of the
    forecast's windows.
    """
    edges = np.append(0, np.cumsum(lengths))
    for end in range(len(values), 0, -1):
        start = (
            end - 1
            if period_length == 1
            else int(np.searchsorted(edges, edges[end] - period_length - 1e-6))
        )
        is_whole = np.isclose(edges[end] - edges[start], period_length)
        if is_whole and np.isfinite(values[start:end]).all():
            return slice(start, end)
    return None


def _describe_zero_run(
    values: np.ndarray, lengths: np.ndarray, period_length: int, period_name: str | None
) -> str:
    """How long every report has been 0, such as "three weeks", or "" if under two periods."""
    first_zero = np.flatnonzero(np.nan_to_num(values)).max(initial=-1) + 1
    count = int(lengths[first_zero:][values[first_zero:] == 0].sum() + 1e-6) // period_length
    if period_name is None or count < 2:
        return ""
    return f"{_NUMBER_WORDS[count] if count < len(_NUMBER_WORDS) else count} {period_name}s"


def outlook(forecast: Forecast, name: str, is_incidence: bool, **where: str) -> Outlook:
    """Summarise one stream of a forecast. ``where`` selects labels, such as one unit of a batch.

    Counts are added up over the strata, and other values are averaged. Daily incidence is taken by
    the week.
    """
    is_count = forecast.kinds.get(name, "count") in ("count", "positives")

    def over_strata(array: xr.DataArray) -> xr.DataArray:
        total = summed_to(array, "sample", "time")
        return total if is_count else total * (total.size / array.size)

    future, past, as_reported = (
        over_strata(arrays[name].sel(where))
        for arrays in (forecast.counts, forecast.history | forecast.completed, forecast.history)
    )
    times = np.concatenate([past["time"].values[-1:], future["time"].values])
    is_dated = times.dtype.kind == "M"
    spacing_in_days = int(np.diff(times)[-1] / np.timedelta64(1, "D")) if is_dated else 0
    # The lengths of the past windows, in units of the forecast's. Only daily ones can be joined to
    # make up a longer period.
    lengths = np.ones(len(past))
    if spacing_in_days == 1 and name in forecast.windows and is_incidence:
        span_in_days = np.diff(past["time"].values) / np.timedelta64(1, "D")
        windows = forecast.windows[name]
        lengths = windows * (np.min(span_in_days / windows[1:]) if len(past) > 1 else 1 / windows)
    known_lengths = lengths[np.isfinite(as_reported.values)]
    has_a_week_each_way = min(lengths.sum(), len(times) - 1) >= 7
    period_length = 7 if is_incidence and spacing_in_days == 1 and has_a_week_each_way else 1
    # A sample every few days makes no whole week.
    if _last_period(past.values, lengths, period_length) is None:
        period_length = 1
    span = "the report at time" if not is_dated else "the report of"
    if period_name := _PERIOD_NAMES.get(spacing_in_days * period_length) if is_incidence else None:
        span = f"the {period_name} to"

    def period_over(array: xr.DataArray, rows: slice) -> Period:
        label, values = time_labels(array["time"].values[rows])[-1], array.values[..., rows]
        return Period(str(label), values.sum(-1) if is_count else values.mean(-1))

    last, reported = None, math.nan
    if rows := _last_period(past.values, lengths, period_length):
        last, reported = period_over(past, rows), float(period_over(as_reported, rows).values)
        last = last._replace(values=last.values.round()) if is_count else last
    usable_reports = (len(times) - 1) // period_length * period_length
    soon, furthest = (
        period_over(future, slice(end - period_length, end))
        for end in (min(2 * period_length, usable_reports), usable_reports)
    )
    is_too_short = len(known_lengths) < _MIN_REPORTS or (
        spacing_in_days == 1 and known_lengths.sum() < 7
    )
    quiet_for = (
        _describe_zero_run(as_reported.values, lengths, period_length, period_name)
        if spacing_in_days * period_length >= 7
        else ""
    )
    return Outlook(name, span, last, reported, soon, furthest, is_too_short, quiet_for)
