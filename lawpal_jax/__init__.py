"""Fit stochastic epidemic models to count data, with approximate likelihoods in JAX.

The names here are the public API. Modules below them are free to change.
"""

from lawpal_jax import catalog
from lawpal_jax._version import __version__ as __version__
from lawpal_jax.analysis.criticism.checking import Check
from lawpal_jax.analysis.criticism.comparison import compare
from lawpal_jax.analysis.criticism.profiles import Profile
from lawpal_jax.analysis.forecast import scores
from lawpal_jax.analysis.forecast.backtesting import backtest
from lawpal_jax.analysis.forecast.futures import Scenario
from lawpal_jax.analysis.forecast.result import Forecast
from lawpal_jax.analysis.plotting import plots
from lawpal_jax.analysis.predictive import prior_predictive
from lawpal_jax.analysis.reproduction import r0
from lawpal_jax.analysis.states import estimate_states
from lawpal_jax.catalog import datasets
from lawpal_jax.config.problem import Problem, load_config
from lawpal_jax.config.runs import load_fit
from lawpal_jax.data import Counts, read_counts, read_line_list
from lawpal_jax.data.simulated import Simulation, simulate
from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.filters.driver import Belief, Paths, Smoothed
from lawpal_jax.fitting.batch.fit import fit_batch
from lawpal_jax.fitting.batch.folder import BatchFit, load_batch
from lawpal_jax.fitting.batch.likelihoods import batch_log_likelihood
from lawpal_jax.fitting.mcmc.fit import fit_bayes
from lawpal_jax.fitting.mle.em import EmResult, fit_em
from lawpal_jax.fitting.mle.fit import fit_mle
from lawpal_jax.fitting.results.fit import BayesFit, MleFit
from lawpal_jax.individual import IndividualModel, individual_data, read_individuals
from lawpal_jax.likelihood.estimators import FilterResult
from lawpal_jax.likelihood.evaluation import filter, log_likelihood, sample_paths, smooth
from lawpal_jax.likelihood.methods import Method
from lawpal_jax.likelihood.particle_estimator import ParticleResult
from lawpal_jax.likelihood.replicates import Replicates, replicate
from lawpal_jax.likelihood.site import observe
from lawpal_jax.model import (
    BetaReporting,
    Covariate,
    CustomReporting,
    DampedTrend,
    Death,
    Delay,
    Flow,
    GammaNoise,
    Incidence,
    Inflow,
    MeanReverting,
    Model,
    NegativeBinomialReporting,
    Noise,
    NormalReporting,
    ObservationLaw,
    Outliers,
    Parameter,
    PoissonReporting,
    PositivesReporting,
    Prevalence,
    RandomReporting,
    RandomWalk,
    RoundedNormalReporting,
    WhiteNoise,
    flows_from_matrix,
)

__all__ = [
    "BatchFit",
    "BayesFit",
    "Belief",
    "BetaReporting",
    "Check",
    "Counts",
    "Covariate",
    "CustomReporting",
    "DampedTrend",
    "Death",
    "Delay",
    "EmResult",
    "FilterResult",
    "Flow",
    "Forecast",
    "GammaNoise",
    "Incidence",
    "IndividualModel",
    "Inflow",
    "InputError",
    "LawpalWarning",
    "MeanReverting",
    "Method",
    "MleFit",
    "Model",
    "NegativeBinomialReporting",
    "Noise",
    "NormalReporting",
    "ObservationLaw",
    "Outliers",
    "Parameter",
    "ParticleResult",
    "Paths",
    "PoissonReporting",
    "PositivesReporting",
    "Prevalence",
    "Problem",
    "Profile",
    "RandomReporting",
    "RandomWalk",
    "Replicates",
    "RoundedNormalReporting",
    "Scenario",
    "Simulation",
    "Smoothed",
    "WhiteNoise",
    "backtest",
    "batch_log_likelihood",
    "catalog",
    "compare",
    "datasets",
    "estimate_states",
    "filter",
    "fit_batch",
    "fit_bayes",
    "fit_em",
    "fit_mle",
    "flows_from_matrix",
    "individual_data",
    "load_batch",
    "load_config",
    "load_fit",
    "log_likelihood",
    "observe",
    "plots",
    "prior_predictive",
    "r0",
    "read_counts",
    "read_individuals",
    "read_line_list",
    "replicate",
    "sample_paths",
    "scores",
    "simulate",
    "smooth",
]
