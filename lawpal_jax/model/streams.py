"""What a stream counts, and the reporting that applies at one time."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lawpal_jax.errors import InputError
from lawpal_jax.model.declaration import Model, reporting_values
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.parts import BetaReporting
from lawpal_jax.model.scope import Arrays, Scope, rounding_slack
from lawpal_jax.model.timeline import Timeline


class Reporting(NamedTuple):
    """A stream's reporting at one time. Parts that it does not declare are None."""

    mean: Array
    spread: Array | None
    """The normal's sd, or the Beta's concentration."""
    is_beta: bool
    misreporting: Array | None
    spurious: Array | None


def stream_shape(model: Model, name: str) -> tuple[int, ...]:
    return model.structure.shape(model.structure.channels[name].axes)


def gather(model: Model, name: str, amounts: Mapping[str, Array]) -> Array:
    """Sum flows or compartments into the true counts behind a stream."""
    return model.structure.gather(model.structure.channels[name], amounts)


def scatter(model: Model, name: str, per_count: Array) -> Arrays:
    """Hand each count's value to every flow or compartment entry that went into it."""
    channel = model.structure.channels[name]
    per_count = jnp.broadcast_to(per_count, stream_shape(model, name))
    result = {}
    for index, cell in enumerate(channel.cells):
        value = per_count[index] if channel.has_categories else per_count
        for member in cell:
            axes, pooled = model.structure.member_axes(channel, member)
            full = model.structure.shape(axes)
            result[member] = jnp.broadcast_to(jnp.expand_dims(value, pooled), full)
    return result


def counts_one_thing(model: Model, name: str, now: Timeline) -> bool:
    """Whether each count sees a single entry of one compartment, or of one flow in one move."""
    channel = model.structure.channels[name]
    brief = not channel.is_incidence or (model.substeps == 1 and name not in now.opens)
    return brief and not channel.pooled and all(len(c) == 1 for c in channel.cells)


def empty_windows(model: Model, timeline: Timeline) -> Arrays:
    return {name: jnp.zeros(stream_shape(model, name)) for name in timeline.opens}


def carried_over(name: str, windows: Arrays, now: Timeline) -> Array | float:
    """The part of a stream's window that earlier steps filled."""
    return jnp.where(now.opens[name], 0.0, windows[name]) if name in windows else 0.0


def reporting_at(model: Model, name: str, scope: Scope, now: Timeline) -> Reporting:
    """Evaluate and check a stream's reporting at the end of a step."""
    stream, shape = model.streams[name], stream_shape(model, name)
    covariates = {key: now.drivers[key] for key in now.drivers if key not in model.noise}
    p, t = scope.child(nth(covariates, -1)), now.start + model.step
    is_beta = isinstance(stream.reporting, BetaReporting)
    declared_mean, *declared_spread = reporting_values(stream)

    what = f"The reporting probability of stream {name!r}"
    factor = now.completeness.get(name, 1.0)
    if stream.weekday is not None:
        label = f"A weekday weight of stream {name!r}"
        weights = jnp.broadcast_to(
            scope.positive(p.evaluate(stream.weekday, (7,), label, p, t), label), (7,)
        )
        factor = factor * jnp.sum(weights * (jnp.arange(7) == now.weekday)) / weights.mean()
    mean = scope.probability(factor * p.evaluate(declared_mean, shape, what, p, t), what)
    if is_beta:
        mean = scope.checked(mean, (mean > 0) & (mean < 1), f"{what} has a mean of 0 or 1", 0.5)
    spread = misreporting = spurious = None
    if declared_spread:
        what = f"The reporting {'concentration' if is_beta else 'sd'} of stream {name!r}"
        spread = scope.positive(p.evaluate(declared_spread[0], shape, what, p, t), what)
        spread = spread if is_beta else factor * spread
    if stream.spurious is not None:
        what = f"The mean of spurious reports in stream {name!r}"
        spurious = scope.nonnegative(p.evaluate(stream.spurious, shape, what, p, t), what)
    if stream.misreporting is not None:
        what, square = f"The misreporting matrix of stream {name!r}", (shape[0], shape[0])
        matrix = p.evaluate(stream.misreporting, square, what, p, t)
        if matrix.shape != square:
            raise InputError(f"{what} has shape {matrix.shape}, and needs {square}.")
        stochastic = (matrix >= 0) & (jnp.abs(matrix.sum(1, keepdims=True) - 1) <= rounding_slack())
        complaint = f"{what} is not stochastic: rows must be non-negative and sum to 1"
        misreporting = scope.checked(matrix, stochastic, complaint, 1 / shape[0])
    return Reporting(mean, spread, is_beta, misreporting, spurious)
