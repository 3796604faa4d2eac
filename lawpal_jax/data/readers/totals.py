"""Turn running totals into counts, so that no case is counted twice or lost.

A count is the increase from one total to the next. A total that is blank or contradicted is
skipped, and the next count then covers its time too. So with ``negative="missing"``, the totals
420, 62, 830 give one count of 410 over two windows.

The first total may be the first window's count, or a *baseline*, which holds all the cases from
before the file begins. The count of a baseline's window is missing.
"""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from lawpal_jax.data.advice import format_option, warn
from lawpal_jax.data.calendar import as_numbers, days_in, days_in_months, months_spanned
from lawpal_jax.data.options import Options
from lawpal_jax.data.schedule import Window
from lawpal_jax.data.times.words import header_matches
from lawpal_jax.errors import InputError
from lawpal_jax.shapes import Bool, Float, Int

# The header of a running total: "cum_cases", "kumuliert", "casos_acumulados" or "Cases to date".
_CUMULATIVE_WORDS = r"\bcum|kumul|acumul|running|to date"


class Increments(NamedTuple):
    """The counts that running totals imply."""

    rows: Int[np.ndarray, " reports"]
    """The indices of the totals that were used, each of which closes a window."""
    values: np.ndarray
    """The counts, of shape (reports,) or (reports, strata)."""
    lengths: Float[np.ndarray, " reports"]
    """The windows' lengths, in the model's time."""
    begins_midway: bool
    """Whether a first total was judged to be only a baseline."""


def _contradicted_rows(totals: np.ndarray) -> list[int]:
    """The indices of the totals to skip in one series, because the others contradict them.

    At a fall, either the totals before it were too high, or those after it are too low. The shorter
    run is skipped:

        10  20  3000  40  50        3000 is skipped, since the lower run is longer
        100  200  300  250  350     250 is skipped, since the totals recover
        10  20  30  40  12  17      nothing is skipped

    In the last case the totals never recover, and the lower run is too short to overrule the
    higher. That is taken as a lasting revision, which starts a new segment. A fall to 0, or to
    below the segment's first total, never overrules the totals before it.
    """
    rows = np.flatnonzero(~np.isnan(totals))
    if not np.any(np.diff(totals[rows]) < 0):
        return []
    values = totals[rows].tolist()
    highest_after = np.maximum.accumulate(totals[rows][::-1])[::-1]
    kept, kept_values = list[int](), list[float]()
    position, segment_start = 0, 0
    while position < len(values):
        if len(kept) > segment_start and values[position] < (peak := kept_values[-1]):
            # A segment's kept totals are sorted, so those above this one are at its end.
            first_too_high = bisect_right(kept_values, values[position], segment_start)
            too_high = len(kept) - first_too_high
            upcoming = values[position : position + too_high + 1]
            is_low_run_longer = len(upcoming) > too_high and max(upcoming) < peak
            if is_low_run_longer and first_too_high > segment_start and values[position] > 0:
                del kept[first_too_high:], kept_values[first_too_high:]
            elif highest_after[position] >= peak:
                position += 1
                continue
            else:
                segment_start = len(kept)
        kept.append(position)
        kept_values.append(values[position])
        position += 1
    return np.delete(rows, kept).tolist()


def _begins_midway(
    increments: Float[np.ndarray, "reports strata"], lengths: Float[np.ndarray, " reports"]
) -> Bool[np.ndarray, " strata"]:
    """Whether each stratum's first total is far more than the count of one window.

    It is if it exceeds the next count, and also 2 * usual + 10. Counts may be growing fast, so
    ``usual`` is the lowest of the means over the next 1, 2 and 3 windows, scaled to the first
    window's length. A mean of 0, such as a weekend's, is passed over unless all three are 0.
    """
    following = increments[1:4]
    spans = np.cumsum(~np.isnan(following) * lengths[1:4, None], axis=0)
    sums = np.nancumsum(following, axis=0)
    means = np.divide(sums * lengths[0], spans, out=np.full(sums.shape, np.inf), where=sums > 0)
    usual = np.where(sums.any(0), means.min(0, initial=np.inf), 0)
    exceeds_next = ~np.any(increments[0] <= following[:1], axis=0)
    return spans.any(0) & exceeds_next & (increments[0] > 2 * usual + 10)


def _first_window_length(
    numbers: np.ndarray, window: Window, is_dated: bool, days_per_unit: int
) -> float:
    """The length in model time of the first total's window, which no earlier total opens.

    It is the length that ``window`` gives, or else a whole calendar period, or else the shortest
    gap. ``numbers`` has the totals' times, as days since 1970 if ``is_dated``.
    """
    if window is not None and not isinstance(window, str):
        return float(np.ravel(window)[0])
    if is_dated and (months := months_spanned(numbers)):
        return float(days_in_months(numbers[:1], months)[0] / days_per_unit)
    return float(np.round(np.diff(numbers).min() / days_per_unit, 9)) if len(numbers) > 1 else 1.0


def _describe_time(end: np.generic) -> str:
    return f"{end:.10g}" if isinstance(end, float) else str(end)


def difference_totals(
    name: str,
    ends: np.ndarray,
    totals: np.ndarray,
    window: Window,
    first_kept: int,
    options: Options,
) -> Increments:
    """Turn running totals, at the sorted times ``ends``, into the counts between them.

    A total that falls is an error, unless ``negative="missing"``. A time at which any stratum's
    total is contradicted is then skipped in every stratum, and a lasting fall gives a missing
    count.

    ``first_kept`` is the index of the first total that the option ``first`` keeps, and ``name`` is
    what messages call the stream.
    """
    numbers, is_dated = as_numbers(ends)
    days_per_unit = days_in(options.unit) if is_dated else 1
    flat = totals.reshape(len(totals), -1)
    # Skip the times at which every stratum is blank, unless that would skip them all.
    is_blank = np.isnan(flat).all(1)
    rows = np.arange(len(flat)) if is_blank.all() else np.flatnonzero(~is_blank)
    if np.ndim(window):  # type: ignore[arg-type]
        window = np.asarray(window)[rows]
    first_length = _first_window_length(numbers[rows], window, is_dated, days_per_unit)
    has_fallen = (flat[rows] < np.fmax.accumulate(np.fmax(flat[rows], 0))).any(1)
    # A fall does no harm if the totals have recovered by the last one before ``first``.
    is_used = rows >= rows[rows < first_kept].max(initial=0)
    if (has_fallen & is_used).any() and options.negative == "error":
        raise InputError(
            f"The total of {name!r} falls at "
            f"{_describe_time(ends[rows[has_fallen & is_used][0]])}. "
            f"Correct it, leave it blank, or give {format_option('negative', 'missing')}."
        )
    wrong_rows = (
        sorted({row for series in flat.T for row in _contradicted_rows(series)})
        if has_fallen.any()
        else []
    )
    rows = np.setdiff1d(rows, wrong_rows) if len(wrong_rows) < len(rows) else rows
    increments = np.diff(flat[rows], axis=0, prepend=0)
    increments[increments < 0] = np.nan
    lengths = np.append(first_length, np.diff(numbers[rows]) / days_per_unit)
    is_baseline = np.full(flat.shape[1], options.first_total == "baseline")
    if options.start is not None and as_numbers(options.start)[1] == is_dated:
        # If the model starts before the first window, the first total includes that earlier time.
        is_baseline |= (
            as_numbers(options.start)[0] < numbers[rows[0]] - first_length * days_per_unit
        )
    is_midway = np.zeros_like(is_baseline)
    if options.first_total is None and not is_baseline.all():
        is_midway = _begins_midway(increments, lengths)
    increments[0, is_baseline | is_midway] = np.nan
    return Increments(
        rows, increments.reshape(len(rows), *totals.shape[1:]), lengths, bool(is_midway.any())
    )


def warn_if_cumulative(source: str, name: str, values: np.ndarray) -> None:
    """Warn if numbers that were read as counts look like running totals.

    Totals seldom fall, and end at their highest. But so do the counts of a growing epidemic, so the
    evidence that is needed depends on the header ``name``:

    - One such as ``cum_cases`` needs only over twice as many rises as falls.
    - One such as ``total`` or ``confirmed`` needs 4 rises, and at most one fall, or one in 7 steps.
    - Any other needs 5 rises in 7 or more steps, and at most one fall in 7 steps.

    In the last two cases, numbers that ever fall must also end at their peak, and spend at most a
    quarter of the time below an earlier one.
    """
    flat = values.reshape(len(values), -1)
    flat = flat[~np.isnan(flat).any(1)] if np.isnan(flat).any() else flat
    changes = np.diff(flat, axis=0)
    falls, rises = int((changes < 0).any(1).sum()), int((changes > 0).any(1).sum())
    # A total that dips soon recovers. Counts that rise in waves spend long below their last peak.
    climbs = not falls or bool(
        np.all(flat[-1] >= flat.max(0)) and np.mean(flat < np.maximum.accumulate(flat)) <= 0.25
    )
    if header_matches(name, _CUMULATIVE_WORDS):
        is_suspect = rises > 2 * falls
    elif header_matches(name, r"total|totaal|gesamt|confirm"):
        is_suspect = climbs and rises >= 4 and falls <= max(1, len(changes) // 7)
    else:
        is_suspect = climbs and rises >= 5 and len(changes) >= 7 and falls <= len(changes) // 7
    if is_suspect:
        warn(
            f"{source}: {name!r} {'hardly ever' if falls else 'never'} falls. For running totals, "
            f"give {format_option('cumulative', True)}."
        )
