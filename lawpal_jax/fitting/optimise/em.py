"""Expectation-maximisation with the multinomial smoother.

The algorithm is that of Whiteley and Rimella (2021), https://arxiv.org/abs/2006.13700. The E-step
smooths, which gives the expected number of people who stay in each compartment and who take each
exit. The M-step has a closed form. With each number summed over the steps, and over the strata that
share the parameter:

    n_j   moved    the people who took exit j of a compartment
    n     left     the sum of n_j over its exits
    m     stayed   the people who stayed in it

    probability of exit j = n_j / (n + m)
    rate of exit j        = log(1 + n / m) / dt * n_j / n
    reporting probability = min(reported counts / expected true counts, 1)
"""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.data.alignment import Aligned, Data
from lawpal_jax.errors import InputError, require_count
from lawpal_jax.filters.poisson.smoother import backward_pass, expected_shares
from lawpal_jax.likelihood.estimators import Estimator, FilterEstimator
from lawpal_jax.likelihood.evaluation import why_impossible
from lawpal_jax.likelihood.methods import bind
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import Move, nth
from lawpal_jax.model.parameters import prepare_parameters
from lawpal_jax.model.parts import Parameters
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.streams import gather
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.numerics.xla.cache.in_memory import drop_code_if_changed, jit_for_model

MAX_GRID_POINTS = 100_000


class EmResult(NamedTuple):
    """What ``fit_em`` found."""

    params: dict[str, np.ndarray]
    """The best point visited, with the fixed values. It is not always the last."""
    log_likelihood: float
    """Its log-likelihood."""
    iteration: int
    """The number of steps that led to it."""
    history: np.ndarray
    """The log-likelihood at the start and after each step, for the best point of the grid."""


def _is_one_of(value: object, names: Sequence[str]) -> bool:
    """Whether a declared rate or probability is just the name of one of these parameters."""
    return isinstance(value, str) and value in names


def _refuse_unsolvable(model: Model, free: Sequence[str]) -> None:
    """Raise an error for any free parameter whose M-step has no closed form."""
    structure, solvable = model.structure, list[object]()
    for source in structure.compartments:
        exits = structure.exits(source, "flow").values()
        are_plain = all(item.speed == 1 and not item.shift and not item.across for item in exits)
        if are_plain and all(_is_one_of(item.value, free) for item in exits):
            solvable += [item.value for item in exits]
    values: list[object] = [item.value for item in structure.transfers.values()]
    for stream in model.streams.values():
        values.append(stream.reporting)
        if (
            stream.misreporting is None
            and stream.weekday is None
            and _is_one_of(stream.reporting, free)
        ):
            solvable.append(stream.reporting)
    for name in free:
        if name not in solvable or sum(_is_one_of(value, [name]) for value in values) > 1:
            raise InputError(
                f"EM has no closed form for {name!r}. It estimates names that stand alone, once, "
                "as a reporting probability or as all the exits of a compartment. Fix it, put it "
                "in grid, or use fit_mle."
            )


def _sum_to_shape(total: Array, like: Array) -> Array:
    """Sum to the shape of a parameter: over the steps, and over the strata that share it."""
    total = total.sum(tuple(range(total.ndim - like.ndim)))
    return total.sum(
        tuple(axis for axis, size in enumerate(like.shape) if size == 1), keepdims=True
    )


def _m_step(
    model: Model, params: Arrays, free: Sequence[str], states: Arrays, moves: Move, counts: Arrays
) -> Arrays:
    """Update the free parameters from the smoothed states and moves.

    A value stays as it was if the denominator of its formula is 0.
    """
    updated = dict(params)
    for source in model.structure.compartments:
        exits = model.structure.exits(source, "flow")
        for name, transfer in exits.items():
            if not _is_one_of(transfer.value, free):
                continue
            old = params[str(transfer.value)]
            moved = _sum_to_shape(moves.flows[name], old)
            stayed = _sum_to_shape(moves.stayed[source], old)
            left = sum(_sum_to_shape(moves.flows[other], old) for other in exits)
            rate = jnp.log1p(ratio(left, stayed)) / model.dt * ratio(moved, left)
            new = rate if transfer.is_rate else ratio(moved, left + stayed)
            updated[str(transfer.value)] = jnp.where(stayed > 0, new, old)
    for name, channel in model.structure.channels.items():
        if _is_one_of(channel.stream.reporting, free):
            old, is_reported = params[str(channel.stream.reporting)], ~jnp.isnan(counts[name])
            true_counts = jax.vmap(partial(gather, model, name))(
                moves.flows if channel.is_incidence else states
            )
            reported, total = (
                _sum_to_shape(jnp.where(is_reported, x, 0.0), old)
                for x in (counts[name], true_counts)
            )
            new = jnp.minimum(ratio(reported, total), 1.0)
            updated[str(channel.stream.reporting)] = jnp.where(total > 0, new, old)
    return updated


@jit_for_model(0, 3, 4)
def em_steps(
    estimator: Estimator,
    params: Arrays,
    aligned: Aligned,
    free: tuple[str, ...],
    iterations: int,
) -> tuple[Arrays, Array]:
    """Run EM, and return the parameters and the log-likelihood at the start and after each step."""
    assert isinstance(estimator, FilterEstimator)
    model = estimator.model

    def step(current: Arrays, _: object) -> tuple[Arrays, Any]:
        run = estimator.run_for_smoother(current, aligned)
        states, moves = backward_pass(
            model, run.last.state, run.outputs[0], expected_shares(model)
        )[1:]
        improved = _m_step(model, current, free, states, moves, aligned.counts)
        return improved, (current, run.log_likelihood)

    return jax.lax.scan(step, params, length=iterations + 1)[1]


def fit_em(
    model: Model,
    data: Data,
    start: Parameters,
    *,
    fixed: Parameters | None = None,
    grid: Mapping[str, Sequence[float]] | None = None,
    iterations: int = 100,
) -> EmResult:
    """Estimate rates and reporting probabilities by EM on the multinomial filter.

    The smoother is approximate, so the likelihood can fall from one step to the next. The best
    point visited is returned, and it is in general not the maximum that ``fit_mle`` finds.

    Args:
        model: The model.
        data: Its counts.
        start: A first value for each parameter that EM estimates.
        fixed: The values of other parameters.
        grid: Values to try for parameters without a closed form. EM runs at each combination.
        iterations: The number of steps.

    Returns:
        The best point, and the log-likelihood at each step.
    """
    drop_code_if_changed(model)
    require_count("iterations", iterations, most=100_000)
    likelihood, grid = bind(model, data, "multinomial"), grid or {}
    if likelihood.data.completeness:
        raise InputError("EM does not take incomplete counts. Use fit_mle.")
    names = [*start, *(fixed or {}), *grid]
    for name in {name for name in names if names.count(name) > 1}:
        raise InputError(f"Parameter {name!r} is in more than one of start, fixed and grid.")
    _refuse_unsolvable(model, list(start))
    points = int(np.prod([len(values) for values in grid.values()]))
    require_count("The size of the grid", points, most=MAX_GRID_POINTS)
    best = None
    for point in product(*grid.values()):
        params = prepare_parameters(
            model, {**start, **(fixed or {}), **dict(zip(grid, point, strict=True))}
        )
        visited, history = jax.device_get(
            em_steps(likelihood.estimator, params, likelihood.aligned, tuple(start), iterations)
        )
        step = int(np.argmax(history))
        if best is None or history[step] > best.log_likelihood:
            best_params = {name: nth(visited[name], step) for name in params}
            best = EmResult(best_params, float(history[step]), step, history)
    assert best is not None
    if best.log_likelihood == -np.inf:
        reason = why_impossible(
            likelihood, likelihood.estimator.details(best.params, likelihood.aligned)
        )
        raise InputError(f"EM has no valid starting point. {reason}")
    return best
