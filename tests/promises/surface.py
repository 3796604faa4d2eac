"""What the installed package offers to programs, as plain values.

With a release on the path, ``python surface.py FILE`` records it in FILE.
"""

import contextlib
import inspect
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

import typer
from typer.testing import CliRunner

import lawpal_jax as lp
from lawpal_jax.cli.main import app

REQUIRED = "(required)"


def arguments(function):
    """Each argument's name, kind and default, in order."""
    return [
        [name, item.kind.name, REQUIRED if item.default is item.empty else repr(item.default)]
        for name, item in inspect.signature(function).parameters.items()
    ]


def members(kind):
    our_bases = [base for base in kind.__mro__ if base.__module__.startswith("lawpal_jax")]
    names = {name for base in our_bases for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def public_objects():
    for name in lp.__all__:
        value = getattr(lp, name)
        yield name, value
        if inspect.ismodule(value):
            defined_here = [
                key
                for key, item in vars(value).items()
                if getattr(item, "__module__", None) == value.__name__ and key[0] != "_"
            ]
            for key in getattr(value, "__all__", defined_here):
                yield f"{name}.{key}", getattr(value, key)


def python_surface():
    calls, attributes, fields = {}, {}, {}
    for name, value in public_objects():
        attributes[name] = members(value) if inspect.isclass(value) else []
        if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
            calls[name] = arguments(value)
        if hasattr(value, "_fields"):
            fields[name] = list(value._fields)
        for member in attributes[name]:
            if inspect.isroutine(method := getattr(value, member, None)):
                calls[f"{name}.{member}"] = arguments(method)
    attributes["Model"] = sorted({*attributes["Model"], *vars(lp.catalog.sir())})
    individuals = vars(lp.catalog.individual_sis())
    attributes["IndividualModel"] = sorted({*attributes["IndividualModel"], *individuals})
    return {"calls": calls, "attributes": attributes, "fields": fields}


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: {
            flag: [position if item.param_type_name == "argument" else None, item.required, shown]
            for position, item in enumerate(command.params)
            for shown in [None if item.required else str(item.default)]
            for flag in (*item.opts, *item.secondary_opts)
        }
        for name, command in commands.items()
    }


def known_names(action):
    """The names that an error lists as known, when ``action`` asks for an unknown one."""
    try:
        action()
    except lp.InputError as error:
        listed = str(error).partition("Known: ")[2].rstrip(".")
        return sorted(set(listed.split(", ")) - {"none", ""})
    raise AssertionError("An unknown name was accepted.")


def method_options():
    return {
        name: known_names(lambda name=name: lp.Method(name, unknown=1))
        for name in known_names(lambda: lp.Method("unknown"))
    }


def config_keys():
    """The schema is not public, so it is looked up wherever the release keeps it."""
    lp.load_config("sir")
    (schema,) = (m for n, m in sys.modules.items() if re.fullmatch(r"lawpal_jax\.\w+\.schema", n))
    sections = schema.Config, *schema.Section.__subclasses__()
    return {section.__name__: sorted(section.model_fields) for section in sections}


def key_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, prefix)}
    if not isinstance(value, dict):
        return set()
    inner = {path for key, item in value.items() for path in key_paths(item, f"{prefix}{key}.")}
    return inner | {f"{prefix}{key}" for key in value}


def json_keys(folder):
    """Run each command that prints JSON, in ``folder``, which must be the working directory."""
    text = lp.load_config("boarding_school").origin["text"]
    short = "\n[fit]\nstarts = 1\nchains = 2\nwarmup = 100\ndraws = 100\niterations = 20\n"
    (folder / "school.toml").write_text(f'{text}{short}surrogate = "pal"\n')
    (folder / "units.csv").write_text("unit,time,in_bed\na,1,3\na,2,8\na,3,26\nb,1,\n")
    particles = "--method particle --particles 200"
    commands = [
        "loglik school.toml",
        "loglik school.toml --set q=0",
        f"loglik school.toml {particles} --replicates 2",
        "loglik sir --method lawpal-gaussian",
        "simulate school.toml",
        "fit school.toml --out bayes",
        "fit school.toml --mle --out mle",
        "fit sir --mle --method lawpal-gaussian --out gaussian",
        f"fit school.toml {particles} --out pmmh",
        f"fit school.toml {particles} --algorithm importance --out importance",
        f"fit school.toml {particles} --mle --out if2",
        "check mle --draws 50 --particles 2000",
        "forecast mle --draws 20",
        "compare bayes mle",
        "batch school.toml --data units.csv --by unit --out batch",
        "batch school.toml --data units.csv --by unit --out batch-bayes --bayes",
    ]
    found = {}
    for command in commands:
        result = CliRunner().invoke(app, [*command.split(), "--json"], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        found[command] = sorted(key_paths(json.loads(result.stdout)))
    for name in ("bayes/summary.json", "mle/check.json", "batch/summary.json"):
        found[name] = sorted(key_paths(json.loads((folder / name).read_text())))
    for name in ("mle/forecast.csv", "batch/summary.csv"):
        found[name] = (folder / name).read_text().partition("\n")[0].split(",")
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    surface = python_surface() | {"flags": flags(), "methods": method_options()}
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        surface |= {"json": json_keys(Path(name)), "config": config_keys()}
    parts = (
        f'"{part}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        for part, rows in surface.items()
    )
    Path(sys.argv[1]).write_text("{\n" + "\n},\n".join(parts) + "\n}\n}\n")
