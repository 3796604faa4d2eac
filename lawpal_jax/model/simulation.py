"""The exact stochastic simulator.

``trajectory_of`` draws a first state, and ``continue_from`` scans over the steps. Each step draws
the process noise, the flows and then the reports.
"""

from collections.abc import Mapping
from functools import singledispatch
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import by_declared_name, step_totals
from lawpal_jax.model.reporting.stream import draw_reports
from lawpal_jax.model.scope import Arrays, Scope, any_fault
from lawpal_jax.model.stochastic import Population, draw_population, draw_step
from lawpal_jax.model.streams import latent_values, reporting_at
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.concrete import Floats
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.xla.sharding import jit_on_any_mesh

_Carry = tuple[Population, Array]


class Trajectory(NamedTuple):
    """One realisation. The first axis is the step; values are NaN from the first fault on."""

    states: Arrays
    """Each declared compartment at the step's end."""
    flows: Arrays
    """Each declared flow's total over the step."""
    counts: Arrays
    """Each stream's reports."""
    reporting: Arrays
    """The reporting probability behind each count, for streams that have one."""
    noise: Arrays
    """Each noise's mean over the step."""
    faults: Arrays
    """For each complaint, whether it applies at each step."""


def declared_flows(model: Model, flows: Arrays) -> Arrays:
    """Sum the transfers of each declared flow. Transfers whose strata differ stay apart."""
    structure, result = model.structure, {}
    for name in structure.flows:
        first, *rest = parts = structure.transfers_of(name)
        if first not in flows:
            continue
        if len({structure.transfers[part].axes for part in parts}) == 1:
            result[name] = sum((flows[part] for part in rest), flows[first])
        else:
            result |= {part: flows[part] for part in parts}
    return result


def with_initial_faults(faults: Arrays, initial: Arrays, steps: int) -> Arrays:
    """Add the faults of the initial state to those of the first step."""
    first = jnp.arange(steps) == 0
    return faults | {
        complaint: faults.get(complaint, False) | (first & flag)
        for complaint, flag in initial.items()
    }


def continue_from(
    model: Model, start: Population, scope: Scope, timeline: Timeline, sampler: Sampler
) -> Trajectory:
    """Simulate the steps of ``timeline`` and their reports, from the population ``start``."""

    def step(carry: _Carry, inputs: tuple[Array, Timeline]) -> tuple[_Carry, Trajectory]:
        (before, has_failed), (index, now) = carry, inputs
        inner, draws = scope.child(), sampler.fork(index)
        after, moves, truth, noisy = draw_step(model, before, inner, now, draws)
        latent = latent_values(model, before.state, inner, noisy)
        reporting = {name: reporting_at(model, name, inner, now, latent) for name in model.streams}
        for name, stream_reporting in reporting.items():
            stream_reporting.require_defined(truth[name], inner)
        reports = draw_reports(reporting, truth, draws)
        has_failed = has_failed | any_fault(inner.faults)
        record = jax.tree.map(
            lambda value: jnp.where(has_failed, jnp.nan, value),
            Trajectory(
                by_declared_name(model, after.state),
                declared_flows(model, step_totals(moves)),
                {name: counts for name, (counts, _) in reports.items()},
                {name: q for name, (_, q) in reports.items() if q is not None},
                {name: latent[name] for name in model.noise},
                {},
            ),
        )
        return (after, has_failed), record._replace(faults=inner.faults)

    steps = len(timeline.start)
    _, path = jax.lax.scan(step, (start, any_fault(scope.faults)), (jnp.arange(steps), timeline))
    return path._replace(faults=with_initial_faults(path.faults, scope.faults, steps))


@singledispatch
@jit_on_any_mesh(0)
def trajectory_of(
    model: Model, params: Arrays, constants: Mapping[str, Floats], timeline: Timeline, key: Array
) -> tuple[Arrays, Trajectory]:
    """Simulate one realisation, and return its state at time 0 and everything after that.

    Individual-based models register another version of this function.
    """
    scope = Scope.from_parameters(params, jax.tree.map(jnp.asarray, constants))
    sampler = Sampler(words_from_key(key))
    start = draw_population(model, scope, timeline, sampler)
    initial = {
        name: jnp.where(any_fault(scope.faults), jnp.nan, people)
        for name, people in by_declared_name(model, start.state).items()
    }
    path = continue_from(model, start, scope, timeline, sampler)
    scope.refuse_unread()
    return initial, path
