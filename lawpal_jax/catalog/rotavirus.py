"""Rotavirus in Germany, 2001-2008, as Hao, Abkemeier and Ionides ran it in pomp."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.gamma import GammaNoise
from lawpal_jax.model.parts import Flow, Incidence, Inflow, Numbers, Parameter, Value
from lawpal_jax.model.reporting.law import DeclaredLaw
from lawpal_jax.model.reporting.truncated_normal import RandomReporting
from lawpal_jax.model.scope import Compartments, Scope

_POPULATION = 82_372_825
_SUBSTEPS = 4
_MEAN_REPORTING = 0.07
_INITIAL = np.array([3876549, 30351, 1315221, 57139612, 871, 302852, 19573727, 2550, 131092.0])


def _substep_probability(weekly_rate: Numbers) -> Array:
    """The exits do not compete: each has its own probability in a sub-step."""
    return -np.expm1(-np.asarray(weekly_rate) / _SUBSTEPS)


def _rotavirus(
    reporting: Value | DeclaredLaw, noisy: bool = False, pal_authors: bool = False
) -> Model:
    def infection(x: Compartments, p: Scope, t: Array) -> Array:
        week = jnp.floor(t) if pal_authors else t
        season = 1 + p["amplitude"] * jnp.cos(2 * np.pi * week / 52 + p["phase"])
        force = season * (p["xi"] if noisy else 1.0) * x["I"].sum() / _POPULATION
        return -jnp.expm1(-p["beta"] * force / _SUBSTEPS)

    def initial(p: Scope) -> dict[str, Any]:
        by_age = (p["initial"] if noisy else _INITIAL).reshape(3, 3)
        return {name: by_age[:, index] for index, name in enumerate("SIR")}

    ageing = _substep_probability([1 / 275 if pal_authors else 1 / 260, 1 / 2860])
    noise = GammaNoise("noise_shape", per="step" if pal_authors else "substep")
    parameters = {
        "beta": Parameter(constraints.positive, "age"),
        "amplitude": Parameter(constraints.unit_interval),
    }
    return Model(
        compartments=["S", "I", "R"],
        strata={"age": ["0-4", "5-59", "60+"]},
        initial=initial,
        initial_distribution="exact",
        flows={
            "infection": Flow("S", "I", probability=infection),
            "recovery": Flow("I", "R", probability=_substep_probability(1)),
            "waning": Flow("R", "S", probability=_substep_probability(1 / 52)),
            **{f"ageing_{c}": Flow(c, c, probability=ageing, shift="age") for c in "SIR"},
            "birth": Inflow("S", rate=[4102.8 * _SUBSTEPS, 0, 0]),
        },
        streams={"cases": Incidence("infection", reporting)},
        substeps=_SUBSTEPS,
        noise={"xi": noise} if noisy else {},
        parameters=parameters | ({"initial": Parameter(constraints.positive, 9)} if noisy else {}),
    )


@cache
def rotavirus_eqeq() -> Model:
    """Seasonal SIRS in three age groups, in weeks, with fixed reporting.

    Parameters: ``beta`` by age, ``phase``, ``amplitude``.
    """
    return _rotavirus(_MEAN_REPORTING)


@cache
def rotavirus_eqov() -> Model:
    """``rotavirus_eqeq`` with random reporting, whose sd is ``sigma_q``."""
    return _rotavirus(RandomReporting(_MEAN_REPORTING, "sigma_q"))


@cache
def rotavirus(pal_authors: bool = False) -> Model:
    """``rotavirus_eqov`` with gamma noise on transmission.

    It adds ``noise_shape``, and ``initial``: S, I and R in each age group in turn.

    Args:
        pal_authors: The variant of Whitehouse, Whiteley and Rimella (2023), which draws the
            noise weekly, holds the season through each week and ages children more slowly.
    """
    return _rotavirus(RandomReporting(_MEAN_REPORTING, "sigma_q"), True, pal_authors)
