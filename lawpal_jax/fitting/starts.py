"""Starting points for a search."""

from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.maximise import Point, evaluate_compiled
from lawpal_jax.fitting.objective import Objective, constrain_all, position_of
from lawpal_jax.likelihood.evaluation import why_impossible
from lawpal_jax.likelihood.methods import Likelihood
from lawpal_jax.model.parts import Parameters

MOST_RETRIES = 100
PRIOR_DRAWS = 400


def jittered(centre: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The centre, and points scattered around it on the unconstrained scale."""
    noise = 0.5 * rng.standard_normal((count, len(centre)))
    noise[0] = 0
    return (centre + noise).astype(centre.dtype)


@jax.jit
def _prior_values(objective: Objective, position: Array) -> Array:
    return jax.vmap(objective.log_prior)(position)


def prior_positions(objective: Objective, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rough draws from the prior, by a short Metropolis run from the origin.

    Only the prior's density is needed, so improper priors work and no sampler is compiled.
    """
    dtype = jnp.result_type(float)
    positions = rng.uniform(-2, 2, (count, objective.size)).astype(dtype)
    values = np.nan_to_num(np.asarray(_prior_values(objective, positions)), nan=-np.inf)
    for _ in range(min(60 * objective.size, 1500)):
        proposals = positions.copy()
        moves = rng.standard_normal(count) * 10 ** rng.uniform(-1.5, 1.2, count)
        proposals[np.arange(count), rng.integers(objective.size, size=count)] += moves
        proposed = np.asarray(_prior_values(objective, proposals))
        accepted = proposed > values + np.log(rng.random(count))
        positions[accepted], values[accepted] = proposals[accepted], proposed[accepted]
    return positions


def posterior_candidates(
    objective: Objective, start: Parameters | None, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Prior draws. The first takes the values in ``start``, and every fourth lies near it."""
    candidates = prior_positions(objective, max(count, PRIOR_DRAWS), rng)[:count]
    if start:
        drawn = jax.device_get(constrain_all(objective, candidates[:1]))
        values = {n: np.broadcast_to(start.get(n, v[0]), v[0].shape) for n, v in drawn.items()}
        centre = position_of(objective, {n: value.astype(float) for n, value in values.items()})
        candidates[::4] = jittered(centre, len(candidates[::4]), rng)
    return candidates


def refuse_start(
    likelihood: Likelihood, objective: Objective, position: np.ndarray, tries: int
) -> NoReturn:
    values = {n: v[0] for n, v in jax.device_get(constrain_all(objective, position[None])).items()}
    result = likelihood.estimator.details(
        objective.fixed | values, likelihood.aligned, jax.random.key(0)
    )
    try:
        reason = why_impossible(likelihood, result) or "The prior or the gradient is not finite."
    except InputError as error:
        reason = str(error)
    shown = ", ".join(f"{name}={np.round(value, 6)}" for name, value in values.items())
    raise InputError(f"No valid starting point in {tries} tries. At {shown}: {reason}")


def valid_points(
    likelihood: Likelihood, objective: Objective, candidates: np.ndarray, count: int
) -> list[Point]:
    """The first ``count`` candidates at which the objective and its gradient are finite."""
    points = []
    for candidate in candidates:
        point = evaluate_compiled(objective, candidate)
        if np.isfinite(point.value):
            points.append(point)
        if len(points) == count:
            break
    if not points:
        refuse_start(likelihood, objective, candidates[0], len(candidates))
    return points
