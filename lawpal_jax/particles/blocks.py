"""The blocks of a block particle filter, each of which has separate weights and ancestors.

With many places, no single particle suits them all at once. So the particles move jointly, but each
label of one stratum is weighed by its counts alone, and is resampled alone. The result is biased if
the blocks interact. ``Blocks`` does the bookkeeping: it sums log weights within each block, and
finds the blocks' axis in each array.

See Rebeschini and van Handel (2015), https://arxiv.org/abs/1301.6585, and docs/places.md.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.noise.draws import noise_block
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.stochastic import Population
from lawpal_jax.model.structure import Axes, block_position
from lawpal_jax.shapes import PyTree


class Blocks(NamedTuple):
    """A model's division into blocks, by the labels of a stratum.

    Without a stratum the whole model is one block, and a value for each block is a scalar.
    """

    model: Model
    stratum: str | None = None

    def zeros(self) -> Array:
        """A zero for each block."""
        if self.stratum is None:
            return jnp.zeros(())
        require_known("stratum", [self.stratum], self.model.strata, "blocks")
        return jnp.zeros(len(self.model.strata[self.stratum]))

    def total(self, values: Array, axes: Axes, part: str) -> Array:
        """Sum values with these strata within each block. ``part`` names them in any error."""
        position = block_position(axes, self.stratum, part)
        values = jnp.broadcast_to(values, self.model.structure.shape(axes))
        return values.sum([axis for axis in range(len(axes)) if axis != position])

    def sum_cells(self, compartment: str, values: Array) -> Array:
        """Sum a value for each of a compartment's cells within each block."""
        return self.total(values, self.model.structure.compartments[compartment], compartment)

    def sum_flow(self, transfer: str, values: Array) -> Array:
        """Sum a value for each entry of a transfer within each block.

        People who change block belong to the one that they leave.
        """
        return self.total(values, self.model.structure.transfers[transfer].axes, transfer)

    def sum_counts(self, stream: str, values: Array) -> Array:
        """Sum a value for each of a stream's counts within each block."""
        channel = self.model.structure.channels[stream]
        if self.stratum is not None and channel.joined == self.stratum:
            raise InputError(
                f"Stream {stream!r} mixes reports between the blocks of {self.stratum!r}."
            )
        return self.total(values, channel.axes, stream)

    def sum_streams(self, by_stream: Arrays) -> Array:
        """Sum a value for each count of several streams within each block."""
        return sum(
            (self.sum_counts(name, values) for name, values in by_stream.items()), self.zeros()
        )

    def broadcast_along(self, per_block: Array, axes: Axes) -> Array:
        """Shape a value for each block to broadcast against an array with these axes."""
        return per_block.reshape([-1 if axis == self.stratum else 1 for axis in axes])

    def block_axes(self, tree: PyTree) -> PyTree:
        """The index of the blocks' axis in each leaf of a tree, or None if there is no stratum.

        The tree is a ``Population``, or a tuple of states, flows and noise. The index does not
        count any axis for the particle.
        """
        if self.stratum is None:
            return None
        structure = self.model.structure

        def positions_of(names: Iterable[str], axes_of: Callable[[str], Axes]) -> dict[str, PyTree]:
            return {name: block_position(axes_of(name), self.stratum, name) for name in names}

        noise = {
            name: jax.tree.map(lambda _, n=name: noise_block(self.model, n, self.stratum), leaves)
            for name, leaves in tree[2].items()
        }
        if isinstance(tree, Population):
            windows = positions_of(tree.windows, lambda name: structure.channels[name].axes)
            return Population(
                positions_of(tree.state, structure.compartments.__getitem__), windows, noise
            )
        return (
            positions_of(tree[0], structure.axes_of_state),
            positions_of(tree[1], structure.axes_of_flow),
            noise,
        )
