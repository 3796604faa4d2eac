"""``lawpal batch``, which fits a config to each unit of a long table.

A unit is one label in the column ``--by``, such as a region. A batch whose units share some
parameters is called a panel.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lawpal_jax.cli import data_flags, terminal
from lawpal_jax.cli.fitting import refuse_conflicting_flags, require_priors, settings_for
from lawpal_jax.data.advice import advice_dialect
from lawpal_jax.errors import InputError
from lawpal_jax.storage.atomic import require_writable

if TYPE_CHECKING:
    from lawpal_jax.config.problem import Problem
    from lawpal_jax.config.schema import Config
    from lawpal_jax.config.units import ConfigData
    from lawpal_jax.model.declaration import Model

SharedOption = Annotated[
    list[str] | None,
    typer.Option(help="A parameter that all units share. Repeat it for more, or give all."),
]


def _flags_as_data_keys(flags: dict[str, Any], parsed: "Config", model: "Model") -> dict[str, Any]:
    """Turn the reading flags into keys that overrule those of the config's ``[data]``.

    ``--where`` and ``--exclude`` add to the config's conditions, column by column.
    """
    data_keys = data_flags.as_options(flags)
    if "column" in data_keys:
        columns = data_keys.pop("column")
        if len(columns) != len(model.streams):
            streams = ", ".join(model.streams)
            raise InputError(f"Give --column once for each stream, in this order: {streams}.")
        data_keys["columns"] = dict(zip(model.streams, columns, strict=True))
    for name in {"where", "exclude"} & set(data_keys):
        data_keys[name] = (getattr(parsed.data, name) or {}) | data_keys[name]
    return data_keys


def open_problem_and_table(
    config: str,
    data: Path | None,
    by: str | None,
    method: str | None,
    assignments: list[str] | None,
    reading: dict[str, Any],
) -> tuple["Problem", "ConfigData"]:
    """Open a config and its table of counts, with the flags applied to both."""
    from lawpal_jax.config.problem import load_config_without_data
    from lawpal_jax.config.units import open_data

    problem, parsed, path = load_config_without_data(config)
    problem = terminal.apply_flags(problem, method, assignments)
    problem.model._require_compartments("This command is", "From Python, use fit_batch.")
    flags = _flags_as_data_keys(reading, parsed, problem.model)
    overridden = terminal.parse_assignments(assignments)
    return problem, open_data(parsed, path, problem.model, data, by, flags, overridden)


def batch_options(
    problem: "Problem", bayes: bool, mode: bool, algorithm: str | None, shared: list[str] | None
) -> dict[str, Any]:
    """The arguments of ``fit_batch`` that follow from a config and these flags."""
    from lawpal_jax.fitting.algorithms import DEFAULTS

    shared_names = [name.strip() for entry in shared or () for name in entry.split(",")]
    if shared_names == ["all"] and "all" not in problem.params:
        shared_names = list(problem.start)
    accepted_keys = [*DEFAULTS["nuts" if bayes else "bfgs"]]
    # A panel is sampled only by NUTS, so the config's choice of another sampler is ignored.
    takes_config_algorithm = not shared or problem.settings.get("algorithm") == "nuts"
    if bayes and (takes_config_algorithm or algorithm is not None):
        accepted_keys.append("algorithm")
    kind = "sampling" if bayes else "--map" if mode else "MLE"
    options = settings_for(problem, accepted_keys, f"A {'panel' if shared else 'batch'} by {kind}")
    config_algorithm = options.pop("algorithm", None)
    if bayes or mode:
        require_priors(problem)
    return {
        "start": problem.start,
        "priors": problem.priors if bayes or mode else None,
        "algorithm": "map" if mode else algorithm or config_algorithm,
        "fixed": problem.fixed,
        "shared": shared_names,
        "constraints": problem.constraints,
        "method": problem.method,
        **options,
    }


@contextmanager
def _dask_client(address: str | None) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at ``address``, or None if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        client = Client(address, timeout=20)
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install lawpal-jax with its dask extra."
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the scheduler at {address}: {error}") from None
    with client:
        yield client


@data_flags.with_data_flags()
def batch(
    config: terminal.ConfigArgument,
    by: Annotated[str, typer.Option(help="The column that labels the units.")],
    out: Annotated[
        Path, typer.Option(help="The folder to write to. Repeat the command to resume.")
    ],
    bayes: Annotated[bool, typer.Option("--bayes", help="Sample each posterior.")] = False,
    mle: Annotated[
        bool, typer.Option("--mle", help="Maximise each likelihood. This is the default.")
    ] = False,
    mode: terminal.MapOption = False,
    algorithm: Annotated[
        str | None, typer.Option(help="With --bayes: nuts, hmc or importance.")
    ] = None,
    shared: SharedOption = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    memory: Annotated[float | None, typer.Option(help="A memory budget, in GiB.")] = None,
    method: terminal.MethodOption = None,
    data: terminal.DataOption = None,
    assignments: terminal.SetOption = None,
    seed: terminal.SeedOption = 0,
    as_json: terminal.JsonOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Fit the config to each unit of a long table."""
    with terminal.command_context(), advice_dialect("flags", data_flags.offered_options()):
        terminal.load_jax(config)
        from lawpal_jax.config.runs import save_config_with_batch
        from lawpal_jax.workflow.batch import fit_batch

        if bayes and (mode or mle):
            raise InputError(f"Give --bayes or {'--map' if mode else '--mle'}, not both.")
        refuse_conflicting_flags(mle or not (bayes or mode), mode, algorithm)
        if shared and memory is not None:
            terminal.warn_unused("A panel is fitted all at once, so it", ["--memory"])
        require_writable(out / "summary.csv")
        problem, table = open_problem_and_table(config, data, by, method, assignments, reading)
        with _dask_client(scheduler) as client:
            result = fit_batch(
                problem.model,
                table.latest_counts(),
                per_unit=table.per_unit,
                out=out,
                client=client,
                memory=None if memory is None else memory * 2**30,
                seed=seed,
                **batch_options(problem, bayes, mode, algorithm, shared),
            )
        save_config_with_batch(out, result, problem.origin)
    if as_json:
        terminal.print_json({"fits": result.fits})
        return
    summary = result.summary()
    terminal.print_table(
        summary.drop(columns="reason", errors="ignore").head(200).set_index("unit")
    )
    for label, fit in result.fits.items():
        if "reason" in fit:
            print(f"{label}: {fit['reason']}")
    print(f"\nall {len(summary)} rows are in: {out / 'summary.csv'}")
