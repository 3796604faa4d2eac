"""``lawpal simulate`` and ``lawpal examples``, which write simulated data and example configs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lawpal_jax.cli import terminal
from lawpal_jax.errors import InputError
from lawpal_jax.storage.atomic import claim_file, write_files, write_text
from lawpal_jax.storage.spreadsheets import csv_text

if TYPE_CHECKING:
    import pandas as pd


def _as_long_table(wide: "pd.DataFrame", states: tuple[str, ...]) -> "pd.DataFrame":
    """Reshape reports on individuals to one row each, as ``read_individuals`` takes them.

    ``wide`` has the times, and then a column ``states[ID]`` of state indices for each individual.
    """
    long = wide.set_axis(["time", *wide.columns[1:]], axis=1).melt("time", var_name="id").dropna()
    ids, names = long["id"].str[len("states[") : -1], [states[code] for code in long["value"]]
    return long.assign(id=ids, state=names)[["id", "time", "state"]]


def simulate(
    config: terminal.ConfigArgument,
    out: Annotated[
        Path | None, typer.Option(help="A CSV file. By default, standard output.")
    ] = None,
    steps: Annotated[
        int | None, typer.Option(help="How many steps to simulate, in place of the data's times.")
    ] = None,
    data: terminal.DataOption = None,
    assignments: terminal.SetOption = None,
    seed: terminal.SeedOption = 0,
    overwrite: terminal.OverwriteOption = False,
    as_json: terminal.JsonOption = False,
) -> None:
    """Simulate counts from the exact model, at the times of the config's data."""
    with terminal.command_context():
        terminal.load_jax(config)
        from lawpal_jax.config.problem import load_config, load_config_without_data
        from lawpal_jax.data.simulated import simulate as simulate_model

        if steps is not None and data is not None:
            raise InputError("Give --steps or --data, not both.")
        if out is not None:
            claim_file(out, overwrite)
        problem = (
            load_config(config, data) if steps is None else load_config_without_data(config)[0]
        )
        problem = terminal.apply_flags(problem, None, assignments)
        terminal.warn_of_unread_columns(config, assignments)
        counts = simulate_model(problem.model, problem.params, seed, steps, like=problem.data).data
        frame = counts.to_frame().reset_index()
        time_column = frame.columns[0]
        frame[time_column] = [
            counts.calendar.describe(t).removeprefix("time ") for t in counts.times
        ]
        if time_column == "time":
            frame[time_column] = frame[time_column].map(float).convert_dtypes()
        if problem.model.is_individual:
            frame = _as_long_table(frame, problem.model.compartments)
        if out is not None:
            write_text(out, csv_text(frame), overwrite)
    if as_json:
        terminal.print_json(frame.astype(object).where(frame.notna(), None).to_dict("list"))
    elif out is None:
        # These are data, so they are in UTF-8 as a file would be, whatever the pipe's encoding.
        typer.echo(csv_text(frame).encode(), nl=False)


def examples(
    folder: Annotated[Path | None, typer.Argument(help="A folder to copy the examples to.")] = None,
    overwrite: terminal.OverwriteOption = False,
) -> None:
    """List the example configs, or copy them to a folder."""
    from lawpal_jax.config.locating import examples_folder

    files = sorted(path for path in examples_folder().iterdir() if path.is_file())
    if folder is not None:
        with terminal.command_context():
            copies = {folder / path.name: path.read_text(encoding="utf-8") for path in files}
            for path in copies:
                claim_file(path, overwrite)
            write_files(copies, overwrite)
    for path in files:
        if path.suffix == ".toml":
            print(f"{path.stem:22}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
