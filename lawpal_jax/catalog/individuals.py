"""The individual-based models of Rimella, Jewell and Fearnhead (2023)."""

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
    return jax.nn.sigmoid(p["w"] @ p[coefficients])


def _model(
    states: list[str], after_infection: str, after_recovery: str, **more_flows: Flow
) -> IndividualModel:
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
    """The same as SEIR, with onset at the rate ``rho``."""
    return _model(["S", "E", "I", "R"], "E", "R", onset=Flow("E", "I", rate="rho"))


def load_simulated(kind: str) -> Counts:
    """The authors' reports are one-hot, and their time 0 is a filler."""
    one_hot = np.load(fetch(f"{kind}_observations"), allow_pickle=False)[..., 1:]
    codes = np.where(one_hot.any(1), one_hot.argmax(1), -1).T
    model = individual_sis() if kind == "sis" else individual_seir()
    return individual_data(
        model, codes, {"w": np.load(fetch(f"{kind}_covariates"), allow_pickle=False)}
    )
