"""Estimate how much of each recent count has arrived, from how earlier counts were revised.

Counts that are dated by onset or admission keep growing as late reports come in. A count's
*completeness* is the share of its final value that is known so far. The method is the chain ladder
of Mack (1993), https://doi.org/10.2143/AST.23.2.2005092. See docs/late-reports.md.

    history    (versions, reports, units)   The count of each report, as each version of the table
                                            gave it. A unit is a series, such as one place.
    age                                     How many reports a count lies behind the newest one.
    before     (revisions, units)           The counts of one age, in each of several versions.
    after      (revisions, units)           The same counts, one version later.
    recency    (revisions,)                 A weight that halves as a revision recedes.

The *development factor* of an age is the share of a count that the previous version already held
(the reciprocal of Mack's factor):

    f(age) = sum(u * before) / sum(u * after),    u = recency / (after + 50).

Given the later count, the earlier one is binomial, so weights that depend only on the later one
leave f unbiased. With small counts f is Mack's ratio of sums, and with large ones it is the mean
ratio, so that a peak does not outweigh the rest. If each version adds ``stride`` reports,

    completeness(age) = f(age) * f(age + stride) * f(age + 2 * stride) * ...

For example, if counts usually go 50, 80, 100, 100 in successive versions, f is 0.625, 0.8 and 1,
and the completeness is 0.5, 0.8 and 1. It is above 1 where revisions go down. The variance of its
logarithm is the sum of those of the log f. For daily reports, it is then inflated to match the
method's recent errors.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.calendar import days_in
from lawpal_jax.data.counts import Counts
from lawpal_jax.shapes import Float, Int

# The fewest versions to read, if the table has that many.
_MIN_VERSIONS = 20
# The fewest revisions from which anything is estimated.
_MIN_REVISIONS = 3
# The fewest versions through which a count's revisions are followed.
_MIN_DEPTH = 8
# Dated counts are taken to be open to revision for at least this long.
DAYS_OF_REVISION = 56
# The half-life of a revision's weight: in versions, or in days if a version comes out daily.
# A shorter one follows changes in reporting sooner, but gives noisier factors.
_HALF_LIFE_VERSIONS, _HALF_LIFE_DAYS = 3.0, 10.0
# A unit's factor is shrunk towards that of all units, and a weekday's towards that of all weekdays.
# These are the weights of those two averages, where a new revision of a large count weighs 1.
_UNIT_POOLING, _WEEKDAY_POOLING = 3.0, 0.3
# A count of this size has half the weight of a large one.
_SMALL_COUNT = 50.0
# A ratio before / after is clipped to within this factor of the median, plus 3 binomial sds.
_MAX_DEVIATION = 2.0
# Where at least this many were expected, a count of 0 is taken to mean that nothing was reported.
_FALSE_ZERO_EXPECTED = 10.0
# The sds of daily reports are checked against the errors made this many days ago. Stepping back by
# 4 days lands on each weekday once.
_CHECK_DAYS_BACK = range(7, 35, 4)
# That check may multiply the sds by at most this.
_MAX_SD_INFLATION = 4.0
# A count whose completeness is outside this range says nothing of its final value.
_MIN_SHARE, _MAX_SHARE = 0.01, 5.0


class Completeness(NamedTuple):
    """The estimated completeness of each unit's latest counts. Row 0 is the newest count."""

    shares: Float[np.ndarray, "ages units"]
    """The share of the final count that has arrived."""
    sds: Float[np.ndarray, "ages units"]
    """The standard deviation of each share's logarithm."""


def versions_to_use(dates: np.ndarray) -> np.ndarray:
    """The dates of the versions to learn from: the last 20, or the last eight weeks' if more."""
    is_dated = dates.dtype.kind == "M"
    recent = np.sum(dates >= dates[-1] - np.timedelta64(DAYS_OF_REVISION, "D")) if is_dated else 0
    return dates[-max(_MIN_VERSIONS, int(recent)) :]


def _clean_revisions(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the pairs of counts that say nothing about delays, and clip the outliers.

    A pair is dropped if either count is missing, or if ``before`` is a 0 that stands for no report.
    Both of its counts are then set to 0, which gives it no weight.
    """
    is_known = ~np.isnan(before + after)
    before, after = np.where(is_known, before, 0.0), np.where(is_known, after, 0.0)
    if not after.any():
        return 0 * before, after
    expected = np.median(before[after > 0] / after[after > 0]) * after
    is_report = (before > 0) | (expected < _FALSE_ZERO_EXPECTED)
    # A binomial sd is at most sqrt(n) / 2, so this is at least 3 of them.
    noise_margin = 1.5 * np.sqrt(after + 1)
    low, high = expected / _MAX_DEVIATION - noise_margin, expected * _MAX_DEVIATION + noise_margin
    return np.clip(before, low, high) * is_report, after * is_report


def _discount_erratic_falls(log_factors: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Multiply each log f that is above 0 by log(f)^2 / (log(f)^2 + v).

    Here v is the variance of a revision's log ratio, beyond the binomial one. The correction of a
    few wrong counts lifts f above 1, but says nothing about the next count. A fall that comes in
    every version has a small v, and so is kept.
    """
    falls = np.maximum(log_factors, 0)
    return log_factors - falls * variances / np.maximum(falls**2 + variances, np.finfo(float).tiny)


def _log_development_factor(
    before: Float[np.ndarray, "revisions units"],
    after: Float[np.ndarray, "revisions units"],
    recency: Float[np.ndarray, " revisions"],
    weekdays: Int[np.ndarray, " revisions"],
    period: int,
) -> Float[np.ndarray, "2 period units"]:
    """Estimate log f for one age, and the variance of the log ratio in the next revision.

    ``period`` is 7 if the factor varies with the day of the week on which a version comes out, and
    otherwise 1. ``weekdays`` gives each revision's day, from 0 to ``period - 1``.

    With u = ``case_weights``, a revision has the weight w = u * after. Its ratio is modelled as

        E[before / after] = f,    Var[before / after] = f (1 - f) / after + excess_variance.

    The variance of the logarithm is that of a log-normal, log(1 + v / f^2), where v is
    ``excess_variance`` plus the binomial variance of the estimate of f, pooled over the units.
    """
    before, after = _clean_revisions(before, after)
    if not after.any():
        return np.zeros((2, period, before.shape[1]))
    case_weights = recency[:, None] / (after + _SMALL_COUNT)
    weights = case_weights * after

    def shrunk_mean(weighted_terms: np.ndarray) -> np.ndarray:
        """Each unit's sum(terms) / sum(w), shrunk towards the same ratio over all units."""
        pooled = weighted_terms.sum() / weights.sum()
        return (weighted_terms.sum(0) + _UNIT_POOLING * pooled) / (weights.sum(0) + _UNIT_POOLING)

    factors = shrunk_mean(case_weights * before)[None]
    total_weights = weights.sum(0) + _UNIT_POOLING
    if period > 1:
        is_on_weekday = weekdays == np.arange(period)[:, None]
        total_weights = is_on_weekday @ weights + _WEEKDAY_POOLING
        weekday_sums = is_on_weekday @ (case_weights * before)
        factors = (weekday_sums + _WEEKDAY_POOLING * factors) / total_weights
    # The reporting law already has the binomial scatter, so only the excess over it is wanted.
    fitted = factors[weekdays]
    binomial_variance = np.abs(fitted * (1 - fitted))
    squared_residuals = (before - fitted * after) ** 2 / np.maximum(after, 1)
    # A factor fits the revisions that it came from better than it will fit the next one. Dividing
    # a residual by 1 - leverage gives the leave-one-out residual.
    leverage = weights / np.broadcast_to(total_weights, factors.shape)[weekdays]
    excess_squares = squared_residuals / (1 - leverage) ** 2 - binomial_variance
    excess_variance = np.maximum(shrunk_mean(case_weights * excess_squares), 0)
    estimation_variance = (case_weights * weights * binomial_variance).sum() / weights.sum() ** 2
    factors = np.maximum(factors, _MIN_SHARE**2)  # This keeps the logarithm finite.
    variance_of_log = np.log1p((excess_variance + estimation_variance) / factors**2)
    log_factors = _discount_erratic_falls(np.log(factors), excess_variance / factors**2)
    return np.stack([log_factors, variance_of_log])


def _newest_reports(
    history: Float[np.ndarray, "versions reports units"],
) -> Int[np.ndarray, " versions"]:
    """The index of the newest report in each version, or -1 for a version that has none."""
    is_published = ~np.isnan(history).all(2)
    return np.where(is_published, np.arange(is_published.shape[1]), -1).max(1)


def _estimate_completeness(
    history: Float[np.ndarray, "versions reports units"], ages: int, is_daily: bool
) -> Completeness | None:
    """Chain the development factors into each age's completeness, or None with too few revisions.

    The sds treat the errors at different ages as independent. ``_sd_inflation`` corrects for that.
    """
    newest = _newest_reports(history)
    advances = np.diff(newest)
    if len(advances) < _MIN_REVISIONS:
        return None
    # The stride is the median number of reports that a version adds. Only the revisions that add
    # that many are used, so that each one ages the counts by the same amount.
    stride = int(np.sort(advances)[len(advances) // 2])
    revisions = np.flatnonzero(advances == stride)
    if len(revisions) < _MIN_REVISIONS:
        return None
    # If a version comes out every day, each day of the week has its own factors.
    period, half_life = (
        (7, _HALF_LIFE_DAYS) if is_daily and stride == 1 else (1, _HALF_LIFE_VERSIONS)
    )
    # Axis 1 holds the log completeness and its variance, which are summed from the oldest age to
    # the newest. Along axis 2, index 0 is the weekday of the latest version.
    log_moments = np.zeros((max(ages, _MIN_DEPTH * stride), 2, period, history.shape[2]))
    for age in range(len(log_moments))[::-1]:
        used = revisions[newest[revisions] >= age]
        before, after = (history[used + offset, newest[used] - age] for offset in (0, 1))
        recency = 0.5 ** ((revisions[-1] - used) / half_life)
        weekdays = (newest[used] - newest[-1]) % period
        log_moments[age] = _log_development_factor(before, after, recency, weekdays, period)
        if age + stride < len(log_moments):
            # A count's next revision comes a day later in the week, hence the roll.
            log_moments[age] += np.roll(log_moments[age + stride], -1, axis=1)
    return Completeness(np.exp(log_moments[:, 0, 0]), np.sqrt(log_moments[:, 1, 0]))


def _sd_inflation(
    history: Float[np.ndarray, "versions reports units"], current: Completeness
) -> float:
    """The factor, from 1 to 4, by which recent errors on daily reports exceeded their sds.

    Reporting speeds up and slows down for weeks at a time, so the errors at different ages are
    correlated, and sds that treat them as independent are too small.

    The estimate is therefore repeated at several earlier versions. Each time, the newest 7 counts
    are compared with

        expected = (the count today / its completeness today) * its completeness as estimated then.

    The factor is sqrt(observed_variance / predicted_variance). The first is a weighted sum of the
    squared relative errors, less their binomial part. The second is the same sum of the variances
    that were predicted then, less the part that belongs to revisions which are still to come.
    """
    newest, observed_variance, predicted_variance = _newest_reports(history), 0.0, 0.0
    for back in _CHECK_DAYS_BACK:
        earlier = _estimate_completeness(history[:-back], len(current.shares), is_daily=True)
        if earlier is None:
            break
        rows = newest[-1 - back] - np.arange(7)
        rows = rows[rows >= 0]
        shares, sds = (by_age[: len(rows)] for by_age in earlier)
        ages_now = np.minimum(newest[-1] - rows, len(current.shares) - 1)
        shares_now, remaining_variance = current.shares[ages_now], earlier.sds[ages_now] ** 2
        counts, expected = _clean_revisions(
            history[-1 - back, rows], history[-1, rows] / shares_now * shares
        )
        weights, sizes = expected / (expected + _SMALL_COUNT), np.maximum(expected, 1)
        observed_variance += np.sum(
            weights * ((counts - expected) ** 2 / sizes - np.abs(1 - shares)) / sizes
        )
        predicted_variance += np.sum(weights * np.maximum(sds**2 - remaining_variance, 0))
    if not predicted_variance:
        return 1.0
    return float(np.clip(observed_variance / predicted_variance, 1, _MAX_SD_INFLATION**2)) ** 0.5


def chain_ladder(
    history: Float[np.ndarray, "versions reports units"], ages: int, is_daily: bool = False
) -> Completeness | None:
    """Estimate the completeness of the latest version's newest counts.

    Args:
        history: Each version's counts, oldest first, with NaN where a version has no count.
        ages: The least number of counts to estimate it for, going back from the newest.
        is_daily: Whether each report covers one day.

    Returns:
        The shares and their sds, or None if there are fewer than three usable revisions.
    """
    newest = _newest_reports(history)
    # Keep the latest version, and each one whose successor adds a report. Drop any that is empty.
    history = history[np.append(np.diff(newest) > 0, True) & (newest >= 0)]
    estimate = _estimate_completeness(history, ages, is_daily)
    # A weekly count's few revisions each span a week, so their errors are nearly independent.
    if estimate is None or not is_daily:
        return estimate
    return estimate._replace(sds=estimate.sds * _sd_inflation(history, estimate))


def with_completeness(counts: Counts, stream: str, shares: np.ndarray, sds: np.ndarray) -> Counts:
    """Set the completeness of a stream's last reports to ``shares`` and ``sds``, oldest first.

    A report whose share is below 1% or above 5 is marked as missing.
    """
    if not sds.any() and np.all(shares == 1):
        return counts
    is_uninformative = (shares < _MIN_SHARE) | (shares > _MAX_SHARE)
    is_unreported = np.pad(is_uninformative, (len(counts[stream]) - len(shares), 0))
    counts = counts.replace(**{stream: np.where(is_unreported, np.nan, counts[stream].T).T})
    return counts.incomplete(
        np.clip(shares, _MIN_SHARE, _MAX_SHARE), stream, sd=sds * ~is_uninformative
    )


def _report_times(counts: Counts, stream: str) -> np.ndarray:
    """A stream's times as days since 1970 or the user's numbers, which all versions share."""
    days_per_unit = days_in(counts.calendar.unit or "day")
    return np.round(counts.calendar.origin + days_per_unit * counts.schedules[stream].times, 6)


def with_estimated_completeness(versions: Sequence[Mapping[str, Counts]]) -> dict[str, Counts]:
    """Each unit's latest counts, with the completeness that the earlier versions suggest.

    ``versions`` is in order of date, and each maps the units' labels to their counts. A stream's
    strata are summed for the estimate. Streams of real-valued measurements are left as they are.
    """
    units = dict(versions[-1])
    first_unit = next(iter(units.values()), None)
    if first_unit is None:
        return units
    for stream in [name for name in first_unit.values if name not in first_unit.real]:
        times = np.unique(np.concatenate([_report_times(unit, stream) for unit in units.values()]))
        history = np.full((len(versions), len(times), len(units)), np.nan)
        for row, version in zip(history, versions, strict=True):
            for column, label in zip(row.T, units, strict=True):
                if label in version and stream in version[label].values:
                    ends, values = _report_times(version[label], stream), version[label][stream]
                    totals, is_kept = values.reshape(len(ends), -1).sum(1), np.isin(ends, times)
                    column[np.searchsorted(times, ends[is_kept])] = totals[is_kept]
        is_dated = first_unit.calendar.unit is not None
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
            units[label] = with_completeness(counts, stream, shares[report_ages], sds[report_ages])
    return units
