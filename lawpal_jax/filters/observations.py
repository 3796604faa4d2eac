"""One step's counts, checked against their observation law and the size of the population.

The filters and the exact particles read a stream's counts through ``observe_stream``.
"""

from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lawpal_jax.errors import REAL_VALUED_ADVICE
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.reporting.stream import Reporting
from lawpal_jax.model.reporting.thinning import Thinning
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.streams import reporting_at
from lawpal_jax.model.timeline import Timeline


class Observation(NamedTuple):
    """One stream's counts at one step, and how they were reported."""

    seen: Array
    """Which counts are present."""
    reported: Array
    """The counts, with 0 for those that are missing."""
    reporting: Reporting
    """The stream's law, and the values of its arguments at this step."""


def _has_cycle(model: Model) -> bool:
    """Whether the flows form a cycle, so that one person could take the same flow twice."""
    order: TopologicalSorter[str | None] = TopologicalSorter()
    for transfer in model.structure.transfers.values():
        order.add(transfer.target, transfer.source)
    try:
        order.prepare()
    except CycleError:
        return True
    return False


def head_count(state: Arrays) -> Array:
    """The sum of all the cells of all the compartments."""
    return sum((people.sum() for people in state.values()), jnp.zeros(()))


def _check_against_population(
    model: Model, name: str, count: Array, population: Array, scope: Scope
) -> None:
    """Record a fault where a count is more than the whole population could have caused."""
    channel = model.structure.channels[name]
    is_open = model.structure.has_arrivals
    stream, is_thinned = channel.stream, isinstance(channel.law, Thinning)
    can_exceed_true_count = (
        stream.spurious is not None or stream.outliers is not None or not is_thinned
    )
    is_unbounded = can_exceed_true_count or model.initial_distribution == "poisson"
    if is_open or is_unbounded or (channel.is_incidence and _has_cycle(model)):
        return
    # One person can take each of the stream's flows once, but is in only one compartment.
    most_per_person = len(channel.members) if channel.is_incidence else 1
    scope.require(
        count <= most_per_person * (population + 0.5),
        f"A count in {name!r} is above the population",
    )


def observe_stream(
    model: Model,
    name: str,
    counts: Array,
    population: Array,
    scope: Scope,
    now: Timeline,
    hidden: Arrays,
) -> Observation:
    """Evaluate a stream's reporting at this step, and check its counts.

    ``counts`` has NaN where a report is missing. ``population`` is the head count at time 0, and
    ``hidden`` has the multipliers and held values that the reporting may read. An impossible count
    is recorded as a fault in ``scope``.
    """
    reporting, seen = reporting_at(model, name, scope, now, hidden), ~jnp.isnan(counts)
    values, law = jnp.where(seen, counts, 0.0), reporting.law
    if law.is_discrete:
        is_valid = (values >= 0) & (values == jnp.floor(values)) & (values < jnp.inf)
        complaint = f"A count in {name!r} is negative or fractional. {REAL_VALUED_ADVICE}"
    else:
        is_valid, complaint = jnp.abs(values) < jnp.inf, f"A report in {name!r} is infinite"
    values = scope.checked(values, is_valid, complaint)
    _check_against_population(model, name, values, population, scope)
    if reporting.outliers is None and (limit := law._largest(reporting.values)) is not None:
        scope.require(values <= limit[0], f"A count in {name!r} is above {limit[1]}")
    law_values = law._given_counts(values, seen, reporting.values, scope, name)
    return Observation(seen, values, reporting._replace(values=law_values))
