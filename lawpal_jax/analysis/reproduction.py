"""Reproduction numbers: R0 at given parameters, and R_t at each step of a fit.

Both are the spectral radius of the next-generation matrix, which ``model/reproduction`` builds from
the model's rates. R0 takes it in a wholly susceptible population. R_t takes it at the smoothed
state at the start of each step, with that step's covariates and process noise, once for each draw
of the parameters.

Diekmann, Heesterbeek and Roberts (2010): https://doi.org/10.1098/rsif.2009.0386
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.analysis.draws import map_draws
from lawpal_jax.analysis.labelled import describe_samples, labelled_summary
from lawpal_jax.analysis.paths.drawing import draw_if_particles_can, path_extractor
from lawpal_jax.analysis.paths.sources import source_if_near_extinction
from lawpal_jax.analysis.states import belief_from_paths, hidden_by_draw
from lawpal_jax.data.alignment import Aligned
from lawpal_jax.data.padding import padded_timeline
from lawpal_jax.data.simulated import as_key
from lawpal_jax.errors import require_count
from lawpal_jax.filters.driver import Belief
from lawpal_jax.filters.observations import head_count
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.likelihood.estimators import Estimator
from lawpal_jax.likelihood.methods import Likelihood, bind
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import initial_state, nth
from lawpal_jax.model.identity.declared import declared_by_draws
from lawpal_jax.model.noise.draws import central_noise, noise_shape
from lawpal_jax.model.parameters import prepare_parameters, raise_first_fault
from lawpal_jax.model.parts import Names, Parameters
from lawpal_jax.model.reproduction.infections import (
    Roles,
    has_unknown_infections,
    roles_at,
    roles_over_timeline,
)
from lawpal_jax.model.reproduction.next_generation import next_generation
from lawpal_jax.model.reproduction.offspring import multiplier_name
from lawpal_jax.model.reproduction.susceptible import all_susceptible
from lawpal_jax.model.scope import Arrays, Scope, any_fault
from lawpal_jax.model.timeline import Timeline, covariate_at
from lawpal_jax.numerics.concrete import Floats, is_concrete
from lawpal_jax.numerics.parallel import map_in_lanes
from lawpal_jax.numerics.placement import map_rows
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.numerics.xla.sharding import jit_on_any_mesh
from lawpal_jax.progress import waiting
from lawpal_jax.shapes import Float, PyTree

if TYPE_CHECKING:
    import xarray as xr

HiddenHistory = tuple[Arrays, Arrays, Arrays]
"""The state at time 0, the state at the end of each step, and each step's noise."""


def _covariates_and_unit_noise(model: Model, time: float) -> dict[str, Any]:
    """Each covariate's value at a time, and ones as a placeholder for each noise."""
    values = {name: np.ones(noise_shape(model, name)) for name in model.noise}
    for name, covariate in model.covariates.items():
        values[name] = covariate_at(name, covariate, np.array([float(time)]), model.step, 1)[0, 0]
    return values


@jit_on_any_mesh(0, 3, 4)
def _basic_reproduction_number(
    model: Model, values: Arrays, time: ArrayLike, roles: Roles, continuous: bool
) -> tuple[Array, Arrays]:
    """R0, and the faults that were met. If there are any, R0 is NaN.

    ``values`` holds the parameters and the covariates. ``roles`` says which flows are infections,
    and which compartments are infected or susceptible.
    """
    scope, time = Scope(values), jnp.asarray(time)
    scope = scope.child(central_noise(model, scope))
    state = all_susceptible(model, initial_state(model, scope), scope, time, roles)
    radius = next_generation(model, state, scope, time, roles, continuous).spectral_radius()
    scope.require(
        ~has_unknown_infections(model, scope, time, roles),
        "These parameters switch on an infection that others do not. Call r0 outside jit and vmap",
    )
    return jnp.where(any_fault(scope.faults), jnp.nan, radius), scope.faults


def r0(
    model: Model,
    params: Parameters,
    *,
    time: float = 0.0,
    continuous: bool = False,
    infections: Names | None = None,
) -> Array:
    """The basic reproduction number, from the next-generation matrix. It runs under jit and vmap.

    Nobody is taken to be infected or immune, fully or in part, and noise is at its central value.
    Where infections from several compartments enter the same one, everyone is put in the one
    most at risk. Strata, and groups with infected compartments of their own, keep their shares.

    Args:
        model: The model.
        params: Its parameters.
        time: The time at which rates and covariates are read.
        continuous: Read the rates as those of a continuous-time model, which gives
            beta / gamma for SIR. By default a case stays infectious for whole sub-steps, as in
            the model itself, which gives beta / (1 - exp(-gamma)) for steps of 1.
        infections: The flows that are new infections, if they are not found by themselves.

    Returns:
        A JAX scalar.

    Examples:
        >>> sir = lp.load_config("sir")  # Its beta is 0.3, and its gamma 0.2.
        >>> round(float(lp.r0(sir.model, sir.params, continuous=True)), 3)
        1.5
    """
    prepared = prepare_parameters(model, params)
    model._require_compartments("Reproduction numbers are")
    drivers = _covariates_and_unit_noise(model, time)
    covariates = {name: drivers[name][None] for name in model.covariates}
    roles = roles_at(model, prepared, covariates, np.array([float(time)]), infections)
    radius, faults = _basic_reproduction_number(
        model, prepared | drivers, float(time), roles, continuous
    )
    if is_concrete(faults):
        raise_first_fault(faults, lambda _: f"time {time:g}")
    return radius


class Transmission(NamedTuple):
    """R_t and the growth rate along a fit, with the hidden states that they were computed at."""

    r_t: Float[np.ndarray, "draws steps"]
    growth: Float[np.ndarray, "draws steps"]
    """The exponential rate that each R_t implies, per unit of time."""
    belief: Belief
    """The smoothed moments for each draw, with a draw of the noise in place of its mean."""
    roles: Roles
    """Which flows are infections, and which compartments are infected or susceptible."""
    timeline: Timeline


@program("the particle smoother", (0,), declared_by_draws)
def _one_path_per_draw(estimator: Estimator, draws: Arrays, aligned: Aligned, key: Array) -> PyTree:
    """A particle path for each draw of the parameters: its first state, states, flows and noise."""

    def draw_path(inputs: tuple[Arrays, Array]) -> PyTree:
        return nth(estimator.paths(inputs[0], aligned, inputs[1], 1)[1:], 0)

    return map_draws(draw_path, draws, key)


def _hidden_histories(
    likelihood: Likelihood, draws: Mapping[str, Floats], seed: int
) -> tuple[Arrays, Belief]:
    """The state at time 0 and the hidden variables at each step, for each draw of the parameters.

    A particle method gives one sampled path, with no variance. Any other gives the smoothed
    moments, with a draw of each step's noise given the counts.
    """
    estimator, _, aligned = likelihood
    if estimator.is_random:
        with waiting("Drawing histories"):
            first, *paths = _one_path_per_draw(estimator, draws, aligned, as_key(seed))
        return first, belief_from_paths(*paths)
    hidden = hidden_by_draw(likelihood, draws, "smoothed", seed)
    return hidden.initial, hidden.belief._replace(noise=hidden.noise)


def spread_over_stages(model: Model, totals: Arrays) -> PyTree:
    """A full state, with each compartment's total spread evenly over its stages.

    The queues that hold delayed reports are empty.
    """
    structure = model.structure
    state = {name: np.zeros(structure.shape(axes)) for name, axes in structure.compartments.items()}
    stages = structure.stages.items()
    return state | {
        stage: totals[name] / len(stage_names)
        for name, stage_names in stages
        for stage in stage_names
    }


@program("the reproduction number", (0, 4, 5), declared_by_draws, is_brief=True)
def _r_t_and_growth(
    model: Model,
    draws: Arrays,
    histories: HiddenHistory,
    timeline: Timeline,
    roles: Roles,
    continuous: bool,
) -> Float[Array, "draws steps 2"]:
    """R_t and the growth rate per unit of time, at the start of each step of each history."""

    def along_history(inputs: tuple[Arrays, HiddenHistory]) -> Array:
        params, (first, states, noise) = inputs
        states_before = jax.tree.map(
            lambda x, rest: jnp.concatenate([x[None], rest[:-1]]), first, states
        )

        def at_step(step: tuple[Arrays, Arrays, Timeline]) -> Array:
            totals, multipliers, now = step
            state = jax.tree.map(jnp.asarray, spread_over_stages(model, totals))
            # R_t is a mean over cases, so superspreading's variation among them is left out.
            offspring_noise = set(map(multiplier_name, model.flows)) & set(multipliers)
            multipliers |= {name: jnp.ones_like(multipliers[name]) for name in offspring_noise}
            scope = Scope(params | nth(now.drivers, 0) | multipliers)
            matrices = next_generation(model, state, scope, now.start, roles, continuous)
            r_t_and_growth = jnp.stack(
                [matrices.spectral_radius(), matrices.log_growth() / model.dt]
            )
            # A draw that makes the data impossible has no history, and must be seen to have none.
            return jnp.where(jnp.isnan(head_count(totals)), jnp.nan, r_t_and_growth)

        try:
            return map_in_lanes(at_step, (states_before, noise, timeline), 16)
        except NotImplementedError:  # A rate calls back to Python, and takes one time at once.
            return jax.lax.map(at_step, (states_before, noise, timeline))

    return map_rows(along_history, (draws, histories))


def estimate_transmission(
    fit: Result, draws: int, continuous: bool, infections: Names | None, seed: int
) -> Transmission:
    """Compute R_t and the growth rate at every step, for ``draws`` draws of the parameters."""
    require_count("draws", draws, least=2, most=100_000)
    model = fit.require_model()
    *_, aligned = likelihood = bind(model, fit.data, fit.method)
    model._require_compartments("Reproduction numbers are")
    params, timeline = fit.sample(draws, seed), padded_timeline(aligned.timeline)
    roles = roles_over_timeline(model, fit.params, timeline, infections)
    # Particles stand in only if they would draw every step. Where many were ever infected, the
    # filter's smoother serves.
    source = source_if_near_extinction(fit)
    source = source if source and not source.handover else None
    if drawn := draw_if_particles_can(fit, source, draws, seed, path_extractor(model)):
        params, (first, *paths) = drawn
        belief = belief_from_paths(*paths)
    else:
        first, belief = _hidden_histories(likelihood, params, seed)
    later, steps = (belief.states, belief.noise), len(aligned.timeline.start)
    # The last step repeats to fill the padded timeline.
    padded_rows = np.minimum(np.arange(len(timeline.start)), steps - 1)
    histories = first, *jax.tree.map(lambda array: array[:, padded_rows], later)
    values = _r_t_and_growth(model, params, histories, timeline, roles, continuous)[:, :steps]
    return Transmission(values[..., 0], values[..., 1], belief, roles, aligned.timeline)


def effective_reproduction(
    fit: Result, draws: int, level: float, continuous: bool, infections: Names | None, seed: int
) -> xr.DataArray:
    """R_t at the start of each step, with its interval, as an xarray by statistic and time.

    Its attribute ``last_above_one`` is the probability that the last R_t exceeds 1.
    """
    values, *_, timeline = estimate_transmission(fit, draws, continuous, infections, seed)
    summary, latest = describe_samples(values, level), values[:, -1]
    array = labelled_summary(
        fit.require_model(), fit.data, timeline.start, summary, (), "R_t", level
    )
    return array.assign_attrs(last_above_one=float(np.mean(latest[~np.isnan(latest)] > 1)))
