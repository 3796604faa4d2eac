"""Block particle filters for `china` and `measles_coupled`, in plain NumPy.

places.py imports these as peers, and docs/speed.md has the figures. They are written from the
papers' equations, which the catalog's modules give. They take the covariates from the catalog's
models, and share no other code with the package. A compartment has the shape (particles, places),
and ``sick`` is the compartment I.
"""

import numpy as np
from scipy.special import ndtr

from lawpal_jax.data.alignment import align


def exits(rng, people, *hazards):
    """Draw how many take each competing way out. A hazard is a rate times the sub-step's length."""
    total = sum(hazards)
    leaving, taken = rng.binomial(people, -np.expm1(-total)), []
    for hazard in hazards[:-1]:
        taken.append(rng.binomial(leaving, np.minimum(hazard / np.maximum(total, 1e-300), 1.0)))
        leaving, total = leaving - taken[-1], total - hazard
    return [*taken, leaving]


def weigh_and_resample(rng, counts, mean, variance, state):
    """Weight the particles by a rounded normal count, and resample each place separately.

    Returns each place's log-likelihood term, and the resampled state.
    """
    sd, count = np.sqrt(variance), len(mean)
    below = np.where(counts > 0, ndtr((counts - 0.5 - mean) / sd), 0.0)
    weights = np.where(np.isnan(counts), 1.0, ndtr((counts + 0.5 - mean) / sd) - below + 1e-300)
    totals = np.cumsum(weights, 0)
    ancestors = [
        np.searchsorted(cumulative, (np.arange(count) + rng.random()) * cumulative[-1] / count)
        for cumulative in totals.T
    ]
    chosen = np.minimum(np.transpose(ancestors), count - 1)
    return np.log(totals[-1] / count), [
        np.take_along_axis(compartment, chosen, 0) for compartment in state
    ]


def china(problem, particles, seed):
    """The log-likelihood terms of ``china``, by day and city."""
    p, rng, dt = problem.params, np.random.default_rng(seed), 0.25
    travel = problem.model.structure.couplings["travel"].tables[0]
    sizes, terms = problem.model.covariates["population"].values, []
    seeding = np.append(1.0, 3 * travel[0, 1:, 0] / sizes[0, 0])
    initial = [sizes[0], p["E_0"] * seeding, p["A_0"] * seeding, *np.zeros((3, len(seeding)))]
    # Ca and Cb are the two stages of the delay to a report, and C adds up the reports of a day.
    S, E, A, sick, Ca, Cb = (
        np.tile(np.round(people).astype(int), (particles, 1)) for people in initial
    )
    for day, counts in enumerate(problem.data["cases"]):
        q = {name[:-3]: p[name] for name in p if name.endswith("_be" if day < 14 else "_af")}
        W, N, C = p["theta"] * travel[min(day, 14)], sizes[min(day, 14)], 0
        for _ in range(4):
            out, shape = dt * W.sum(0) / (N - sick), dt / p["sigma_SE"] ** 2
            force = dt * q["Beta"] * (sick + q["mu"] * A) / N * rng.gamma(shape, 1 / shape, S.shape)
            to_S, to_E, to_A = (
                rng.poisson(dt * (people / (N - sick)) @ W.T) for people in (S, E, A)
            )
            infected, from_S = exits(rng, S, force, out)
            onset, silent, from_E = exits(
                rng, E, dt * q["alpha"] / q["Z"], dt * (1 - q["alpha"]) / q["Z"], out
            )
            (from_A,), (removed,) = exits(rng, A, dt / q["D"] + out), exits(rng, sick, dt / q["D"])
            (waited,), (reported,) = (exits(rng, people, dt * 2 / q["Td"]) for people in (Ca, Cb))
            S, E = S - infected - from_S + to_S, E + infected - onset - silent - from_E + to_E
            A, sick = A + silent - from_A + to_A, sick + onset - removed
            Ca, Cb, C = Ca + onset - waited, Cb + waited - reported, C + reported
        term, (S, E, A, sick, Ca, Cb) = weigh_and_resample(
            rng, counts, C, C + (p["tau"] * C) ** 2 + 1e-5, (S, E, A, sick, Ca, Cb)
        )
        terms.append(term)
    return np.array(terms)


def measles_coupled(problem, particles, seed):
    """The log-likelihood terms of ``measles_coupled``, by week and town."""
    p, rng, dt = problem.params, np.random.default_rng(seed), 1 / 365.25
    drivers, terms = align(problem.model, problem.data).timeline.drivers, []
    V, shape = problem.model.structure.couplings["gravity"].tables[0][0], dt / p["sigmaSE"] ** 2
    initial = (np.round(p[f"{name}_0"] * drivers["population"][0, 0]).astype(int) for name in "SEI")
    S, E, sick = (np.tile(people, (particles, 1)) for people in initial)
    for week, counts in enumerate(problem.data["cases"]):
        C = 0
        for day in range(7):
            covariates = {name: values[week, day] for name, values in drivers.items()}
            season = 1 + p["amplitude"] * (0.2411 / 0.7589 if covariates["in_term"] else -1)
            beta = p["R0"] * season * -np.expm1(-(p["gamma"] + p["mu"]) * dt)
            z = (sick / covariates["population"]) ** p["alpha"]
            pressure = (sick + p["iota"]) ** p["alpha"] + p["g"] * (z @ V.T - V.sum(1) * z)
            force = (
                beta * pressure / covariates["population"] * rng.gamma(shape, 1 / shape, S.shape)
            )
            infected, from_S = exits(rng, S, force, p["mu"] * dt)
            onset, from_E = exits(rng, E, p["sigma"] * dt, p["mu"] * dt)
            removed, died = exits(rng, sick, p["gamma"] * dt, p["mu"] * dt)
            births = covariates["births"] * (
                (1 - p["cohort"]) * dt + p["cohort"] * covariates["is_entry"]
            )
            S, C = S - infected - from_S + rng.poisson(births, S.shape), C + removed
            E, sick = E + infected - onset - from_E, sick + onset - removed - died
        mean = p["rho"] * (C + 1e-5)
        term, (S, E, sick) = weigh_and_resample(
            rng, counts, mean, mean * (1 - p["rho"] + p["psi"] ** 2 * mean), (S, E, sick)
        )
        terms.append(term)
    return np.array(terms)
