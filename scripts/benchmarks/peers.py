"""Time gradients, NUTS and batches, each as a ratio to a peer in the same run and beside a target.

    python -m scripts.benchmarks.peers [gradients] [nuts] [batch] [scale]

Without arguments it runs every part. docs/speed.md has the figures.

`nuts` needs PyStan, from the benchmarks extra. PyStan 3.14 cannot load a model on Python 3.13, so
the environment variable OTHER_PYTHON may name a second interpreter. Our NUTS is then timed under
that one too, in the same run.
"""

import contextlib
import io
import json
import os
import resource
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

import lawpal_jax as lp
from lawpal_jax.fitting.diagnose.chains import summarise_draws
from scripts.common import (
    c_loop,
    fastest,
    gradient_loop,
    in_new_process,
    machine,
    seconds,
    simulate_stack,
    value_loop,
)

# The calls in a timed loop, the points in a batch of gradients, and a memory budget in bytes.
REPEATS, MEMBERS, BUDGET = 2000, 4096, 2**30
CHAINS = {"chains": 4, "warmup": 1000, "draws": 2500}
SEEDS = range(3)
NEGATIVE_BINOMIAL = "sir, negative binomial"


def print_row(work, peer, ratio, target, detail):
    print(f"| {work} | {peer} | {ratio:,.2f}x | {target} | {detail} |", flush=True)


def problem_named(name):
    """The config of this name, or that of ``sir`` with negative binomial reports."""
    if name != NEGATIVE_BINOMIAL:
        return lp.load_config(name)
    sir = lp.load_config("sir")
    stream = lp.Incidence(
        "infection",
        lp.NegativeBinomialReporting("mu_q", lambda p, t: (p["mu_q"] / p["sigma_q"]) ** 2),
    )
    model = lp.Model(sir.model.compartments, sir.model.initial, sir.model.flows, {"cases": stream})
    return replace(sir, model=model)


def gradients():
    """Time a value and gradient of several models, against one value of the SIR filter in C."""
    peer, timings = c_loop(REPEATS), []
    for config, method, repeats, target in [
        ("sir", "lawpal-gaussian", REPEATS, 2),
        ("sir", "lawpal", REPEATS, 4),
        ("rotavirus_eqov", "lawpal", 20, 250),
        ("sir", "moment", 100, 50),
        (NEGATIVE_BINOMIAL, "moment", 200, 15),
        ("rotavirus", "moment", 1, 2500),
    ]:
        ours = gradient_loop(problem_named(config), method, repeats)
        timings.append(
            (config, method, target, *fastest(peer, ours, rounds=100) / [REPEATS, repeats] * 1e6)
        )
    in_c = min(timing[3] for timing in timings)
    for config, method, target, _, in_jax in timings:
        detail = f"{in_jax:,.1f} us against {in_c:.2f} us"
        print_row(
            f"`{config}` gradient, `{method}`",
            "SIR value in C",
            in_jax / in_c,
            f"at most {target:,}x",
            detail,
        )
    value, gradient = fastest(value_loop(lp.load_config("rotavirus"), "moment", 1), ours) * 1e3
    print_row(
        "the same",
        "its own value",
        gradient / value,
        "at most 3x",
        f"{gradient:.1f} ms against {value:.1f} ms",
    )


def our_nuts(seed):
    """Time our NUTS on the Swiss counts, after a short run that compiles it."""
    swiss, fits = lp.load_config("swiss"), []
    options = {"method": "lawpal-gaussian", "start": swiss.start, "seed": seed, "progress": False}
    lp.fit_bayes(swiss.model, swiss.data, swiss.priors, **options, warmup=0, draws=8)
    elapsed = seconds(
        lambda: fits.append(
            lp.fit_bayes(swiss.model, swiss.data, swiss.priors, **options, **CHAINS)
        )
    )
    table = fits[0].summary()
    means = table["mean"].to_dict()
    return {"ess": table["ess"].min(), "seconds": elapsed, "means": means, "jax": jax.__version__}


def stan_nuts(our_means):
    """Stan's smallest ESS and its time. It asserts that its posterior means are close to ours."""
    import stan

    swiss, fits = lp.load_config("swiss"), []
    program = Path(__file__).with_name("swiss.stan").read_text()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        # A seed here would let PyStan answer from its cache of earlier fits.
        posterior = stan.build(program, data={"T": 109, "y": swiss.data["cases"]})
        lengths = {"num_warmup": CHAINS["warmup"], "num_samples": CHAINS["draws"]}
        starts = [swiss.start] * CHAINS["chains"]
        elapsed = seconds(
            lambda: fits.append(
                posterior.sample(num_chains=CHAINS["chains"], init=starts, **lengths)
            )
        )
    table = summarise_draws(
        {name: fits[0][name].reshape(-1, CHAINS["chains"]).T for name in swiss.start}
    )
    for name, columns in table.items():
        assert abs(columns["mean"] - our_means[name]) < 0.3 * columns["sd"], (
            f"The posteriors differ in {name}."
        )
    return float(min(columns["ess"] for columns in table.values())), elapsed


def nuts():
    """Compare the smallest ESS per second with Stan's, summed over the seeds."""
    pythons = [sys.executable, *filter(None, [os.environ.get("OTHER_PYTHON")])]
    ours = [
        [in_new_process(__spec__.name, "our_nuts", seed, python) for seed in SEEDS]
        for python in pythons
    ]
    their_ess, their_time = np.sum([stan_nuts(run["means"]) for run in ours[0]], axis=0)
    for runs in ours:
        ess, elapsed = (sum(run[key] for run in runs) for key in ("ess", "seconds"))
        print_row(
            f"Swiss NUTS, smallest ESS per second, neither compiling, JAX {runs[0]['jax']}",
            "Stan",
            (ess / elapsed) / (their_ess / their_time),
            "at least 10x",
            f"{ess:,.0f} in {elapsed:.1f} s against {their_ess:,.0f} in {their_time:.0f} s",
        )


def outbreaks(count):
    sir = lp.load_config("sir")
    return sir, simulate_stack(sir.model, sir.params, count, 100).data


def batch():
    """Time many gradients against one, and ``fit_batch`` against a loop over ``fit_mle``."""
    sir, stacked = outbreaks(1000)
    member_params = {
        name: value * np.linspace(0.95, 1.05, MEMBERS) for name, value in sir.start.items()
    }
    for method in ("lawpal-gaussian", "lawpal"):
        single, member = (
            fastest(
                gradient_loop(sir, method, REPEATS),
                lambda method=method: lp.batch_log_likelihood(
                    sir.model, member_params, sir.data, method, fixed=sir.fixed, gradient=True
                ),
                rounds=100,
            )
            / [REPEATS, MEMBERS]
            * 1e6
        )
        detail = f"{member:.2f} us against {single:.2f} us"
        print_row(
            f"SIR gradient among {MEMBERS:,}, `{method}`",
            "our single gradient",
            single / member,
            "at least 3x faster",
            detail,
        )
    units = [stacked.take(index) for index in range(1000)]
    lp.fit_mle(sir.model, units[0], sir.start, fixed=sir.fixed)
    lp.fit_batch(sir.model, units[:200], sir.start, fixed=sir.fixed, progress=False)
    looped = seconds(
        lambda: [lp.fit_mle(sir.model, unit, sir.start, fixed=sir.fixed).status for unit in units]
    )
    together = seconds(
        lambda: lp.fit_batch(sir.model, units, sir.start, fixed=sir.fixed, progress=False).status
    )
    print_row(
        "1,000 MLE fits",
        "a loop over `fit_mle`",
        looped / together,
        "at least 3x faster",
        f"{together:.1f} s against {looped:.1f} s",
    )


def many_fits(count):
    """The time of ``count`` fits as one batch, and the rise in peak memory in MiB."""
    sir, stacked = outbreaks(count)

    def fit(data):
        return lp.fit_batch(
            sir.model, data, sir.start, fixed=sir.fixed, memory=BUDGET, progress=False
        ).status

    fit(stacked.take(np.arange(200)))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    elapsed = seconds(lambda: fit(stacked))
    growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return elapsed, growth / (2**20 if sys.platform == "darwin" else 2**10)


def scale():
    """Check that ten times as many fits take about ten times as long, within the memory budget."""
    (few, _), (many, growth) = (
        in_new_process(__spec__.name, "many_fits", count) for count in (10_000, 100_000)
    )
    detail = f"{many:.0f} s against {few:.1f} s; "
    detail += f"peak memory rose {growth:.0f} MiB, of a budget of {BUDGET // 2**20:,}"
    print_row("100,000 MLE fits", "10,000 fits", many / few, "at most 12x", detail)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", lp.LawpalWarning)
    if sys.argv[1:2] == ["--task"]:
        tasks = {task.__name__: task for task in (our_nuts, many_fits)}
        print(json.dumps(tasks[sys.argv[2]](json.loads(sys.argv[3]))))
    else:
        print(f"{machine()}\n\n| Work | Peer | Ratio | Target | Measured |\n{'| --- ' * 5}|")
        for part in (gradients, nuts, batch, scale):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part()
