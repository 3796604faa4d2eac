"""Time filters and searches on London's measles and Dhaka's cholera, beside pypomp and NumPy.

    python -m scripts.benchmarks.field [filters] [he2010_london] [dhaka]

Without arguments it runs every part. `filters` times particle filters on London, and each config's
name times the searches for its maximum likelihood. A search's time includes its compilation, and
leaves out the runs that score it. pypomp comes with the benchmarks extra, and runs its own copies
of the two models in its default precision. docs/speed.md has the figures.
"""

import sys
import time
from functools import partial
from itertools import count

import jax
import numpy as np
from scipy.special import ndtr

import lawpal_jax as lp
from lawpal_jax.data.alignment import align
from lawpal_jax.likelihood.replicates import combine_runs
from lawpal_jax.numerics.parallel import core_count, in_parallel
from lawpal_jax.numerics.xla.programs import forget_programs
from scripts.common import set_up, show

PUBLISHED = {"he2010_london": -3804.9, "dhaka": -3748.6}
# pypomp's search stops within TOLERANCE of its goal in log-likelihood, or after MAX_SECONDS
# seconds. Each filter is run RUNS times.
TOLERANCE, MAX_SECONDS, RUNS, CORES = 3, 1200, 24, max(core_count(), 2)
# Our particle filter's proposal, and its number of particles.
PROPOSALS = {"he2010_london": ("moment", 400), "dhaka": ("bootstrap", 1000)}
# For pypomp's IF2: the particles, the passes in a round, the sd of the parameters' random walk at
# first, and the factor on that sd after each round.
IF2 = {"he2010_london": (2000, 15, 0.01, 0.7), "dhaka": (1000, 25, 0.02, 0.7)}
# That sd never falls below this share of its first value, and is so many times larger for the
# parameters of the initial state.
MIN_COOLING_FACTOR, INITIAL_BOOST = 0.1, 10
# Only Dhaka is differentiable in pypomp. There Adam takes over from IF2 after so many rounds, with
# so many steps in a round, and this learning rate.
GRADIENT_PHASE = {"dhaka": (5, 40, 0.05)}
# An exponent moves the likelihood far more than the others, so it takes shorter steps.
STEP_DIVISORS = {"alpha": 10}
PYPOMP_NAMES = {"eps": "epsilon", "deltaI": "m", "sd_beta": "sigma"}


def numpy_filter(p, counts, drivers, particles, rng):
    """The log-likelihood of ``he2010`` by a bootstrap filter with systematic resampling."""
    state = [
        np.full(particles, round(p["N_0"] * p[f"{c}_0"] / sum(p[f"{k}_0"] for k in "SEIR")))
        for c in "SEI"
    ]
    dt, total = 1 / 365.25, 0.0
    shape, contacts = dt / p["sigmaSE"] ** 2, -p["R0"] * np.expm1(-(p["gamma"] + p["mu"]) * dt) / dt

    def exits(people, rate):
        """How many leave a compartment, and how many of those move on and do not die."""
        leaving = rng.binomial(people, -np.expm1(-(rate + p["mu"]) * dt))
        return leaving, rng.binomial(leaving, rate / (rate + p["mu"]))

    for week, y in enumerate(counts):
        cases = 0
        for day in range(7):
            covariates = {name: values[week, day] for name, values in drivers.items()}
            beta = contacts * (1 + p["amplitude"] * (covariates["in_term"] / 0.7589 - 1))
            force = beta * (state[2] + p["iota"]) ** p["alpha"] / covariates["population"]
            rates = force * rng.gamma(shape, 1 / shape, particles), p["sigma"], p["gamma"]
            leaving_each, onward = zip(*map(exits, state, rates), strict=True)
            share = (1 - p["cohort"]) * dt + p["cohort"] * covariates["is_entry"]
            arrivals = rng.poisson(covariates["births"] * share, particles), *onward[:2]
            state = [
                n - out + new for n, out, new in zip(state, leaving_each, arrivals, strict=True)
            ]
            cases = cases + onward[2]
        mean = p["rho"] * cases
        sd = np.sqrt(mean * (1 - p["rho"] + p["psi"] ** 2 * mean)) + 1e-18
        weights = ndtr((y + 0.5 - mean) / sd) - (y > 0) * ndtr((y - 0.5 - mean) / sd) + 1e-18
        total, cumulative = total + np.log(weights.mean()), np.cumsum(weights)
        ancestors = np.searchsorted(
            cumulative, (np.arange(particles) + rng.random()) * cumulative[-1] / particles
        )
        state = [people[ancestors] for people in state]
    return total


def pypomp_parameters(config, params):
    """Our parameters, as scalars with pypomp's names."""
    if config != "dhaka":
        return {name: float(value) for name, value in params.items() if name != "N_0"}
    renamed = {PYPOMP_NAMES.get(n, n): float(v) for n, v in params.items() if not np.ndim(v)}
    for prefix, key, scale in (("bs", "b", float), ("omegas", "w", np.log)):
        renamed |= {f"{prefix}{i}": scale(v) for i, v in enumerate(params.get(key, ()), 1)}
    return renamed


def pypomp_model(config, params):
    import pypomp

    if config != "dhaka":
        theta = pypomp.PompParameters(pypomp_parameters(config, params))
        return pypomp.models.UKMeasles.pomp("London", theta, model="001")
    model = pypomp.models.dhaka()
    model.theta = pypomp.PompParameters(model.theta[0] | pypomp_parameters(config, params))
    return model


def pypomp_log_likelihoods(model, particles, seed, runs=1):
    model.pfilter(particles, key=jax.random.key(seed), reps=runs)
    return np.ravel(model.results_history[-1].logLiks)


def filters():
    """Time three particle filters on London's measles.

    The variance of a log-likelihood falls as one over the number of particles. So a run's time
    multiplied by its variance is the time to reach an sd of 1. Each filter makes as many runs at
    once as there are cores.
    """
    london = lp.load_config("he2010_london")
    arguments = london.model, london.params, london.data
    drivers = align(london.model, london.data).timeline.drivers
    method = lp.Method("particle", proposal="moment", particles=400)
    with jax.enable_x64(False):
        theirs = pypomp_model("he2010_london", london.params)

    def by_pypomp(seed):
        with jax.enable_x64(False):
            return pypomp_log_likelihoods(theirs, 5000, seed, CORES)

    def by_numpy(seed):
        rngs = np.random.default_rng(seed).spawn(CORES)
        return in_parallel(
            partial(numpy_filter, london.params, london.data["cases"], drivers, 5000), rngs
        )

    runs = {
        "`particle`, moment proposal, 400": lambda seed: (
            lp.replicate(*arguments, method, key=seed, replicates=CORES).values
        ),
        "NumPy, 5,000": by_numpy,
        "pypomp, 5,000": by_pypomp,
    }
    rows = []
    for name, run in runs.items():
        began = time.perf_counter()
        run(RUNS)
        first, began = time.perf_counter() - began, time.perf_counter()
        values = np.ravel([run(seed) for seed in range(RUNS // CORES)])
        each, sd = (time.perf_counter() - began) / len(values), np.std(values, ddof=1)
        rows.append(
            {
                "Filter": name,
                "First run (s)": first,
                "Later (s)": each,
                "Mean": f"{np.mean(values):.1f}",
                "Sd": sd,
                "To sd 1 (s)": each * sd**2,
            }
        )
    show(rows)


def displaced_start(problem):
    """Starting values with each free value moved 30% up or down at random."""
    rng = np.random.default_rng(0)
    return {
        name: value * (1 + 0.3 * rng.choice([-1, 1], np.shape(value)))
        for name, value in problem.start.items()
    }


def our_searches(config, problem, start):
    """Yield a row for the search by ``moment``, and one for that search refined by particles."""
    proposal, particles = PROPOSALS[config]
    exact = lp.Method("particle", proposal=proposal, particles=particles)
    for name, options in [
        ("`moment`", {"method": "moment"}),
        ("refined", {"method": exact, "algorithm": "refine"}),
    ]:
        forget_programs()
        began = time.perf_counter()
        fit = lp.fit_mle(
            problem.model,
            problem.data,
            start,
            fixed=problem.fixed,
            constraints=problem.constraints,
            starts=2,
            progress=False,
            **options,
        )
        elapsed = time.perf_counter() - began
        score = lp.replicate(
            problem.model,
            fit.params,
            problem.data,
            exact,
            key=1,
            particles=4 * particles,
            replicates=6,
        )
        yield {
            "Search": name,
            "Seconds": elapsed,
            "Score": f"{score.log_likelihood:.1f}",
            "Status": fit.status,
        }


def pypomp_round(model, config, free, number):
    """Run one round of pypomp's search on ``model``: IF2, or later Adam if it has gradients."""
    import pypomp

    (particles, passes, sd, cooling), key = IF2[config], jax.random.key(number)
    first_gradient_round, steps, rate = GRADIENT_PHASE.get(config, (np.inf, 0, 0))
    if number >= first_gradient_round:
        rate *= max(cooling ** (number - first_gradient_round), MIN_COOLING_FACTOR)
        rates = {name: rate * (name in free) for name in model.theta[0]}
        return model.train(particles, steps, pypomp.LearningRate(rates), key=key)
    sd = sd * max(cooling**number, MIN_COOLING_FACTOR)
    initial = [n for n in free if n.endswith("_0")]
    sds = {
        name: sd
        * (name in free)
        * (INITIAL_BOOST if name in initial else 1)
        / STEP_DIVISORS.get(name, 1)
        for name in model.theta[0]
    }
    walk = pypomp.RWSigma(sds, initial).geometric_cooling(cooling ** (50 / passes))
    return model.mif(particles, passes, walk, key=key)


def pypomp_search(config, problem, start):
    """Run rounds of pypomp's search until it reaches its goal or runs out of time.

    The goal is set by the lower of the published log-likelihood and pypomp's own value at the
    published estimate. On London, pypomp's is the lower.
    """

    def score(model, seed):
        return combine_runs(pypomp_log_likelihoods(model, 4000, seed, 2)).log_likelihood

    published = score(pypomp_model(config, problem.params), 0)
    goal, best, elapsed = min(published, PUBLISHED[config]) - TOLERANCE, -np.inf, 0.0
    model, free = pypomp_model(config, problem.fixed | start), pypomp_parameters(config, start)
    for number in count():
        began = time.perf_counter()
        pypomp_round(model, config, free, number)
        elapsed += time.perf_counter() - began
        best = max(best, latest := score(model, number))
        print(f"pypomp after {elapsed:.0f} s: {latest:.1f}", file=sys.stderr, flush=True)
        if best > goal or elapsed > MAX_SECONDS:
            break
    status = f"{'' if best > goal else 'not '}arrived at {goal:.1f}"
    return {"Search": "pypomp", "Seconds": elapsed, "Score": f"{best:.1f}", "Status": status}


if __name__ == "__main__":
    set_up()
    if "filters" in sys.argv or len(sys.argv) == 1:
        filters()
    for config in [name for name in PUBLISHED if name in sys.argv or len(sys.argv) == 1]:
        problem = lp.load_config(config)
        print(f"{config}, published at {PUBLISHED[config]}")
        rows = list(our_searches(config, problem, displaced_start(problem)))
        show(rows)
        with jax.enable_x64(False):
            show([*rows, pypomp_search(config, problem, displaced_start(problem))])
