"""The flags ``--set``, ``--scale`` and ``--from``, which describe a scenario for a saved run."""

from typing import TYPE_CHECKING, Annotated

import typer

from lawpal_jax.cli import terminal
from lawpal_jax.errors import InputError

if TYPE_CHECKING:
    from lawpal_jax.analysis.forecast.scenarios import Scenario

SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Give a parameter or covariate a new value."),
]
ScaleOption = Annotated[
    list[str] | None,
    typer.Option("--scale", metavar="NAME=FACTOR", help="Multiply a parameter or covariate."),
]
FromOption = Annotated[
    str | None, typer.Option("--from", help="When --set and --scale take effect.")
]


def parse_time(text: str | None) -> float | str | None:
    """A flag's time as a number, if it is one. Otherwise it stays text, to be read as a date."""
    is_number = text is not None and text.lstrip("-").replace(".", "", 1).isdigit()
    return float(str(text)) if is_number else text


def scenarios_from_flags(
    begin: str | None, assignments: list[str] | None, factors: list[str] | None
) -> list["Scenario"]:
    """The one scenario that ``--from``, ``--set`` and ``--scale`` describe, or an empty list."""
    from lawpal_jax.analysis.forecast.scenarios import Scenario

    changes = {
        "set": terminal.parse_assignments(assignments),
        "scale": terminal.parse_assignments(factors, "--scale"),
    }
    if not any(changes.values()):
        if begin is not None:
            raise InputError("--from needs a change, given with --set or --scale.")
        return []
    values = {
        kind: {n: v if v.size > 1 else v[0] for n, v in by_name.items()}
        for kind, by_name in changes.items()
    }
    return [Scenario(parse_time(begin), **values)]
