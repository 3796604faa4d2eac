"""Time batches on JAX's default device, such as a GPU, and on all the cores of the same machine.

    python -m scripts.benchmarks.devices [fits hmc importance particles] [--share 0.1]

Without names it runs those four. You can also name gradients, cities or towns. Each figure has a
process of its own, which does the work twice: the first time includes compiling. The cities and the
towns download their data. Nothing else does, unless --london asks for London's real counts in place
of simulated ones. docs/gpu.md has the figures.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import tomllib
import warnings
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist

import lawpal_jax as lp
from lawpal_jax.catalog.he2010 import model_with_demography
from lawpal_jax.numerics.parallel import core_count
from lawpal_jax.numerics.placement import device_name
from scripts.reproductions.places import block_filter

TRUTH, FIXED = {"beta": 0.3, "gamma": 0.2, "mu_q": 0.5, "sigma_q": 0.1}, {"n": 1e6}
PRIORS = dict.fromkeys(TRUTH, dist.HalfNormal(10.0)) | {"mu_q": dist.Uniform(0.0, 1.0)}
# The number of gradients, units or runs of the particle filter in each piece of work.
USUAL_SIZES = {"fits": 100_000, "hmc": 1000, "importance": 1000, "particles": 64}
SIZES = USUAL_SIZES | {"gradients": 2**20, "cities": 4, "towns": 4}
SAMPLING = {"priors": PRIORS, "warmup": 500, "draws": 1000}


def outbreaks(count):
    """Simulated outbreaks of the catalog's SIR, with 100 counts each."""

    def counts(key):
        return lp.simulate(lp.catalog.sir(), TRUTH | FIXED, key, 100).data

    keys = jax.random.split(jax.random.key(0), count)
    return jax.device_get(jax.jit(jax.vmap(counts))(keys))


def gradients(count, _):
    """Return a function that computes gradients at ``count`` points near the truth."""
    data, perturbations = outbreaks(1).take(0), np.random.default_rng(0).normal(0, 0.05, (4, count))
    rows = {
        name: value * np.exp(log_factors)
        for (name, value), log_factors in zip(TRUTH.items(), perturbations, strict=True)
    }

    def run():
        values, _ = lp.batch_log_likelihood(
            lp.catalog.sir(), rows, data, fixed=FIXED, gradient=True
        )
        return f"mean {values.mean():.6f}"

    return run


def batch(count, column, **options):
    """Return a function that fits ``count`` outbreaks, and averages beta's ``column`` over them."""
    data = outbreaks(count)

    def run():
        fits = lp.fit_batch(lp.catalog.sir(), data, TRUTH, fixed=FIXED, progress=False, **options)
        beta = fits.summary().query("parameter == 'beta'")[column].mean()
        statuses = dict(Counter(fits.status.values()))
        return f"{statuses}, beta {beta:.7f}, on {fits.settings['device']}"

    return run


def filter_runs(count, model, params, data, method):
    """Return a function that makes ``count`` runs of a particle filter, and gives their score."""

    def run():
        runs = lp.replicate(model, params, data, method, key=0, replicates=count)
        return f"{runs.log_likelihood:.2f} (se {runs.se:.2f})"

    return run


def particles(count, uses_real_counts):
    """Return a function that makes ``count`` runs of a bootstrap filter on London's measles."""
    config = tomllib.loads((Path(__file__).parents[2] / "configs/he2010_london.toml").read_text())
    params = {n: v["value"] if isinstance(v, dict) else v for n, v in config["parameters"].items()}
    if uses_real_counts:
        model, data = lp.catalog.he2010("London"), lp.datasets.load("he2010_london")
    else:
        model = model_with_demography(
            {"population": np.full(16, 3.3e6), "births": np.full(16, 56e3)}
        )
        data = lp.simulate(model, params, 0, 730).data
    method = lp.Method("particle", particles=5000, proposal="bootstrap")
    return filter_runs(count, model, params, data, method)


def block_particles(count, config, particles):
    """Return a function that makes ``count`` runs of the block particle filter on a config."""
    problem = lp.load_config(config)
    method = block_filter(problem, particles)
    return filter_runs(count, problem.model, problem.params, problem.data, method)


WORK = {
    "gradients": gradients,
    "fits": lambda count, _: batch(count, "estimate"),
    "hmc": lambda count, _: batch(count, "mean", algorithm="hmc", **SAMPLING),
    "importance": lambda count, _: batch(count, "mean", algorithm="importance", **SAMPLING),
    "particles": particles,
    "cities": lambda count, _: block_particles(count, "china", 2000),
    "towns": lambda count, _: block_particles(count, "measles_coupled", 4000),
}


def result_and_seconds(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def measure(name, count, uses_real_counts):
    """Time one piece of work twice, on this process's default device.

    The first run is there to compile. A CPU compiles the same code for fewer units, so there it is
    a short one.
    """
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", lp.LawpalWarning)
    run = WORK[name](count, uses_real_counts)
    warm_up_count = {"fits": 128, "gradients": count}.get(name, 2)
    _, first = result_and_seconds(
        WORK[name](warm_up_count, uses_real_counts) if device_name() == "cpu" else run
    )
    outcome, seconds = result_and_seconds(run)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {
        "device": device_name(),
        "first": first,
        "seconds": seconds,
        "GB": memory,
        "found": outcome,
    }


def in_new_process(name, count, uses_real_counts, platform):
    """Run ``measure`` in a new process, on JAX's ``platform``, or on its default one."""
    command = [
        sys.executable,
        "-m",
        __spec__.name,
        "--task",
        json.dumps([name, count, uses_real_counts]),
    ]
    environment = os.environ | ({"JAX_PLATFORMS": platform} if platform else {})
    return json.loads(
        subprocess.run(command, stdout=subprocess.PIPE, check=True, env=environment).stdout
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(USUAL_SIZES))
    parser.add_argument("--share", type=float, default=1.0, help="Of the usual sizes.")
    parser.add_argument("--london", action="store_true")
    parser.add_argument("--alone", action="store_true", help="Leave out the CPU.")
    parser.add_argument("--task", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.task:
        return print(json.dumps(measure(*json.loads(options.task))))
    print(f"{core_count()} cores, Python {sys.version.split()[0]}, JAX {jax.__version__}")
    for name in options.names:
        task = name, max(int(SIZES[name] * options.share), 2), options.london
        rows = []
        for platform in (None, "cpu"):
            rows.append(row := in_new_process(*task, platform))
            print(
                f"{task[1]:,} {name} on {row['device']}: {row['seconds']:.3g} s, or "
                f"{row['seconds'] / rows[0]['seconds']:.1f} times the first. The run that compiled "
                f"took {row['first']:.3g} s, and the host's memory was {row['GB']:.1f} GB. "
                f"{row['found']}",
                flush=True,
            )
            if row["device"] == "cpu" or options.alone:
                break


if __name__ == "__main__":
    main()
