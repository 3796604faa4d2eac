"""COVID-19 in Switzerland in 2020, with control measures that cut transmission.

The compartments are susceptible S, exposed E, infectious I and recovered R, with N = 8,570,000
people. The rates per person, on the day that ends at time t + 1, are:

    S -> E    beta (alpha + (1 - alpha) / (1 + exp(b (t + 1 - 23 - d)))) I / N
    E -> I    rho
    I -> R    gamma

So transmission falls from ``beta`` to ``alpha * beta`` along a logistic curve of steepness ``b``,
and is halfway down ``d`` days after the controls begin on day 23. At first ``e0`` people are in E
and ``i0`` in I. The counts are reports of the moves from E to I.

The source is Whitehouse (2025), section 5.3: https://arxiv.org/abs/2505.06935
"""

from functools import cache

import jax
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parts import Flow, Incidence, Parameter, Value
from lawpal_jax.model.reporting.law import DeclaredLaw
from lawpal_jax.model.reporting.truncated_normal import RandomReporting
from lawpal_jax.model.scope import Compartments, Scope

_SWISS_POPULATION = 8_570_000
_CONTROLS_BEGIN = 23


def _swiss_infection(x: Compartments, p: Scope, t: Array) -> Array:
    uncontrolled = jax.nn.sigmoid(-p["b"] * (t + 1 - _CONTROLS_BEGIN - p["d"]))
    return p["beta"] * (p["alpha"] + (1 - p["alpha"]) * uncontrolled) / _SWISS_POPULATION * x["I"]


def _swiss(reporting: Value | DeclaredLaw) -> Model:
    """The Swiss model with this law, or this probability, for reporting."""
    positive = dict.fromkeys(["beta", "b", "d", "i0", "e0"], Parameter(constraints.positive))
    return Model(
        compartments=["S", "E", "I", "R"],
        initial=lambda p: {"S": _SWISS_POPULATION - p["e0"] - p["i0"], "E": p["e0"], "I": p["i0"]},
        flows={
            "infection": Flow("S", "E", rate=_swiss_infection),
            "onset": Flow("E", "I", rate="rho"),
            "recovery": Flow("I", "R", rate="gamma"),
        },
        streams={"cases": Incidence("onset", reporting)},
        parameters=positive | {"alpha": Parameter(constraints.unit_interval)},
    )


@cache
def swiss() -> Model:
    """SEIR in which controls cut transmission to a share ``alpha``, with random reporting.

    Parameters: ``beta``, ``rho``, ``gamma``, ``alpha``, ``b``, ``d``, ``mu_q``, ``sigma_q``,
    ``i0``, ``e0``.
    """
    return _swiss(RandomReporting(mean="mu_q", sd="sigma_q"))


@cache
def swiss_equidispersed() -> Model:
    """The model of ``swiss``, with the reporting probability fixed at ``mu_q``."""
    return _swiss("mu_q")
