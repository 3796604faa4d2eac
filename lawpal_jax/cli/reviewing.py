"""The commands that work from saved runs."""

from pathlib import Path
from typing import Annotated, Any

import typer

from lawpal_jax.analysis.canvas import headless
from lawpal_jax.analysis.saving import summary_text
from lawpal_jax.cli import terminal
from lawpal_jax.cli.runs import load_fit
from lawpal_jax.data.writing import refuse_existing, staged, write_text
from lawpal_jax.errors import InputError
from lawpal_jax.inference.results import Fit

OutOption = Annotated[
    Path | None, typer.Option(help="Where to write. By default, the run's folder.")
]


def open_run(folder: Path) -> Fit:
    fit = load_fit(folder, run_code=True)
    if fit.model is None:
        raise InputError(
            f"{folder} was saved from Python, so it does not name its model. Open it there, with "
            "load_fit(folder, model)."
        )
    return fit


def save_figure(axes: Any, path: Path) -> None:
    with staged(path) as temporary:
        axes[0].figure.savefig(temporary, dpi=130)


def check(
    run: terminal.RunArgument,
    particles: terminal.ParticlesOption = None,
    draws: Annotated[int, typer.Option(help="Draws at which to run the particle filter.")] = 200,
    seed: terminal.SeedOption = 0,
    out: OutOption = None,
    overwrite: terminal.OverwriteOption = False,
    as_json: terminal.JsonOption = False,
) -> None:
    """Ask the particle filter whether a fit can be trusted. Writes check.json and check.png."""
    with terminal.working(), headless():
        findings, picture = ((out or run) / f"check.{kind}" for kind in ("json", "png"))
        for path in (findings, picture):
            refuse_existing(path, overwrite)
        result = open_run(run).check(particles=particles, draws=draws, seed=seed)
        save_figure(result.plot(), picture)
        write_text(findings, summary_text(result.to_dict()) + "\n", overwrite)
    if as_json:
        terminal.print_json(result.to_dict())
        return
    if result.parameters is not None:
        terminal.print_table(result.parameters.round(2))
        print(f"\nk_hat: {result.k_hat:.2f}\ness: {result.ess:.0f}")
    print(f"verdict: {result.verdict}\n{result.message}")
