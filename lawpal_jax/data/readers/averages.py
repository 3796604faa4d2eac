"""Turn averages per day or per week into counts, and notice averages that pass for counts.

The option ``per`` says what the numbers are. With ``per="day"``, an average of 10.4 on a weekly row
becomes a count of 73.
"""

from collections.abc import Collection

import numpy as np

from lawpal_jax.data.advice import format_option
from lawpal_jax.data.calendar import DAYS_IN
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.options import Options
from lawpal_jax.data.readers.questions import ask
from lawpal_jax.data.times.words import header_matches

# The header of an average: "case_7d_avg", "new_cases_smoothed", "7-Tage-Mittelwert" or "cases_ma7".
_AVERAGE = (
    r"(\b|\d)(avg|average\w*|mean|moyenne|media|promedio|gemiddeld\w*|smoothed|per day)\b|"
    r"(mittel(wert)?|schnitt)\b|\b(ma|avg) ?7|7 ?(d|day)? ?ma\b"
)
# The header of a sum over 7 days: "cases_7d", "cases_last_7_days" or "rolling_sum".
_SEVEN_DAYS = r"(?<!\d)(7|seven) ?(d|days?|tage|jours|dias|giorni)\b|\b(rolling|moving) (sum|total)"


def names_an_average(header: str) -> bool:
    return header_matches(header, _AVERAGE)


def _window_days(counts: Counts, stream: str, days_in_unit: float) -> np.ndarray:
    """The length in days of each of a stream's windows."""
    schedule = counts.schedules[stream]
    return np.round((schedule.times - schedule.starts) * days_in_unit, 6)


def averages_to_counts(
    counts: Counts, measured: Collection[str], days_in_unit: float, options: Options
) -> Counts:
    """Multiply each average by the days or weeks in its window, and round it to a whole count.

    ``measured`` names the streams of real-valued measurements, which stay as they are.
    """
    values = dict(counts.values)
    for stream in values.keys() - set(measured):
        periods_per_window = _window_days(counts, stream, days_in_unit) / DAYS_IN[str(options.per)]
        values[stream] = np.round(values[stream].T * periods_per_window).T
    return counts.evolve(values=values, real=measured)


def _changes_only_weekly(values: np.ndarray) -> bool:
    """Whether the numbers change at least three times, and always a multiple of 7 rows apart.

    That is the sign of a weekly figure that is repeated on daily rows.
    """
    rows = np.nan_to_num(values).reshape(len(values), -1)
    changes = np.flatnonzero(np.diff(rows, axis=0).any(1))
    return len(changes) >= 3 and not np.any(np.diff(changes) % 7)


def ask_if_averaged(
    source: str, header: str, counts: Counts, stream: str, days_in_unit: float
) -> None:
    """Ask for the option ``per``, if the header or the numbers suggest that they are not counts.

    They may be averages, moving sums over 7 days, or weekly figures that are repeated every day.
    """
    is_repeated = _changes_only_weekly(counts[stream])
    if not (is_repeated or header_matches(header, f"{_AVERAGE}|{_SEVEN_DAYS}")):
        return
    days = float(np.median(_window_days(counts, stream, days_in_unit)))
    if names_an_average(header) and days > 1:
        problem = f"looks like an average, and a row covers {days:g} days"
        advice = f"If it is an average a day, give {format_option('per', 'day')}."
        if days > 7:
            advice += f" If it is one a week, give {format_option('per', 'week')}."
    elif names_an_average(header) and days == 1:
        problem = "looks like a moving average, which hides the noise that a fit must weigh"
        advice = (
            f"Use the daily counts if you have them. Otherwise give {format_option('per', 'day')}."
        )
    elif header_matches(header, _SEVEN_DAYS) and days == 1:
        problem = "looks like a sum over 7 days, and a row covers 1 day"
        advice = (
            f"Use the daily counts if you have them. Otherwise give {format_option('per', 'week')}."
        )
    elif is_repeated and days == 1:
        problem = "changes only every seventh day"
        advice = f"If each row repeats its week's total, give {format_option('per', 'week')}. "
        advice += f"If it has a day's part of that, give {format_option('per', 'day')}."
    else:
        return
    ask(
        f"{source}: {header!r} {problem}. {advice} "
        f"If it is the count of each row's window, give {format_option('per', 'window')}."
    )
