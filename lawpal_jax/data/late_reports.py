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

_MIN_VERSIONS, _MIN_REVISIONS, _MIN_DEPTH = 20, 3, 8
DAYS_OF_REVISION = 56
# How fast old revisions are forgotten: in versions, or in days if that is longer.
_HALF_LIFE_VERSIONS, _HALF_LIFE_DAYS = 3.0, 10.0
# In versions: the weight of all the units' average, and that of all the weekdays'.
_UNIT_POOLING, _WEEKDAY_POOLING = 3.0, 0.3
# A count of this size has half the weight of a large one.
_SMALL_COUNT = 50.0
# A ratio counts for at most this factor from the median, and 3 binomial sds besides.
_MAX_DEVIATION = 2.0
# Where this many were expected, a count of 0 was no report.
_FALSE_ZERO_EXPECTED = 10.0
# The sds are checked against the errors made this long ago. The days fall on every weekday.
_CHECK_DAYS_BACK, _CHECK_VERSIONS_BACK, _MAX_SD_INFLATION = range(7, 35, 4), range(2, 9), 4.0
# Beyond these, a count says nothing of its final value.
_MIN_SHARE, _MAX_SHARE = 0.01, 5.0


class Completeness(NamedTuple):
    """By age of count, from the newest, and by unit."""

    shares: Float[np.ndarray, "ages units"]
    sds: Float[np.ndarray, "ages units"]
    """Of the shares' logarithms."""


def versions_to_use(dates: np.ndarray) -> np.ndarray:
    """The latest 20, or those of the last eight weeks if they are more."""
    is_dated = dates.dtype.kind == "M"
    recent = np.sum(dates >= dates[-1] - np.timedelta64(DAYS_OF_REVISION, "D")) if is_dated else 0
    return dates[-max(_MIN_VERSIONS, int(recent)) :]


def _clean_revisions(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs that are unknown become zeros, which have no weight, and wild ones are drawn in."""
    is_known = ~np.isnan(before + after)
    before, after = np.where(is_known, before, 0.0), np.where(is_known, after, 0.0)
    if not after.any():
        return 0 * before, after
    expected = np.median(before[after > 0] / after[after > 0]) * after
    is_report = (before > 0) | (expected < _FALSE_ZERO_EXPECTED)
    noise_margin = 1.5 * np.sqrt(after + 1)
    low, high = expected / _MAX_DEVIATION - noise_margin, expected * _MAX_DEVIATION + noise_margin
    return np.clip(before, low, high) * is_report, after * is_report


def _log_development_factor(
    before: Float[np.ndarray, "revisions units"],
    after: Float[np.ndarray, "revisions units"],
    recency: np.ndarray,
    weekdays: np.ndarray,
    period: int,
) -> Float[np.ndarray, "2 period units"]:
    """The logarithm of f and its variance, for each day of the week that a version comes out."""
    before, after = _clean_revisions(before, after)
    if not after.any():
        return np.zeros((2, period, before.shape[1]))
    case_weights = recency[:, None] / (after + _SMALL_COUNT)
    weights = case_weights * after

    def shrunk_mean(weighted_terms: np.ndarray) -> np.ndarray:
        pooled = weighted_terms.sum() / weights.sum()
        return (weighted_terms.sum(0) + _UNIT_POOLING * pooled) / (weights.sum(0) + _UNIT_POOLING)

    factors, total_weights = (
        shrunk_mean(case_weights * before)[None],
        weights.sum(0) + _UNIT_POOLING,
    )
    if period > 1:
        is_on_weekday = weekdays == np.arange(period)[:, None]
        total_weights = is_on_weekday @ weights + _WEEKDAY_POOLING
        factors = (
            is_on_weekday @ (case_weights * before) + _WEEKDAY_POOLING * factors
        ) / total_weights
    # The reporting law has the binomial part of the scatter already.
    fitted = factors[weekdays]
    binomial_variance = np.abs(fitted * (1 - fitted))
    squared_residuals = (before - fitted * after) ** 2 / np.maximum(after, 1)
    # A share lies nearer to the revisions behind it than it will to the next.
    leverage = weights / np.broadcast_to(total_weights, factors.shape)[weekdays]
    excess_variance = np.maximum(
        shrunk_mean(case_weights * (squared_residuals / (1 - leverage) ** 2 - binomial_variance)), 0
    )
    estimation_variance = (case_weights * weights * binomial_variance).sum() / weights.sum() ** 2
    factors = np.maximum(factors, _MIN_SHARE**2)
    return np.stack(
        [np.log(factors), np.log1p((excess_variance + estimation_variance) / factors**2)]
    )


def _newest_reports(history: np.ndarray) -> np.ndarray:
    """In each version, or -1 if it has none."""
    is_published = ~np.isnan(history).all(2)
    return np.where(is_published, np.arange(is_published.shape[1]), -1).max(1)


def _estimate_completeness(history: np.ndarray, ages: int, is_daily: bool) -> Completeness | None:
    """The sds take each age's error as independent of the others'."""
    newest = _newest_reports(history)
    advances = np.diff(newest)
    if len(advances) < _MIN_REVISIONS:
        return None
    stride = int(np.sort(advances)[len(advances) // 2])
    revisions = np.flatnonzero(advances == stride)
    if len(revisions) < _MIN_REVISIONS:
        return None
    # Versions that come out daily follow the days of the week.
    period, half_life = (
        (7, _HALF_LIFE_DAYS) if is_daily and stride == 1 else (1, _HALF_LIFE_VERSIONS)
    )
    log_moments = np.zeros((max(ages, _MIN_DEPTH * stride), 2, period, history.shape[2]))
    for age in range(len(log_moments))[::-1]:
        used = revisions[newest[revisions] >= age]
        before, after = (history[used + offset, newest[used] - age] for offset in (0, 1))
        recency, weekdays = 0.5 ** ((revisions[-1] - used) / half_life), newest[used] - newest[-1]
        log_moments[age] = _log_development_factor(
            before, after, recency, weekdays % period, period
        )
        if age + stride < len(log_moments):
            log_moments[age] += np.roll(log_moments[age + stride], -1, axis=1)
    return Completeness(np.exp(log_moments[:, 0, 0]), np.sqrt(log_moments[:, 1, 0]))


def _sd_inflation(history: np.ndarray, current: Completeness, is_daily: bool) -> float:
    """How far the ladder's errors at earlier versions exceeded its sds, judged by today's counts.

    Reporting speeds up and slows down for weeks at a time, so the errors of all ages go together.
    """
    newest, observed_variance, predicted_variance = _newest_reports(history), 0.0, 0.0
    ages = np.arange(7 if is_daily else 1)
    for back in _CHECK_DAYS_BACK if is_daily else _CHECK_VERSIONS_BACK:
        if (
            earlier := _estimate_completeness(history[:-back], len(current.shares), is_daily)
        ) is None:
            break
        rows = newest[-1 - back] - ages
        rows, ages_now = rows[rows >= 0], newest[-1] - rows[rows >= 0]
        shares, sds = (by_age[: len(rows)] for by_age in earlier)
        ages_now = np.minimum(ages_now, len(current.shares) - 1)
        shares_now, remaining_variance = current.shares[ages_now], earlier.sds[ages_now] ** 2
        counts, expected = _clean_revisions(
            history[-1 - back, rows], history[-1, rows] / shares_now * shares
        )
        weights, sizes = expected / (expected + _SMALL_COUNT), np.maximum(expected, 1)
        observed_variance += np.sum(
            weights * ((counts - expected) ** 2 / sizes - np.abs(1 - shares)) / sizes
        )
        predicted_variance += np.sum(weights * np.maximum(sds**2 - remaining_variance, 0))
    return (
        float(np.clip(observed_variance / predicted_variance, 1, _MAX_SD_INFLATION**2)) ** 0.5
        if predicted_variance
        else 1.0
    )


def chain_ladder(
    history: Float[np.ndarray, "versions reports units"], ages: int, is_daily: bool = False
) -> Completeness | None:
    """None if there are too few revisions. ``is_daily`` says that each report is of a day."""
    newest = _newest_reports(history)
    history = history[np.append(np.diff(newest) > 0, True) & (newest >= 0)]
    if (estimate := _estimate_completeness(history, ages, is_daily)) is None:
        return None
    return estimate._replace(sds=estimate.sds * _sd_inflation(history, estimate, is_daily))


def completed_by(counts: Counts, stream: str, shares: np.ndarray, sds: np.ndarray) -> Counts:
    """With these shares for its last reports. One of which hardly any can be in is missing."""
    if not sds.any() and np.all(shares == 1):
        return counts
    is_uninformative = (shares < _MIN_SHARE) | (shares > _MAX_SHARE)
    is_unreported = np.pad(is_uninformative, (len(counts[stream]) - len(shares), 0))
    counts = counts.replace(**{stream: np.where(is_unreported, np.nan, counts[stream].T).T})
    return counts.incomplete(
        np.clip(shares, _MIN_SHARE, _MAX_SHARE), stream, sd=sds * ~is_uninformative
    )


def _report_times(counts: Counts, stream: str) -> np.ndarray:
    days_per_unit = days_in(counts.calendar.unit or "day")
    return np.round(counts.calendar.origin + days_per_unit * counts.schedules[stream].times, 6)


def with_estimated_completeness(versions: Sequence[Mapping[str, Counts]]) -> dict[str, Counts]:
    """The last version of each unit, with the completeness that the earlier ones suggest."""
    units = dict(versions[-1])
    first_unit = next(iter(units.values()), None)
    for stream in (
        () if first_unit is None else [n for n in first_unit.values if n not in first_unit.real]
    ):
        times = np.unique(np.concatenate([_report_times(unit, stream) for unit in units.values()]))
        history = np.full((len(versions), len(times), len(units)), np.nan)
        for row, version in zip(history, versions, strict=True):
            for column, label in zip(row.T, units, strict=True):
                if label in version and stream in version[label].values:
                    ends, values = _report_times(version[label], stream), version[label][stream]
                    totals, is_kept = values.reshape(len(ends), -1).sum(1), np.isin(ends, times)
                    column[np.searchsorted(times, ends[is_kept])] = totals[is_kept]
        is_dated = first_unit is not None and first_unit.calendar.unit is not None
        ages = np.sum(times > times[-1] - DAYS_OF_REVISION) if is_dated else _MIN_DEPTH
        is_daily = is_dated and bool(np.all(np.diff(times[-ages:]) == 1))
        if (estimate := chain_ladder(history, int(ages), is_daily)) is None:
            continue
        newest = np.flatnonzero(~np.isnan(history[-1]).all(1))[-1]
        for (label, counts), shares, sds in zip(
            units.items(), estimate.shares.T, estimate.sds.T, strict=True
        ):
            report_ages = np.maximum(
                newest - np.searchsorted(times, _report_times(counts, stream)), 0
            )
            report_ages = report_ages[report_ages < len(shares)]
            units[label] = completed_by(counts, stream, shares[report_ages], sds[report_ages])
    return units
