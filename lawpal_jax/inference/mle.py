"""Maximum likelihood."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import IdentityTransform

from lawpal_jax.errors import require_count
from lawpal_jax.inference.diagnostics import Verdict
from lawpal_jax.inference.methods import Bound, Method, as_method, bind
from lawpal_jax.inference.optimise import LBFGS, Laplace, Point, Summit, curvature_at, laplace
from lawpal_jax.inference.pointwise import excess_findings, refilter
from lawpal_jax.inference.provenance import announce, record_settings
from lawpal_jax.inference.results import MleFit, parameter_labels
from lawpal_jax.inference.starts import MOST_RETRIES, jittered, search, valid_points
from lawpal_jax.inference.target import Target, likelihood_target, position_of
from lawpal_jax.model.parameters import as_parameter
from lawpal_jax.model.scope import Arrays

APPROXIMATE_DRAWS = 1000
# Converged means that a Newton step would gain less than this in log-likelihood.
LARGEST_SHORTFALL = 0.01
# On a log or logit scale, a flat direction this far out has run into its bound.
_AT_BOUND = 4.0


def bounded_entries(target: Target) -> np.ndarray:
    def is_bounded(name: str) -> bool:
        transform = biject_to(target.supports[name])
        return not isinstance(getattr(transform, "base_transform", transform), IdentityTransform)

    return np.array([is_bounded(name) for name in target.owners])


def judge_summit(target: Target, point: Point, normal: Laplace) -> Verdict:
    def names(entries: np.ndarray) -> str:
        return ", ".join(dict.fromkeys(np.array(target.owners)[entries]))

    at_bound = normal.flat & bounded_entries(target) & (np.abs(point.position) > _AT_BOUND)
    loose = normal.confounded | (normal.flat & ~at_bound)
    status, notes = "ok", []
    if at_bound.any():
        notes.append(
            f"The estimate lies at a bound in {names(at_bound)}: it has no standard error."
        )
    if loose.any():
        status = "not identified"
        notes.append(f"The data do not identify {names(loose)}. Fix one, or use a prior.")
    if normal.shortfall > LARGEST_SHORTFALL:
        status = "not converged"
        notes.append("The optimiser stopped short of a maximum. Try more iterations or starts.")
    return Verdict(status, notes)


def on_natural_scale(target: Target, position: Array, offsets: Array) -> tuple[Arrays, Array]:
    """Values at the position and at each offset from it, and the Jacobian at the position."""

    def flat(position: Array) -> Array:
        values = target.constrain(position)
        return jnp.concatenate([values[name].ravel() for name, _ in target.layout])

    positions = jnp.concatenate([position[None], position + offsets])
    return jax.vmap(target.constrain)(positions), jax.jacfwd(flat)(position)


_on_natural_scale = jax.jit(on_natural_scale)


def standard_errors(
    target: Target, estimate: Mapping[str, np.ndarray], jacobian: np.ndarray, normal: Laplace
) -> tuple[dict[str, dict[str, np.ndarray]], np.ndarray]:
    """The delta method. Returns the summary's columns, and the covariance."""
    root = jacobian @ normal.factor
    root[np.any(jacobian[:, normal.flat | normal.confounded] != 0, axis=1)] = np.nan
    covariance = root @ root.T
    sizes = [estimate[name].size for name, _ in target.layout]
    errors = np.split(np.sqrt(np.diag(covariance)), np.cumsum(sizes)[:-1])
    return {
        name: {"estimate": estimate[name], "se": error.reshape(estimate[name].shape)}
        for (name, _), error in zip(target.layout, errors, strict=True)
    }, covariance


def likelihood_findings(value: float, size: int) -> dict[str, Any]:
    return {"log_likelihood": float(value), "aic": 2 * size - 2 * float(value)}


def optimum_fit(
    bound: Bound,
    target: Target,
    method: Method,
    point: Point,
    normal: Laplace,
    verdict: Verdict,
    info: dict[str, Any],
    settings: dict[str, Any],
) -> MleFit:
    noise = np.random.default_rng(settings["seed"]).standard_normal(
        (APPROXIMATE_DRAWS, target.size)
    )
    values, jacobian = jax.device_get(
        _on_natural_scale(target, point.position, noise @ normal.factor.T)
    )
    estimate = {name: np.asarray(values[name][0]) for name, _ in target.layout}
    table, covariance = standard_errors(target, estimate, jacobian, normal)
    draws = {name: values[name][None, 1:] for name in estimate}
    return MleFit(
        model=bound.estimator.model,
        data=bound.data,
        method=method,
        fixed={name: np.asarray(value) for name, value in target.fixed.items()},
        status=verdict.status,
        warnings=verdict.warnings,
        draws=draws,
        statistics=table,
        labels=parameter_labels(bound.estimator.model, draws),
        info=likelihood_findings(point.value, target.size) | info,
        settings=settings,
        covariance=covariance,
    )


def start_candidates(
    target: Target, start: Mapping[str, Any], starts: int, seed: int
) -> np.ndarray:
    require_count("starts", starts, most=10_000)
    require_count("The seed", seed, least=0, most=2**32 - 1)
    centre = position_of(target, {name: as_parameter(name, value) for name, value in start.items()})
    return jittered(centre, starts + MOST_RETRIES, np.random.default_rng(seed))


def search_findings(summits: list[Summit]) -> dict[str, Any]:
    values = [float(summit.best.value) for summit in summits]
    return {"iterations": int(summits[0].iterations), "log_likelihood_by_start": values}


def fit_mle(
    model: Any,
    data: Any,
    start: Mapping[str, Any],
    *,
    fixed: Mapping[str, Any] | None = None,
    constraints: Mapping[str, Constraint] | None = None,
    method: str | Method = "lawpal",
    optimizer: Any = None,
    starts: int = 8,
    iterations: int | None = None,
    seed: int = 0,
) -> MleFit:
    """Maximise the likelihood with optax, from several starts.

    Args:
        model: The model.
        data: Its counts.
        start: A first value for each free parameter.
        fixed: The values of the other parameters.
        constraints: NumPyro supports. A parameter without one takes the model's.
        method: The likelihood.
        optimizer: Any optax optimiser. The default is L-BFGS.
        starts: How many searches to make: one from ``start``, and the rest from around it.
        iterations: The most in each search: by default 2,000, or 20,000 with an ``optimizer``.
        seed: It places the other starts.
    """
    if iterations is None:
        iterations = 2000 if optimizer is None else 20_000
    require_count("iterations", iterations)
    method = as_method(method)
    bound = bind(model, data, method)
    target = likelihood_target(bound, start, fixed, constraints)
    points = valid_points(bound, target, start_candidates(target, start, starts, seed), starts)
    summits = search(target, points, LBFGS if optimizer is None else optimizer, iterations)
    best = summits[0].best
    normal = laplace(best, curvature_at(target, best.position), bounded_entries(target))
    verdict, info = judge_summit(target, best, normal), search_findings(summits)
    if method.name == "lawpal-gaussian":
        findings, notes = excess_findings(method, refilter(bound, target, best.position[None])[1])
        verdict, info = Verdict(verdict.status, verdict.warnings + notes), info | findings
    algorithm = "lbfgs" if optimizer is None else "optax"
    settings = record_settings(algorithm, seed, starts=starts, iterations=iterations)
    return announce(optimum_fit(bound, target, method, best, normal, verdict, info, settings))
