"""Posterior and prior predictive simulation: one data set for each draw of the parameters.

Each simulation runs the exact model from time 0, and is reported at the times of the real data. The
draws are divided among the cores.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from lawpal_jax.data.alignment import as_counts, grid_for
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.padding import padded_timeline
from lawpal_jax.data.simulated import as_key
from lawpal_jax.errors import LawpalWarning, require_count
from lawpal_jax.fitting.results.inference_data import predictive_draw_indices
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.model.declaration import Model, parameter_shape
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.identity.declared import declared_by_draws
from lawpal_jax.model.parameters import prepare_parameters
from lawpal_jax.model.parts import Parameters
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.simulation import trajectory_of
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.parallel import in_parallel, usable_cores
from lawpal_jax.numerics.placement import map_rows, on_accelerator
from lawpal_jax.numerics.trees import (
    as_parameters,
    by_path,
    from_paths,
    in_numpy,
    map_leaves,
    repeat_parameters,
    structure_of,
)
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.progress import waiting
from lawpal_jax.shapes import Bool, Int

MAX_SIMULATIONS = 100_000
# A budget of ``simulation_size`` over all the draws. It trades their number against time.
_MAX_VALUES_FOR_ARVIZ = 40_000_000
# One more core is used for each this many simulations.
_SIMULATIONS_PER_CORE = 50


@program("the simulator", (0, 5), declared_by_draws, is_brief=True)
def _simulate_each(
    model: Model,
    params: Arrays,
    constants: Arrays,
    timeline: Timeline,
    key: Array,
    total: int,
    rows: Int[Array, " rows"],
) -> tuple[Arrays, Arrays]:
    """The counts and faults of those ``rows`` of ``total`` simulations.

    ``params`` holds just those rows. A simulation's key depends only on its row, so the results do
    not depend on how the rows are divided among the cores.
    """

    def simulate_one(inputs: tuple[Arrays, Array]) -> tuple[Arrays, Arrays]:
        _, path = trajectory_of(model, inputs[0], constants, timeline, inputs[1])
        return path.counts, path.faults

    return map_rows(simulate_one, (params, jax.random.split(key, total)[rows]))


def _arguments_by_core(
    model: Model, params: Mapping[str, Any], like: Counts, seed: int
) -> list[tuple[Any, ...]]:
    """The arguments of ``_simulate_each``, once for each core that is to be used.

    The last row is repeated until every core has as many, so that one compiled program serves all.
    """
    params = in_numpy(params)
    prepare_parameters(model, nth(params, 0))
    constants, timeline = model._constants(like.covariates), grid_for(model, like).timeline
    common = constants, timeline if constants else padded_timeline(timeline), as_key(seed)
    total = len(jax.tree.leaves(params)[0])
    cores = 1 if on_accelerator() else min(usable_cores(), math.ceil(total / _SIMULATIONS_PER_CORE))
    rows_by_core = np.minimum(np.arange(total + -total % cores), total - 1).reshape(cores, -1)
    return [(model, nth(params, rows), *common, total, rows) for rows in rows_by_core]


def prepare_simulator(model: Model, params: Parameters, like: Counts, draws: int) -> None:
    """Compile the simulator for this many draws, ahead of its first use."""
    stacked = repeat_parameters(as_parameters(params), draws)
    _simulate_each.prepare(*_arguments_by_core(model, stacked, like, 0)[0])


def warn_of_invalid(is_valid: Bool[np.ndarray, " draws"]) -> None:
    """Warn if any simulation met an invalid rate or count."""
    if not is_valid.all():
        warnings.warn(
            f"{np.sum(~is_valid)} of {is_valid.size} simulations met an invalid rate or count, "
            "and are NaN from there on. Simulate one of those parameter sets alone to see the "
            "cause.",
            LawpalWarning,
            stacklevel=4,
        )


def simulate_many(model: Model, params: dict[str, Any], like: Counts, seed: int) -> Counts:
    """Simulate a data set for each row of ``params``, at the times of ``like``, and stack them."""
    with waiting("Simulating"):
        by_core = in_parallel(
            lambda arguments: _simulate_each(*arguments),
            _arguments_by_core(model, params, like, seed),
        )
    total = len(jax.tree.leaves(params)[0])
    counts, faults = jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *by_core)
    grid = grid_for(model, like)
    values = {name: array[:, grid.steps[name]] for name, array in counts.items()}
    is_valid = np.ones(len(next(iter(values.values()))), bool)
    for occurred in faults.values():
        is_valid &= ~occurred[:, : len(grid.timeline.start)].any(1)
    warn_of_invalid(is_valid)
    schedules = {name: like.schedules[name] for name in values}
    template = Counts.assemble(
        dict.fromkeys(values), schedules, like.calendar, real=model.real_streams
    )
    covariates = {
        n: np.broadcast_to(v, (len(is_valid), *v.shape)) for n, v in like.covariates.items()
    }
    return Counts.stack([template] * len(is_valid)).evolve(values=values, covariates=covariates)


def posterior_predictive(fit: Result, draws: int = 500, seed: int = 0) -> Counts:
    """Simulate data sets like the fit's, each from one of its draws of the parameters."""
    require_count("draws", draws, most=MAX_SIMULATIONS)
    chosen = predictive_draw_indices(fit, draws, seed)
    params = repeat_parameters(fit.fixed, draws) | map_leaves(
        lambda values: values[chosen], fit.draws
    )
    return simulate_many(fit.require_model(), params, fit.data, seed)


def simulation_size(model: Model, data: Counts) -> int:
    """How many values of compartments and flows one simulation of these data computes."""
    steps = len(grid_for(model, data).timeline.start)
    return steps * model._values_per_step(model._constants(data.covariates))


def predictive_for_arviz(fit: Result) -> Counts | None:
    """Simulations for ArviZ: one for each of the fit's draws, or fewer where each is large.

    It is None for a fit that has no model.
    """
    if fit.model is None:
        return None
    size = simulation_size(fit.model, fit.data)
    available = math.prod(jax.tree.leaves(fit.draws)[0].shape[:2])
    count = min(available, MAX_SIMULATIONS, max(20, _MAX_VALUES_FOR_ARVIZ // size))
    return posterior_predictive(fit, count, fit.settings["seed"])


def prior_predictive(
    model: Model,
    like: Counts,
    priors: Mapping[str, Distribution],
    *,
    fixed: Parameters | None = None,
    draws: int = 500,
    seed: int = 0,
) -> Counts:
    """Simulate data, each set from its own draw of the priors.

    Args:
        model: The model.
        like: Data whose times and windows the reports take.
        priors: A NumPyro distribution for each free parameter, or a tree of them.
        fixed: The values of the others.
        draws: How many data sets.
        seed: The same seed gives the same result.

    Returns:
        The data sets, stacked along a first axis.
    """
    require_count("draws", draws, most=MAX_SIMULATIONS)
    drawn = {}
    for index, (path, prior) in enumerate(by_path(priors).items()):
        shape = np.broadcast_shapes(prior.shape(), parameter_shape(model, path))
        expanded = prior.expand(shape[: len(shape) - prior.event_dim])
        drawn[path] = expanded.sample(jax.random.fold_in(as_key(seed), index + 1), (draws,))
    params = repeat_parameters(as_parameters(fixed), draws) | from_paths(
        structure_of(priors), drawn
    )
    return simulate_many(model, params, as_counts(model, like), seed)
