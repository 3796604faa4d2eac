"""Whether the model given to a loaded fit is the one that was fitted."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.fitting.descriptions import stored_priors
from lawpal_jax.fitting.objective import position_of, posterior_objective, prior_and_values
from lawpal_jax.fitting.priors import in_fixed_order
from lawpal_jax.fitting.provenance import within_noise
from lawpal_jax.fitting.results.fit import BayesFit, Fit
from lawpal_jax.likelihood.methods import Likelihood, bind
from lawpal_jax.likelihood.replicates import replicate_terms
from lawpal_jax.model.digest import Declared
from lawpal_jax.numerics.safe import in_float32
from lawpal_jax.numerics.xla.identity import UnknownCodeError
from lawpal_jax.storage.fingerprints import fingerprint

_RUNS = 4
StoredValue = tuple[Likelihood, dict[str, np.ndarray], float]
"""A likelihood, a full set of parameters, and the value that the run found there."""


def model_digest(fit: Fit) -> str | None:
    """A match saves running the filter. None for a model whose code cannot be told apart."""
    model = fit.require_model()
    try:
        code = Declared.of(model, fit.params).digest(afresh=False)
    except UnknownCodeError:
        return None
    tables = {name: vars(own) for name, own in model.covariates.items()}
    return fingerprint([code, tables])


def stored_value(fit: Fit) -> StoredValue:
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
    # The density of a panel's unit leaves out the priors that it shares.
    own = {n: prior for n, prior in objective.priors.items() if n not in fit.info.get("shared", ())}
    objective = replace(objective, ordered_priors=in_fixed_order(own))
    (prior,), _ = prior_and_values(objective, position_of(objective, values, nudged=True)[None])
    return likelihood, fit.fixed | values, mode["log_density"] - float(prior)


def _disagreement(found: StoredValue, precision: str) -> str | None:
    likelihood, params, stored = found
    is_random = likelihood.estimator.is_random
    fresh = replicate_terms(likelihood, params, jax.random.key(0), _RUNS if is_random else 2).sum(1)
    is_rough = in_float32() or precision == "float32"
    slack = (
        5.0 if is_rough else 0.05 + 0.0005 * sum(v.size for v in likelihood.data.values.values())
    )
    if abs(fresh[0] - stored) < slack or (is_random and within_noise(stored, fresh)):
        return None
    return f"The run stored a log-likelihood of {stored:.2f}, and this model gives {fresh[0]:.2f}."


def warn_of_other_value(
    find: Callable[[], StoredValue], precision: str, stacklevel: int = 3
) -> None:
    try:
        problem = _disagreement(find(), precision)
    except InputError as error:
        problem = f"The run's log-likelihood could not be checked with this model. {error}"
    if problem:
        warnings.warn(
            f"{problem} Is it the model that was fitted?", LawpalWarning, stacklevel=stacklevel
        )


def warn_of_other_model(fit: Fit, digest: str | None) -> None:
    if digest is None or digest != model_digest(fit):
        warn_of_other_value(lambda: stored_value(fit), fit.settings["precision"], stacklevel=4)
