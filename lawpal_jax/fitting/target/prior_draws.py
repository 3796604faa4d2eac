"""Draw positions from the prior, as starting points and to compare with a posterior.

NumPy draws from the common families, which saves compiling NumPyro's samplers.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.special import ndtr, ndtri

from lawpal_jax.fitting.target.space import ParameterSpace, Shape, constrain_all, positions_of
from lawpal_jax.numerics.placement import host
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.shapes import Bool, Float

_Sampler = Callable[[np.random.Generator, Any, Shape], np.ndarray]


def _dirichlet(rng: np.random.Generator, prior: Any, shape: Shape) -> np.ndarray:
    weights = np.maximum(rng.gamma(prior.concentration, size=shape), np.finfo(np.float32).tiny)
    return weights / weights.sum(-1, keepdims=True)


_NUMPY_SAMPLERS: dict[type, _Sampler] = {
    dist.Normal: lambda rng, d, shape: rng.normal(d.loc, d.scale, shape),
    dist.LogNormal: lambda rng, d, shape: rng.lognormal(d.loc, d.scale, shape),
    dist.HalfNormal: lambda rng, d, shape: np.abs(rng.normal(0, d.scale, shape)),
    dist.Uniform: lambda rng, d, shape: rng.uniform(d.low, d.high, shape),
    dist.Beta: lambda rng, d, shape: rng.beta(d.concentration1, d.concentration0, shape),
    dist.Gamma: lambda rng, d, shape: rng.gamma(d.concentration, 1 / np.asarray(d.rate), shape),
    dist.Exponential: lambda rng, d, shape: rng.exponential(1 / np.asarray(d.rate), shape),
    dist.Dirichlet: _dirichlet,
}
_TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)


class PriorDraws(NamedTuple):
    """Positions drawn from the prior."""

    positions: Float[np.ndarray, "*batch size"]
    is_drawn: Bool[np.ndarray, " size"]
    """Which entries are true draws. The rest have improper priors, and are uniform on (-2, 2)."""


def _truncated_normal(rng: np.random.Generator, prior: Any, shape: Shape) -> np.ndarray:
    """Draw from a truncated normal by inverting its distribution function."""
    loc, scale = np.asarray(prior.base_dist.loc), np.asarray(prior.base_dist.scale)
    low, high = (
        (np.asarray(getattr(prior, end, default)) - loc) / scale
        for end, default in (("low", -np.inf), ("high", np.inf))
    )
    side = np.where(low > 0, -1.0, 1.0)  # Reflect into the lower tail, where ndtr is precise.
    cdf_at_low, cdf_at_high = ndtr(side * low), ndtr(side * high)
    return loc + scale * side * ndtri(cdf_at_low + (cdf_at_high - cdf_at_low) * rng.random(shape))


@program("draws from the prior", static=(1, 2), home=host, is_brief=True)
def _draw_by_numpyro(space: ParameterSpace, name: str, shape: Shape, seed: Array) -> Array:
    prior = space.priors[name]
    return prior.expand(shape[: len(shape) - prior.event_dim]).sample(jax.random.key(seed))


def _draw_leaf(
    space: ParameterSpace, name: str, prior: Any, shape: Shape, rng: np.random.Generator
) -> np.ndarray | None:
    """Draw an array of this shape from one leaf's prior. None if the prior cannot be sampled."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    if type(prior) in _NUMPY_SAMPLERS:
        return _NUMPY_SAMPLERS[type(prior)](rng, prior, shape)
    if isinstance(prior, _TRUNCATED) and type(prior.base_dist) is dist.Normal:
        return _truncated_normal(rng, prior, shape)
    try:
        seed = rng.integers(2**31, dtype=np.int32)
        return _draw_by_numpyro(space, name, shape, seed)
    except NotImplementedError:
        return None


def prior_draws_by_seed(space: ParameterSpace, seeds: Sequence[int], count: int) -> PriorDraws:
    """Draw ``count`` positions for each seed. They have an axis of seeds, and then one of draws."""
    generators = [*map(np.random.default_rng, seeds)]
    priors = space.priors
    proper = dict[str, Any]()
    for name, shape in space.shapes.items():
        drawn = [_draw_leaf(space, name, priors[name], (count, *shape), rng) for rng in generators]
        proper |= {} if drawn[0] is None else {name: np.concatenate(drawn)}  # type: ignore[arg-type]
    fallback = {}
    if len(proper) < len(priors):
        near_origin = [rng.uniform(-2, 2, (count, space.size)) for rng in generators]
        fallback = constrain_all(space, np.concatenate(near_origin))
    positions = positions_of(space, fallback | proper).reshape(len(seeds), count, -1)
    return PriorDraws(positions, np.isin(space.entry_paths, list(proper)))


def prior_draws(space: ParameterSpace, seed: int, count: int = 400) -> PriorDraws:
    (positions,), is_drawn = prior_draws_by_seed(space, [seed], count)
    return PriorDraws(positions, is_drawn)


def with_prior_medians(space: ParameterSpace, start: np.ndarray) -> np.ndarray:
    """Replace the NaN entries of a start, which were not given, by the medians of prior draws."""
    if not np.isnan(start).any():
        return start
    return np.where(np.isnan(start), np.median(prior_draws(space, 0).positions, 0), start)
