"""Choose the starting points of a search. Arrays have an axis of units, and then one of starts.

``candidates_for`` proposes more positions than are needed, and ``valid_starts`` keeps the first at
which the data are possible. ``wider_starts`` is for a second search, after a poor first one.
"""

import jax
import numpy as np

from lawpal_jax.data.counts import Counts
from lawpal_jax.errors import InputError
from lawpal_jax.fitting.optimise.continuation import fit_on_prefixes, possible_steps
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.evaluation import Evaluator, Point
from lawpal_jax.fitting.target.prior_draws import prior_draws_by_seed
from lawpal_jax.fitting.target.space import ParameterSpace, constrain_all
from lawpal_jax.likelihood.evaluation import why_impossible
from lawpal_jax.likelihood.methods import Likelihood
from lawpal_jax.numerics.trees import from_paths
from lawpal_jax.shapes import Float

# Extra candidates, to replace those at which the data are impossible.
_SPARE_CANDIDATES = 100
# The sd of the scatter for a first search and for a wider one, in units of ``jitter_scales``.
_NEAR_SD, _WIDE_SD = 0.5, 2.5
# A wider search evaluates this many scattered points, and starts from the best few.
_WIDE_POINTS = 200
_WIDE_POINTS_KEPT = 4


def jitter_scales(space: ParameterSpace, centres: np.ndarray) -> np.ndarray:
    """The size of a modest move in each entry.

    It is 1 on a log or logit scale. An unbounded entry has no natural scale, so there it is the
    value nearest to 1 between a tenth of the entry's magnitude and the whole of it. At 0 it is 1.
    """
    magnitude = np.where(centres == 0, 1.0, np.abs(centres))
    return np.where(space.is_bounded, 1.0, np.clip(1.0, magnitude / 10, magnitude))


def _scatter_around(
    space: ParameterSpace, centres: np.ndarray, seeds: np.ndarray, count: int, sd: float
) -> Float[np.ndarray, "units count size"]:
    """``count`` positions for each unit: its centre, and then normal draws around that."""
    distinct_seeds, seed_of_unit = np.unique(seeds, return_inverse=True)
    drawn = [
        np.random.default_rng(seed).standard_normal((count, space.size)) for seed in distinct_seeds
    ]
    noise = sd * jitter_scales(space, centres)[:, None] * np.array(drawn)[seed_of_unit]
    noise[:, 0] = 0
    return (centres[:, None] + noise).astype(centres.dtype)


def candidates_for(
    space: ParameterSpace, centres: np.ndarray, seeds: np.ndarray, starts: int
) -> Float[np.ndarray, "units candidates size"]:
    """Candidate starts for each unit, with some to spare. The first is the unit's given start.

    Without priors, the others are scattered around it. With priors, three in four are draws from
    the prior, or all of them if no starting value was given. NaN in ``centres`` marks a value that
    was not given, and a draw takes its place.
    """
    count = starts + _SPARE_CANDIDATES
    if not space.ordered_priors:
        return _scatter_around(space, centres, seeds, count, _NEAR_SD)
    drawn = prior_draws_by_seed(space, seeds.tolist(), count).positions
    is_given = ~np.isnan(centres)
    near = _scatter_around(space, np.where(is_given, centres, drawn[:, 0]), seeds, count, _NEAR_SD)
    drawn[is_given.any(1), ::4] = near[is_given.any(1), : -(-count // 4)]
    return drawn


def valid_starts(
    evaluator: Evaluator,
    candidates: Float[np.ndarray, "units candidates size"],
    count: int,
    is_free: np.ndarray | None = None,
) -> Point:
    """Each unit's first ``count`` candidates at which the density and its gradient are finite.

    If a unit has none, ``fit_on_prefixes`` looks for one, from the candidate that explains the most
    steps. A unit with fewer than ``count`` is padded with impossible points.
    """
    points = evaluator(candidates[:, :count])
    if not (short_of_starts := np.flatnonzero(np.isinf(points.value).any(1))).size:
        return points
    tried = evaluator.take(short_of_starts)(candidates[short_of_starts])
    if (without_start := np.flatnonzero(np.isinf(tried.value).all(1))).size:
        subset = evaluator.take(short_of_starts[without_start])
        positions = tried.position[without_start]
        longest_lasting = possible_steps(subset, positions).argmax(1)
        furthest = positions[np.arange(len(without_start)), longest_lasting]
        scales = jitter_scales(evaluator.space, furthest)
        tried.put((without_start, 0), subset(fit_on_prefixes(subset, furthest, scales, is_free)))
    order = np.argsort(np.isinf(tried.value), axis=1, kind="stable")[:, :count]
    points.put(short_of_starts, tried.take((np.arange(len(short_of_starts))[:, None], order)))
    return points


def wider_starts(evaluator: Evaluator, centres: np.ndarray, seeds: np.ndarray) -> Point:
    """Starts for a wider search: the best of a wide scatter, and two from ``fit_on_prefixes``.

    Those two begin at the centre, and at the best point of the scatter.
    """
    scatter = evaluator(_scatter_around(evaluator.space, centres, seeds, _WIDE_POINTS, _WIDE_SD))
    order = np.argsort(-scatter.value, axis=1)[:, :_WIDE_POINTS_KEPT]
    best = scatter.position[np.arange(len(centres))[:, None], order]
    scales = jitter_scales(evaluator.space, centres)
    from_prefixes = [
        fit_on_prefixes(evaluator, origin, scales)[:, None] for origin in (centres, best[:, 0])
    ]
    return evaluator(np.concatenate([best, *from_prefixes], axis=1))


def no_valid_start_error(
    density: LogDensity, data: Counts, position: np.ndarray, tries: int
) -> InputError:
    """The error for a fit with no valid start. It says why the density is 0 at ``position``."""
    leaves = constrain_all(density.space, position)
    params = density.fixed | from_paths(density.space.structure, leaves)
    result = density.estimator.details(params, density.aligned, jax.random.key(0))
    try:
        reason = why_impossible(Likelihood(density.estimator, data, density.aligned), result)
    except InputError as error:
        reason = str(error)
    shown = ", ".join(f"{path}={np.round(value, 6)}" for path, value in leaves.items())
    reason = reason or "The prior or the gradient is not finite."
    return InputError(f"No valid starting point in {tries} tries. At {shown}: {reason}")
