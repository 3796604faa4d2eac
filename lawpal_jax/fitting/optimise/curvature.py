"""The curvature at each unit's optimum, and the Laplace approximation from it.

The curvature H is minus the Hessian of the log density. The Laplace approximation is the normal
distribution with covariance H^-1, kept to the directions that the data identify.

    g   gradient       [size]
    H   matrices       [size, size]
    D   scales         diag(|H_ii|^-1/2), with 0 for a flat entry
    V   eigenvectors   of D H D, whose unit diagonal makes the parameters' scales irrelevant
    w   eigenvalues    of D H D
    F   factor         D V diag(w^-1/2), with 0 in each column that is not identified

If every direction is identified, F F^T = H^-1, and a Newton step would gain g^T H^-1 g / 2 in log
density. That is ``newton_gain``, or half the square of the Newton decrement.
"""

from typing import NamedTuple

import numpy as np

from lawpal_jax.fitting.optimise.ridges import are_ridges
from lawpal_jax.fitting.target.evaluation import Point, Surface
from lawpal_jax.fitting.thresholds import MAX_MEANINGFUL_SD
from lawpal_jax.shapes import Bool, Float

# How far to move off a kink, in widths of a finite difference.
_KINK_OFFSET = 30.0
# An entry is confounded if the squares of its parts in unidentified eigenvectors sum to more.
_MIN_CONFOUNDED_SHARE = 1e-3
# An eigenvalue of D H D below this marks a saddle. One between this and 0 counts as 0.
_SADDLE_EIGENVALUE = -1e-3
Matrices = Float[np.ndarray, "units size size"]


def diagonals(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def scale_rows_and_columns(matrices: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """D M D for each matrix M, where D is the diagonal matrix of ``scales``."""
    return matrices * scales[..., :, None] * scales[..., None, :]


def curvature(
    surface: Surface,
    positions: Float[np.ndarray, "units size"],
    rough_diagonal: np.ndarray | None = None,
) -> Matrices:
    """Minus the Hessian at each unit's position, by central differences of the exact gradient.

    That reuses compiled code, where second-order autodiff would compile the filter again at several
    times the size. A first pass finds the diagonal, which sets the widths of the second. Passing
    ``rough_diagonal`` saves the first.

    An optimum can lie on a kink, where the gradient jumps. Differences across it would give
    standard errors that are far too small, so the curvature is then that of one side.
    """
    size = positions.shape[1]
    eps = float(np.finfo(positions.dtype).eps)

    def differences(units: np.ndarray, centres: np.ndarray, widths: np.ndarray) -> Matrices:
        steps = widths[:, :, None] * np.eye(size)
        gradients = surface(centres[:, None] + np.hstack([-steps, steps]), units[:, None]).gradient
        return (gradients[:, :size] - gradients[:, size:]).astype(float) / (2 * widths[:, :, None])

    units = np.arange(len(positions))
    widths = eps**0.4 * np.maximum(np.abs(positions), 1.0)
    if rough_diagonal is None:
        rough_diagonal = diagonals(differences(units, positions, widths))
    # The second pass steps by a small fraction of each conditional sd. The step is at most 100
    # times the first pass's, and is long enough not to be lost in the position's rounding.
    sds = np.maximum(np.abs(rough_diagonal), 1e-30) ** -0.5
    widths = np.maximum(np.minimum(eps**0.2 * sds, 100 * widths), 100 * eps * np.abs(positions))
    matrices = differences(units, positions, widths)
    # Differences across a kink are far from symmetric, so those units are measured again beside it.
    asymmetry = scale_rows_and_columns(
        np.abs(matrices - matrices.mT), (np.abs(diagonals(matrices)) + 1e-3) ** -0.5
    )
    if (kinked := units[(asymmetry > max(0.01, 1000 * eps**0.5)).any((1, 2))]).size:
        # A fixed direction with no pattern, which is unlikely to run along the kink.
        arbitrary_direction = np.sin(1.0 + np.arange(size) ** 2)
        offset = _KINK_OFFSET * arbitrary_direction * widths[kinked]
        matrices[kinked] = differences(kinked, positions[kinked] + offset, widths[kinked])
    return (matrices + matrices.mT) / 2


def covariance_root(matrices: np.ndarray) -> np.ndarray:
    """A square root of the inverse of each curvature, which is made positive definite first.

    After scaling to a unit diagonal, each eigenvalue is replaced by its absolute value, or by 1e-8
    if that is more. Unlike ``laplace``, this keeps every direction.
    """
    scales = np.maximum(np.abs(diagonals(matrices)), 1e-8) ** -0.5
    eigenvalues, eigenvectors = np.linalg.eigh(scale_rows_and_columns(matrices, scales))
    positive_eigenvalues = np.maximum(np.abs(eigenvalues), 1e-8)
    return scales[..., None] * eigenvectors / np.sqrt(positive_eigenvalues)[..., None, :]


class Laplace(NamedTuple):
    """The normal approximation at each optimum, within the directions that the data identify."""

    factor: Matrices
    """A square root F of the covariance F F^T. An unidentified direction has a column of zeros."""
    flat: Bool[np.ndarray, "units size"]
    """Whether the density barely depends on each entry."""
    confounded: Bool[np.ndarray, "units size"]
    """Whether each entry can be traded against others at no cost in density."""
    newton_gain: Float[np.ndarray, " units"]
    """How much higher a Newton step predicts the true optimum to be. Infinite on a saddle."""

    def take(self, index: object) -> "Laplace":
        return Laplace(*(column[index] for column in self))  # type: ignore[call-overload]


def laplace(points: Point, matrices: Matrices, is_bounded: Bool[np.ndarray, " size"]) -> Laplace:
    """Build the Laplace approximation from each unit's point and its curvature."""
    eps = np.finfo(points.position.dtype).eps
    gradient = points.gradient.astype(float)[:, None]
    diagonal = np.abs(diagonals(matrices))
    identity = np.eye(len(is_bounded))
    # Only a log or logit scale says how wide is too wide. Other entries must be all but constant.
    flat = diagonal <= np.where(is_bounded, MAX_MEANINGFUL_SD**-2, 1e-20)
    scales = np.where(flat, 0.0, np.maximum(diagonal, 1e-300) ** -0.5)
    # A flat entry gets a 1 on the diagonal, so that it is not also counted as confounded.
    eigenvalues, eigenvectors = np.linalg.eigh(
        scale_rows_and_columns(matrices, scales) + identity * flat[:, None]
    )
    # An eigenvalue below this counts as 0. It is about 2e-7 in float64, and 2e-3 in float32.
    tolerance = 2 * eps**0.45
    axes = scales[..., None] * eigenvectors
    factor = axes * np.maximum(eigenvalues, tolerance)[:, None] ** -0.5
    is_ridge = are_ridges(factor, points.position, is_bounded)
    is_identified = ((eigenvalues > tolerance) & ~is_ridge)[:, None]
    # Newton's gain is undefined without curvature, but a gradient there still means that the search
    # stopped short. So an unidentified direction adds the square of its scaled gradient, and a flat
    # entry adds the gain from a move of 1.
    gains = np.where(is_identified, (gradient @ factor) ** 2 / 2, (gradient @ axes) ** 2)
    gain = (gains + np.abs(gradient) * flat[:, None]).sum((1, 2))
    confounded = np.sum(eigenvectors**2 * ~is_identified, axis=2) > _MIN_CONFOUNDED_SHARE
    is_saddle = (eigenvalues < _SADDLE_EIGENVALUE).any(1)
    return Laplace(factor * is_identified, flat, confounded, np.where(is_saddle, np.inf, gain))
