"""Time whole commands, with an empty cache and with a full one.

    python -m scripts.benchmarks.commands [baltimore] [starter] [rotavirus]

Without arguments it runs every part. The unit of time, U, is the wall time of the first release's
`lawpal fit baltimore` with an empty cache, measured in the same run. docs/speed.md has the figures.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import lawpal_jax as lp
from scripts.common import set_up, show, swiss_days

# The commit of the first release, and the number of rounds whose median is taken.
RELEASE, ROUNDS = "a98cad5", 3
ROOT = Path(__file__).parents[2]


def lawpal(source, folder, *arguments):
    """Run a command with the package in ``source``, and return its wall time and its output.

    It runs in ``folder``, which also holds its cache.
    """
    environment = os.environ | {
        "PYTHONPATH": str(source),
        "LAWPAL_CACHE_DIR": str(folder / "cache"),
    }
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command, began = [sys.executable, "-m", "lawpal_jax", *map(str, arguments)], time.perf_counter()
    process = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    elapsed = time.perf_counter() - began
    assert not process.returncode and "Very slow compile" not in process.stderr, process.stderr
    return elapsed, process.stdout


def timed_fit(source, folder, *arguments):
    """Run ``lawpal fit``, assert that its status is ok, and return its time and its summary."""
    elapsed, output = lawpal(source, folder, "fit", *arguments, "--json")
    assert json.loads(output)["status"] == "ok", output
    return elapsed, json.loads(output)


def fresh_folder(work):
    """A new folder within ``work``. A command that runs there starts with an empty cache."""
    return Path(tempfile.mkdtemp(dir=work))


def baltimore(release, work):
    """Time ``lawpal fit baltimore`` with an empty cache, and then again."""
    folder = fresh_folder(work)
    return {
        f"`lawpal fit baltimore`, {state}": timed_fit(ROOT, folder, "baltimore")[0]
        for state in ("empty cache", "again")
    }


def starter(release, work):
    """Time ``init``, ``fit`` and ``report`` on 60 Swiss counts, and then on 61 with that cache."""
    folder, times = fresh_folder(work), {}
    for days, state in ((60, "empty cache"), (61, "a day later")):
        swiss_days(days).to_csv(folder / "cases.csv", index=False)
        commands = [
            ("init", "cases.csv", "--population", 8_570_000, "--out", days),
            ("fit", f"{days}/config.toml", "--out", f"{days}/run"),
            ("report", f"{days}/run"),
        ]
        label = f"`init`, `fit` and `report` on {days} daily counts, {state}"
        times[label] = sum(lawpal(ROOT, folder, *command)[0] for command in commands)
        assert lp.load_fit(folder / str(days) / "run").status == "ok"
    shutil.copytree(folder / "61", work / "starter", dirs_exist_ok=True)
    shutil.copy(folder / "cases.csv", work)
    return times


def compare_with_long_nuts(folder):
    """Print how far the starter's posterior means and sds are from those of a long run of NUTS."""
    problem, fit = lp.load_config(folder / "config.toml"), lp.load_fit(folder / "run")
    options = {"fixed": problem.fixed, "method": problem.method, "start": problem.start}
    reference = lp.fit_bayes(
        problem.model, problem.data, problem.priors, draws=10_000, target_accept=0.95, **options
    ).summary()
    ours = fit.summary()
    gaps = {
        "mean, in sds": (ours["mean"] - reference["mean"]) / reference["sd"],
        "sd": ours["sd"] / reference["sd"] - 1,
    }
    print(f"The starter, by {fit.settings['algorithm']}, less 40,000 draws of NUTS:")
    print(pd.DataFrame(gaps).round(2))


def rotavirus(release, work):
    """Time ``lawpal fit rotavirus --mle`` in both versions, and score each by particles."""
    problem, rows = lp.load_config("rotavirus"), []
    for name, source in ((RELEASE, release), ("now", ROOT)):
        elapsed, summary = timed_fit(source, fresh_folder(work), "rotavirus", "--mle")
        estimate = {key: np.array(row["estimate"]) for key, row in summary["parameters"].items()}
        method = lp.Method("particle", particles=5000)
        score = lp.replicate(problem.model, estimate, problem.data, method, key=0, replicates=6)
        rows.append(
            {
                "Version": name,
                "Seconds": elapsed,
                "Particle score": f"{score[0]:.1f} (se {score[1]:.1f})",
            }
        )
    show([row | {"Ratio": row["Seconds"] / rows[0]["Seconds"]} for row in rows])


if __name__ == "__main__":
    set_up()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        work, release = Path(name), Path(name, RELEASE)
        subprocess.run(["git", "archive", RELEASE, "-o", work / "old.tar"], cwd=ROOT, check=True)
        shutil.unpack_archive(work / "old.tar", release)
        for source in (ROOT, release):  # An installed package has its bytecode.
            subprocess.run(
                [sys.executable, "-m", "compileall", "-q", source / "lawpal_jax"], check=True
            )
        parts = [f for f in (baltimore, starter) if f.__name__ in sys.argv or len(sys.argv) == 1]
        rounds = []
        for _ in range(ROUNDS if parts else 0):
            rounds.append({"U": timed_fit(release, fresh_folder(work), "baltimore")[0]})
            for part in parts:
                rounds[-1] |= part(release, work)
        if parts:
            medians = pd.DataFrame(rounds).median()
            show(
                [{"Work": k, "Seconds": v, "Over U": v / medians["U"]} for k, v in medians.items()]
            )
        if starter in parts:
            compare_with_long_nuts(work / "starter")
        if "rotavirus" in sys.argv or len(sys.argv) == 1:
            rotavirus(release, work)
