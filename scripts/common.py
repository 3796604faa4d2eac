"""What the scripts share: set-up, timers, tables, and the filter in C that they compare with.

A peer is another implementation that is timed in the same run as ours. The docs give speeds as
ratios to a peer, since those vary less between machines and runs than times do.
"""

import ctypes
import json
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import lawpal_jax as lp
from lawpal_jax.numerics.parallel import core_count

DOCS = Path(__file__).parents[1] / "docs"
# The commit of the second release, which some benchmarks use as their peer.
RELEASE = "56b1386"


def machine():
    """The processor, its cores and the versions in use, as one line."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{processor}, {core_count()} cores, {versions}"


def seconds(function):
    """The wall time of ``function()``, including the wait for JAX to finish its result."""
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def fastest(*functions, rounds=25):
    """Each function's best time in seconds, after one call to warm it up.

    The functions take turns, so that a change in the machine's speed affects them all alike.
    """
    for function in functions:
        seconds(function)
    return np.min([[seconds(function) for function in functions] for _ in range(rounds)], axis=0)


def loop_in_jit(function, params, data, repeats):
    """Return a function that calls ``function(params, data)`` many times in one compiled loop.

    This times it as it runs inside a user's own jit, without Python's overhead. Every parameter and
    the counts depend on the iteration, so the compiler cannot hoist any work out of the loop.
    """

    @jax.jit
    def loop(params, data):
        def body(index, total):
            varied = jax.tree.map(lambda value: value * (1 + 1e-12 * index), params)
            values = jax.tree.map(lambda counts: counts + jnp.minimum(index, 0), data.values)
            results = jax.tree.leaves(function(varied, data.replace(**values)))
            return total + sum(jnp.sum(result) for result in results)

        return jax.lax.fori_loop(0, repeats, body, 0.0)

    inputs = jax.device_put(({n: jnp.asarray(v, float) for n, v in params.items()}, data))
    return lambda: loop(*inputs)


def gradient_loop(problem, method, repeats):
    """A compiled loop over the log-likelihood and its gradient in the config's free parameters."""

    def log_likelihood(free, data):
        return lp.log_likelihood(problem.model, problem.fixed | free, data, method)

    return loop_in_jit(jax.value_and_grad(log_likelihood), problem.start, problem.data, repeats)


def value_loop(problem, method, repeats):
    """A compiled loop over the log-likelihood alone."""

    def log_likelihood(free, data):
        return lp.log_likelihood(problem.model, problem.fixed | free, data, method)

    return loop_in_jit(log_likelihood, problem.start, problem.data, repeats)


def c_loop(repeats):
    """A loop over the filter in sir_filter.c, on the ``sir`` config. It must first match ours."""
    problem = lp.load_config("sir")
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("sir_filter.c"), Path(folder, "sir_filter.so")
        subprocess.run(["gcc", "-O3", "-shared", "-fPIC", source, "-o", built, "-lm"], check=True)
        repeat_sir = ctypes.CDLL(str(built)).repeat_sir
    vector = np.ctypeslib.ndpointer(np.float64, flags="C")
    repeat_sir.argtypes = [vector, ctypes.c_double, vector, ctypes.c_int, ctypes.c_int]
    repeat_sir.restype = ctypes.c_double
    theta = np.array([problem.params[name] for name in ("beta", "gamma", "mu_q", "sigma_q")])
    arguments = theta, problem.params["n"], problem.data["cases"], len(problem.data["cases"])
    ours = lp.log_likelihood(problem.model, problem.params, problem.data, "lawpal-gaussian")
    np.testing.assert_allclose(repeat_sir(*arguments, 1), ours, rtol=0, atol=1e-7)
    return lambda: repeat_sir(*arguments, repeats)


def set_up():
    """Switch on float64, silence the package's warnings, and print the machine."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", lp.LawpalWarning)
    print(machine(), flush=True)


def show(rows, keep_as=None):
    """Print dicts as a Markdown table, and with ``keep_as`` also write docs/tables/KEEP_AS.csv."""
    rows = [
        {key: f"{v:.4g}" if isinstance(v, float) else str(v) for key, v in row.items()}
        for row in rows
    ]
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print(f"| {' | '.join(cells)} |")
    print(flush=True)
    if keep_as:
        pd.DataFrame(rows).to_csv(DOCS / "tables" / f"{keep_as}.csv", index=False)


def simulate_stack(model, params, count, steps, seed=0):
    """``count`` simulations along a first axis. They run in turn, so that memory stays small."""
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.device_get(jax.lax.map(lambda key: lp.simulate(model, params, key, steps), keys))


def swiss_days(days):
    """The first days of COVID-19 in Switzerland, as a table such as a user would have."""
    return lp.datasets.load("swiss").to_frame()[:days].reset_index()


def in_new_process(module, task, argument, python=sys.executable, timeout=None):
    """Run ``python -m module --task task argument``, and return the JSON that it prints.

    A new process keeps one task's compilation and peak memory apart from another's.
    """
    command = [python, "-m", module, "--task", task, json.dumps(argument)]
    process = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=timeout)
    return json.loads(process.stdout)


@contextmanager
def second_release():
    """Yield a temporary folder with the second release's package and configs, taken from git."""
    with tempfile.TemporaryDirectory() as name:
        archive, old = Path(name, "old.tar"), Path(name, RELEASE)
        command = ["git", "archive", RELEASE, "lawpal_jax", "configs", "-o", archive]
        subprocess.run(command, cwd=DOCS.parent, check=True)
        shutil.unpack_archive(archive, old)
        yield old
