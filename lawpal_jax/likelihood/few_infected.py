"""Estimate how many people are infected at each step.

With only a few, an outbreak may die out, and a filter that carries only means and variances cannot
represent that. Callers use these numbers to warn, or to hand over to particles. See
docs/small-outbreaks.md.
"""

from collections.abc import Mapping

import jax
import numpy as np

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import InputError
from lawpal_jax.likelihood.estimators import Estimator
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import nth
from lawpal_jax.model.identity.declared import declared_by_draws
from lawpal_jax.model.reproduction.infections import roles_over_timeline
from lawpal_jax.model.scope import Arrays
from lawpal_jax.model.timeline import Timeline
from lawpal_jax.numerics.concrete import Floats
from lawpal_jax.numerics.placement import map_rows
from lawpal_jax.numerics.xla.programs import program
from lawpal_jax.shapes import Float, PyTree

FEW_INFECTED = 20
"""With this many infected and R = 1.1, an outbreak still dies out about once in 7: R^-20."""


@program("the numbers infected", (0,), declared_by_draws, is_brief=True)
def _filtered_totals(estimator: Estimator, params: Arrays, aligned: Aligned) -> Arrays:
    """Each compartment's filtered mean, summed over its strata, with axes of units and steps."""

    def unit_totals(row: PyTree) -> Arrays:
        states = estimator.details(*row).filtered.states
        return {name: means.reshape(len(means), -1).sum(1) for name, means in states.items()}

    return map_rows(unit_totals, (params, aligned))


def can_die_out(estimator: Estimator) -> bool:
    """Whether extinction is a concern for this model and method.

    It is not for real-valued compartments, which never reach 0, nor with blocks, since many places
    do not die out together. Individual-based models are left out too.
    """
    structure = estimator.model.structure
    has_people = not set(structure.people) <= set(structure.real)
    return has_people and not estimator.model.is_individual and estimator.blocks is None


def infected_compartments(
    model: Model, params: Mapping[str, Floats], timeline: Timeline
) -> list[str]:
    """The names of the infected compartments that hold whole people.

    If no flow can be recognised as an infection, everyone counts as infected.
    """
    try:
        infected = set(roles_over_timeline(model, params, timeline).infected)
    except InputError:
        infected = set(model.structure.people)
    infected -= set(model.structure.real)
    return [name for name, stages in model.structure.stages.items() if infected & set(stages)]


def filtered_infected(
    estimator: Estimator, params: Mapping[str, Floats], aligned: Aligned
) -> Float[np.ndarray, "unit step"]:
    """The mean number infected given the counts so far. Infinite if no compartment holds them.

    The parameters and the data have a row for each unit.
    """
    names = infected_compartments(estimator.model, *nth((dict(params), aligned.timeline), 0))
    if not names:
        return np.full(aligned.timeline.start.shape, np.inf)
    totals = _filtered_totals(estimator, params, aligned)
    return np.nan_to_num(np.sum([totals[name] for name in names], 0))


def counts_by_step(aligned: Aligned) -> Float[np.ndarray, "... step"]:
    """In each step, the largest of the streams' total counts. NaN in a step without a report."""
    steps, stream_totals = np.shape(aligned.timeline.start), []
    for counts in jax.tree.leaves(aligned.counts):
        cells = np.reshape(counts, (*steps, -1))
        stream_totals.append(np.where(np.isnan(cells).all(-1), np.nan, np.nansum(cells, -1)))
    return np.fmax.reduce(stream_totals)
