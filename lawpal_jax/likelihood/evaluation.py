"""The functions that users call to evaluate a model at given parameters.

They are ``log_likelihood``, ``filter``, ``smooth`` and ``sample_paths``. The rest of the module
explains a log-likelihood of minus infinity: either the model is invalid at these parameters (a
"fault", such as a negative rate), or the counts are impossible, or all the particles died.
"""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from lawpal_jax.data.alignment import Data, describe_step
from lawpal_jax.data.simulated import Seed, as_key
from lawpal_jax.errors import InputError, LawpalWarning, require_count
from lawpal_jax.filters.driver import Paths, Smoothed
from lawpal_jax.likelihood.block_particles import BlockParticleResult
from lawpal_jax.likelihood.estimators import FilterResult
from lawpal_jax.likelihood.methods import Likelihood, Method, as_method, bind
from lawpal_jax.likelihood.particle_estimator import ParticleResult
from lawpal_jax.likelihood.places import abbreviated_list
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parameters import Prepared, raise_first_fault
from lawpal_jax.model.parts import Parameters
from lawpal_jax.numerics.concrete import is_concrete
from lawpal_jax.particles.driver import Sweep


def _describe_dead_blocks(likelihood: Likelihood, terms_by_block: Array | np.ndarray) -> str | None:
    """A message that names each block whose particles all died, and when. None if none did."""
    model, stratum = likelihood.estimator.model, str(likelihood.estimator.blocks)
    is_dead = np.asarray(terms_by_block) == -np.inf
    describe = partial(describe_step, model, likelihood.data)
    names = [
        f"{model.strata[stratum][block]!r} at {describe(int(is_dead[:, block].argmax()))}"
        for block in np.flatnonzero(is_dead.any(0))
    ]
    if not names:
        return None
    return (
        f"No particle could explain the counts of {stratum} {abbreviated_list(names)}. The filter "
        "went on without those counts. Check that they are possible in this model. If so, use more "
        "particles, or give the stream outliers."
    )


def warn_of_dead_blocks(likelihood: Likelihood, run: Sweep) -> None:
    """Warn of blocks whose particles all died, for a result that goes on without those counts.

    If the model is invalid at these parameters, raise an error instead.
    """
    raise_first_fault(
        run.faults, partial(describe_step, likelihood.estimator.model, likelihood.data)
    )
    if message := _describe_dead_blocks(likelihood, run.terms_by_block):
        warnings.warn(message, LawpalWarning, stacklevel=4)


def why_impossible(likelihood: Likelihood, result: Any) -> str | None:
    """Say where and why the log-likelihood is minus infinity, or return None if it is not.

    ``result`` comes from the estimator's ``details``. If the cause is an invalid model, this raises
    an error instead.
    """
    describe = partial(describe_step, likelihood.estimator.model, likelihood.data)
    impossible = np.flatnonzero(np.asarray(result.terms) == -np.inf)
    if not impossible.size:
        return None
    step = int(impossible[0])
    # A fault after that step may be only a consequence of it, so later faults are ignored.
    raise_first_fault({name: flags[: step + 1] for name, flags in result.faults.items()}, describe)
    if isinstance(result, BlockParticleResult):
        return _describe_dead_blocks(likelihood, result.terms_by_block)
    if likelihood.estimator.is_random:
        earlier_ess = f", after an ESS of {float(result.ess[step - 1]):.1f}" if step else ""
        return f"No particle could explain the data at {describe(step)}: the ESS is 0{earlier_ess}."
    return f"The data at {describe(step)} are impossible with these parameters."


def _key_for(likelihood: Likelihood, key: Seed | None) -> Array | None:
    """The random key for a particle method, which must have one. None for any other method."""
    if not likelihood.estimator.is_random:
        return None
    if key is None:
        raise InputError("A particle method needs key: a JAX random key, or a whole number.")
    return as_key(key)


def warn_if_impossible(
    likelihood: Likelihood, result: Any, what: str = "The log-likelihood"
) -> None:
    """Warn, with the reason, if a result of ``details`` has a term of minus infinity."""
    reason = why_impossible(likelihood, result)
    if reason is not None:
        warnings.warn(f"{what} is minus infinity. {reason}", LawpalWarning, stacklevel=3)


def log_likelihood(
    model: Model,
    params: Parameters,
    data: Data,
    method: str | Method = "lawpal",
    *,
    key: Seed | None = None,
    particles: int | None = None,
) -> Array:
    """The log-likelihood, with all its constants, as a scalar that jit, grad and vmap accept.

    An invalid rate or probability raises an error, and impossible data give minus infinity with
    a warning. Under a JAX transformation both give minus infinity.

    Args:
        model: The model.
        params: Its parameters, by name.
        data: ``Counts``, or arrays with a row for each step.
        method: A method's name, or a ``Method``.
        key: For particle methods, a JAX random key or a whole number.
        particles: For particle methods, their number.

    Returns:
        A JAX scalar. For a particle method, its exponential is an unbiased estimate.

    Examples:
        >>> flows = {"birth": lp.Inflow("A", rate="mu")}
        >>> model = lp.Model(["A"], {}, flows, {"cases": lp.Incidence("birth", 0.5)})
        >>> round(float(lp.log_likelihood(model, {"mu": 4.0}, [0, 0, 0])), 3)
        -6.0
    """
    likelihood = bind(model, data, as_method(method, particles=particles))
    arguments = (
        likelihood.estimator.prepare_parameters(params),
        likelihood.aligned,
        _key_for(likelihood, key),
    )
    with likelihood.on_suitable_device(arguments):
        value = likelihood.estimator.total(*arguments)
        if is_concrete(value) and not np.isfinite(value):
            warn_if_impossible(likelihood, likelihood.estimator.details(*arguments))
    return value


def filter(
    model: Model,
    params: Parameters,
    data: Data,
    method: str | Method = "lawpal",
    *,
    key: Seed | None = None,
    particles: int | None = None,
) -> FilterResult | ParticleResult | BlockParticleResult:
    """Run a filter, and keep what it finds at each step.

    Args:
        model: The model.
        params: Its parameters, by name.
        data: Its counts.
        method: A method's name, or a ``Method``.
        key: For a random result: a JAX key, or a whole number as a seed.
        particles: For a particle method: their number.

    Returns:
        A ``FilterResult``, or for a particle method a ``ParticleResult``. The block particle
        filter gives a ``BlockParticleResult``.

    Examples:
        >>> school = lp.load_config("boarding_school")
        >>> lp.filter(school.model, school.params, school.data).filtered.states["I"].shape
        (14,)
    """
    likelihood = bind(model, data, as_method(method, particles=particles))
    arguments = (
        likelihood.estimator.prepare_parameters(params),
        likelihood.aligned,
        _key_for(likelihood, key),
    )
    with likelihood.on_suitable_device(arguments):
        result = likelihood.estimator.details(*arguments)
    if is_concrete(result):
        warn_if_impossible(likelihood, result)
    return result


def _raise_if_nan(likelihood: Likelihood, params: Prepared, key: Array | None, result: Any) -> None:
    """Raise an error with the reason if a smoothed result holds NaN.

    Compiled code cannot raise, so it returns NaN when it is conditioned on impossible data.
    """
    if is_concrete(result) and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result)):
        reason = why_impossible(
            likelihood, likelihood.estimator.details(params, likelihood.aligned, key)
        )
        raise InputError(reason or "The backward pass overflowed with these parameters.")


def smooth(
    model: Model, params: Parameters, data: Data, method: str | Method = "lawpal"
) -> Smoothed:
    """Estimate the states and flows at each step, given all the counts.

    Impossible data raise an error, or give NaN under a JAX transformation.

    Args:
        model: The model.
        params: Its parameters, by name.
        data: Its counts.
        method: A method's name, or a ``Method``.

    Returns:
        Their means and variances at each step.
    """
    likelihood = bind(model, data, method)
    prepared = likelihood.estimator.prepare_parameters(params)
    with likelihood.on_suitable_device(prepared):
        result = likelihood.estimator.smooth(prepared, likelihood.aligned)
        _raise_if_nan(likelihood, prepared, None, result)
    return result


def sample_paths(
    model: Model,
    params: Parameters,
    data: Data,
    method: str | Method = "lawpal",
    *,
    key: Seed,
    paths: int = 100,
    particles: int | None = None,
) -> Paths:
    """Draw histories of whole people given the counts.

    Deterministic filters sample backwards. Particle methods trace the ancestors of one run's
    last particles, so their paths share their early parts.

    Args:
        model: The model.
        params: Its parameters, by name.
        data: Its counts.
        method: A method's name, or a ``Method``.
        key: For a random result: a JAX key, or a whole number as a seed.
        paths: How many histories.
        particles: For a particle method: their number.

    Returns:
        The histories.
    """
    require_count("paths", paths, most=1_000_000)
    likelihood = bind(model, data, as_method(method, particles=particles))
    prepared, key = likelihood.estimator.prepare_parameters(params), as_key(key)
    with likelihood.on_suitable_device((prepared, key)):
        result = likelihood.estimator.paths(prepared, likelihood.aligned, key, paths)
        _raise_if_nan(likelihood, prepared, key, result)
    return result
