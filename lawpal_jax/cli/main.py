"""The Typer application behind ``lawpal``, with its commands in the order that help lists them."""

import io
import sys

import typer

from lawpal_jax.cli import backtesting, batching, fitting, generating, saved_runs, starting

app = typer.Typer(
    help="Fit stochastic epidemic models to count data.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback()
def _escape_what_cannot_be_printed() -> None:
    # On Windows a pipe takes the local code page, which lacks the letters of a label such as Łódź.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


for command in (
    starting.init,
    fitting.loglik,
    fitting.fit,
    batching.batch,
    saved_runs.check,
    saved_runs.forecast,
    saved_runs.nowcast,
    saved_runs.rt,
    saved_runs.counterfactual,
    backtesting.backtest,
    saved_runs.compare,
    saved_runs.report,
    generating.simulate,
    generating.examples,
):
    app.command()(command)
