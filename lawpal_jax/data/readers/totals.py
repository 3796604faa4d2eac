"""Turn running totals into counts, so that no case is counted twice or lost."""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import spell, warn
from lawpal_jax.data.calendar import as_numbers, days_in, days_in_months, months_spanned
from lawpal_jax.data.options import Options
from lawpal_jax.data.schedule import Window
from lawpal_jax.data.times.words import says
from lawpal_jax.errors import InputError

_CUMULATIVE = r"\bcum|kumul|acumul|running|to date"


class Rises(NamedTuple):
    rows: np.ndarray
    """The rows of totals that close a window."""
    values: np.ndarray
    lengths: np.ndarray
    begin_midway: bool
    """Whether a first total was judged to be only a baseline."""


def _contradicted(totals: np.ndarray) -> list[int]:
    """The rows of one series to pass over, so that the rest do not fall.

    Either the totals before a fall were too high, or those after it are too low. The shorter run
    goes. A fall that is not made good, and is not shown to undo a few rows, stays.
    """
    rows = np.flatnonzero(~np.isnan(totals))
    if not np.any(np.diff(totals[rows]) < 0):
        return []
    values, highest_after = totals[rows].tolist(), np.maximum.accumulate(totals[rows][::-1])[::-1]
    kept, ranks, at, base = list[int](), list[float](), 0, 0
    while at < len(values):
        if len(kept) > base and values[at] < (peak := ranks[-1]):
            # Totals that were too high are those above this one, back to one that is not.
            below = bisect_right(ranks, values[at], base)
            too_high = len(kept) - below
            run = values[at : at + too_high + 1]
            is_longer = len(run) > too_high and max(run) < peak
            if is_longer and below > base and values[at] > 0:
                del kept[below:], ranks[below:]
            elif highest_after[at] >= peak:
                at += 1
                continue
            else:
                base = len(kept)
        kept.append(at)
        ranks.append(values[at])
        at += 1
    return np.delete(rows, kept).tolist()


def _begin_midway(rises: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Whether each first total is far more than one window's worth, going by the next few.

    Counts may be growing fast, so the lowest of the means over the next 1, 2 and 3 windows is
    used. Windows that counted nothing, such as a weekend's, tell only once a count follows them.
    """
    following = rises[1:4]
    spans = np.cumsum(~np.isnan(following) * lengths[1:4, None], axis=0)
    sums = np.nancumsum(following, axis=0)
    means = np.divide(sums * lengths[0], spans, out=np.full(sums.shape, np.inf), where=sums > 0)
    usual = np.where(sums.any(0), means.min(0, initial=np.inf), 0)
    exceeds_next = ~np.any(rises[0] <= following[:1], axis=0)
    return spans.any(0) & exceeds_next & (rises[0] > 2 * usual + 10)


def _first_length(numbers: np.ndarray, window: Window, is_dated: bool, scale: int) -> float:
    if window is not None and not isinstance(window, str):
        return float(np.ravel(window)[0])
    if is_dated and (months := months_spanned(numbers)):
        return float(days_in_months(numbers[:1], months)[0] / scale)
    return float(np.round(np.diff(numbers).min() / scale, 9)) if len(numbers) > 1 else 1.0


def _label(end: np.generic) -> str:
    return f"{end:.10g}" if isinstance(end, float) else str(end)


def differences(
    name: str,
    ends: np.ndarray,
    totals: np.ndarray,
    window: Window,
    first_kept: int,
    options: Options,
) -> Rises:
    """From totals in order of time. After a total that is blank or wrong, a rise spans the gap."""
    numbers, is_dated = as_numbers(ends)
    scale, flat = days_in(options.unit) if is_dated else 1, totals.reshape(len(totals), -1)
    rows = np.flatnonzero(~np.isnan(flat).all(1)) if np.any(flat == flat) else np.arange(len(flat))
    if np.ndim(window):  # type: ignore[arg-type]
        window = np.asarray(window)[rows]
    first_length = _first_length(numbers[rows], window, is_dated, scale)
    falls = (flat[rows] < np.fmax.accumulate(np.fmax(flat[rows], 0))).any(1)
    # A fall does no harm if it is made good before the total that the first count rises from.
    is_used = rows >= rows[rows < first_kept].max(initial=0)
    if (falls & is_used).any() and options.negative == "error":
        raise InputError(
            f"The total of {name!r} falls at {_label(ends[rows[falls & is_used][0]])}. Correct it, "
            f"leave it blank, or give {spell('negative', 'missing')}."
        )
    wrong = (
        sorted({row for series in flat.T for row in _contradicted(series)}) if falls.any() else []
    )
    rows = np.setdiff1d(rows, wrong) if len(wrong) < len(rows) else rows
    rises = np.diff(flat[rows], axis=0, prepend=0)
    rises[rises < 0] = np.nan
    lengths = np.append(first_length, np.diff(numbers[rows]) / scale)
    is_baseline = np.full(flat.shape[1], options.first_total == "baseline")
    if options.start is not None and as_numbers(options.start)[1] == is_dated:
        # After a burn-in, the first total includes it.
        is_baseline |= as_numbers(options.start)[0] < numbers[rows[0]] - first_length * scale
    is_midway = np.zeros_like(is_baseline)
    if options.first_total is None and not is_baseline.all():
        is_midway = _begin_midway(rises, lengths)
    rises[0, is_baseline | is_midway] = np.nan
    return Rises(rows, rises.reshape(len(rows), *totals.shape[1:]), lengths, bool(is_midway.any()))


def warn_if_cumulative(source: str, name: str, values: np.ndarray) -> None:
    """Totals seldom fall, and end at their highest. A header that says so needs less proof."""
    flat = values.reshape(len(values), -1)
    flat = flat[~np.isnan(flat).any(1)] if np.isnan(flat).any() else flat
    rises = np.diff(flat, axis=0)
    falls, ups = int((rises < 0).any(1).sum()), int((rises > 0).any(1).sum())
    # A total that dips soon recovers. Counts that rise in waves spend long below their last peak.
    climbs = not falls or bool(
        np.all(flat[-1] >= flat.max(0)) and np.mean(flat < np.maximum.accumulate(flat)) <= 0.25
    )
    if says(name, _CUMULATIVE):
        is_suspect = ups > 2 * falls
    elif says(name, r"total|totaal|gesamt|confirm"):
        is_suspect = climbs and ups >= 4 and falls <= max(1, len(rises) // 7)
    else:
        is_suspect = climbs and ups >= 5 and len(rises) >= 7 and falls <= len(rises) // 7
    if is_suspect:
        warn(
            f"{source}: {name!r} {'hardly ever' if falls else 'never'} falls. For running totals, "
            f"give {spell('cumulative', True)}."
        )
