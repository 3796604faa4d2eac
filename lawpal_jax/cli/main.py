"""The ``lawpal`` command."""

import typer

from lawpal_jax.cli import fitting, generating, reviewing

app = typer.Typer(
    help="Fit stochastic epidemic models to count data.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    fitting.loglik,
    fitting.fit,
    reviewing.check,
    generating.simulate,
    generating.examples,
):
    app.command()(command)
