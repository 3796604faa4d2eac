"""The moment filter's state: what it holds, and where."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.filters.driver import Belief
from lawpal_jax.filters.moment.packing import Key, Packing, Parts, keyed, named
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import by_declared_name
from lawpal_jax.model.noise.draws import Carried, drawn_afresh, noise_axes, noise_block, with_memory
from lawpal_jax.model.noise.process import LEVEL
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.simulation import declared_flows
from lawpal_jax.model.structure import Axes, block_position
from lawpal_jax.numerics.safe import asinh, ratio

MOST_VARIABLES = 1000
# Cells in a block. Rescaling more would take the gradient out of scalars, so it must be asked for.
_MOST_RESCALED = 8
# Beyond these, products of moments overflow in the backward pass.
_LEAST_MEAN, _MOST_MEAN, _MOST_LOG_NOISE = 1e-40, 1e15, 50.0


class Moments(NamedTuple):
    mean: Array
    """By block and variable."""
    covariance: Array

    @property
    def variance(self) -> Array:
        return (self.covariance * jnp.eye(self.mean.shape[-1])).sum(-1)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shapes:
    """What only tracing can tell of a model, and its layout needs."""

    held: tuple[tuple[str, tuple[int, ...]], ...]
    long_windows: tuple[str, ...]
    read_by_reports: tuple[tuple[str, str], ...]
    """Each stream whose reporting reads a noise or a held value, with that name."""

    @property
    def held_shapes(self) -> dict[str, tuple[int, ...]]:
        return dict(self.held)


def carried_keys(carried: Carried) -> Parts:
    return {("carried", f"{n}.{key}"): v for n, own in carried.items() for key, v in own.items()}


class StateLayout:
    """The variables whose moments are carried.

    They are the compartments, each incidence stream's window, what noise carries, and the noise
    and values held through a step. In detail, each flow's total and each sub-step noise's mean
    join them: the likelihood does not need those, unless reporting reads the noise.
    """

    def __init__(
        self,
        model: Model,
        blocks: str | None,
        shapes: Shapes,
        detailed: bool,
        strong_noise: bool | None = None,
    ) -> None:
        self.model, self.blocks, self.shapes, self.detailed = model, blocks, shapes, detailed
        structure = model.structure
        require_known("stratum", [] if blocks is None else [blocks], model.strata, "blocks")
        for transfer in structure.transfers.values():
            if blocks is not None and blocks in (transfer.shift, transfer.across):
                raise InputError(
                    f"Flow {transfer.declared!r} moves people between the blocks of {blocks!r}."
                )
        self.count = 1 if blocks is None else len(model.strata[blocks])
        # Fresh noise compounds through the sub-steps between two counts.
        compounds = model.substeps > 1 and len(with_memory(model)) < len(model.noise)
        cells = sum(math.prod(structure.shape(own)) for own in structure.people.values())
        is_cheap = cells <= _MOST_RESCALED * self.count
        self.has_strong_noise = compounds and is_cheap if strong_noise is None else strong_noise
        for name in model.noise:
            noise_block(model, name, blocks)
        transfers = keyed("flow", {name: item.axes for name, item in structure.transfers.items()})
        windows = {n: c.axes for n, c in structure.channels.items() if c.is_incidence}
        carried = {
            ("carried", f"{name}.{key}"): noise_axes(model, name)
            for name in with_memory(model)
            for key in model.noise[name].carries
        }
        step_noise, substep_noise = (
            keyed(f"{per} noise", {n: noise_axes(model, n) for n in drawn_afresh(model, per)})
            for per in ("step", "substep")
        )
        axes = keyed("state", structure.compartments) | keyed("window", windows) | carried
        axes |= step_noise | keyed("held", {n: self._held_axes(n) for n, _ in shapes.held})
        read = {name for _, name in shapes.read_by_reports}
        axes |= transfers if detailed else {}
        axes |= {key: own for key, own in substep_noise.items() if detailed or key[1] in read}
        self.variables, self.carried = self.packing(axes), self.packing(carried)
        self.flows, self.substep_noise = self.packing(transfers), self.packing(substep_noise)
        if self.variables.width > MOST_VARIABLES:
            raise InputError(
                f"The moment filter needs {self.variables.width:,} variables in one covariance "
                f"matrix. The limit is {MOST_VARIABLES:,}: give blocks, a stratum to split it by."
            )

    def _held_axes(self, name: str) -> Axes:
        """A held value has no declared strata. For blocks, it must have the model's."""
        strata = tuple(self.model.strata)
        return strata if self.shapes.held_shapes[name] == self.model.structure.shape(strata) else ()

    def refuse_mixed_blocks(self, stream: str) -> None:
        channel = self.model.structure.channels[stream]
        if channel.stream.misreporting is not None and channel.axes[0] == self.blocks:
            raise InputError(f"Stream {stream!r} misreports between the blocks of {self.blocks!r}.")

    def packing(self, axes: dict[Key, Axes]) -> Packing:
        shapes = {
            key: (
                self.shapes.held_shapes[key[1]]
                if key[0] == "held"
                else self.model.structure.shape(own),
                block_position(own, self.blocks, key[1]),
            )
            for key, own in axes.items()
        }
        return Packing(shapes, self.count)

    def linear_map(self, function: Callable[[Parts], Parts], outputs: Packing) -> Array:
        """The matrix, the same in every block, of a linear function of the variables."""

        def packed(row: Array) -> Array:
            matrix = jnp.broadcast_to(row, (self.count, len(row)))
            return outputs.pack(function(self.variables.unpack(matrix)))[0]

        return jax.vmap(packed, out_axes=1)(jnp.eye(self.variables.width))

    def noise_state(self, parts: Parts) -> Carried:
        return {
            name: {key: parts["carried", f"{name}.{key}"] for key in self.model.noise[name].carries}
            for name in with_memory(self.model)
        }

    def multipliers(self, parts: Parts, variances: Parts | None = None) -> Arrays:
        """Those that last a step. Given the variances, a log-normal's mean and not its median."""
        levels = {name: own[LEVEL] for name, own in self.noise_state(parts).items()}
        for name, own in self.noise_state(variances).items() if variances else ():
            levels[name] = levels[name] + own[LEVEL] / 2
        return named("step noise", parts) | {name: jnp.exp(x) for name, x in levels.items()}

    def belief(self, moments: Moments) -> Belief:
        model, structure = self.model, self.model.structure

        def totals(parts: Parts) -> dict[Key, Array]:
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
        noise = self.multipliers(parts, spreads) | named("substep noise", parts)
        noise_variances = named("step noise", spreads) | named("substep noise", spreads)
        for name, own in self.noise_state(spreads).items():
            noise_variances[name] = noise[name] ** 2 * jnp.expm1(own[LEVEL])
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
        most = np.where(self.variables.mask("carried"), _MOST_LOG_NOISE, _MOST_MEAN)
        is_within = (jnp.abs(moments.mean) < most) & (jnp.abs(moments.variance) < most**2)
        return jnp.all(is_within | ~self.variables.where(self._feeds_back))

    def _feeds_back(self, key: Key) -> bool:
        """A sink runs away only with its source. Unchecked, it need not be computed at all."""
        (group, name), structure = key, self.model.structure
        if group == "state":
            is_seen = any(name in c.members for c in structure.channels.values())
            return is_seen or bool(structure.exits(name, "flow") | structure.exits(name, "report"))
        return group == "carried" or (group == "window" and name in self.shapes.long_windows)

    def is_real(self, key: Key) -> bool:
        (group, name), structure = key, self.model.structure
        if group == "window":
            return structure.sees_real(structure.channels[name])
        return group == "state" and name in structure.real

    def is_signed(self, key: Key) -> bool:
        (group, name), model = key, self.model
        if group == "flow":
            return model._is_signed(model.structure.transfers[name])
        return model.noise[name].is_signed if "noise" in group else group in ("carried", "held")

    def counts(self, moments: Moments) -> np.ndarray:
        """Which variables cannot be negative. Any beyond the layout's are recorded counts."""
        extra = moments.mean.shape[1] - self.variables.width
        return ~np.pad(self.variables.where(self.is_signed), (0, extra))

    def constrained(self, before: Moments, after: Moments) -> Moments:
        """Keep an update within what a linear one can be trusted with, and without a kink.

        A count's mean is left alone until it nears 0, which it then never reaches. How near
        shrinks with its variance, so a count that is known to be 0 gets there. Noise's
        logarithm grows only logarithmically with an outlier.
        """
        extra = (0, after.mean.shape[1] - self.variables.width)
        is_count = self.counts(after)
        is_logarithm = np.pad(self.variables.mask("carried"), extra)
        old, new = (jnp.maximum(moments.variance, 0.0) for moments in (before, after))
        knee = before.mean * (0.2 * ratio(new, new + old) + 1e-9)
        is_low = is_count & (after.mean < knee)
        depth = jnp.where(is_low, knee - after.mean, 0.0)
        kept = ratio(jnp.where(is_low, knee, 1.0), jnp.where(is_low, knee, 1.0) + depth)
        mean = jnp.where(is_low, knee * kept**2 / (1 - kept + kept**2), after.mean)
        is_vanishing = is_count & (before.mean > 0) & (mean < _LEAST_MEAN)
        mean = jnp.where(is_vanishing, _LEAST_MEAN, mean)
        if is_logarithm.any():
            eased = before.mean + 2 * asinh((after.mean - before.mean) / 2)
            mean = jnp.where(is_logarithm, eased, mean)
        return Moments(mean, after.covariance)


def diagonal(values: Array) -> Array:
    return values[..., None] * jnp.eye(values.shape[-1])
