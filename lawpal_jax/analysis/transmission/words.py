"""Sentences for a report that say what the table of R_t shows."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lawpal_jax.analysis.forecast.outlook import format_percent, format_rounded
from lawpal_jax.analysis.transmission.table import MOSTLY_THE_MODEL

if TYPE_CHECKING:
    import pandas as pd


def _date_label(row: pd.Series) -> str:
    return f"{row['date']:%Y-%m-%d}" if "date" in row else f"time {row['time']:g}"


def _doubling_sentences(row: pd.Series) -> list[str]:
    """A sentence on the doubling or halving time, or none if growth's interval includes 0.

    A doubling time means little unless its whole interval has one sign.
    """
    ends = sorted(abs(row[f"doubling_time_at_{level}"]) for level in ("q05", "q95"))
    if not row["growth_rate_q05"] * row["growth_rate_q95"] > 0:
        return []
    verb = "doubling" if row["growth_rate"] > 0 else "halving"
    unit = " days" if "date" in row else " units of time"
    return [
        f"They were {verb} about every {format_rounded(abs(row['doubling_time']))}{unit}, with a "
        f"90% interval of {format_rounded(ends[0])} to {format_rounded(ends[1])}."
    ]


def transmission_in_words(table: pd.DataFrame) -> list[str]:
    """Sentences on R_t at the last date that rests on the counts, and on why later dates do not."""
    informed = table[table["rests_on"] != MOSTLY_THE_MODEL]
    if informed.empty:
        return ["Too few of any date's infections have been reported to say what R_t was."]
    row = informed.iloc[-1]
    sentences = [
        f"On {_date_label(row)}, each infection led to about {row['median']:.2f} more, with a 90% "
        f"interval of {row['q05']:.2f} to {row['q95']:.2f}. The chance that infections were "
        f"growing then is {format_percent(row['chance_growing'])}.",
        *_doubling_sentences(row),
    ]
    later = table["share_reported"].loc[informed.index[-1] :].iloc[1:]
    if (later >= 0.5).any():
        sentences.append("Since then, too few cases have been reported to say what R_t was.")
    elif len(later):
        sentences.append("Under half of the later infections have had time to be reported.")
    return sentences
