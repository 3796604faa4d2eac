"""The commands that work from saved runs."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from lawpal_jax.cli import terminal
from lawpal_jax.errors import InputError
from lawpal_jax.storage.atomic import refuse_existing, staged, write_text

if TYPE_CHECKING:
    from lawpal_jax.analysis.forecast.futures import Scenario
    from lawpal_jax.fitting.results.fit import Fit


OutOption = Annotated[
    Path | None, typer.Option(help="Where to write. By default, the run's folder.")
]


RunCodeOption = Annotated[
    bool,
    typer.Option(
        "--run-code/--no-run-code",
        envvar="LAWPAL_RUN_CODE",
        help="Execute the Python model file that the run stores. Forbid it for a run that you do "
        "not trust.",
    ),
]


def open_run(folder: Path, run_code: bool = True) -> "Fit":
    from lawpal_jax.config.runs import load_fit, stored_file

    fit = load_fit(folder)
    if (file := stored_file(fit)) is not None:
        code = f"the copy of {file!r} that {folder} stores"
        if not run_code:
            raise InputError(
                f"This needs to execute {code}, which --no-run-code or LAWPAL_RUN_CODE forbids. "
                'To read it first, print load_fit(folder).settings["config"]["model"]["code"].'
            )
        print(f"Executing {code}. --no-run-code forbids this.", file=sys.stderr)
        fit = load_fit(folder, run_code=True)
    if fit.model is None:
        raise InputError(
            f"{folder} was saved from Python, so it does not name its model. Open it there, with "
            "load_fit(folder, model)."
        )
    return fit


def save_figure(plot: Callable[[], np.ndarray], path: Path) -> None:
    from lawpal_jax.analysis.plotting.canvas import headless

    with headless(), staged(path) as temporary:
        plot()[0].figure.savefig(temporary, dpi=130)


def check(
    run: terminal.RunArgument,
    particles: terminal.ParticlesOption = None,
    draws: Annotated[int, typer.Option(help="Draws at which to run the particle filter.")] = 200,
    seed: terminal.SeedOption = 0,
    out: OutOption = None,
    overwrite: terminal.OverwriteOption = False,
    as_json: terminal.JsonOption = False,
    run_code: RunCodeOption = True,
) -> None:
    """Ask the particle filter whether a fit can be trusted. Writes check.json and check.png."""
    with terminal.working():
        terminal.load_jax()
        from lawpal_jax.analysis.run_folder import fit_digest, summary_text

        findings, picture = ((out or run) / f"check.{kind}" for kind in ("json", "png"))
        for path in (findings, picture):
            refuse_existing(path, overwrite)
        fit = open_run(run, run_code)
        result = fit.check(particles=particles, draws=draws, seed=seed)
        save_figure(result.plot, picture)
        write_text(
            findings, summary_text(result.to_dict() | {"fit": fit_digest(fit)}) + "\n", overwrite
        )
    if as_json:
        terminal.print_json(result.to_dict())
        return
    if result.parameters is not None:
        terminal.print_table(result.parameters.round(2))
        print(f"\nk_hat: {result.k_hat:.2f}\ness: {result.ess:.0f}")
    print(f"verdict: {result.verdict}\n{result.message}")


HorizonOption = Annotated[
    float | None,
    typer.Option(help="How far ahead, in the model's time. By default, four weeks or reports."),
]


def _scenarios(
    fit: "Fit", begin: str | None, assignments: list[str] | None, factors: list[str] | None
) -> list["Scenario"]:
    from lawpal_jax.analysis.forecast.futures import Scenario

    changes = {
        "set": terminal.parse_assignments(assignments),
        "scale": terminal.parse_assignments(factors, "--scale"),
    }
    if not any(changes.values()):
        if begin is not None:
            raise InputError("--from needs a change, given with --set or --scale.")
        return []
    values = {
        kind: {n: v if v.size > 1 else v[0] for n, v in given.items()}
        for kind, given in changes.items()
    }
    is_number = (
        begin is not None
        and fit.data.calendar.unit is None
        and begin.lstrip("-").replace(".", "", 1).isdigit()
    )
    return [Scenario(float(str(begin)) if is_number else begin, **values)]


def forecast(
    run: terminal.RunArgument,
    horizon: HorizonOption = None,
    out: Annotated[
        Path | None, typer.Option(help="A CSV file. By default, forecast.csv in the run.")
    ] = None,
    assignments: terminal.SetOption = None,
    factors: Annotated[
        list[str] | None,
        typer.Option("--scale", metavar="NAME=FACTOR", help="Multiply a parameter or covariate."),
    ] = None,
    begin: Annotated[
        str | None, typer.Option("--from", help="When --set and --scale take effect.")
    ] = None,
    samples: Annotated[
        int, typer.Option(min=0, help="Sample paths to write beside the quantiles.")
    ] = 0,
    location: Annotated[str, typer.Option(help="The hubverse location.")] = "all",
    draws: Annotated[int | None, typer.Option(help="How many futures to simulate.")] = None,
    seed: terminal.SeedOption = 0,
    overwrite: terminal.OverwriteOption = False,
    as_json: terminal.JsonOption = False,
    run_code: RunCodeOption = True,
) -> None:
    """Forecast from a saved run, and write it in the hubverse format, with a plot beside it."""
    with terminal.working():
        terminal.load_jax()
        from lawpal_jax.analysis.forecast.futures import usual_horizon

        path = out or run / "forecast.csv"
        picture = path.with_name(f"{path.name.removesuffix('.csv')}.png")
        for target in (path, picture):
            refuse_existing(target, overwrite)
        fit = open_run(run, run_code)
        scenarios = _scenarios(fit, begin, assignments, factors)
        result = fit.forecast(
            usual_horizon(fit) if horizon is None else horizon,
            draws=draws,
            scenarios=scenarios,
            seed=seed,
        )
        result.to_hubverse(path, samples=samples, location=location, overwrite=overwrite)
        save_figure(result.plot, picture)
    table = result.summary()
    if as_json:
        rows = table.to_dict("records")
        terminal.print_json({"forecast": rows, "file": str(path), "status": result.status})
        return
    terminal.print_table(table.set_index(table.columns[0]))
    print(f"\nsaved in: {path}")


def compare(
    runs: Annotated[list[Path], typer.Argument(help="The folders of runs on the same data.")],
    as_json: terminal.JsonOption = False,
    run_code: RunCodeOption = True,
) -> None:
    """Compare saved runs by AIC, WAIC and leave-future-out score, beside an autoregression."""
    with terminal.working():
        terminal.load_jax()
        from lawpal_jax.analysis.criticism.comparison import compare as compare_fits

        table = compare_fits({str(run): open_run(run, run_code) for run in runs})
    if as_json:
        terminal.print_json({"models": table.to_dict("index")})
    else:
        terminal.print_table(table)


def report(
    run: terminal.RunArgument,
    horizon: HorizonOption = None,
    out: Annotated[
        Path | None, typer.Option(help="An HTML file. By default, report.html in the run.")
    ] = None,
    seed: terminal.SeedOption = 0,
    overwrite: terminal.OverwriteOption = False,
    run_code: RunCodeOption = True,
) -> None:
    """Write one self-contained page with the fit, its checks and a forecast."""
    with terminal.working():
        terminal.load_jax()
        from lawpal_jax.analysis.plotting.html_report import render_report
        from lawpal_jax.config.runs import stored_check

        path = out or run / "report.html"
        refuse_existing(path, overwrite)
        fit = open_run(run, run_code)
        verdict = stored_check(run, fit)
        write_text(path, render_report(fit, run.resolve().name, horizon, verdict, seed), overwrite)
    print(f"saved in: {path}")
