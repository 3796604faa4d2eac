"""How much of the newest counts has arrived, by the chain ladder (Mack 1993).

Each count's rise from one version to the next is averaged over recent versions, for each age of
count. A count still has the rises of all later ages to come.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.calendar import days_in
from lawpal_jax.data.counts import Counts

VERSIONS_USED = 20
_LEAST_REVISIONS, _LEAST_AGES, _DAYS_OF_REVISION = 3, 8, 28
# In versions: how fast old revisions are forgotten, and the weight of the other units' average.
_HALF_LIFE, _POOLING = 3.0, 3.0
# A count of this size has half the weight of a large one.
_SMALL_COUNT = 50.0
# On the log scale, around the median. A count that was 0 for want of a report would swamp the rest.
_MOST_DEVIATION = 0.7


class Lateness(NamedTuple):
    """By age of count, from the newest, and by unit."""

    shares: np.ndarray
    sds: np.ndarray


def _rise(before: np.ndarray, after: np.ndarray, recency: np.ndarray) -> np.ndarray:
    """The mean and variance of the log rise in each unit. Axes are the revision and the unit."""
    is_known = ~np.isnan(before + after)
    before, after = (np.where(is_known, own, 0.0) for own in (before, after))
    weights = recency[:, None] * after / (after + _SMALL_COUNT)
    if not weights.any():
        return np.zeros((2, before.shape[1]))
    rises = np.log((after + 1) / (before + 1))
    centre = np.median(rises[weights > 0])
    rises = np.clip(rises, centre - _MOST_DEVIATION, centre + _MOST_DEVIATION)

    def shrunk(values: np.ndarray) -> np.ndarray:
        pooled = np.average(values, weights=weights)
        return ((weights * values).sum(0) + _POOLING * pooled) / (weights.sum(0) + _POOLING)

    mean = shrunk(rises)
    return np.stack([mean, shrunk((rises - mean) ** 2)])


def chain_ladder(history: np.ndarray, ages: int) -> Lateness | None:
    """``history`` is by version, report and unit. None if it has too few revisions."""
    is_out = ~np.isnan(history).all(2)
    newest = np.where(is_out, np.arange(is_out.shape[1]), -1).max(1)
    kept = np.append(np.diff(newest) > 0, True) & (newest >= 0)
    history, newest = history[kept], newest[kept]
    advances = np.diff(newest)
    if len(advances) < _LEAST_REVISIONS:
        return None
    stride = int(np.sort(advances)[len(advances) // 2])
    pairs = np.flatnonzero(advances == stride)
    if len(pairs) < _LEAST_REVISIONS:
        return None
    rises = np.zeros((max(ages, _LEAST_AGES * stride), 2, history.shape[2]))
    for age in range(len(rises))[::-1]:
        own = pairs[newest[pairs] >= age]
        before, after = (history[own + later, newest[own] - age] for later in (0, 1))
        rises[age] = _rise(before, after, 0.5 ** ((pairs[-1] - own) / _HALF_LIFE))
        rises[age] += rises[age + stride] if age + stride < len(rises) else 0
    return Lateness(np.exp(-np.maximum(rises[:, 0], 0)), np.sqrt(rises[:, 1]))


def _report_times(counts: Counts, stream: str) -> np.ndarray:
    scale = days_in(counts.calendar.unit or "day")
    return np.round(counts.calendar.origin + scale * counts.schedules[stream].times, 6)


def with_late_reports(versions: Sequence[Mapping[str, Counts]]) -> dict[str, Counts]:
    """The last version of each unit, with the completeness that the earlier ones suggest."""
    units = dict(versions[-1])
    first = next(iter(units.values()), None)
    for stream in () if first is None else [n for n in first.values if n not in first.real]:
        times = np.unique(np.concatenate([_report_times(own, stream) for own in units.values()]))
        history = np.full((len(versions), len(times), len(units)), np.nan)
        for row, version in zip(history, versions, strict=True):
            for column, label in zip(row.T, units, strict=True):
                if label in version and stream in version[label].values:
                    own, values = _report_times(version[label], stream), version[label][stream]
                    totals, is_kept = values.reshape(len(own), -1).sum(1), np.isin(own, times)
                    column[np.searchsorted(times, own[is_kept])] = totals[is_kept]
        is_dated = first is not None and first.calendar.unit is not None
        ages = np.sum(times > times[-1] - _DAYS_OF_REVISION) if is_dated else _LEAST_AGES
        if (found := chain_ladder(history, int(ages))) is None:
            continue
        newest = np.flatnonzero(~np.isnan(history[-1]).all(1))[-1]
        for (label, counts), shares, sds in zip(
            units.items(), found.shares.T, found.sds.T, strict=True
        ):
            own = np.maximum(newest - np.searchsorted(times, _report_times(counts, stream)), 0)
            own = own[own < len(shares)]
            if sds[own].any() or np.any(shares[own] < 1):
                units[label] = counts.incomplete(shares[own], stream, sd=sds[own])
    return units
