"""The HTML report of one fit: its findings in words first, and then the plots and tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.analysis.criticism.comparison import compare
from lawpal_jax.analysis.criticism.residuals import pit_residuals, predict_one_step
from lawpal_jax.analysis.forecast.futures import default_horizon
from lawpal_jax.analysis.forecast.outlook import format_percent, outlook
from lawpal_jax.analysis.forecast.result import Forecast, time_labels
from lawpal_jax.analysis.forecast.scenarios import Scenario
from lawpal_jax.analysis.nowcast import late_streams, nowcast
from lawpal_jax.analysis.paths.counterfactual import Counterfactual
from lawpal_jax.analysis.paths.sources import are_few_at_end
from lawpal_jax.analysis.plotting import plots
from lawpal_jax.analysis.plotting.canvas import add_status_warning, headless
from lawpal_jax.analysis.plotting.page import findings, notices, page, picture, section, table, text
from lawpal_jax.analysis.plotting.places import draw_places, has_many_series
from lawpal_jax.analysis.transmission.words import transmission_in_words
from lawpal_jax.errors import InputError
from lawpal_jax.likelihood.methods import exact_method
from lawpal_jax.model.declaration import Model
from lawpal_jax.numerics.parallel import threads
from lawpal_jax.progress import waiting
from lawpal_jax.workflow.fits import Fit, MleFit

if TYPE_CHECKING:
    import numpy.typing as npt
    import pandas as pd

FORECAST_CAPTION = (
    "The counts so far, and the forecast. A count should fall in the darker band half the time, "
    "and in the lighter one 9 times in 10."
)
ONE_STEP_CAPTION = "Each count against what the model expected from the counts before it."
_NO_CHECK = (
    "The approximation has not been checked. Run lawpal check, then write this report again."
)
_IS_EXACT = "This fit used the exact model, so there is no approximation to check."
# The tables of nowcasts and of R_t show only this many of their last rows.
_LATEST_ROWS = 14
_HEADINGS = {"q05": "5%", "q25": "25%", "q75": "75%", "q95": "95%", "r_hat": "R-hat"}


def title_for(streams: Sequence[str], last: str) -> str:
    """The default title of a report. ``last`` is the time of the last count, in words."""
    names = " and ".join(streams)
    return f"{names[0].upper()}{names[1:]}: the outlook at {last}"


def time_in_words(time: npt.ArrayLike) -> str:
    """A date as it is written, or a model's time after the word "time"."""
    time = np.atleast_1d(time)
    return f"{'' if time.dtype.kind == 'M' else 'time '}{time_labels(time)[0]}"


def with_display_headings(frame: pd.DataFrame) -> pd.DataFrame:
    """Rename a table's columns for readers, as from ``q05`` to 5%."""
    return frame.rename(columns=_HEADINGS | {"ess": "ESS", "ess_tail": "tail ESS"})


def outlook_html(
    model: Model, forecast: Forecast, extra_sentences: Sequence[str] = (), **where: str
) -> str:
    """The forecast of each stream in words, as HTML.

    ``extra_sentences`` follow those of the first stream. ``where`` selects labels along other axes.
    """
    outlooks = [
        outlook(forecast, name, model.structure.channels[name].is_incidence, **where)
        for name in model.streams
    ]
    return "".join(
        findings(
            stream_outlook.headline,
            [*stream_outlook.sentences, *(() if index else extra_sentences)],
        )
        for index, stream_outlook in enumerate(outlooks)
    )


def _with_nowcast_counts(forecast: Forecast, late_counts: Forecast) -> Forecast:
    """The forecast, with the nowcast's means as its completed counts.

    A count of which little has arrived is too noisy to scale up, so the nowcast stands in.
    """
    means = {
        name: samples.mean("sample").combine_first(late_counts.history[name])
        for name, samples in late_counts.counts.items()
    }
    # A missing count stays missing, since the text compares each with what has been reported.
    known = {name: mean.where(late_counts.history[name].notnull()) for name, mean in means.items()}
    return replace(forecast, completed=forecast.completed | known)


def _quantile_table(rows: pd.DataFrame) -> str:
    return table(
        with_display_headings(
            rows.drop(columns="series") if rows["series"].nunique() == 1 else rows
        )
    )


def _nowcast_section(late_counts: Forecast) -> str:
    rows = late_counts.summary().groupby("series").tail(_LATEST_ROWS)
    caption = "The counts so far, and what they will be once their late reports are in."
    return picture(late_counts.plot(), caption) + _quantile_table(rows)


def _transmission_section(by_date: pd.DataFrame) -> str:
    caption = (
        "By the date of infection. R_t is how many infections each one leads to, so they grow "
        "while it is above 1. The number of infections rests on the share that is reported, which "
        "counts alone say little about."
    )
    headings = {
        "median": "R_t",
        "q05": "5%",
        "q95": "95%",
        "growth_rate": "growth rate",
        "doubling_time": "doubling time",
        "infections": "infections",
        "rests_on": "rests on",
    }
    latest = by_date[[by_date.columns[0], *headings]].tail(_LATEST_ROWS).rename(columns=headings)
    latest = latest.astype({"date": str} if "date" in latest else {})
    note = "A negative doubling time is the time to halve. lawpal rt writes every date."
    return picture(plots.transmission(by_date), caption) + table(latest) + text(note)


def _ending_in_words(fit: Fit, seed: int) -> list[str]:
    """A sentence on the chance that the outbreak is over, if few are infected by the end."""
    if not are_few_at_end(fit):
        return []
    over = fit.chance_over(draws=2000, seed=seed)
    cases = (
        ""
        if over.no_more_cases is None
        else f", and of no more cases {format_percent(over.no_more_cases)}"
    )
    return [
        "Few people are still infected. If conditions stay as they are, the chance of no more "
        f"infections is {format_percent(over.no_more_infections)}{cases}."
    ]


def _scenario_in_words(scenario: Scenario) -> str:
    changes = [f"{name} had been {value}" for name, value in scenario.set.items()]
    changes += [f"{name} had been {value} times as high" for name, value in scenario.scale.items()]
    start = "the start" if scenario.start is None else scenario.start
    return f"{' and '.join(changes)} from {start}"


def _averted_in_words(counterfactual: Counterfactual, scenarios: Sequence[Scenario]) -> list[str]:
    """A sentence for each stream, on how its total would differ under the scenarios."""
    supposed = ", and ".join(map(_scenario_in_words, scenarios))
    changes = {
        name: counterfactual.averted(f"reported {name}") for name in counterfactual._reports[0]
    }
    return [
        f"If {supposed}, the total of {name} so far would differ by {change}."
        for name, change in changes.items()
    ]


def _counterfactual_section(counterfactual: Counterfactual, scenarios: Sequence[Scenario]) -> str:
    supposed = ", and that ".join(map(_scenario_in_words, scenarios))
    explanation = (
        f"Suppose that {supposed}, with all else as it was. The totals run to the last report. The "
        "number averted is the scenario's total less the factual one, so it is negative where the "
        "scenario would have had fewer. It assumes that people would not have behaved otherwise, "
        "except as the model says."
    )
    caption = "The expected counts as they were, and as they would have been."
    return (
        text(explanation)
        + picture(counterfactual.plot(), caption)
        + table(with_display_headings(counterfactual.summary()))
    )


def render_report(
    fit: Fit,
    title: str | None,
    horizon: float | None,
    verdict: str | None,
    seed: int,
    scenarios: Sequence[Scenario] = (),
) -> str:
    """A fit's report as one HTML page.

    ``verdict`` is the text of an earlier check against the particle filter, if there was one.
    ``scenarios`` add a counterfactual. The analyses run on threads, and each section waits for
    those that it needs.
    """
    model = fit.require_model()
    draws = 40 if fit.method.is_random else 200  # Each draw costs a run of the filter.
    first, last = (fit.data.calendar.describe(time) for time in fit.data.times[[0, -1]])

    tasks: dict[str, Callable[[], Any]] = {
        "forecast": lambda: fit.forecast(
            default_horizon(model, fit.data) if horizon is None else horizon, seed=seed
        ),
        "states": partial(fit.states, draws=draws, seed=seed),
        "one step": partial(predict_one_step, fit, seed),
        "r_t": partial(fit.transmission, draws=draws, seed=seed),
        "ending": partial(_ending_in_words, fit, seed),
    }
    # If the user's own scenario cannot be met, that is an error before any other work.
    counterfactual = fit.counterfactual(scenarios, seed=seed) if scenarios else None

    @cache
    def late_counts() -> Forecast:
        """The nowcast of the counts whose late reports are still to come."""
        return nowcast(fit, 2000, seed, running["one step"].result())

    def opening() -> str:
        """The findings in words, without any whose analysis this fit does not allow."""
        extra_sentences = []
        with suppress(InputError):
            extra_sentences = transmission_in_words(running["r_t"].result())
        with suppress(InputError):
            extra_sentences += running["ending"].result()
        extra_sentences += _averted_in_words(counterfactual, scenarios) if counterfactual else []
        with suppress(InputError):
            forecast = running["forecast"].result()
            forecast = (
                _with_nowcast_counts(forecast, late_counts()) if late_streams(fit) else forecast
            )
            return outlook_html(model, forecast, extra_sentences) + notices(forecast.notes)
        return ""

    def forecast_section() -> str:
        result = running["forecast"].result()
        return picture(result.plot(), FORECAST_CAPTION) + _quantile_table(result.summary())

    def fit_section() -> str:
        if model.is_individual:
            return picture(fit.plot(draws=100, seed=seed), "Outbreaks simulated from the start.")
        predictions = running["one step"].result()
        if has_many_series(model):
            return picture(
                add_status_warning(draw_places(fit, predictions, None, None), fit.status),
                ONE_STEP_CAPTION,
            )
        bands = add_status_warning(plots.draw_predictions(fit, predictions), fit.status)
        ranks = pit_residuals(predictions).assign_attrs(status=fit.status)
        return picture(bands, ONE_STEP_CAPTION) + picture(
            plots.residuals(ranks),
            "Where each count fell within its prediction, from 0 to 1. The points should be even, "
            "with no pattern in time.",
        )

    def benchmark_section() -> str:
        rows = compare({"this model": fit}, leave_future_out=False).dropna(axis=1, how="all")
        if rows.filter(["aic", "waic"]).loc["this model"].isna().all():
            return text("This kind of fit has no score to compare. Use lawpal backtest instead.")
        kind = "AIC" if isinstance(fit, MleFit) else "WAIC, which is on the scale of AIC"
        return table(rows.reset_index()) + text(f"A useful model has a lower {kind}.")

    unchecked = _IS_EXACT if fit.method.name == exact_method(model) else _NO_CHECK

    sections: dict[str, Callable[[], str]] = {
        "Forecast": forecast_section,
        **(
            {"Under the scenario": partial(_counterfactual_section, counterfactual, scenarios)}
            if counterfactual
            else {}
        ),
        **({"Late reports": lambda: _nowcast_section(late_counts())} if late_streams(fit) else {}),
        "Reproduction number": lambda: _transmission_section(running["r_t"].result()),
        "Fit to the data": fit_section,
        "Against a simple benchmark": benchmark_section,
        "Against the exact model": lambda: text(verdict or unchecked),
        "Parameters": lambda: (
            table(with_display_headings(fit.summary().reset_index())) + notices(fit.warnings)
        ),
        "Hidden states": lambda: picture(
            plots.states(running["states"].result()),
            "The people in each compartment, given all the counts.",
        ),
        "Model": lambda: (
            picture(plots.diagram(model), "What is observed is drawn thick.")
            + text(fit.settings.get("config", {}).get("text", repr(model)), "pre")
        ),
    }
    import xarray  # noqa: F401  Import it here, so that the threads do not race to.

    with threads() as submit, headless(narrow=True), waiting("Writing the report"):
        running = {name: submit(task) for name, task in tasks.items()}
        # If a horizon that the user gave cannot be met, that is an error, and not just a notice.
        if horizon is not None:
            running["forecast"].result()
        body = [section(name, build) for name, build in sections.items()]
        opening_html = opening()
    unsound = [] if fit.status == "ok" else [f"This fit is not sound: {fit.status}. {fit.remedy}"]
    about = f"Counts from {first} to {last}, fitted by {fit.method.name}. Status: {fit.status}."
    about += " The fit has warnings, under Parameters." * bool(fit.warnings)
    parts = [notices(unsound), opening_html, text(about), *body]
    return page(title or title_for(list(model.streams), last), parts, fit.settings)
