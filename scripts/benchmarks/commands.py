"""Time whole commands, first with an empty cache and then again.

    python -m scripts.benchmarks.commands [fits] [starter] [nuts]

Without arguments it runs every part. ``nuts`` checks the starter's posterior against a long run of
NUTS. docs/choosing.md has the times, and docs/speed.md has the result of that check.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import lawpal_jax as lp
from scripts.common import set_up, show, swiss_days

# The arguments of ``lawpal fit``, for models of growing size and noise.
FITS = [
    "sir --mle",
    "sir",
    "sir --mle --method moment",
    "sir --method moment",
    "baltimore_walk",
    "boarding_school --method particle",
    "he2010_london --mle",
    "ages --mle",
]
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


def fits(work):
    for arguments in FITS:
        folder = fresh_folder(work)
        first, again = (timed_fit(ROOT, folder, *arguments.split())[0] for _ in range(2))
        show([{"Command": f"lawpal fit {arguments}", "First (s)": first, "Again (s)": again}])


def time_starter(folder, days):
    """The time of ``init``, ``fit`` and ``report`` on so many daily Swiss counts."""
    swiss_days(days).to_csv(folder / f"{days}.csv", index=False)
    commands = [
        ("init", f"{days}.csv", "--population", 8_570_000, "--out", days),
        ("fit", f"{days}/config.toml", "--out", f"{days}/run"),
        ("report", f"{days}/run"),
    ]
    elapsed = sum(lawpal(ROOT, folder, *command)[0] for command in commands)
    assert lp.load_fit(folder / str(days) / "run").status == "ok"
    return elapsed


def starter(work):
    """Time the starter on 60 counts, and then on 61 with the same cache, as on the next day."""
    folder = fresh_folder(work)
    show([{"First (s)": time_starter(folder, 60), "A day later (s)": time_starter(folder, 61)}])


def nuts(work):
    """Compare the starter's posterior with 40,000 draws of NUTS."""
    folder = fresh_folder(work)
    time_starter(folder, 61)
    problem, fit = lp.load_config(folder / "61/config.toml"), lp.load_fit(folder / "61/run")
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


if __name__ == "__main__":
    set_up()
    warnings.simplefilter("ignore")
    # An installed package has its bytecode.
    subprocess.run([sys.executable, "-m", "compileall", "-q", ROOT / "lawpal_jax"], check=True)
    with tempfile.TemporaryDirectory() as name:
        for part in (fits, starter, nuts):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(name))
