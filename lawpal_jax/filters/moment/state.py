"""The moment filter's belief with a full covariance, and where each variable lies in it.

``Moments`` has the mean and covariance of every block. ``StateLayout`` adds the packings to a
``Layout``, and the options of the filter that its prediction and update need.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.filters.driver import Belief
from lawpal_jax.filters.moment.layout import Layout, Shapes, constrained_mean, noise_compounds
from lawpal_jax.filters.moment.packing import Key, Packing, Parts
from lawpal_jax.filters.moment.travel import stop_arrival_derivatives
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import Move
from lawpal_jax.model.noise.draws import noise_axes, noise_block
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.simulation import declared_flows
from lawpal_jax.model.structure import Axes, block_position
from lawpal_jax.shapes import Float

# The most variables in one covariance matrix. A step costs the cube of their number.
MAX_VARIABLES = 1000


class Moments(NamedTuple):
    """The variables' mean and covariance in each block."""

    mean: Float[Array, "block variable"]
    covariance: Float[Array, "block variable variable"]

    @property
    def variance(self) -> Array:
        """The diagonal of the covariance, by block and variable."""
        return (self.covariance * jnp.eye(self.mean.shape[-1])).sum(-1)


def splits_into_blocks(model: Model, strata: Axes) -> bool:
    """Whether the model can have a full covariance for each label of ``strata``.

    It can if no stratum is named. With one stratum, every compartment, stream and noise must have
    it, no noise may have a shared part, and no report may mix its labels.
    """
    if not strata:
        return True
    structure, (stratum, *others) = model.structure, strata
    all_axes = [
        *structure.compartments.values(),
        *(channel.axes for channel in structure.channels.values()),
    ]
    all_axes += [
        noise_axes(model, n) if noise.shared is None else () for n, noise in model.noise.items()
    ]
    mixes_reports = any(channel.joined == stratum for channel in structure.channels.values())
    return not (others or mixes_reports or any(stratum not in axes for axes in all_axes))


class StateLayout(Layout):
    """Where each variable lies in a block's mean and covariance.

    Attributes:
        blocks: The stratum whose labels are the blocks, or None for a single block.
        travel: The transfers that can take people from one block to another.
        variables: The packing of all the variables.
        carried: The packing of the variables of noise with memory alone.
        flows: The packing of one sub-step's flows.
        substep_noise: The packing of one sub-step's white noise.
    """

    def __init__(
        self,
        model: Model,
        blocks: str | None,
        shapes: Shapes,
        detailed: bool,
        strong_noise: bool | None = None,
        relative_errors: bool = False,
    ) -> None:
        super().__init__(model, shapes, detailed)
        self.blocks = blocks
        require_known("stratum", [] if blocks is None else [blocks], model.strata, "blocks")
        self.travel = {
            name: transfer
            for name, transfer in model.structure.transfers.items()
            if blocks is not None and blocks in (transfer.shift, transfer.across)
        }
        self.travel_flows = [
            n
            for n, transfer in self.travel.items()
            if transfer.across and model.strata[str(blocks)][1:]
        ]
        """Travel with an entry for each destination. Those are too many to be variables."""
        self.axes = {
            k: axes
            for k, axes in self.axes.items()
            if k[0] != "flow" or k[1] not in self.travel_flows
        }
        for name, channel in model.structure.channels.items():
            if blocks is not None and channel.joined == blocks:
                raise InputError(f"Stream {name!r} mixes reports between the blocks of {blocks!r}.")
        self.block_count = 1 if blocks is None else len(model.strata[blocks])
        self.has_strong_noise = noise_compounds(model) if strong_noise is None else strong_noise
        self.has_relative_errors = relative_errors
        for name in model.noise:
            noise_block(model, name, blocks)
        self.variables, self.carried = self.packing(self.axes), self.packing(self.carried_axes)
        self.flows = self.packing(self.flow_axes)
        self.substep_noise = self.packing(self.substep_noise_axes)

    def mask_derivatives_between_blocks(self, move: Move) -> Move:
        return (
            stop_arrival_derivatives(self.model, self.travel, move)
            if self.block_count > 1
            else move
        )

    def require_small(self) -> None:
        """Raise an error if a block has too many variables for a full covariance."""
        if self.variables.width > MAX_VARIABLES:
            raise InputError(
                f"The moment filter needs {self.variables.width:,} variables in one covariance "
                f"matrix. The limit is {MAX_VARIABLES:,}: give it a lower rank, or leave that out."
            )

    def packing(self, axes: dict[Key, Axes]) -> Packing:
        """Pack these arrays by block, or raise an error if one lacks the blocks' stratum."""
        for key, strata in axes.items():
            block_position(strata, self.blocks, key[1])
        return self.packed_by(() if self.blocks is None else (self.blocks,), axes)

    def linear_map(
        self, function: Callable[[Parts], Parts], outputs: Packing
    ) -> Float[Array, "output variable"]:
        """The matrix of a linear function of the variables that is the same in every block."""

        def packed(row: Array) -> Array:
            matrix = jnp.broadcast_to(row, (self.block_count, len(row)))
            return outputs.pack(function(self.variables.unpack(matrix)))[0]

        return jax.vmap(packed, out_axes=1)(jnp.eye(self.variables.width))

    def belief(self, moments: Moments, travel_flows: Arrays | None = None) -> Belief:
        """Turn packed moments into a ``Belief``, by the names that the user gave.

        The ``travel_flows`` keep their predicted means, and get a Poisson count's variance.
        """
        structure = self.model.structure
        means = self.variables.unpack(moments.mean)
        variances = self.variables.unpack(jnp.maximum(moments.variance, 0))
        axes_of = {"state": structure.axes_of_state, "flow": structure.axes_of_flow}
        outputs = self.packing({key: axes_of[key[0]](key[1]) for key in self.totals(means)})
        # The totals are S x for a matrix S of sums, and so have the covariance S P S^T.
        summing_matrix = self.linear_map(self.totals, outputs)
        total_variances = jnp.maximum(
            ((summing_matrix @ moments.covariance) * summing_matrix).sum(-1), 0.0
        )
        belief = self.belief_from(means, variances | outputs.unpack(total_variances))
        flows = declared_flows(self.model, travel_flows or {})
        return belief._replace(
            flows=belief.flows | flows, flow_variances=belief.flow_variances | flows
        )

    def in_range(self, moments: Moments) -> Array:
        """Whether the moments have not run away."""
        return self.are_in_range(self.variables, moments.mean, moments.variance)

    def nonnegative_mask(self, moments: Moments) -> np.ndarray:
        """Which variables cannot be negative. That includes any that ``records.py`` appended."""
        extra = moments.mean.shape[1] - self.variables.width
        return ~np.pad(self.variables.where(self.is_signed), (0, extra))

    def constrain(self, before: Moments, after: Moments, is_relative: bool = False) -> Moments:
        """Apply ``constrained_mean`` to the moments after an update, leaving the covariance."""
        extra = (0, after.mean.shape[1] - self.variables.width)
        mean = constrained_mean(
            (before.mean, after.mean),
            (before.variance, after.variance),
            self.nonnegative_mask(after),
            np.pad(self.variables.mask("carried"), extra),
            is_relative,
        )
        return Moments(mean, after.covariance)


def diagonal(values: Array) -> Array:
    """A stack of diagonal matrices, with the last axis of ``values`` on their diagonals."""
    return values[..., None] * jnp.eye(values.shape[-1])
