"""Three influenza outbreaks: Baltimore in 1918, a Welsh town in 1957 and a school in 1978.

The compartments are susceptible S, exposed E, infectious I and recovered R. All rates are per
person and day.

``baltimore`` is SEIR in a city of N people. Moves from E to I are reported with a random
probability. The counts are from Frost and Sydenstricker (1919):
https://pmc.ncbi.nlm.nih.gov/articles/PMC1996898/

    S -> E            R0 (1 - exp(-1 / 1.5)) I / N, times a random walk if that is asked for
    E -> I, I -> R    1 / 1.5

``flu1957`` is SEIR in four age groups, with a symmetric matrix C of weekly contact rates among
8,000 people. Moves from E to I are reported with a probability ``q`` for each group. It is from
Whitehouse, Whiteley and Rimella (2023): https://doi.org/10.1093/jrsssb/qkad065

    S -> E            C I / (7 * 8000)
    E -> I, I -> R    1 / 1.5

``boarding_school`` is SIR among 763 boys, and its counts are reports of the number in I. They are
from the British Medical Journal (1978): https://pmc.ncbi.nlm.nih.gov/articles/PMC1603269/

    S -> I            beta I / 763
    I -> R            gamma

``boarding_school_ode`` has the same rates as an ordinary differential equation, with negative
binomial reports. It is from Grinsztajn et al. (2021): https://doi.org/10.1002/sim.9164
"""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.random_walk import RandomWalk
from lawpal_jax.model.parts import Flow, Incidence, Parameter, Prevalence, Value
from lawpal_jax.model.reporting.negative_binomial import NegativeBinomialReporting
from lawpal_jax.model.reporting.truncated_normal import RandomReporting
from lawpal_jax.model.scope import Compartments, Scope

_PROGRESSION_RATE = 1 / 1.5
_POSITIVE = Parameter(constraints.positive)


def _seir_flows(infection: Value) -> dict[str, Flow]:
    return {
        "infection": Flow("S", "E", rate=infection),
        "onset": Flow("E", "I", rate=_PROGRESSION_RATE),
        "recovery": Flow("I", "R", rate=_PROGRESSION_RATE),
    }


@cache
def baltimore(population: float = 730_000, random_walk: bool = False) -> Model:
    """Baltimore in 1918: SEIR, with onsets seen by a household survey.

    Parameters: ``R0``, ``i0``, ``mu_q``, ``sigma_q``.

    Args:
        population: The city's size.
        random_walk: Let transmission follow a log random walk, whose daily sd is ``volatility``.
    """
    # R0 times the daily probability of recovery is the transmission rate, since a case is
    # infectious for whole days.
    per_pair = -math.expm1(-_PROGRESSION_RATE) / population

    def infection(x: Compartments, p: Scope, t: Array) -> Array:
        return p["R0"] * (p["walk"] if random_walk else 1.0) * per_pair * x["I"]

    return Model(
        compartments=["S", "E", "I", "R"],
        initial=lambda p: {"S": population - 2 * p["i0"], "E": p["i0"], "I": p["i0"]},
        flows=_seir_flows(infection),
        noise={"walk": RandomWalk("volatility")} if random_walk else {},
        streams={"cases": Incidence("onset", RandomReporting(mean="mu_q", sd="sigma_q"))},
        parameters={"R0": _POSITIVE, "i0": _POSITIVE},
    )


@cache
def boarding_school() -> Model:
    """An English boarding school in 1978: SIR, with the boys in bed as prevalence.

    Parameters: ``beta``, ``gamma``, ``q``.
    """
    return Model(
        compartments=["S", "I", "R"],
        initial={"S": 762, "I": 1},
        initial_distribution="exact",
        flows={
            "infection": Flow("S", "I", rate=lambda x, p, t: p["beta"] / 763 * x["I"]),
            "recovery": Flow("I", "R", rate="gamma"),
        },
        streams={"in_bed": Prevalence("I", "q")},
        parameters={"beta": _POSITIVE},
    )


@cache
def flu1957() -> Model:
    """A Welsh town in 1957: SEIR in four age groups, with daily moves and weekly reports.

    Parameters: ``contact``, the upper triangle of a symmetric matrix, row by row; ``q``, by age.
    """
    sizes = np.array([949, 1690, 3467, 1894])
    # entry_masks[i, j, k] is true where row i and column j of the matrix hold contact[k].
    entry_index = np.zeros((4, 4), dtype=int)
    entry_index[np.triu_indices(4)] = np.arange(10)
    entry_masks = np.maximum(entry_index, entry_index.T)[..., None] == np.arange(10)

    def infection(x: Compartments, p: Scope, t: Array) -> Array:
        contacts = jnp.sum(entry_masks * p["contact"], axis=-1)
        return contacts @ x["I"] / (7 * 8000)

    return Model(
        compartments=["S", "E", "I", "R"],
        strata={"age": ["00-04", "05-14", "15-44", "45+"]},
        initial={"S": sizes - 1, "I": 1},
        flows=_seir_flows(infection),
        streams={"cases": Incidence("onset", "q")},
        step=7,
        substeps=7,
        parameters={"contact": Parameter(constraints.positive, 10), "q": Parameter(shape="age")},
    )


@cache
def boarding_school_ode() -> Model:
    """The boarding school as an ODE, as in Stan (Grinsztajn, Semenova, Margossian and Riou 2021).

    Parameters: ``beta``, ``gamma``, and ``phi_inv``, the inverse of the negative binomial's size.
    """
    reporting = NegativeBinomialReporting(1.0, lambda p, t: 1 / p["phi_inv"])
    return Model(
        compartments=["S", "I", "R"],
        initial={"S": 762, "I": 1},
        real=True,
        integrator="rk4",
        substeps=8,
        flows={
            "infection": Flow("S", "I", rate=lambda x, p, t: p["beta"] * x["I"] / 763),
            "recovery": Flow("I", "R", rate="gamma"),
        },
        streams={"in_bed": Prevalence("I", reporting)},
        parameters={"beta": _POSITIVE, "phi_inv": _POSITIVE},
    )
