"""The variables whose moments are carried, whatever form their covariance takes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.filters.driver import Belief
from lawpal_jax.filters.moment.packing import Key, Packing, Parts, as_parts, select_group
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import Move, by_declared_name, held_values, initial_state, nth
from lawpal_jax.model.noise.draws import (
    Carried,
    central_noise,
    drawn_afresh,
    noise_axes,
    with_memory,
)
from lawpal_jax.model.noise.process import LEVEL
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.simulation import declared_flows
from lawpal_jax.model.streams import reporting_at
from lawpal_jax.model.structure import Axes
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.safe import asinh, ratio

# Beyond these, products of moments overflow in the backward pass.
_LEAST_MEAN, _MOST_MEAN, _MOST_LOG_NOISE = 1e-40, 1e15, 50.0


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shapes:
    """What only tracing can tell of a model, and its layout needs."""

    held: tuple[tuple[str, tuple[int, ...]], ...]
    long_windows: tuple[str, ...]
    read_by_reports: tuple[tuple[str, str], ...]
    """Each stream whose reporting reads a noise or a held value, with that name."""

    @classmethod
    def of(cls, model: Model, scope: Scope, opening_scope: Scope, timeline: Timeline) -> "Shapes":
        """``opening`` has the first covariates too."""
        first, noise = nth(timeline, 0), central_noise(model, opening_scope.child())
        held = held_values(
            model, initial_state(model, scope.child()), opening_scope.child(noise), first.start
        )
        hidden, reads = noise | held, []
        for name in model.streams if hidden else ():
            read = set[str]()
            reporting_at(model, name, scope.tracking(read), first, hidden)
            reads += [(name, other) for other in hidden if other in read]
        held_shapes = tuple((name, value.shape) for name, value in held.items())
        return cls(held_shapes, tuple(timeline.opens), tuple(reads))

    @property
    def held_shapes(self) -> dict[str, tuple[int, ...]]:
        return dict(self.held)

    def read_by(self, stream: str) -> list[str]:
        return [name for reader, name in self.read_by_reports if reader == stream]


def carried_as_parts(carried: Carried) -> Parts:
    return {
        ("carried", f"{n}.{key}"): v
        for n, variables in carried.items()
        for key, v in variables.items()
    }


def noise_compounds(model: Model) -> bool:
    """Whether noise that is drawn afresh compounds through the sub-steps between two counts."""
    return model.substeps > 1 and len(with_memory(model)) < len(model.noise)


class Layout:
    """Each variable's strata and kind, by its group and name.

    They are the compartments, each incidence stream's window, what noise carries, and the noise
    and values held through a step. In detail, each flow's total and each sub-step noise's mean
    join them: the likelihood does not need those, unless reporting reads the noise.
    """

    def __init__(self, model: Model, shapes: Shapes, detailed: bool) -> None:
        self.model, self.shapes, self.detailed = model, shapes, detailed
        structure = model.structure
        self.flow_axes = as_parts("flow", {n: item.axes for n, item in structure.transfers.items()})
        windows = {n: c.axes for n, c in structure.channels.items() if c.is_incidence}
        self.carried_axes = {
            ("carried", f"{name}.{key}"): noise_axes(model, name)
            for name in with_memory(model)
            for key in model.noise[name].carries
        }
        step_noise, self.substep_noise_axes = (
            as_parts(f"{per} noise", {n: noise_axes(model, n) for n in drawn_afresh(model, per)})
            for per in ("step", "substep")
        )
        axes = (
            as_parts("state", structure.compartments)
            | as_parts("window", windows)
            | self.carried_axes
        )
        axes |= step_noise | as_parts("held", {n: self._held_axes(n) for n, _ in shapes.held})
        axes |= self.flow_axes if detailed else {}
        read = {name for _, name in shapes.read_by_reports}
        axes |= {
            k: strata for k, strata in self.substep_noise_axes.items() if detailed or k[1] in read
        }
        self.axes: dict[Key, Axes] = axes

    def _held_axes(self, name: str) -> Axes:
        """A held value has no declared strata. For blocks, it must have the model's."""
        strata = tuple(self.model.strata)
        return strata if self.shapes.held_shapes[name] == self.model.structure.shape(strata) else ()

    def shape(self, key: Key, axes: Axes) -> tuple[int, ...]:
        is_held = key[0] == "held"
        return self.shapes.held_shapes[key[1]] if is_held else self.model.structure.shape(axes)

    def packed_by(self, blocks: Axes, axes: Mapping[Key, Axes]) -> Packing:
        """A row for each combination of the labels of ``blocks``, which all the arrays have."""
        shapes = {
            key: (self.shape(key, strata), tuple(map(strata.index, blocks)))
            for key, strata in axes.items()
        }
        return Packing(shapes, math.prod(self.model.structure.shape(blocks)))

    def mask_derivatives_between_blocks(self, move: Move) -> Move:
        """The same move, with the slopes that this form of the covariance takes."""
        return move

    def noise_state(self, parts: Parts) -> Carried:
        return {
            name: {key: parts["carried", f"{name}.{key}"] for key in self.model.noise[name].carries}
            for name in with_memory(self.model)
        }

    def multipliers(self, parts: Parts, variances: Parts | None = None) -> Arrays:
        """Those that last a step. Given the variances, a log-normal's mean and not its median."""
        levels = {name: means[LEVEL] for name, means in self.noise_state(parts).items()}
        for name, noise_variances in self.noise_state(variances).items() if variances else ():
            levels[name] = levels[name] + noise_variances[LEVEL] / 2
        return select_group("step noise", parts) | {name: jnp.exp(x) for name, x in levels.items()}

    def values_read_by(self, stream: str, parts: Parts, variances: Parts | None = None) -> Arrays:
        """The noise and the held values that a stream's reporting reads."""
        values = self.multipliers(parts, variances) | select_group("substep noise", parts)
        return {
            name: (values | select_group("held", parts))[name]
            for name in self.shapes.read_by(stream)
        }

    def totals(self, parts: Parts) -> Parts:
        """The compartments and, in detail, the flows, by the names that the user declared."""
        flows = declared_flows(self.model, select_group("flow", parts)) if self.detailed else {}
        states = by_declared_name(self.model, select_group("state", parts))
        return as_parts("state", states) | as_parts("flow", flows)

    def belief_from(self, means: Parts, variances: Parts) -> Belief:
        """``variances`` has those of the ``totals`` and of the noise's variables."""
        noise = self.multipliers(means, variances) | select_group("substep noise", means)
        noise_variances = select_group("step noise", variances) | select_group(
            "substep noise", variances
        )
        for name, carried_variances in self.noise_state(variances).items():
            noise_variances[name] = noise[name] ** 2 * jnp.expm1(carried_variances[LEVEL])
        totals = self.totals(means)
        total_variances = {key: variances[key] for key in totals}
        return Belief(
            select_group("state", totals),
            select_group("flow", totals),
            noise,
            select_group("state", total_variances),
            select_group("flow", total_variances),
            noise_variances,
        )

    def are_in_range(self, packing: Packing, mean: Array, variance: Array) -> Array:
        """Whether the filter is still describing a population, and has not run away."""
        limit = np.where(packing.mask("carried"), _MOST_LOG_NOISE, _MOST_MEAN)
        is_within = (jnp.abs(mean) < limit) & (jnp.abs(variance) < limit**2)
        return jnp.all(is_within | ~packing.where(self._feeds_back))

    def _feeds_back(self, key: Key) -> bool:
        """A sink runs away only with its source. Unchecked, it need not be computed at all."""
        (group, name), structure = key, self.model.structure
        if group == "state":
            is_observed = any(name in c.members for c in structure.channels.values())
            return is_observed or any(
                structure.exits(name, phase) for phase in ("flow", "number", "report")
            )
        return group == "carried" or (group == "window" and name in self.shapes.long_windows)

    def is_real_valued(self, key: Key) -> bool:
        (group, name), structure = key, self.model.structure
        if group == "window":
            return structure.sees_real(structure.channels[name])
        return group == "state" and name in structure.real

    def is_signed(self, key: Key) -> bool:
        (group, name), model = key, self.model
        if group == "flow":
            return model._is_signed(model.structure.transfers[name])
        return model.noise[name].is_signed if "noise" in group else group in ("carried", "held")


def constrained_mean(
    means: tuple[Array, Array],
    variances: tuple[Array, Array],
    is_count: np.ndarray,
    is_logarithm: np.ndarray,
    is_relative: bool = False,
) -> Array:
    """Keep an update within what a linear one can be trusted with, and without a kink.

    ``means`` and ``variances`` are those before it and after it. A count's mean is left alone
    until it nears 0, which it then never reaches. How near shrinks with its variance, so a count
    that is known to be 0 gets there. Noise's logarithm grows only logarithmically with an outlier.
    Where errors are relative, every fall is eased, by its third power, as if on a log scale.
    """
    (before, after), (old, new) = means, (jnp.maximum(variance, 0.0) for variance in variances)
    knee = before if is_relative else before * (0.2 * ratio(new, new + old) + 1e-9)
    mean = jnp.where(is_count, soft_floor(knee, after), after)
    is_vanishing = is_count & (before > 0) & (mean < _LEAST_MEAN)
    mean = jnp.where(is_vanishing, _LEAST_MEAN, mean)
    if is_logarithm.any():
        # They lie side by side, and the logarithm is too slow to take of every variable.
        first, last = np.flatnonzero(is_logarithm)[[0, -1]]
        old, new = before[:, first : last + 1], after[:, first : last + 1]
        eased = old + 2 * asinh((new - old) / 2)
        mean = jnp.concatenate([mean[:, :first], eased, mean[:, last + 1 :]], axis=1)
    return mean


def soft_floor(knee: Array, value: Array) -> Array:
    """The value above the knee. Below, it bends with two continuous derivatives towards 0."""
    is_low = value < knee
    depth = jnp.where(is_low, knee - value, 0.0)
    closeness = ratio(jnp.where(is_low, knee, 1.0), jnp.where(is_low, knee, 1.0) + depth)
    return jnp.where(is_low, knee * closeness**2 / (1 - closeness + closeness**2), value)
