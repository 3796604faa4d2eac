"""Whether chance in the epidemic, which the Poisson filters leave out, would widen the intervals.

The moment filter includes that chance. Only its values are used, since they compile in a fraction
of its gradient's time.
"""

from contextlib import suppress

import numpy as np

from lawpal_jax.errors import NARROW, InputError
from lawpal_jax.fitting.optimise.curvature import Matrices
from lawpal_jax.fitting.optimise.sharing import block, eliminated, joined_roots
from lawpal_jax.fitting.records import Findings
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.evaluation import Evaluator
from lawpal_jax.fitting.thresholds import TOO_NARROW
from lawpal_jax.likelihood.moment_estimators import MomentOptions, moment_estimator
from lawpal_jax.likelihood.rehearsal import check_fast_path
from lawpal_jax.progress import waiting
from lawpal_jax.shapes import Float

# In sds: the step of the differences, and the furthest that a round moves or stretches.
_STEP, _LONGEST_MOVE, _MOST_RESCALING = 0.4, 4.0, 3.0
# A round that moves less than this many sds is the last.
_MOST_ROUNDS, _SHORT_MOVE = 5, 0.7
# In entries of covariance matrices, over a round's steps and positions: about ten seconds.
_MOST_WORK, _MOST_ENTRIES = 5e9, 100
# The low-rank filter costs as much for each cell as a full covariance of this width.
_WIDTH_OF_LOW_RANK = 150
_ADVICE = "Fit with method 'moment', or run check."


def leaves_out_chance(density: LogDensity) -> bool:
    estimator = density.estimator
    is_filter = not (estimator.model.is_individual or estimator.is_random)
    return is_filter and not estimator.kernel.carries_covariance


def is_affordable(density: LogDensity) -> bool:
    model, size = density.estimator.model, density.space.size
    width = model._values_per_step(density.aligned.constants) / model.substeps
    steps = len(density.aligned.timeline.start) * model.substeps
    work = size**2 * steps * width * min(width, _WIDTH_OF_LOW_RANK)
    return work < _MOST_WORK and size <= _MOST_ENTRIES


def _moment_evaluator(evaluator: Evaluator) -> Evaluator:
    check_fast_path(in_scalars=True)
    estimator = moment_estimator(evaluator.density().estimator.model, MomentOptions())
    return evaluator.changed(has_gradient=False, estimator=estimator)


def prepare_width_check(evaluator: Evaluator) -> None:
    if leaves_out_chance(evaluator.density()) and is_affordable(evaluator.density()):
        _moment_evaluator(evaluator.take([0]))(np.zeros(evaluator.space.size))


def _gradient_and_curvature(
    evaluator: Evaluator, centres: np.ndarray, axes: Matrices
) -> tuple[Float[np.ndarray, "units size"], Matrices]:
    """The slope and the curvature along the columns of ``axes``. They may not be finite."""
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
    # A combination of the axes that goes nowhere is one that the fit left out. It needs no stretch.
    unit_rows = axes / np.maximum(np.linalg.norm(axes, axis=2, keepdims=True), 1e-300)
    return gradients, curvatures + np.eye(size) - np.linalg.pinv(unit_rows, rtol=1e-9) @ unit_rows


def _inverse_roots(curvatures: Matrices) -> tuple[Matrices, np.ndarray]:
    """Within the most stretch. Also says of each whether it needed no more than that."""
    values, vectors = np.linalg.eigh(curvatures)
    rescalings = np.clip(np.abs(values), _MOST_RESCALING**-2, _MOST_RESCALING**2) ** -0.5
    return vectors * rescalings[:, None], (np.abs(values) > _MOST_RESCALING**-2).all(1)


def sd_ratios(
    evaluator: Evaluator, centres: np.ndarray, factors: Matrices, is_shared: np.ndarray
) -> Float[np.ndarray, "units size"]:
    """Each entry's sd by ``evaluator``, over its sd by ``factors``. NaN where none was measured.

    The axes follow the curvature to that density's own optimum, where they are its sds.
    """
    centres, axes, units = centres.astype(float), factors.copy(), np.arange(len(centres))
    is_measured = np.zeros(len(units), bool)
    # Units that share an entry move together, so what holds for one holds for all.
    pooled = (lambda values: np.full_like(values, values.max())) if is_shared.any() else np.asarray
    for _ in range(_MOST_ROUNDS):
        gradients, curvatures = _gradient_and_curvature(
            evaluator.take(units), centres[units], axes[units]
        )
        is_finite = ~pooled(~np.isfinite(curvatures).all((1, 2)))
        if not (units := units[is_finite]).size:
            break
        local_roots, is_unclipped = _inverse_roots(
            block(curvatures[is_finite], ~is_shared, ~is_shared)
        )
        response, complement = eliminated(curvatures[is_finite], local_roots, is_shared)
        shared_root, is_shared_unclipped = _inverse_roots(complement)
        roots = joined_roots(local_roots, response, shared_root, is_shared)
        axes[units], moves = axes[units] @ roots, (gradients[is_finite, None] @ roots)[:, 0]
        moves[:, is_shared] = moves[:, is_shared].sum(0)
        lengths, is_measured[units] = pooled(np.linalg.norm(moves, axis=1)), True
        moves /= np.maximum(lengths / _LONGEST_MOVE, 1.0)[:, None]
        centres[units] += (axes[units] @ moves[..., None])[..., 0]
        if not (
            units := units[pooled((lengths >= _SHORT_MOVE) | ~(is_unclipped & is_shared_unclipped))]
        ).size:
            break
    new_sds, fit_sds = np.linalg.norm(axes, axis=2), np.linalg.norm(factors, axis=2)
    ratios = np.divide(new_sds, fit_sds, out=np.ones(new_sds.shape), where=new_sds * fit_sds > 0)
    return np.where(is_measured[:, None], ratios, np.nan)


def judge_widths(entry_paths: list[str], ratios: np.ndarray) -> tuple[Findings, list[str]]:
    if np.isnan(ratios).any():
        return {}, [
            "This method leaves out chance in the epidemic, and whether that narrows its "
            f"intervals could not be measured quickly. {_ADVICE}"
        ]
    widest = {
        path: float(ratios[np.equal(entry_paths, path)].max())
        for path in dict.fromkeys(entry_paths)
    }
    listed = ", ".join(
        f"{path} by {ratio:.2g}" for path, ratio in widest.items() if ratio >= TOO_NARROW
    )
    note = (
        f"{NARROW}. This method leaves out chance in the epidemic, "
        f"which multiplies the sd of {listed}. {_ADVICE}"
    )
    return {"sd_ratio_with_chance": widest}, [note] if listed else []


def moment_sd_ratios(
    evaluator: Evaluator, centres: np.ndarray, factors: Matrices, is_shared: np.ndarray
) -> Float[np.ndarray, "units size"] | None:
    """None if the method has chance already. ``factors`` are roots of the fits' covariances."""
    if not leaves_out_chance(evaluator.density()):
        return None
    if is_affordable(evaluator.density()):
        with suppress(InputError), waiting("Checking the intervals"):  # It may be too large.
            return sd_ratios(_moment_evaluator(evaluator), centres, factors, is_shared)
    return np.full(centres.shape, np.nan)
