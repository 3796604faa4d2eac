"""Time the starter's posterior to an ESS of 400, beside that of an SEIR written as an ODE.

    python -m scripts.benchmarks.ode

The peer is diffrax with a sampled random walk. Each side runs in a new process without a cache, so
compilation counts. The peer is stopped at ten times our time. docs/speed.md has the figures.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import lawpal_jax as lp
from lawpal_jax.fitting.diagnose.chains import summarise_draws
from scripts.common import in_new_process, machine, show, swiss_days

WANTED_ESS, MAX_TIME_FACTOR = 400, 10


def ours(config):
    began, problem = time.perf_counter(), lp.load_config(config)
    options = {"fixed": problem.fixed, "method": problem.method, "start": problem.start}
    fit = lp.fit_bayes(problem.model, problem.data, problem.priors, **options, **problem.settings)
    assert fit.status == "ok"
    return {"Seconds": time.perf_counter() - began, "Smallest ESS": fit.summary()["ess"].min()}


def as_ode(problem):
    """The peer's NumPyro model, with the priors and fixed values of the starter's config."""
    import diffrax

    counts = problem.data["cases"]
    days = np.arange(int(problem.data.times[-1]))  # The lead-in, and then a day for each count.
    weekdays = (problem.data.index.astype("M8[D]").astype(int) + 3) % 7

    def posterior():
        p = problem.fixed | {
            name: numpyro.sample(name, prior) for name, prior in problem.priors.items()
        }
        steps = numpyro.sample("steps", dist.Normal().expand([len(days)]))
        # The starter's walk is an AR(1) process, which starts from its stationary distribution.
        autocorrelation = np.exp(-1 / p["memory"])
        shocks = (
            steps * np.where(days, (1 - autocorrelation**2) ** 0.5, 1.0) * (p["memory"] / 2) ** 0.5
        )
        walk = p["volatility"] * np.tril(autocorrelation ** (days[:, None] - days)) @ shocks
        betas = p["R0"] / p["infectious_period"] * jnp.exp(walk)

        def vector_field(t, state, beta):
            susceptible, exposed, infectious, *waiting, _ = state
            response = 0.5 ** (p["response"] * p["reporting"] * (1 - susceptible / p["population"]))
            infection = beta * response * susceptible * infectious / p["population"]
            onset, recovery = exposed / p["latent_period"], infectious / p["infectious_period"]
            # An infection passes through three stages of delay before it is reported.
            first, second, third = (3 * stage / p["delay"] for stage in waiting)
            delays = [infection - first, first - second, second - third]
            return jnp.stack([-infection, infection - onset, onset - recovery, *delays, third])

        def day(state, beta):
            # One step of the solver a day is accurate here, and much quicker than diffeqsolve.
            solver = diffrax.Bosh3(scan_kind="bounded")
            term = diffrax.ODETerm(vector_field)
            state = state.at[-1].set(0)
            solver_state = solver.init(term, 0.0, 1.0, state, beta)
            state = solver.step(term, 0.0, 1.0, state, beta, solver_state, False)[0]
            return state, state[-1]

        infectious = p["first_cases"] / p["reporting"]
        exposed = infectious * p["latent_period"] / p["infectious_period"]
        susceptible = p["population"] - exposed - infectious
        initial_state = jnp.stack([susceptible, exposed, infectious, 0, 0, 0, 0])
        due = jnp.maximum(jax.lax.scan(day, initial_state, betas)[1], 1e-9)
        mean = p["reporting"] * 7 * p["weekday"][weekdays] * due[-len(counts) :]
        law = dist.NegativeBinomial2(mean, p["reporting_cv"] ** -2)
        numpyro.sample("cases", law, obs=counts)

    return posterior


def peer(config):
    """Sample the ODE's posterior in blocks of draws, until every parameter has the wanted ESS."""
    began, problem = time.perf_counter(), lp.load_config(config)
    start = init_to_value(values=problem.start | {"steps": np.zeros(int(problem.data.times[-1]))})
    kernel = NUTS(as_ode(problem), dense_mass=True, init_strategy=start)
    mcmc = MCMC(kernel, num_warmup=500, num_samples=250, num_chains=2, progress_bar=False)
    blocks, ess = [], 0.0
    while ess < WANTED_ESS:
        mcmc.run(mcmc.last_state.rng_key if blocks else jax.random.key(0))
        mcmc.post_warmup_state = mcmc.last_state
        blocks.append(jax.device_get(mcmc.get_samples(group_by_chain=True)))
        draws = {
            name: np.concatenate([block[name] for block in blocks], 1) for name in problem.priors
        }
        ess = min(row["ess"].min() for row in summarise_draws(draws).values())
    return {"Seconds": time.perf_counter() - began, "Smallest ESS": float(ess)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["--task"]:
        jax.config.update("jax_num_cpu_devices", 2 if sys.argv[2] == "peer" else 1)
        print(json.dumps({"ours": ours, "peer": peer}[sys.argv[2]](json.loads(sys.argv[3]))))
    else:
        print(machine())
        with tempfile.TemporaryDirectory() as folder:
            swiss_days(60).to_csv(Path(folder, "cases.csv"), index=False)
            command = [sys.executable, "-m", "lawpal_jax", "init", Path(folder, "cases.csv")]
            subprocess.run([*command, "--population", "8570000", "--out", folder], check=True)
            config = str(Path(folder, "config.toml"))
            rows = [{"Side": "ours"} | in_new_process(__spec__.name, "ours", config)]
            longest = MAX_TIME_FACTOR * rows[0]["Seconds"]
            try:
                theirs = in_new_process(__spec__.name, "peer", config, timeout=longest)
            except subprocess.TimeoutExpired:
                theirs = {"Seconds": longest, "Smallest ESS": "not arrived"}
            rows.append({"Side": "peer"} | theirs)
        show([row | {"Ratio": row["Seconds"] / rows[1]["Seconds"]} for row in rows])
