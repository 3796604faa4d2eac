"""Rotavirus in Germany from 2001 to 2008, as a seasonal SIRS model in three age groups.

Each age group has the compartments susceptible S, infectious I and recovered R. Time is in weeks,
with four sub-steps in each. With N = 82,372,825, the rates per person and week are:

    S -> I    beta[age] (1 + amplitude cos(2 pi t / 52 + phase)) xi (I summed over ages) / N
    I -> R    1
    R -> S    1 / 52
    ageing    1 / 260 out of ages 0-4, and 1 / 2860 out of ages 5-59

The ways out of a compartment do not compete: a rate r has the probability 1 - exp(-r / 4) in each
sub-step. Births enter the youngest S, 4,102.8 in a sub-step on average, and nobody dies. On average
7% of infections are reported.

The three variants differ in their noise. In their names, "eq" is equidispersed and "ov" is
overdispersed, first for the dynamics and then for the reports.

    rotavirus_eqeq    xi = 1, and a fixed reporting probability
    rotavirus_eqov    xi = 1, and a random reporting probability
    rotavirus         xi is gamma noise with mean 1, and the reporting probability is random

This is the model that Hao, Abkemeier and Ionides (2024) ran in pomp:
https://arxiv.org/abs/2409.12173. It follows Whitehouse, Whiteley and Rimella (2023):
https://doi.org/10.1093/jrsssb/qkad065
"""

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
# S, I and R in each age group in turn.
_INITIAL = np.array([3876549, 30351, 1315221, 57139612, 871, 302852, 19573727, 2550, 131092.0])


def _substep_probability(weekly_rate: Numbers) -> Array:
    """The probability of an exit in one sub-step, if it competes with no other exit."""
    return -np.expm1(-np.asarray(weekly_rate) / _SUBSTEPS)


def _rotavirus(
    reporting: Value | DeclaredLaw, noisy: bool = False, pal_authors: bool = False
) -> Model:
    """Build any variant. A ``noisy`` one has gamma noise, and its initial state is a parameter."""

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
    """The model of ``rotavirus_eqeq`` with a random reporting probability, of sd ``sigma_q``."""
    return _rotavirus(RandomReporting(_MEAN_REPORTING, "sigma_q"))


@cache
def rotavirus(pal_authors: bool = False) -> Model:
    """The model of ``rotavirus_eqov`` with gamma noise on transmission.

    It adds ``noise_shape``, and ``initial``: S, I and R in each age group in turn.

    Args:
        pal_authors: The variant of Whitehouse, Whiteley and Rimella (2023), which draws the
            noise weekly, holds the season through each week and ages children more slowly.
    """
    return _rotavirus(
        RandomReporting(_MEAN_REPORTING, "sigma_q"), noisy=True, pal_authors=pal_authors
    )
