"""Whether the model given to a loaded fit is the one that was fitted."""

import warnings

import jax
import numpy as np

from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.fitting.descriptions import stored_priors
from lawpal_jax.fitting.objective import position_of, posterior_objective, prior_and_values
from lawpal_jax.fitting.provenance import within_noise
from lawpal_jax.fitting.results.fit import BayesFit, Fit
from lawpal_jax.likelihood.methods import Likelihood, bind
from lawpal_jax.likelihood.replicates import replicate_terms
from lawpal_jax.model.digest import Declared
from lawpal_jax.numerics.safe import in_float32
from lawpal_jax.numerics.xla.identity import UnknownCodeError
from lawpal_jax.storage.fingerprints import fingerprint

_RUNS = 4


def model_digest(fit: Fit) -> str | None:
    """A match saves running the filter. None for a model whose code cannot be told apart."""
    model = fit.require_model()
    try:
        code = Declared.of(model, fit.params).digest(afresh=False)
    except UnknownCodeError:
        return None
    tables = {name: vars(own) for name, own in model.covariates.items()}
    return fingerprint([code, tables])


def _stored_value(fit: Fit) -> tuple[Likelihood, dict[str, np.ndarray], float]:
    """A likelihood, a full set of parameters, and the value that the run found there."""
    is_by_mode = isinstance(fit, BayesFit) and fit.pointwise is None
    method = fit.settings["surrogate"] if is_by_mode else fit.method
    likelihood = bind(fit.require_model(), fit.data, method)
    if not isinstance(fit, BayesFit):
        return likelihood, fit.params, fit.info["log_likelihood"]
    if fit.pointwise is not None:
        first = {name: values[0, 0] for name, values in fit.draws.items()}
        return likelihood, fit.fixed | first, float(fit.pointwise[0, 0].sum())
    mode = fit.modes[0]
    values = {name: np.asarray(value, float) for name, value in mode["parameters"].items()}
    objective = posterior_objective(likelihood, stored_priors(fit.settings), fit.fixed, values)
    (prior,), _ = prior_and_values(objective, position_of(objective, values, nudged=True)[None])
    return likelihood, fit.fixed | values, mode["log_density"] - float(prior)


def _disagreement(fit: Fit) -> str | None:
    likelihood, params, stored = _stored_value(fit)
    is_random = likelihood.estimator.is_random
    fresh = replicate_terms(likelihood, params, jax.random.key(0), _RUNS if is_random else 2).sum(1)
    is_rough = in_float32() or fit.settings["precision"] == "float32"
    slack = 5.0 if is_rough else 0.05 + 0.0005 * sum(v.size for v in fit.data.values.values())
    if abs(fresh[0] - stored) < slack or (is_random and within_noise(stored, fresh)):
        return None
    return f"The run stored a log-likelihood of {stored:.2f}, and this model gives {fresh[0]:.2f}."


def warn_of_other_model(fit: Fit, digest: str | None) -> None:
    if digest is not None and digest == model_digest(fit):
        return
    try:
        problem = _disagreement(fit)
    except InputError as error:
        problem = f"The run's log-likelihood could not be checked with this model. {error}"
    if problem:
        warnings.warn(f"{problem} Is it the model that was fitted?", LawpalWarning, stacklevel=3)
