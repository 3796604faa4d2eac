"""Climb a target with optax, and measure its curvature at the top."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from lawpal_jax.fitting.objective import Target
from lawpal_jax.numerics.safe import is_concrete
from lawpal_jax.numerics.xla.fusion import fused

LBFGS = optax.lbfgs(memory_size=15)


class Point(NamedTuple):
    position: Any
    value: Any
    gradient: Any


class Summit(NamedTuple):
    best: Point
    iterations: Any


def evaluate(target: Target, position: Array) -> Point:
    """A point without a finite gradient counts as impossible."""
    value, gradient = jax.value_and_grad(target.log_density)(position)
    usable = jnp.all(jnp.isfinite(gradient))
    return Point(position, jnp.where(usable, value, -jnp.inf), jnp.where(usable, gradient, 0.0))


evaluate_compiled = jax.jit(evaluate)


def climb(target: Target, start: Point, optimizer: Any, most_iterations: Any) -> Summit:
    """Step until the value stops rising. Returns the best point seen."""
    transformation = optax.with_extra_args_support(optimizer)
    state = transformation.init(start.position)
    # A line search leaves the new value and gradient in its state. Other optimisers overshoot
    # and come back, so they get more patience.
    searches = optax.tree.get(state, "grad") is not None
    patience = 3 if searches else 500
    resolution = 20 * jnp.finfo(start.position.dtype).eps

    def loss(position: Array) -> Array:
        return -target.log_density(position)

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
            here = evaluate(target, position)
        usable = jnp.all(jnp.isfinite(here.gradient)) & jnp.isfinite(here.value)
        gain = jnp.where(usable, here.value - best.value, -jnp.inf)
        best = jax.tree.map(partial(jnp.where, gain > 0), here, best)
        stalled = jnp.where(gain > 1e-9 + resolution * jnp.abs(best.value), 0, stalled + 1)
        return here, best, state, iteration + 1, jnp.where(usable, stalled, patience)

    def unfinished(carry: Any) -> Array:
        _, best, _, iteration, stalled = carry
        is_steep = jnp.max(jnp.abs(best.gradient)) > 1e-8
        return (iteration < most_iterations) & (stalled < patience) & is_steep

    return Summit(
        *fused(lambda: jax.lax.while_loop(unfinished, step, (start, start, state, 0, 0))[1::2])
    )


climb_compiled = jax.jit(climb, static_argnums=2)


def curvature(gradients: Callable[[Any], Any], position: Any) -> Any:
    """Minus the Hessian, by central differences of the exact gradient.

    That reuses compiled code, where second-order autodiff would compile the filter again at
    several times the size. It works on NumPy's arrays and on traced ones.
    """
    xp: Any = np if is_concrete(position) else jnp
    size, eps = len(position), float(np.finfo(position.dtype).eps)

    def measure(widths: Any, _: None = None) -> tuple[Any, Any]:
        slopes = gradients(position + xp.concatenate([-xp.diag(widths), xp.diag(widths)]))
        matrix = (slopes[:size] - slopes[size:]) / (2 * widths[:, None])
        # The second pass steps by a small fraction of each conditional sd.
        scales = 1 / xp.sqrt(xp.maximum(xp.abs(xp.diag(matrix)), 1e-30))
        return xp.maximum(
            xp.minimum(eps**0.2 * scales, 100 * widths), 100 * eps * xp.abs(position)
        ), matrix

    first = eps**0.4 * xp.maximum(xp.abs(position), 1.0)
    matrix = (
        measure(measure(first)[0])[1] if xp is np else jax.lax.scan(measure, first, length=2)[1][-1]
    )
    return (matrix + matrix.T) / 2


def curvature_at(target: Target, position: Any) -> np.ndarray:
    def gradients(rows: np.ndarray) -> np.ndarray:
        return np.stack([evaluate_compiled(target, row).gradient for row in rows])

    return np.asarray(curvature(gradients, np.asarray(position)), dtype=float)


class Laplace(NamedTuple):
    """The normal approximation at a summit, within the directions that the data determine."""

    factor: np.ndarray
    """A square root of the covariance."""
    flat: np.ndarray
    """For each entry: the target barely depends on it."""
    confounded: np.ndarray
    """For each entry: it can be traded against others at no cost."""
    shortfall: float
    """How much higher a Newton step predicts the true summit to be. Infinite on a saddle."""


def laplace(point: Point, matrix: np.ndarray, is_bounded: np.ndarray) -> Laplace:
    eps = np.finfo(np.asarray(point.position).dtype).eps
    diagonal, gradient = np.diag(matrix), np.asarray(point.gradient, dtype=float)
    # On a log or logit scale, an sd past 30 means nothing. Other scales have no natural unit.
    flat = np.abs(diagonal) <= np.where(is_bounded, 1e-3, 1e-20)
    scales = np.where(flat, 0.0, 1 / np.sqrt(np.maximum(np.abs(diagonal), 1e-300)))
    values, vectors = np.linalg.eigh(matrix * np.outer(scales, scales) + np.diag(flat))
    tolerance = 2 * eps**0.45
    firm = values > tolerance
    factor = scales[:, None] * vectors * np.where(firm, np.maximum(values, tolerance) ** -0.5, 0.0)
    loose = (scales * gradient) @ vectors[:, ~firm]
    shortfall = (
        np.sum((gradient @ factor) ** 2) / 2 + np.sum(loose**2) + np.abs(gradient[flat]).sum()
    )
    confounded = np.sum(vectors[:, ~firm] ** 2, axis=1) > 1e-3
    return Laplace(factor, flat, confounded, np.inf if values[0] < -1e-3 else float(shortfall))
