"""Hidden states, flows, noise and reporting, with intervals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.analysis.draws import map_draws
from lawpal_jax.analysis.labelled import (
    count_quantiles,
    labelled,
    levels_of,
    multiplier_quantiles,
    probability_quantiles,
    usable_draws,
)
from lawpal_jax.data.alignment import Aligned, Data
from lawpal_jax.errors import InputError, require_count, require_known
from lawpal_jax.filters.driver import Belief, ReportingEstimate
from lawpal_jax.fitting.results.fit import Fit
from lawpal_jax.likelihood.estimators import Estimator
from lawpal_jax.likelihood.evaluation import why_impossible
from lawpal_jax.likelihood.methods import Likelihood, Method, bind
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parameters import prepare_parameters
from lawpal_jax.model.parts import Parameters
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.safe import Floats

if TYPE_CHECKING:
    import xarray as xr

_PATHS = 200


@partial(jax.jit, static_argnums=(0, 4))
def _beliefs(
    estimator: Estimator, draws: Arrays, aligned: Aligned, key: Array, given: str
) -> tuple[Array, Belief, dict[str, ReportingEstimate]]:
    def one(inputs: tuple[Arrays, Array]) -> tuple[Array, Belief, dict[str, ReportingEstimate]]:
        params, key = inputs
        result = estimator.details(params, aligned, key)
        reporting = getattr(result, "reporting", {})
        if not estimator.is_random:
            smoothed = given == "smoothed"
            belief = (
                estimator.smooth(params, aligned).smoothed if smoothed else getattr(result, given)
            )
        elif given == "smoothed":
            drawn = estimator.paths(params, aligned, key, _PATHS)[2:]
            moments = (jax.tree.map(partial(f, axis=0), drawn) for f in (jnp.mean, jnp.var))
            belief = Belief(*(part for moment in moments for part in moment))
        elif given == "filtered":
            belief = result.filtered
        else:
            raise InputError("A particle method gives filtered and smoothed states only.")
        return jnp.where(result.log_likelihood > -jnp.inf, 0.0, jnp.nan), belief, reporting

    return map_draws(one, draws, key)


def _quantities(
    model: Model, belief: Belief, reporting: Mapping[str, ReportingEstimate]
) -> Iterator[tuple[Any, ...]]:
    """Each variable's kind, name, axes, quantile function, means and variances."""
    structure = model.structure
    for name in model.compartments:
        moments = belief.states[name], belief.state_variances[name]
        yield "state", name, structure.axes_of_state(name), count_quantiles, *moments
    for name, mean in belief.flows.items():
        yield (
            "flow",
            name,
            structure.axes_of_flow(name),
            count_quantiles,
            mean,
            belief.flow_variances[name],
        )
    for name, mean in belief.noise.items():
        axes = structure.ordered(model.noise[name].strata, name)
        yield "noise", name, axes, multiplier_quantiles, mean, belief.noise_variances[name]
    for name, (mean, sd) in reporting.items():
        axes = structure.channels[name].axes
        yield "reporting", f"reporting_{name}", axes, probability_quantiles, mean, sd**2


def _describe(
    likelihood: Likelihood, draws: Mapping[str, Floats], given: str, level: float, seed: int
) -> xr.Dataset:
    import xarray as xr

    require_known("given", [given], ("predicted", "filtered", "smoothed"))
    (estimator, data, aligned), levels = likelihood, levels_of(level)
    model, key = estimator.model, jax.random.key(seed)
    model._require_compartments("Estimates of states are", "For individuals, use smooth.")
    flags, belief, reporting = jax.device_get(_beliefs(estimator, draws, aligned, key, given))
    if np.isnan(flags).all():
        first = {name: values[0] for name, values in draws.items()}
        reason = why_impossible(likelihood, estimator.details(first, aligned, key))
        raise InputError(reason or "No particle could explain the data.")
    usable, variables = usable_draws(flags), {}
    for kind, name, axes, quantiles, means, variances in _quantities(model, belief, reporting):
        if kind == "reporting" and given == "predicted":
            continue
        mean, variance = means[usable].mean(0), variances[usable].mean(0) + means[usable].var(0)
        summary = np.stack([mean, np.sqrt(variance), *quantiles(levels, mean, variance)])
        name = f"{kind}_{name}" if name in variables or name in model.structure.labels else name
        array = labelled(model, data, aligned.timeline.start + model.step, summary, axes, name)
        variables[name] = array.assign_attrs(kind=kind)
    return xr.Dataset(variables, attrs={"given": given, "level": level})


def estimate_states(
    model: Model,
    params: Parameters,
    data: Data,
    method: str | Method = "lawpal",
    *,
    given: str = "smoothed",
    level: float = 0.9,
    seed: int = 0,
) -> xr.Dataset:
    """An xarray data set of every compartment, flow, noise and reporting probability.

    Each has the axes ``statistic`` (mean, sd, lower, median, upper), ``time`` and its strata.
    Intervals come from a distribution with the method's mean and variance. Reporting
    probabilities are always the filtered ones.

    Args:
        model: The model.
        params: Its parameters.
        data: Its counts.
        method: The filter.
        given: ``"predicted"``, ``"filtered"`` or ``"smoothed"``: conditional on the earlier
            counts, on the step's own too, or on all.
        level: The intervals' probability.
        seed: For particle methods.
    """
    likelihood = bind(model, data, method)
    draws = {name: value[None] for name, value in prepare_parameters(model, params).items()}
    return _describe(likelihood, draws, given, level, seed)


def fit_states(fit: Fit, given: str, draws: int, level: float, seed: int) -> xr.Dataset:
    require_count("draws", draws, most=100_000)
    likelihood = bind(fit.require_model(), fit.data, fit.method)
    return _describe(likelihood, fit.sample(draws, seed), given, level, seed)
