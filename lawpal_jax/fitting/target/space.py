"""The free parameters as one unconstrained vector, with their supports and priors.

A parameter is an array or a pytree of arrays. Each such array is a "leaf", and is named by its
path, such as ``net.weight``. NumPyro's ``biject_to`` gives each leaf a transform T from the real
line to its support, so that its value is T(z) for its piece z of the position. The log prior of a
position is the sum over the leaves of

    prior_weight * (log prior(T(z)) + jacobian_weight * log |det T'(z)|)
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import IdentityTransform

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.target.priors import as_distributions
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.concrete import Floats
from lawpal_jax.numerics.placement import host
from lawpal_jax.numerics.trees import Structure, Trees, from_paths
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.shapes import Bool, Float, PyTree

Shape = tuple[int, ...]
# Limits on one call of a compiled transform: its rows, and the numbers that they give in all.
_MAX_ROWS_PER_CALL = 1024
_MAX_NUMBERS_PER_CALL = 2**17


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The layout of the free parameters in a position, with their supports and priors.

    Its dicts are keyed by the leaves' paths. It is a pytree, so other priors of the same families
    reuse the compiled code.
    """

    structure: Structure = field(metadata={"static": True})
    """Each parameter's name, its pytree structure, and the paths of its leaves."""
    layout: tuple[tuple[str, Shape], ...] = field(metadata={"static": True})
    """Each leaf's path and unconstrained shape, in the vector's order."""
    supports: dict[str, Constraint]
    ordered_priors: PyTree
    """The priors as ``in_fixed_order`` returns them. It is empty for maximum likelihood."""
    prior_weights: dict[str, float]
    """Each log prior's multiplier: 1, unless a panel divides a shared prior among its units."""
    jacobian_weight: float = 1.0
    """The log Jacobian's multiplier. With 0, the maximum is the mode on the constrained scale."""

    @property
    def priors(self) -> dict[str, Distribution]:
        return as_distributions(self.ordered_priors)

    @property
    def shapes(self) -> dict[str, Shape]:
        """The shape of each leaf on the constrained scale."""
        return {p: tuple(biject_to(self.supports[p]).forward_shape(s)) for p, s in self.layout}

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.layout)

    @property
    def entry_paths(self) -> list[str]:
        """For each entry of a position, the path of the leaf that it belongs to."""
        return [path for path, shape in self.layout for _ in range(math.prod(shape))]

    @property
    def is_bounded(self) -> Bool[np.ndarray, " size"]:
        """Which entries have a transform other than the identity, such as a log or a logit."""
        transforms = {path: biject_to(support) for path, support in self.supports.items()}
        bases = {
            path: getattr(transform, "base_transform", transform)
            for path, transform in transforms.items()
        }
        return np.array(
            [not isinstance(bases[path], IdentityTransform) for path in self.entry_paths]
        )

    def placeholders(self) -> Trees:
        """Parameters of the right shapes, filled with ones."""
        return from_paths(
            self.structure, {path: np.ones(shape) for path, shape in self.shapes.items()}
        )

    def paths_of(self, names: Collection[str]) -> list[str]:
        """The paths of all the leaves of the named parameters."""
        return [path for branch in self.structure if branch.name in names for path in branch.paths]

    def with_prior_weight(self, names: Collection[str], weight: float) -> "ParameterSpace":
        """A copy in which the named parameters' log priors are multiplied by ``weight``."""
        paths = set(self.paths_of(names)) & set(self.prior_weights)
        return replace(self, prior_weights=self.prior_weights | dict.fromkeys(paths, weight))

    def split_by_leaf(self, position: Float[Floats, "*batch size"]) -> Arrays:
        """Cut a position into each leaf's unconstrained values."""
        sizes = {path: math.prod(shape) for path, shape in self.layout}
        if position.shape[-1:] != (self.size,):
            listed = ", ".join(f"{size} for {path}" for path, size in sizes.items())
            raise InputError(
                f"A position is a vector of length {self.size}, with {listed}. This one has shape "
                f"{position.shape}."
            )
        parts = jnp.split(position, np.cumsum([*sizes.values()])[:-1], axis=-1)
        pairs = zip(self.layout, parts, strict=True)
        return {path: part.reshape(position.shape[:-1] + shape) for (path, shape), part in pairs}

    def constrain(self, position: Floats) -> Arrays:
        """Each leaf's value at a position, by path."""
        return {
            p: biject_to(self.supports[p])(piece)
            for p, piece in self.split_by_leaf(position).items()
        }

    def unconstrain(self, leaves: Mapping[str, Any]) -> Array:
        """The position at which the leaves have these values."""
        parts = [biject_to(self.supports[p]).inv(jnp.asarray(leaves[p])) for p, _ in self.layout]
        return jnp.concatenate([jnp.ravel(part) for part in parts])

    def log_prior(self, position: Array) -> Array:
        """The log prior density of a position, or 0 if there are no priors."""
        total, pieces = jnp.zeros(()), self.split_by_leaf(position)
        for path, prior in self.priors.items():
            transform = biject_to(self.supports[path])
            value = transform(pieces[path])
            log_jacobian = jnp.sum(transform.log_abs_det_jacobian(pieces[path], value))
            leaf_log_prior = jnp.sum(prior.log_prob(value)) + self.jacobian_weight * log_jacobian
            total += self.prior_weights[path] * leaf_log_prior
        return total


def _map_in_chunks(function: Callable[[PyTree], PyTree], rows: PyTree, width: int) -> PyTree:
    """Apply a compiled function to any number of rows, in chunks of one shape.

    The last chunk is padded, so the function is compiled once. Each row gives ``width`` numbers.
    """
    count, dtype = len(jax.tree.leaves(rows)[0]), jnp.result_type(float)
    chunk_size = int(np.clip(_MAX_NUMBERS_PER_CALL // width, 1, _MAX_ROWS_PER_CALL))
    padded_count = chunk_size * -(-count // chunk_size)
    chunks = np.minimum(np.arange(padded_count), count - 1).reshape(-1, chunk_size)
    results = [
        function(jax.tree.map(lambda leaf, chunk=chunk: leaf[chunk].astype(dtype), rows))
        for chunk in chunks
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


@program("the parameters' transforms", home=host, is_brief=True)
def _constrain_rows(space: ParameterSpace, positions: Array) -> Arrays:
    return jax.vmap(space.constrain)(positions)


def constrain_all(
    space: ParameterSpace, positions: Float[np.ndarray, "*batch size"]
) -> dict[str, np.ndarray]:
    """Each leaf's values at many positions, by path, with the positions' leading axes."""
    leaves = _map_in_chunks(
        _constrain_rows.bind(space), positions.reshape(-1, space.size), space.size
    )
    return {p: leaves[p].reshape(positions.shape[:-1] + shape) for p, shape in space.shapes.items()}


def parameters_at(space: ParameterSpace, positions: np.ndarray) -> Trees:
    """The free parameters at many positions, by name, with the positions' leading axes."""
    return from_paths(space.structure, constrain_all(space, positions))


@program("the standard errors", home=host, is_brief=True)
def _jacobians(space: ParameterSpace, positions: Array) -> Array:
    def entries(position: Array) -> Array:
        return jnp.concatenate([leaf.ravel() for leaf in space.constrain(position).values()])

    return jax.vmap(jax.jacfwd(entries))(positions)


def jacobians(
    space: ParameterSpace, positions: np.ndarray
) -> Float[np.ndarray, "rows entries size"]:
    """At each position, the Jacobian of the constrained values, flattened and concatenated."""
    return _map_in_chunks(_jacobians.bind(space), positions, space.size**2)


@program("the parameters' transforms", home=host, is_brief=True)
def _unconstrain_rows(space: ParameterSpace, rows: Arrays) -> tuple[Array, Arrays]:
    """Each row's position, and whether each of its leaves lies strictly within its support."""

    def unconstrain_row(leaves: Arrays) -> tuple[Array, Arrays]:
        position = space.unconstrain(leaves)
        return position, {
            path: jnp.all(space.supports[path](leaves[path])) & jnp.all(jnp.isfinite(piece))
            for path, piece in space.split_by_leaf(position).items()
        }

    return jax.vmap(unconstrain_row)(rows)


def _positions_and_validity(
    space: ParameterSpace, rows: Mapping[str, Any]
) -> tuple[np.ndarray, PyTree]:
    """Each row's position, and by path whether the leaf lies strictly within its support."""
    without_priors = replace(space, ordered_priors={}, prior_weights={})
    leaves = {path: np.asarray(rows[path]) for path, _ in space.layout}
    return _map_in_chunks(_unconstrain_rows.bind(without_priors), leaves, space.size)


def positions_of(space: ParameterSpace, rows: Mapping[str, Any]) -> Float[np.ndarray, "rows size"]:
    """The position of each row of leaves that have a first axis.

    A value on a bound, as an estimate may be, would have an infinite entry. That becomes 30 or -30,
    which is just inside the bound.
    """
    return np.nan_to_num(_positions_and_validity(space, rows)[0], posinf=30.0, neginf=-30.0)


def position_of(space: ParameterSpace, leaves: Mapping[str, Any]) -> np.ndarray:
    """The position of one set of leaves. A value on a bound moves just inside it."""
    return positions_of(space, {p: np.asarray(v, float)[None] for p, v in leaves.items()})[0]


def start_positions(
    space: ParameterSpace, leaves: Mapping[str, np.ndarray], count: int
) -> tuple[Float[np.ndarray, "count size"], dict[int, str]]:
    """The positions of ``count`` rows of starting values, and an error message for each bad row.

    Each leaf has a first axis, of ``count`` rows or of one. The entries of a leaf that is not given
    are NaN. A row is bad if it has a value on a bound or beyond it.
    """
    if not leaves:
        return np.full((count, space.size), np.nan, jnp.result_type(float)), {}
    rows = {}
    for path, shape in space.shapes.items():
        rows_last = np.moveaxis(np.asarray(leaves.get(path, [np.nan])), 0, -1)
        try:
            rows[path] = np.moveaxis(np.broadcast_to(rows_last, (*shape, count)), -1, 0)
        except ValueError:
            raise InputError(f"The starting values must have the shapes {space.shapes}.") from None
    positions, is_inside = _positions_and_validity(space, rows)
    refusals = {
        row: f"The starting value of {path!r}, {leaves[path][row % len(leaves[path])]}, is not "
        f"strictly within its support, {space.supports[path]}."
        # In reverse, so that a row's message is about its first bad leaf.
        for path in reversed([*leaves])
        for row in np.flatnonzero(~is_inside[path]).tolist()
    }
    return np.where(np.isin(space.entry_paths, list(leaves)), positions, np.nan), refusals


def start_position(space: ParameterSpace, leaves: Mapping[str, Any]) -> np.ndarray:
    """The position of one set of starting values. One on a bound or beyond it is an error."""
    rows = {path: np.asarray(leaf)[None] for path, leaf in leaves.items()}
    (position,), refusals = start_positions(space, rows, 1)
    if refusals:
        raise InputError(refusals[0])
    return position
