"""R0 at given parameters, and R_t along a fit."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.analysis.draws import map_draws
from lawpal_jax.analysis.labelled import describe_samples, labelled
from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import require_count
from lawpal_jax.fitting.results.fit import Fit
from lawpal_jax.likelihood.estimators import Estimator
from lawpal_jax.likelihood.methods import bind
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import initial_state, nth
from lawpal_jax.model.next_generation import Roles, all_susceptible, find_roles, spectral_radius
from lawpal_jax.model.noise.draws import central_noise, noise_shape, with_memory
from lawpal_jax.model.parameters import prepare_parameters, raise_first_fault
from lawpal_jax.model.parts import Names, Parameters, as_names
from lawpal_jax.model.scope import Arrays, Scope, any_fault
from lawpal_jax.model.timeline import Timeline, covariate_rows
from lawpal_jax.numerics.safe import is_concrete

if TYPE_CHECKING:
    import xarray as xr


def _setting(model: Model, time: float) -> dict[str, Any]:
    """Covariates at a time, and a placeholder for each noise."""
    values = {name: np.ones(noise_shape(model, name)) for name in model.noise}
    for name, covariate in model.covariates.items():
        row = covariate_rows(name, covariate, np.array([float(time)]), model.step, 1)[0, 0]
        values[name] = np.asarray(covariate.values, dtype=float)[row]
    return values


def _roles(model: Model, values: Parameters, infections: Names | None) -> Roles:
    model._require_compartments("Reproduction numbers are")
    shapes = tuple((name, np.shape(value)) for name, value in values.items())
    return find_roles(model, shapes, None if infections is None else as_names(infections))


@partial(jax.jit, static_argnums=(0, 3, 4))
def _basic(
    model: Model, values: Arrays, time: Array, roles: Roles, continuous: bool
) -> tuple[Array, Arrays]:
    scope = Scope(values)
    scope = scope.child(central_noise(model, scope))
    state = all_susceptible(model, initial_state(model, scope), roles)
    radius = spectral_radius(model, state, scope, time, roles, continuous)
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

    Everyone is taken to be susceptible, and noise to be at its central value.

    Args:
        model: The model.
        params: Its parameters.
        time: The time at which rates and covariates are read.
        continuous: Read the rates as those of a continuous-time model, which gives
            beta / gamma for SIR. By default a case stays infectious for whole sub-steps, as in
            the model itself, which gives beta / (1 - exp(-gamma)) for steps of 1.
        infections: The flows that are new infections, if they are not found by themselves.
    """
    values = prepare_parameters(model, params) | _setting(model, time)
    radius, faults = _basic(
        model, values, float(time), _roles(model, values, infections), continuous
    )
    if is_concrete(faults):
        raise_first_fault(faults, lambda _: f"time {time:g}")
    return radius


@partial(jax.jit, static_argnums=(0, 4, 5))
def _effective(
    estimator: Estimator,
    draws: Arrays,
    aligned: Aligned,
    key: Array,
    roles: Roles,
    continuous: bool,
) -> Array:
    model, timeline = estimator.model, aligned.timeline

    def along(inputs: tuple[Arrays, Array]) -> Array:
        params, key = inputs
        first, states, noise = estimator.one_history(params, aligned, key)
        before = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest[:-1]]), first, states)

        def at(step: tuple[Arrays, Arrays, Timeline]) -> Array:
            totals, levels, now = step
            stages = model.structure.stages.items()
            state = {stage: totals[name] / len(own) for name, own in stages for stage in own}
            state |= {
                n: jnp.zeros(model.structure.shape(model.structure.compartments[n]))
                for n in model.structure.queues
            }
            known = Scope(params | nth(now.drivers, 0))
            scope = known.child(central_noise(model, known) | levels)
            return spectral_radius(model, state, scope, now.start, roles, continuous)

        return jax.lax.map(
            at,
            (before, {name: noise[name] for name in with_memory(model)}, timeline),
            batch_size=32,
        )

    return map_draws(along, draws, key)


def effective_reproduction(
    fit: Fit,
    draws: int = 200,
    level: float = 0.9,
    continuous: bool = False,
    infections: Names | None = None,
    seed: int = 0,
) -> xr.DataArray:
    require_count("draws", draws, least=2, most=100_000)
    model = fit.require_model()
    estimator, data, aligned = bind(model, fit.data, fit.method)
    roles = _roles(model, fit.params | _setting(model, 0.0), infections)
    values = _effective(
        estimator, fit.sample(draws, seed), aligned, jax.random.key(seed), roles, continuous
    )
    summary = describe_samples(np.asarray(values), level)
    return labelled(model, data, aligned.timeline.start + model.step, summary, (), "R_t")
