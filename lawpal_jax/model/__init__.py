"""The declaration, its validation, one step of the dynamics, and simulation."""

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.matrix import flows_from_matrix
from lawpal_jax.model.parts import (
    BetaReporting,
    Covariate,
    Death,
    Delay,
    Flow,
    GammaNoise,
    Incidence,
    Inflow,
    Parameter,
    Prevalence,
    RandomReporting,
    RandomWalk,
)

__all__ = [
    "BetaReporting",
    "Covariate",
    "Death",
    "Delay",
    "Flow",
    "GammaNoise",
    "Incidence",
    "Inflow",
    "Model",
    "Parameter",
    "Prevalence",
    "RandomReporting",
    "RandomWalk",
    "flows_from_matrix",
]
