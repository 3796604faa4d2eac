import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from html.parser import HTMLParser
from pathlib import Path

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from typer.testing import CliRunner

import lawpal_jax as lp
from lawpal_jax.catalog.datasets import DataUnavailableError
from lawpal_jax.cli.main import app
from lawpal_jax.data.alignment import as_counts
from lawpal_jax.likelihood.methods import as_method

ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())
LARGE_OUTBREAK, SMALL_OUTBREAK = (
    np.array(REFERENCE["counts"][k], float) for k in ("sir_1", "sir_2")
)
SIR = {"beta": 0.3, "gamma": 0.2, "mu_q": 0.5, "sigma_q": 0.1}
LAWPAL_METHODS = ["lawpal", "lawpal-gaussian", "lawpal-quadrature"]


def sir(reporting="q", **changes):
    """SIR with 990 susceptible and 10 infective. Any part can be replaced."""
    is_usual = isinstance(reporting, str | float) and not changes
    return _usual_sir(reporting) if is_usual else new_sir(reporting, **changes)


@cache
def _usual_sir(reporting):
    """Compiled code is kept for each model object, so tests share these."""
    return new_sir(reporting)


def new_sir(reporting="q", **changes):
    parts = {
        "compartments": ["S", "I", "R"],
        "initial": {"S": 990, "I": 10},
        "flows": {
            "infection": lp.Flow("S", "I", rate=lambda x, p, t: p["beta"] * x["I"] / 1000),
            "recovery": lp.Flow("I", "R", rate="gamma"),
        },
        "streams": {"cases": lp.Incidence("infection", reporting)},
    }
    return lp.Model(**(parts | changes))


def fit_at(model, params, data, method="moment"):
    """A fit whose draws all have these values, made without a search."""
    values = {name: np.asarray(value, float) for name, value in params.items()}
    return lp.MleFit(
        model=model,
        data=as_counts(model, data),
        method=as_method(method),
        fixed={},
        status="ok",
        warnings=[],
        draws={name: value[None, None] for name, value in values.items()},
        statistics={name: {"estimate": value} for name, value in values.items()},
        labels={},
        covariance=np.zeros((0, 0)),
    )


def assert_gradient_matches(function, params, step=1e-6, rtol=2e-5, atol=1e-5):
    flat, unflatten = ravel_pytree(jax.tree.map(lambda x: np.asarray(x, float), params))
    both = jax.jit(jax.value_and_grad(lambda vector: function(unflatten(vector))))
    flat = np.asarray(flat)
    widths = step * np.maximum(np.abs(flat), 1e-2)
    differences = [
        (both(flat + offset)[0] - both(flat - offset)[0]) / (2 * width)
        for offset, width in zip(np.diag(widths), widths, strict=True)
    ]
    np.testing.assert_allclose(both(flat)[1], differences, rtol=rtol, atol=atol)


def assert_mean_is(samples, expected, errors=4.5):
    """Within that many standard errors."""
    samples = np.asarray(samples)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(0) - expected) <= errors * error + 1e-9), (
        f"{samples.mean(0)} +- {error}, expected {expected}"
    )


def simulate_many(model, params, count, steps=None, like=None):
    keys = jax.random.split(jax.random.key(1), count)
    return jax.jit(jax.vmap(lambda key: lp.simulate(model, params, key, steps, like=like)))(keys)


def dispatched_loops(function, *arguments):
    """How many loops the compiled program has, and how many lie outside a whole-loop kernel."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    bodies = {m[1]: m[2] for m in re.finditer(r"(?ms)^(?:ENTRY )?(%\S+) \(.*?\{$(.*?)^\}", text)}
    pending, outside = [re.search(r"ENTRY (%\S+)", text)[1]], 0
    while pending:
        for line in bodies[pending.pop()].splitlines():
            if re.search(r" (call|while|conditional)\(", line) and 'small_call="true"' not in line:
                outside += " while(" in line
                pending += [name for name in re.findall(r"%[\w.-]+", line) if name in bodies]
    return text.count(" while("), outside


def record_scalar_programs(monkeypatch):
    """A list that gets, for each program written in scalars, the inputs of its gradient."""
    from lawpal_jax.numerics.xla.scalar import terms

    written, write = [], terms._write_in_scalars

    def record(traced, argnums, *rest):
        function = write(traced, argnums, *rest)  # This raises if scalars do not suit.
        written.append(argnums)
        return function

    monkeypatch.setattr(terms, "_write_in_scalars", record)
    return written


def reference_value(case):
    problem = lp.load_config(ROOT / "configs" / f"{case['config']}.toml")
    data = lp.Counts(REFERENCE["counts"][case["counts"]]) if "counts" in case else problem.data
    params = problem.params | case["params"]
    return lp.log_likelihood(
        problem.model, params, data, case["method"], key=0, particles=case.get("particles")
    )


def in_new_process(script):
    """Run a script in float64, where it can import these helpers."""
    opening = (
        f"import sys, jax; sys.path.insert(0, {str(ROOT / 'tests')!r}); "
        "jax.config.update('jax_enable_x64', True)\n"
    )
    result = subprocess.run(
        [sys.executable, "-c", opening + script], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result


@contextmanager
def counting_compilations():
    compiled = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def run(*arguments, status=0):
    result = CliRunner().invoke(
        app, [str(argument) for argument in arguments], catch_exceptions=False
    )
    assert result.exit_code == status, result.output
    return result


def run_json(*arguments):
    return json.loads(run(*arguments, "--json").stdout)


def rotavirus_simulations():
    """Hao, Abkemeier and Ionides's first ten data sets, and their log-likelihoods in pomp."""
    path = Path(os.environ.get("LAWPAL_DATA_DIR", "")) / "rotavirus_simulated.csv"
    if not path.is_file():
        raise DataUnavailableError(f"{path.name} has no download, and is not in LAWPAL_DATA_DIR.")
    columns = {"cases": ["cases1", "cases2", "cases3"]}
    data = [lp.read_counts(path, where={"dataset": n}, columns=columns) for n in range(1, 11)]
    return data, np.loadtxt(path.with_stem(f"{path.stem}_loglik"), delimiter=",", skiprows=1)[:, 1]


def estimates(model, params, data, method, runs=20_000):
    def one(key):
        return lp.log_likelihood(model, params, data, method, key=key)

    return np.exp(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), runs)))


class Page(HTMLParser):
    """A report's tags, links and visible text, which leaves out its embedded pictures."""

    def __init__(self, markup):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data
