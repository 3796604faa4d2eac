"""The curvature of a panel, at a cost that is linear in the number of units.

Split a unit's curvature H into blocks for its local entries (l) and the shared ones (s). When the
shared entries move by ds, the unit's optimum moves by R ds, where R is its "response":

    R = -H_ll^-1 H_ls

Along that path the unit's curvature is the Schur complement H_ss + H_sl R. The panel's curvature S
in the shared entries is the sum of those over the units. If L L^T = H_ll^-1 and C C^T = S^-1, a
square root of one unit's covariance is

    [ L   R C ]
    [ 0    C  ]
"""

import numpy as np

from lawpal_jax.fitting.optimise.curvature import Matrices
from lawpal_jax.shapes import Float

Response = Float[np.ndarray, "units local shared"]


def submatrices(matrices: Matrices, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The submatrix of each unit's matrix at these rows and columns, given as boolean masks."""
    return matrices[:, rows][:, :, columns]


def schur_complement(
    matrices: Matrices, local_roots: Float[np.ndarray, "units local local"], is_shared: np.ndarray
) -> tuple[Response, Float[np.ndarray, "1 shared shared"]]:
    """Each unit's response R, and the panel's curvature S. ``local_roots`` holds each L."""
    cross_block = submatrices(matrices, ~is_shared, is_shared)
    response = -local_roots @ local_roots.mT @ cross_block
    complements = submatrices(matrices, is_shared, is_shared) + cross_block.mT @ response
    return response, complements.sum(0, keepdims=True)


def joint_covariance_roots(
    local_roots: np.ndarray, response: Response, shared_root: np.ndarray, is_shared: np.ndarray
) -> Matrices:
    """A square root of each unit's covariance, from its L and R and the panel's C.

    A column for a shared entry stands for the same move of the shared entries in every unit.
    """
    roots = np.zeros((len(response), len(is_shared), len(is_shared)))
    units, local, shared = np.arange(len(roots)), *map(np.flatnonzero, (~is_shared, is_shared))
    roots[np.ix_(units, local, local)] = local_roots
    roots[np.ix_(units, local, shared)] = response @ shared_root
    roots[np.ix_(units, shared, shared)] = shared_root
    return roots
