"""Estimates of the hidden states, flows, process noise and reporting probabilities, with intervals.

For each draw j of the parameters, a filter or smoother gives each variable a mean m_j and a
variance v_j at every step. These are ``means`` and ``variances``, of shape (draws, steps, *strata).
The law of total variance combines them:

    mean = average of m_j,    variance = average of v_j + variance of m_j.

The interval is that of a distribution with these two moments, from ``labelled.py``. The argument
``given`` says which counts are conditioned on: the earlier ones ("predicted"), those and the
current step's ("filtered"), or all ("smoothed").

docs/methods.md and docs/moment.md describe the filters and smoothers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.analysis.draws import map_draws
from lawpal_jax.analysis.labelled import (
    QuantileFunction,
    amount_quantiles,
    count_quantiles,
    interval_levels,
    labelled_summary,
    multiplier_quantiles,
    probability_quantiles,
    signed_quantiles,
    usable_draws,
    with_upper_bound,
)
from lawpal_jax.analysis.paths.drawing import draw_if_particles_can, path_extractor
from lawpal_jax.analysis.paths.sources import source_if_near_extinction
from lawpal_jax.data.alignment import Aligned, Data
from lawpal_jax.data.simulated import as_key
from lawpal_jax.errors import InputError, require_count, require_known
from lawpal_jax.filters.driver import Belief, ReportingEstimate
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.likelihood.estimators import (
    Estimator,
    FilterEstimator,
    HiddenVariables,
    nan_if_impossible,
)
from lawpal_jax.likelihood.evaluation import why_impossible
from lawpal_jax.likelihood.methods import Likelihood, Method, bind
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import initial_state
from lawpal_jax.model.identity.declared import declared_by_draws
from lawpal_jax.model.parameters import prepare_parameters
from lawpal_jax.model.parts import Parameters
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.numerics.concrete import Floats
from lawpal_jax.numerics.trees import map_leaves
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.progress import waiting
from lawpal_jax.shapes import PyTree

if TYPE_CHECKING:
    import xarray as xr

# A particle method's smoothed moments are those of this many sampled paths. More would lower their
# Monte Carlo error, and take more memory.
_SMOOTHING_PATHS = 200


@program("the estimates of hidden states", (0, 4), declared_by_draws, is_brief=True)
def _estimate_hidden(
    estimator: Estimator, draws: Arrays, aligned: Aligned, key: Array, given: str
) -> HiddenVariables:
    """The means and variances of the hidden variables, for each draw of the parameters."""

    def for_draw(inputs: tuple[Arrays, Array]) -> HiddenVariables:
        params, key = inputs
        if isinstance(estimator, FilterEstimator) and given == "smoothed":
            log_likelihood, initial, belief, reporting, noise = estimator.smooth_hidden_variables(
                params, aligned, key
            )
            initial, belief, noise = nan_if_impossible(log_likelihood, (initial, belief, noise))
            return HiddenVariables(log_likelihood, initial, belief, reporting, noise)
        result = estimator.details(params, aligned, key)
        if given == "smoothed":
            drawn = estimator.paths(params, aligned, key, _SMOOTHING_PATHS)[2:]
            moments = (jax.tree.map(partial(f, axis=0), drawn) for f in (jnp.mean, jnp.var))
            belief = Belief(*(part for moment in moments for part in moment))
        elif given == "predicted" and estimator.is_random:
            raise InputError("A particle method gives filtered and smoothed states only.")
        else:
            belief = getattr(result, given)
        return HiddenVariables(
            result.log_likelihood, {}, belief, getattr(result, "reporting", {}), {}
        )

    return map_draws(for_draw, draws, key)


def hidden_by_draw(
    likelihood: Likelihood, draws: Mapping[str, Floats], given: str, seed: int
) -> HiddenVariables:
    """Run the filter or smoother for each draw of the parameters, and trim off the padded steps."""
    estimator, _, aligned = likelihood
    estimator = estimator.for_averaging_over(len(next(iter(jax.tree.leaves(draws)), [None])))
    with waiting("Estimating hidden states"):
        hidden = _estimate_hidden(
            estimator, draws, estimator.pad_data(aligned), as_key(seed), given
        )
    steps = len(aligned.timeline.start)
    return HiddenVariables(*hidden[:2], *jax.tree.map(lambda array: array[:, :steps], hidden[2:]))


@program("the population's size", (0,), declared_by_draws, is_brief=True)
def initial_states(model: Model, draws: Arrays) -> Arrays:
    """The model's state at time 0, for each draw of the parameters."""
    return jax.vmap(lambda params: initial_state(model, Scope(params)))(draws)


def _population_bounds(model: Model, draws: Mapping[str, Floats]) -> dict[str, np.ndarray]:
    """An upper bound on each cell of each compartment, or nothing if the population has none.

    It has none if people arrive, or if its first size is Poisson. Otherwise a cell holds at most
    the people who start in its closed strata, which are those that no flow crosses. The bound is
    the largest such number over the draws.
    """
    structure, transfers = model.structure, model.structure.transfers.values()
    if model.initial_distribution == "poisson" or structure.has_arrivals:
        return {}
    crossed_axes = {axis for transfer in transfers for axis in (transfer.shift, transfer.across)}
    closed_axes = [axis for axis in structure.shared_axes if axis not in crossed_axes]

    def open_axes(axes: tuple[str, ...], first: int = 0) -> tuple[int, ...]:
        """The positions of the axes that are not closed, counting from ``first``."""
        return tuple(index for index, axis in enumerate(axes, first) if axis not in closed_axes)

    state = initial_states(model, draws)
    sizes = [state[name].sum(open_axes(axes, 1)) for name, axes in structure.people.items()]
    bound = np.sum(sizes, 0).max(0)
    bound = bound if structure.real else np.ceil(bound - 1e-6)
    return {
        n: np.expand_dims(bound, open_axes(structure.axes_of_state(n))) for n in model.compartments
    }


def _variables_to_summarise(
    model: Model,
    belief: Belief,
    reporting: Mapping[str, ReportingEstimate],
    bounds: Mapping[str, np.ndarray],
) -> Iterator[tuple[Any, ...]]:
    """Yield each variable's kind, name, axes, quantile function, means and variances."""
    structure = model.structure
    real = {n for n, stages in structure.stages.items() if stages[0] in structure.real}
    real_flows = {t.declared for t in structure.transfers.values() if {t.source, t.target} & real}
    quantiles: QuantileFunction
    mean: Floats
    for name in model.compartments:
        quantiles = amount_quantiles if name in real else count_quantiles
        mean, variance = belief.states[name], belief.state_variances[name]
        if name in bounds:
            quantiles = with_upper_bound(quantiles, bounds[name])
            mean = np.minimum(mean, bounds[name])
        yield "state", name, structure.axes_of_state(name), quantiles, mean, variance
    for name, mean in belief.flows.items():
        quantiles = amount_quantiles if name in real_flows else count_quantiles
        moments = mean, belief.flow_variances[name]
        yield "flow", name, structure.axes_of_flow(name), quantiles, *moments
    for name, mean in belief.noise.items():
        quantiles = signed_quantiles if model.noise[name].is_signed else multiplier_quantiles
        axes = structure.ordered(model.noise[name].strata, name)
        yield "noise", name, axes, quantiles, mean, belief.noise_variances[name]
    for name, (mean, sd) in reporting.items():
        axes = structure.channels[name].axes
        yield "reporting", f"reporting_{name}", axes, probability_quantiles, mean, sd**2


def _summarise_states(
    likelihood: Likelihood,
    draws: Mapping[str, Floats],
    given: str,
    level: float,
    seed: int,
    revise: Callable[[Belief], Belief] | None = None,
) -> xr.Dataset:
    """A data set of every hidden variable's ``STATISTICS``, combined over the draws.

    ``revise`` may alter the draws' moments before they are combined.
    """
    import xarray as xr

    require_known("given", [given], ("predicted", "filtered", "smoothed"))
    (estimator, data, aligned), levels = likelihood, interval_levels(level)
    model, key = estimator.model, jax.random.key(seed)
    model._require_compartments("Estimates of states are", "For individuals, use smooth.")
    log_likelihoods, _, belief, reporting, _ = hidden_by_draw(likelihood, draws, given, seed)
    nan_if_impossible = np.where(log_likelihoods > -np.inf, 0.0, np.nan)
    if np.isnan(nan_if_impossible).all():
        first = map_leaves(lambda values: values[0], draws)
        reason = why_impossible(likelihood, estimator.details(first, aligned, key))
        raise InputError(reason or "No particle could explain the data.")
    usable, variables = usable_draws(nan_if_impossible), {}
    belief = belief if revise is None else revise(belief)
    quantities = _variables_to_summarise(model, belief, reporting, _population_bounds(model, draws))
    for kind, name, axes, quantiles, means, variances in quantities:
        if kind == "reporting" and given == "predicted":
            continue
        mean, variance = means[usable].mean(0), variances[usable].mean(0) + means[usable].var(0)
        summary = np.stack([mean, np.sqrt(variance), *quantiles(levels, mean, variance)])
        name = f"{kind}_{name}" if name in variables or name in model.structure.labels else name
        array = labelled_summary(
            model, data, aligned.timeline.start + model.step, summary, axes, name, level
        )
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
    Intervals come from a distribution with the method's mean and variance. If nobody enters the
    population, a compartment's interval never exceeds its size. Reporting probabilities are
    always the filtered ones.

    Args:
        model: The model.
        params: Its parameters.
        data: Its counts.
        method: The filter.
        given: ``"predicted"``, ``"filtered"`` or ``"smoothed"``: conditional on the earlier
            counts, on the step's own too, or on all.
        level: The intervals' probability.
        seed: For particle methods.

    Returns:
        The data set. Each variable's attribute ``kind`` says what it is.
    """
    likelihood = bind(model, data, method)
    draws = map_leaves(lambda value: value[None], prepare_parameters(model, params))
    return _summarise_states(likelihood, draws, given, level, seed)


def belief_from_paths(states: Arrays, flows: Arrays, noise: Arrays) -> Belief:
    """A ``Belief`` whose means are these sampled paths, and whose variances are 0."""
    return Belief(states, flows, noise, *jax.tree.map(np.zeros_like, (states, flows, noise)))


def _with_particles_at_end(
    fit: Result, given: str, draws: int, seed: int, belief: Belief
) -> Belief:
    """Replace the last steps of each draw's moments by a particle path, if few are infected then.

    Those paths are conditional on all the counts. So smoothed states are replaced from the handover
    to particles on, and filtered ones only at the last step, where the two are the same. Predicted
    states are left alone.
    """
    source = None if given == "predicted" else source_if_near_extinction(fit)
    drawn = draw_if_particles_can(fit, source, draws, seed, path_extractor(fit.require_model()))
    if source is None or drawn is None:
        return belief
    switch_step = source.handover if given == "smoothed" else source.stop - 1
    particle_belief = belief_from_paths(*drawn[1][1:])
    joined: list[PyTree] = [
        {
            name: np.hstack([array[:, :switch_step], late[name][:, switch_step:]])
            for name, array in early.items()
        }
        for early, late in zip(belief, particle_belief, strict=True)
    ]
    return Belief(*joined)


def fit_states(fit: Result, given: str, draws: int, level: float, seed: int) -> xr.Dataset:
    """The estimates of ``estimate_states``, including the uncertainty of a fit's parameters."""
    require_count("draws", draws, most=100_000)
    likelihood = bind(fit.require_model(), fit.data, fit.method)
    revise = partial(_with_particles_at_end, fit, given, draws, seed)
    return _summarise_states(likelihood, fit.sample(draws, seed), given, level, seed, revise)
