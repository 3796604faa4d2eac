"""The low-rank filter's covariance, which is never formed as a matrix, and its truncation.

The covariance is a diagonal, plus an excess that all the variables share, plus one for each block
b:

    P = D + U^T S U + sum_b V_b^T T_b V_b

    D   poisson             (1, variable)             the diagonal: PAL's Poisson variances
    U   shared.directions   (1, rank, variable)
    S   shared.weights      (1, rank, rank)
    V   local.directions    (block, row, variable)    over the block's variables alone
    T   local.weights       (block, row, row)

S and T are symmetric, and may have negative eigenvalues, since a count can vary less than a Poisson
one.

A prediction raises the rank of an excess X, which must then be truncated. With w for the layout's
``importance`` of each variable, and an orthonormal basis B, the truncation is

    directions = B diag(1 / w),        weights = B diag(w) X diag(w) B^T

For the blocks, B comes from fixed patterns. For the shared excess it comes from subspace iteration:
multiply a basis by diag(w) X diag(w), make it orthonormal, and repeat. That is smooth in the
parameters, whereas an eigendecomposition has no gradient at a tie. See docs/moment.md.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from lawpal_jax.filters.low_rank.layout import LowRankLayout
from lawpal_jax.filters.moment.packing import Key, Packing, Parts
from lawpal_jax.numerics.derivatives import transposed
from lawpal_jax.numerics.placement import full_precision
from lawpal_jax.shapes import Float

Rows = Float[Array, "block row variable"]
Square = Float[Array, "block row row"]
Vector = Float[Array, "block variable"]
# A bound on the rounding error in the inner product of two rows, in units of the last place.
_ROUNDING = 16
# Rounds of subspace iteration in each truncation.
_ROUNDS = 2
# The fixed basis's share in ``warm_start``. In trials, shares from 0.1 to 0.25 did equally well.
_FIXED_SHARE = 0.1
# ``_fade_unresolved`` halves a weight that is this many times the residual, unless it is above this
# share of all the weights. Less of either left the likelihood rough in trials, and more cost
# accuracy.
_RESIDUAL_MULTIPLE, _MAX_FADED_SHARE = 3.0, 0.03


class Excess(NamedTuple):
    """A symmetric matrix of low rank in each block: ``directions.T @ weights @ directions``.

    It is the covariance beyond the Poisson variances, and may have negative eigenvalues.
    """

    directions: Rows
    weights: Square
    basis: Rows
    """The orthonormal basis B of the last truncation. Updates change the directions, but not it."""

    def matvec(self, vector: Vector) -> Vector:
        """Multiply each block's matrix by that block's vector."""
        coordinates = jnp.einsum("brv,bv->br", self.directions, vector)
        return jnp.einsum(
            "br,brv->bv", jnp.einsum("brs,bs->br", self.weights, coordinates), self.directions
        )

    @property
    def variance(self) -> Vector:
        """The diagonal of each block's matrix."""
        return (self.weights @ self.directions * self.directions).sum(1)


class Covariance(NamedTuple):
    """The three parts of P, as at the top of this file."""

    poisson: Vector
    """The predicted mean of each variable that counts people or events, and 0 for the others."""
    shared: Excess | None = None
    """It has one block, with all the variables. It is None only to stand for a part of P."""
    local: Excess | None = None
    """The blocks' excess, or None unless the form's blocks have strata."""

    def matvec(self, layout: LowRankLayout, vector: Parts) -> Parts:
        """Multiply P by a vector, which is given and returned as named arrays."""
        packed = layout.whole.pack(vector)
        product = self.poisson * packed
        if self.shared is not None:
            product += self.shared.matvec(packed)
        if self.local is not None:
            product += layout.local_to_whole(self.local.matvec(layout.local.pack(vector)))
        return layout.whole.unpack(product)

    def variance(self, layout: LowRankLayout) -> Vector:
        """The diagonal of P, in the packing ``layout.whole``."""
        total = self.poisson if self.shared is None else self.poisson + self.shared.variance
        return total if self.local is None else total + layout.local_to_whole(self.local.variance)

    def map_directions(
        self, shared: Callable[[Vector], Vector], local: Callable[[Vector], Vector]
    ) -> "Covariance":
        """Apply one linear function to each shared direction, and another to each local one."""

        def apply(excess: Excess | None, function: Callable[[Vector], Vector]) -> Excess | None:
            return excess and excess._replace(
                directions=jax.vmap(function, 1, 1)(excess.directions)
            )

        return Covariance(self.poisson, apply(self.shared, shared), apply(self.local, local))


def move_poisson_to_directions(
    layout: LowRankLayout, covariance: Covariance, keys: Collection[Key]
) -> Covariance:
    """The same covariance, with these variables' Poisson variances moved into the excess.

    Each variable gets one more direction: a local one if there are any, and otherwise a shared one.
    The update treats the diagonal as independent between counts, so this is needed where a report
    reads several of these variables.
    """
    level = "shared" if covariance.local is None else "local"
    packing = layout.whole if level == "shared" else layout.local
    excess = getattr(covariance, level)
    columns = np.flatnonzero(packing.where(lambda key: key in keys))
    if not columns.size:
        return covariance
    variances = packing.pack(layout.whole.unpack(covariance.poisson))[:, columns]
    units = np.arange(packing.width) == columns[:, None]
    units = jnp.broadcast_to(1.0 * units, (packing.blocks, *units.shape))
    wider = excess._replace(
        directions=jnp.concatenate([excess.directions, units], axis=1),
        weights=jax.vmap(block_diag)(excess.weights, jax.vmap(jnp.diag)(variances)),
    )
    is_moved = layout.whole.where(lambda key: key in keys and key in packing.shapes)
    return covariance._replace(poisson=covariance.poisson * ~is_moved, **{level: wider})


def drop_added_directions(covariance: Covariance) -> Covariance:
    """Drop the directions that ``move_poisson_to_directions`` added, after the step's update."""

    def truncate(excess: Excess | None) -> Excess | None:
        if excess is None:
            return None
        rank = excess.basis.shape[1]
        return Excess(excess.directions[:, :rank], excess.weights[:, :rank, :rank], excess.basis)

    return Covariance(covariance.poisson, truncate(covariance.shared), truncate(covariance.local))


def fixed_basis(packing: Packing, rank: int) -> Rows:
    """Orthonormal rows that are the same in every step.

    They are random, but each moves whole compartments together, as the directions that matter do. A
    little noise in each cell keeps them independent even if there are more rows than arrays.
    """
    rng, sizes = np.random.default_rng(0), np.diff(packing.ends, prepend=0)
    by_compartment = np.repeat(
        rng.normal(size=(len(sizes), rank)) / np.sqrt(sizes)[:, None], sizes, 0
    )
    basis = np.linalg.qr(by_compartment + 1e-3 * rng.normal(size=by_compartment.shape))[0].T
    return jnp.broadcast_to(jnp.asarray(basis), (packing.blocks, rank, packing.width))


def warm_start(packing: Packing, last: Excess) -> Rows:
    """The rows from which ``truncated_sum`` starts: the last basis, and a little of a fixed one.

    Either alone makes the likelihood rough. As the leading directions turn over time, one of them
    becomes orthogonal to any fixed basis, and is then lost and found again chaotically. The last
    basis follows them, but it leaves nothing to hold directions of equal weight in place.
    """
    fixed = fixed_basis(packing, last.basis.shape[1])
    return (1 - _FIXED_SHARE) * last.basis + _FIXED_SHARE * fixed


def zero_excess(packing: Packing, rank: int) -> Excess:
    """An excess of 0 with this rank."""
    rows = fixed_basis(packing, rank)
    return Excess(jnp.zeros_like(rows), jnp.zeros((packing.blocks, rank, rank)), rows)


def inverse_cholesky(gram: Square, scales: Float[Array, "block row"]) -> Square:
    """The inverse Cholesky factor of a Gram matrix, which makes the rows behind it orthonormal.

    It is smooth in the matrix, as eigenvectors are not. The diagonal is first raised by the
    rounding error in numbers of size ``scales``. So a row that adds no more than that to the
    earlier rows comes out short, and is in effect left out.
    """
    identity = jnp.broadcast_to(jnp.eye(gram.shape[-1]), gram.shape)
    eps = jnp.finfo(gram.dtype).eps
    factor = jnp.linalg.cholesky(gram + identity * (_ROUNDING * eps * scales[:, None] + eps**4))
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)


@jax.custom_jvp
def _gram(rows: Rows) -> Square:
    """The inner products of every pair of rows, in each block."""
    return rows @ transposed(rows)


@_gram.defjvp
def _gram_jvp(primals: tuple[Rows], tangents: tuple[Rows]) -> tuple[Square, Square]:
    """Differentiate ``_gram``. By symmetry, one product with the long rows is enough."""
    with full_precision():
        half = tangents[0] @ transposed(primals[0])
    return _gram(*primals), half + transposed(half)


def _squared_lengths(gram: Square) -> Float[Array, "block row"]:
    """Each row's squared length, which is the diagonal of the Gram matrix."""
    return (gram * np.eye(gram.shape[-1])).sum(-1)


def _regularise(images: Rows, squared_lengths: Array, basis: Rows) -> Rows:
    """Scale one round's images to a total length of about 1, and add a little of the last basis.

    Where the excess has too few directions to fill the basis, the old rows then stay.
    """
    eps = jnp.finfo(images.dtype).eps
    size = squared_lengths.sum(-1)[:, None, None] + eps**2
    return images * jax.lax.rsqrt(size) + eps ** (1 / 3) * basis


def truncated_sum(rows: Rows, weights: Square, importance: Vector, rank: int) -> Excess:
    """Truncate ``rows.T @ weights @ rows`` to its leading directions, by subspace iteration.

    The rows must already be multiplied by the importance, and the first ``rank`` of them must be
    the ``warm_start``. Each basis is held as coefficients on the rows, so the rounds need only the
    rows' small Gram matrix, and are cheap.
    """
    gram = _gram(rows)
    squared_lengths, basis = _squared_lengths(gram)[:, None], jnp.eye(rank, rows.shape[1])[None]
    # The inner products of the basis with all the rows.
    projections = gram[:, :rank]
    for _ in range(_ROUNDS):
        images = projections @ weights
        images = _regularise(images, (images**2 * squared_lengths).sum(-1), basis)
        projections = images @ gram
        inverse = inverse_cholesky(
            projections @ transposed(images), (images**2 * squared_lengths).sum(-1)
        )
        basis, projections = inverse @ images, inverse @ projections
    return _excess_from_basis(
        basis @ rows, projections @ weights @ transposed(projections), importance
    )


Difference = Callable[[Vector], tuple[Vector, Vector]]
"""A difference of two symmetric matrices, as a function that multiplies a vector by each."""


def _apply_difference(operators: Difference, importance: Vector, basis: Rows) -> tuple[Rows, Rows]:
    """Multiply each row of a basis by the difference, and by the matrix that is subtracted.

    Both matrices are weighted by the importance on either side.
    """
    first, second = jax.vmap(operators, 1, 1)(importance[:, None] * basis)
    return importance[:, None] * (first - second), importance[:, None] * second


def _orthonormalise(
    rows: Rows, rounding: Callable[[Array], Array] = lambda lengths: lengths
) -> Rows:
    """Make the rows orthonormal, in order.

    ``rounding`` maps their squared lengths to the ``scales`` of ``inverse_cholesky``.
    """
    gram = _gram(rows)
    return inverse_cholesky(gram, rounding(_squared_lengths(gram))) @ rows


def _excess_from_basis(basis: Rows, weights: Square, importance: Vector) -> Excess:
    """Build an excess from a basis and its weights, by undoing the weighting by importance."""
    return Excess(basis / importance[:, None], (weights + transposed(weights)) / 2, basis)


def project_difference(operators: Difference, importance: Vector, patterns: np.ndarray) -> Excess:
    """Truncate a difference to the span of fixed patterns of relative error."""
    basis = _orthonormalise(patterns / importance[:, None])
    return _excess_from_basis(
        basis, basis @ transposed(_apply_difference(operators, importance, basis)[0]), importance
    )


def _fade_unresolved(weights: Square, squared_residual: Float[Array, " block"]) -> Square:
    """Shrink the weights of directions that subspace iteration has not told apart from the rest.

    The residual is the part of the basis's images that lies outside the basis. A direction that
    weighs no more than that is arbitrary, and if it were kept, the likelihood would be rough. Each
    eigenvalue s becomes

        s - m^2 s / (s^2 + m^2)

    where m is a multiple of the residual's length. m has a soft cap, so that the leading directions
    survive a step in which the iteration misses one of them.
    """
    uncapped = _RESIDUAL_MULTIPLE**2 * squared_residual
    cap = _MAX_FADED_SHARE**2 * (weights**2).sum((1, 2)) + jnp.finfo(weights.dtype).eps ** 2
    threshold = (cap * (uncapped / (uncapped + cap)))[:, None, None]
    gram = _gram(weights) + threshold * np.eye(weights.shape[-1])
    inverse = inverse_cholesky(gram, _squared_lengths(gram))
    return weights - threshold * transposed(inverse) @ (inverse @ weights)


def truncated_difference(operators: Difference, importance: Vector, start: Rows) -> Excess:
    """Truncate a difference to its leading directions, by subspace iteration from ``start``.

    One extra round computes the weights for the final basis. ``start`` must be the same in every
    step. A difference gains new directions of either sign at each stage, which a ``warm_start``
    would chase chaotically.
    """

    def one_round(basis: Rows, _: None) -> tuple[Rows, tuple[Rows, Rows]]:
        images, subtracted = _apply_difference(operators, importance, basis)
        # A difference that is only rounding error must not be taken for a direction.
        regularised = _regularise(images, (images**2 + subtracted**2).sum(-1), basis)
        next_basis = _orthonormalise(
            regularised, lambda squared_lengths: squared_lengths + jnp.sqrt(squared_lengths)
        )
        return next_basis, (basis, images)

    _, (bases, images) = jax.lax.scan(one_round, start, length=_ROUNDS + 1)
    weights = images[-1] @ transposed(bases[-1])
    squared_residual = ((images[-1] - weights @ bases[-1]) ** 2).sum((1, 2))
    return _excess_from_basis(bases[-1], _fade_unresolved(weights, squared_residual), importance)
