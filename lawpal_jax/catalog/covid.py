"""COVID-19 in Switzerland in 2020 (Whitehouse 2025, section 5.3)."""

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
    """``swiss`` with reporting fixed at ``mu_q``."""
    return _swiss("mu_q")
