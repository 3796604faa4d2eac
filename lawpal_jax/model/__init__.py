"""The declaration, its validation, one step of the dynamics, and simulation."""

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.matrix import flows_from_matrix
from lawpal_jax.model.noise.damped_trend import DampedTrend
from lawpal_jax.model.noise.gamma import GammaNoise
from lawpal_jax.model.noise.mean_reverting import MeanReverting
from lawpal_jax.model.noise.process import Noise
from lawpal_jax.model.noise.random_walk import RandomWalk
from lawpal_jax.model.noise.white import WhiteNoise
from lawpal_jax.model.parts import (
    Covariate,
    Death,
    Delay,
    Flow,
    Incidence,
    Inflow,
    Parameter,
    Prevalence,
)
from lawpal_jax.model.reporting.beta import BetaReporting
from lawpal_jax.model.reporting.custom import CustomReporting
from lawpal_jax.model.reporting.law import ObservationLaw
from lawpal_jax.model.reporting.negative_binomial import NegativeBinomialReporting
from lawpal_jax.model.reporting.normal import NormalReporting
from lawpal_jax.model.reporting.outliers import Outliers
from lawpal_jax.model.reporting.poisson import PoissonReporting
from lawpal_jax.model.reporting.positives import PositivesReporting
from lawpal_jax.model.reporting.rounded_normal import RoundedNormalReporting
from lawpal_jax.model.reporting.truncated_normal import RandomReporting

__all__ = [
    "BetaReporting",
    "Covariate",
    "CustomReporting",
    "DampedTrend",
    "Death",
    "Delay",
    "Flow",
    "GammaNoise",
    "Incidence",
    "Inflow",
    "MeanReverting",
    "Model",
    "NegativeBinomialReporting",
    "Noise",
    "NormalReporting",
    "ObservationLaw",
    "Outliers",
    "Parameter",
    "PoissonReporting",
    "PositivesReporting",
    "Prevalence",
    "RandomReporting",
    "RandomWalk",
    "RoundedNormalReporting",
    "WhiteNoise",
    "flows_from_matrix",
]
