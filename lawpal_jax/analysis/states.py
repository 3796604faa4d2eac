"""Hidden states, flows, noise and reporting, with intervals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.analysis.draws import declared_by_draws, map_draws
from lawpal_jax.analysis.labelled import (
    count_quantiles,
    labelled,
    levels_of,
    multiplier_quantiles,
    probability_quantiles,
    usable_draws,
)
from lawpal_jax.data.alignment import Aligned, Data
from lawpal_jax.data.simulated import as_key
from lawpal_jax.errors import InputError, require_count, require_known
from lawpal_jax.filters.driver import Belief, ReportingEstimate
from lawpal_jax.fitting.results.fit import Fit
from lawpal_jax.likelihood.estimators import Estimator, FilterEstimator, unless_impossible
from lawpal_jax.likelihood.evaluation import why_impossible
from lawpal_jax.likelihood.methods import Likelihood, Method, bind
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parameters import prepare_parameters
from lawpal_jax.model.parts import Parameters
from lawpal_jax.model.scope import Arrays
from lawpal_jax.numerics.concrete import Floats
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.progress import waiting

if TYPE_CHECKING:
    import xarray as xr

_PATHS = 200


class Hidden(NamedTuple):
    """What was found at each draw of the parameters."""

    log_likelihood: Any
    initial: Arrays
    """The smoothed mean at time 0, from a deterministic method."""
    belief: Belief
    reporting: dict[str, ReportingEstimate]


@program("the estimates of hidden states", (0, 4), declared_by_draws)
def _hidden(
    estimator: Estimator, draws: Arrays, aligned: Aligned, key: Array, given: str
) -> Hidden:
    def one(inputs: tuple[Arrays, Array]) -> Hidden:
        params, key = inputs
        if isinstance(estimator, FilterEstimator) and given == "smoothed":
            total, (history, reporting), _, last = estimator.history(params, aligned)
            smoothed = estimator.kernel.in_detail().smooth(estimator.model, last, history)
            first, belief = unless_impossible(total, smoothed)
            return Hidden(total, first, belief, reporting)
        result = estimator.details(params, aligned, key)
        if given == "smoothed":
            drawn = estimator.paths(params, aligned, key, _PATHS)[2:]
            moments = (jax.tree.map(partial(f, axis=0), drawn) for f in (jnp.mean, jnp.var))
            belief = Belief(*(part for moment in moments for part in moment))
        elif given == "predicted" and estimator.is_random:
            raise InputError("A particle method gives filtered and smoothed states only.")
        else:
            belief = getattr(result, given)
        return Hidden(result.log_likelihood, {}, belief, getattr(result, "reporting", {}))

    return map_draws(one, draws, key)


def hidden_by_draw(
    likelihood: Likelihood, draws: Mapping[str, Floats], given: str, seed: int
) -> Hidden:
    estimator, _, aligned = likelihood
    with waiting("Estimating hidden states"):
        found = _hidden(estimator, draws, estimator.with_room(aligned), as_key(seed), given)
    steps = len(aligned.timeline.start)
    return Hidden(*found[:2], *jax.tree.map(lambda array: array[:, :steps], found[2:]))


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
    totals, _, belief, reporting = hidden_by_draw(likelihood, draws, given, seed)
    flags = np.where(totals > -np.inf, 0.0, np.nan)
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
