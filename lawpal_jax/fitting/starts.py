"""Starting points for a search."""

from collections.abc import Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.maximise import Point, evaluate_compiled
from lawpal_jax.fitting.objective import Target, constrain_all, position_of
from lawpal_jax.likelihood.evaluation import why_impossible
from lawpal_jax.likelihood.methods import Bound

MOST_RETRIES = 100
PRIOR_DRAWS = 400


def jittered(centre: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The centre, and points scattered around it on the unconstrained scale."""
    noise = 0.5 * rng.standard_normal((count, len(centre)))
    noise[0] = 0
    return (centre + noise).astype(centre.dtype)


@jax.jit
def _prior_values(target: Target, position: Array) -> Array:
    return jax.vmap(target.log_prior)(position)


def prior_positions(target: Target, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rough draws from the prior, by a short Metropolis run from the origin.

    Only the prior's density is needed, so improper priors work and no sampler is compiled.
    """
    dtype = jnp.result_type(float)
    positions = rng.uniform(-2, 2, (count, target.size)).astype(dtype)
    values = np.nan_to_num(np.asarray(_prior_values(target, positions)), nan=-np.inf)
    for _ in range(min(60 * target.size, 1500)):
        proposals = positions.copy()
        moves = rng.standard_normal(count) * 10 ** rng.uniform(-1.5, 1.2, count)
        proposals[np.arange(count), rng.integers(target.size, size=count)] += moves
        proposed = np.asarray(_prior_values(target, proposals))
        accepted = proposed > values + np.log(rng.random(count))
        positions[accepted], values[accepted] = proposals[accepted], proposed[accepted]
    return positions


def posterior_candidates(
    target: Target, start: Mapping[str, Any] | None, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Prior draws. The first takes the values in ``start``, and every fourth lies near it."""
    candidates = prior_positions(target, max(count, PRIOR_DRAWS), rng)[:count]
    if start:
        drawn = jax.device_get(constrain_all(target, candidates[:1]))
        values = {n: np.broadcast_to(start.get(n, v[0]), v[0].shape) for n, v in drawn.items()}
        centre = position_of(target, {n: value.astype(float) for n, value in values.items()})
        candidates[::4] = jittered(centre, len(candidates[::4]), rng)
    return candidates


def refuse_start(bound: Bound, target: Target, position: np.ndarray, tries: int) -> NoReturn:
    values = {n: v[0] for n, v in jax.device_get(constrain_all(target, position[None])).items()}
    result = bound.estimator.details(target.fixed | values, bound.aligned, jax.random.key(0))
    try:
        reason = why_impossible(bound, result) or "The prior or the gradient is not finite."
    except InputError as error:
        reason = str(error)
    shown = ", ".join(f"{name}={np.round(value, 6)}" for name, value in values.items())
    raise InputError(f"No valid starting point in {tries} tries. At {shown}: {reason}")


def valid_points(bound: Bound, target: Target, candidates: np.ndarray, count: int) -> list[Point]:
    """The first ``count`` candidates at which the target and its gradient are finite."""
    points = []
    for candidate in candidates:
        point = evaluate_compiled(target, candidate)
        if np.isfinite(point.value):
            points.append(point)
        if len(points) == count:
            break
    if not points:
        refuse_start(bound, target, candidates[0], len(candidates))
    return points
