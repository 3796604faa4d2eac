"""The curvature at each unit's optimum, and the normal approximation from it."""

from typing import NamedTuple

import numpy as np

from lawpal_jax.fitting.optimise.ridges import are_ridges
from lawpal_jax.fitting.target.evaluation import Point, Surface
from lawpal_jax.fitting.thresholds import WIDEST_SD
from lawpal_jax.shapes import Bool, Float

# In widths of a difference: how far to move off a kink, in an arbitrary direction.
_KINK_OFFSET = 30.0
_MIN_CONFOUNDED_SHARE = 1e-3
_SADDLE_EIGENVALUE = -1e-3
Matrices = Float[np.ndarray, "units size size"]


def diagonals(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def scaled(matrices: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """With the rows and the columns each multiplied by the scales."""
    return matrices * scales[..., :, None] * scales[..., None, :]


def curvature(
    surface: Surface,
    positions: Float[np.ndarray, "units size"],
    rough_diagonal: np.ndarray | None = None,
) -> Matrices:
    """Minus the Hessian, by central differences of the exact gradient.

    That reuses compiled code, where second-order autodiff would compile the filter again at
    several times the size. An optimum can lie on a kink, where the gradient jumps. The curvature
    is then that of one side. A ``rough`` diagonal saves a first pass.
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
    # The second pass steps by a small fraction of each conditional sd.
    sds = np.maximum(np.abs(rough_diagonal), 1e-30) ** -0.5
    widths = np.maximum(np.minimum(eps**0.2 * sds, 100 * widths), 100 * eps * np.abs(positions))
    matrices = differences(units, positions, widths)
    # Differences across a kink are far from symmetric, so those are taken again beside it.
    asymmetry = scaled(np.abs(matrices - matrices.mT), (np.abs(diagonals(matrices)) + 1e-3) ** -0.5)
    if (kinked := units[(asymmetry > max(0.01, 1000 * eps**0.5)).any((1, 2))]).size:
        arbitrary_direction = np.sin(1.0 + np.arange(size) ** 2)
        offset = _KINK_OFFSET * arbitrary_direction * widths[kinked]
        matrices[kinked] = differences(kinked, positions[kinked] + offset, widths[kinked])
    return (matrices + matrices.mT) / 2


def covariance_root(matrices: np.ndarray) -> np.ndarray:
    """Invert a curvature. Where it is flat or wrong in sign, fall back on a modest scale."""
    scales = np.maximum(np.abs(diagonals(matrices)), 1e-8) ** -0.5
    eigenvalues, eigenvectors = np.linalg.eigh(scaled(matrices, scales))
    positive_eigenvalues = np.maximum(np.abs(eigenvalues), 1e-8)
    return scales[..., None] * eigenvectors / np.sqrt(positive_eigenvalues)[..., None, :]


class Laplace(NamedTuple):
    """The normal approximation at each optimum, within the directions that the data determine."""

    factor: Matrices
    """A square root of the covariance."""
    flat: Bool[np.ndarray, "units size"]
    """The density barely depends on this entry."""
    confounded: Bool[np.ndarray, "units size"]
    """This entry can be traded against others at no cost."""
    newton_gain: Float[np.ndarray, " units"]
    """How much higher a Newton step predicts the true optimum to be. Infinite on a saddle."""

    def take(self, index: object) -> "Laplace":
        return Laplace(*(column[index] for column in self))  # type: ignore[call-overload]


def laplace(points: Point, matrices: Matrices, is_bounded: np.ndarray) -> Laplace:
    eps = np.finfo(points.position.dtype).eps
    gradient = points.gradient.astype(float)[:, None]
    diagonal = np.abs(diagonals(matrices))
    identity = np.eye(len(is_bounded))
    # Only a log or logit scale has a natural unit.
    flat = diagonal <= np.where(is_bounded, WIDEST_SD**-2, 1e-20)
    scales = np.where(flat, 0.0, np.maximum(diagonal, 1e-300) ** -0.5)
    eigenvalues, eigenvectors = np.linalg.eigh(scaled(matrices, scales) + identity * flat[:, None])
    tolerance = 2 * eps**0.45
    axes = scales[..., None] * eigenvectors
    factor = axes * np.maximum(eigenvalues, tolerance)[:, None] ** -0.5
    is_ridge = are_ridges(factor, points.position, is_bounded)
    is_identified = ((eigenvalues > tolerance) & ~is_ridge)[:, None]
    gains = np.where(is_identified, (gradient @ factor) ** 2 / 2, (gradient @ axes) ** 2)
    gain = (gains + np.abs(gradient) * flat[:, None]).sum((1, 2))
    confounded = np.sum(eigenvectors**2 * ~is_identified, axis=2) > _MIN_CONFOUNDED_SHARE
    is_saddle = (eigenvalues < _SADDLE_EIGENVALUE).any(1)
    return Laplace(factor * is_identified, flat, confounded, np.where(is_saddle, np.inf, gain))
