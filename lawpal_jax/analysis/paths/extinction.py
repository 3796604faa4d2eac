"""The probability that an outbreak is over, or that an introduction takes off.

Each is the share of many simulations of the exact model. Every simulation repeats one step, with
its time and covariates held fixed, until the infection dies out or the answer is known.
``chance_over`` starts from states that are drawn given the counts, and ``chance_of_takeoff`` from
the state at time 0. docs/small-outbreaks.md is the guide for users.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lawpal_jax.analysis.paths.drawing import MAX_PATHS, draw_histories
from lawpal_jax.analysis.paths.result import StepTimes
from lawpal_jax.analysis.paths.sources import choose_path_source
from lawpal_jax.data.calendar import TimePoint
from lawpal_jax.data.simulated import as_key
from lawpal_jax.errors import InputError, require_count, require_known
from lawpal_jax.fitting.results.result import Result
from lawpal_jax.likelihood.methods import Method
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import initial_state, nth, step_totals
from lawpal_jax.model.identity.declared import declared_by_draws
from lawpal_jax.model.noise.draws import start_noise
from lawpal_jax.model.parameters import prepare_parameters
from lawpal_jax.model.parts import Names, Numbers, Parameters
from lawpal_jax.model.paths.history import History
from lawpal_jax.model.reproduction.infections import Roles, reachable, roles_over_timeline
from lawpal_jax.model.scope import Arrays, Scope, any_fault
from lawpal_jax.model.stochastic import Population, draw_step
from lawpal_jax.model.streams import case_streams, latent_values, reporting_at
from lawpal_jax.model.timeline import Timeline, build_timeline
from lawpal_jax.numerics.parallel import CPU_LANES, map_in_lanes
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.trees import Trees, repeat_parameters
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.progress import waiting
from lawpal_jax.shapes import PyTree

# A simulation that is still undecided stops here, and is judged by what has happened so far.
_MAX_STEPS = 10_000
# This many further infections are taken to lead to a report, however few are reported.
_INFECTIONS_SURELY_REPORTED = 100_000
# A real-valued reservoir never quite empties. Below this amount it counts as empty.
_NEGLIGIBLE_AMOUNT = 1e-9
# By default, a major outbreak reaches this many infections, or this share of the susceptibles if
# that is fewer.
_MAJOR_SIZE, _MAJOR_SHARE = 1000, 0.1


class ChanceOver(NamedTuple):
    """The probability that an outbreak is over, in three senses.

    Attributes:
        no_more_cases: The probability that no incidence stream will report another case of this
            outbreak. It is None if there is no such stream.
        no_more_infections: The probability that nobody else will be infected. Some who already
            are may yet be reported.
        nobody_infected: The probability that nobody who could infect another is left.
    """

    no_more_cases: float | None
    no_more_infections: float
    nobody_infected: float


class _Outbreak(NamedTuple):
    """The state of one simulation, as its loop carries it."""

    population: Population
    steps: Array
    """How many steps it has taken."""
    infections: Array
    """The new infections in those steps."""
    is_reported: Array
    """Whether any true case has been reported in those steps."""
    faults: Arrays


def _active_compartments(model: Model, roles: Roles) -> list[str]:
    """The compartments from which an infection or a report may yet come.

    They are the infected ones, those on a route from them to an observed flow, and the queues of
    delayed reports.
    """
    structure, transfers = model.structure, model.structure.transfers
    moves = [
        (transfer.source, transfer.target)
        for transfer in transfers.values()
        if transfer.source and transfer.target
    ]
    moves = [pair for pair in moves if not set(pair) & set(roles.susceptible)]
    channels = [*(structure.channels[n] for n in case_streams(model)), *structure.queues.values()]
    observed_sources = [
        str(transfers[member].source) for channel in channels for member in channel.members
    ]
    before_a_report = reachable(roles.infected, moves) & reachable(
        observed_sources, [(b, a) for a, b in moves]
    )
    return sorted({*roles.infected, *before_a_report, *structure.queues})


def _has_anyone(state: Arrays, compartments: list[str]) -> Array:
    return sum((state[name].sum() for name in compartments), jnp.zeros(())) > _NEGLIGIBLE_AMOUNT


def _simulate_until_decided(
    model: Model,
    roles: Roles,
    now: Timeline,
    is_decided: Callable[[_Outbreak], Array],
    start: tuple[Arrays, Population],
    sampler: Sampler,
) -> _Outbreak:
    """Repeat the step ``now`` until the outbreak dies out, meets a fault, or ``is_decided``.

    ``start`` has the parameters and the first population. Every step ends with a report, and the
    first report also covers the windows that ``now`` leaves open. Later introductions would be
    other outbreaks, and are left out.
    """
    (params, population), active = start, _active_compartments(model, roles)
    no_introductions = {name: 0 * population.state[name] for name in model.structure.waiting}
    population = population._replace(state=population.state | no_introductions)

    def is_running(outbreak: _Outbreak) -> Array:
        is_alive = (outbreak.steps == 0) | _has_anyone(outbreak.population.state, active)
        is_alive &= ~any_fault(outbreak.faults)
        return is_alive & (outbreak.steps < _MAX_STEPS) & ~is_decided(outbreak)

    def step(outbreak: _Outbreak) -> _Outbreak:
        scope = Scope(params)
        step_sampler = sampler.fork(outbreak.steps)
        before = outbreak.population
        opens = {name: opens_now | (outbreak.steps > 0) for name, opens_now in now.opens.items()}
        after, moves, true_counts, noisy_step = draw_step(
            model, before, scope, now._replace(opens=opens), step_sampler
        )
        hidden = latent_values(model, before.state, scope, noisy_step)
        is_reported = outbreak.is_reported
        for name in case_streams(model):
            reports, _ = reporting_at(model, name, scope, now, hidden).sample(
                true_counts[name], step_sampler
            )
            is_reported |= jnp.any((reports > 0) & (true_counts[name] > 0))
        infections = sum(step_totals(moves)[name].sum() for name in roles.infections)
        return _Outbreak(
            after,
            outbreak.steps + 1,
            outbreak.infections + infections,
            is_reported,
            scope.faults,
        )

    first = _Outbreak(population, jnp.array(0), jnp.zeros(()), jnp.array(False), {})
    # The loop needs the structure of the faults in advance. With jit, one trace serves for both.
    step = jax.jit(step)
    no_faults = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, first).faults)
    return jax.lax.while_loop(
        is_running,
        lambda outbreak: step(outbreak._replace(faults={})),
        first._replace(faults=no_faults),
    )


def _map_with_samplers(
    function: Callable[[PyTree, Sampler], PyTree], rows: PyTree, key: Array
) -> PyTree:
    """Stack ``function(row, sampler)`` over the rows, each with independent random numbers."""
    seed, lanes = words_from_key(key), jnp.arange(len(jax.tree.leaves(rows)[0]))
    at_once = min(CPU_LANES, len(lanes))
    return map_in_lanes(lambda row: function(row[0], Sampler(seed, row[1])), (rows, lanes), at_once)


def _checked_roles(
    model: Model, params: Parameters, timeline: Timeline, infections: Names | None
) -> Roles:
    """Find the model's infections and infected compartments, and refuse one that cannot die out."""
    model._require_compartments("Chances of extinction are")
    roles, structure = roles_over_timeline(model, params, timeline, infections), model.structure  # type: ignore[arg-type]
    if any(structure.is_real(structure.transfers[name]) for name in roles.infections):
        raise InputError("An outbreak can die out only if its infections are whole people.")
    return roles


def _refuse_faults(faults: Mapping[str, np.ndarray]) -> None:
    """Raise an ``InputError`` for the first kind of fault that any simulation met."""
    for complaint, occurred in faults.items():
        if occurred.any():
            raise InputError(
                f"{complaint}, in {occurred.sum():,} of {len(occurred):,} simulations."
            )


@program("the outbreak's end", (0, 4), declared_by_draws, is_brief=True)
def _simulate_endings(
    model: Model, draws: Arrays, populations: Population, now: Timeline, roles: Roles, key: Array
) -> tuple[Arrays, Array, Array, Array]:
    """Simulate on from each population: its faults, and the three outcomes of ``ChanceOver``."""

    def is_decided(outbreak: _Outbreak) -> Array:
        is_seen = outbreak.is_reported | (not case_streams(model))
        return (outbreak.infections > 0) & (
            is_seen | (outbreak.infections >= _INFECTIONS_SURELY_REPORTED)
        )

    def simulate_one(
        start: tuple[Arrays, Population], sampler: Sampler
    ) -> tuple[Arrays, Array, Array, Array]:
        outbreak = _simulate_until_decided(model, roles, now, is_decided, start, sampler)
        no_more_cases = ~outbreak.is_reported & (outbreak.infections < _INFECTIONS_SURELY_REPORTED)
        nobody_infected = ~_has_anyone(start[1].state, list(roles.infected))
        return outbreak.faults, no_more_cases, outbreak.infections == 0, nobody_infected

    return _map_with_samplers(simulate_one, (draws, populations), key)


def chance_over(
    fit: Result,
    at: TimePoint | None,
    draws: int,
    infections: Names | None,
    seed: int,
    method: str | Method | None,
) -> ChanceOver:
    """The probabilities that the outbreak is over at ``at``, given the counts until then."""
    require_count("draws", draws, least=2, most=MAX_PATHS)
    model, stop = fit.require_model(), StepTimes.of(fit).steps_until(at)
    source = choose_path_source(fit, method, stop)
    roles = _checked_roles(model, fit.params, source.aligned.timeline, infections)
    timeline = source.aligned.timeline
    # The simulation repeats the last known step, but with the windows of the step that follows it.
    opens = {name: np.append(by_step, True)[stop] for name, by_step in timeline.opens.items()}
    now = nth(timeline, stop - 1)._replace(opens=opens, completeness={})

    def extract(params: Trees, histories: History, key: Array) -> PyTree:
        return _simulate_endings(model, params, histories.last, now, roles, key)

    faults, *outcomes = draw_histories(fit, source, draws, seed, extract)[1]
    _refuse_faults(faults)
    no_more_cases, *others = (float(np.mean(outcome)) for outcome in outcomes)
    return ChanceOver(no_more_cases if case_streams(model) else None, *others)


@program("the introductions", (0, 5), declared_by_draws, is_brief=True)
def _simulate_introductions(
    model: Model,
    draws: Arrays,
    introduced: Arrays | None,
    timeline: Timeline,
    size: Array | None,
    roles: Roles,
    key: Array,
) -> tuple[Arrays, Array, Array]:
    """Simulate an outbreak from time 0 for each draw of the parameters.

    Returns the faults, whether anyone was infected at the start, and whether it became major.
    """
    structure, now = model.structure, nth(timeline, 0)._replace(opens={}, completeness={})

    def simulate_one(params: Arrays, sampler: Sampler) -> tuple[Arrays, Array, Array]:
        state = initial_state(model, Scope(params))
        state |= {
            name: jnp.round(people) for name, people in state.items() if name not in structure.real
        }
        # The people of an ``Introduction`` arrive at once, whatever its date.
        for transfer in structure.transfers.values():
            if transfer.source in structure.waiting:
                state[str(transfer.target)] += state[transfer.source]
                state[transfer.source] *= 0
        if introduced is not None:
            state |= {name: 0 * state[name] + introduced.get(name, 0.0) for name in roles.infected}
        susceptibles = (
            sum(state[name].sum() for name in roles.susceptible) if roles.susceptible else jnp.inf
        )
        major_size = jnp.clip(_MAJOR_SHARE * susceptibles, 1, _MAJOR_SIZE) if size is None else size
        start = params, Population(state, {}, start_noise(model, Scope(params), timeline, sampler))
        outbreak = _simulate_until_decided(
            model, roles, now, lambda outbreak: outbreak.infections >= major_size, start, sampler
        )
        return (
            outbreak.faults,
            _has_anyone(state, [*roles.infected]),
            outbreak.infections >= major_size,
        )

    return _map_with_samplers(simulate_one, draws, key)


def _introduced_by_stage(
    model: Model, roles: Roles, introduced: Mapping[str, Numbers]
) -> dict[str, np.ndarray]:
    """Check the people that the user introduces, and put them in compartments' first stages."""
    if not isinstance(introduced, Mapping):
        raise InputError(
            f"introduced must name compartments, as {{'I': 3}} does, not {introduced!r}."
        )
    structure, by_stage = model.structure, {}
    infected = [name for name, stages in structure.stages.items() if stages[0] in roles.infected]
    require_known("infected compartment", introduced, infected, "introduced")
    for name, numbers in introduced.items():
        stage, people = structure.stages[name][0], np.asarray(numbers, float)
        shape = structure.shape(structure.compartments[stage])
        if people.shape != shape or not np.all((people >= 0) & (people % 1 == 0)):
            raise InputError(
                f"introduced[{name!r}] must be whole people, in an array of shape {shape}."
            )
        by_stage[stage] = people
    return by_stage


def share_that_take_off(
    model: Model,
    draws: Trees,
    timeline: Timeline,
    introduced: Mapping[str, Numbers] | None,
    size: int | None,
    infections: Names | None,
    seed: int,
) -> float:
    """The share of simulated introductions that become major outbreaks.

    There is one introduction for each row of ``draws``. ``timeline`` has one step, which sets the
    conditions. The other arguments are those of ``chance_of_takeoff``.
    """
    if size is not None:
        require_count("size", size, most=10**9)
    roles = _checked_roles(model, nth(draws, 0), timeline, infections)
    people = None if introduced is None else _introduced_by_stage(model, roles, introduced)
    with waiting("Simulating introductions"):
        faults, has_cases, is_major = _simulate_introductions(
            model, draws, people, timeline, size, roles, as_key(seed)
        )
    _refuse_faults(faults)
    if not has_cases.any():
        raise InputError("Nobody is infected at the start. Give introduced, such as {'I': 1}.")
    return float(is_major.mean())


def chance_of_takeoff(
    model: Model,
    params: Parameters,
    introduced: Mapping[str, Numbers] | None = None,
    *,
    size: int | None = None,
    draws: int = 4000,
    infections: Names | None = None,
    seed: int = 0,
) -> float:
    """The chance that the first cases start a major outbreak, under the conditions of time 0.

    Args:
        model: The model.
        params: Its parameters.
        introduced: The infected people by compartment, in place of the model's own first cases.
        size: The infections that make an outbreak major. By default 1,000, or a tenth of the
            susceptibles if that is fewer.
        draws: How many introductions to simulate. With 4,000 the standard error is under 0.008.
        infections: As for ``r0``.
        seed: The same seed gives the same result.

    Returns:
        The share of the introductions that reached that size.

    Examples:
        >>> flows = {"onset": lp.Flow("E", None, 0.5), "new": lp.Offspring("onset", "E", "R", 1.0)}
        >>> model = lp.Model(["E"], {"E": 1}, flows)
        >>> round(lp.chance_of_takeoff(model, {"R": 2.0}), 1)  # With k = 1, it is 1 - 1 / R.
        0.5
    """
    require_count("draws", draws, most=MAX_PATHS)
    stacked = repeat_parameters(prepare_parameters(model, params), draws)
    timeline = build_timeline(model.covariates, model.step, model.substeps, 1)
    return share_that_take_off(model, stacked, timeline, introduced, size, infections, seed)
