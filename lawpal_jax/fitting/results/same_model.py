"""Check that the model given to a loaded fit is the one that was fitted.

A file holds the model's identity, which is a digest of its computation. If that does not show the
two to be the same, a log-likelihood that the fit stored is computed again and compared.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from lawpal_jax.errors import InputError, LawpalWarning
from lawpal_jax.fitting.results.result import Posterior, Result, density_of
from lawpal_jax.fitting.target.identity import rounding_tolerance, within_noise
from lawpal_jax.fitting.target.space import position_of
from lawpal_jax.likelihood.methods import Likelihood, bind
from lawpal_jax.likelihood.replicates import replicate_terms
from lawpal_jax.model.dynamics import nth
from lawpal_jax.numerics.safe import in_float32
from lawpal_jax.numerics.trees import Trees
from lawpal_jax.numerics.xla.cache.identity import Identity
from lawpal_jax.storage.fingerprints import Sameness, sameness

# A particle filter runs this often, so that the spread of its estimates can be seen.
_PARTICLE_RUNS = 4
# How far a log-likelihood may differ if either run was in float32.
_FLOAT32_SLACK = 5.0
# How far it may differ between releases, for each count. The number of counts has 100 added.
_RELEASE_SLACK = 0.0005
StoredValue = tuple[Likelihood, Trees, float]
"""A likelihood, a full set of parameters, and the value that the run found there."""


def stored_log_likelihood(fit: Result) -> StoredValue:
    """A log-likelihood that the fit stored, with all that is needed to compute it again.

    For an estimate it is the maximum. For a posterior it is that of the first draw, or if the
    draws' were not kept, that of the main mode, which a particle method found on its surrogate.
    """
    uses_mode = isinstance(fit, Posterior) and fit.pointwise is None
    method = fit.settings.get("surrogate", fit.method) if uses_mode else fit.method
    likelihood = bind(fit.require_model(), fit.data, method)
    if not isinstance(fit, Posterior):
        return likelihood, fit.params, fit.info["log_likelihood"]
    if fit.pointwise is not None:
        return likelihood, fit.fixed | nth(fit.draws, (0, 0)), float(fit.pointwise[0, 0].sum())
    density, mode = density_of(fit, likelihood), fit.modes[0]
    # The stored density of a panel's unit leaves out the priors of the shared parameters.
    space = density.space.with_prior_weight(fit.info.get("shared", ()), 0.0)
    position = jnp.asarray(position_of(space, mode["parameters"]))
    value = mode["log_density"] - float(space.log_prior(position))
    return likelihood, fit.fixed | density.constrain(position), value


def _disagreement(stored_run: StoredValue, precision: str, verdict: Sameness) -> str | None:
    """Compute a stored log-likelihood again, and describe the difference if it is too large."""
    likelihood, params, stored = stored_run
    estimator = likelihood.estimator
    if estimator.is_random and verdict == "different":
        return "This model is not the same computation, and particles are too noisy to compare."
    # Padding lets the units of a batch share one compiled filter.
    likelihood = likelihood._replace(aligned=estimator.pad_data(likelihood.aligned))
    runs = _PARTICLE_RUNS if estimator.is_random else 2
    reruns = replicate_terms(likelihood, params, jax.random.key(0), runs).sum(1)
    if in_float32() or precision == "float32":
        slack = _FLOAT32_SLACK
    elif verdict == "other release":
        counts = sum(values.size for values in likelihood.data.values.values())
        slack = _RELEASE_SLACK * (100 + counts)
    else:
        slack = rounding_tolerance(stored)
    if abs(reruns[0] - stored) < slack or (estimator.is_random and within_noise(stored, reruns)):
        return None
    return f"The run stored a log-likelihood of {stored:.4f}, and this model gives {reruns[0]:.4f}."


def warn_of_other_model(
    settings: Mapping[str, Any], identify: Callable[[], Identity], values: Iterable[StoredValue]
) -> None:
    """Warn if a model does not give the log-likelihoods in ``values``.

    Nothing is computed if ``identify`` gives, for certain, the identity stored in ``settings``.
    """
    try:
        verdict = sameness(settings.get("model", {}), identify())
        to_check = () if verdict == "same" else values
        problems = (_disagreement(value, settings["precision"], verdict) for value in to_check)
        problem = next(filter(None, problems), None)
    except InputError as error:
        problem = f"The run's log-likelihood could not be checked with this model. {error}"
    except (AttributeError, TypeError, ValueError) as error:
        problem = (
            f"This model does not run on the stored parameters: {error}. If one was an object of "
            "your own class, pass an example of it in like."
        )
    if problem:
        warnings.warn(f"{problem} Is it the model that was fitted?", LawpalWarning, stacklevel=3)
