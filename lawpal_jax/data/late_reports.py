"""How much of the newest counts has arrived, by the chain ladder (Mack 1993).

For each age of count, the share of one version that the version before it held is

    f = sum of u * before  /  sum of u * after,      u = recency / (after + 50),

over the recent versions. Given the later count, the earlier one is binomial, so weights that depend
only on the later one leave f unbiased. With small counts f is Mack's ratio of sums, and with large
ones it is the mean ratio, so that a peak does not outweigh the rest. A count's completeness is the
product of f over its own age and all later ones. It is above 1 where revisions go down.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.calendar import days_in
from lawpal_jax.data.counts import Counts
from lawpal_jax.shapes import Float

_LEAST_VERSIONS, _LEAST_REVISIONS, _LEAST_AGES = 20, 3, 8
DAYS_OF_REVISION = 56
# How fast old revisions are forgotten: in versions, or in days if that is longer.
_HALF_LIFE, _HALF_LIFE_DAYS = 3.0, 10.0
# In versions: the weight of all the units' average, and that of all the weekdays'.
_POOLING, _WEEKDAY_POOLING = 3.0, 0.3
# A count of this size has half the weight of a large one.
_SMALL_COUNT = 50.0
# A ratio counts for at most this factor from the median, and 3 binomial sds besides.
_MOST_DEVIATION = 2.0
# Where this many were expected, a count of 0 was no report.
_FALSE_ZERO = 10.0
# The sds are checked against the errors made this long ago. The days fall on every weekday.
_EARLIER_DAYS, _EARLIER_VERSIONS, _MOST_WIDENING = range(7, 35, 4), range(2, 9), 4.0
# Beyond these, a count says nothing of its final value.
_LEAST_SHARE, _MOST_SHARE = 0.01, 5.0


class Lateness(NamedTuple):
    """By age of count, from the newest, and by unit."""

    shares: Float[np.ndarray, "ages units"]
    sds: Float[np.ndarray, "ages units"]
    """Of the shares' logarithms."""


def versions_to_use(dates: np.ndarray) -> np.ndarray:
    """The latest 20, or those of the last eight weeks if they are more."""
    is_dated = dates.dtype.kind == "M"
    recent = np.sum(dates >= dates[-1] - np.timedelta64(DAYS_OF_REVISION, "D")) if is_dated else 0
    return dates[-max(_LEAST_VERSIONS, int(recent)) :]


def _cleaned(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs that are unknown become zeros, which have no weight, and wild ones are drawn in."""
    is_known = ~np.isnan(before + after)
    before, after = np.where(is_known, before, 0.0), np.where(is_known, after, 0.0)
    if not after.any():
        return 0 * before, after
    expected = np.median(before[after > 0] / after[after > 0]) * after
    is_report = (before > 0) | (expected < _FALSE_ZERO)
    slack = 1.5 * np.sqrt(after + 1)
    low, high = expected / _MOST_DEVIATION - slack, expected * _MOST_DEVIATION + slack
    return np.clip(before, low, high) * is_report, after * is_report


def _development(
    before: Float[np.ndarray, "revisions units"],
    after: Float[np.ndarray, "revisions units"],
    recency: np.ndarray,
    weekdays: np.ndarray,
    period: int,
) -> Float[np.ndarray, "2 period units"]:
    """The logarithm of f and its variance, for each day of the week that a version comes out."""
    before, after = _cleaned(before, after)
    if not after.any():
        return np.zeros((2, period, before.shape[1]))
    scales = recency[:, None] / (after + _SMALL_COUNT)
    weights = scales * after

    def by_unit(sums: np.ndarray) -> np.ndarray:
        pooled = sums.sum() / weights.sum()
        return (sums.sum(0) + _POOLING * pooled) / (weights.sum(0) + _POOLING)

    shares, evidence = by_unit(scales * before)[None], weights.sum(0) + _POOLING
    if period > 1:
        is_on = weekdays == np.arange(period)[:, None]
        evidence = is_on @ weights + _WEEKDAY_POOLING
        shares = (is_on @ (scales * before) + _WEEKDAY_POOLING * shares) / evidence
    # The reporting law has the binomial part of the scatter already.
    fitted = shares[weekdays]
    binomial = np.abs(fitted * (1 - fitted))
    squares = (before - fitted * after) ** 2 / np.maximum(after, 1)
    # A share lies nearer to the revisions behind it than it will to the next.
    leverage = weights / np.broadcast_to(evidence, shares.shape)[weekdays]
    excess = np.maximum(by_unit(scales * (squares / (1 - leverage) ** 2 - binomial)), 0)
    of_estimate = (scales * weights * binomial).sum() / weights.sum() ** 2
    shares = np.maximum(shares, _LEAST_SHARE**2)
    return np.stack([np.log(shares), np.log1p((excess + of_estimate) / shares**2)])


def _newest_reports(history: np.ndarray) -> np.ndarray:
    """In each version, or -1 if it has none."""
    is_out = ~np.isnan(history).all(2)
    return np.where(is_out, np.arange(is_out.shape[1]), -1).max(1)


def _ladder(history: np.ndarray, ages: int, is_daily: bool) -> Lateness | None:
    """The sds take each age's error as independent of the others'."""
    newest = _newest_reports(history)
    advances = np.diff(newest)
    if len(advances) < _LEAST_REVISIONS:
        return None
    stride = int(np.sort(advances)[len(advances) // 2])
    pairs = np.flatnonzero(advances == stride)
    if len(pairs) < _LEAST_REVISIONS:
        return None
    # Versions that come out daily follow the days of the week.
    period, half_life = (7, _HALF_LIFE_DAYS) if is_daily and stride == 1 else (1, _HALF_LIFE)
    totals = np.zeros((max(ages, _LEAST_AGES * stride), 2, period, history.shape[2]))
    for age in range(len(totals))[::-1]:
        used = pairs[newest[pairs] >= age]
        before, after = (history[used + later, newest[used] - age] for later in (0, 1))
        recency, weekdays = 0.5 ** ((pairs[-1] - used) / half_life), newest[used] - newest[-1]
        totals[age] = _development(before, after, recency, weekdays % period, period)
        if age + stride < len(totals):
            totals[age] += np.roll(totals[age + stride], -1, axis=1)
    return Lateness(np.exp(totals[:, 0, 0]), np.sqrt(totals[:, 1, 0]))


def _widening(history: np.ndarray, found: Lateness, is_daily: bool) -> float:
    """How far the ladder's errors at earlier versions exceeded its sds, judged by today's counts.

    Reporting speeds up and slows down for weeks at a time, so the errors of all ages go together.
    """
    newest, squares, variances = _newest_reports(history), 0.0, 0.0
    ages = np.arange(7 if is_daily else 1)
    for back in _EARLIER_DAYS if is_daily else _EARLIER_VERSIONS:
        if (then := _ladder(history[:-back], len(found.shares), is_daily)) is None:
            break
        rows = newest[-1 - back] - ages
        rows, ages_now = rows[rows >= 0], newest[-1] - rows[rows >= 0]
        shares, sds = (part[: len(rows)] for part in then)
        ages_now = np.minimum(ages_now, len(found.shares) - 1)
        arrived, still_unknown = found.shares[ages_now], then.sds[ages_now] ** 2
        counts, expected = _cleaned(history[-1 - back, rows], history[-1, rows] / arrived * shares)
        weights, sizes = expected / (expected + _SMALL_COUNT), np.maximum(expected, 1)
        squares += np.sum(weights * ((counts - expected) ** 2 / sizes - np.abs(1 - shares)) / sizes)
        variances += np.sum(weights * np.maximum(sds**2 - still_unknown, 0))
    return float(np.clip(squares / variances, 1, _MOST_WIDENING**2)) ** 0.5 if variances else 1.0


def chain_ladder(
    history: Float[np.ndarray, "versions reports units"], ages: int, is_daily: bool = False
) -> Lateness | None:
    """None if there are too few revisions. ``is_daily`` says that each report is of a day."""
    newest = _newest_reports(history)
    history = history[np.append(np.diff(newest) > 0, True) & (newest >= 0)]
    if (found := _ladder(history, ages, is_daily)) is None:
        return None
    return found._replace(sds=found.sds * _widening(history, found, is_daily))


def completed_by(counts: Counts, stream: str, shares: np.ndarray, sds: np.ndarray) -> Counts:
    """With these shares for its last reports. One of which hardly any can be in is missing."""
    if not sds.any() and np.all(shares == 1):
        return counts
    is_useless = (shares < _LEAST_SHARE) | (shares > _MOST_SHARE)
    is_unreported = np.pad(is_useless, (len(counts[stream]) - len(shares), 0))
    counts = counts.replace(**{stream: np.where(is_unreported, np.nan, counts[stream].T).T})
    return counts.incomplete(
        np.clip(shares, _LEAST_SHARE, _MOST_SHARE), stream, sd=sds * ~is_useless
    )


def _report_times(counts: Counts, stream: str) -> np.ndarray:
    scale = days_in(counts.calendar.unit or "day")
    return np.round(counts.calendar.origin + scale * counts.schedules[stream].times, 6)


def with_late_reports(versions: Sequence[Mapping[str, Counts]]) -> dict[str, Counts]:
    """The last version of each unit, with the completeness that the earlier ones suggest."""
    units = dict(versions[-1])
    first = next(iter(units.values()), None)
    for stream in () if first is None else [n for n in first.values if n not in first.real]:
        times = np.unique(np.concatenate([_report_times(one, stream) for one in units.values()]))
        history = np.full((len(versions), len(times), len(units)), np.nan)
        for row, version in zip(history, versions, strict=True):
            for column, label in zip(row.T, units, strict=True):
                if label in version and stream in version[label].values:
                    ends, values = _report_times(version[label], stream), version[label][stream]
                    totals, is_kept = values.reshape(len(ends), -1).sum(1), np.isin(ends, times)
                    column[np.searchsorted(times, ends[is_kept])] = totals[is_kept]
        is_dated = first is not None and first.calendar.unit is not None
        ages = np.sum(times > times[-1] - DAYS_OF_REVISION) if is_dated else _LEAST_AGES
        is_daily = is_dated and bool(np.all(np.diff(times[-ages:]) == 1))
        if (found := chain_ladder(history, int(ages), is_daily)) is None:
            continue
        newest = np.flatnonzero(~np.isnan(history[-1]).all(1))[-1]
        for (label, counts), shares, sds in zip(
            units.items(), found.shares.T, found.sds.T, strict=True
        ):
            by_report = np.maximum(
                newest - np.searchsorted(times, _report_times(counts, stream)), 0
            )
            by_report = by_report[by_report < len(shares)]
            units[label] = completed_by(counts, stream, shares[by_report], sds[by_report])
    return units
