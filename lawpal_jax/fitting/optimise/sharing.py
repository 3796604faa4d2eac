"""The algebra of units that share some entries, at a cost that is linear in the units.

Split a unit's curvature into blocks for its own entries (o) and the shared ones (s). When the
shared entries move, its optimum follows by the response -H_oo^-1 H_os. Along that path its
curvature is the Schur complement H_ss - H_so H_oo^-1 H_os, and the panel's is the sum of those.
"""

import numpy as np

from lawpal_jax.fitting.optimise.curvature import Matrices
from lawpal_jax.shapes import Float

Response = Float[np.ndarray, "units local shared"]


def block(matrices: Matrices, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return matrices[:, rows][:, :, columns]


def eliminated(
    matrices: Matrices, local_roots: Float[np.ndarray, "units local local"], is_shared: np.ndarray
) -> tuple[Response, Float[np.ndarray, "1 shared shared"]]:
    """The responses, and the panel's curvature. ``local_roots`` are square roots of H_oo^-1."""
    cross_block = block(matrices, ~is_shared, is_shared)
    response = -local_roots @ local_roots.mT @ cross_block
    complements = block(matrices, is_shared, is_shared) + cross_block.mT @ response
    return response, complements.sum(0, keepdims=True)


def joined_roots(
    local_roots: np.ndarray, response: Response, shared_root: np.ndarray, is_shared: np.ndarray
) -> Matrices:
    """A root of each unit's covariance. Its shared columns stand for the same moves in them all."""
    roots = np.zeros((len(response), len(is_shared), len(is_shared)))
    units, local, shared = np.arange(len(roots)), *map(np.flatnonzero, (~is_shared, is_shared))
    roots[np.ix_(units, local, local)] = local_roots
    roots[np.ix_(units, local, shared)] = response @ shared_root
    roots[np.ix_(units, shared, shared)] = shared_root
    return roots
