"""Data sets simulated from a fit or a prior."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from lawpal_jax.analysis.draws import map_draws
from lawpal_jax.data.alignment import as_counts
from lawpal_jax.data.counts import Counts
from lawpal_jax.data.simulated import as_key, simulate
from lawpal_jax.errors import LawpalWarning, require_count
from lawpal_jax.fitting.results.fit import Fit
from lawpal_jax.model.declaration import Model, parameter_shape
from lawpal_jax.model.parts import Parameters
from lawpal_jax.model.scope import Arrays

MOST_SIMULATIONS = 100_000


@partial(jax.jit, static_argnums=0)
def _simulate_each(model: Model, params: Arrays, like: Counts, key: Array) -> tuple[Arrays, Array]:
    def one(inputs: tuple[Arrays, Array]) -> tuple[Arrays, Array]:
        simulation = simulate(model, *inputs, like=like)
        return simulation.data.values, simulation.ok

    return map_draws(one, params, key)


def warn_of_invalid(ok: np.ndarray) -> None:
    if not ok.all():
        warnings.warn(
            f"{np.sum(~ok)} of {ok.size} simulations met an invalid rate or count, and are NaN "
            "from there on. Simulate one of those parameter sets alone to see the cause.",
            LawpalWarning,
            stacklevel=4,
        )


def simulate_many(model: Model, params: dict[str, Any], like: Counts, seed: int) -> Counts:
    """One data set for each row of ``params``, stacked."""
    values, ok = jax.device_get(_simulate_each(model, params, like.blank(), as_key(seed)))
    warn_of_invalid(ok)
    schedules = {name: like.schedules[name] for name in values}
    template = Counts.assemble(
        dict.fromkeys(values), schedules, like.calendar, real=model.real_streams
    )
    covariates = {n: np.broadcast_to(v, (len(ok), *v.shape)) for n, v in like.covariates.items()}
    return Counts.stack([template] * len(ok)).evolve(values=values, covariates=covariates)


def posterior_predictive(fit: Fit, draws: int = 500, seed: int = 0) -> Counts:
    require_count("draws", draws, most=MOST_SIMULATIONS)
    return simulate_many(fit.require_model(), fit.sample(draws, seed), fit.data, seed)


def prior_predictive(
    model: Model,
    like: Counts,
    priors: Mapping[str, Distribution],
    *,
    fixed: Parameters | None = None,
    draws: int = 500,
    seed: int = 0,
) -> Counts:
    """Stacked data sets on the schedule of ``like``, each from its own draw of the priors."""
    require_count("draws", draws, most=MOST_SIMULATIONS)
    params: dict[str, Any] = {
        n: np.broadcast_to(v, (draws, *np.shape(v))) for n, v in (fixed or {}).items()
    }
    for index, (name, prior) in enumerate(priors.items()):
        shape = np.broadcast_shapes(prior.shape(), parameter_shape(model, name))
        own = prior.expand(shape[: len(shape) - prior.event_dim])
        params[name] = own.sample(jax.random.fold_in(as_key(seed), index + 1), (draws,))
    return simulate_many(model, params, as_counts(model, like), seed)
