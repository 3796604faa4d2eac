"""The simulation model of Whitehouse (2025), sections 5.1 and 5.2."""

from functools import cache

from numpyro.distributions import constraints

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parts import Flow, Incidence, Parameter
from lawpal_jax.model.reporting.truncated_normal import RandomReporting


@cache
def sir() -> Model:
    """SIR with 0.5% of ``n`` people infective, and infections reported at random.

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
