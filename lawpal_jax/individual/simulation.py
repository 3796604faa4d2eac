"""The simulator of individuals and their reports, and the draw of states that particles share."""

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.individual.declaration import (
    STREAM,
    IndividualModel,
    exits_at,
    indicators,
    initial_probabilities,
    propagate,
    reporting_probabilities,
)
from lawpal_jax.model.scope import Arrays, Scope, any_fault
from lawpal_jax.model.simulation import Trajectory, trajectory_of, with_initial_faults
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.random.bits import words_from_key
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.xla.sharding import jit_on_any_mesh
from lawpal_jax.shapes import Float, Int

_Carry = tuple[Array, Array]
"""The individuals' codes, and whether there has been a fault."""


def draw_states(
    weights: Float[Array, "states individuals"], sampler: Sampler
) -> Int[Array, " individuals"]:
    """Draw a state's code for each individual, in proportion to its column of weights."""
    cumulative = [weights[0]]
    for row in weights[1:]:
        cumulative.append(cumulative[-1] + row)
    threshold = sampler.uniform(weights.shape[1:]) * cumulative[-1]
    return sum((threshold > total).astype(jnp.int8) for total in cumulative[:-1])  # type: ignore[return-value]


def indicators_by_name(model: IndividualModel, codes: Array) -> Arrays:
    """For each state's name, an array like ``codes`` that is 1 in that state and 0 elsewhere."""
    return {name: 1.0 * (codes == number) for number, name in enumerate(model.compartments)}


@trajectory_of.register(IndividualModel)
@jit_on_any_mesh(0)
def _draw_histories(
    model: IndividualModel, params: Arrays, constants: Arrays, timeline: Timeline, key: Array
) -> tuple[Arrays, Trajectory]:
    """Simulate everyone's states and reports, and return the states at time 0 and the rest."""
    scope, sampler = Scope.from_parameters(params, constants), Sampler(words_from_key(key))
    first = draw_states(initial_probabilities(model, scope), sampler)

    def step(carry: _Carry, inputs: tuple[Array, Array]) -> tuple[_Carry, Trajectory]:
        (before, has_failed), (index, t) = carry, inputs
        inner, draws, occupancy = scope.child(), sampler.fork(index), indicators(model, before)
        codes = draw_states(
            propagate(model, exits_at(model, occupancy, inner, t), occupancy), draws
        )
        probability = (reporting_probabilities(model, inner, t + 1) * indicators(model, codes)).sum(
            0
        )
        reports = jnp.where(draws.uniform(codes.shape) < probability, 1.0 * codes, jnp.nan)
        has_failed = has_failed | any_fault(inner.faults)
        record = Trajectory(
            indicators_by_name(model, codes), {}, {STREAM: reports}, {STREAM: probability}, {}, {}
        )
        record = jax.tree.map(lambda value: jnp.where(has_failed, jnp.nan, value), record)
        return (codes, has_failed), record._replace(faults=inner.faults)

    steps = len(timeline.start)
    _, path = jax.lax.scan(
        step, (first, any_fault(scope.faults)), (jnp.arange(steps), timeline.start)
    )
    scope.refuse_unread()
    return indicators_by_name(model, first), path._replace(
        faults=with_initial_faults(path.faults, scope.faults, steps)
    )
