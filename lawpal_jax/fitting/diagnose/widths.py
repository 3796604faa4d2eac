"""Check whether a Poisson filter's intervals are too narrow, by comparing with the moment filter.

The Poisson and multinomial filters leave out the variance that demographic stochasticity builds up
in an epidemic, which is the randomness of individual infections and recoveries. The moment filter
includes it. So each parameter's sd is measured again under that filter, from finite differences of
its values, which compile in a fraction of its gradient's time. See docs/fitting.md.

The moment filter's optimum is not the fit's, so a few steps of Newton's method go there first:

    m    [size]         the centre, at first the fit's optimum                      centres
    A    [size size]    a square root of the covariance, at first the fit's         axes
    g    [size]         the gradient of the log density at m + A u, in u at u = 0   gradients
    C    [size size]    minus its Hessian there                                     curvatures
    R    [size size]    a square root of C^-1                                       roots

    A <- A R,    and then    m <- m + A R^T g

An entry's sd is the norm of its row of A. In a panel, R allows for the entries that are shared.
"""

from contextlib import suppress

import numpy as np

from lawpal_jax.errors import NARROW_INTERVALS_WARNING, InputError
from lawpal_jax.fitting.optimise.curvature import Matrices
from lawpal_jax.fitting.optimise.panel_curvature import (
    joint_covariance_roots,
    schur_complement,
    submatrices,
)
from lawpal_jax.fitting.records import Findings
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.evaluation import Evaluator
from lawpal_jax.fitting.thresholds import MAX_SD_RATIO
from lawpal_jax.likelihood.fast_path_check import check_fast_path
from lawpal_jax.likelihood.moment_estimators import MomentOptions, moment_estimator
from lawpal_jax.progress import waiting
from lawpal_jax.shapes import Float

# The step of the finite differences, in sds.
_STEP = 0.4
# One round moves the centre by at most this many sds, and rescales an axis by at most this factor.
_MAX_MOVE = 4.0
_MAX_RESCALING = 3.0
_MAX_ROUNDS = 5
# A round that moves less than this many sds is the last, unless an axis still needs to grow.
_SHORT_MOVE = 0.7
# The most work in a round, counted in entries of covariance matrices over all its steps and
# positions. That takes about ten seconds.
_MAX_WORK = 5e9
# The most entries in a position. A round evaluates about the square of that many positions.
_MAX_ENTRIES = 100
# For each cell, the low-rank filter costs as much as a full covariance of this many variables.
_WIDTH_OF_LOW_RANK = 150
_ADVICE = "Fit with method 'moment', or run check."


def lacks_demographic_variance(density: LogDensity) -> bool:
    """Whether the density's filter leaves out demographic stochasticity, having no covariance."""
    estimator = density.estimator
    is_filter = not (estimator.model.is_individual or estimator.is_random)
    return is_filter and not estimator.kernel.carries_covariance


def is_moment_filter_affordable(density: LogDensity) -> bool:
    """Whether the moment filter is cheap enough for the size^2 evaluations of one Hessian."""
    model, size = density.estimator.model, density.space.size
    width = model._values_per_step(density.aligned.constants) / model.substeps
    steps = len(density.aligned.timeline.start) * model.substeps
    work = size**2 * steps * width * min(width, _WIDTH_OF_LOW_RANK)
    return work < _MAX_WORK and size <= _MAX_ENTRIES


def _moment_evaluator(evaluator: Evaluator) -> Evaluator:
    """The same units' densities under the moment filter, without gradients."""
    check_fast_path(in_scalars=True)
    estimator = moment_estimator(evaluator.density().estimator.model, MomentOptions())
    return evaluator.replace_fields(has_gradient=False, estimator=estimator)


def prepare_width_check(evaluator: Evaluator) -> None:
    """Compile the moment filter ahead of the check, if the check will run."""
    if lacks_demographic_variance(evaluator.density()) and is_moment_filter_affordable(
        evaluator.density()
    ):
        _moment_evaluator(evaluator.take([0]))(np.zeros(evaluator.space.size))


def _gradient_and_curvature(
    evaluator: Evaluator, centres: np.ndarray, axes: Matrices
) -> tuple[Float[np.ndarray, "units size"], Matrices]:
    """The gradient and minus the Hessian along the columns of ``axes``, by central differences.

    They may not be finite. With d(a) the second difference along a, the curvature between two axes
    is (d(a + b) - d(a) - d(b)) / 2.
    """
    size = axes.shape[1]
    first, second = np.triu_indices(size, 1)
    moves = _STEP * np.hstack([axes.mT, axes.mT[:, first] + axes.mT[:, second]])
    values = evaluator(centres[:, None] + np.hstack([moves, -moves, 0 * moves[:, :1]])).value
    with np.errstate(invalid="ignore"):
        above, below = np.split(values[:, :-1] - values[:, -1:], 2, axis=1)
        second_differences = -(above + below) / _STEP**2
        curvatures = second_differences[:, None, :size] * np.eye(size)
        off_diagonal = (
            second_differences[:, size:]
            - second_differences[:, first]
            - second_differences[:, second]
        ) / 2
        curvatures[:, first, second] = curvatures[:, second, first] = off_diagonal
        gradients = (above - below)[:, :size] / (2 * _STEP)
    # The fit's covariance leaves out any direction that it could not identify, so some combinations
    # of the axes go nowhere. Give that null space a curvature of 1, so that it is not rescaled.
    unit_rows = axes / np.maximum(np.linalg.norm(axes, axis=2, keepdims=True), 1e-300)
    return gradients, curvatures + np.eye(size) - np.linalg.pinv(unit_rows, rtol=1e-9) @ unit_rows


def _inverse_roots(curvatures: Matrices) -> tuple[Matrices, np.ndarray]:
    """Square roots of the inverse curvatures, which rescale no axis by over ``_MAX_RESCALING``.

    The flag beside each says that no axis needed to grow by more than that.
    """
    values, vectors = np.linalg.eigh(curvatures)
    rescalings = np.clip(np.abs(values), _MAX_RESCALING**-2, _MAX_RESCALING**2) ** -0.5
    return vectors * rescalings[:, None], (np.abs(values) > _MAX_RESCALING**-2).all(1)


def sd_ratios(
    evaluator: Evaluator, centres: np.ndarray, factors: Matrices, is_shared: np.ndarray
) -> Float[np.ndarray, "units size"]:
    """Each entry's sd under ``evaluator``, divided by its sd under the covariance root ``factors``.

    The first is measured at ``evaluator``'s optimum, by Newton's method from ``centres``. A unit's
    ratios are NaN if no finite curvature was found.
    """
    centres, axes, units = centres.astype(float), factors.copy(), np.arange(len(centres))
    is_measured = np.zeros(len(units), bool)
    # A panel's units move together, so each takes the largest flag or length among them all.
    pooled = (lambda values: np.full_like(values, values.max())) if is_shared.any() else np.asarray
    for _ in range(_MAX_ROUNDS):
        gradients, curvatures = _gradient_and_curvature(
            evaluator.take(units), centres[units], axes[units]
        )
        is_finite = ~pooled(~np.isfinite(curvatures).all((1, 2)))
        if not (units := units[is_finite]).size:
            break
        # Invert the block of unshared entries, and then the shared ones' Schur complement.
        local_roots, is_unclipped = _inverse_roots(
            submatrices(curvatures[is_finite], ~is_shared, ~is_shared)
        )
        response, complement = schur_complement(curvatures[is_finite], local_roots, is_shared)
        shared_root, is_shared_unclipped = _inverse_roots(complement)
        roots = joint_covariance_roots(local_roots, response, shared_root, is_shared)
        axes[units] = axes[units] @ roots
        moves = (gradients[is_finite, None] @ roots)[:, 0]
        moves[:, is_shared] = moves[:, is_shared].sum(0)
        lengths = pooled(np.linalg.norm(moves, axis=1))
        is_measured[units] = True
        moves /= np.maximum(lengths / _MAX_MOVE, 1.0)[:, None]
        centres[units] += (axes[units] @ moves[..., None])[..., 0]
        goes_on = pooled((lengths >= _SHORT_MOVE) | ~(is_unclipped & is_shared_unclipped))
        if not (units := units[goes_on]).size:
            break
    new_sds, fit_sds = np.linalg.norm(axes, axis=2), np.linalg.norm(factors, axis=2)
    ratios = np.divide(new_sds, fit_sds, out=np.ones(new_sds.shape), where=new_sds * fit_sds > 0)
    return np.where(is_measured[:, None], ratios, np.nan)


def judge_widths(entry_paths: list[str], ratios: np.ndarray) -> tuple[Findings, list[str]]:
    """One unit's largest ratio of sds for each parameter, and a warning if any is too large."""
    if np.isnan(ratios).any():
        return {}, [
            "This method understates demographic stochasticity, and whether that narrows its "
            f"intervals could not be measured quickly. {_ADVICE}"
        ]
    widest = {
        path: float(ratios[np.equal(entry_paths, path)].max())
        for path in dict.fromkeys(entry_paths)
    }
    listed = ", ".join(
        f"{path} by {ratio:.2g}" for path, ratio in widest.items() if ratio >= MAX_SD_RATIO
    )
    note = (
        f"{NARROW_INTERVALS_WARNING}. This method understates demographic stochasticity. "
        f"Allowing for it multiplies the sd of {listed}. {_ADVICE}"
    )
    return {"sd_ratio_with_chance": widest}, [note] if listed else []


def moment_sd_ratios(
    evaluator: Evaluator, centres: np.ndarray, factors: Matrices, is_shared: np.ndarray
) -> Float[np.ndarray, "units size"] | None:
    """Each entry's sd under the moment filter, divided by its sd in the fit.

    ``factors`` are square roots of the fits' covariances. The result is None if the fit's method
    already includes demographic stochasticity, and NaN if the check would cost too much.
    """
    if not lacks_demographic_variance(evaluator.density()):
        return None
    if is_moment_filter_affordable(evaluator.density()):
        with suppress(InputError), waiting("Checking the intervals"):  # A huge model is refused.
            return sd_ratios(_moment_evaluator(evaluator), centres, factors, is_shared)
    return np.full(centres.shape, np.nan)
