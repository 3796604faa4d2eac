"""The HTML report of a batch: the total of its units, an index of them, and each one's forecast."""

from collections import Counter
from dataclasses import replace
from functools import partial

from lawpal_jax.analysis.forecast.batches import (
    Member,
    combine_members,
    forecast_members,
    unit_axis,
)
from lawpal_jax.analysis.forecast.outlook import UNCLEAR, Outlook, format_percent, outlook
from lawpal_jax.analysis.forecast.result import Forecast
from lawpal_jax.analysis.plotting import plots
from lawpal_jax.analysis.plotting.canvas import headless
from lawpal_jax.analysis.plotting.page import notices, page, picture, section, table, text
from lawpal_jax.fitting.diagnose.status import OK
from lawpal_jax.progress import progress_bar
from lawpal_jax.workflow.fits import BatchFit
from lawpal_jax.workflow.report import (
    FORECAST_CAPTION,
    ONE_STEP_CAPTION,
    outlook_html,
    time_in_words,
    title_for,
    with_display_headings,
)

# Past this many units, the index alone lists them.
MAX_SECTIONS = 200
# The futures in each unit's forecast.
_DRAWS = 500
# How many past reports each plot shows.
_HISTORY = 60


def _unit_forecast(forecast: Forecast, axis: str, label: str) -> Forecast:
    """One unit's part of a batch's forecast, without the states, status or flags."""
    parts = {
        kind: {
            name: array.sel({axis: label}, drop=True)
            for name, array in getattr(forecast, kind).items()
        }
        for kind in ("counts", "history", "completed")
    }
    return replace(forecast, states={}, status=OK, flags={}, **parts)  # type: ignore[arg-type]


def _index_row(
    label: str, unit_outlook: Outlook | None, status: str, is_flagged: bool
) -> dict[str, str]:
    """One unit's row of the index. ``unit_outlook`` is None if it has no forecast."""
    row = {"Unit": label, "Trend": "no forecast"}
    if unit_outlook is not None:
        row |= {
            "Trend": unit_outlook.trend.replace(UNCLEAR, "unclear"),
            "Chance of a rise": "-"
            if unit_outlook.last is None
            else format_percent(unit_outlook.chances[0]),
            "Latest": "-" if unit_outlook.last is None else unit_outlook.last.expected,
            "Expected": unit_outlook.soon.expected,
            "90% interval": unit_outlook.soon.interval,
        }
    return row | {"Status": status + ", flagged" * is_flagged}


def render_batch_report(
    batch: BatchFit, title: str | None, horizon: float, total: str | None, seed: int
) -> str:
    """A batch's report as one HTML page. ``total`` is the label for the sum of the units."""
    import pandas as pd

    model, total = batch._require_inputs()[0], total or "All units"
    members = forecast_members(batch, horizon, _DRAWS, (), seed)
    forecast, axis = combine_members(batch, members, total, _DRAWS, seed), unit_axis(model)
    stream, summary = next(iter(model.streams)), batch.summary()
    is_incidence = model.structure.channels[stream].is_incidence
    outlooks = {
        str(label): outlook(forecast, stream, is_incidence, **{axis: label})
        for label in forecast.counts[stream][axis].values
    }

    def unit_section(label: str) -> str:
        parts = [notices([forecast.flags[label]] if label in forecast.flags else [])]
        if label in outlooks:
            unit_forecast = _unit_forecast(forecast, axis, label)
            parts += [
                outlook_html(model, unit_forecast),
                picture(unit_forecast.plot(history=_HISTORY), FORECAST_CAPTION),
            ]
        if isinstance(member := members.get(label), Member):
            bands = plots.draw_predictions(member.fit, member.predictions, history=_HISTORY)
            rows = summary[summary["unit"] == label].dropna(axis=1, how="all")
            rows = rows.drop(columns=["unit", "status", "log_likelihood"], errors="ignore")
            evidence = picture(bands, ONE_STEP_CAPTION) + table(with_display_headings(rows))
            evidence += notices(member.fit.warnings)
            parts.append(f"<details><summary>The fit</summary>{evidence}</details>")
        return "".join(parts) + '<p><a href="#index">Back to the index</a></p>' * (label != total)

    labels = list(batch.fits)
    anchors = [f"unit-{n}" * (len(labels) <= MAX_SECTIONS) for n in range(len(labels))]
    rows = [
        _index_row(label, outlooks.get(label), batch.status[label], label in forecast.flags)
        for label in labels
    ]
    trends = Counter(row["Trend"].removeprefix("very ") for row in rows)
    counted = ", ".join(f"{count} {trend}" for trend, count in trends.most_common())
    index = text(
        f"Of {len(labels):,} units: {counted}. Expected counts of {stream} are for "
        f"{outlooks[total].span} {outlooks[total].soon.end}."
    ) + table(pd.DataFrame(rows).fillna("-"), anchors)
    index += notices(forecast.cautions)
    with headless(narrow=True), progress_bar("Writing the report", len(labels), True) as advance:
        parts = [
            section(total, partial(unit_section, total)),
            section("Index", lambda: index, "index"),
        ]
        for label, anchor in zip(labels, anchors, strict=True):
            parts += [section(label, partial(unit_section, label), anchor)] if anchor else []
            advance(1)
    last = time_in_words(forecast.origin)
    return page(title or title_for(list(model.streams), last), parts, batch.settings)
