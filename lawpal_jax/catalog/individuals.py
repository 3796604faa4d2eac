"""SIS and SEIR models in which each individual has their own risks.

Each individual has a vector of covariates w. With s the logistic function and v the share of the
population that is infectious, their probabilities in one step are:

    infectious at first    s(w . b0)
    leave S                s(w . bl) v      to I in SIS, and to E in SEIR
    E -> I                 1 - exp(-rho)    in SEIR only
    leave I                s(w . bg)        to S in SIS, and to R in SEIR

At each step, an individual who is in state i has that state reported with probability ``q[i]``.

The source is Rimella, Jewell and Fearnhead (2023): https://doi.org/10.5705/ss.202022.0198
"""

from functools import cache

import jax
import numpy as np
from jax import Array

from lawpal_jax.data import Counts
from lawpal_jax.data.registry import fetch
from lawpal_jax.individual import IndividualModel, individual_data
from lawpal_jax.model.parts import Flow, Parameter
from lawpal_jax.model.scope import Scope


def _logistic(p: Scope, coefficients: str) -> Array:
    """Each individual's probability s(w . b), where b is the parameter named ``coefficients``."""
    return jax.nn.sigmoid(p["w"] @ p[coefficients])


def _model(
    states: list[str], after_infection: str, after_recovery: str, **more_flows: Flow
) -> IndividualModel:
    """The model in which infection and recovery lead to the states of these names."""
    return IndividualModel(
        states,
        initial=lambda p: {"I": _logistic(p, "b0")},
        flows={
            "infection": Flow(
                "S", after_infection, probability=lambda x, p, t: _logistic(p, "bl") * x["I"].mean()
            ),
            "recovery": Flow("I", after_recovery, probability=lambda x, p, t: _logistic(p, "bg")),
            **more_flows,
        },
        reporting="q",
        parameters={"q": Parameter(shape=len(states))},
    )


@cache
def individual_sis() -> IndividualModel:
    """SIS whose probabilities are logistic in each individual's covariates ``w``.

    Parameters: the coefficients ``b0`` (initial), ``bl`` (infection) and ``bg`` (recovery), and
    ``q`` by state.
    """
    return _model(["S", "I"], "I", "S")


@cache
def individual_seir() -> IndividualModel:
    """SEIR whose probabilities are logistic in each individual's covariates ``w``.

    Parameters: those of ``individual_sis``, and the rate of onset ``rho``.
    """
    return _model(["S", "E", "I", "R"], "E", "R", onset=Flow("E", "I", rate="rho"))


def load_simulated(kind: str) -> Counts:
    """The authors' simulated reports and covariates, for the ``kind`` "sis" or "seir"."""
    # The axes are individual, state and time. Time 0 holds only a filler, so it is dropped.
    one_hot = np.load(fetch(f"{kind}_observations"), allow_pickle=False)[..., 1:]
    # The index of the reported state, by time and individual, or -1 where there is no report.
    codes = np.where(one_hot.any(1), one_hot.argmax(1), -1).T
    model = individual_sis() if kind == "sis" else individual_seir()
    return individual_data(
        model, codes, {"w": np.load(fetch(f"{kind}_covariates"), allow_pickle=False)}
    )
