"""Measure run time, memory and compile time as strata, steps and individuals grow tenfold.

    python -m scripts.benchmarks.scaling

It writes docs/tables/scaling.csv, which docs/speed.md sums up.
"""

import resource
import sys

import jax
import numpy as np

import lawpal_jax as lp
from scripts.common import fastest, seconds, set_up, show


def measure(label, function, *arguments, rounds=10):
    """Compile and time ``function(*arguments)``, and return a row of the table."""
    arguments, compiled = jax.device_put(arguments), []
    compile_seconds = seconds(
        lambda: compiled.append(jax.jit(function).lower(*arguments).compile())
    )
    (run_seconds,) = fastest(lambda: compiled[0](*arguments), rounds=rounds)
    memory = compiled[0].memory_analysis().temp_size_in_bytes / 2**20
    return {
        "Work": label,
        "Compile (s)": f"{compile_seconds:.1f}",
        "Run (ms)": f"{run_seconds * 1e3:,.1f}",
        "Working memory (MiB)": f"{memory:,.1f}",
    }


def towns(count, steps):
    """Measure the gradient of an endemic SIRS, in towns that each feel the mean prevalence."""
    model = lp.Model(
        ["S", "I", "R"],
        {"S": 6e4, "I": 2e3, "R": 3.8e4},
        {
            "infection": lp.Flow(
                "S", "I", lambda x, p, t: p["beta"] * (x["I"] + x["I"].mean()) / 2e5
            ),
            "recovery": lp.Flow("I", "R", "gamma"),
            "waning": lp.Flow("R", "S", 0.01),
        },
        {"cases": lp.Incidence("infection", lp.RandomReporting("mu_q", "sigma_q"))},
        strata={"town": range(count)},
    )
    params = {"beta": 0.3, "gamma": 0.2, "mu_q": 0.5, "sigma_q": 0.1}
    gradient = jax.grad(lambda params, data: lp.log_likelihood(model, params, data))
    label = f"`lawpal` gradient, {count} strata, {steps:,} steps"
    return measure(label, gradient, params, lp.simulate(model, params, 0, steps).data)


def individuals(count, method):
    """Measure SIS among individuals: the gradient of ``categorical``, or another method's value."""
    model, steps = lp.catalog.individual_sis(), 100
    params = {"b0": [-4.6, 0], "bl": [-1.0, 2], "bg": [-1.0, -1], "q": [0.8, 0.8]}
    params = {name: np.array(value) for name, value in params.items()}
    covariates = {
        "w": np.column_stack([np.ones(count), np.random.default_rng(0).normal(size=count)])
    }
    like = lp.individual_data(model, np.full((steps, count), -1, np.int8), covariates).blank()
    data = jax.jit(lambda like: lp.simulate(model, params, 0, like=like).data)(like)

    def value(params, data):
        return lp.log_likelihood(model, params, data, method, key=0)

    is_gradient = method == "categorical"
    label = f"`{method}` {'gradient' if is_gradient else 'value'}, {count:,} individuals"
    return measure(label, jax.grad(value) if is_gradient else value, params, data, rounds=1)


if __name__ == "__main__":
    set_up()
    rows = [
        towns(count, steps) for count, steps in [(40, 400), (400, 400), (40, 4000), (400, 4000)]
    ]
    rows += [individuals(count, "lookahead") for count in (1000, 10_000)]
    show(rows + [individuals(count, "categorical") for count in (100_000, 1_000_000)], "scaling")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(f"Peak memory of the whole process: {peak / 1e9:.1f} GB")
