"""Process noise: its parameters, and draws of it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parts import GammaNoise, RandomWalk
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.numerics.random.samplers import Sampler


class WalkScales(NamedTuple):
    initial: Array
    per_step: Array


def noise_shape(model: Model, name: str) -> tuple[int, ...]:
    return model.structure.shape(model.structure.ordered(model.noise[name].strata, name))


def calm_noise(model: Model) -> Arrays:
    """Every multiplier at 1."""
    return {name: jnp.ones(noise_shape(model, name)) for name in model.noise}


def gamma_shapes(model: Model, scope: Scope) -> Arrays:
    shapes = {}
    for name, noise in model.noise.items():
        if isinstance(noise, GammaNoise):
            what, full = f"The shape of noise {name!r}", noise_shape(model, name)
            value = scope.positive(scope.evaluate(noise.shape, full, what, scope), what)
            shapes[name] = jnp.broadcast_to(value, full)
    return shapes


def walk_scales(model: Model, scope: Scope) -> dict[str, WalkScales]:
    scales = {}
    for name, noise in model.noise.items():
        if isinstance(noise, RandomWalk):
            what, full = f"The sd of random walk {name!r}", noise_shape(model, name)
            initial, sd = (
                jnp.broadcast_to(
                    scope.nonnegative(scope.evaluate(v, full, what, scope), what), full
                )
                for v in (noise.initial_sd, noise.sd)
            )
            scales[name] = WalkScales(initial, sd * math.sqrt(model.step))
    return scales


def start_walks(model: Model, scope: Scope, sampler: Sampler) -> Arrays:
    """The logarithm of each random walk at time 0."""
    scales = walk_scales(model, scope).items()
    return {name: scale.initial * sampler.normal(scale.initial.shape) for name, scale in scales}


def draw_noise(
    model: Model, walks: Arrays, scope: Scope, sampler: Sampler
) -> tuple[Arrays, Arrays]:
    """Move the walks, and return them with every multiplier in each sub-step of a step."""
    moved = {
        name: walks[name] + scale.per_step * sampler.normal(scale.per_step.shape)
        for name, scale in walk_scales(model, scope).items()
    }
    values = {name: jnp.exp(level) for name, level in moved.items()}
    for name, shape in gamma_shapes(model, scope).items():
        draws = model.substeps if model.noise[name].per == "substep" else 1
        values[name] = jnp.exp(sampler.log_gamma(jnp.broadcast_to(shape, (draws, *shape.shape))))
        values[name] = values[name] / shape
    return moved, {
        name: jnp.broadcast_to(value, (model.substeps, *noise_shape(model, name)))
        for name, value in values.items()
    }
