"""Maximum likelihood."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.distributions.constraints import Constraint

from lawpal_jax.errors import InputError, require_count, require_known
from lawpal_jax.fitting.laplace import bounded_entries, curvature_at, laplace
from lawpal_jax.fitting.maximise import LBFGS, Point, Summit, search
from lawpal_jax.fitting.mle.estimate import judge_summit, optimum_fit
from lawpal_jax.fitting.mle.if2 import run_if2
from lawpal_jax.fitting.objective import Target, constrain_all, likelihood_target, position_of
from lawpal_jax.fitting.pointwise import excess_findings, refilter
from lawpal_jax.fitting.provenance import announce, record_settings
from lawpal_jax.fitting.results.fit import MleFit, Verdict
from lawpal_jax.fitting.starts import MOST_RETRIES, jittered, refuse_start, valid_points
from lawpal_jax.likelihood.methods import Bound, Method, as_method, bind, surrogate_for
from lawpal_jax.likelihood.replicates import combine, replicate_terms
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.parameters import as_parameter

_WALK_SD = 0.02
LBFGS_DEFAULTS: dict[str, Any] = {"starts": 8, "iterations": 2000}
_ITERATIONS = {"lbfgs": LBFGS_DEFAULTS["iterations"], "optax": 20_000, "if2": 100}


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


def _by_gradient(
    bound: Bound,
    target: Target,
    method: Method,
    candidates: np.ndarray,
    optimizer: Any,
    settings: dict[str, Any],
) -> MleFit:
    points = valid_points(bound, target, candidates, settings["starts"])
    summits = search(target, points, optimizer, settings["iterations"])
    best = summits[0].best
    normal = laplace(best, curvature_at(target, best.position), bounded_entries(target))
    verdict, info = (
        judge_summit(target, best, normal, bounded_entries(target)),
        search_findings(summits),
    )
    if method.name == "lawpal-gaussian":
        findings, notes = excess_findings(method, refilter(bound, target, best.position[None])[1])
        verdict, info = Verdict(verdict.status, verdict.warnings + notes), info | findings
    return optimum_fit(bound, target, method, best, normal, verdict, info, settings)


def _walk_sds(target: Target, walk_sd: float | Mapping[str, float]) -> np.ndarray:
    given = walk_sd if isinstance(walk_sd, Mapping) else dict.fromkeys(target.owners, walk_sd)
    require_known("free parameter", given, dict(target.layout), "walk_sd")
    sds = np.array([given.get(name, _WALK_SD) for name in target.owners], dtype=float)
    if not np.all((sds > 0) & (sds < np.inf)):
        raise InputError(f"walk_sd must be positive, not {walk_sd}.")
    return sds


def _after_if2(
    bound: Bound,
    target: Target,
    guide: Target,
    method: Method,
    ends: np.ndarray,
    traces: np.ndarray,
    settings: dict[str, Any],
) -> MleFit:
    """Score each search's end afresh. The surrogate's curvature gives the standard errors."""
    values, key = jax.device_get(constrain_all(target, ends)), jax.random.key(settings["seed"])
    scores = [
        combine(replicate_terms(bound, target.fixed | nth(values, row), key, 10).sum(1))
        for row in range(len(ends))
    ]
    best = int(np.argmax([score.log_likelihood for score in scores]))
    if scores[best].log_likelihood == -np.inf:
        refuse_start(bound, target, ends[best], traces.size)
    point = Point(ends[best], scores[best].log_likelihood, np.zeros(target.size))
    normal = laplace(point, curvature_at(guide, point.position), bounded_entries(target))
    status, notes = judge_summit(
        target, point, normal._replace(shortfall=0.0), bounded_entries(target)
    )
    span = max(traces.shape[1] // 8, 2)
    last, before = traces[best, -span:], traces[best, -2 * span : -span]
    with np.errstate(invalid="ignore"):
        is_level = len(before) and last.mean() - before.mean() < 2 + 3 * last.std() / np.sqrt(span)
    if not is_level:
        status = "not converged"
        notes.append("The likelihood was still rising in IF2's last passes. Use more iterations.")
    info = {
        "log_likelihood_se": scores[best].se,
        "log_likelihood_by_start": [score.log_likelihood for score in scores],
        "log_likelihood_by_pass": traces[best],
    }
    return optimum_fit(bound, target, method, point, normal, Verdict(status, notes), info, settings)


def fit_mle(
    model: Any,
    data: Any,
    start: Mapping[str, Any],
    *,
    fixed: Mapping[str, Any] | None = None,
    constraints: Mapping[str, Constraint] | None = None,
    method: str | Method = "lawpal",
    optimizer: Any = None,
    starts: int | None = None,
    iterations: int | None = None,
    walk_sd: float | Mapping[str, float] = _WALK_SD,
    surrogate: str | Method | None = None,
    checkpoint: str | Path | None = None,
    seed: int = 0,
    progress: bool = True,
) -> MleFit:
    """Maximise the likelihood from several starts: with optax, or for a particle method with IF2.

    Args:
        model: The model.
        data: Its counts.
        start: A first value for each free parameter.
        fixed: The values of the other parameters.
        constraints: NumPyro supports. A parameter without one takes the model's.
        method: The likelihood.
        optimizer: Any optax optimiser. The default is L-BFGS.
        starts: How many searches to make: one from ``start``, and the rest from around it.
            By default 8, or 2 for IF2.
        iterations: The most in each search: by default 2,000, or 20,000 with an ``optimizer``,
            or 100 passes of IF2.
        walk_sd: For IF2: the first sd of each step's perturbation, on the unconstrained scale.
        surrogate: For IF2: the deterministic method whose curvature gives the standard errors.
        checkpoint: For IF2: a file that keeps its progress. The same call resumes from it.
        seed: It places the other starts, and drives IF2.
        progress: Whether IF2 shows a bar on standard error.
    """
    method = as_method(method)
    if method.is_random and optimizer is not None:
        raise InputError(f"Method {method.name!r} has no gradient for an optimizer to use.")
    if not method.is_random and (surrogate is not None or checkpoint is not None):
        raise InputError("surrogate and checkpoint are for particle methods.")
    algorithm = "if2" if method.is_random else "lbfgs" if optimizer is None else "optax"
    starts = (2 if method.is_random else LBFGS_DEFAULTS["starts"]) if starts is None else starts
    iterations = _ITERATIONS[algorithm] if iterations is None else iterations
    require_count("iterations", iterations)
    bound = bind(model, data, method)
    target = likelihood_target(bound, start, fixed, constraints)
    candidates = start_candidates(target, start, starts, seed)
    settings = record_settings(algorithm, seed, starts=starts, iterations=iterations)
    if not method.is_random:
        return announce(
            _by_gradient(bound, target, method, candidates, optimizer or LBFGS, settings)
        )
    guide_method, sds = surrogate_for(bound, surrogate), _walk_sds(target, walk_sd)
    guide = likelihood_target(bind(model, data, guide_method), start, fixed, constraints)
    # IF2 travels slowly, so its other starts lie nearer.
    nearby = candidates[0] + 0.2 * (candidates[:starts] - candidates[0])
    ends, traces = run_if2(bound, target, nearby, iterations, sds, seed, checkpoint, progress)
    settings |= {"surrogate": guide_method.name, "walk_sd": sds}
    return announce(_after_if2(bound, target, guide, method, ends, traces, settings))
