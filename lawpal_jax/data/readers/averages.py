"""Counts from numbers that are averages over a day or a week."""

from collections.abc import Collection

import numpy as np

from lawpal_jax.data.advice import spell
from lawpal_jax.data.calendar import DAYS_IN
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers.questions import ask
from lawpal_jax.data.times.words import says

_AVERAGE = (
    r"(\b|\d)(avg|average\w*|mean|moyenne|media|promedio|gemiddeld\w*|smoothed|per day)\b|"
    r"(mittel(wert)?|schnitt)\b|\b(ma|avg) ?7|7 ?(d|day)? ?ma\b"
)
_SEVEN_DAYS = r"(?<!\d)(7|seven) ?(d|days?|tage|jours|dias|giorni)\b|\b(rolling|moving) (sum|total)"


def names_an_average(header: str) -> bool:
    return says(header, _AVERAGE)


def _window_days(counts: Counts, stream: str, days_in_unit: float) -> np.ndarray:
    schedule = counts.schedules[stream]
    return np.round((schedule.times - schedule.starts) * days_in_unit, 6)


def averages_to_counts(
    counts: Counts, measured: Collection[str], days_in_unit: float, options: Options
) -> Counts:
    """Whole counts from averages. The streams that are ``measured`` stay as they are."""
    values = dict(counts.values)
    for stream in values.keys() - set(measured):
        periods_per_window = _window_days(counts, stream, days_in_unit) / DAYS_IN[str(options.per)]
        values[stream] = np.round(values[stream].T * periods_per_window).T
    return counts.evolve(values=values, real=measured)


def _changes_only_weekly(values: np.ndarray) -> bool:
    """Whether the numbers change at least three times, and always whole weeks apart."""
    rows = np.nan_to_num(values).reshape(len(values), -1)
    changes = np.flatnonzero(np.diff(rows, axis=0).any(1))
    return len(changes) >= 3 and not np.any(np.diff(changes) % 7)


def ask_if_averaged(
    source: str, header: str, counts: Counts, stream: str, days_in_unit: float
) -> None:
    """Ask what the numbers are, if the header says that they are not the counts of the windows."""
    is_repeated = _changes_only_weekly(counts[stream])
    if not (is_repeated or says(header, f"{_AVERAGE}|{_SEVEN_DAYS}")):
        return
    days = float(np.median(_window_days(counts, stream, days_in_unit)))
    if names_an_average(header) and days > 1:
        problem = f"looks like an average, and a row covers {days:g} days"
        advice = f"If it is an average a day, give {spell('per', 'day')}."
        if days > 7:
            advice += f" If it is one a week, give {spell('per', 'week')}."
    elif names_an_average(header) and days == 1:
        problem = "looks like a moving average, which hides the noise that a fit must weigh"
        advice = f"Use the daily counts if you have them. Otherwise give {spell('per', 'day')}."
    elif says(header, _SEVEN_DAYS) and days == 1:
        problem = "looks like a sum over 7 days, and a row covers 1 day"
        advice = f"Use the daily counts if you have them. Otherwise give {spell('per', 'week')}."
    elif is_repeated and days == 1:
        problem = "changes only every seventh day"
        advice = f"If each row repeats its week's total, give {spell('per', 'week')}. "
        advice += f"If it has a day's part of that, give {spell('per', 'day')}."
    else:
        return
    ask(
        f"{source}: {header!r} {problem}. {advice} "
        f"If it is the count of each row's window, give {spell('per', 'window')}."
    )
