"""Ebola in Kikwit in 1995, seen through onsets and deaths.

The compartments are susceptible S, exposed E, infectious I and removed R, with N people. The rates
per person, on the day that ends at time t + 1, are:

    S -> E    beta exp(-decay max(t + 1 - controls_begin, 0)) I / N
    E -> I    rho
    I -> R    gamma

A move from E to I is reported as an onset with probability ``q_onset``, and one from I to R as a
death with probability ``q_death``.

The model is from Whiteley and Rimella (2021), https://arxiv.org/abs/2006.13700, and the counts are
from Khan et al. (1999), https://doi.org/10.1086/514306
"""

from functools import cache

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parts import Flow, Incidence, Parameter
from lawpal_jax.model.scope import Compartments, Scope


@cache
def ebola(population: float = 5_364_501, controls_begin: float = 70) -> Model:
    """SEIR from one exposed person, with transmission that decays once controls begin.

    Parameters: ``beta``, ``decay``, ``rho``, ``gamma``, ``q_onset``, ``q_death``.

    Args:
        population: The number of people.
        controls_begin: The day from which transmission decays.
    """

    def infection(x: Compartments, p: Scope, t: Array) -> Array:
        controlled_for = jnp.maximum(t + 1 - controls_begin, 0)
        return p["beta"] * jnp.exp(-p["decay"] * controlled_for) / population * x["I"]

    return Model(
        compartments=["S", "E", "I", "R"],
        initial={"S": population - 1, "E": 1},
        flows={
            "infection": Flow("S", "E", rate=infection),
            "onset": Flow("E", "I", rate="rho"),
            "death": Flow("I", "R", rate="gamma"),
        },
        streams={"onset": Incidence("onset", "q_onset"), "death": Incidence("death", "q_death")},
        parameters=dict.fromkeys(["beta", "decay"], Parameter(constraints.positive)),
    )
