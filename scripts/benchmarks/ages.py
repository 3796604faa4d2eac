"""The moment filter on models with ages and delays, beside the second release in the same run.

python -m scripts.benchmarks.ages [release] [scaling] [crossover] [compiling] [fit]

Each measurement has a process of its own, so that its compilation and memory are its own.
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
    """This checkout's declaration, which the release can run too."""
    exec((ROOT / "lawpal_jax/catalog/ages.py").read_text(), names := {"__name__": "ages"})
    return names["ages"](*arguments)


def seirs(groups, streams=1):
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
    """``measure``, by the package in ``source``."""
    command = [sys.executable, "-P", "-m", "scripts.benchmarks.ages", "--task", json.dumps(task)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(ROOT)])}
    process = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(process.stdout)


def release(old_source):
    before, now = (
        measure_in_new_process(source, model="ages", arguments=[9], rounds=rounds)
        for source, rounds in ((old_source, 0), (ROOT, 20))
    )
    faster = before["Gradient (ms)"] / now["Gradient (ms)"]
    show(
        [{"Version": RELEASE, **before, "Faster": 1}, {"Version": "this", **now, "Faster": faster}]
    )


def scaling(old_source):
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
