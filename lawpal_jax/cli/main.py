"""The ``lawpal`` command."""

import typer

from lawpal_jax.cli import backtesting, batching, fitting, generating, reviewing, starting

app = typer.Typer(
    help="Fit stochastic epidemic models to count data.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    starting.init,
    fitting.loglik,
    fitting.fit,
    batching.batch,
    reviewing.check,
    reviewing.forecast,
    backtesting.backtest,
    reviewing.compare,
    reviewing.report,
    generating.simulate,
    generating.examples,
):
    app.command()(command)
