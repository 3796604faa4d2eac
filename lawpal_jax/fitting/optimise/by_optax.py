"""Maximise a density with a user's optax optimiser, in a compiled loop.

optax minimises, so it is given minus the log density as its loss.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.errors import InputError
from lawpal_jax.fitting.optimise.search import Optima
from lawpal_jax.fitting.target.density import LogDensity
from lawpal_jax.fitting.target.evaluation import Evaluator, Point
from lawpal_jax.numerics.parallel import in_parallel
from lawpal_jax.numerics.placement import working_on
from lawpal_jax.numerics.xla.cache.in_memory import jit_for_model
from lawpal_jax.numerics.xla.fusion import fused
from lawpal_jax.shapes import PyTree

# A search ends after this many steps in a row without a gain. Most optimisers overshoot and come
# back, so it is large.
_PATIENCE = 500
# A line search that gains nothing has little left to try, so this many use up all the patience.
_PATIENCE_IN_LINE_SEARCHES = 3
# The keyword arguments that an update may need: for a line search, for Sophia, for SAM, or none.
# They cannot all be passed, since some optimisers refuse an argument that they do not use.
_EXTRA_ARGUMENT_SETS = ("value", "grad", "value_fn"), ("value", "obj_fn"), ("grad_fn",), ()


def _ends_a_line_search(state: PyTree, point: Point, tolerance: Array) -> Array | bool:
    """Whether the optimiser ran a line search, and ``point`` is where that search ended."""
    kinds = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
    parts = jax.tree.leaves(state, lambda part: isinstance(part, kinds))
    searches = [part for part in parts if isinstance(part, kinds)]
    # The state holds the loss, which is minus the value.
    return bool(searches) and jnp.abs(searches[-1].value + point.value) <= tolerance


def _with_type_of(value: ArrayLike, other: jax.ShapeDtypeStruct) -> ArrayLike:
    """Cast a value to the dtype of ``other``, unless it has that already."""
    is_same = getattr(value, "dtype", None) == other.dtype
    return value if is_same else jnp.asarray(value, other.dtype)


def _initial_parameters(transformation: optax.GradientTransformation, position: Array) -> PyTree:
    """What the optimiser updates: the position, or for ``lookahead`` a fast and a slow copy."""

    def is_lookahead(part: object) -> bool:
        return isinstance(part, optax.LookaheadState)

    pair = optax.LookaheadParams.init_synced(position)
    with suppress(Exception):  # Other optimisers may refuse a pair. A real fault recurs later.
        state = jax.eval_shape(transformation.init, pair)
        if any(map(is_lookahead, jax.tree.leaves(state, is_lookahead))):
            return pair
    return position


def _apply_update(
    transformation: optax.GradientTransformationExtraArgs,
    extra_arguments: Sequence[str],
    loss: Callable[[Array], Array],
    current: Point,
    params: PyTree,
    state: PyTree,
) -> tuple[PyTree, PyTree]:
    """The optimiser's parameters and state after one update from the current point."""
    loss_gradient = -current.gradient
    offered = {
        "value": -current.value,
        "grad": loss_gradient,
        "value_fn": loss,
        "obj_fn": loss,
        "grad_fn": lambda position, _: jax.grad(loss)(position),
    }
    updates, state = transformation.update(
        loss_gradient, state, params, **{name: offered[name] for name in extra_arguments}
    )
    if jax.tree.map(jnp.shape, updates) != jax.tree.map(jnp.shape, params):
        raise ValueError("Its updates do not have the shape of the parameters.")
    return optax.apply_updates(params, updates), state


def _probe_optimiser(
    transformation: optax.GradientTransformationExtraArgs, start: Point
) -> tuple[Sequence[str], PyTree, PyTree]:
    """Find the extra arguments that an optimiser needs, and its first parameters and state.

    optax has no way to ask, so an update is traced on a trivial loss with each set of arguments.
    """
    params, errors = _initial_parameters(transformation, start.position), []
    state = transformation.init(params)
    for extra_arguments in _EXTRA_ARGUMENT_SETS:
        update = partial(_apply_update, transformation, extra_arguments, jnp.sum)
        try:
            _, next_state = jax.eval_shape(update, start, params, state)
        except (TypeError, ValueError) as error:
            errors.append(error)
        else:
            # A loop's carry must keep its dtypes, but some optimisers start in float32 and go on in
            # float64.
            return extra_arguments, params, jax.tree.map(_with_type_of, state, next_state)
    raise errors[0]


@jit_for_model(2)
def _maximise(
    density: LogDensity,
    start: Point,
    optimizer: optax.GradientTransformation,
    max_iterations: ArrayLike,
) -> tuple[Point, ArrayLike]:
    """Step until the value stops rising, and return the best point seen and the number of steps."""
    transformation = optax.with_extra_args_support(optimizer)
    resolution = 20 * jnp.finfo(start.position.dtype).eps
    extra_arguments, params, state = _probe_optimiser(transformation, start)

    def step(carry: Any) -> Any:
        current, best, (params, state), iteration, stalled = carry
        params, state = _apply_update(
            transformation, extra_arguments, lambda x: -density(x), current, params, state
        )
        position = params.fast if isinstance(params, optax.LookaheadParams) else params
        # A line search leaves a value in its state, but a later link of an optax chain may change
        # the step. So the new position is evaluated afresh.
        current = Point(position, *jax.value_and_grad(density)(position))
        is_usable = jnp.all(jnp.isfinite(current.gradient)) & jnp.isfinite(current.value)
        gain = jnp.where(is_usable, current.value - best.value, -jnp.inf)
        best = jax.tree.map(partial(jnp.where, gain > 0), current, best)
        tolerance = 1e-9 + resolution * jnp.abs(best.value)
        used_line_search = _ends_a_line_search(state, current, tolerance)
        waited = stalled + jnp.where(
            used_line_search, math.ceil(_PATIENCE / _PATIENCE_IN_LINE_SEARCHES), 1
        )
        stalled = jnp.where(is_usable, jnp.where(gain > tolerance, 0, waited), _PATIENCE)
        return current, best, (params, state), iteration + 1, stalled

    def unfinished(carry: Any) -> Array:
        _, best, _, iteration, stalled = carry
        is_steep = jnp.max(jnp.abs(best.gradient)) > 1e-8
        return (iteration < max_iterations) & (stalled < _PATIENCE) & is_steep

    carry = start, start, (params, state), 0, 0
    return fused(lambda: jax.lax.while_loop(unfinished, step, carry)[1::2])


def search_by_optax(
    optimizer: optax.GradientTransformation, evaluator: Evaluator, starts: Point, iterations: int
) -> Optima:
    """Run an optax optimiser from each start of each unit, as ``search`` runs BFGS.

    Each start has a separate compiled loop, and they run on threads.
    """

    def from_start(start: Point, unit: int = 0) -> tuple[Point, ArrayLike]:
        return _maximise(evaluator.density(unit), start, optimizer, iterations)

    lanes, shape = list(np.ndindex(starts.value.shape)), starts.value.shape
    with working_on(evaluator.stack.preferred_device()):
        try:
            # The model has run at these points, so a failure is the optimiser's.
            jax.eval_shape(from_start, starts.take(lanes[0]))
        except Exception as error:
            raise InputError(
                "This optimizer cannot be used. It must be one such as optax.adam(0.05), which "
                "takes one gradient of one vector, and may ask for value, grad, value_fn, obj_fn "
                f"or grad_fn. Choose another, or leave optimizer out. It failed with: {error!r}"
            ) from error
        results = in_parallel(lambda i: jax.device_get(from_start(starts.take(i), i[0])), lanes)
    ends = jax.tree.map(lambda *rows: np.reshape(rows, shape + rows[0].shape), *results)
    return Optima.in_order(*ends)
