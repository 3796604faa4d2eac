"""Maximise an objective, with optax, in compiled code."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.fitting.density import Point
from lawpal_jax.fitting.objective import Objective
from lawpal_jax.fitting.search import Optimum
from lawpal_jax.numerics.parallel import in_parallel
from lawpal_jax.numerics.placement import working_on
from lawpal_jax.numerics.xla.fusion import fused

LBFGS = optax.lbfgs(memory_size=15)


def evaluate(objective: Objective, position: Array) -> Point:
    """A point without a finite gradient counts as impossible."""
    value, gradient = jax.value_and_grad(objective.log_density)(position)
    usable = jnp.all(jnp.isfinite(gradient))
    return Point(position, jnp.where(usable, value, -jnp.inf), jnp.where(usable, gradient, 0.0))


def maximise(
    objective: Objective,
    start: Point,
    optimizer: optax.GradientTransformation,
    most_iterations: ArrayLike,
) -> Optimum:
    """Step until the value stops rising. Returns the best point seen."""
    transformation = optax.with_extra_args_support(optimizer)
    state = transformation.init(start.position)
    # A line search leaves the new value and gradient in its state. Other optimisers overshoot
    # and come back, so they get more patience.
    searches = optax.tree.get(state, "grad") is not None
    patience = 3 if searches else 500
    resolution = 20 * jnp.finfo(start.position.dtype).eps

    def loss(position: Array) -> Array:
        return -objective.log_density(position)

    def step(carry: Any) -> Any:
        here, best, state, iteration, stalled = carry
        slope = -here.gradient
        updates, state = transformation.update(
            slope, state, here.position, value=-here.value, grad=slope, value_fn=loss
        )
        position = here.position + updates
        if searches:
            here = Point(position, -optax.tree.get(state, "value"), -optax.tree.get(state, "grad"))
        else:
            here = evaluate(objective, position)
        usable = jnp.all(jnp.isfinite(here.gradient)) & jnp.isfinite(here.value)
        gain = jnp.where(usable, here.value - best.value, -jnp.inf)
        best = jax.tree.map(partial(jnp.where, gain > 0), here, best)
        stalled = jnp.where(gain > 1e-9 + resolution * jnp.abs(best.value), 0, stalled + 1)
        return here, best, state, iteration + 1, jnp.where(usable, stalled, patience)

    def unfinished(carry: Any) -> Array:
        _, best, _, iteration, stalled = carry
        is_steep = jnp.max(jnp.abs(best.gradient)) > 1e-8
        return (iteration < most_iterations) & (stalled < patience) & is_steep

    return Optimum(
        *fused(lambda: jax.lax.while_loop(unfinished, step, (start, start, state, 0, 0))[1::2])
    )


_maximise = jax.jit(maximise, static_argnums=2)


def search_by_optax(
    objective: Objective, starts: Point, optimizer: optax.GradientTransformation, iterations: int
) -> list[Optimum]:
    """Maximise from each row of ``starts``. The highest optimum comes first."""

    def from_point(point: Point) -> Optimum:
        with working_on(objective.home()):
            return jax.device_get(_maximise(objective, point, optimizer, iterations))

    points = map(Point._make, zip(*starts, strict=True))
    return sorted(in_parallel(from_point, points), key=lambda optimum: -optimum.best.value)
