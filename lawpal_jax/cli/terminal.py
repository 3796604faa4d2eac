"""What the commands share: common flags, error handling, saving, and printing tables and JSON."""

import json
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, NoReturn

import numpy as np
import typer

from lawpal_jax.config.blame import blame_user_code
from lawpal_jax.data.advice import advice_dialect
from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.progress import showing_progress, waiting
from lawpal_jax.storage.json_values import to_json_values

if TYPE_CHECKING:
    import pandas as pd

    from lawpal_jax.config.problem import Problem

ConfigArgument = Annotated[str, typer.Argument(help="A TOML config, or the name of an example.")]
RunArgument = Annotated[Path, typer.Argument(help="The folder of a saved run.")]
MethodOption = Annotated[
    str | None, typer.Option(help="The likelihood method, in place of the config's.")
]
DataOption = Annotated[Path | None, typer.Option(help="A data file, in place of the config's.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE[,VALUE...]", help="Hold a parameter at a value."),
]
MapOption = Annotated[bool, typer.Option("--map", help="Find the mode of the posterior.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
SeedOption = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The random seed.")]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
ParticlesOption = Annotated[int | None, typer.Option(help="The number of particles.")]


def _show_warning(
    message: Warning | str, category: type[Warning], *_: object, **__: object
) -> None:
    """Print a warning without its source line. It stands in for ``warnings.showwarning``."""
    kind = "" if issubclass(category, LawpalWarning) else f"{category.__name__}: "
    print(f"Warning: {kind}{message}", file=sys.stderr)


def fail(message: str) -> NoReturn:
    """Print an error, and exit with status 2."""
    print(f"Error: {message}", file=sys.stderr)
    raise typer.Exit(2) from None


def warn_unused(subject: str, names: Sequence[str]) -> None:
    """Warn that ``subject`` ignores these flags or keys, if there are any.

    They are settings that the user gave, and that have no effect in this combination.
    """
    if names:
        message = f"{subject} makes no use of {' or '.join(names)}."
        warnings.warn(message, LawpalWarning, stacklevel=2)


def load_jax(config: str | None = None) -> None:
    """Import JAX, and switch on float64 and the cache of compiled code.

    That takes a second or two, so a ``config`` is first checked for mistakes.
    """
    if config is not None:
        from lawpal_jax.config.locating import read_config

        read_config(config)
    with waiting("Loading JAX"):
        import jax

        jax.config.update("jax_enable_x64", True)
        import_module("lawpal_jax._api").enable_cache()


@contextmanager
def command_context() -> Iterator[None]:
    """The context in which a command does its work, before it prints its result.

    Within it, anything that is printed goes to standard error, which keeps standard output for the
    result. Long waits are announced, and advice in errors names a config's keys. Bad input, or an
    error in the user's model file, ends the command with a message and status 2. Any other
    exception is a bug, and keeps its traceback.
    """
    try:
        with (
            warnings.catch_warnings(),
            redirect_stdout(sys.stderr),
            showing_progress(),
            advice_dialect("config"),
        ):
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", LawpalWarning)
            yield
    except Exception as error:
        message = blame_user_code(error) or (str(error) if isinstance(error, InputError) else None)
        if message is None:
            raise
        fail(message)


class SaveOutcome(NamedTuple):
    """Where a result was saved, and what went wrong on the way."""

    path: Path | None
    """The file or folder that holds the result, or None if it was not saved."""
    failure: str | None
    """Why it is not at the path asked for. A command prints its results, then fails with this."""


def save_or_rescue(save: Callable[[Path], object], path: Path) -> SaveOutcome:
    """Call ``save(path)``, and if that fails, save in the temporary folder instead.

    A result may have taken hours, so a full disk should not lose it.
    """
    try:
        save(path)
        return SaveOutcome(path, None)
    except InputError as error:
        failure = str(error)
    fallback = None
    try:
        fallback = Path(tempfile.mkdtemp(prefix="lawpal-"), path.absolute().name)
        save(fallback)
        return SaveOutcome(
            fallback, f"{failure} The result is saved in {fallback} instead. Move it soon."
        )
    except (InputError, OSError):
        if fallback is not None:
            shutil.rmtree(fallback.parent, ignore_errors=True)
        return SaveOutcome(
            None, f"{failure} The result could not go in the temporary folder either."
        )


def parse_assignments(assignments: list[str] | None, flag: str = "--set") -> dict[str, Any]:
    """Parse ``NAME=VALUE[,VALUE...]`` texts into an array for each name. Errors name ``flag``."""
    values = {}
    for assignment in assignments or []:
        name, _, numbers = assignment.partition("=")
        try:
            parsed = np.array([float(number) for number in numbers.split(",")])
        except ValueError:
            parsed = np.array([np.nan])
        if not np.all(np.isfinite(parsed)):
            raise InputError(
                f"{flag} takes NAME=VALUE[,VALUE...] with finite numbers: {assignment!r}"
            )
        values[name.strip()] = parsed
    return values


def apply_flags(
    problem: "Problem",
    method: str | None,
    assignments: list[str] | None,
    particles: int | None = None,
) -> "Problem":
    """Apply ``--method``, ``--set`` and ``--particles`` to a config's problem.

    Choosing another method drops the options that the config gave to its own.
    """
    from lawpal_jax.likelihood.methods import Method, as_method

    chosen = problem.method if method in (None, problem.method.name) else Method(str(method))
    if chosen.is_random:
        chosen = as_method(chosen, particles=particles)
    elif particles is not None:
        warnings.warn(f"Method {chosen.name!r} uses no particles.", LawpalWarning, stacklevel=2)
    # A config whose filter has relative_errors, as a starter's does, chose it to suit its model. So
    # that filter stays as the surrogate: the cheap likelihood that guides a particle method.
    keeps_surrogate = chosen.is_random and dict(problem.method.options).get("relative_errors")
    settings = ({"surrogate": problem.method} if keeps_surrogate else {}) | problem.settings
    return replace(
        problem.holding(**parse_assignments(assignments)), method=chosen, settings=settings
    )


def warn_of_unread_columns(config: str, assignments: list[str] | None) -> None:
    """Warn of each parameter that has a ``column`` in the config, unless ``--set`` overrides it.

    Such a column gives a value for each unit of a batch. A command that works on one data set does
    not read it.
    """
    from lawpal_jax.config.locating import read_config

    overridden = parse_assignments(assignments)
    for name, entry in read_config(config)[0].parameters.items():
        if entry.column is not None and name not in overridden:
            message = f"{name!r} takes its value, {entry.value}. Only a batch reads its column."
            warnings.warn(message, LawpalWarning, stacklevel=2)


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(to_json_values(result), allow_nan=False))


def format_cell(column: str, value: object) -> str:
    """A value as text for a table, with the precision that suits its column."""
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return "-"
    if column == "r_hat":
        return f"{value:.3f}"
    return f"{value:,.0f}" if column.startswith("ess") or abs(value) >= 1e4 else f"{value:.4g}"


def print_table(frame: "pd.DataFrame") -> None:
    """Print a data frame as aligned columns, with its index first."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    table.add_column(Text(str(frame.index.name or "")), no_wrap=True)
    for column in frame.columns:
        table.add_column(Text(str(column)), justify="right", no_wrap=True)
    for label, *row in frame.itertuples():
        cells = (format_cell(column, v) for column, v in zip(frame.columns, row, strict=True))
        table.add_row(Text(str(label)), *map(Text, cells))
    # A wide console keeps Rich from cutting cells short in a narrow terminal or a pipe.
    Console(width=max(Console().width, 200)).print(table)
