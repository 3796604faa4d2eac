"""``lawpal backtest``, which scores the forecasts that a config would have made in the past.

An origin is a time from which one such forecast is made, with only the counts that were known then.
This module reads the flags and chooses the origins. ``workflow/backtests.py`` does the fitting and
scoring.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from lawpal_jax.cli import data_flags, terminal
from lawpal_jax.cli.batching import SharedOption, batch_options, open_problem_and_table
from lawpal_jax.cli.fitting import (
    fitter_for,
    refuse_conflicting_flags,
    require_particles_for_maximiser,
)
from lawpal_jax.cli.saved_runs import HorizonOption
from lawpal_jax.data.advice import advice_dialect
from lawpal_jax.data.calendar import as_numbers
from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.storage.atomic import claim_file, write_text
from lawpal_jax.storage.spreadsheets import csv_text

_DEFAULT_ORIGIN_COUNT = 8


def _parse_origin(text: str, is_dated: bool) -> Any:
    """An origin's text as a date if the data have dates, and otherwise as a number."""
    try:
        if not is_dated:
            return float(text)
        if "-" not in text:  # NumPy would read a bare number as a year.
            raise ValueError(text)
        return np.datetime64(text, "D")
    except ValueError:
        wanted = "a date such as 2024-01-06" if is_dated else "a number"
        raise InputError(f"An origin must be {wanted}, as the times are, not {text!r}.") from None


def _choose_origins(
    candidates: np.ndarray,
    listed: list[str] | None,
    begin: str | None,
    end: str | None,
    every: int | None,
) -> list[Any]:
    """The origins that ``--origin`` lists, or those of ``candidates`` in the flags' range.

    Without ``--from``, the range starts halfway through the candidates. Without ``--every`` too, up
    to ``_DEFAULT_ORIGIN_COUNT`` origins are spread evenly over it.
    """
    is_dated = candidates.dtype.kind == "M"
    if listed and (begin or end or every):
        raise InputError("Give --origin, or a range with --from, --to and --every.")
    if listed:
        return [_parse_origin(text, is_dated) for text in listed]
    candidates = candidates.astype("M8[D]") if is_dated else candidates
    numbers = as_numbers(candidates)[0]
    first = as_numbers(_parse_origin(begin, is_dated))[0] if begin else numbers[len(numbers) // 2]
    last = as_numbers(_parse_origin(end, is_dated))[0] if end else np.inf
    chosen = candidates[(numbers >= first) & (numbers <= last)]
    if not chosen.size:
        raise InputError(
            f"No origin lies there. They run from {candidates[0]} to {candidates[-1]}."
        )
    default_spacing = 1 if begin else math.ceil(len(chosen) / _DEFAULT_ORIGIN_COUNT)
    return list(chosen[:: every or default_spacing])


@data_flags.with_data_flags()
def backtest(
    config: terminal.ConfigArgument,
    origin: Annotated[
        list[str] | None, typer.Option(help="A date to forecast from. Repeat it for more.")
    ] = None,
    begin: Annotated[
        str | None, typer.Option("--from", help="The start of a range of origins.")
    ] = None,
    end: Annotated[str | None, typer.Option("--to", help="The end of that range.")] = None,
    every: Annotated[
        int | None,
        typer.Option(min=1, help="Forecast from every Nth report, or version of the data."),
    ] = None,
    horizon: HorizonOption = None,
    by: Annotated[str | None, typer.Option(help="The column that labels a batch's units.")] = None,
    shared: SharedOption = None,
    mle: Annotated[bool, typer.Option("--mle", help="Maximise the likelihood.")] = False,
    mode: terminal.MapOption = False,
    out: Annotated[
        Path | None, typer.Option(help="A CSV file in which to write all the scores.")
    ] = None,
    draws: Annotated[int, typer.Option(help="How many futures to simulate.")] = 1000,
    method: terminal.MethodOption = None,
    data: terminal.DataOption = None,
    assignments: terminal.SetOption = None,
    seed: terminal.SeedOption = 0,
    overwrite: terminal.OverwriteOption = False,
    as_json: terminal.JsonOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Refit on the counts known at past dates, and score the forecasts beside a naive one.

    To resume a backtest that was interrupted, repeat the command with the same --out.
    """
    with terminal.command_context(), advice_dialect("flags", data_flags.offered_options()):
        terminal.load_jax(config)
        from lawpal_jax.analysis.forecast import backtesting
        from lawpal_jax.analysis.forecast.futures import default_horizon
        from lawpal_jax.config.locating import read_config
        from lawpal_jax.config.problem import load_config
        from lawpal_jax.storage.checkpoints import automatic_checkpoints
        from lawpal_jax.workflow import backtests
        from lawpal_jax.workflow.batch import fit_batch

        refuse_conflicting_flags(mle, mode, None)
        if shared and by is None:
            raise InputError("--shared is for a batch, so it needs --by.")
        if out is not None:
            claim_file(out, overwrite)
        data_section = read_config(config)[0].data
        if data_section.completeness is not None:
            message = "data.completeness is for the newest counts, and is not moved to each origin."
            warnings.warn(message, LawpalWarning, stacklevel=1)
        source: Any
        if by or data_flags.as_options(reading) or data_section.explicit_values("latest", "as_of"):
            problem, table = open_problem_and_table(config, data, by, method, assignments, reading)
            source, latest = table.versions, table.versions.at(late_reports=False)
            units = [
                counts
                for counts in (latest.values() if by else [latest])
                if isinstance(counts, Counts)
            ]
        else:
            problem = terminal.apply_flags(load_config(config, data), method, assignments)
            units = [source := problem.data]
        if not units:
            raise next(iter(latest.values()))
        candidates = np.unique(np.concatenate([counts.index for counts in units]))
        # If the table keeps several versions of its counts, their dates are the origins.
        candidates = source.dates if len(getattr(source, "dates", ())) > 1 else candidates

        fitter: Callable[[Any], Any]
        if by is None:
            terminal.warn_of_unread_columns(config, assignments)
            if mle:
                require_particles_for_maximiser(problem, None, method)
            fitter = fitter_for(problem, mle, mode, seed, None)
        else:
            options = batch_options(problem, not (mle or mode), mode, None, shared)
            fitter = partial(
                fit_batch, problem.model, per_unit=table.per_unit, seed=seed, **options
            )
        if len(candidates) < 3:
            raise InputError("A backtest needs at least three reports.")
        origins = _choose_origins(candidates[:-1], origin, begin, end, every)
        horizon = default_horizon(problem.model, units[0]) if horizon is None else horizon
        checkpoint = out and out.with_name(f"{out.name}.checkpoint.nc")
        with automatic_checkpoints():
            scores = backtests.backtest(
                fitter, source, origins, horizon, draws=draws, seed=seed, checkpoint=checkpoint
            )
        summary = backtesting.summarise_backtest(scores)
        saved = terminal.SaveOutcome(None, None)
        if out is not None:
            write = partial(write_text, text=csv_text(scores), overwrite=overwrite)
            saved = terminal.save_or_rescue(write, out)
        if checkpoint is not None and saved.failure is None:
            checkpoint.unlink(missing_ok=True)
    if as_json:
        terminal.print_json({"origins": [*map(str, origins)], "scores": summary.to_dict("index")})
    else:
        terminal.print_table(summary)
        print(f"\n{len(origins)} origins, from {origins[0]} to {origins[-1]}.")
        print("A relative WIS below 1 beats the naive forecast.")
        if saved.path is not None:
            print(f"saved in: {saved.path}")
    if saved.failure is not None:
        terminal.fail(saved.failure)
