"""The commands that work from a saved run: checks, forecasts, estimates and reports.

Most of them first claim their output files, which refuses any that cannot be written or that would
be overwritten. Only then do they open the run and compute, so a bad path costs no time.
"""

import os
import re
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import numpy as np
import typer

from lawpal_jax.cli import terminal
from lawpal_jax.cli.scenarios import (
    FromOption,
    ScaleOption,
    SetOption,
    parse_time,
    scenarios_from_flags,
)
from lawpal_jax.data.calendar import days_in
from lawpal_jax.errors import InputError, require_known
from lawpal_jax.storage.atomic import claim_file, write_files, write_text

if TYPE_CHECKING:
    from lawpal_jax.analysis.forecast.hubs.plans import Request
    from lawpal_jax.data.counts import Counts
    from lawpal_jax.model.declaration import Model
    from lawpal_jax.workflow.fits import BatchFit, Fit

SavedResult = TypeVar("SavedResult", "Fit", "BatchFit")
SavedArgument = Annotated[Path, typer.Argument(help="The folder of a saved run or batch.")]
TotalOption = Annotated[
    str | None, typer.Option(help="For a batch: the label of the sum of its units, such as US.")
]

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


def _load_with_model(load: Callable[..., SavedResult], folder: Path, run_code: bool) -> SavedResult:
    """Load a saved run or batch with ``load``, and rebuild its model if it names one.

    A model from the user's Python file is stored as source code. Rebuilding it executes that code,
    so this says so on standard error, or refuses if ``run_code`` is false.
    """
    from lawpal_jax.config.runs import stored_model_file

    result = load(folder)
    if (file := stored_model_file(result)) is not None:
        code, call = f"the copy of {file!r} that {folder} stores", f"{load.__name__}(folder)"
        if not run_code:
            raise InputError(
                f"This needs to execute {code}, which --no-run-code or LAWPAL_RUN_CODE forbids. "
                f'To read it first, print {call}.settings["config"]["model"]["code"].'
            )
        print(f"Executing {code}. --no-run-code forbids this.", file=sys.stderr)
        result = load(folder, run_code=True)
    return result


def _saved_from_python_error(folder: Path, function: str) -> InputError:
    return InputError(
        f"{folder} was saved from Python, so it does not name its model. Open it there, with "
        f"{function}(folder, model)."
    )


def open_run(folder: Path, run_code: bool = True) -> "Fit":
    """Load a saved fit with its model. It refuses a batch, and a fit that names no model."""
    from lawpal_jax.config.runs import load_fit
    from lawpal_jax.fitting.batch.folder import holds_batch

    if holds_batch(folder):
        raise InputError(f"{folder} holds a batch. Only forecast and report take one.")
    if (fit := _load_with_model(load_fit, folder, run_code)).model is None:
        raise _saved_from_python_error(folder, "load_fit")
    return fit


def _open_run_or_batch(
    folder: Path, run_code: bool, total: str | None
) -> tuple["Fit | BatchFit", "Model", "Counts"]:
    """Load a saved run or batch, and return it with its model and its counts.

    For a batch, the counts are those of the unit whose data end last.
    """
    from lawpal_jax.config.runs import load_batch
    from lawpal_jax.fitting.batch.folder import holds_batch

    if not holds_batch(folder):
        fit = open_run(folder, run_code)
        if total is not None:
            raise InputError("--total is for a batch.")
        return fit, fit.require_model(), fit.data
    batch = _load_with_model(load_batch, folder, run_code)
    if batch.model is None and batch._inputs is not None:
        raise _saved_from_python_error(folder, "load_batch")
    model, inputs = batch._require_inputs()
    return batch, model, max(inputs.data.values(), key=lambda data: data.index[-1])


def _claim_outputs(run: Path, paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse a ``run`` that is not a folder, and then any of ``paths`` that may not be written."""
    # The outputs lie in the run by default, so a mistake in its name must not be blamed on them.
    if not os.path.isdir(run):
        raise InputError(f"{run} is not a run's folder.")
    for path in paths:
        claim_file(path, overwrite)


def _claim_picture_beside(run: Path, table: Path, overwrite: bool) -> Path:
    """Claim the files for a table and for its plot, and return the plot's path.

    The plot goes beside the table. But a forecast hub rejects a plot among its submissions, so if
    the table is in a hub, the plot goes in the run's folder.
    """
    from lawpal_jax.analysis.forecast.hubs.files import is_in_hub

    folder = run if is_in_hub(table) else table.parent
    picture = folder / f"{re.sub(r'[.](csv|arrow|(gz[.])?parquet)$', '', table.name)}.png"
    _claim_outputs(run, [table, picture], overwrite)
    return picture


def _render_png(plot: Callable[[], np.ndarray]) -> bytes:
    """Call ``plot``, which returns its axes, without a display, and return the figure as a PNG."""
    from lawpal_jax.analysis.plotting.canvas import headless, png_bytes

    with headless():
        return png_bytes(plot())


def check(
    run: terminal.RunArgument,
    particles: terminal.ParticlesOption = None,
    draws: Annotated[
        int, typer.Option(help="At how many draws of the parameters to run the particle filter.")
    ] = 200,
    seed: terminal.SeedOption = 0,
    out: OutOption = None,
    overwrite: terminal.OverwriteOption = False,
    as_json: terminal.JsonOption = False,
    run_code: RunCodeOption = True,
) -> None:
    """Check a fit's approximation against the particle filter. Writes check.json and check.png."""
    with terminal.command_context():
        terminal.load_jax()
        from lawpal_jax.analysis.run_folder import fit_digest, summary_text

        findings, picture = ((out or run) / f"check.{kind}" for kind in ("json", "png"))
        _claim_outputs(run, [findings, picture], overwrite)
        fit = open_run(run, run_code)
        result = fit.check(particles=particles, draws=draws, seed=seed)
        text = summary_text(result.to_dict() | {"fit": fit_digest(fit)}) + "\n"
        write_files({findings: text, picture: _render_png(result.plot)}, overwrite)
    if as_json:
        terminal.print_json(result.to_dict())
        return
    if result.parameters is not None:
        terminal.print_table(result.parameters.round(2) + 0.0)  # Adding zero turns -0 into 0.
        print(f"\nk_hat: {result.k_hat:.2f}\ness: {result.ess:.0f}")
    print(f"verdict: {result.verdict}\n{result.message}")


HorizonOption = Annotated[
    float | None,
    typer.Option(
        help="How far ahead, in the model's unit of time. By default, four weeks or four reports."
    ),
]


def _number_or_file(text: str | None) -> float | Path | None:
    if text is None:
        return None
    try:
        return float(text.replace(",", ""))
    except ValueError:
        return Path(text)


def _horizon_for_hub(
    tasks: Path, request: "Request", streams: list[str] | None, model: "Model", data: "Counts"
) -> float:
    """How far ahead a hub's targets need the forecast to go, in the model's unit of time.

    It also refuses a round or a target that the hub lacks, before anything is simulated.
    """
    from lawpal_jax.analysis.forecast.hubs.plans import as_day, days_needed, plan_submission
    from lawpal_jax.analysis.forecast.hubs.rules import read_hub
    from lawpal_jax.analysis.forecast.hubs.streams import natural_units
    from lawpal_jax.analysis.forecast.kinds import stream_kind

    require_known("stream", streams or (), model.streams)
    units = natural_units([stream_kind(model, data, name) for name in streams or model.streams])
    last_day = as_day(data.index[-1])
    plans = plan_submission(read_hub(tasks), last_day, request, units)
    return days_needed(plans, last_day) / days_in(str(data.calendar.unit))


def forecast(
    run: SavedArgument,
    horizon: HorizonOption = None,
    out: Annotated[
        Path | None,
        typer.Option(help="A .csv, .parquet or .arrow file. By default, forecast.csv in the run."),
    ] = None,
    assignments: SetOption = None,
    factors: ScaleOption = None,
    begin: FromOption = None,
    samples: Annotated[
        int, typer.Option(min=0, help="How many sample paths to write beside the quantiles.")
    ] = 0,
    location: Annotated[
        str, typer.Option(help="The label in the table's location column.")
    ] = "all",
    total: TotalOption = None,
    tasks: Annotated[
        Path | None, typer.Option(help="A hub's tasks.json, whose rules the file then follows.")
    ] = None,
    reference_date: Annotated[
        str | None, typer.Option(help="With --tasks: the round's date. By default, the next round.")
    ] = None,
    target: Annotated[
        list[str] | None, typer.Option(help="With --tasks: the hub's target. Repeat it for more.")
    ] = None,
    stream: Annotated[
        list[str] | None,
        typer.Option(help="With --tasks: the stream to submit. Repeat it for more."),
    ] = None,
    population: Annotated[
        str | None,
        typer.Option(
            help="With --tasks, the population behind a rate: a number, or a CSV file such as the "
            "hub's locations.csv. By default, the fit's population."
        ),
    ] = None,
    denominator: Annotated[
        str | None,
        typer.Option(
            help="With --tasks, for a share made from counts: what they are out of, as a number "
            "or a CSV file."
        ),
    ] = None,
    end_offset: Annotated[
        int | None,
        typer.Option(
            help="With --tasks: the days from the round to the end of horizon 0. By default, "
            "from the hub's dates."
        ),
    ] = None,
    season_start: Annotated[
        str | None,
        typer.Option(help="With --tasks: the first date of a running total or a peak's season."),
    ] = None,
    season_end: Annotated[
        str | None, typer.Option(help="With --tasks: the last date of a peak's season.")
    ] = None,
    draws: Annotated[int | None, typer.Option(help="How many futures to simulate.")] = None,
    seed: terminal.SeedOption = 0,
    overwrite: terminal.OverwriteOption = False,
    as_json: terminal.JsonOption = False,
    run_code: RunCodeOption = True,
) -> None:
    """Forecast from a saved run or batch. Writes a hubverse table, with a plot beside it."""
    with terminal.command_context():
        terminal.load_jax()
        from lawpal_jax.analysis.forecast.futures import default_horizon
        from lawpal_jax.analysis.forecast.hubs.plans import Request

        path = out or run / "forecast.csv"
        picture = _claim_picture_beside(run, path, overwrite)
        request = Request(reference_date, target or None, end_offset, season_start, season_end)
        hub_options: dict[str, Any] = request._asdict() | {
            "stream": stream or None,
            "population": _number_or_file(population),
            "denominator": _number_or_file(denominator),
        }
        for name, value in hub_options.items():
            if tasks is None and value is not None:
                raise InputError(f"--{name.replace('_', '-')} can be given only with --tasks.")
        fit, model, data = _open_run_or_batch(run, run_code, total)
        if tasks is not None:
            hub_horizon = _horizon_for_hub(tasks, request, stream, model, data)
            horizon = hub_horizon if horizon is None else horizon
        optional: dict[str, Any] = {"draws": draws, "total": total}
        result = fit.forecast(
            default_horizon(model, data) if horizon is None else horizon,
            scenarios=scenarios_from_flags(begin, assignments, factors),
            seed=seed,
            **{name: value for name, value in optional.items() if value is not None},
        )
        image = _render_png(result.plot)
        result.to_hubverse(
            path,
            samples=samples,
            location=location,
            overwrite=overwrite,
            tasks=tasks,
            **hub_options,
        )
        write_files({picture: image}, overwrite)
    table = result.summary()
    if as_json:
        rows = table.to_dict("records")
        diagnostics = {"status": result.status, "notes": result.notes, "flags": result.flags}
        terminal.print_json({"forecast": rows, "file": str(path), **diagnostics})
        return
    terminal.print_table(table.set_index(table.columns[0]))
    print("", *result.cautions, f"saved in: {path}", sep="\n")


def nowcast(
    run: terminal.RunArgument,
    out: Annotated[
        Path | None,
        typer.Option(help="A .csv, .parquet or .arrow file. By default, nowcast.csv in the run."),
    ] = None,
    seed: terminal.SeedOption = 0,
    overwrite: terminal.OverwriteOption = False,
    run_code: RunCodeOption = True,
) -> None:
    """Estimate what the latest counts will be after late reports. Writes a table and a plot."""
    with terminal.command_context():
        terminal.load_jax()
        from lawpal_jax.analysis.forecast.hubs.files import table_contents

        path = out or run / "nowcast.csv"
        picture = _claim_picture_beside(run, path, overwrite)
        result = open_run(run, run_code).nowcast(seed=seed)
        table = result.summary()
        write_files(
            {path: table_contents(path, table), picture: _render_png(result.plot)}, overwrite
        )
    terminal.print_table(table.groupby("series").tail(14).set_index(table.columns[0]))
    print(f"\nsaved in: {path}")


def rt(
    run: terminal.RunArgument,
    out: Annotated[
        Path | None,
        typer.Option(help="A .csv, .parquet or .arrow file. By default, rt.csv in the run."),
    ] = None,
    draws: Annotated[int, typer.Option(help="How many draws of the parameters to take.")] = 200,
    seed: terminal.SeedOption = 0,
    overwrite: terminal.OverwriteOption = False,
    as_json: terminal.JsonOption = False,
    run_code: RunCodeOption = True,
) -> None:
    """Estimate R_t, growth and infections by the date of infection. Writes a table and a plot."""
    with terminal.command_context():
        terminal.load_jax()
        from lawpal_jax.analysis.forecast.hubs.files import table_contents
        from lawpal_jax.analysis.plotting.transmission import transmission
        from lawpal_jax.analysis.transmission.words import transmission_in_words

        path = out or run / "rt.csv"
        picture = _claim_picture_beside(run, path, overwrite)
        fit = open_run(run, run_code)
        table = fit.transmission(draws=draws, seed=seed)
        sentences, image = transmission_in_words(table), _render_png(partial(transmission, table))
        if "date" in table:
            table["date"] = table["date"].astype(str)
        write_files({path: table_contents(path, table.round(5)), picture: image}, overwrite)
    if as_json:
        terminal.print_json(
            {"rt": table.to_dict("records"), "file": str(path), "status": fit.status}
        )
        return
    shown_columns = [
        "q05",
        "median",
        "q95",
        "growth_rate",
        "doubling_time",
        "infections",
        "rests_on",
    ]
    terminal.print_table(table.set_index(table.columns[0])[shown_columns].tail(14))
    print("", *sentences, f"saved in: {path}", sep="\n")


def counterfactual(
    run: terminal.RunArgument,
    assignments: SetOption = None,
    factors: ScaleOption = None,
    begin: FromOption = None,
    end: Annotated[
        str | None,
        typer.Option("--to", help="The last date in the totals. By default, the data's."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            help="A .csv, .parquet or .arrow file. By default, counterfactual.csv in the run."
        ),
    ] = None,
    draws: Annotated[
        int, typer.Option(help="How many pairs of histories to draw, with and without the change.")
    ] = 1000,
    seed: terminal.SeedOption = 0,
    overwrite: terminal.OverwriteOption = False,
    as_json: terminal.JsonOption = False,
    run_code: RunCodeOption = True,
) -> None:
    """Estimate what a measure averted, from a scenario without it. Writes a table and a plot."""
    with terminal.command_context():
        if not (assignments or factors):
            raise InputError("A counterfactual needs a change, given with --set or --scale.")
        terminal.load_jax()
        from lawpal_jax.analysis.forecast.hubs.files import table_contents
        from lawpal_jax.analysis.paths.result import StepTimes
        from lawpal_jax.model.timeline import TIME_SLACK

        path = out or run / "counterfactual.csv"
        picture = _claim_picture_beside(run, path, overwrite)
        fit = open_run(run, run_code)
        scenarios = scenarios_from_flags(begin, assignments, factors)
        last = parse_time(end)
        clock = StepTimes.of(fit)
        # This refuses a faulty --to before the slow work begins.
        ends = clock.ends[clock.period(None, last)]
        start = scenarios[0].start
        if end and start and clock.calendar.model_times(start) > ends[-1] + TIME_SLACK:
            raise InputError(f"--to is {end}, before the scenario starts at {begin}.")
        result = fit.counterfactual(scenarios, draws=draws, seed=seed)
        table = result.summary(end=last)
        write_files(
            {path: table_contents(path, table), picture: _render_png(result.plot)}, overwrite
        )
    if as_json:
        rows = table.to_dict("records")
        terminal.print_json({"totals": rows, "file": str(path), "status": result.status})
        return
    terminal.print_table(table.set_index("of"))
    print(f"\ntotals up to: {clock.calendar.describe(ends[-1])}\nsaved in: {path}")


def compare(
    runs: Annotated[list[Path], typer.Argument(help="The folders of runs on the same data.")],
    as_json: terminal.JsonOption = False,
    run_code: RunCodeOption = True,
) -> None:
    """Compare saved runs by AIC, WAIC and leave-future-out score, beside an autoregression."""
    with terminal.command_context():
        terminal.load_jax()
        from lawpal_jax.analysis.criticism.comparison import compare as compare_fits

        table = compare_fits({str(run): open_run(run, run_code) for run in runs})
    if as_json:
        terminal.print_json({"models": table.to_dict("index")})
    else:
        terminal.print_table(table)


def report(
    run: SavedArgument,
    horizon: HorizonOption = None,
    out: Annotated[
        Path | None, typer.Option(help="An HTML file. By default, report.html in the run.")
    ] = None,
    title: Annotated[str | None, typer.Option(help="The page's title.")] = None,
    total: TotalOption = None,
    assignments: SetOption = None,
    factors: ScaleOption = None,
    begin: FromOption = None,
    seed: terminal.SeedOption = 0,
    overwrite: terminal.OverwriteOption = False,
    run_code: RunCodeOption = True,
) -> None:
    """Write one self-contained page with the findings, a forecast and the checks of the fit.

    With --set or --scale it also says what would have happened under that scenario.
    """
    with terminal.command_context():
        terminal.load_jax()
        from lawpal_jax.analysis.forecast.futures import default_horizon
        from lawpal_jax.config.runs import stored_check_verdict
        from lawpal_jax.workflow.batch_report import render_batch_report
        from lawpal_jax.workflow.fits import Fit
        from lawpal_jax.workflow.report import render_report

        path = out or run / "report.html"
        _claim_outputs(run, [path], overwrite)
        fit, model, data = _open_run_or_batch(run, run_code, total)
        scenarios = scenarios_from_flags(begin, assignments, factors)
        if isinstance(fit, Fit):
            markup = render_report(
                fit, title, horizon, stored_check_verdict(run, fit), seed, scenarios
            )
        elif scenarios:
            raise InputError("--set and --scale are for the report of one run, not of a batch.")
        else:
            horizon = default_horizon(model, data) if horizon is None else horizon
            markup = render_batch_report(fit, title, horizon, total, seed)
        write_text(path, markup, overwrite)
    print(f"saved in: {path}")
