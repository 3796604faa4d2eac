"""The moment filter's state: what it holds, and where."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.filters.driver import Belief
from lawpal_jax.filters.moment.packing import Key, Packing, keyed, named
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import by_declared_name
from lawpal_jax.model.parts import GammaNoise
from lawpal_jax.model.simulation import declared_flows
from lawpal_jax.model.structure import Axes, block_position
from lawpal_jax.numerics.safe import ratio

MOST_VARIABLES = 1000
# Beyond these, products of moments overflow in the backward pass.
_LEAST_MEAN, _MOST_MEAN, _MOST_LOG_WALK = 1e-40, 1e15, 50.0


class Moments(NamedTuple):
    mean: Array
    """By block and variable."""
    covariance: Array

    @property
    def variance(self) -> Array:
        return (self.covariance * jnp.eye(self.mean.shape[-1])).sum(-1)


def noise_names(model: Model, kind: str) -> list[str]:
    """The noise of one kind: "walk", or gamma noise per "step" or "substep"."""
    return [
        n
        for n, x in model.noise.items()
        if (x.per if isinstance(x, GammaNoise) else "walk") == kind
    ]


class StateLayout:
    """The variables whose moments are carried.

    They are the compartments, each incidence stream's window, the walks' logarithms, and the
    noise and values held through a step. In detail, each flow's total and each sub-step noise's
    mean join them: the likelihood does not need those.
    """

    def __init__(
        self, model: Model, blocks: str | None, held: dict[str, tuple[int, ...]], detailed: bool
    ) -> None:
        self.model, self.blocks, self.held, self.detailed = model, blocks, held, detailed
        structure = model.structure
        require_known("stratum", [] if blocks is None else [blocks], model.strata, "blocks")
        for transfer in structure.transfers.values():
            if blocks is not None and blocks in (transfer.shift, transfer.across):
                raise InputError(
                    f"Flow {transfer.declared!r} moves people between the blocks of {blocks!r}."
                )
        self.count = 1 if blocks is None else len(model.strata[blocks])
        noise = {name: structure.ordered(item.strata, name) for name, item in model.noise.items()}
        transfers = keyed("flow", {name: item.axes for name, item in structure.transfers.items()})
        axes = keyed("state", structure.compartments)
        axes |= keyed(
            "window", {n: c.axes for n, c in structure.channels.items() if c.is_incidence}
        )
        axes |= keyed("walk", {name: noise[name] for name in noise_names(model, "walk")})
        axes |= keyed("gamma", {name: noise[name] for name in noise_names(model, "step")})
        axes |= keyed("held", {name: self._held_axes(name) for name in held})
        substep_noise = keyed(
            "substep noise", {name: noise[name] for name in noise_names(model, "substep")}
        )
        self.variables = self.packing(axes | (transfers | substep_noise if detailed else {}))
        self.flows, self.substep_noise = self.packing(transfers), self.packing(substep_noise)
        if self.variables.width > MOST_VARIABLES:
            raise InputError(
                f"The moment filter needs {self.variables.width:,} variables in one covariance "
                f"matrix. The limit is {MOST_VARIABLES:,}: give blocks, a stratum to split it by."
            )

    def _held_axes(self, name: str) -> Axes:
        """A held value has no declared strata. For blocks, it must have the model's."""
        strata = tuple(self.model.strata)
        return strata if self.held[name] == self.model.structure.shape(strata) else ()

    def refuse_mixed_blocks(self, stream: str) -> None:
        channel = self.model.structure.channels[stream]
        if channel.stream.misreporting is not None and channel.axes[0] == self.blocks:
            raise InputError(f"Stream {stream!r} misreports between the blocks of {self.blocks!r}.")

    def packing(self, axes: dict[Key, Axes]) -> Packing:
        shapes = {
            key: (
                self.held[key[1]] if key[0] == "held" else self.model.structure.shape(own),
                block_position(own, self.blocks, key[1]),
            )
            for key, own in axes.items()
        }
        return Packing(shapes, self.count)

    def linear_map(self, function: Any, outputs: Packing) -> Array:
        """The matrix, the same in every block, of a linear function of the variables."""

        def packed(row: Array) -> Array:
            matrix = jnp.broadcast_to(row, (self.count, len(row)))
            return outputs.pack(function(self.variables.unpack(matrix)))[0]

        return jax.vmap(packed, out_axes=1)(jnp.eye(self.variables.width))

    def belief(self, moments: Moments) -> Belief:
        model, structure = self.model, self.model.structure

        def totals(parts: Any) -> dict[Key, Array]:
            flows = declared_flows(model, named("flow", parts)) if self.detailed else {}
            return keyed("state", by_declared_name(model, named("state", parts))) | keyed(
                "flow", flows
            )

        parts, spreads = (
            self.variables.unpack(x) for x in (moments.mean, jnp.maximum(moments.variance, 0))
        )
        means, axes_of = (
            totals(parts),
            {"state": structure.axes_of_state, "flow": structure.axes_of_flow},
        )
        outputs = self.packing({key: axes_of[key[0]](key[1]) for key in means})
        sums = self.linear_map(totals, outputs)
        variances = outputs.unpack(jnp.maximum(((sums @ moments.covariance) * sums).sum(-1), 0.0))
        noise, noise_variances = (
            named("gamma", p) | named("substep noise", p) for p in (parts, spreads)
        )
        for name, level in named("walk", parts).items():
            noise[name] = jnp.exp(level + spreads["walk", name] / 2)
            noise_variances[name] = noise[name] ** 2 * jnp.expm1(spreads["walk", name])
        return Belief(
            named("state", means),
            named("flow", means),
            noise,
            named("state", variances),
            named("flow", variances),
            noise_variances,
        )

    def in_range(self, moments: Moments) -> Array:
        """Whether the filter is still describing a population, and has not run away."""
        most = np.where(self.variables.mask("walk"), _MOST_LOG_WALK, _MOST_MEAN)
        return jnp.all((jnp.abs(moments.mean) < most) & (jnp.abs(moments.variance) < most**2))

    def constrained(self, before: Moments, after: Moments) -> Moments:
        """Keep an update within what a linear one can be trusted with, and without a kink.

        A count's mean is left alone until it nears 0, which it then never reaches. How near
        shrinks with its variance, so a count that is known to be 0 gets there. A walk's
        logarithm grows only logarithmically with an outlier.
        """
        extra = (0, after.mean.shape[1] - self.variables.width)  # Records, which are counts.
        is_count = ~np.pad(self.variables.mask("walk", "held"), extra)
        is_walk = np.pad(self.variables.mask("walk"), extra)
        old, new = (jnp.maximum(moments.variance, 0.0) for moments in (before, after))
        knee = before.mean * (0.2 * ratio(new, new + old) + 1e-9)
        is_low = is_count & (after.mean < knee)
        depth = jnp.where(is_low, knee - after.mean, 0.0)
        kept = ratio(jnp.where(is_low, knee, 1.0), jnp.where(is_low, knee, 1.0) + depth)
        mean = jnp.where(is_low, knee * kept**2 / (1 - kept + kept**2), after.mean)
        is_vanishing = is_count & (before.mean > 0) & (mean < _LEAST_MEAN)
        mean = jnp.where(is_vanishing, _LEAST_MEAN, mean)
        if is_walk.any():
            eased = before.mean + 2 * _asinh((after.mean - before.mean) / 2)
            mean = jnp.where(is_walk, eased, mean)
        return Moments(mean, after.covariance)


def _asinh(x: Array) -> Array:
    """The library's is not among the operations that a whole-loop kernel may hold."""
    size = jnp.where(x < 0, -x, x)
    return jnp.where(x < 0, -1.0, 1.0) * jnp.log(size + jnp.sqrt(1 + size * size))
