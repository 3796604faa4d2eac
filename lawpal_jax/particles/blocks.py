"""The labels of a stratum as blocks, each of which has its own weights and its own ancestors."""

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
    """Without a stratum the whole model is one block, and a value for each block is a scalar."""

    model: Model
    stratum: str | None = None

    def zeros(self) -> Array:
        if self.stratum is None:
            return jnp.zeros(())
        require_known("stratum", [self.stratum], self.model.strata, "blocks")
        return jnp.zeros(len(self.model.strata[self.stratum]))

    def total(self, values: Array, axes: Axes, part: str) -> Array:
        """The sum within each block, of a ``part`` of the model that has these axes."""
        position = block_position(axes, self.stratum, part)
        values = jnp.broadcast_to(values, self.model.structure.shape(axes))
        return values.sum([axis for axis in range(len(axes)) if axis != position])

    def sum_cells(self, compartment: str, values: Array) -> Array:
        return self.total(values, self.model.structure.compartments[compartment], compartment)

    def sum_flow(self, transfer: str, values: Array) -> Array:
        """People who change block belong to the one that they leave."""
        return self.total(values, self.model.structure.transfers[transfer].axes, transfer)

    def sum_counts(self, stream: str, values: Array) -> Array:
        channel = self.model.structure.channels[stream]
        if self.stratum is not None and channel.joined == self.stratum:
            raise InputError(
                f"Stream {stream!r} mixes reports between the blocks of {self.stratum!r}."
            )
        return self.total(values, channel.axes, stream)

    def of_streams(self, by_stream: Arrays) -> Array:
        return sum(
            (self.sum_counts(name, values) for name, values in by_stream.items()), self.zeros()
        )

    def broadcast_along(self, per_block: Array, axes: Axes) -> Array:
        """Shape a value for each block to broadcast against an array with these axes."""
        return per_block.reshape([-1 if axis == self.stratum else 1 for axis in axes])

    def positions(self, tree: PyTree) -> PyTree:
        """The blocks' axis in each leaf of a ``Population``, or of states, flows and noise."""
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
