"""Time the moment filter and the particle filter, each by blocks, on models of coupled places.

    python -m scripts.benchmarks.places [release] [sparse] [numpy]

Without arguments it runs every part. docs/speed.md has the figures. scripts/reproductions/places.py
has the published log-likelihoods and the fits.
"""

import json
import os
import resource
import subprocess
import sys
import time
from dataclasses import replace

import jax
import numpy as np
from scipy import sparse as matrices

import lawpal_jax as lp
from lawpal_jax.data.alignment import align
from scripts.benchmarks import places_in_numpy
from scripts.common import DOCS, RELEASE, fastest, second_release, seconds, set_up, show

CONFIGS = ("china", "measles_coupled")


def timed_gradient(model, free, fixed, data, method):
    """The log-likelihood, and the times to trace, compile and run it with its gradient."""
    value_and_gradient = jax.jit(
        jax.value_and_grad(
            lambda params, data: lp.log_likelihood(model, params | fixed, data, method)
        )
    )
    lowered, compiled = [], []
    tracing = seconds(lambda: lowered.append(value_and_gradient.lower(free, data)))
    compiling = seconds(lambda: compiled.append(lowered[0].compile()))
    return {
        "Value": f"{compiled[0](free, data)[0]:.1f}",
        "Trace (s)": tracing,
        "Compile (s)": compiling,
        "Gradient (s)": fastest(lambda: compiled[0](free, data), rounds=5)[0],
        "Peak memory (GB)": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def run_second_release(config, problem, old_source):
    """The second release's log-likelihood and time, from places_second_release.py.

    For ``china`` the time is that of a value, and for ``measles_coupled`` that of a gradient.
    """
    model, inputs = problem.model, old_source.parent / "inputs.npz"
    (coupling,) = model.structure.couplings.values()
    arrays = {f"p.{name}": value for name, value in problem.params.items()}
    if config == "china":
        arrays |= {"travel": coupling.tables[0], "sizes": model.covariates["population"].values}
    else:
        drivers = align(model, problem.data).timeline.drivers
        arrays |= {name: np.concatenate(values) for name, values in drivers.items()}
        arrays["gravity"] = coupling.tables[0][0]
    np.savez(inputs, cases=problem.data["cases"], **arrays)
    script = DOCS.parent / "scripts/benchmarks/places_second_release.py"
    command, environment = [sys.executable, script, config, inputs], {"PYTHONPATH": str(old_source)}
    process = subprocess.run(
        command, env=os.environ | environment, stdout=subprocess.PIPE, check=True
    )
    return json.loads(process.stdout)


def release():
    """Time the moment filter on the two published models, beside the second release."""
    rows = []
    with second_release() as old_source:
        for config in CONFIGS:
            problem = lp.load_config(config)
            current = timed_gradient(
                problem.model, problem.start, problem.fixed, problem.data, problem.method
            )
            value, elapsed = run_second_release(config, problem, old_source)
            rows.append(
                {"Config": config, **current}
                | {f"{RELEASE}'s value": f"{value:.1f}", "Its time (s)": elapsed}
                | {"Faster": elapsed / current["Gradient (s)"]}
            )
    show(rows)


def ring(count):
    """A model of places on a ring. Each infects the four nearest, and swaps people with them."""
    places = np.arange(count)
    routes = np.tile(places, 4), np.concatenate([np.roll(places, by) for by in (-2, -1, 1, 2)])

    def infection(x, p, t):
        return p["beta"] * (x["I"] + p["spill"] * (p["road"] @ x["I"])) / 20_000

    return lp.Model(
        ["S", "E", "I"],
        {"S": 19_970, "I": 30},
        {
            "infection": lp.Flow("S", "E", infection),
            "onset": lp.Flow("E", "I", 0.3),
            "recovery": lp.Flow("I", None, 0.25),
            "travel": lp.Flow("E", "E", 0.01, along="road"),
        },
        {"cases": lp.Incidence("onset", lp.NegativeBinomialReporting(0.5, size=30))},
        strata={"place": places},
        couplings={"road": lp.Coupling(matrices.coo_array((np.ones(4 * count), routes)), "place")},
    )


def sparse():
    """Time the moment filter on rings of 300 and 3,000 places, whose coupling is sparse."""
    rows = []
    for count in (300, 3000):
        model, params = ring(count), {"beta": np.full(count, 0.45), "spill": 0.05}
        data, method = lp.simulate(model, params, 0, 60).data, lp.Method("moment", blocks="place")
        rows.append({"Places": count} | timed_gradient(model, params, {}, data, method))
    show([row | {"Ratio": row["Gradient (s)"] / rows[0]["Gradient (s)"]} for row in rows])


def numpy(particles=512, most_steps=100):
    """Time our block particle filter against those of places_in_numpy.py.

    It counts processor time, summed over the cores, so that the two compare core for core.
    """

    def value_and_cpu_seconds(run):
        began = time.process_time()
        return float(run()), time.process_time() - began

    rows = []
    for config in CONFIGS:
        problem = lp.load_config(config)
        problem = replace(
            problem,
            data=lp.Counts(*(a[:most_steps] for a in (problem.data["cases"], problem.data.times))),
        )
        plain = value_and_cpu_seconds(
            lambda c=config, problem=problem: getattr(places_in_numpy, c)(
                problem, particles, 0
            ).sum()
        )
        results = {"NumPy": plain}
        for proposal in ("bootstrap", "guided"):
            options = {"proposal": proposal, "blocks": next(iter(problem.model.strata))}
            method = lp.Method("particle", particles=particles, **options)
            arguments = problem.model, problem.params, problem.data, method
            for key in (0, 1):  # The first run compiles.
                results[proposal] = value_and_cpu_seconds(
                    lambda a=arguments, k=key: lp.log_likelihood(*a, key=k)
                )
        rows += [
            {"Config": config, "Filter": name, "Value": f"{value:.1f}", "Seconds": elapsed}
            | {"Faster": plain[1] / elapsed}
            for name, (value, elapsed) in results.items()
        ]
    show(rows)


if __name__ == "__main__":
    set_up()
    for part in (release, sparse, numpy):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
