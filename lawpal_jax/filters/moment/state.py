"""The moment filter's state in full: a mean and a covariance matrix, or one for each block."""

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

MOST_VARIABLES = 1000


class Moments(NamedTuple):
    mean: Array
    """By block and variable."""
    covariance: Array

    @property
    def variance(self) -> Array:
        return (self.covariance * jnp.eye(self.mean.shape[-1])).sum(-1)


def splits_into_blocks(model: Model, strata: Axes) -> bool:
    """Whether every part of the model lies within the labels of one stratum, or none is named."""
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
    """Where each variable lies in a block's mean and covariance."""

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
        """Flows with an entry for each destination, which are too many to be variables."""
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
        if self.variables.width > MOST_VARIABLES:
            raise InputError(
                f"The moment filter needs {self.variables.width:,} variables in one covariance "
                f"matrix. The limit is {MOST_VARIABLES:,}: give it a lower rank, or leave that out."
            )

    def packing(self, axes: dict[Key, Axes]) -> Packing:
        for key, strata in axes.items():
            block_position(strata, self.blocks, key[1])
        return self.packed_by(() if self.blocks is None else (self.blocks,), axes)

    def linear_map(self, function: Callable[[Parts], Parts], outputs: Packing) -> Array:
        """The matrix, the same in every block, of a linear function of the variables."""

        def packed(row: Array) -> Array:
            matrix = jnp.broadcast_to(row, (self.block_count, len(row)))
            return outputs.pack(function(self.variables.unpack(matrix)))[0]

        return jax.vmap(packed, out_axes=1)(jnp.eye(self.variables.width))

    def belief(self, moments: Moments, travel_flows: Arrays | None = None) -> Belief:
        """The ``journeys`` keep their predicted means, and a Poisson count's variance."""
        structure = self.model.structure
        means = self.variables.unpack(moments.mean)
        variances = self.variables.unpack(jnp.maximum(moments.variance, 0))
        axes_of = {"state": structure.axes_of_state, "flow": structure.axes_of_flow}
        outputs = self.packing({key: axes_of[key[0]](key[1]) for key in self.totals(means)})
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
        return self.are_in_range(self.variables, moments.mean, moments.variance)

    def nonnegative_mask(self, moments: Moments) -> np.ndarray:
        """Which variables cannot be negative. Any beyond the layout's are recorded counts."""
        extra = moments.mean.shape[1] - self.variables.width
        return ~np.pad(self.variables.where(self.is_signed), (0, extra))

    def constrain(self, before: Moments, after: Moments, is_relative: bool = False) -> Moments:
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
    return values[..., None] * jnp.eye(values.shape[-1])
