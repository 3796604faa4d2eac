"""Ebola in Kikwit in 1995 (Whiteley and Rimella 2021)."""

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
