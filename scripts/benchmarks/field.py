"""London's measles and Dhaka's cholera, beside pypomp and a plain NumPy filter.

python -m scripts.benchmarks.field [filters] [he2010_london] [dhaka]

A search's time includes its compilation, and leaves out the runs that score it. pypomp comes with
the benchmarks extra, and runs its own copies of the two models in its default precision.
"""

import sys
import time

import jax
import numpy as np
from scipy.special import ndtr

import lawpal_jax as lp
from lawpal_jax.data.alignment import align
from lawpal_jax.numerics.xla.programs import forget_programs
from scripts.common import set_up, show

PUBLISHED = {"he2010_london": -3804.9, "dhaka": -3748.6}
WITHIN, LONGEST, RUNS = 3, 1200, 12
PROPOSALS = {"he2010_london": ("moment", 400), "dhaka": ("bootstrap", 2000)}
# Of IF2: particles, passes between scores, the first walk's sd, and its fall in each such round.
IF2 = {"he2010_london": (2000, 5, 0.01, 0.8), "dhaka": (1000, 25, 0.02, 0.7)}
RENAMED = {"eps": "epsilon", "deltaI": "m", "sd_beta": "sigma"}


def in_numpy(p, counts, drivers, size, rng):
    state = [
        np.full(size, round(p["N_0"] * p[f"{c}_0"] / sum(p[f"{k}_0"] for k in "SEIR")))
        for c in "SEI"
    ]
    dt, total = 1 / 365.25, 0.0
    shape, contacts = dt / p["sigmaSE"] ** 2, -p["R0"] * np.expm1(-(p["gamma"] + p["mu"]) * dt) / dt

    def exits(people, rate):
        leaving = rng.binomial(people, -np.expm1(-(rate + p["mu"]) * dt))
        return leaving, rng.binomial(leaving, rate / (rate + p["mu"]))

    for week, y in enumerate(counts):
        cases = 0
        for day in range(7):
            now = {name: values[week, day] for name, values in drivers.items()}
            beta = contacts * (1 + p["amplitude"] * (now["in_term"] / 0.7589 - 1))
            force = beta * (state[2] + p["iota"]) ** p["alpha"] / now["population"]
            rates = force * rng.gamma(shape, 1 / shape, size), p["sigma"], p["gamma"]
            gone, onward = zip(*map(exits, state, rates), strict=True)
            share = (1 - p["cohort"]) * dt + p["cohort"] * now["is_entry"]
            arrivals = rng.poisson(now["births"] * share, size), *onward[:2]
            state = [n - out + new for n, out, new in zip(state, gone, arrivals, strict=True)]
            cases = cases + onward[2]
        mean = p["rho"] * cases
        sd = np.sqrt(mean * (1 - p["rho"] + p["psi"] ** 2 * mean)) + 1e-18
        weights = ndtr((y + 0.5 - mean) / sd) - (y > 0) * ndtr((y - 0.5 - mean) / sd) + 1e-18
        total, ends = total + np.log(weights.mean()), np.cumsum(weights)
        chosen = np.searchsorted(ends, (np.arange(size) + rng.random()) * ends[-1] / size)
        state = [people[chosen] for people in state]
    return total


def their_names(config, params):
    if config != "dhaka":
        return {name: float(value) for name, value in params.items() if name != "N_0"}
    found = {RENAMED.get(n, n): float(v) for n, v in params.items() if not np.ndim(v)}
    for prefix, key, scale in (("bs", "b", float), ("omegas", "w", np.log)):
        found |= {f"{prefix}{i}": scale(v) for i, v in enumerate(params.get(key, ()), 1)}
    return found


def their_model(config, params):
    import pypomp

    if config != "dhaka":
        theta = pypomp.PompParameters(their_names(config, params))
        return pypomp.models.UKMeasles.pomp("London", theta, model="001")
    model = pypomp.models.dhaka()
    model.theta = pypomp.PompParameters(model.theta[0] | their_names(config, params))
    return model


def their_values(model, particles, seed, runs=1):
    model.pfilter(particles, key=jax.random.key(seed), reps=runs)
    return np.ravel(model.results_history[-1].logLiks)


def filters():
    """The variance falls as one over the particles, so time by variance is the time to sd 1."""
    london = lp.load_config("he2010_london")
    arguments = london.model, london.params, london.data
    drivers, method = (
        align(london.model, london.data).timeline.drivers,
        lp.Method("particle", proposal="moment", particles=400),
    )
    with jax.enable_x64(False):
        theirs = their_model("he2010_london", london.params)

    def by_pypomp(seed):
        with jax.enable_x64(False):
            return their_values(theirs, 5000, seed)[0]

    runs = {
        "`particle`, moment proposal, 400": lambda k: float(
            lp.log_likelihood(*arguments, method, key=k)
        ),
        "NumPy, 5,000": lambda k: in_numpy(
            london.params, london.data["cases"], drivers, 5000, np.random.default_rng(k)
        ),
        "pypomp, 5,000": by_pypomp,
    }
    rows = []
    for name, run in runs.items():
        began = time.perf_counter()
        run(RUNS)
        first, began = time.perf_counter() - began, time.perf_counter()
        values = [run(seed) for seed in range(RUNS)]
        each, sd = (time.perf_counter() - began) / RUNS, np.std(values, ddof=1)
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


def displaced(problem):
    """Each free value 30% up or down."""
    rng = np.random.default_rng(0)
    return {
        name: value * (1 + 0.3 * rng.choice([-1, 1], np.shape(value)))
        for name, value in problem.start.items()
    }


def our_searches(config, problem, start):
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
            particles=2 * particles,
            replicates=6,
        )
        yield {
            "Search": name,
            "Seconds": elapsed,
            "Score": f"{score.log_likelihood:.1f}",
            "Status": fit.status,
        }


def their_search(config, problem, start):
    import pypomp

    particles, passes, sd, cooling = IF2[config]
    model, free, elapsed, best = (
        their_model(config, problem.fixed | start),
        their_names(config, start),
        0.0,
        -np.inf,
    )
    for number in range(1000):
        sds = {name: sd * cooling**number * (name in free) for name in model.theta[0]}
        walk = pypomp.RWSigma(sds, [name for name in sds if name.endswith("_0")])
        began = time.perf_counter()
        model.mif(
            particles,
            passes,
            walk.geometric_cooling(cooling ** (50 / passes)),
            key=jax.random.key(number),
        )
        elapsed += time.perf_counter() - began
        values = their_values(model, 2 * particles, number, 2)
        best = max(best, np.logaddexp.reduce(values) - np.log(len(values)))
        print(f"pypomp after {elapsed:.0f} s: {values}", file=sys.stderr, flush=True)
        if best > PUBLISHED[config] - WITHIN or elapsed > LONGEST:
            break
    status = "arrived" if best > PUBLISHED[config] - WITHIN else "not arrived"
    return {"Search": "pypomp, IF2", "Seconds": elapsed, "Score": f"{best:.1f}", "Status": status}


if __name__ == "__main__":
    set_up()
    if "filters" in sys.argv or len(sys.argv) == 1:
        filters()
    for config in [name for name in PUBLISHED if name in sys.argv or len(sys.argv) == 1]:
        problem = lp.load_config(config)
        print(f"{config}, published at {PUBLISHED[config]}")
        rows = list(our_searches(config, problem, displaced(problem)))
        show(rows)
        with jax.enable_x64(False):
            show([*rows, their_search(config, problem, displaced(problem))])
