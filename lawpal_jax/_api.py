"""The public names, except those that read configs, which are in ``_config_api.py``.

Importing them needs only JAX, NumPyro, optax and SciPy. The package does so on first use.
"""

import lawpal_jax.catalog as catalog
from lawpal_jax.analysis.criticism.checking import Check
from lawpal_jax.analysis.criticism.comparison import compare
from lawpal_jax.analysis.criticism.profiles import Profile
from lawpal_jax.analysis.forecast import scores
from lawpal_jax.analysis.forecast.hubs.plans import hub_horizon
from lawpal_jax.analysis.forecast.result import Forecast
from lawpal_jax.analysis.forecast.scenarios import Scenario
from lawpal_jax.analysis.paths.counterfactual import Counterfactual
from lawpal_jax.analysis.paths.extinction import ChanceOver, chance_of_takeoff
from lawpal_jax.analysis.paths.intervals import Interval
from lawpal_jax.analysis.paths.result import FitPaths
from lawpal_jax.analysis.plotting import plots
from lawpal_jax.analysis.predictive import prior_predictive
from lawpal_jax.analysis.reproduction import r0
from lawpal_jax.analysis.states import estimate_states
from lawpal_jax.catalog import datasets
from lawpal_jax.data import Counts, read_counts, read_line_list
from lawpal_jax.data.simulated import Simulation, simulate
from lawpal_jax.data.versions import Versions, read_versions
from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.filters.driver import Belief, Paths, Smoothed
from lawpal_jax.fitting.optimise.em import EmResult, fit_em
from lawpal_jax.individual import IndividualModel, individual_data, read_individuals
from lawpal_jax.likelihood.block_particles import BlockParticleResult
from lawpal_jax.likelihood.estimators import FilterResult
from lawpal_jax.likelihood.evaluation import filter, log_likelihood, sample_paths, smooth
from lawpal_jax.likelihood.methods import Method
from lawpal_jax.likelihood.particle_estimator import ParticleResult
from lawpal_jax.likelihood.replicates import BlockReplicates, Replicates, replicate
from lawpal_jax.likelihood.site import observe
from lawpal_jax.model.coupling import Coupling
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.matrix import flows_from_matrix
from lawpal_jax.model.noise.damped_trend import DampedTrend
from lawpal_jax.model.noise.gamma import GammaNoise
from lawpal_jax.model.noise.gaussian import GaussianNoise
from lawpal_jax.model.noise.mean_reverting import MeanReverting
from lawpal_jax.model.noise.process import Noise
from lawpal_jax.model.noise.random_walk import RandomWalk
from lawpal_jax.model.noise.white import WhiteNoise
from lawpal_jax.model.parts import (
    Covariate,
    DayOfYear,
    Death,
    Delay,
    ErlangDelay,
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
from lawpal_jax.model.reporting.proportion import ProportionReporting
from lawpal_jax.model.reporting.rounded_normal import RoundedNormalReporting
from lawpal_jax.model.reporting.shares import ShareReporting
from lawpal_jax.model.reporting.truncated_normal import RandomReporting
from lawpal_jax.model.reproduction.introduction import Introduction
from lawpal_jax.model.reproduction.offspring import Offspring
from lawpal_jax.storage.cache import enable_cache
from lawpal_jax.workflow.backtests import backtest
from lawpal_jax.workflow.batch import fit_batch
from lawpal_jax.workflow.fits import BatchFit, BayesFit, MleFit
from lawpal_jax.workflow.fitters import fit_bayes, fit_map, fit_mle, log_density
from lawpal_jax.workflow.likelihoods import batch_log_likelihood

__all__ = [
    "BatchFit",
    "BayesFit",
    "Belief",
    "BetaReporting",
    "BlockParticleResult",
    "BlockReplicates",
    "ChanceOver",
    "Check",
    "Counterfactual",
    "Counts",
    "Coupling",
    "Covariate",
    "CustomReporting",
    "DampedTrend",
    "DayOfYear",
    "Death",
    "Delay",
    "EmResult",
    "ErlangDelay",
    "FilterResult",
    "FitPaths",
    "Flow",
    "Forecast",
    "GammaNoise",
    "GaussianNoise",
    "Incidence",
    "IndividualModel",
    "Inflow",
    "InputError",
    "Interval",
    "Introduction",
    "LawpalWarning",
    "MeanReverting",
    "Method",
    "MleFit",
    "Model",
    "NegativeBinomialReporting",
    "Noise",
    "NormalReporting",
    "ObservationLaw",
    "Offspring",
    "Outliers",
    "Parameter",
    "ParticleResult",
    "Paths",
    "PoissonReporting",
    "PositivesReporting",
    "Prevalence",
    "Profile",
    "ProportionReporting",
    "RandomReporting",
    "RandomWalk",
    "Replicates",
    "RoundedNormalReporting",
    "Scenario",
    "ShareReporting",
    "Simulation",
    "Smoothed",
    "Versions",
    "WhiteNoise",
    "backtest",
    "batch_log_likelihood",
    "catalog",
    "chance_of_takeoff",
    "compare",
    "datasets",
    "enable_cache",
    "estimate_states",
    "filter",
    "fit_batch",
    "fit_bayes",
    "fit_em",
    "fit_map",
    "fit_mle",
    "flows_from_matrix",
    "hub_horizon",
    "individual_data",
    "log_density",
    "log_likelihood",
    "observe",
    "plots",
    "prior_predictive",
    "r0",
    "read_counts",
    "read_individuals",
    "read_line_list",
    "read_versions",
    "replicate",
    "sample_paths",
    "scores",
    "simulate",
    "smooth",
]
