"""Time the moment filter on models with many age groups and delays.

    python -m scripts.benchmarks.ages [release] [scaling] [crossover] [compiling] [fit]

Without arguments it runs every part. Each measurement runs in a new process, so that its
compilation and peak memory are its own. docs/speed.md has the figures.
"""

import json
import os
import resource
import subprocess
import sys

import jax

import lawpal_jax as lp
from scripts.benchmarks.commands import ROOT, fresh_folder, timed_fit
from scripts.common import RELEASE, fastest, second_release, seconds, set_up, show

TRUTH = {"R0": 1.6, "ve": 0.7, "h": 1.0, "d": 1.0, "k": 20.0, "i0": 1e-4, "sd": 0.02}


def ages(*arguments):
    """Build ``ages`` from this checkout's source, so that the second release can run it too."""
    exec((ROOT / "lawpal_jax/catalog/ages.py").read_text(), names := {"__name__": "ages"})
    return names["ages"](*arguments)


def seirs(groups, streams=1):
    """An SEIRS model with so many age groups and streams."""

    def infection(x, p, t):
        return p["beta"] * (x["I"] + x["I"].mean()) / 2e5

    flows = {
        "infection": lp.Flow("S", "E", infection),
        "onset": lp.Flow("E", "I", 0.3),
        "recovery": lp.Flow("I", "R", "gamma"),
        "waning": lp.Flow("R", "S", 0.01),
    }
    law = lp.NegativeBinomialReporting("q", "k")
    reports = {f"s{i}": lp.Incidence(list(flows)[i % 3], law) for i in range(streams)}
    strata = {"age": range(groups)} if groups > 1 else {}
    return lp.Model(list("SEIR"), {"S": 99_800, "I": 200}, flows, reports, strata=strata)


def measure(model, arguments, options=None, rounds=5, simulates=False):
    """Time the compilation and the gradient of "ages" or "seirs", built with ``arguments``.

    ``options`` go to the moment filter. With no ``rounds``, the first call gives the time. With
    ``simulates``, it times a first simulation instead.
    """
    is_ages = model == "ages"
    model = (ages if is_ages else seirs)(*arguments)
    params = TRUTH if is_ages else {"beta": 0.4, "gamma": 0.2, "q": 0.3, "k": 10.0}
    steps, results = 150 if is_ages else 100, []
    if simulates:
        return {"Compile (s)": seconds(lambda: lp.simulate(model, params, 0, steps).states)}
    if is_ages and arguments == [9]:
        data = lp.read_counts(ROOT / "configs/ages.csv", strata="age")
    else:
        data = lp.simulate(model, params, 0, steps).data
    method = lp.Method("moment", **(options or {}))
    value_and_gradient = jax.jit(
        jax.value_and_grad(
            lambda params_in, data: lp.log_likelihood(model, params_in, data, method)
        )
    )
    compile_seconds = seconds(
        lambda: results.append(value_and_gradient.lower(params, data).compile())
    )
    first_run_seconds = seconds(
        lambda: results.append(jax.block_until_ready(results[0](params, data)))
    )
    run_seconds = (
        fastest(lambda: results[0](params, data), rounds=rounds)[0] if rounds else first_run_seconds
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {
        "Value": f"{results[1][0]:.2f}",
        "Compile (s)": compile_seconds,
        "Gradient (ms)": 1e3 * run_seconds,
        "Peak memory (GB)": peak / (1024 if sys.platform == "darwin" else 1),
    }


def measure_in_new_process(source, **task):
    """Run ``measure(**task)`` in a new process, with the package in the folder ``source``."""
    command = [sys.executable, "-P", "-m", "scripts.benchmarks.ages", "--task", json.dumps(task)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(ROOT)])}
    process = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(process.stdout)


def release(old_source):
    """The gradient of the nine-age model, by the second release and by this checkout."""
    before, now = (
        measure_in_new_process(source, model="ages", arguments=[9], rounds=rounds)
        for source, rounds in ((old_source, 0), (ROOT, 20))
    )
    faster = before["Gradient (ms)"] / now["Gradient (ms)"]
    show(
        [{"Version": RELEASE, **before, "Faster": 1}, {"Version": "this", **now, "Faster": faster}]
    )


def scaling(old_source):
    """The gradient as the age groups grow, with one shared random walk or with one for each."""
    cases = [[10], [100], [16, 5e6, True], [100, 5e6, True]]
    show(
        [
            {
                "Model": f"ages{arguments}",
                **measure_in_new_process(ROOT, model="ages", arguments=arguments, rounds=2),
            }
            for arguments in cases
        ]
    )


def crossover(old_source):
    """A full covariance against one of rank 4, to find the size from which low rank is faster."""
    show(
        [
            {"Variables": 5 * groups, "Rank": rank}
            | measure_in_new_process(
                ROOT, model="seirs", arguments=[groups], options={"rank": rank}
            )
            for groups in (4, 8, 12)
            for rank in ("full", 4)
        ]
    )


def compiling(old_source):
    """Two compilation times, by the second release and by this checkout."""
    tasks = {
        "The gradient of ten streams": {"model": "seirs", "arguments": [1, 10], "rounds": 0},
        "A simulation of ages": {"model": "ages", "arguments": [9], "simulates": True},
    }
    sources = {RELEASE: old_source, "this": ROOT}
    show(
        [
            {"Seconds to compile": name}
            | {
                version: measure_in_new_process(source, **task)["Compile (s)"]
                for version, source in sources.items()
            }
            for name, task in tasks.items()
        ]
    )


def fit(old_source):
    """The wall time of ``lawpal fit ages`` with an empty cache."""
    elapsed, summary = timed_fit(ROOT, fresh_folder(old_source.parent), "ages")
    show([{"lawpal fit ages (s)": elapsed, "Status": summary["status"]}])


if __name__ == "__main__" and "--task" in sys.argv:
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(measure(**json.loads(sys.argv[-1]))))
elif __name__ == "__main__":
    set_up()
    with second_release() as old_source:
        for part in (release, scaling, crossover, compiling, fit):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(old_source)
