"""A simple SIR outbreak, in steps of a day.

The compartments are susceptible S, infectious I and recovered R, with ``n`` people in all. The
rates are per person and day:

    S -> I    beta I / n
    I -> R    gamma

Each infection is reported with a probability q. It is drawn afresh each day from a normal
distribution with mean ``mu_q`` and sd ``sigma_q``, truncated to [0, 1].

This is the simulation model of Whitehouse (2025), sections 5.1 and 5.2:
https://arxiv.org/abs/2505.06935
"""

from functools import cache

from numpyro.distributions import constraints

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parts import Flow, Incidence, Parameter
from lawpal_jax.model.reporting.truncated_normal import RandomReporting


@cache
def sir() -> Model:
    """SIR with 0.5% of ``n`` people infectious at first, and a random reporting probability.

    Parameters: ``beta``, ``gamma``, ``mu_q``, ``sigma_q``, ``n``.
    """
    return Model(
        compartments=["S", "I", "R"],
        initial=lambda p: {"S": 0.995 * p["n"], "I": 0.005 * p["n"]},
        flows={
            "infection": Flow("S", "I", rate=lambda x, p, t: p["beta"] / p["n"] * x["I"]),
            "recovery": Flow("I", "R", rate="gamma"),
        },
        streams={"cases": Incidence("infection", RandomReporting(mean="mu_q", sd="sigma_q"))},
        parameters={"beta": Parameter(constraints.positive)},
    )
