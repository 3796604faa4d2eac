"""The public functions that fit one data set, and ``log_density``, which they all work on.

Each checks its arguments, builds the log density and a ``Job``, and hands them to
``fitting/pipeline``. See docs/fitting.md.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from lawpal_jax.data.alignment import Data
from lawpal_jax.errors import InputError, require_known, warn_unused
from lawpal_jax.fitting.algorithms import (
    DEFAULTS,
    PARTICLE_MAXIMISERS,
    PARTICLE_SAMPLERS,
    SAMPLERS,
    settings_for,
)
from lawpal_jax.fitting.pipeline import particles
from lawpal_jax.fitting.pipeline.fit import fit_alone
from lawpal_jax.fitting.pipeline.particles import WALK_SD
from lawpal_jax.fitting.pipeline.units import Job, Unit
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.fitting.target.density import (
    LogDensity,
    Priors,
    Supports,
    build_density,
    without_jacobian,
)
from lawpal_jax.fitting.target.prior_draws import with_prior_medians
from lawpal_jax.likelihood.methods import Likelihood, Method, as_method, bind, surrogate_for
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parts import Parameters
from lawpal_jax.numerics.placement import device_name, host_if_small, working_on
from lawpal_jax.numerics.xla.cache.in_memory import drop_code_if_changed
from lawpal_jax.particles.gradient import why_no_gradient
from lawpal_jax.progress import showing_progress
from lawpal_jax.storage.atomic import require_writable
from lawpal_jax.workflow.fits import BayesFit, MleFit, finish_fit

if TYPE_CHECKING:
    import optax

# With more free values than this, ascent reaches a higher likelihood than refinement, and sooner.
_MAX_VALUES_TO_REFINE = 16
_BY_PARTICLES = {
    "if2": particles.fit_by_if2,
    "refine": particles.fit_by_refinement,
    "ascent": particles.fit_by_ascent,
    "pmmh": particles.fit_by_pmmh,
    "delayed-acceptance": particles.fit_by_pmmh,
    "importance": particles.fit_by_reweighting,
}


def log_density(
    model: Model,
    data: Data,
    priors: Priors | None = None,
    *,
    start: Parameters | None = None,
    fixed: Parameters | None = None,
    constraints: Supports | None = None,
    method: str | Method = "lawpal",
) -> LogDensity:
    """The log density that every fitter works on, for your own optimiser or sampler.

    It is a function of one flat, unconstrained vector, and works under ``jit``, ``grad``, ``vmap``
    and ``hessian``. Without priors it is the log-likelihood. With them it is the log posterior,
    with the Jacobian of the transforms.

    Args:
        model: The model.
        data: Its counts.
        priors: A NumPyro distribution for each free parameter, or a tree of them.
        start: First values. Without priors, they say which parameters are free. With priors, a
            parameter that is left out starts at its prior's median.
        fixed: The values of the other parameters.
        constraints: Without priors: as for ``fit_mle``.
        method: The likelihood. A particle method's density takes a key after the position.

    Returns:
        A function ``density(position)``, which gives minus infinity where the counts are
        impossible. ``density.start`` is the position of the first values.
        ``density.constrain(position)`` gives the free parameters by name, at one position or at
        an array of them, and ``density.unconstrain(params)`` is its inverse.

    Examples:
        >>> school = lp.load_config("boarding_school")
        >>> density = lp.log_density(school.model, school.data, school.priors, method="pal")
        >>> density.start.shape, sorted(density.constrain(density.start))
        ((3,), ['beta', 'gamma', 'q'])
    """
    drop_code_if_changed(model)
    if priors and constraints:
        raise InputError("Give priors or constraints, not both. A prior has its own support.")
    density = build_density(bind(model, data, method), priors, start, fixed, constraints)
    return replace(density, start=with_prior_medians(density.space, density.start))


def _fit_on_best_device(
    likelihood: Likelihood, density: LogDensity, job: Job, surrogate: str | Method | None = None
) -> Result:
    """Fit on the default device, or on the CPU if the model is too small for an accelerator."""
    with working_on(host_if_small(density.estimator.numbers_per_step(density.aligned))):
        job = job._replace(settings=job.settings | {"device": device_name()})
        return _run_fit(likelihood, density, job, surrogate)


def _run_fit(
    likelihood: Likelihood, density: LogDensity, job: Job, surrogate: str | Method | None
) -> Result:
    """Run the job's algorithm. A particle method also gets a deterministic surrogate's density."""
    unit = Unit(likelihood.data, density, job.settings["seed"])
    if not job.method.is_random:
        if surrogate is not None:
            raise InputError("surrogate is for particle methods.")
        with showing_progress(job.progress):
            return fit_alone(unit, job)
    method = surrogate_for(likelihood, surrogate)
    estimator, _, aligned = bind(density.estimator.model, unit.data, method)
    surrogate_density = replace(density, estimator=estimator, aligned=estimator.pad_data(aligned))
    job = job._replace(settings=job.settings | {"surrogate": method.name})
    with showing_progress(job.progress):
        return _BY_PARTICLES[job.settings["algorithm"]](
            unit, unit._replace(density=surrogate_density), job
        )


def _checkpoint_path(checkpoint: str | Path | None) -> Path | None:
    """The checkpoint as a path, once it is known to be writable."""
    if checkpoint is None:
        return None
    require_writable(Path(checkpoint))
    return Path(checkpoint)


def _require_priors(priors: Priors) -> Priors:
    if not priors:
        raise InputError(
            "No parameter is free, since none has a prior, so there is nothing to fit."
        )
    return priors


def _choose_maximiser(
    method: Method, likelihood: Likelihood, chosen: str | None, has_optimizer: bool
) -> str:
    """The name of ``fit_mle``'s algorithm: the user's choice, once checked, or the default."""
    if not method.is_random:
        if chosen is not None:
            raise InputError(f"Algorithm {chosen!r} is for a particle method, not {method.name!r}.")
        return "optax" if has_optimizer else "bfgs"
    if has_optimizer:
        raise InputError(f"Method {method.name!r} has no gradient for an optimizer to use.")
    algorithm = chosen or ("if2" if likelihood.estimator.kernel.is_perturbable else "refine")
    require_known("algorithm", [algorithm], PARTICLE_MAXIMISERS, "For maximum likelihood")
    return algorithm


def _ascent_if_better(algorithm: str, density: LogDensity) -> str:
    """Replace refinement by ascent if the model is large, and has a gradient by particles.

    Refinement needs two runs of the filter for each parameter, whereas the cost of ascent does not
    grow with their number.
    """
    if algorithm not in ("refine", "ascent"):
        return algorithm
    estimator = density.estimator
    obstacle = why_no_gradient(estimator.model, estimator.kernel)
    if obstacle and algorithm == "ascent":
        raise InputError(f"Algorithm 'ascent' has no gradient here. {obstacle} Use 'refine'.")
    is_large = estimator.blocks is not None or density.space.size > _MAX_VALUES_TO_REFINE
    return "ascent" if is_large and not obstacle else algorithm


def fit_mle(
    model: Model,
    data: Data,
    start: Parameters,
    *,
    fixed: Parameters | None = None,
    constraints: Supports | None = None,
    method: str | Method = "lawpal",
    algorithm: str | None = None,
    optimizer: optax.GradientTransformation | None = None,
    starts: int | None = None,
    iterations: int | None = None,
    walk_sd: float | Mapping[str, float] = WALK_SD,
    surrogate: str | Method | None = None,
    checkpoint: str | Path | None = None,
    seed: int = 0,
    progress: bool = True,
) -> MleFit:
    """Maximise the likelihood from several starts: by its gradient, or with particles.

    Args:
        model: The model.
        data: Its counts.
        start: A first value for each free parameter: a number, an array or any pytree of them.
        fixed: The values of the other parameters.
        constraints: NumPyro supports. A parameter without one takes the model's.
        method: The likelihood.
        algorithm: For a particle method. ``"refine"`` and ``"ascent"`` maximise the surrogate, and
            then correct that optimum on the exact model: by differences, and by a stochastic
            gradient. Refinement hands over to ascent with blocks, or with over 16 free values.
            ``"if2"`` is far slower, and does not rest on the surrogate. It is the default, except
            with blocks, ``look_ahead``, the moment proposal or individuals, which it cannot take.
        optimizer: An optax optimiser or chain. By default BFGS, which compiles less.
        starts: How many searches to make: one from ``start``, and the rest from around it.
            By default 8, or 2 for IF2 and ascent.
        iterations: The most in each search: by default 2,000, or 20,000 with an ``optimizer``,
            or 100 passes of IF2, 20 rounds of refinement or 60 steps of ascent.
        walk_sd: For IF2: the first sd of each step's perturbation, on the unconstrained scale.
            By default 0.02.
        surrogate: For a particle method: the deterministic one that is refined, and whose
            curvature gives the standard errors.
        checkpoint: For IF2 and ascent: a file that keeps their progress. The same call resumes
            from it.
        seed: It places the other starts, and drives the particles.
        progress: Whether to say on standard error what a long wait is for.

    Returns:
        The estimate and its standard errors. Read its ``status`` first.

    Examples:
        >>> school = lp.load_config("boarding_school")
        >>> fit = lp.fit_mle(school.model, school.data, school.start, method="moment")
        >>> fit.status, sorted(fit.estimate)
        ('ok', ['beta', 'gamma', 'q'])
    """
    drop_code_if_changed(model)
    method, path = as_method(method), _checkpoint_path(checkpoint)
    likelihood = bind(model, data, method)
    algorithm = _choose_maximiser(method, likelihood, algorithm, optimizer is not None)
    if path is not None and not method.is_random:
        raise InputError(
            "checkpoint is for IF2 and ascent. The other searches are short, and keep none."
        )
    if algorithm != "if2" and walk_sd != WALK_SD:
        warn_unused(["walk_sd"], algorithm)
    density = build_density(likelihood, None, start, fixed, constraints)
    algorithm = _ascent_if_better(algorithm, density)
    settings = settings_for(algorithm, seed, starts=starts, iterations=iterations)
    if algorithm == "if2":
        settings["walk_sd"] = particles.walk_sds(density.space, walk_sd)
    job = Job(method, settings, checkpoint=path, optimizer=optimizer, progress=progress)
    return finish_fit(_fit_on_best_device(likelihood, density, job, surrogate), density.space)


def fit_map(
    model: Model,
    data: Data,
    priors: Priors,
    *,
    fixed: Parameters | None = None,
    method: str | Method = "lawpal",
    start: Parameters | None = None,
    starts: int = 8,
    iterations: int = 2000,
    seed: int = 0,
    progress: bool = True,
) -> MleFit:
    """Find the posterior's mode, on the parameters' own scale.

    Args:
        model: The model.
        data: Its counts.
        priors: A NumPyro distribution for each free parameter, or a tree of them.
        fixed: The values of the other parameters.
        method: A deterministic method.
        start: Values from which to search, besides draws from the prior.
        starts: How many searches to make.
        iterations: The most in each search.
        seed: It places the starts.
        progress: Whether to say on standard error what a long wait is for.

    Returns:
        The estimate, with standard errors and draws from the Laplace approximation. Its
        ``log_likelihood`` leaves the prior out, and ``info["log_posterior"]`` includes it.
    """
    drop_code_if_changed(model)
    method = as_method(method)
    settings = settings_for("map", seed, starts=starts, iterations=iterations)
    if method.is_random:
        raise InputError(f"Method {method.name!r} has no gradient. For the mode, use 'moment'.")
    likelihood = bind(model, data, method)
    density = without_jacobian(build_density(likelihood, _require_priors(priors), start, fixed))
    return finish_fit(
        _fit_on_best_device(likelihood, density, Job(method, settings, progress=progress)),
        density.space,
    )


def fit_bayes(
    model: Model,
    data: Data,
    priors: Priors,
    *,
    fixed: Parameters | None = None,
    method: str | Method = "lawpal",
    start: Parameters | None = None,
    starts: int = 32,
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 2500,
    target_accept: float = 0.9,
    max_tree_depth: int = 10,
    algorithm: str | None = None,
    surrogate: str | Method | None = None,
    checkpoint: str | Path | None = None,
    seed: int = 0,
    progress: bool = True,
) -> BayesFit:
    """Sample the posterior, with chains in parallel, started from the best of several optima.

    Args:
        model: The model.
        data: Its counts.
        priors: A NumPyro distribution for each free parameter. For a pytree, give a tree of them,
            or one for all the leaves of its start.
        fixed: The values of the other parameters.
        method: The likelihood.
        start: Values from which to search, besides draws from the prior.
        starts: How many searches for the mode to make.
        chains: How many chains to run.
        warmup: Iterations of tuning in each chain, which are dropped.
        draws: Iterations kept from each chain.
        target_accept: The acceptance rate that the step size is tuned for.
        max_tree_depth: The most doublings of a trajectory.
        algorithm: For a deterministic method, ``"nuts"`` (the default), ``"importance"``, which
            is quicker for a handful of parameters, or ``"hmc"``, which suits batches on a GPU.
            Those two fall back on NUTS if their draws are poor. For a particle method, ``"pmmh"``
            (the default), ``"delayed-acceptance"`` or ``"importance"``.
        surrogate: For a particle method: the deterministic one that places the chains, screens
            proposals or is corrected. By default, the most accurate that takes the model.
        checkpoint: A file that keeps the run's progress. The same call resumes from it, with the
            same result.
        seed: The same seed gives the same draws.
        progress: Whether to say on standard error what a long wait is for.

    Returns:
        The draws and their diagnostics. Read its ``status`` first.

    Examples:
        >>> school = lp.load_config("boarding_school")
        >>> fit = lp.fit_bayes(school.model, school.data, school.priors, method="moment")
        >>> fit.status, fit.draws["beta"].shape
        ('ok', (4, 2500))
    """
    drop_code_if_changed(model)
    method, path = as_method(method), _checkpoint_path(checkpoint)
    allowed = PARTICLE_SAMPLERS if method.is_random else SAMPLERS
    require_known(
        "algorithm", [algorithm := algorithm or allowed[0]], allowed, f"For method {method.name!r}"
    )
    tuning = {"target_accept": target_accept, "max_tree_depth": max_tree_depth}
    settings = settings_for(
        algorithm, seed, starts=starts, chains=chains, warmup=warmup, draws=draws, **tuning
    )
    if algorithm not in SAMPLERS:
        warn_unused([name for name in tuning if tuning[name] != DEFAULTS["nuts"][name]], algorithm)
        del settings["target_accept"], settings["max_tree_depth"]
    likelihood = bind(model, data, method)
    density = build_density(likelihood, _require_priors(priors), start, fixed)
    job = Job(method, settings, checkpoint=path, progress=progress)
    return finish_fit(_fit_on_best_device(likelihood, density, job, surrogate), density.space)
