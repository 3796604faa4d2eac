"""The variables whose moments are carried, whatever form their covariance takes.

Each array of variables has a key, which is a group and a name. The groups are:

    "state"           each compartment
    "window"          each incidence stream's true count so far in its window
    "carried"         what each noise with memory keeps, such as the logarithm of a random walk
    "step noise"      each white noise that is drawn once in a step
    "held"            each held value
    "flow"            each transfer's total so far in the step
    "substep noise"   each white noise that is drawn in every sub-step, as its mean over the step

The likelihood needs neither of the last two, unless reporting reads that noise. So they are
variables only in a detailed layout, which beliefs and smoothers use.

``constrained_mean``, at the end, keeps the means valid after a linear update.
"""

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
    noise_axes,
    noises_with_memory,
    white_noises,
)
from lawpal_jax.model.noise.process import LEVEL
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.simulation import declared_flows
from lawpal_jax.model.streams import reporting_at
from lawpal_jax.model.structure import Axes
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.safe import asinh, ratio

# Beyond these, products of moments overflow in the backward pass.
_MIN_MEAN, _MAX_MEAN, _MAX_LOG_NOISE = 1e-40, 1e15, 50.0


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shapes:
    """The static facts that a layout needs, and that only tracing the user's functions can find."""

    held: tuple[tuple[str, tuple[int, ...]], ...]
    """Each held value's name and shape."""
    long_windows: tuple[str, ...]
    """The streams whose windows span several steps."""
    read_by_reports: tuple[tuple[str, str], ...]
    """A pair (stream, name) for each noise or held value that a stream's reporting reads."""

    @classmethod
    def of(cls, model: Model, scope: Scope, opening_scope: Scope, timeline: Timeline) -> "Shapes":
        """Evaluate the held values and the reporting at time 0, to find these facts.

        ``opening_scope`` is ``scope`` with the first sub-step's covariates added.
        """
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
        """The names of the noises and held values that a stream's reporting reads."""
        return [name for reader, name in self.read_by_reports if reader == stream]


def carried_as_parts(carried: Carried) -> Parts:
    """Key the variables of each noise with memory as in a layout. ``noise_state`` undoes this."""
    return {
        ("carried", f"{n}.{key}"): v
        for n, variables in carried.items()
        for key, v in variables.items()
    }


def noise_compounds(model: Model) -> bool:
    """Whether the model has white noise, and several sub-steps through which it compounds."""
    return model.substeps > 1 and len(noises_with_memory(model)) < len(model.noise)


class Layout:
    """The keys of a model's variables with their strata, and functions of arrays with those keys.

    Attributes:
        axes: The strata of every array of variables, in the order in which they are packed.
        carried_axes: The part of ``axes`` for noise with memory.
        flow_axes: The strata of every transfer, whether or not it is among the variables.
        substep_noise_axes: The same for every noise that is drawn in each sub-step.
    """

    def __init__(self, model: Model, shapes: Shapes, detailed: bool) -> None:
        self.model, self.shapes, self.detailed = model, shapes, detailed
        structure = model.structure
        self.flow_axes = as_parts("flow", {n: item.axes for n, item in structure.transfers.items()})
        windows = {n: c.axes for n, c in structure.channels.items() if c.is_incidence}
        self.carried_axes = {
            ("carried", f"{name}.{key}"): noise_axes(model, name)
            for name in noises_with_memory(model)
            for key in model.noise[name].carries
        }
        step_noise, self.substep_noise_axes = (
            as_parts(f"{per} noise", {n: noise_axes(model, n) for n in white_noises(model, per)})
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
        """The strata of a held value, which declares none: all the model's, if its shape fits them.

        Only then can it be split into blocks.
        """
        strata = tuple(self.model.strata)
        return strata if self.shapes.held_shapes[name] == self.model.structure.shape(strata) else ()

    def shape(self, key: Key, axes: Axes) -> tuple[int, ...]:
        """The shape of the array with this key and these strata."""
        is_held = key[0] == "held"
        return self.shapes.held_shapes[key[1]] if is_held else self.model.structure.shape(axes)

    def packed_by(self, blocks: Axes, axes: Mapping[Key, Axes]) -> Packing:
        """A packing of these arrays, with a row for each combination of the labels of ``blocks``.

        Every array must have all the strata in ``blocks``.
        """
        shapes = {
            key: (self.shape(key, strata), tuple(map(strata.index, blocks)))
            for key, strata in axes.items()
        }
        return Packing(shapes, math.prod(self.model.structure.shape(blocks)))

    def mask_derivatives_between_blocks(self, move: Move) -> Move:
        """Return the same move, without the derivatives that this form of the covariance drops."""
        return move

    def noise_state(self, parts: Parts) -> Carried:
        """Pick out the variables of each noise with memory, by the noise's name and then theirs."""
        return {
            name: {key: parts["carried", f"{name}.{key}"] for key in self.model.noise[name].carries}
            for name in noises_with_memory(self.model)
        }

    def multipliers(self, parts: Parts, variances: Parts | None = None) -> Arrays:
        """The multipliers that stay the same through a step.

        For noise with memory, that is the exponential of its level: the median of a log-normal. If
        ``variances`` are given, it is the mean, exp(level + variance / 2).
        """
        levels = {name: means[LEVEL] for name, means in self.noise_state(parts).items()}
        for name, noise_variances in self.noise_state(variances).items() if variances else ():
            levels[name] = levels[name] + noise_variances[LEVEL] / 2
        return select_group("step noise", parts) | {name: jnp.exp(x) for name, x in levels.items()}

    def values_read_by(self, stream: str, parts: Parts, variances: Parts | None = None) -> Arrays:
        """The multipliers and held values that a stream's reporting reads, by name."""
        values = self.multipliers(parts, variances) | select_group("substep noise", parts)
        return {
            name: (values | select_group("held", parts))[name]
            for name in self.shapes.read_by(stream)
        }

    def totals(self, parts: Parts) -> Parts:
        """Sum the compartments, and in a detailed layout the flows, to their declared names."""
        flows = declared_flows(self.model, select_group("flow", parts)) if self.detailed else {}
        states = by_declared_name(self.model, select_group("state", parts))
        return as_parts("state", states) | as_parts("flow", flows)

    def belief_from(self, means: Parts, variances: Parts) -> Belief:
        """Build a ``Belief`` from the variables' means, and some variances.

        ``variances`` must have the keys of ``totals``, and those of the noise's variables.
        """
        noise = self.multipliers(means, variances) | select_group("substep noise", means)
        noise_variances = select_group("step noise", variances) | select_group(
            "substep noise", variances
        )
        # A log-normal's variance is mean^2 (exp(v) - 1), where v is the variance of its logarithm.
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
        limit = np.where(packing.mask("carried"), _MAX_LOG_NOISE, _MAX_MEAN)
        is_within = (jnp.abs(mean) < limit) & (jnp.abs(variance) < limit**2)
        return jnp.all(is_within | ~packing.where(self._feeds_back))

    def _feeds_back(self, key: Key) -> bool:
        """Whether a variable can affect later steps, so that its range must be checked.

        A compartment that no stream counts, and that nobody leaves but by death, runs away only if
        its source does. If it is not checked, the compiler may not need to compute it at all.
        """
        (group, name), structure = key, self.model.structure
        if group == "state":
            is_observed = any(name in c.members for c in structure.channels.values())
            return is_observed or any(
                structure.exits(name, phase) for phase in ("flow", "number", "report")
            )
        return group == "carried" or (group == "window" and name in self.shapes.long_windows)

    def is_real_valued(self, key: Key) -> bool:
        """Whether a compartment or a window holds a real amount, and not whole people."""
        (group, name), structure = key, self.model.structure
        if group == "window":
            return structure.sees_real(structure.channels[name])
        return group == "state" and name in structure.real

    def is_signed(self, key: Key) -> bool:
        """Whether a variable can be negative."""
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
    """Adjust the means after a linear update, so that they stay valid and remain smooth.

    A count's new mean is left alone down to a knee, below which ``soft_floor`` keeps it above 0:

        knee = old mean * 0.2 * new variance / (new variance + old variance)

    So a count that is known to be 0 gets there, but for a tiny remainder. With relative errors the
    knee is the old mean itself. Every fall is then eased, as if on a log scale, which changes a
    small one only at third order.

    A change x in a noise's logarithm becomes 2 asinh(x / 2). A small change stays as it is, and the
    effect of an outlier grows only logarithmically.

    Args:
        means: Before the update and after it, each by block and variable.
        variances: Before the update and after it.
        is_count: Which variables cannot be negative.
        is_logarithm: Which variables belong to noise with memory.
        is_relative: Whether the filter has ``relative_errors``.
    """
    (before, after), (old, new) = means, (jnp.maximum(variance, 0.0) for variance in variances)
    knee = before if is_relative else before * (0.2 * ratio(new, new + old) + 1e-9)
    mean = jnp.where(is_count, soft_floor(knee, after), after)
    is_vanishing = is_count & (before > 0) & (mean < _MIN_MEAN)
    mean = jnp.where(is_vanishing, _MIN_MEAN, mean)
    if is_logarithm.any():
        # These variables are adjacent. Slicing them out saves a slow logarithm of all the others.
        first, last = np.flatnonzero(is_logarithm)[[0, -1]]
        old, new = before[:, first : last + 1], after[:, first : last + 1]
        eased = old + 2 * asinh((new - old) / 2)
        mean = jnp.concatenate([mean[:, :first], eased, mean[:, last + 1 :]], axis=1)
    return mean


def soft_floor(knee: Array, value: Array) -> Array:
    """The value itself above the knee, and below it a curve that falls towards 0.

    The curve is knee / (1 + d + d^2), where d = (knee - value) / knee. It joins the straight part
    with two continuous derivatives.
    """
    is_low = value < knee
    depth = jnp.where(is_low, knee - value, 0.0)
    closeness = ratio(jnp.where(is_low, knee, 1.0), jnp.where(is_low, knee, 1.0) + depth)
    return jnp.where(is_low, knee * closeness**2 / (1 - closeness + closeness**2), value)
