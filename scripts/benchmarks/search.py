"""Time `fit_mle` with our BFGS, and with optax's L-BFGS in its place.

    python -m scripts.benchmarks.search

Each case runs in a new process, so that its first fit includes all its compilation. docs/speed.md
has the figures.
"""

import json
import subprocess
import sys
import warnings

import jax

import lawpal_jax as lp
from scripts.common import seconds, set_up, show


def time_two_fits(config, search):
    """Time a first fit, which compiles, and a second, which does not."""
    problem, fits = lp.load_config(config), []
    options = {"fixed": problem.fixed, "constraints": problem.constraints, "progress": False}
    if search == "optax":
        import optax

        options["optimizer"] = optax.lbfgs(memory_size=15)

    def fit():
        arguments = problem.model, problem.data, problem.start
        fits.append(lp.fit_mle(*arguments, method=problem.method, **options))

    times = {"First (s)": seconds(fit), "Again (s)": seconds(fit)}
    return times | {"Log-likelihood": f"{fits[0].log_likelihood:.2f}"}


def time_in_new_process(*task):
    command = [sys.executable, "-m", "scripts.benchmarks.search", *task]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


if __name__ == "__main__" and len(sys.argv) > 1:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(json.dumps(time_two_fits(*sys.argv[1:])))
elif __name__ == "__main__":
    set_up()
    show(
        [
            {"Config": config, "Search": search, **time_in_new_process(config, search)}
            for config in ("boarding_school", "baltimore", "consett")
            for search in ("ours", "optax")
        ]
    )
