"""A covariance that is never formed: a diagonal, shared directions, and some for each block."""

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
# In units of the last place: a bound on the rounding error in a product of two rows.
_ROUNDING = 16
# Rounds of subspace iteration. They start from the same seeds in every step. Carried from step to
# step, directions of like weight would trade places chaotically, and make the likelihood rough.
_ROUNDS = 2


class Excess(NamedTuple):
    """In each block, ``directions.T @ weights @ directions``. It may have negative eigenvalues."""

    directions: Rows
    weights: Square
    basis: Rows
    """Orthonormal in the layout's measure of importance, and as it was before any update."""

    def matvec(self, vector: Vector) -> Vector:
        coordinates = jnp.einsum("brv,bv->br", self.directions, vector)
        return jnp.einsum(
            "br,brv->bv", jnp.einsum("brs,bs->br", self.weights, coordinates), self.directions
        )

    @property
    def variance(self) -> Vector:
        return (self.weights @ self.directions * self.directions).sum(1)


class Covariance(NamedTuple):
    poisson: Vector
    """The predicted mean of each variable that counts people or events, and 0 for the others."""
    shared: Excess | None = None
    """It has one block, with all the variables. Only a part of a covariance lacks it."""
    local: Excess | None = None

    def matvec(self, layout: LowRankLayout, vector: Parts) -> Parts:
        packed = layout.whole.pack(vector)
        product = self.poisson * packed
        if self.shared is not None:
            product += self.shared.matvec(packed)
        if self.local is not None:
            product += layout.local_to_whole(self.local.matvec(layout.local.pack(vector)))
        return layout.whole.unpack(product)

    def variance(self, layout: LowRankLayout) -> Vector:
        total = self.poisson if self.shared is None else self.poisson + self.shared.variance
        return total if self.local is None else total + layout.local_to_whole(self.local.variance)

    def map_directions(
        self, shared: Callable[[Vector], Vector], local: Callable[[Vector], Vector]
    ) -> "Covariance":
        """With a linear function applied to each direction of either kind."""

        def apply(excess: Excess | None, function: Callable[[Vector], Vector]) -> Excess | None:
            return excess and excess._replace(
                directions=jax.vmap(function, 1, 1)(excess.directions)
            )

        return Covariance(self.poisson, apply(self.shared, shared), apply(self.local, local))


def move_poisson_to_directions(
    layout: LowRankLayout, covariance: Covariance, keys: Collection[Key]
) -> Covariance:
    """The same covariance, with a direction of its own for the Poisson part of these variables.

    They go to the blocks, if there are any. A report that reads several of them needs that.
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
    """Without the directions that were added to it, which serve only a step's true counts."""

    def truncate(excess: Excess | None) -> Excess | None:
        if excess is None:
            return None
        rank = excess.basis.shape[1]
        return Excess(excess.directions[:, :rank], excess.weights[:, :rank, :rank], excess.basis)

    return Covariance(covariance.poisson, truncate(covariance.shared), truncate(covariance.local))


def starting_basis(packing: Packing, rank: int) -> Rows:
    """Orthonormal rows that move whole compartments together, as the directions that matter do."""
    rng, sizes = np.random.default_rng(0), np.diff(packing.ends, prepend=0)
    by_compartment = np.repeat(
        rng.normal(size=(len(sizes), rank)) / np.sqrt(sizes)[:, None], sizes, 0
    )
    basis = np.linalg.qr(by_compartment + 1e-3 * rng.normal(size=by_compartment.shape))[0].T
    return jnp.broadcast_to(jnp.asarray(basis), (packing.blocks, rank, packing.width))


def zero_excess(packing: Packing, rank: int) -> Excess:
    rows = starting_basis(packing, rank)
    return Excess(jnp.zeros_like(rows), jnp.zeros((packing.blocks, rank, rank)), rows)


def inverse_cholesky(gram: Square, scales: Float[Array, "block row"]) -> Square:
    """Makes vectors with these products orthonormal. It is smooth, as an eigenvector is not.

    A vector that adds no more than rounding error, on its scale, to those before it is left out.
    """
    identity = jnp.broadcast_to(jnp.eye(gram.shape[-1]), gram.shape)
    eps = jnp.finfo(gram.dtype).eps
    factor = jnp.linalg.cholesky(gram + identity * (_ROUNDING * eps * scales[:, None] + eps**4))
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)


@jax.custom_jvp
def _gram(rows: Rows) -> Square:
    return rows @ transposed(rows)


@_gram.defjvp
def _gram_jvp(primals: tuple[Rows], tangents: tuple[Rows]) -> tuple[Square, Square]:
    """By symmetry, one product with the long rows is enough."""
    with full_precision():
        half = tangents[0] @ transposed(primals[0])
    return _gram(*primals), half + transposed(half)


def _squared_lengths(gram: Square) -> Float[Array, "block row"]:
    """Each row's squared length."""
    return (gram * np.eye(gram.shape[-1])).sum(-1)


def _regularise(images: Rows, squared_lengths: Array, basis: Rows) -> Rows:
    """Add a little of the last round's basis, which stays wherever the excess has no direction."""
    eps = jnp.finfo(images.dtype).eps
    size = squared_lengths.sum(-1)[:, None, None] + eps**2
    return images * jax.lax.rsqrt(size) + eps ** (1 / 3) * basis


def truncated_sum(rows: Rows, weights: Square, importance: Vector, rank: int) -> Excess:
    """The leading directions of ``rows.T @ weights @ rows``, with the importance in the rows.

    The first rows are the seeds. The rounds work on combinations of the rows, and so are cheap.
    """
    gram = _gram(rows)
    squared_lengths, basis = _squared_lengths(gram)[:, None], jnp.eye(rank, rows.shape[1])[None]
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
"""Two symmetric matrices, known by their products with a vector."""


def _apply_difference(operators: Difference, importance: Vector, basis: Rows) -> tuple[Rows, Rows]:
    """Under the difference, and under the second matrix."""
    first, second = jax.vmap(operators, 1, 1)(importance[:, None] * basis)
    return importance[:, None] * (first - second), importance[:, None] * second


def _orthonormalise(
    rows: Rows, rounding: Callable[[Array], Array] = lambda lengths: lengths
) -> Rows:
    gram = _gram(rows)
    return inverse_cholesky(gram, rounding(_squared_lengths(gram))) @ rows


def _excess_from_basis(basis: Rows, weights: Square, importance: Vector) -> Excess:
    return Excess(basis / importance[:, None], (weights + transposed(weights)) / 2, basis)


def project_difference(operators: Difference, importance: Vector, patterns: np.ndarray) -> Excess:
    """The part of a difference that lies in these patterns of relative error."""
    basis = _orthonormalise(patterns / importance[:, None])
    return _excess_from_basis(
        basis, basis @ transposed(_apply_difference(operators, importance, basis)[0]), importance
    )


def truncated_difference(operators: Difference, importance: Vector, start: Rows) -> Excess:
    """The leading directions of a difference, by subspace iteration. A last round weighs them."""

    def one_round(basis: Rows, _: None) -> tuple[Rows, tuple[Rows, Square]]:
        images, subtracted = _apply_difference(operators, importance, basis)
        # A difference that is only rounding error must not be taken for a direction.
        regularised = _regularise(images, (images**2 + subtracted**2).sum(-1), basis)
        next_basis = _orthonormalise(
            regularised, lambda squared_lengths: squared_lengths + jnp.sqrt(squared_lengths)
        )
        return next_basis, (basis, basis @ transposed(images))

    _, (bases, weights) = jax.lax.scan(one_round, start, length=_ROUNDS + 1)
    return _excess_from_basis(bases[-1], weights[-1], importance)
