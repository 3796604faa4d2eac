"""A fit as one self-contained HTML page."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.analysis.criticism.comparison import compare
from lawpal_jax.analysis.forecast.futures import usual_horizon
from lawpal_jax.analysis.plotting import plots
from lawpal_jax.analysis.plotting.canvas import headless
from lawpal_jax.analysis.run_folder import affordable_draws
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.results.fit import Fit, MleFit
from lawpal_jax.numerics.parallel import threads
from lawpal_jax.progress import waiting

if TYPE_CHECKING:
    import pandas as pd

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem;
       color: #222; background: #fff }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 90% }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #eee }
.wide, pre { overflow-x: auto }
pre { background: #f6f6f6; padding: .8rem; font-size: 85% }
.notice { border-left: 4px solid #D55E00; background: #fdf3ec; padding: .5rem .8rem }
"""
_NO_CHECK = (
    "The approximation has not been checked. Run lawpal check, then write this report again."
)


def _text(words: object, tag: str = "p", style: str = "") -> str:
    return f"<{tag}{f' class={style}' if style else ''}>{html.escape(str(words))}</{tag}>"


def _table(frame: pd.DataFrame) -> str:
    def number(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"

    markup = frame.to_html(index=False, escape=True, border=0, na_rep="-", float_format=number)
    return f'<div class="wide">{markup}</div>'


def _picture(axes: np.ndarray, description: str) -> str:
    buffer = io.BytesIO()
    axes[0].figure.savefig(buffer, format="png", dpi=110)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return f'<img src="{source}" alt="{html.escape(description)}">{_text(description)}'


def _section(title: str, build: Callable[[], str]) -> str:
    """A part that this model cannot give says why, and the rest of the page stands."""
    try:
        return _text(title, "h2") + build()
    except InputError as error:
        return _text(title, "h2") + _text(f"Not available. {error}", style="notice")


def render_report(
    fit: Fit, title: str, horizon: float | None, verdict: str | None, seed: int
) -> str:
    model, draws = fit.require_model(), 40 if fit.method.is_random else 200
    first, last = (fit.data.calendar.describe(time) for time in fit.data.times[[0, -1]])

    tasks: dict[str, Callable[[], Any]] = {
        "forecast": lambda: fit.forecast(
            usual_horizon(fit) if horizon is None else horizon, seed=seed
        ),
        "states": partial(fit.states, draws=draws, seed=seed),
        "residuals": partial(fit.residuals, seed=seed),
        "r_t": partial(fit.r_t, draws=draws, seed=seed),
        "simulated": partial(fit.predictive, affordable_draws(model, fit.data), seed),
    }

    def forecast() -> str:
        result = found["forecast"].result()
        note = "The bands hold the uncertainty in the parameters, the state, chance and reporting."
        return _picture(result.plot(), note) + _table(result.summary())

    def agreement() -> str:
        simulated = found["simulated"].result()
        bands, paths = (
            plots.predictive(model, fit.data, simulated, paths=count) for count in (0, 3)
        )
        return _picture(
            bands, "Outbreaks simulated from the start, with the fitted parameters."
        ) + _picture(paths, "Single simulations should be as rough as the data.")

    def states() -> str:
        return _picture(
            plots.states(found["states"].result()),
            "Given all the counts, with 90% intervals.",
        )

    def scores() -> str:
        table = compare({"this model": fit}, leave_future_out=False).dropna(axis=1, how="all")
        kind = "AIC" if isinstance(fit, MleFit) else "WAIC, which is on the scale of AIC"
        return _table(table.reset_index()) + _text(f"A useful model has a lower {kind}.")

    sections: dict[str, Callable[[], str]] = {
        "Forecast": forecast,
        "Parameters": lambda: _table(fit.summary().reset_index()),
        "Reproduction number": lambda: _picture(
            plots.r_t(found["r_t"].result()), "The epidemic grows while it is above 1."
        ),
        "Fit to the data": agreement,
        "One-step residuals": lambda: _picture(
            plots.residuals(found["residuals"].result()),
            "They should be even, and show no pattern in time.",
        ),
        "Against a simple benchmark": scores,
        "Against the exact model": lambda: _text(verdict or _NO_CHECK),
        "Hidden states": states,
        "Model": lambda: (
            _picture(plots.diagram(model), "What is observed is drawn thick.")
            + _text(fit.settings.get("config", {}).get("text", repr(model)), "pre")
        ),
    }
    import xarray  # noqa: F401  Threads must not race to import it.

    with threads() as submit, headless(), waiting("Writing the report"):
        found = {name: submit(task) for name, task in tasks.items()}
        if horizon is not None:  # If the user's own cannot be met, that is an error, not a notice.
            found["forecast"].result()
        body = [_section(name, build) for name, build in sections.items()]
    notices = (
        [] if fit.status == "ok" else [f"This fit is not sound: {fit.status}. {fit.remedy or ''}"]
    ) + fit.warnings
    versions = ", ".join(f"{name} {number}" for name, number in fit.settings["versions"].items())
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"{_text(title, 'title')}<style>{_STYLE}</style></head><body>{_text(title, 'h1')}",
            _text(
                f"Counts from {first} to {last}, fitted by {fit.method.name}. Status: {fit.status}."
            ),
            *(_text(notice, style="notice") for notice in notices),
            *body,
            _text(f"Seed {fit.settings['seed']}. {versions}.", "small"),
            "</body></html>\n",
        ]
    )
